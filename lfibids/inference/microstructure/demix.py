"""Demixing: each shell's signal as a mean plus one falling curve of t = (g·m)² for each fiber.

A cubic spline falls if its coefficients do, so the fit is non-negative least squares in their
decrements, with a light ridge penalty. Curves are centred: each averages to zero over the sphere.
Under planar encoding they rise instead, and under spherical encoding they are flat.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from lfibids.inference.core.batches import Arrays
from lfibids.inference.core.cholesky import solve_in_place
from lfibids.physics.jit import compiled
from lfibids.physics.model import MAX_FIBERS, POPULATIONS
from lfibids.physics.protocol import Protocol

DECREMENTS = 5
DECREMENT_SCALE = 0.1  # the penalty is (σ · decrement / DECREMENT_SCALE)²
_KNOTS = np.array([0, 0, 0, 0, 0.15, 0.45, 1, 1, 1, 1])
_ROWS = 1024


class _Tables(NamedTuple):
    bvecs: np.ndarray  # (volume, 3), sorted by shell
    starts: np.ndarray  # (shell + 1,) where each shell begins
    signs: np.ndarray  # (volume,) 1 where curves fall, -1 where they rise
    spline: np.ndarray  # (t, decrement)


class _Work(NamedTuple):
    """Room for the systems that `_nnls` solves."""

    matrix: np.ndarray
    vector: np.ndarray
    chosen: np.ndarray
    free: np.ndarray


def spline_basis(t: np.ndarray) -> np.ndarray:
    """(..., decrement) the centred curve that each unit decrement adds."""
    steps = BSpline(_KNOTS, -np.tri(DECREMENTS + 1, DECREMENTS, -1), 3)
    cosines = (np.arange(2000) + 0.5) / 2000
    return steps(t) - steps(cosines**2).mean(0)


def demix(
    protocol: Protocol,
    signal: np.ndarray,
    noise: np.ndarray,
    count: np.ndarray,
    directions: np.ndarray,
) -> Arrays:
    """`shell_means` (voxel, shell) and `decrements` (voxel, fiber, shell, decrement).

    `signal` is S/S0 of the diffusion-weighted volumes, and shells count from the first of those.
    """
    shell, bvecs = protocol.shell[protocol.weighted], protocol.bvecs[protocol.weighted]
    order = np.argsort(shell, kind="stable")
    shells = len(protocol.shell_sizes) - 1
    means = np.empty((len(signal), shells), np.float32)
    decrements = np.zeros((len(signal), MAX_FIBERS, shells, DECREMENTS), np.float32)
    signs = (np.sign(protocol.shapes) * protocol.directional).astype(np.float32)
    _demix(
        np.ascontiguousarray(signal[:, order]),
        (noise / DECREMENT_SCALE) ** 2,
        count,
        directions,
        _Tables(
            bvecs[order].astype(np.float32),
            np.cumsum([0, *protocol.shell_sizes[1:]]),
            signs[protocol.weighted][order],
            _table(),
        ),
        means,
        decrements,
    )
    return {"shell_means": means, "decrements": decrements}


@cache
def _table() -> np.ndarray:
    return spline_basis(np.minimum(np.arange(_ROWS + 2) / _ROWS, 1)).astype(np.float32)


@compiled
def _nnls(gram: np.ndarray, target: np.ndarray, size: int, x: np.ndarray, work: _Work) -> None:
    """Minimise x'Gx/2 - target'x over x >= 0, by block principal pivoting (Kim and Park, 2011)."""
    matrix, vector, index, free = work
    free[:] = True
    fewest, chances = size + 1, 3
    for _ in range(20 * size):
        used = 0
        for a in range(size):
            x[a] = 0
            if free[a]:
                index[used], vector[used] = a, target[a]
                used += 1
                for b in range(used):
                    matrix[used - 1, b] = gram[a, index[b]]
        solve_in_place(matrix, vector, used)
        for a in range(used):
            x[index[a]] = vector[a]
        wrong = 0
        for a in range(size):
            slack = x[a]
            if not free[a]:
                slack = -target[a]
                for b in range(size):
                    slack += gram[a, b] * x[b]
            if slack < -1e-9:
                index[wrong] = a
                wrong += 1
        if wrong == 0:
            return
        fewest, chances = min(fewest, wrong), 3 if wrong < fewest else chances - 1
        # Exchanging one variable at a time is slow but cannot cycle.
        for a in index[0 if chances >= 0 else wrong - 1 : wrong]:
            free[a] = not free[a]


@compiled
def _demix(
    signal: np.ndarray,
    ridge: np.ndarray,
    count: np.ndarray,
    directions: np.ndarray,
    tables: _Tables,
    means: np.ndarray,
    decrements: np.ndarray,
) -> None:
    """For each voxel and shell of `signal` (voxel, volume), minimise |signal - mean - splines ·
    decrements|² + ridge |decrements|² over decrements >= 0. Fills the last two arguments."""
    bvecs, starts, signs, table = tables
    most = MAX_FIBERS * DECREMENTS
    gram, target, x = np.empty((most, most)), np.empty(most), np.empty(most)
    work = _Work(
        np.empty((most, most)), np.empty(most), np.empty(most, np.uint32), np.empty(most, "?")
    )
    design = np.zeros((len(bvecs), most + 1))
    average = np.empty(most + 1)
    for v in range(len(signal)):
        fibers = POPULATIONS[count[v]]
        size = fibers * DECREMENTS
        for j in range(len(bvecs)):
            design[j, most] = signal[v, j]
            for i in range(fibers):
                axis = directions[v, i]
                cosine = axis[0] * bvecs[j, 0] + axis[1] * bvecs[j, 1] + axis[2] * bvecs[j, 2]
                at = min(cosine**2, 1.0) * _ROWS
                row = np.uint32(at)
                for k in range(DECREMENTS):
                    low = table[row, k]
                    value = low + (at - row) * (table[row + 1, k] - low)
                    design[j, i * DECREMENTS + k] = signs[j] * value
        for s in range(len(starts) - 1):
            own = design[starts[s] : starts[s + 1]]
            products = own.T @ own
            average[:] = 0
            for j in range(len(own)):
                for a in range(most + 1):
                    average[a] += own[j, a] / len(own)
            for a in range(size):
                target[a] = products[a, most] - len(own) * average[a] * average[most]
                for b in range(size):
                    gram[a, b] = products[a, b] - len(own) * average[a] * average[b]
                gram[a, a] += ridge[v]
            _nnls(gram, target, size, x, work)
            mean = average[most]
            for a in range(size):
                decrements[v, a // DECREMENTS, s, a % DECREMENTS] = max(x[a], 0)
                mean -= average[a] * x[a]
            means[v, s] = mean
