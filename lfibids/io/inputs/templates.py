"""Finding templates' images in TemplateFlow (Ciric et al., Nature Methods 19, 2022).

They are downloaded if need be. A template that has one image for each age calls these its
*cohorts*. A *label* is a template's name with any cohort, as QSIPrep writes it: MNIInfant+1.
"""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from lfibids.errors import MissingInputError, UsageError
from lfibids.io.formats.images import open_image
from lfibids.io.inputs.anatomy import cohorts_with_transforms
from lfibids.io.inputs.scans import Entities, Scan, format_entities, parse_name
from lfibids.settings import Space

# A resolution is TemplateFlow's index of a grid, not a size. In MNI152NLin2009cAsym, this one has
# voxels of 2 mm.
_DEFAULT_RESOLUTION = 2
# TemplateFlow's templates that have cohorts.
# They are listed here because asking TemplateFlow writes to HOME; a test compares the two.
WITH_COHORTS = (
    "MNIInfant",
    "MNIPediatricAsym",
    "RESILIENT",
    "UNCInfant",
    "dhcpAsym",
    "dhcpSym",
    "dhcpVol",
)


class Target(NamedTuple):
    """A template's grid onto which one scan's maps are resampled."""

    name: str  # the template's label
    resolution: int
    image: Path  # the template's T1w image, which gives the grid


def find_template(request: str) -> Space:
    """Find the image whose grid `NAME[:cohort-N][:res-N]` asks for.

    A template that needs a cohort and is given none has no image yet: each scan chooses its own.
    """
    label, resolution = parse_space(request, "--output-spaces")
    if label in WITH_COHORTS:
        return Space(label, resolution, None)
    return Space(label, resolution, _fetch(label, resolution, "T1w", {}))


def spaces_of(scan: Scan, spaces: Sequence[Space]) -> list[Target]:
    """List the grids that one scan's maps are resampled onto, of the `spaces` that were asked for.

    QSIPrep registers each infant to the cohort of their age alone. So of a template's cohorts, a
    scan gets those that it has a transform to, and needs only one.
    """
    requested_labels = {space.name for space in spaces}
    targets = {}
    for space in spaces:
        for label in _labels_for_scan(scan, space, requested_labels):
            image = space.template or _fetch(label, space.resolution, "T1w", {})
            targets[label, space.resolution] = Target(label, space.resolution, image)
    return list(targets.values())


def find_white_matter(label: str) -> Path:
    """Find a template's probability map of white matter, to which a scan can be registered."""
    return _fetch(label, _DEFAULT_RESOLUTION, "probseg", {"label": "WM"})


def parse_space(request: str, option: str) -> tuple[str, int]:
    """Return the label and the resolution in `NAME[:cohort-N][:res-N]` or `NAME+N[:res-N]`.

    `option` is the command-line option that gave the request, to be named in an error.
    """
    name, *words = request.replace("+", ":cohort-").split(":")
    modifiers = {}
    for word in words:
        key, _, value = word.partition("-")
        modifiers[key] = value
    are_valid = all(key in ("cohort", "res") and text.isdigit() for key, text in modifiers.items())
    if not (are_valid and name.isalnum() and request.isascii()):
        raise UsageError(
            f"{option} {request!r}: write it like MNI152NLin2009cAsym:res-2 or "
            "MNIInfant:cohort-1:res-2"
        )
    label = f"{name}+{modifiers['cohort']}" if "cohort" in modifiers else name
    return label, int(modifiers.get("res", _DEFAULT_RESOLUTION))


def _labels_for_scan(scan: Scan, space: Space, requested_labels: set[str]) -> list[str]:
    """List the labels that one requested space stands for in this scan."""
    template, _, cohort = space.name.partition("+")
    scan_cohorts = cohorts_with_transforms(scan, template)
    if not scan_cohorts and space.template is None:
        raise MissingInputError(
            f"{scan.series[0].dwi} has no transform to a cohort of {template}. Preprocess it with "
            f"QSIPrep, or name the cohort to register it to, as in {template}:cohort-1"
        )
    if not scan_cohorts:
        return [space.name]
    # A cohort that is not the scan's is passed over, provided that another request covers the scan.
    is_other_cohort = bool(cohort) and space.name not in scan_cohorts
    is_covered = not requested_labels.isdisjoint([template, *scan_cohorts])
    if is_other_cohort and is_covered:
        return []
    if is_other_cohort:
        raise MissingInputError(
            f"{scan.series[0].dwi} has a transform to {scan_cohorts[0]}, and none to {space.name}. "
            f"Preprocess it with QSIPrep for that cohort, or ask for {template}"
        )
    return scan_cohorts if space.template is None else [space.name]


def _fetch(label: str, resolution: int, suffix: str, entities: Entities) -> Path:
    """Find one image of a template, in the container's own store or else through TemplateFlow."""
    name, _, cohort = label.partition("+")
    if cohort:
        entities = {"cohort": cohort} | entities
    if path := _find_in_container(name, resolution, suffix, entities):
        return path
    return _get_from_templateflow(name, resolution, suffix, entities)


def _find_in_container(name: str, resolution: int, suffix: str, entities: Entities) -> Path | None:
    """Find an image among the templates that a container brings, under LFIBIDS_TEMPLATEFLOW.

    They are kept apart so that TEMPLATEFLOW_HOME stays the user's.
    """
    store = os.environ.get("LFIBIDS_TEMPLATEFLOW")
    if not store:
        return None
    wanted_entities = {"tpl": name} | entities
    for path in Path(store).glob(f"tpl-{name}/**/*_res-*_{suffix}.nii.gz"):
        file_entities = parse_name(path.name).entities
        file_resolution = file_entities.pop("res").lstrip("0")
        is_wanted = file_resolution == str(resolution) and file_entities == wanted_entities
        # TemplateFlow keeps an empty file in place of each one that it has not downloaded.
        if is_wanted and path.stat().st_size > 0:
            return path
    return None


def _get_from_templateflow(name: str, resolution: int, suffix: str, entities: Entities) -> Path:
    """Ask TemplateFlow for an image, which it downloads if need be, and check its header."""
    kind = f"{format_entities(entities)} {suffix}" if entities else suffix
    wanted = f"the {kind} image of {name}"
    flags = "".join(f"--{key} {value} " for key, value in entities.items())
    remedy = (
        f"On a machine with network access, run `templateflow get {name} {flags}--res {resolution} "
        f"--suffix {suffix}`, and point TEMPLATEFLOW_HOME at that folder"
    )
    # None asks for a file that does not have that entity.
    query = {
        "desc": None,
        "cohort": None,
        "resolution": resolution,
        "suffix": suffix,
        "extension": ".nii.gz",
        **entities,
    }
    try:
        from templateflow.client import TemplateFlowClient  # importing it writes to HOME

        result = TemplateFlowClient().get(name, **query)
    except (OSError, RuntimeError) as error:
        raise MissingInputError(
            f"cannot get {wanted} ({type(error).__name__}). {remedy}"
        ) from error
    if isinstance(result, list):  # a single match comes as a path
        raise MissingInputError(f"TemplateFlow does not have exactly one of {wanted}. {remedy}")
    path = Path(result)
    open_image(path)
    return path
