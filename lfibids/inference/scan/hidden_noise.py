"""Whether a patch denoiser, such as MP-PCA, has hidden noise from the residuals, and how much.

Such a denoiser keeps the few spatial patterns that the signal has in a patch, with all the noise
that lies in them, and drops the rest. The residuals shrink far more than the error of the signal
does. What is left of them has the signal's own spatial patterns.

Noise that is merely correlated between voxels, by partial Fourier, zero filling or resampling, also
follows smooth patterns. But it follows a pattern's mirror image just as closely. So everything here
compares the signal's patterns with their mirror images. Reversing the order of a patch's voxels
mirrors it through its centre.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter

from lfibids.inference.core.batches import Arrays
from lfibids.inference.core.harmonics import HarmonicFit
from lfibids.inference.scan.residuals import Halves, quiet_patterns, sample_of
from lfibids.physics.protocol import Protocol

# A patch is the least box that holds more voxels than this: 5 × 5 × 5, as MP-PCA's usually is.
PATCH_VOXELS = 100
# What MP-PCA hides in a real scan with strong artefacts. It also serves where none can be measured.
_LEAST_GAIN = 1.3
# The explained share at which the evidence starts to rise from 0, and at which it is 1. Raw scans
# with strong motion and eddy currents reach 0.06, and denoised ones 0.14 to 0.45.
_EXPLAINED = (0.08, 0.12)
# Neighbouring patches overlap, so fewer than this are hardly one measurement. More than the
# second number add nothing but time.
_FEWEST_PATCHES, _MOST_PATCHES = 20, 300
# More spatial patterns than a denoiser keeps in a patch, and far fewer than the patch has voxels.
_MOST_PATTERNS = 36
# It keeps about this many. Of those, the strongest also carries drift and the weakest may be lost.
_KEPT_PATTERNS = 10
_MEASURED_PATTERNS = slice(1, 6)


class HiddenNoise(NamedTuple):
    evidence: float  # from 0, for no sign of denoising, to 1
    gain: float  # if it was denoised: the noise in the signal's patterns over the residuals'


def patch_radii(shape: tuple[int, ...], voxels: int) -> np.ndarray | None:
    """The least box of more than `voxels`, as near a cube as `shape` allows; None if none fits."""
    largest = (np.array(shape) - 1) // 2
    for radius in range(largest.max() + 1):
        radii = np.minimum(radius, largest)
        if np.prod(2 * radii + 1) > voxels:
            return radii
    return None


def find_hidden_noise(
    protocol: Protocol,
    fit: HarmonicFit,
    signal: np.ndarray,
    mask: np.ndarray,
    screened: Arrays,
    halves: Halves,
) -> HiddenNoise:
    """`signal` holds the voxels of `mask`. A scan too small to tell gives no evidence."""
    patches = _patches(mask, screened["usable"], screened["reference"])
    if len(patches) < _FEWEST_PATCHES:
        return HiddenNoise(0.0, _LEAST_GAIN)
    weighted = signal[patches][..., protocol.weighted]  # (patch, voxel, volume)
    reference = screened["reference"][patches]
    is_odd = halves.is_odd[patches].mean(1) > 0.5
    amplitudes = np.where(
        is_odd[:, None, None],
        weighted @ halves.from_even.patterns,
        weighted @ halves.from_odd.patterns,
    )
    evidence = _evidence(amplitudes, reference, halves.from_even.noise.shape[1])
    return HiddenNoise(evidence, _gain(fit, weighted, reference))


def _evidence(amplitudes: np.ndarray, reference: np.ndarray, weakest: int) -> float:
    """From (patch, voxel, component) amplitudes along the scan's own components, weakest first.

    Motion also follows the signal's edges, so only the components that it touches least are tested.
    """
    residuals, strong = np.split(amplitudes, [weakest], axis=2)
    shares = _explained_shares(
        _spatial_patterns(strong[..., -_MOST_PATTERNS:], reference), residuals
    )
    # A denoiser works on every patch, and artefacts only on some.
    return float(np.interp(np.percentile(shares, 25), _EXPLAINED, [0, 1]))


def _gain(fit: HarmonicFit, weighted: np.ndarray, reference: np.ndarray) -> float:
    """By how much the residuals along the signal's patterns exceed those along mirrored ones."""
    patterns = _spatial_patterns(weighted @ fit.modes[:, : len(fit.modes) // 3], reference)
    residuals = weighted @ quiet_patterns(fit)
    # Artefacts raise that ratio too, but leave most of the residuals unexplained. This bound is
    # empirical: in scans without artefacts it is close to the ratio, or above it.
    bound = 1 / (1 - np.median(_explained_shares(patterns, residuals)))
    return max(min(_amplitude_ratio(patterns, residuals), float(bound)), _LEAST_GAIN)


def _spatial_patterns(amplitudes: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """(patch, voxel, pattern) orthonormal, and the strongest first."""
    images = np.concatenate([amplitudes, reference[..., None]], axis=2)
    return np.linalg.svd(_centred(images), full_matrices=False).U[..., :_MOST_PATTERNS]


def _explained_shares(patterns: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """(patch,) 1 - R(patterns) / R(mirror images), where R is the sum of squares that regressing
    them out leaves. It is about 0 for any stationary noise."""
    # Each voxel counts alike, so that a few noisy ones do not pass for a pattern.
    residuals = _centred(residuals / (np.linalg.norm(residuals, axis=2, keepdims=True) + 1e-30))
    left = _sum_of_squares(_without(patterns, residuals))
    return 1 - left / _sum_of_squares(_without(patterns[:, ::-1], residuals))


def _amplitude_ratio(patterns: np.ndarray, residuals: np.ndarray) -> float:
    """The residuals' size along the strongest patterns, over that along their mirror images."""
    kept = patterns[..., :_KEPT_PATTERNS]
    # What a pattern shares with the mirror images would count on both sides.
    distinct = _without(kept[:, ::-1], kept)[..., _MEASURED_PATTERNS]
    distinct /= np.linalg.norm(distinct, axis=1, keepdims=True) + 1e-12
    along = _sum_of_squares(distinct.swapaxes(1, 2) @ _centred(residuals))
    along_mirrored = _sum_of_squares(distinct[:, ::-1].swapaxes(1, 2) @ _centred(residuals))
    return float(np.sqrt(np.median(along / along_mirrored)))


def _centred(values: np.ndarray) -> np.ndarray:
    return values - values.mean(1, keepdims=True)


def _without(orthonormal: np.ndarray, values: np.ndarray) -> np.ndarray:
    return values - orthonormal @ (orthonormal.swapaxes(1, 2) @ values)


def _sum_of_squares(values: np.ndarray) -> np.ndarray:
    """Of each patch; never 0."""
    return (values**2).sum((1, 2)) + 1e-30


def _patches(mask: np.ndarray, usable: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """(patch, voxel) the row numbers of some boxes that hold only usable voxels."""
    radii = patch_radii(mask.shape, PATCH_VOXELS)
    if radii is None:
        return np.zeros((0, 0), int)
    row_at = np.full(mask.shape, -1, np.int32)
    row_at[mask] = np.where(usable, np.arange(len(usable)), -1)
    is_centre = minimum_filter(row_at >= 0, 2 * radii + 1, mode="constant")[mask]
    rows = sample_of(is_centre, reference)
    centres = np.argwhere(mask)[rows[:: 1 + len(rows) // _MOST_PATCHES]]
    offsets = np.argwhere(np.ones(2 * radii + 1)) - radii
    return row_at[tuple(np.moveaxis(centres[:, None] + offsets, 2, 0))]
