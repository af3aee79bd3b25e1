"""Deterministic tracking on our fiber directions, with DIPY's EuDX."""

from types import SimpleNamespace

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from scipy.ndimage import binary_dilation
from scipy.spatial import KDTree

from lfibids.inference.core.batches import Arrays
from lfibids.physics.model import MAX_FIBERS
from lfibids.physics.sphere import hemisphere, unit

_MAX_TURN = 35.0  # degrees in a step of half a voxel
_LEAST_VOXELS = 5  # that a streamline runs through
_WHITE_ZIN = 0.25


def white_matter(maps: Arrays, labels: np.ndarray | None = None) -> np.ndarray:
    """Which voxels are white matter: by a tissue map's `labels`, or else by their axonal signal."""
    zin = np.nan_to_num(maps["zin_voxel"])
    if labels is None or not labels.any():
        return zin > _WHITE_ZIN
    # Tools number the tissues differently. White matter is the one that has the axons.
    return labels == max(
        np.unique(labels[labels > 0]), key=lambda label: zin[labels == label].mean()
    )


def track(
    maps: Arrays, white: np.ndarray, mask: np.ndarray, affine: np.ndarray, threads: int = 1
) -> list[np.ndarray]:
    """Streamlines in scanner millimetres: one through each fiber of each white-matter voxel."""
    from dipy.core.sphere import Sphere  # slow to import
    from dipy.tracking.stopping_criterion import BinaryStoppingCriterion
    from dipy.tracking.tracker import eudx_tracking

    # DIPY follows directions along the voxel axes, so it gets a grid with no rotation, and its
    # streamlines are turned back. That grid is scaled to 2 mm, so that lengths suit any brain.
    spacing = voxel_sizes(affine)
    plain = np.diag([*(2 * spacing / np.median(spacing)), 1])
    turn = affine @ np.linalg.inv(plain)
    axes = unit(
        np.nan_to_num(maps["dir"].reshape(-1, MAX_FIBERS, 3)) @ np.linalg.inv(turn[:3, :3]).T
    )
    present, vertices = np.linalg.norm(axes, axis=2) > 0, hemisphere(8000)
    nearest = KDTree(np.vstack([vertices, -vertices])).query(axes[present])[1] % len(vertices)
    own = np.full(present.shape, -1, np.int32)
    own[present] = nearest
    indices = np.full((*mask.shape, MAX_FIBERS), -1, np.int32)
    indices[mask] = own
    seeded = np.zeros_like(mask)
    seeded[mask] = white & present[:, 0]
    if not seeded.any():
        return []
    allowed = binary_dilation(seeded) & (indices[..., 0] >= 0)
    peaks = SimpleNamespace(
        peak_indices=indices, peak_values=1.0 * (indices >= 0), odf_vertices=vertices
    )
    lines = eudx_tracking(
        apply_affine(plain, np.argwhere(seeded)),
        BinaryStoppingCriterion(allowed),
        plain,
        pam=peaks,
        sphere=Sphere(xyz=vertices),
        max_angle=_MAX_TURN,
        min_len=2 * _LEAST_VOXELS,
        max_len=4 * max(*mask.shape, 75),
        step_size=plain.diagonal()[:3].min() / 2,
        nbr_threads=threads,
    )
    return [apply_affine(turn, line).astype(np.float32) for line in lines]
