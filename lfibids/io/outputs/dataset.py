"""Writes the output dataset's top-level files, and guards against overwriting other data."""

import os
import tempfile
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from urllib.parse import unquote, urlparse

from lfibids.atomic import write_text
from lfibids.errors import DataError, LfibidsError, OutputError, UsageError
from lfibids.io.formats.text import read_json, read_text, sidecar_of, write_json
from lfibids.io.inputs.bids import description_of
from lfibids.io.inputs.scans import Scan
from lfibids.io.inputs.templates import spaces_of
from lfibids.io.outputs.derivatives import FitFiles
from lfibids.io.outputs.sidecars import (
    DERIVATIVES_FORMAT_VERSION,
    KNOWN_FORMATS,
    PAPER,
    source_digest,
)
from lfibids.settings import Space
from lfibids.version import __version__

BIDS_VERSION = "1.10.0"

_CITATION_FILE = "logs/CITATION.md"
_GROUP_HEADING = "\n## The comparison of people\n\n"

# The outputs for which BIDS has no rule. The validator takes a folder's pattern only without a
# trailing slash.
_BIDSIGNORE_PATTERNS = (
    "*_dwimap.*",
    "*_fixels",
    "*_summary.json",
    "*_tractography.tck",
    "*_bundle-*",
    "*_volumes.*",
    "*_bundles.*",
    "*_placement.json",
    "*_followed.*",
    "*_xfm.h5",
    "*_dwiref.*",
    "*.html",
    "group_*",
    "logs",
    "networks",
)


def refuse_inside(folder: Path, inputs: list[Path], what: str) -> None:
    """Refuse a `folder` that is inside an input dataset, unless it is below its derivatives/.

    `what` names the folder in the message.
    """
    for dataset in inputs:
        root = dataset.resolve()
        resolved = folder.resolve()
        is_derivative = resolved.parent.is_relative_to(root / "derivatives")
        if resolved.is_relative_to(root) and not is_derivative:
            raise UsageError(
                f"{what} {folder} is in the input {root}, which is never written to. Choose a "
                "folder outside it, or one such as derivatives/lfibids"
            )


def require_writable(folder: Path) -> None:
    """Create the folder if need be, and refuse it if no file can be written there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OutputError(
            f"cannot write to {folder}: {error.strerror}. Choose a folder that you may write to"
        ) from error


def refuse_to_replace(output: Path, scan: Scan, model: str) -> None:
    """Refuse to overwrite an earlier fit of the same name, unless it is of the same image.

    The image is the same if it is at the same path, or if it was moved from there.
    """
    files = FitFiles.of(output, scan, model)
    try:
        sidecar = read_json(sidecar_of(files.map("nfibers")))
        earlier_uri = str(sidecar["Sources"][0])
    except (LfibidsError, LookupError, TypeError):
        return  # There is no earlier fit, or it does not say what it was made from.
    earlier_image = _path_of_uri(output, earlier_uri)
    image = scan.series[0].dwi
    if "SourceDigest" in sidecar:
        was_moved = sidecar["SourceDigest"] == source_digest(scan)
    else:
        was_moved = earlier_image.name == image.name and not earlier_image.exists()
    if not was_moved and earlier_image.resolve() != image.resolve():
        raise OutputError(
            f"{output / scan.folder} holds a fit of {earlier_image} under the name that {image} "
            "would get. Give this one another label or output folder, or replace that with "
            "--overwrite"
        )


def _path_of_uri(output: Path, uri: str) -> Path:
    """Return the path that a file URI names, or a BIDS URI into the output's `DatasetLinks`."""
    if uri.startswith("bids:"):
        _, link, path_in_dataset = uri.split(":", 2)
        uri = f"{_dataset_links(output).get(link)}/{path_in_dataset}"
    return Path(unquote(urlparse(uri).path))


def refuse_to_overwrite_template_fit(
    output: Path, scan: Scan, model: str, spaces: Sequence[Space]
) -> None:
    """Refuse if resampled maps would take the name of a fit made in the template's space."""
    files = FitFiles.of(output, scan, model)
    for space in spaces_of(scan, spaces):
        resampled = files.in_space(space)
        if resampled == files:
            raise OutputError(
                f"{scan.series[0].dwi} is in {space.name} already, and its resampled maps would "
                "take the names of its own. Leave that out of --output-spaces"
            )
        # A fit has a mask, and resampled maps have none.
        if resampled.mask.exists():
            raise OutputError(
                f"{resampled.folder} holds a fit of {resampled.source}, and --output-spaces would "
                f"give that name to the resampled maps of {scan.series[0].dwi}. Use another output "
                "folder"
            )


def describe_dataset(output: Path, name: str, generator: str, source: Path | None) -> None:
    """Write or update dataset_description.json, unless the folder is another tool's.

    `generator` is the command that makes the dataset, and `source` is its input dataset, if it has
    one. Fields that the user has added, and the sources of earlier runs, are kept.
    """
    require_writable(output)
    path = output / "dataset_description.json"
    earlier = _read_our_description(path, generator) if os.path.lexists(path) else {}
    defaults = {"Name": name, "BIDSVersion": BIDS_VERSION, "DatasetType": "derivative"}
    description = defaults | earlier
    made_by = {"Name": generator, "Version": __version__, "Description": f"The method of {PAPER}"}
    description["GeneratedBy"] = [made_by]
    description["FormatVersion"] = DERIVATIVES_FORMAT_VERSION
    if source:
        # The list and the links are replaced and not changed in place, since `earlier` shares them.
        entry = _source_entry(source)
        sources = description.get("SourceDatasets", [])
        if entry not in sources:
            description["SourceDatasets"] = [*sources, entry]
        links = description.get("DatasetLinks", {})
        description["DatasetLinks"] = links | {_link_name(links, source): entry["URL"]}
    if description != earlier:
        write_json(path, description)


def _read_our_description(path: Path, generator: str) -> dict:
    """Return a dataset's description, but refuse another tool's, or one in a later format."""
    try:
        description = read_json(path)
        is_ours = description["GeneratedBy"][0]["Name"] == generator
    except (LfibidsError, LookupError, TypeError):
        is_ours = False
    if not is_ours:
        raise OutputError(
            f"{path} was not written by {generator}, and will not be overwritten. Choose another "
            "output folder"
        )
    if description.get("FormatVersion", DERIVATIVES_FORMAT_VERSION) not in KNOWN_FORMATS:
        raise DataError(f"{path} is in a later format than this lfibids knows. Upgrade lfibids")
    return description


def _source_entry(root: Path) -> dict[str, str]:
    """Return an input dataset's entry in `SourceDatasets`."""
    entry = {"URL": root.as_uri()}
    doi = description_of(root).get("DatasetDOI")
    if isinstance(doi, str) and doi:
        entry["DOI"] = doi
    return entry


def link_to(output: Path, source: Path) -> str:
    """Return the name of an input dataset in the output's `DatasetLinks`."""
    return _link_name(_dataset_links(output), source)


def _dataset_links(output: Path) -> dict[str, str]:
    return description_of(output).get("DatasetLinks", {})


def _link_name(links: dict[str, str], source: Path) -> str:
    """Return the first of source, source2, ... that is free or already links to `source`."""
    uri = source.as_uri()
    name = "source"
    later_numbers = count(2)
    while name in links and links[name] != uri:
        name = f"source{next(later_numbers)}"
    return name


def write_bidsignore(output: Path) -> None:
    """Add any of our patterns that .bidsignore lacks, and keep the lines that it has."""
    path = output / ".bidsignore"
    lines = read_text(path).splitlines() if path.exists() else []
    missing = [pattern for pattern in _BIDSIGNORE_PATTERNS if pattern not in lines]
    if missing:
        write_text(path, "\n".join([*lines, *missing]) + "\n")


def write_citation(output: Path, text: str) -> None:
    """Write the text on the methods, in place of all that the file held."""
    write_text(output / _CITATION_FILE, text)


def write_group_citation(output: Path, text: str) -> None:
    """Write a comparison's methods below the participant level's, in place of an earlier one's."""
    path = output / _CITATION_FILE
    earlier = read_text(path) if path.exists() else ""
    participant_text = earlier.split(_GROUP_HEADING)[0]
    write_citation(output, f"{participant_text}{_GROUP_HEADING}{text}")
