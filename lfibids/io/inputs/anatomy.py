"""Finding what a pipeline such as QSIPrep left in anat/: transforms to templates, and tissues."""

from pathlib import Path

import numpy as np

from lfibids.errors import DataError
from lfibids.io.formats.images import Grid, open_image
from lfibids.io.inputs.scans import Scan, parse_name


def given_transform(scan: Scan, template: str) -> Path | None:
    """Find the dataset's warp from the scan's own space to the template, if it has one."""
    transforms = _glob_anat(scan, _transform_pattern(scan, template))
    if len(transforms) > 1:
        raise DataError(
            f"{transforms[0]} and {transforms[1].name} both lead from {scan.name} to {template}. "
            "Remove one"
        )
    return transforms[0] if transforms else None


def cohorts_with_transforms(scan: Scan, template: str) -> list[str]:
    """List the template's cohorts that the scan has a warp to, by labels such as MNIInfant+3."""
    transforms = _glob_anat(scan, _transform_pattern(scan, f"{template}+*"))
    return [parse_name(path.name).entities["to"] for path in transforms]


def find_tissues(scan: Scan) -> Path | None:
    """Find a white-matter probability map, or else a tissue segmentation, in the scan's space."""
    space = scan.entities.get("space")
    if not space:
        return None
    for pattern in ("*_label-WM_probseg.nii*", "*_dseg.nii*"):
        for path in _glob_anat(scan, pattern):
            entities = parse_name(path.name).entities
            # An anatomical file that names no space is in that of the T1w image. The segmentation
            # into three tissues has no `desc`.
            if entities.get("space", "T1w") == space and "desc" not in entities:
                return path
    return None


def read_tissues(path: Path, grid: Grid) -> np.ndarray:
    """Read (x, y, z) integer labels on `grid`. A probability map is 1 where it passes one half."""
    values = open_image(path).read_on(grid, order=0, outside=0)
    return np.nan_to_num(values).round().astype(int)


def _transform_pattern(scan: Scan, template: str) -> str:
    """Return the shell pattern for the name of a warp from the scan's space to the template."""
    # A scan whose name has no space is in its own, which no anatomical image shares.
    space = scan.entities.get("space", "dwi")
    return f"*_from-{space}_to-{template}_mode-image_xfm.h5"


def _glob_anat(scan: Scan, pattern: str) -> list[Path]:
    """List the files that match in the session's anat folder or, if none do, in the subject's."""
    if scan.root is None:
        return []
    session_folder = scan.root / scan.folder.parent
    subject_folder = scan.root / scan.folder.parts[0]
    for folder in (session_folder, subject_folder):
        if paths := sorted((folder / "anat").glob(f"sub-{pattern}")):
            return paths
    return []
