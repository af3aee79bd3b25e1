"""What a preprocessing pipeline left in anat/: transforms to templates, and tissue maps."""

from pathlib import Path

import numpy as np

from lfibids.errors import DataError, MissingInputError
from lfibids.io.formats.images import Grid, open_image
from lfibids.io.inputs.scans import Scan, parse_name


def given_transform(scan: Scan, template: str) -> Path | None:
    """The dataset's warp from the scan's own space to the template, if it has one."""
    found = _in_anat(scan, _transform_pattern(scan, template))
    if len(found) > 1:
        raise DataError(
            f"{found[0]} and {found[1].name} both lead from {scan.name} to {template}. Remove one"
        )
    return found[0] if found else None


def find_transform(scan: Scan, template: str) -> Path:
    """The same, where nothing else will do."""
    if transform := given_transform(scan, template):
        return transform
    raise MissingInputError(
        f"{scan.series[0].dwi} needs a {_transform_pattern(scan, template)} in its subject's anat "
        f"folder. Preprocess it with QSIPrep for {template}, or leave out --output-spaces"
    )


def cohorts_with_transforms(scan: Scan, template: str) -> list[str]:
    """The labels, such as MNIInfant+3, of the template's cohorts that the scan has a warp to."""
    found = _in_anat(scan, _transform_pattern(scan, f"{template}+*"))
    return [parse_name(path.name)[0]["to"] for path in found]


def _transform_pattern(scan: Scan, template: str) -> str:
    """A scan whose name has no space is in its own, which no anatomical image shares."""
    return f"*_from-{scan.entities.get('space', 'dwi')}_to-{template}_mode-image_xfm.h5"


def find_tissues(scan: Scan) -> Path | None:
    """A white-matter probability map or a three-tissue segmentation in the scan's space."""
    space = scan.entities.get("space")
    for pattern in ("*_label-WM_probseg.nii*", "*_dseg.nii*") if space else ():
        for path in _in_anat(scan, pattern):
            entities = parse_name(path.name)[0]
            if entities.get("space", "T1w") == space and "desc" not in entities:
                return path
    return None


def read_tissues(path: Path, grid: Grid) -> np.ndarray:
    """Integer labels on `grid`. A probability map becomes one label."""
    return np.nan_to_num(open_image(path).read_on(grid, order=0, outside=0)).round().astype(int)


def _in_anat(scan: Scan, pattern: str) -> list[Path]:
    """In the session's anat folder, or else the subject's."""
    if scan.root is None:
        return []
    levels = (scan.folder.parent, scan.folder.parts[0])
    found = (sorted((scan.root / level / "anat").glob(f"sub-{pattern}")) for level in levels)
    return next(filter(None, found), [])
