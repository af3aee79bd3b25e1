"""Which fitted voxel each point of a bundle lies in, and which of its fibers follows the bundle.

Streamlines have hundreds of points in every voxel that they cross. So no point is fitted again:
each takes what its voxel's fit has found.
"""

from typing import NamedTuple

import numpy as np
from nibabel.affines import apply_affine

from lfibids.inference.core.batches import Arrays
from lfibids.physics.model import MAX_FIBERS
from lfibids.physics.sphere import axial_angle, unit

# In degrees. The model takes axes that are closer than this for one fan.
MAX_ANGLE = 35.0
# A bundle with less than this share of its points in the mask is not in the scan.
LEAST_INSIDE = 0.05


class BundlePoints(NamedTuple):
    """The points of a bundle that lie in a usable voxel."""

    inside: np.ndarray  # (streamline, node) which those are
    voxel: np.ndarray  # (point,) the row of each one's voxel
    tangent: np.ndarray  # (point, 3)
    fiber: np.ndarray  # (point,) the voxel's fiber that is nearest the tangent
    angle: np.ndarray  # (point,) between the two, in degrees; infinite with no fiber

    @property
    def node(self) -> np.ndarray:
        return np.nonzero(self.inside)[1]

    @property
    def followed(self) -> np.ndarray:
        return self.angle <= MAX_ANGLE


def row_volume(mask: np.ndarray, usable: np.ndarray | bool = True) -> np.ndarray:
    """An image of each masked voxel's row number, with -1 elsewhere and where it is not usable."""
    rows = np.full(mask.shape, -1, np.int32)
    rows[mask] = np.where(usable, np.arange(mask.sum()), -1)
    return rows


def rows_at(rows: np.ndarray, affine: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The values of a `row_volume` at (..., 3) positions in millimetres; -1 beyond the image."""
    index = np.floor(apply_affine(np.linalg.inv(affine), positions) + 0.5)
    in_image = ((index >= 0) & (index < rows.shape)).all(-1)
    found = np.full(in_image.shape, -1, np.int32)
    found[in_image] = rows[tuple(index[in_image].astype(np.intp).T)]
    return found


def locate(
    voxels: Arrays, rows: np.ndarray, affine: np.ndarray, curves: np.ndarray
) -> BundlePoints:
    """`curves` are (streamline, node, 3). `voxels` hold each row's `count` and `directions`."""
    voxel = rows_at(rows, affine, curves)
    inside = voxel >= 0
    voxel = voxel[inside]
    tangent = unit(np.gradient(curves, axis=1)[inside]).astype(np.float32)
    return BundlePoints(inside, voxel, tangent, *nearest_fiber(voxels, voxel, tangent))


def nearest_fiber(
    voxels: Arrays, voxel: np.ndarray, axis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each row number in `voxel`, its fiber nearest to `axis`, and their angle in degrees."""
    angles = np.degrees(axial_angle(voxels["directions"][voxel], axis[:, None]))
    angles[np.arange(MAX_FIBERS) >= voxels["count"][voxel, None]] = np.inf
    return angles.argmin(1), angles.min(1)
