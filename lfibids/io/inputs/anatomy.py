"""What a preprocessing pipeline left in anat/, and the templates that it leads to."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from lfibids.errors import DataError, MissingInputError, UsageError
from lfibids.io.formats.images import Grid, open_image
from lfibids.io.formats.text import require_file
from lfibids.io.inputs.scans import Scan, parse_name
from lfibids.settings import Space

_POINTS_AT_ONCE = 3_000_000
_BYTES_A_DISPLACEMENT, _BYTES_A_TEMPLATE_VOXEL = 64, 160  # as measured, with a margin


def find_template(request: str) -> Space:
    """The grid that `NAME[:cohort-N][:res-N]` asks for. TemplateFlow downloads it if need be."""
    name, *options = request.replace("+", ":cohort-").split(":")
    given = dict(option.partition("-")[::2] for option in options)
    wellformed = all(key in ("cohort", "res") and x.isdigit() for key, x in given.items())
    if not (wellformed and name.isalnum() and request.isascii()):
        raise UsageError(
            f"--output-spaces {request!r}: write it like MNI152NLin2009cAsym:res-2 or "
            "MNIInfant:cohort-1:res-2"
        )
    resolution, cohort = int(given.get("res", 2)), given.get("cohort")
    label = f"{name}+{cohort}" if cohort else name  # as QSIPrep writes it
    # A container image's own templates are found here, so that TEMPLATEFLOW_HOME stays the user's.
    if home := os.environ.get("LFIBIDS_TEMPLATEFLOW"):
        stem = f"tpl-{name}" + f"_cohort-{cohort}" * bool(cohort)
        for path in Path(home).glob(f"tpl-{name}/**/{stem}_res-*_T1w.nii.gz"):
            own = parse_name(path.name)[0]
            if (
                own["res"].lstrip("0") == str(resolution)
                and "desc" not in own
                and path.stat().st_size
            ):
                return Space(label, resolution, path)
    remedy = (
        f"On a machine with network access, run `templateflow get {name} "
        f"{f'--cohort {cohort} ' * bool(cohort)}--res {resolution} --suffix T1w`, and point "
        "TEMPLATEFLOW_HOME at that folder"
    )
    try:
        from templateflow.client import TemplateFlowClient  # importing it writes to HOME

        query = {"resolution": resolution, "suffix": "T1w", "desc": None, "extension": ".nii.gz"}
        found = TemplateFlowClient().get(name, cohort=cohort, **query)
    except (OSError, RuntimeError) as error:
        reason = type(error).__name__
        raise MissingInputError(
            f"cannot get the template {request} ({reason}). {remedy}"
        ) from error
    if isinstance(found, list):
        raise MissingInputError(f"TemplateFlow has no single T1w image for {request}. {remedy}")
    open_image(Path(found))
    return Space(label, resolution, Path(found))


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


def warp_memory(transform: Path, space: Space) -> int:
    """The bytes that resampling to `space` takes, from the two files' headers."""
    import h5py

    require_file(transform)
    with _reading(transform), h5py.File(transform, "r") as file:
        parts = file["TransformGroup"].values()
        numbers = sum(part[key].size for part in parts for key in part if "Parameters" in key)
    cells = int(np.prod(open_image(space.template).grid.shape))
    return _BYTES_A_DISPLACEMENT * numbers + _BYTES_A_TEMPLATE_VOXEL * cells


def warp_points(transform: Path, points: np.ndarray) -> np.ndarray:
    """Where points of the template lie in the subject, in millimetres."""
    from nitransforms import manip

    require_file(transform)
    with _reading(transform):
        warp = manip.load(transform, fmt="h5")
        # Nudged off the warp's own grid, where nitransforms would index past its edge.
        nudge = 2e-5 * np.ptp(points, axis=0).max()
        parts = np.array_split(points, 1 + len(points) // _POINTS_AT_ONCE)
        return np.concatenate([np.asarray(warp.map(part + nudge), float) for part in parts])


@contextmanager
def _reading(transform: Path) -> Iterator[None]:
    try:
        yield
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
