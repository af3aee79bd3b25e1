"""ITK's composite transforms, as ANTs and QSIPrep write them.

A file named `from-A_to-B` resamples images from A to B, so it takes *points* from B to A.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes

from lfibids.atomic import atomically
from lfibids.errors import DataError
from lfibids.io.formats.text import require_file

_POINTS_AT_ONCE = 3_000_000
# ITK's x and y point the other way from RAS.
_LPS = np.array([-1.0, -1.0, 1.0])


def count_parameters(transform: Path) -> int:
    """From the header alone."""
    import h5py

    require_file(transform)
    with _reading(transform), h5py.File(transform, "r") as file:
        parts = file["TransformGroup"].values()
        return sum(part[key].size for part in parts for key in part if "Parameters" in key)


def warp_points(transform: Path, points: np.ndarray) -> np.ndarray:
    """Where (point, 3) of the template lie in the subject, in RAS millimetres."""
    from nitransforms import manip

    require_file(transform)
    with _reading(transform):
        warp = manip.load(transform, fmt="h5")
        # Nudged off the warp's own grid, where nitransforms would index past its edge.
        nudge = 2e-5 * np.ptp(points, axis=0).max()
        parts = np.array_split(points, 1 + len(points) // _POINTS_AT_ONCE)
        return np.concatenate([np.asarray(warp.map(part + nudge), float) for part in parts])


def write_warp(path: Path, targets: np.ndarray, affine: np.ndarray) -> Path:
    """`targets` (x, y, z, 3) are where the voxels of a template's grid lie in the subject."""
    import h5py

    shape = targets.shape[:3]
    displacements = targets - apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
    spacing = voxel_sizes(affine)
    directions = _LPS[:, None] * affine[:3, :3] / spacing
    with atomically(path) as partial, h5py.File(partial, "w") as file:
        file.create_group("TransformGroup/0")["TransformType"] = [b"CompositeTransform_float_3_3"]
        field = file.create_group("TransformGroup/1")
        field["TransformType"] = [b"DisplacementFieldTransform_float_3_3"]
        grid = [*shape, *(_LPS * affine[:3, 3]), *spacing, *directions.ravel()]
        field["TransformFixedParameters"] = np.array(grid, float)
        # The components of a vector are stored together, and then x runs fastest.
        field["TransformParameters"] = np.float32(
            (_LPS * displacements).transpose(2, 1, 0, 3).ravel()
        )
    return path


@contextmanager
def _reading(transform: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, KeyError, ValueError, IndexError) as error:
        raise DataError(f"{transform} is not an ITK transform ({error}). Copy it again") from error
