"""Voxels whose signal does not fall with diffusion weighting as any tissue's does.

Air, bone and fat inside a generous mask are such voxels. To the networks they look like very dense
axons, and would get fibers.
"""

import numpy as np

from lfibids.inference.core.harmonics import HarmonicFit

# The slowest tissue in the default prior loses about this share of what the average one loses.
_SLOWEST_DECAY = 0.15


def lacks_decay(
    fit: HarmonicFit, relative: np.ndarray, noise: np.ndarray, references: int
) -> np.ndarray:
    """(voxel,) which signals decay too slowly, or are likelier to be a constant plus noise.

    `relative` is (voxel, weighted volume) S/S0, `noise` is σ/S0, and S0 is the mean of `references`
    volumes. The second test weighs two Gaussian models: tissue has the prior's mean and
    covariance, and a constant has 1 and none. It serves where the noise hides a slow decay, and it
    spares noisy white matter, whose anisotropy speaks for it.
    """
    too_slow = 1 - relative.mean(1) < _SLOWEST_DECAY * (1 - fit.mean.mean())
    amplitudes = relative @ fit.modes
    variance = noise[:, None].astype(float) ** 2
    s0_variance = variance[:, 0] / references
    tissue = _log_density(amplitudes, fit.mean @ fit.modes, fit.power + variance, s0_variance)
    constant = _log_density(
        amplitudes, fit.modes.sum(0), np.broadcast_to(variance, amplitudes.shape), s0_variance
    )
    return too_slow | (constant > tissue)


def _log_density(
    values: np.ndarray, mean: np.ndarray, variances: np.ndarray, s0_variance: np.ndarray
) -> np.ndarray:
    """Of N(mean, diag(variances) + s0_variance · mean meanᵀ), but for a constant.

    The last term is the error of S0, which scales all volumes alike. It is inverted by the
    Sherman-Morrison formula.
    """
    departure = values - mean
    stretch = 1 + s0_variance * (mean**2 / variances).sum(1)
    along_mean = (departure * mean / variances).sum(1)
    distance = (departure**2 / variances).sum(1) - s0_variance * along_mean**2 / stretch
    return -(distance + np.log(variances).sum(1) + np.log(stretch)) / 2
