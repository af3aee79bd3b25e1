"""The parametric bootstrap: how often each fiber is found again, and how far it moves."""

from functools import lru_cache
from itertools import pairwise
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
from lfibids.settings import USUAL_BOOTSTRAP

ROUNDS = (16, 24, 36, 52, 72, USUAL_BOOTSTRAP)  # the replicates after which a voxel may stop
# The standard errors at which it does: of dr, and of ad as a share of itself or in radians.
DR_PRECISION, AD_PRECISION = 0.07, (0.125, np.radians(0.5))
_ROWS = 1024  # replicates that go through the network together, to stay in the cache


class _Draws(NamedTuple):
    """Standard normal noise (replicate, volume), and each replicate's error in S0 over σ."""

    real: np.ndarray
    imaginary: np.ndarray
    s0_error: np.ndarray


def bootstrap(
    networks: Networks, design: Design, voxels: Arrays, replicates: int | None, seed: int
) -> Arrays:
    """The detection rate `dr` and the angular dispersion `ad` (radians) of each fitted fiber.

    With no number of `replicates`, each voxel has as many as it takes to know both.
    """
    count, noise = voxels["count"], voxels["noise"]
    fitted = design.refine.predict(voxels)
    if design.rician:
        fitted = noise[:, None] * amplitude_from_mean(fitted / noise[:, None])
    conditions = design.conditions(noise)
    # One set of draws serves all voxels, so that a voxel's result depends on its data alone.
    draws = _draws(replicates or ROUNDS[-1], fitted.shape[1], design.protocol.shell_sizes[0], seed)
    # Were they all to start with the same few, whole regions would err alike.
    offset = (np.frexp(voxels["reference"])[0] * 4096).astype(np.int64) * (replicates is None)

    hits, made = np.zeros((len(count), MAX_FIBERS)), np.zeros((len(count), 1))
    scatter, pending = np.zeros((len(count), MAX_FIBERS, 3, 3)), np.flatnonzero(count)
    for first, last in pairwise((0, replicates) if replicates else (0, *ROUNDS)):
        size = last - first
        for rows in (
            np.array_split(pending, -(-len(pending) * size // _ROWS)) if len(pending) else ()
        ):
            each = np.repeat(rows, size)
            chosen = (offset[rows, None] + np.arange(first, last)) % len(draws.real)
            signal = _replicate(fitted[rows], noise[rows], draws, chosen, design.rician)
            scores = design.harmonics.scores(signal, noise[each])
            odf = estimate_odf(networks.odf, scores, conditions[each])
            found, peaks, _ = find_fibers(odf, networks.model)
            _tally(peaks, found, each, voxels["directions"], count, hits, scatter)
        made[pending] = last
        pending = pending[~_known(hits[pending], scatter[pending], last, count[pending])]

    dispersion = _dispersion(hits, scatter)
    if replicates is None:
        dispersion *= np.sqrt(hits / np.maximum(hits - 1, 1))  # few replicates understate a spread
    return {"dr": (hits / np.maximum(made, 1)).astype("f4"), "ad": dispersion.astype("f4")}


@lru_cache(2)
def _draws(replicates: int, volumes: int, references: int, seed: int) -> _Draws:
    rng = np.random.default_rng(seed)
    real, imaginary = rng.standard_normal((2, replicates, volumes), np.float32)
    s0_error = rng.standard_normal(replicates, np.float32) / references**0.5
    return _Draws(real, imaginary, s0_error.astype(np.float32))


def _dispersion(hits: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    top = np.linalg.eigvalsh(scatter / np.maximum(hits, 1)[..., None, None])[..., -1]
    return np.where(hits > 1, np.arcsin(np.sqrt(np.clip(1 - top, 0, 1))), np.nan)


def _known(hits: np.ndarray, scatter: np.ndarray, made: int, count: np.ndarray) -> np.ndarray:
    """Whether the standard errors of all a voxel's `dr` and `ad` are small enough."""
    rate = (hits + 0.5) / (made + 1)
    relative = 0.5 / np.sqrt(np.maximum(hits, 1))
    spread = (relative <= AD_PRECISION[0]) | (
        relative * _dispersion(hits, scatter) <= AD_PRECISION[1]
    )
    known = (np.sqrt(rate * (1 - rate) / made) <= DR_PRECISION) & spread
    return (known | (np.arange(MAX_FIBERS) >= count[:, None])).all(1)


@compiled
def _replicate(
    fitted: np.ndarray, noise: np.ndarray, draws: _Draws, chosen: np.ndarray, rician: bool
) -> np.ndarray:
    """(voxel · replicate, volume) each voxel's `fitted` signal plus its `noise` times each of its
    `chosen` (voxel, replicate) draws, divided by that replicate's erring S0."""
    real, imaginary, s0_error = draws
    signal = np.empty((chosen.size, fitted.shape[1]), np.float32)
    for v in range(len(fitted)):
        for n, r in enumerate(chosen[v]):
            row, sigma = signal[v * chosen.shape[1] + n], noise[v]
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
