"""σ from evidence that does not rest on the tissue model.

The residuals hold the noise, and also whatever the model cannot explain. Taken for noise, that
would hide a poor fit. Volumes that repeat each other show the noise alone. So do the weakest
principal components of the residuals, as in MP-PCA: an error that many voxels share has low rank.
"""

from typing import NamedTuple

import numpy as np

from lfibids.inference.core.batches import Arrays, map_batches
from lfibids.inference.core.harmonics import HarmonicFit
from lfibids.inference.scan.sigma_estimators import pool_sigma
from lfibids.physics.protocol import Protocol
from lfibids.physics.rician import variance_from_mean

_SAME_DIRECTION = np.cos(np.radians(1.5))
_FEWEST_PAIRS, _MOST_PAIRS = 3, 40
_VOXELS_A_MODE, _MOST_VOXELS = 10, 20_000
# σ disagrees if its median, or its upper quartile, is this many times what the evidence gives.
_TOLERATED = (1.35, 1.5)


class Disagreement(NamedTuple):
    sigma: np.ndarray
    ratio: float  # the residuals' median σ over this one's
    evidence: str


def check_sigma(
    protocol: Protocol,
    fit: HarmonicFit,
    signal: np.ndarray,
    mask: np.ndarray,
    sigma: np.ndarray,
    threads: int = 1,
) -> Disagreement | None:
    """A lower σ, if the evidence is against the residuals' `sigma`.

    Principal components decide where there are voxels enough for them: b=0 volumes also carry
    pulsation, or may have been averaged.
    """
    known = np.flatnonzero(np.isfinite(sigma) & (sigma > 0) & np.isfinite(signal[:, 0]))
    sample = known[:: 1 + len(known) // _MOST_VOXELS]
    sample = sample[np.isfinite(signal[sample]).all(1) & signal[sample].any(1)]
    if not len(sample):
        return None
    given = signal[sample] / sigma[sample, None]
    modes = _weakest_modes(protocol, fit, given)
    pairs = _repeats(protocol, given) if modes is None else np.zeros((0, 2), int)
    if modes is None and not len(pairs):
        return None

    def variance(batch: Arrays) -> Arrays:
        own, weighted = batch["signal"], protocol.weighted
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            floor = variance_from_mean(np.nan_to_num(own / batch["sigma"][:, None], posinf=0))
            if modes is None:
                squares = np.diff(own[:, pairs])[..., 0] ** 2 / floor[:, pairs].sum(2)
            else:
                squares = (own[:, weighted] @ modes) ** 2 / (floor[:, weighted] @ modes**2)
        return {"variance": np.where(squares.any(1), squares.mean(1), np.nan)}

    found = map_batches(variance, {"signal": signal, "sigma": sigma}, threads=threads)
    lower = np.fmin(pool_sigma(found["variance"], mask), sigma)
    if not (np.percentile(sigma[sample] / lower[sample], [50, 75]) > _TOLERATED).any():
        return None
    evidence = "repeated volumes" if modes is None else "principal components"
    return Disagreement(lower, float(sigma[sample].mean() / lower[sample].mean()), evidence)


def _repeats(protocol: Protocol, signal: np.ndarray) -> np.ndarray:
    """(pair, 2) each volume with the next that repeats it. `signal` is in units of σ."""
    aligned = np.abs(protocol.bvecs @ protocol.bvecs.T) > _SAME_DIRECTION
    alike = (protocol.shell[:, None] == protocol.shell) & (
        np.abs(protocol.bvals[:, None] - protocol.bvals) < 0.02
    )
    alike = np.triu(alike & (aligned | ~protocol.directional), 1)
    pairs = np.column_stack([np.arange(len(alike)), alike.argmax(1)])[alike.any(1)]
    if (of_b0 := ~protocol.weighted[pairs[:, 0]]).sum() >= _FEWEST_PAIRS:
        pairs = pairs[of_b0]
    pairs = pairs[:: 1 + len(pairs) // _MOST_PAIRS]
    spread = np.median(np.abs(np.diff(signal[:, pairs])[..., 0]), axis=0)
    # A pair across two runs differs by more than noise, and a copied volume by less.
    pairs, spread = pairs[spread > 0], spread[spread > 0]
    pairs = pairs[spread < 1.5 * np.median(spread)] if len(pairs) else pairs
    return pairs if len(pairs) >= _FEWEST_PAIRS else pairs[:0]


def _weakest_modes(protocol: Protocol, fit: HarmonicFit, signal: np.ndarray) -> np.ndarray | None:
    """(volume, mode) among the patterns that tissue hardly makes, the half with least power."""
    quiet = fit.modes[:, len(fit.modes) // 2 :]
    if len(signal) < _VOXELS_A_MODE * quiet.shape[1]:
        return None
    residuals = signal[:, protocol.weighted] @ quiet
    residuals /= np.linalg.norm(residuals, axis=1, keepdims=True) + 1e-12
    return quiet @ np.linalg.eigh(residuals.T @ residuals)[1][:, : quiet.shape[1] // 2]
