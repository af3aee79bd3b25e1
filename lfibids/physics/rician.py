"""Moments of a magnitude image's noise, in units of σ."""

from functools import cache

import numpy as np
from scipy.special import i0e, i1e


def rician_mean(amplitude: np.ndarray) -> np.ndarray:
    half = amplitude**2 / 4
    return np.sqrt(np.pi / 2) * ((1 + 2 * half) * i0e(half) + 2 * half * i1e(half))


def amplitude_from_mean(mean: np.ndarray) -> np.ndarray:
    """The noise-free signal whose magnitude has this mean; 0 below the noise floor."""
    return np.sqrt(np.maximum(mean**2 + variance_from_mean(mean) - 2, 0)) * (mean > 0)


def variance_from_mean(mean: np.ndarray) -> np.ndarray:
    """The variance of a magnitude with this mean: 0.43 at the noise floor, rising to 1."""
    table = _variances()
    return table[np.clip(mean * 32 + 0.5, 0, len(table) - 1).astype(np.intp)]


@cache
def _variances() -> np.ndarray:
    amplitude = np.linspace(0, 20, 2001)
    mean = rician_mean(amplitude)
    return np.interp(np.arange(512) / 32, mean, amplitude**2 + 2 - mean**2).astype(np.float32)


def noise_floor(signal: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """By how much a magnitude's mean exceeds (voxel, volume) `signal`, for each voxel's σ."""
    table, sigma = _floors(), noise[:, None]
    ratio = np.abs(signal) / sigma
    # The table holds the excess times 1 + ratio, which settles to one half.
    return sigma * table[np.fmin(ratio * 64 + 0.5, len(table) - 1).astype(np.intp)] / (1 + ratio)


@cache
def _floors() -> np.ndarray:
    ratio = np.arange(4096) / 64
    return ((rician_mean(ratio) - ratio) * (1 + ratio)).astype(np.float32)
