"""The registration of a scan's white matter to a template's, with DIPY.

An affine transform by mutual information is followed by SyN with local cross-correlation (Avants et
al., Medical Image Analysis 12, 2008). A diffusion scan often lacks the base of the brain. Both
steps therefore use only what the scan covers, or they would squeeze the whole template into it.
The settings were chosen on two of the real scans in docs/validation/bundles.md.
"""

from typing import NamedTuple

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from scipy import ndimage

from lfibids.inference.core.batches import Arrays
from lfibids.physics.model import MAX_FIBERS

# In mm. The affine search only gives SyN its start, so it works on coarse voxels of this size.
_AFFINE_VOXEL_SIZE = 4.0
# Its two levels: first on voxels twice as large, and then on those. Each has a number of
# iterations, and the σ of its smoothing in voxels.
_AFFINE_SHRINK_FACTORS = [2, 1]
_AFFINE_ITERATIONS = [40, 20]
_AFFINE_SMOOTHING = [1.5, 0.5]
# The number of bins for each image in the joint histogram of the mutual information.
_MUTUAL_INFORMATION_BINS = 16
# A coarse voxel counts as covered by the scan if more than this share of it is in the mask. The
# share is under a half, so the voxels on the brain's edge count.
_LEAST_COARSE_MASK_SHARE = 0.3

# In mm. For SyN, the scan counts as covering everything within this distance of its mask, so that
# an error of the affine transform does not cut off the edge of the template.
_COVERAGE_MARGIN = 6.0
# SyN's iterations at a quarter, half and all of the template's resolution.
_SYN_ITERATIONS = [30, 20, 5]
# The smoothing of SyN's steps and its window's radius, in voxels. A warp that is freer than this
# follows single gyri, and bends the bundles.
_SYN_SMOOTHING = 4.0
_SYN_RADIUS = 4


class Volume(NamedTuple):
    """An image and its place in space."""

    values: np.ndarray  # (x, y, z)
    affine: np.ndarray  # (4, 4) from voxel indices to RAS, in mm


def white_matter_image(maps: Arrays, mask: np.ndarray) -> np.ndarray:
    """Return an image that is bright where there are axons, and brighter where they are aligned.

    A voxel's value is its intra-axonal signal fraction Σ zin, plus the largest less the smallest
    eigenvalue of Σ zin d dᵀ. The sums are over its fibers, whose axes are d. `maps` are those of
    the voxels in `mask`, and the image is zero outside it.
    """
    zin = np.nan_to_num(maps["zin_mean"])
    axes = np.nan_to_num(maps["dir"]).reshape(-1, MAX_FIBERS, 3)
    scatter = np.einsum("vf,vfi,vfj->vij", zin, axes, axes)
    smallest, _, largest = np.linalg.eigvalsh(scatter).T
    image = np.zeros(mask.shape)
    image[mask] = zin.sum(1) + largest - smallest
    return image


def register(scan: Volume, mask: np.ndarray, template: Volume) -> np.ndarray:
    """Return where each voxel of the template lies in the scan.

    Parameters
    ----------
    scan : Volume
        The scan's `white_matter_image`.
    mask : bool, on the scan's grid
        The part of the brain that the scan covers.
    template : Volume
        The template's probability of white matter.

    Returns
    -------
    (x, y, z, 3), on the template's grid
        Positions in the scan's RAS, in mm.
    """
    from dipy.align.imwarp import SymmetricDiffeomorphicRegistration  # slow to import
    from dipy.align.metrics import CCMetric

    template_to_scan = np.linalg.inv(_affine_to_template(scan, mask, template))
    coverage = _coverage_of_template(scan, mask, template, template_to_scan)

    metric = CCMetric(3, sigma_diff=_SYN_SMOOTHING, radius=_SYN_RADIUS)
    syn = SymmetricDiffeomorphicRegistration(metric, level_iters=_SYN_ITERATIONS)
    syn.verbosity = 0
    warp = syn.optimize(
        template.values * coverage,
        scan.values,
        static_grid2world=template.affine,
        moving_grid2world=scan.affine,
        prealign=template_to_scan,
    )
    shape = template.values.shape
    template_points = apply_affine(template.affine, np.indices(shape).reshape(3, -1).T)
    return np.reshape(warp.transform_points(template_points), (*shape, 3))


def match(scan: Volume, mask: np.ndarray, template: Volume, targets: np.ndarray) -> float:
    """Return the two images' correlation within the scan's mask, at `register`'s `targets`."""
    indices = np.moveaxis(apply_affine(np.linalg.inv(scan.affine), targets), -1, 0)
    is_covered = ndimage.map_coordinates(mask, indices, order=0)
    if not is_covered.any():
        return 0.0
    registered = ndimage.map_coordinates(scan.values, indices[:, is_covered], order=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        return float(np.corrcoef(registered, template.values[is_covered])[0, 1])


def _coverage_of_template(
    scan: Volume, mask: np.ndarray, template: Volume, template_to_scan: np.ndarray
) -> np.ndarray:
    """Return how much of each voxel of the template the scan covers, from 0 to 1."""
    distance_to_mask = ndimage.distance_transform_edt(~mask, voxel_sizes(scan.affine))
    covered = distance_to_mask <= _COVERAGE_MARGIN
    to_scan_indices = np.linalg.inv(scan.affine) @ template_to_scan @ template.affine
    return ndimage.affine_transform(
        covered.astype(np.float32), to_scan_indices, output_shape=template.values.shape, order=1
    )


def _affine_to_template(scan: Volume, mask: np.ndarray, template: Volume) -> np.ndarray:
    """Return the matrix that takes the scan's millimetres to the template's.

    The centres of mass are matched first, then a rigid transform with one scale is fitted, and then
    a full affine one.
    """
    from dipy.align import imaffine, transforms  # slow to import

    # DIPY samples the metric on the static image, so that must be the scan, which covers less.
    static = _downsample(scan)
    moving = _downsample(template)
    mask_share = _downsample(Volume(mask.astype(float), scan.affine)).values
    static_mask = (mask_share > _LEAST_COARSE_MASK_SHARE).astype(np.int32)

    search = imaffine.AffineRegistration(
        metric=imaffine.MutualInformationMetric(nbins=_MUTUAL_INFORMATION_BINS),
        level_iters=_AFFINE_ITERATIONS,
        sigmas=_AFFINE_SMOOTHING,
        factors=_AFFINE_SHRINK_FACTORS,
        verbosity=0,
    )
    matrix = imaffine.transform_centers_of_mass(
        static.values, static.affine, moving.values, moving.affine
    ).affine
    for transform in (transforms.RigidIsoScalingTransform3D(), transforms.AffineTransform3D()):
        matrix = search.optimize(
            static.values,
            moving.values,
            transform,
            params0=None,
            static_grid2world=static.affine,
            moving_grid2world=moving.affine,
            starting_affine=matrix,
            static_mask=static_mask,
        ).affine
    return matrix


def _downsample(volume: Volume) -> Volume:
    """Return the volume on voxels of at least `_AFFINE_VOXEL_SIZE`, smoothed against aliasing."""
    factors = np.maximum(_AFFINE_VOXEL_SIZE / voxel_sizes(volume.affine), 1)
    smooth = ndimage.gaussian_filter(volume.values, factors / 2)
    shape = np.ceil(smooth.shape / factors).astype(int)
    values = ndimage.affine_transform(smooth, factors, output_shape=shape, order=1, mode="nearest")
    return Volume(values, volume.affine @ np.diag([*factors, 1]))
