"""Reasons not to trust a voxel."""

import numpy as np

from lfibids.inference.core.batches import Arrays
from lfibids.physics.protocol import Protocol
from lfibids.physics.rician import noise_floor, variance_from_mean

NOISE_RANGE = (1 / 200, 1 / 3)  # the σ/S0 that the networks are trained for
UNUSABLE, NOISE_OUT_OF_RANGE, POOR_FIT, SATURATED, NO_DECAY = 1, 2, 4, 8, 16
MEANINGS = {
    UNUSABLE: "unusable signal",
    NOISE_OUT_OF_RANGE: "noise outside the trained range",
    POOR_FIT: "poor fit",
    SATURATED: "saturated signal",
    NO_DECAY: "no decay with b, so no tissue",
}

_MAX_MISFIT = 1.6
_MAX_RESIDUAL = 6.0
_MODEL_ERROR = 0.01  # of S0: no model of tissue is better, however low the noise
_UNFITTED = 6  # about how many patterns a denoiser keeps that the model cannot fit


def screen(protocol: Protocol, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean b=0 signal, and which voxels can be fitted. The mean is 1 in those that cannot."""
    with np.errstate(invalid="ignore", over="ignore"):
        reference = signal[:, ~protocol.weighted].mean(1)
        largest = np.abs(signal[:, protocol.weighted]).max(1)
        usable = np.isfinite(reference) & (largest > 0) & (largest < 1e3 * reference)
    return np.where(usable, reference, 1), usable


def judge_noise(
    protocol: Protocol, signal: np.ndarray, sigma: np.ndarray, gain: np.ndarray | float = 1
) -> Arrays:
    """The `reference` signal, the `noise` σ/S0 that the networks get, and the first `flags`."""
    reference, usable = screen(protocol, signal)
    usable &= np.isfinite(sigma) & (sigma >= 0)
    noise = np.where(usable, sigma / reference, NOISE_RANGE[1]).astype(np.float32)
    outside = (noise < NOISE_RANGE[0]) | (noise > NOISE_RANGE[1])
    return {
        "reference": reference,
        "sigma": sigma.astype(np.float32),
        "noise": noise.clip(*NOISE_RANGE),
        "gain": np.full(len(noise), gain, np.float32),
        "too_noisy": noise > NOISE_RANGE[1],
        "noise_flags": (~usable * UNUSABLE + outside * NOISE_OUT_OF_RANGE).astype(np.uint8),
    }


def judge_fit(
    signal: np.ndarray, predicted: np.ndarray, noise: np.ndarray, gain: np.ndarray, *, rician: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's residual RMS over σ, and whether the fit is poor, overall or in one volume."""
    sigma = noise[:, None]
    if rician:
        mean = (np.abs(predicted) + noise_floor(predicted, noise)) / sigma
        residual = signal / sigma - mean
        misfit = np.sqrt((residual**2 / variance_from_mean(mean)).mean(1))
    else:
        residual = (signal - predicted) / sigma
        misfit = np.sqrt((residual**2).mean(1))
    share = residual_share(gain, signal.shape[1])
    misfit, worst = misfit / share, np.abs(residual).max(1) / share
    slack = np.hypot(1, _MODEL_ERROR / (noise * share))
    fits = (misfit < _MAX_MISFIT * slack) & (worst < _MAX_RESIDUAL * slack)
    return misfit, ~fits


def residual_share(gain: np.ndarray, volumes: int) -> np.ndarray:
    """The residual RMS that a good fit leaves in data with this gain, as a share of σ."""
    return np.sqrt(1 + (gain**2 - 1) * _UNFITTED / volumes) / gain


def doubtful(voxels: Arrays) -> np.ndarray:
    """Where the model or the training does not hold, so that no interval can be trusted."""
    return voxels["poor_fit"] | voxels["too_noisy"] | (voxels.get("damage", 0) > 0)
