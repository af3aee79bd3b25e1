"""Registering a scan's white matter to a template's, with DIPY.

An affine transform by mutual information is followed by SyN with local cross-correlation (Avants et
al., Medical Image Analysis 12, 2008). A diffusion scan often lacks the base of the brain. Both
steps therefore use only what the scan covers, or they would squeeze the whole template into it.
"""

from typing import NamedTuple

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from scipy import ndimage

from lfibids.inference.core.batches import Arrays
from lfibids.physics.model import MAX_FIBERS

# The affine steps work on voxels of about this many mm, and first on twice that.
_AFFINE_VOXEL = 4.0
# The scan counts as covering everything within this many mm of its mask.
_MARGIN = 6.0
# SyN's iterations at a quarter, half and all of the template's resolution.
_SYN_ITERATIONS = [30, 20, 5]
# The smoothing of SyN's steps and its window's radius, in voxels. A warp that is freer than this
# follows single gyri, and bends the bundles.
_SYN_SMOOTHING, _SYN_RADIUS = 4.0, 4


class Volume(NamedTuple):
    values: np.ndarray  # (x, y, z)
    affine: np.ndarray


def white_matter_image(maps: Arrays, mask: np.ndarray) -> np.ndarray:
    """Bright where there are axons, and brighter where they are aligned.

    It is the voxel's intra-axonal signal fraction plus the anisotropy of Σ zin·d dᵀ over its
    fibers.
    """
    zin = np.nan_to_num(maps["zin_mean"])
    axes = np.nan_to_num(maps["dir"]).reshape(-1, MAX_FIBERS, 3)
    eigenvalues = np.linalg.eigvalsh(np.einsum("vf,vfi,vfj->vij", zin, axes, axes))
    image = np.zeros(mask.shape)
    image[mask] = zin.sum(1) + eigenvalues[:, 2] - eigenvalues[:, 0]
    return image


def register(scan: Volume, mask: np.ndarray, template: Volume) -> np.ndarray:
    """(x, y, z, 3) where each voxel of the template lies in the scan, in millimetres."""
    from dipy.align.imwarp import SymmetricDiffeomorphicRegistration  # slow to import
    from dipy.align.metrics import CCMetric

    covered = ndimage.distance_transform_edt(~mask, voxel_sizes(scan.affine)) <= _MARGIN
    to_scan = np.linalg.inv(_affine_to_template(scan, mask, template))
    covered_in_template = ndimage.affine_transform(
        covered.astype(np.float32),
        np.linalg.inv(scan.affine) @ to_scan @ template.affine,
        output_shape=template.values.shape,
        order=1,
    )
    metric = CCMetric(3, sigma_diff=_SYN_SMOOTHING, radius=_SYN_RADIUS)
    syn = SymmetricDiffeomorphicRegistration(metric, level_iters=_SYN_ITERATIONS)
    syn.verbosity = 0
    warp = syn.optimize(
        template.values * covered_in_template,
        scan.values,
        static_grid2world=template.affine,
        moving_grid2world=scan.affine,
        prealign=to_scan,
    )
    grid = apply_affine(template.affine, np.indices(template.values.shape).reshape(3, -1).T)
    return np.reshape(warp.transform_points(grid), (*template.values.shape, 3))


def _affine_to_template(scan: Volume, mask: np.ndarray, template: Volume) -> np.ndarray:
    """The matrix that takes the scan's millimetres to the template's."""
    from dipy.align import imaffine, transforms  # slow to import

    # DIPY samples the metric on the static image, so that is the scan.
    static, moving = _coarse(scan), _coarse(template)
    grids = {"static_grid2world": static.affine, "moving_grid2world": moving.affine}
    static_mask = (_coarse(Volume(mask.astype(float), scan.affine)).values > 0.3).astype(np.int32)
    search = imaffine.AffineRegistration(
        metric=imaffine.MutualInformationMetric(nbins=16),
        level_iters=[40, 20],
        sigmas=[1.5, 0.5],
        factors=[2, 1],
        verbosity=0,
    )
    matrix = imaffine.transform_centers_of_mass(*static, *moving).affine
    for family in (transforms.RigidIsoScalingTransform3D(), transforms.AffineTransform3D()):
        matrix = search.optimize(
            static.values,
            moving.values,
            family,
            None,
            **grids,
            starting_affine=matrix,
            static_mask=static_mask,
        ).affine
    return matrix


def _coarse(volume: Volume) -> Volume:
    steps = np.maximum(_AFFINE_VOXEL / voxel_sizes(volume.affine), 1)
    smooth = ndimage.gaussian_filter(volume.values, steps / 2)
    shape = np.ceil(smooth.shape / steps).astype(int)
    values = ndimage.affine_transform(smooth, steps, output_shape=shape, order=1, mode="nearest")
    return Volume(values, volume.affine @ np.diag([*steps, 1]))
