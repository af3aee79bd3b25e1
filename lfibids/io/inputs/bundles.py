"""Finding a scan's bundles, and reading those that can be used."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lfibids.errors import DataError
from lfibids.io.formats.streamlines import EXTENSIONS, read_streamlines
from lfibids.io.inputs.bundle_names import belongs_to, label_of, matching, title_of
from lfibids.io.inputs.scans import Scan, parse_name

# The folders of single bundles that pyAFQ and TractSeg write, the best first.
_BUNDLE_FOLDERS = ("clean_bundles", "bundles", "TOM_trackings")
# pyAFQ's files of all a subject's bundles, the cleaned ones first: in 0.x and 1.0, and later.
_ALL_IN_ONE = (
    r"-clean_tractography\.",
    r"(?i)(_desc-bundles|-AFQ|-reco\d*)_tractography\.",
)
# A whole brain's streamlines, as pyAFQ, QSIRecon, TractoFlow and we name them.
_WHOLE_BRAIN = r"(?i)(tractography|tractogram|tracking|_streamlines|whole.?brain)"


class Bundle(NamedTuple):
    source: Path
    lines: list[np.ndarray]  # in millimetres


class FoundBundles(NamedTuple):
    """By label. `skipped` says why each of the others cannot be used."""

    bundles: dict[str, Bundle]
    skipped: dict[str, str]
    unmatched: list[str]  # the patterns that chose nothing
    all_names: list[str]  # chosen or not


def find_bundles(given: Sequence[Path], scan: Scan) -> list[Path]:
    """The files that belong to `scan`, among those given and in the folders given."""
    found = []
    for path in given:
        if path.is_dir():
            found += _within(path, scan)
        elif belongs_to(path, scan.entities):
            found.append(path)
    return list(dict.fromkeys(found))


def read_bundles(paths: Sequence[Path], most: int, patterns: Sequence[str] = ()) -> FoundBundles:
    """Up to `most` streamlines of each bundle. With `patterns`, only of those that match one."""
    bundles: dict[str, Bundle] = {}
    skipped, names, matched = {}, [], set()
    for path in paths:
        fault = f"{path} holds no streamline. Give a bundle that is not empty"
        try:
            groups = read_streamlines(path, title_of(path), most)
        except DataError as error:
            groups, fault = {title_of(path): []}, str(error)
        for title, lines in groups.items():
            name = label_of(title)
            names.append(name)
            own_patterns = matching(title, patterns)
            if patterns and not own_patterns:
                continue
            matched.update(own_patterns)
            if name in bundles:
                raise DataError(
                    f"{bundles[name].source} and {path} both hold a bundle {name}. Rename one"
                )
            lines = [x for x in lines if np.isfinite(x).all() and len(x) > 1 and np.ptp(x, 0).any()]
            if lines:
                bundles[name] = Bundle(path, lines)
            else:
                skipped[name] = fault
    return FoundBundles(bundles, skipped, [x for x in patterns if x not in matched], names)


def _within(folder: Path, scan: Scan) -> list[Path]:
    """A scan's bundles in a tool's output, in the best form that the tool left."""
    label = scan.entities["sub"]
    subject = f"sub-{label}"
    patterns = (subject, f"{subject}_*", label, f"derivatives/*/{subject}")
    homes = [home for pattern in patterns for home in folder.glob(pattern) if home.is_dir()]
    if homes or subject in folder.parts or folder.name == label:
        files = [file for home in homes or [folder] for file in home.rglob("[!.]*")]
    else:
        # Nothing but its name says whose a file is.
        files = [file for pattern in ("_*", ".*") for file in folder.rglob(subject + pattern)]
    files = [
        x for x in sorted(files) if x.name.endswith(EXTENSIONS) and belongs_to(x, scan.entities)
    ]
    forms = (
        [file for file in files if "bundle" in parse_name(file.name)[0]],
        *([file for file in files if file.parent.name == name] for name in _BUNDLE_FOLDERS),
        *([file for file in files if re.search(name, file.name)] for name in _ALL_IN_ONE),
        [file for file in files if not re.search(_WHOLE_BRAIN, file.name)],
    )
    return next(filter(None, forms), [])
