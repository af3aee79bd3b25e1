"""Voxels drawn from a model's prior, and their signals."""

from typing import NamedTuple

import numpy as np

from lfibids.physics.jit import compiled
from lfibids.physics.kernel import terms_needed
from lfibids.physics.model import POPULATIONS, Coordinates, Model, Parameters
from lfibids.physics.protocol import Protocol
from lfibids.physics.sphere import unit

MIN_CROSSING_DEGREES = {1: 0.0, 2: 10.0, 3: 30.0}


class Voxels(NamedTuple):
    """Simulated voxels that share a fiber count. `signal` is S/S0 without noise."""

    coordinates: Coordinates
    parameters: Parameters
    directions: np.ndarray
    signal: np.ndarray


def draw_voxels(
    rng: np.random.Generator, model: Model, protocol: Protocol, count: int, size: int
) -> Voxels:
    coordinates = model.draw(rng, count, size)
    parameters = model.parameters(count, coordinates)
    directions = draw_directions(rng, POPULATIONS[count], size)
    signal = model_signal(model, protocol, parameters, directions)
    return Voxels(coordinates, parameters, directions, signal)


def draw_directions(rng: np.random.Generator, fibers: int, size: int) -> np.ndarray:
    """(size, fibers, 3) uniform axes, no closer to each other than the prior allows."""
    first, second = np.triu_indices(fibers, 1)
    limit = np.cos(np.radians(MIN_CROSSING_DEGREES[fibers]))
    axes = np.empty((size, fibers, 3), np.float32)
    pending = np.arange(size)
    while len(pending):
        axes[pending] = drawn = unit(rng.normal(size=(len(pending), fibers, 3)))
        pending = pending[(np.abs((drawn[:, first] * drawn[:, second]).sum(-1)) > limit).any(1)]
    return axes


def model_signal(
    model: Model, protocol: Protocol, parameters: Parameters, directions: np.ndarray
) -> np.ndarray:
    """(voxel, volume) S/S0 at each volume's own b-value."""
    levels, level = np.unique(protocol.bvals, return_inverse=True)
    terms = terms_needed(levels[-1] * model.prior.max_diffusivity)
    return evaluate_series(
        model.series(parameters, levels, terms), directions, protocol.bvecs, level
    )


def evaluate_series(
    series: np.ndarray, directions: np.ndarray, bvecs: np.ndarray, level: np.ndarray
) -> np.ndarray:
    """Sum (voxel, fiber, b-value, term) series; volume j has the b-value `level[j]`."""
    return _evaluate(
        np.ascontiguousarray(series, np.float32),
        np.ascontiguousarray(directions, np.float32),
        np.ascontiguousarray(bvecs.T, np.float32),
        level.astype(np.uint32),
    )


def add_noise(
    rng: np.random.Generator, signal: np.ndarray, sigma: np.ndarray | float, rician: bool
) -> np.ndarray:
    noisy = signal + sigma * rng.standard_normal(signal.shape, np.float32)
    if rician:
        noisy = np.sqrt(noisy**2 + (sigma * rng.standard_normal(signal.shape, np.float32)) ** 2)
    return noisy


@compiled
def fill_legendre(axis: np.ndarray, gradients: np.ndarray, table: np.ndarray) -> None:
    """table[k, j] = P_2k(axis · gradients[:, j]). A zero gradient sees the spherical mean."""
    x, y, z = gradients[0], gradients[1], gradients[2]
    square = np.empty(len(x), np.float32)
    for j in range(len(x)):
        square[j] = (axis[0] * x[j] + axis[1] * y[j] + axis[2] * z[j]) ** 2
        table[0, j] = x[j] ** 2 + y[j] ** 2 + z[j] ** 2
        table[1, j] = np.float32(1.5) * square[j] - np.float32(0.5) * table[0, j]
    for k in range(2, len(table)):
        n = 2 * k - 2  # the three-term recurrence, applied twice
        scale = (2 * n + 1) * (2 * n + 3) / ((n + 1) * (n + 2))
        slope = np.float32(scale)
        offset = np.float32(scale * (2 * n * n + 2 * n - 1) / ((2 * n - 1) * (2 * n + 3)))
        before = np.float32(scale * n * (n - 1) / ((2 * n - 1) * (2 * n + 1)))
        this, last, older = table[k], table[k - 1], table[k - 2]
        for j in range(len(x)):
            this[j] = (slope * square[j] - offset) * last[j] - before * older[j]
    table[0] = 1


@compiled
def _evaluate(
    series: np.ndarray, directions: np.ndarray, gradients: np.ndarray, level: np.ndarray
) -> np.ndarray:
    """signal[v, j] = sum over i, k of series[v, i, level[j], k] P_2k(directions[v, i] · g_j)."""
    voxels, fibers, _, terms = series.shape
    signal = np.zeros((voxels, len(level)), np.float32)
    legendre = np.empty((terms, len(level)), np.float32)
    for v in range(voxels):
        for i in range(fibers):
            fill_legendre(directions[v, i], gradients, legendre)
            own, row = series[v, i], signal[v]
            for k in range(terms):
                for j in range(len(level)):
                    row[j] += own[level[j], k] * legendre[k, j]
    return signal
