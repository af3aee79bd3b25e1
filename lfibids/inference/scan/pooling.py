"""Smoothing a value over neighbouring voxels of the mask."""

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import digamma

# The Gaussian's standard deviation, in voxels. A coil array's noise changes more slowly than this.
_WIDTH = 1.5
# A voxel counts with at most this many times its neighbours' variance. Chance seldom gives more.
_MOST_EXCESS = 4.0


def pool(values: np.ndarray, mask: np.ndarray, width: float = _WIDTH) -> np.ndarray:
    """(voxel,) the local mean of the finite `values`, which are those of the voxels in `mask`."""
    box = tuple(slice(axis.min(), axis.max() + 1) for axis in np.nonzero(mask))
    mask = mask[box]
    known = np.isfinite(values)

    def blur(masked: np.ndarray) -> np.ndarray:
        volume = np.zeros(mask.shape)
        volume[mask] = masked
        return gaussian_filter(volume, width, mode="constant", truncate=3)[mask]

    with np.errstate(invalid="ignore", divide="ignore"):
        return blur(np.where(known, values, 0)) / blur(known)


def pool_variance(variance: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The same for variances, so that one outlying voxel does not raise its own."""
    geometric_mean = np.exp(pool(np.log(variance), mask))
    return pool(np.minimum(variance, _MOST_EXCESS * geometric_mean), mask)


def pool_log_variance(variance: np.ndarray, degrees: int, mask: np.ndarray) -> np.ndarray:
    """The geometric mean of variances with these `degrees` of freedom, which edges raise less.

    It is divided by what the geometric mean of χ²/degrees would be, exp(ψ(degrees/2))/(degrees/2).
    """
    return np.exp(pool(np.log(variance), mask) - digamma(degrees / 2)) * degrees / 2
