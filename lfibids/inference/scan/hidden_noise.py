"""Whether a patch denoiser, such as MP-PCA, has hidden noise from the residuals, and how much.

Such a denoiser keeps the few spatial patterns that the signal has in a patch, with all the noise
that lies in them, and drops the rest. The residuals shrink far more than the error of the signal
does. What is left of them has the signal's own spatial patterns.

Noise that is merely correlated between voxels, by partial Fourier, zero filling or resampling, also
follows smooth patterns. But it follows a pattern's mirror image just as closely. So the test, which
is this project's own, compares the signal's patterns with their mirror images. In a patch, let U be
the signal's orthonormal patterns, (voxel, pattern), M their mirror images through the patch's
centre, and R the residuals, (voxel, component). Then

    explained share = 1 - |R - U UᵀR|² / |R - M MᵀR|²
    amplitude ratio = |UᵀR| / |MᵀR|

For any stationary noise, the share is about 0 and the ratio about 1. The share gives the evidence
of denoising. The ratio gives the gain, by which the residuals must be raised to match the noise;
`_denoising_gain` says which patterns it uses, and how it is bounded.

Resampling by nearest neighbour repeats some voxels and skips others. That leaves the same seams in
the noise as in the signal, which the test would take for a denoiser's. So patches with repeated
voxels give no evidence. A denoiser that came after the resampling has left none.

The first two axes of the arrays here are (patch, voxel), with the voxels of `sample_patches`.
"""

from typing import NamedTuple

import numpy as np

from lfibids.inference.core.batches import Arrays
from lfibids.inference.core.harmonics import HarmonicFit
from lfibids.inference.scan.patches import PATCH_VOXELS, patch_radii, sample_patches
from lfibids.inference.scan.residuals import ScanHalves, quiet_patterns
from lfibids.physics.protocol import Protocol

# The gain that MP-PCA leaves in a real scan with strong artefacts. It also serves where no gain can
# be measured.
_LEAST_DENOISING_GAIN = 1.3
# The explained share at which the evidence starts to rise from 0, and that at which it is 1. Raw
# scans with strong motion and eddy currents reach 0.06, and denoised ones 0.14 to 0.45.
_NO_EVIDENCE_SHARE = 0.08
_FULL_EVIDENCE_SHARE = 0.12
# The scan's share is this percentile of its patches'. It is low because a denoiser works on every
# patch, and artefacts only on some.
_EXPLAINED_SHARE_PERCENTILE = 25
# Neighbouring patches overlap, so fewer than this are hardly one measurement.
_FEWEST_PATCHES = 20
# A voxel repeats the next if they are equal in this share of the volumes. One series of four may
# have been resampled, and whole numbers are equal by chance in a few percent.
_REPEATED_VOLUME_SHARE = 0.25

# More spatial patterns than a denoiser keeps in a patch, and far fewer than the patch has voxels.
_MOST_SPATIAL_PATTERNS = 36
# A denoiser keeps about this many.
_PATTERNS_KEPT_BY_DENOISER = 10
# The ratio is measured on these among them. The strongest also carries drift, and the weakest may
# have been dropped.
_PATTERNS_FOR_RATIO = slice(1, 6)
# For the gain, the signal is one in this many of the prior's eigenvectors: the strongest third,
# since the residuals are taken from the weakest.
_SIGNAL_MODES_ONE_IN = 3

# These keep a division finite. The first is for residuals that vanish, as in noise-free data, and
# the second for a unit pattern that is all shared with the mirror images.
_RESIDUAL_EPSILON = 1e-30
_PATTERN_NORM_EPSILON = 1e-12


class HiddenNoise(NamedTuple):
    """The signs of denoising in a scan."""

    evidence: float  # from 0, for no sign of denoising, to 1
    gain: float  # if it was denoised: the noise in the signal's patterns over the residuals'


def find_hidden_noise(
    protocol: Protocol,
    fit: HarmonicFit,
    signal: np.ndarray,
    mask: np.ndarray,
    screened: Arrays,
    halves: ScanHalves,
) -> HiddenNoise:
    """Measure the evidence of denoising, and its gain. A scan too small to tell gives no evidence.

    `signal` holds the voxels of `mask`, and `screened` their `reference` and which are `usable`.
    """
    radii = patch_radii(mask.shape, PATCH_VOXELS)
    patches = sample_patches(mask, screened["usable"], screened["reference"])
    if radii is None or len(patches) < _FEWEST_PATCHES:
        return HiddenNoise(evidence=0.0, gain=_LEAST_DENOISING_GAIN)
    weighted_signal = signal[patches][..., protocol.weighted]  # (patch, voxel, volume)
    reference = screened["reference"][patches]

    # Each patch takes the components of the half of the scan in which less of it lies.
    is_mostly_odd = halves.is_odd[patches].mean(1) > 0.5
    amplitudes = np.where(
        is_mostly_odd[:, None, None],
        weighted_signal @ halves.from_even.patterns,
        weighted_signal @ halves.from_odd.patterns,
    )
    testable = ~_has_repeated_voxel(weighted_signal, 2 * radii + 1)
    evidence = 0.0
    if testable.sum() >= _FEWEST_PATCHES:
        noise_components = halves.noise_component_count
        evidence = _denoising_evidence(amplitudes[testable], reference[testable], noise_components)
    return HiddenNoise(evidence, gain=_denoising_gain(fit, weighted_signal, reference))


def _has_repeated_voxel(signal: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Whether each patch of a (patch, voxel, volume) `signal` has a voxel that repeats the next."""
    boxes = signal.reshape(len(signal), *sides, -1)
    has_repeat = np.zeros(len(signal), bool)
    for axis in (1, 2, 3):
        # Zeros are not counted, since clipping a weak signal makes many.
        is_equal = (np.diff(boxes, axis=axis) == 0) & (np.delete(boxes, 0, axis) != 0)
        has_repeat |= (is_equal.mean(4) >= _REPEATED_VOLUME_SHARE).any((1, 2, 3))
    return has_repeat


def _denoising_evidence(
    amplitudes: np.ndarray, reference: np.ndarray, noise_component_count: int
) -> float:
    """The evidence of denoising, from 0 to 1.

    `amplitudes` are (patch, voxel, component), along the scan's own principal components, weakest
    first. Motion also follows the signal's edges, so only the weakest components, which it touches
    least, are tested.
    """
    residuals = amplitudes[..., :noise_component_count]
    signal_amplitudes = amplitudes[..., noise_component_count:]
    patterns = _spatial_patterns(signal_amplitudes[..., -_MOST_SPATIAL_PATTERNS:], reference)
    share = np.percentile(_explained_shares(patterns, residuals), _EXPLAINED_SHARE_PERCENTILE)
    return float(np.interp(share, [_NO_EVIDENCE_SHARE, _FULL_EVIDENCE_SHARE], [0, 1]))


def _denoising_gain(fit: HarmonicFit, weighted_signal: np.ndarray, reference: np.ndarray) -> float:
    """The factor by which a denoiser, if there was one, has left the residuals below the noise."""
    signal_modes = fit.modes[:, : len(fit.modes) // _SIGNAL_MODES_ONE_IN]
    patterns = _spatial_patterns(weighted_signal @ signal_modes, reference)
    residuals = weighted_signal @ quiet_patterns(fit)
    ratio = _amplitude_ratio(patterns, residuals)
    # Artefacts raise that ratio too, but leave most of the residuals unexplained. This bound is
    # empirical: in scans without artefacts it is close to the ratio, or above it.
    median_share = np.median(_explained_shares(patterns, residuals))
    upper_bound = float(1 / (1 - median_share))
    return max(min(ratio, upper_bound), _LEAST_DENOISING_GAIN)


def _spatial_patterns(amplitudes: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """U, the principal components over each patch's voxels of the signal's `amplitudes` and of S0.

    They are (patch, voxel, pattern), orthonormal, and the strongest first.
    """
    images = np.concatenate([amplitudes, reference[..., None]], axis=2)
    return np.linalg.svd(_centred(images), full_matrices=False).U[..., :_MOST_SPATIAL_PATTERNS]


def _explained_shares(patterns: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Each patch's explained share: how much less U leaves of the residuals than M does."""
    # Each voxel counts alike, so that a few noisy ones do not pass for a pattern.
    voxel_norms = np.linalg.norm(residuals, axis=2, keepdims=True)
    residuals = _centred(residuals / (voxel_norms + _RESIDUAL_EPSILON))
    left_by_patterns = _sum_of_squares(_regress_out(patterns, residuals))
    left_by_mirror_images = _sum_of_squares(_regress_out(_mirrored(patterns), residuals))
    return 1 - left_by_patterns / left_by_mirror_images


def _amplitude_ratio(patterns: np.ndarray, residuals: np.ndarray) -> float:
    """The residuals' size along the strongest patterns, over that along their mirror images.

    It is the median over the patches.
    """
    kept = patterns[..., :_PATTERNS_KEPT_BY_DENOISER]
    # What a pattern shares with the mirror images would count on both sides of the ratio.
    asymmetric = _regress_out(_mirrored(kept), kept)[..., _PATTERNS_FOR_RATIO]
    asymmetric /= np.linalg.norm(asymmetric, axis=1, keepdims=True) + _PATTERN_NORM_EPSILON

    residuals = _centred(residuals)
    along_patterns = _sum_of_squares(asymmetric.swapaxes(1, 2) @ residuals)
    along_mirror_images = _sum_of_squares(_mirrored(asymmetric).swapaxes(1, 2) @ residuals)
    return float(np.sqrt(np.median(along_patterns / along_mirror_images)))


def _mirrored(patterns: np.ndarray) -> np.ndarray:
    """The patterns mirrored through their patch's centre, which reverses its order of voxels."""
    return patterns[:, ::-1]


def _centred(values: np.ndarray) -> np.ndarray:
    """`values` less their mean over each patch's voxels."""
    return values - values.mean(1, keepdims=True)


def _regress_out(patterns: np.ndarray, values: np.ndarray) -> np.ndarray:
    """What is left of `values` in each patch after a regression on the orthonormal `patterns`."""
    return values - patterns @ (patterns.swapaxes(1, 2) @ values)


def _sum_of_squares(values: np.ndarray) -> np.ndarray:
    """Each patch's sum of squares, kept above 0."""
    return (values**2).sum((1, 2)) + _RESIDUAL_EPSILON
