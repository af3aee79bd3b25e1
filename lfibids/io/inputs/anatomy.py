"""What a preprocessing pipeline left in anat/, and the templates that it leads to."""

import re
from pathlib import Path

import numpy as np

from lfibids.errors import DataError, MissingInputError, UsageError
from lfibids.io.formats.images import Grid, open_image
from lfibids.io.formats.text import require_file
from lfibids.io.inputs.scans import Scan, parse_name
from lfibids.settings import Space


def find_template(request: str) -> Space:
    """The grid that `NAME[:res-N]` asks for. TemplateFlow downloads it if it does not have it."""
    if not (match := re.fullmatch(r"([A-Za-z0-9]+)(?::res-0*(\d+))?", request)):
        raise UsageError(f"--output-spaces {request!r}: write it like MNI152NLin2009cAsym:res-2")
    name, resolution = match[1], int(match[2] or 2)
    remedy = (
        "On a machine with network access, run `templateflow get "
        f"{name} --res {resolution} --suffix T1w`, and point TEMPLATEFLOW_HOME at that folder"
    )
    try:
        from templateflow.client import TemplateFlowClient  # importing it writes to HOME

        query = {"resolution": resolution, "suffix": "T1w", "desc": None, "extension": ".nii.gz"}
        found = TemplateFlowClient().get(name, **query)
    except (OSError, RuntimeError) as error:
        reason = type(error).__name__
        raise MissingInputError(
            f"cannot get the template {request} ({reason}). {remedy}"
        ) from error
    if isinstance(found, list):
        raise MissingInputError(f"TemplateFlow has no single T1w image for {request}. {remedy}")
    open_image(Path(found))
    return Space(name, resolution, Path(found))


def find_transform(scan: Scan, template: str) -> Path:
    """The warp that takes images from the scan's own space to the template."""
    pattern = f"from-{scan.entities.get('space', 'T1w')}_to-{template}_mode-image_xfm.h5"
    found = _in_anat(scan, f"*_{pattern}") if "space" in scan.entities else []
    if len(found) != 1:
        raise MissingInputError(
            f"{scan.series[0].dwi} needs one *_{pattern} in its subject's anat folder, and "
            f"its own space in its name. Preprocess it with QSIPrep for {template}, or leave out "
            "--output-spaces"
        )
    return found[0]


def warp_points(transform: Path, points: np.ndarray) -> np.ndarray:
    """Where points of the template lie in the subject, in millimetres."""
    from nitransforms import manip

    require_file(transform)
    try:
        # Nudged off the warp's own grid, where nitransforms would index past its edge.
        return np.asarray(manip.load(transform, fmt="h5").map(points + 0.004), float)
    except (OSError, KeyError, ValueError, IndexError) as error:
        raise DataError(f"{transform} is not an ITK transform ({error}). Copy it again") from error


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
