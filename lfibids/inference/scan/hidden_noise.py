"""How much of the noise an earlier denoising has hidden from the residuals.

A patch denoiser keeps the spatial patterns that the signal has, with all the noise that lies in
them, and drops the rest. The residuals shrink, but the error of the fitted signal hardly does. So
we compare the residuals along a patch's own patterns with those along their mirror images. The two
are equal in raw data, and also in interpolated data, whose smoothing knows nothing of the signal.

Motion, ringing and a poor model also leave residuals along the signal's patterns. Unlike hidden
noise, these follow the same volumes in every patch, and they leave the noise beneath them whole. So
two more signs are required: an excess that patches do not share, and residuals of low rank.
"""

import numpy as np
from scipy.ndimage import minimum_filter

from lfibids.inference.core.harmonics import HarmonicFit
from lfibids.physics.protocol import Protocol

PATCH_VOXELS = 100
_FEWEST_PATCHES, _MOST_PATCHES = 20, 200
_PATTERNS = 10
_COMPARED = slice(1, 6)  # the strongest pattern also carries drift, and the weakest may be lost
_CHANCE, _CERTAIN = 1.1, 1.2  # the gain grows from 1 to the measured ratio between these
_OWN_EXCESS = 1.07  # the least ratio that remains without what patches share
_LOW_RANK = 0.72  # the most that the residuals' spectrum may keep of white noise's flatness


def patch_radii(shape: tuple[int, ...], voxels: int) -> np.ndarray | None:
    """The least box of more than `voxels`, as near a cube as `shape` allows; None if none fits."""
    most = (np.array(shape) - 1) // 2
    boxes = (np.minimum(radius, most) for radius in range(most.max() + 1))
    return next((radii for radii in boxes if np.prod(2 * radii + 1) > voxels), None)


def noise_gain(
    protocol: Protocol, fit: HarmonicFit, signal: np.ndarray, mask: np.ndarray, usable: np.ndarray
) -> float:
    """σ before denoising over σ in the residuals: 1 where there is no sign of denoising."""
    index = np.full(mask.shape, -1, np.int32)
    index[mask] = np.where(usable, np.arange(len(signal)), -1)
    ratio = _ratio(protocol, fit, signal, index)
    return (
        ratio if ratio > _CERTAIN else float(np.interp(ratio, [_CHANCE, _CERTAIN], [1, _CERTAIN]))
    )


def _ratio(protocol: Protocol, fit: HarmonicFit, signal: np.ndarray, index: np.ndarray) -> float:
    if (radii := patch_radii(index.shape, PATCH_VOXELS)) is None:
        return 1
    centres = np.argwhere(minimum_filter(index >= 0, 2 * radii + 1, mode="constant"))
    if len(centres) < _FEWEST_PATCHES:
        return 1
    # Chosen by brightness, not by position, so that the order of the image's axes changes nothing.
    order = np.argsort(signal[index[tuple(centres.T)], 0], kind="stable")
    centres = centres[order[:: 1 + len(order) // _MOST_PATCHES]]
    offsets = np.argwhere(np.ones(2 * radii + 1)) - radii
    patches = signal[index[tuple(np.moveaxis(centres[:, None] + offsets, 2, 0))]]
    patches = patches - patches.mean(1, keepdims=True)

    amplitudes, modes = patches[..., protocol.weighted] @ fit.modes, len(fit.modes)
    b0 = patches[..., ~protocol.weighted].sum(2, keepdims=True) / protocol.shell_sizes[0] ** 0.5
    strong = np.concatenate([b0, amplitudes[..., : max(_PATTERNS, modes // 3)]], 2)
    own = np.linalg.svd(strong, full_matrices=False)[0][..., :_PATTERNS]
    mirrored = own[:, ::-1]
    own = (own - mirrored @ (mirrored.swapaxes(1, 2) @ own))[..., _COMPARED]
    own /= np.linalg.norm(own, axis=1, keepdims=True) + 1e-12
    residuals = amplitudes[..., -modes // 3 :]
    along, across = (x.swapaxes(1, 2) @ residuals for x in (own, own[:, ::-1]))
    if (
        _own_excess(along, across) < _OWN_EXCESS
        or _flatness(amplitudes[..., modes // 3 :]) > _LOW_RANK
    ):
        return 1
    along, across = ((x**2).sum((1, 2)) + 1e-30 for x in (along, across))
    return float(np.sqrt(np.median(along / across)))


def _own_excess(along: np.ndarray, across: np.ndarray) -> float:
    """The ratio of two (patch, pattern, mode) residuals, in the weaker half of their spectra over
    modes. What many patches share lies in the stronger half."""
    size = np.sqrt((along**2 + across**2).sum((1, 2), keepdims=True)) + 1e-30
    rows = ((x / size).reshape(-1, x.shape[2]) for x in (along, across))
    along, across = (np.linalg.eigvalsh(x.T @ x)[: x.shape[1] // 2].sum() + 1e-30 for x in rows)
    return float(np.sqrt(abs(along / across)))


def _flatness(residuals: np.ndarray) -> float:
    """The lower over the upper quartile of (patch, voxel, mode) singular values; 1 if white."""
    white = np.random.default_rng(0).standard_normal((8, *residuals.shape[1:]))
    quartiles = (
        np.percentile(np.linalg.svd(x, compute_uv=False), [25, 75], axis=1) + 1e-30
        for x in (residuals[:: 1 + len(residuals) // 40], white)
    )
    found, expected = (np.median(low / high) for low, high in quartiles)
    return float(found / expected)
