"""The parametric bootstrap: how often each fiber is found again, and how far it moves."""

from typing import NamedTuple

import numpy as np

from lfibids.inference.core.batches import Arrays
from lfibids.inference.core.networks import Networks
from lfibids.inference.fibers.design import Design
from lfibids.inference.fibers.odf import estimate_odf
from lfibids.inference.fibers.peaks import find_fibers
from lfibids.physics.jit import compiled
from lfibids.physics.model import MAX_FIBERS
from lfibids.physics.rician import amplitude_from_mean

_ROWS = 1024  # replicates that go through the network together, to stay in the cache


class _Draws(NamedTuple):
    """Standard normal noise (replicate, volume), and each replicate's error in S0 over σ."""

    real: np.ndarray
    imaginary: np.ndarray
    s0_error: np.ndarray


def bootstrap(
    networks: Networks, design: Design, voxels: Arrays, replicates: int, seed: int
) -> Arrays:
    """The detection rate `dr` and the angular dispersion `ad` (radians) of each fitted fiber."""
    count, noise = voxels["count"], voxels["noise"]
    fitted = design.refine.predict(voxels)
    if design.rician:
        fitted = noise[:, None] * amplitude_from_mean(fitted / noise[:, None])
    conditions = design.conditions(noise)
    # One set of draws serves all voxels, so that a voxel's result depends on its data alone.
    rng = np.random.default_rng(seed)
    real, imaginary = rng.standard_normal((2, replicates, fitted.shape[1]), np.float32)
    s0_error = rng.standard_normal(replicates, np.float32) / design.protocol.shell_sizes[0] ** 0.5
    draws = _Draws(real, imaginary, s0_error.astype(np.float32))

    hits = np.zeros((len(count), MAX_FIBERS))
    scatter = np.zeros((len(count), MAX_FIBERS, 3, 3))
    with_fibers, step = np.flatnonzero(count), max(1, _ROWS // replicates)
    for start in range(0, len(with_fibers), step):
        rows = with_fibers[start : start + step]
        each = np.repeat(rows, replicates)
        signal = _replicate(fitted[rows], noise[rows], draws, design.rician)
        scores = design.harmonics.scores(signal, noise[each])
        odf = estimate_odf(networks.odf, scores, conditions[each])
        found, peaks, _ = find_fibers(odf, networks.model)
        _tally(peaks, found, each, voxels["directions"], count, hits, scatter)

    top = np.linalg.eigvalsh(scatter / np.maximum(hits, 1)[..., None, None])[..., -1]
    dispersion = np.where(hits > 1, np.arcsin(np.sqrt(np.clip(1 - top, 0, 1))), np.nan)
    return {"dr": (hits / replicates).astype(np.float32), "ad": dispersion.astype(np.float32)}


@compiled
def _replicate(fitted: np.ndarray, noise: np.ndarray, draws: _Draws, rician: bool) -> np.ndarray:
    """(voxel · replicate, volume) each voxel's `fitted` signal plus its `noise` times each draw,
    divided by that replicate's erring S0."""
    real, imaginary, s0_error = draws
    signal = np.empty((len(fitted) * len(real), fitted.shape[1]), np.float32)
    for v in range(len(fitted)):
        for r in range(len(real)):
            row, sigma = signal[v * len(real) + r], noise[v]
            gain = np.float32(1 / max(1 + sigma * s0_error[r], sigma))
            for j in range(len(row)):
                x, y = fitted[v, j] + sigma * real[r, j], sigma * imaginary[r, j]
                row[j] = gain * (np.sqrt(x * x + y * y) if rician else x)
    return signal


@compiled
def _tally(
    peaks: np.ndarray,
    found: np.ndarray,
    voxel: np.ndarray,
    directions: np.ndarray,
    count: np.ndarray,
    hits: np.ndarray,
    scatter: np.ndarray,
) -> None:
    """Pair each replicate's `peaks` (replicate, 3, 3) with its `voxel`'s fibers, closest first. A
    pair adds 1 to `hits` (voxel, fiber) and peak·peak' to `scatter` (voxel, fiber, 3, 3)."""
    cosines = np.empty((MAX_FIBERS, MAX_FIBERS))
    for r in range(len(peaks)):
        v = voxel[r]
        cosines[:] = -1
        for i in range(count[v]):
            for p in range(found[r]):
                a, b = directions[v, i], peaks[r, p]
                cosines[i, p] = abs(a[0] * b[0] + a[1] * b[1] + a[2] * b[2])
        for _ in range(min(count[v], found[r])):
            i, p = divmod(int(cosines.argmax()), MAX_FIBERS)
            cosines[i], cosines[:, p] = -1, -1
            hits[v, i] += 1
            for d in range(3):
                for e in range(3):
                    scatter[v, i, d, e] += peaks[r, p, d] * peaks[r, p, e]
