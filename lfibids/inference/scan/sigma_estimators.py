"""The noise level σ in each voxel, and whether the noise is Gaussian or Rician."""

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import ndtr

from lfibids.errors import DataError
from lfibids.inference.core.batches import Arrays
from lfibids.inference.core.flags import screen
from lfibids.inference.core.harmonics import HarmonicFit
from lfibids.physics.protocol import Protocol
from lfibids.physics.rician import variance_from_mean

_LEAK = 0.05  # the share of σ² that tissue signal may add to a mode that counts as noise
_FEWEST_MODES, _MOST_MODES = 8, 32
_SHARP = 1.7  # times the expected power, in the patterns between signal and noise
_SPIKE = 16.0  # a squared residual, in variances
_POOLING_VOXELS = 1.5


def residual_variances(
    protocol: Protocol, fit: HarmonicFit, signal: np.ndarray, gain: float, *, wary: bool = False
) -> Arrays:
    """Each voxel's own σ² under both noise models, and its count of signals at or below zero.

    σ comes from patterns over the diffusion-weighted volumes that no tissue can produce. So it
    needs no repeated b=0 volume, whose spread holds drift and pulsation, and no independence
    between voxels, which interpolation destroys. `gain` restores what a denoiser hid.

    With `wary`, a voxel that is far sharper than the prior's is measured on the finest patterns.
    """
    reference, usable = screen(protocol, signal)
    relative = np.where(usable[:, None], signal[:, protocol.weighted], 0) / reference[:, None]
    amplitudes = (relative - fit.mean) @ fit.modes
    index, volumes = np.arange(len(fit.power)), len(fit.power)
    variance = (amplitudes[:, volumes // 2 :] ** 2).mean(1)
    for _ in range(2):
        first = np.searchsorted(-fit.power, -_LEAK * variance).clip(6, volumes - _FEWEST_MODES)
        if wary:
            border = (fit.power < 30 * variance[:, None]) & (index < first[:, None])
            excess = amplitudes**2 - _SHARP * (fit.power + variance[:, None])
            first = np.where(
                (border * excess).sum(1) > 0, np.maximum(first, volumes - _MOST_MODES), first
            )
        quiet = (index >= first[:, None]).astype(np.float32)
        amplitudes = _without_spike(amplitudes, quiet, fit.modes)
        # Denoising empties the finest patterns most, so take those nearest to the signal's own.
        band = quiet * (index < first[:, None] + _MOST_MODES)
        variance = (band * amplitudes**2).sum(1) / band.sum(1) + np.float32(1e-12)

    fitted = fit.smooth(relative, np.sqrt(variance))
    expected_negatives = ndtr(-fitted / np.sqrt(variance)[:, None]).sum(1)
    variance = variance * gain**2
    share = band @ (fit.modes**2).T / band.sum(1, keepdims=True)
    rician = variance
    for _ in range(3):
        rician = variance / (share * variance_from_mean(fitted / np.sqrt(rician)[:, None])).sum(1)
    scale = np.where(usable, reference.astype(float) ** 2, np.nan)
    return {
        "gaussian": variance * scale,
        "rician": rician * scale,
        "negatives": (relative <= 0).sum(1) * usable,
        "expected_negatives": expected_negatives * usable,
    }


def pool_sigma(variance: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """A smooth σ from the masked voxels' variances. An outlying voxel does not raise its own."""
    box = tuple(slice(axis.min(), axis.max() + 1) for axis in np.nonzero(mask))
    mask, known = mask[box], np.isfinite(variance)

    def blur(values: np.ndarray) -> np.ndarray:
        volume = np.zeros(mask.shape)
        volume[mask] = np.where(known, values, 0)
        return gaussian_filter(volume, _POOLING_VOXELS, mode="constant", truncate=3)[mask]

    with np.errstate(invalid="ignore", divide="ignore"):
        support = blur(np.ones(len(variance)))
        typical = np.exp(blur(np.log(variance)) / support)
        return np.sqrt(blur(np.minimum(variance, 4 * typical)) / support)


def b0_sigma(protocol: Protocol, signal: np.ndarray) -> np.ndarray:
    """The paper's estimator: one σ/S0 for all voxels, from the normalised b=0 volumes' variance."""
    if protocol.shell_sizes[0] < 2:
        raise DataError("--noise-estimator b0 needs two b=0 volumes or more. Use the default")
    b0 = signal[:, ~protocol.weighted]
    with np.errstate(invalid="ignore", divide="ignore"):
        reference = b0.mean(1)
        variance = (b0 / reference[:, None]).var(1, ddof=1)
    return np.sqrt(variance[np.isfinite(variance) & (reference > 0)].mean()) * reference


def choose_noise_model(residuals: Arrays) -> tuple[str, str]:
    """ "gaussian" or "rician", and why. A magnitude never falls below zero; Gaussian noise does."""
    seen, expected = residuals["negatives"].sum(), residuals["expected_negatives"].sum()
    if expected < 20:
        return "rician", "hardly any signal is near the noise floor, so the choice matters little"
    reason = f"{seen} signals are at or below zero, and Gaussian noise would give {expected:.0f}"
    return "gaussian" if seen > expected / 2 else "rician", reason


def _without_spike(amplitudes: np.ndarray, quiet: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """Take out each voxel's worst volume if it is an outlier, so it shows as misfit, not noise."""
    rows, noise = np.arange(len(amplitudes)), amplitudes * quiet
    residual, leverage = noise @ modes.T, quiet @ (modes**2).T + np.float32(1e-4)
    worst = (residual**2 / leverage).argmax(1)
    residual, leverage = residual[rows, worst], leverage[rows, worst]
    explained = residual**2 / leverage
    is_spike = explained * (quiet.sum(1) - 1) > _SPIKE * ((noise**2).sum(1) - explained)
    is_spike &= quiet.sum(1) >= 2 * _FEWEST_MODES
    return amplitudes - (is_spike * residual / leverage)[:, None] * modes[worst]
