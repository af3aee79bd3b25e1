"""Which bundles belong to a scan, and what they are called."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lfibids.errors import DataError, MissingInputError
from lfibids.io.formats.streamlines import EXTENSIONS, read_streamlines
from lfibids.io.inputs.scans import Scan, parse_name

# pyAFQ's files of all a subject's bundles, the cleaned ones first: in 0.x and 1.0, and later.
_ALL_IN_ONE = (
    r"-clean_tractography\.",
    r"(?i)(_desc-bundles|-AFQ|-reco\d*)_tractography\.",
)


def find_bundles(given: Sequence[Path], scan: Scan) -> list[Path]:
    """The files that belong to `scan`, among those given and in the folders given.

    A name's entities must not contradict the scan's.
    """
    subject = f"sub-{scan.entities['sub']}"
    found = [
        file for path in given for file in (_within(path, subject) if path.is_dir() else [path])
    ]
    found = [path for path in found if _agrees(path.name, scan.entities)]
    if not found:
        raise MissingInputError(
            f"no bundle in {', '.join(map(str, given))} belongs to {scan.name}. Check --tracts, "
            "and the subject, session and space in the files' names"
        )
    return found


def read_bundles(paths: Sequence[Path], most: int) -> dict[str, tuple[Path, list[np.ndarray]]]:
    """Each bundle's file, and up to `most` of its streamlines in scanner millimetres."""
    bundles: dict[str, tuple[Path, list[np.ndarray]]] = {}
    for path in paths:
        for title, lines in read_streamlines(path, _title(path), most).items():
            name = re.sub("[^a-zA-Z0-9]", "", title) or "bundle"
            if name in bundles:
                raise DataError(
                    f"{bundles[name][0]} and {path} both hold a bundle {name}. Rename one"
                )
            lines = [x for x in lines if np.isfinite(x).all() and len(x) > 1 and np.ptp(x, 0).any()]
            if lines:
                bundles[name] = path, lines
    if not bundles:
        raise DataError(f"{paths[0]} holds no streamline. Give a bundle that is not empty")
    return bundles


def _within(folder: Path, subject: str) -> list[Path]:
    """A subject's bundles as QSIRecon names them, or else in the best form that pyAFQ left."""
    homes = [*folder.glob(subject), *folder.glob(f"derivatives/*/{subject}")] or [folder]
    files = sorted(file for home in homes for file in home.rglob(f"{subject}_*"))
    files = [file for file in files if file.name.endswith(EXTENSIONS)]
    forms = (
        [file for file in files if "bundle" in parse_name(file.name)[0]],
        [file for file in files if file.parent.name == "clean_bundles"],
        [file for file in files if file.parent.name == "bundles"],
        *([file for file in files if re.search(name, file.name)] for name in _ALL_IN_ONE),
    )
    return next(filter(None, forms), [])


def _agrees(name: str, entities: dict[str, str]) -> bool:
    keys = ("sub", "ses", "acq", "dir", "run", "space")
    # pyAFQ's space-RASMM names the coordinates, not an image.
    pairs = re.findall(r"(?:^|_)([a-z]+)-([^_]+)", name.split(".")[0])
    stated = ((key, value) for key, value in pairs if key in keys and value.upper() != "RASMM")
    return all(entities.get(key, value) == value for key, value in stated)


def _title(path: Path) -> str:
    # pyAFQ 0.x ends its desc with the bundle's name, underscores and all.
    if early := re.search(r"_desc-\w+-(?:afq|reco\d*)-(.+)_tractography\.", path.name, re.I):
        return early[1]
    entities, stem = parse_name(path.name)[0], path.name.split(".")[0]
    return (
        entities.get("bundle")
        or entities.get("desc")
        or (stem.split("_")[-1] if entities else stem)
    )
