"""The part of each voxel's signal that no tissue makes, and the part of that which is noise.

A pattern is a unit vector over the diffusion-weighted volumes. The prior's covariance of those
volumes has eigenvectors in which tissue has almost no power. A voxel's amplitudes along these
*quiet* patterns are its residuals.

Residuals hold thermal noise, which is equally strong along every pattern. They also hold what
motion, eddy currents and misregistration leave. Those errors follow the same few patterns in many
voxels. So the residuals' weakest principal components hold the noise alone, as in MP-PCA (Veraart
et al., NeuroImage 142, 2016). The components are found in one half of the scan and measured in the
other. Unlike the Marchenko-Pastur law, that holds however the noise is correlated between voxels.
"""

from typing import NamedTuple

import numpy as np

from lfibids.inference.core.batches import Arrays
from lfibids.inference.core.harmonics import HarmonicFit
from lfibids.physics.protocol import Protocol

# σ/S0 of a good scan. It says how the prior's power compares with noise before σ is known.
_TYPICAL_NOISE = 0.02
# Tissue's amplitude along a quiet pattern is below a quarter of that.
_QUIET_AMPLITUDE = _TYPICAL_NOISE / 4
# A short table has few such patterns, and a variance needs about this many.
_FEWEST_QUIET = 12
# The noise is measured on this share of the components. On 30 directions, tissue and motion fill
# nearly all the others.
_NOISE_SHARE = 0.2
# The prior's covariance is added to the sample's with this weight. It keeps tissue's patterns out
# of the noise where one half of the scan does not show them.
_PRIOR_WEIGHT = 0.02
# White noise is added with the weight of this many voxels for each volume, so that a sample with
# fewer voxels than volumes can be inverted.
_RIDGE_VOXELS = 1.0
# Interpolation seldom leaves a volume with a variance further than this factor from the median.
# One that is further off is damaged, or is a copy of another.
_MOST_UNEVEN = 3.0
# The side of the chequerboard's cubes, in voxels: wider than noise is correlated.
_SQUARE = 8
# Principal components are stable long before this many voxels.
_MOST_VOXELS = 20_000


class Components(NamedTuple):
    """Principal components of the weighted volumes, weakest first."""

    patterns: np.ndarray  # (volume, component), scaled to give the mean variance of the volumes

    @property
    def noise(self) -> np.ndarray:
        return self.patterns[:, : round(_NOISE_SHARE * len(self.patterns))]


class Halves(NamedTuple):
    """The two colours of a chequerboard over a scan, and the components that were found in each."""

    is_odd: np.ndarray  # (voxel,)
    from_even: Components
    from_odd: Components


def quiet_patterns(fit: HarmonicFit) -> np.ndarray:
    """(volume, pattern) those in which the prior has the least power; at most half of them."""
    count = int((fit.power < _QUIET_AMPLITUDE**2).sum())
    count = max(_FEWEST_QUIET, min(count, len(fit.power) // 2))
    return fit.modes[:, -count:]


def split_scan(
    protocol: Protocol, fit: HarmonicFit, signal: np.ndarray, mask: np.ndarray, screened: Arrays
) -> Halves:
    """`signal` holds the voxels of `mask`, and `screened` their `reference` and which are `usable`.

    The board is laid out from the image's centre, so that it does not depend on the mask, or on how
    the axes are stored.
    """
    from_centre = np.abs(np.argwhere(mask) - (np.array(mask.shape) - 1) / 2)
    is_odd = ((from_centre + _SQUARE / 2) // _SQUARE).sum(1) % 2 == 1

    def components_of(half: np.ndarray) -> Components:
        rows = sample_of(screened["usable"] & half, screened["reference"])
        return _components(protocol, fit, signal[rows])

    return Halves(is_odd, components_of(~is_odd), components_of(is_odd))


def sample_of(chosen: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Row numbers of some of the `chosen` voxels, spread evenly over their values of `order`."""
    rows = np.flatnonzero(chosen)
    rows = rows[np.argsort(order[rows], kind="stable")]
    return rows[:: 1 + len(rows) // _MOST_VOXELS]


def _components(protocol: Protocol, fit: HarmonicFit, signal: np.ndarray) -> Components:
    """Of (voxel, volume) `signal`, with each volume in units of its own noise.

    Motion correction smooths some volumes more than others, and the weakest components would
    simply be the smoothest volumes. So each volume is first divided by the part of it that the
    others cannot predict, 1 / sqrt(diag(C⁻¹)), as in Harris, Psychometrika 27, 1962.
    """
    weighted = signal[:, protocol.weighted].astype(float)
    volumes = weighted.shape[1]
    # Every voxel is put in units of its own residuals, so that a few wild ones decide nothing.
    size = np.sqrt(((weighted @ quiet_patterns(fit)) ** 2).mean(1, keepdims=True))
    weighted /= size + 1e-6 * np.abs(weighted).max(1, keepdims=True)
    prior = (fit.modes * fit.power) @ fit.modes.T + np.outer(fit.mean, fit.mean)
    ridge = _RIDGE_VOXELS * volumes
    covariance = weighted.T @ weighted + ridge * np.eye(volumes)
    covariance += (ridge + _PRIOR_WEIGHT * len(weighted)) * prior / _TYPICAL_NOISE**2

    own_variance = 1 / np.linalg.inv(covariance).diagonal()
    # Shells differ by their noise floor, which the Rician correction deals with.
    shell = protocol.shell[protocol.weighted]
    for in_shell in shell == np.unique(shell)[:, None]:
        relative = own_variance[in_shell] / np.median(own_variance[in_shell])
        relative = relative.clip(1 / _MOST_UNEVEN, _MOST_UNEVEN)
        own_variance[in_shell] = relative / relative.mean()
    scale = own_variance**-0.5
    components = np.linalg.eigh(covariance * np.outer(scale, scale)).eigenvectors
    return Components((scale[:, None] * components).astype(np.float32))
