"""The noise level in each voxel, and whether the noise is Gaussian or Rician."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from lfibids.errors import DataError
from lfibids.inference.core.batches import Arrays, map_batches
from lfibids.inference.core.harmonics import HarmonicFit
from lfibids.inference.scan.pooling import pool_log_variance, pool_variance
from lfibids.inference.scan.residuals import Halves, quiet_patterns
from lfibids.physics.protocol import SAME_B, Protocol
from lfibids.physics.rician import variance_from_mean

# The Rician correction depends on σ itself. It has settled after this many rounds.
_RICIAN_ROUNDS = 3
# With fewer negative values expected than this, seeing none says little.
_FEWEST_NEGATIVES = 20
# A voxel that is exactly zero in this share of the volumes lay outside their field of view. Its
# zeros say nothing of the noise.
_HOLE = 0.25
# Of (S/S0)². It keeps the logarithm of a noise-free voxel's variance finite.
_LEAST_VARIANCE = 1e-12


class Variances(NamedTuple):
    """Smooth (voxel,) maps in squared image units, under the noise model that was chosen."""

    noise: np.ndarray  # along the residuals' weakest principal components
    residual: np.ndarray  # along all quiet patterns: the noise, and what motion and the like add
    model: str
    reason: str  # why that noise model


def measure_variances(
    protocol: Protocol,
    fit: HarmonicFit,
    signal: np.ndarray,
    mask: np.ndarray,
    screened: Arrays,
    halves: Halves,
    noise_model: str = "auto",
    threads: int = 1,
) -> Variances:
    """`signal` holds the voxels of `mask`, and `screened` their `reference` and which are `usable`.

    Only the weighted volumes are used: the b=0 volumes also carry drift and pulsation, and a
    scanner may have averaged them.
    """

    def measure(batch: Arrays) -> Arrays:
        return _voxel_variances(protocol, fit, batch, halves)

    voxels = screened | {"signal": signal, "is_odd": halves.is_odd}
    measured = map_batches(measure, voxels, threads=threads)
    reason = "as requested"
    if noise_model == "auto":
        noise_model, reason = _choose_noise_model(
            measured["negatives"].sum(), measured["expected_negatives"].sum()
        )
    degrees = halves.from_even.noise.shape[1]
    noise = pool_log_variance(measured[f"{noise_model}_noise"], degrees, mask)
    residual = pool_variance(measured[f"{noise_model}_residual"], mask)
    return Variances(noise, residual, noise_model, reason)


def b0_sigma(protocol: Protocol, signal: np.ndarray) -> np.ndarray:
    """The paper's estimator: one σ/S0 for all voxels, from the normalised b=0 volumes' variance."""
    # Volumes at b=0 and at b=100 differ by more than noise, so take the largest set of one b.
    bvals = np.where(protocol.weighted, np.nan, protocol.bvals)
    alike = np.abs(bvals[:, None] - bvals) <= SAME_B
    repeats = signal[:, alike[alike.sum(1).argmax()]]
    if repeats.shape[1] < 2:
        raise DataError("--noise-estimator b0 needs two b=0 volumes or more. Use the default")
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = repeats.mean(1)
        variance = (repeats / mean[:, None]).var(1, ddof=1)
    return np.sqrt(variance[np.isfinite(variance) & (mean > 0)].mean()) * mean


def _voxel_variances(
    protocol: Protocol,
    fit: HarmonicFit,
    voxels: Arrays,
    halves: Halves,
) -> Arrays:
    """Each voxel's own variances under both noise models, and its values at or below zero."""
    reference, usable = voxels["reference"], voxels["usable"]
    weighted = np.where(usable[:, None], voxels["signal"][:, protocol.weighted], 0)
    relative = weighted / reference[:, None]
    departure = relative - fit.mean

    def mean_square(patterns: np.ndarray) -> np.ndarray:
        return ((departure @ patterns) ** 2).mean(1) + np.float32(_LEAST_VARIANCE)

    def leverage(patterns: np.ndarray) -> np.ndarray:
        """(volume,) each volume's share in that mean square."""
        return (patterns**2).sum(1) / (patterns**2).sum()

    quiet = quiet_patterns(fit)
    is_odd = voxels["is_odd"]
    from_even, from_odd = halves.from_even.noise, halves.from_odd.noise
    residual = mean_square(quiet)
    noise = np.where(is_odd, mean_square(from_even), mean_square(from_odd))
    noise_leverage = np.where(is_odd[:, None], leverage(from_even), leverage(from_odd))
    fitted = fit.smooth(relative, np.sqrt(residual))
    variances = {
        "gaussian_noise": noise,
        "gaussian_residual": residual,
        "rician_noise": _rician_variance(noise, fitted, noise_leverage),
        "rician_residual": _rician_variance(residual, fitted, leverage(quiet)),
    }
    to_image_units = np.where(usable, reference.astype(float) ** 2, np.nan)
    expected_negatives = ndtr(-fitted / np.sqrt(residual)[:, None]).sum(1)
    counted = usable & ((relative == 0).mean(1) < _HOLE)
    return {name: values * to_image_units for name, values in variances.items()} | {
        "negatives": np.where(counted, (relative <= 0).sum(1), 0),
        "expected_negatives": np.where(counted, expected_negatives, 0),
    }


def _rician_variance(measured: np.ndarray, fitted: np.ndarray, leverage: np.ndarray) -> np.ndarray:
    """σ² from the variance of magnitudes, which is less near the noise floor.

    Koay and Basser, J Magn Reson 179, 2006: measured = σ² Σ_n leverage_n ξ(fitted_n / σ).
    """
    variance = measured
    for _ in range(_RICIAN_ROUNDS):
        xi = variance_from_mean(fitted / np.sqrt(variance)[:, None])
        variance = measured / (leverage * xi).sum(1)
    return variance


def _choose_noise_model(negatives: int, expected: float) -> tuple[str, str]:
    """The noise model, and why. A magnitude never falls below zero, and Gaussian noise does."""
    if expected < _FEWEST_NEGATIVES:
        return "rician", "hardly any signal is near the noise floor, so the choice matters little"
    reason = (
        f"{negatives} signals are at or below zero, and Gaussian noise would give {expected:.0f}"
    )
    return "gaussian" if negatives > expected / 2 else "rician", reason
