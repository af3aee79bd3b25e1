"""Joint samples of a voxel's parameters from its fibers' mixtures.

The first fiber's mixture gives what the fibers share: their weights and the voxel's own
coordinates. Each other fiber is then drawn given those. Drawing fibers apart and rescaling the
fractions to sum to one would shrink their intervals.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch

from lfibids.inference.microstructure.mdn import (
    Mixture,
    probit,
    shared_variables,
    unpack,
    variables,
)
from lfibids.physics.jit import compiled
from lfibids.physics.model import (
    MAX_FIBERS,
    Coordinates,
    Model,
    shares_from_weights,
    weights_from_shares,
)


class _Mixtures(NamedTuple):
    """`Mixture` as arrays (voxel, component, ...), with the standard deviations themselves."""

    log_weight: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    slopes: np.ndarray


def draw_samples(
    model: Model,
    outputs: torch.Tensor,
    order: np.ndarray,
    samples: int,
    seed: int,
    absent: Sequence[int] = (),
) -> Coordinates:
    """Coordinates (voxel, sample, ...) from the network's outputs (voxel, fiber, output).

    The variables in `absent` mean nothing in these voxels, and stay at the middle of their range.
    """
    voxels, fibers = order.shape[:2]
    size, shared, own = variables(model), shared_variables(model), model.voxel_coordinates
    picks, normals = _random_numbers(samples, size, seed)
    present = np.ones(size, bool)
    present[own + fibers - 1 : shared] = False
    present[list(absent)] = False
    shares, rows = slice(own, own + fibers - 1), np.arange(voxels)[:, None]
    mixtures = unpack(outputs.cpu(), size)
    z = np.zeros((fibers, size, voxels, samples), np.float32)

    def draw(i: int, given: int) -> None:
        mixture = Mixture(*(part[:, i] for part in mixtures))
        parts = mixture.log_weight, mixture.mean, mixture.log_sd.exp(), mixture.slopes
        arrays = _Mixtures(*(np.ascontiguousarray(part.numpy()) for part in parts))
        _draw(arrays, present, given, picks[i], normals[i], z[i])

    draw(0, 0)
    weights = np.empty((fibers, voxels, samples), np.float32)
    seen = weights_from_shares(np.moveaxis(_cdf(z[0, shares].copy()), 0, -1), model.least_weight)
    weights[order[:, 0], rows] = seen.swapaxes(1, 2)
    for i in range(1, fibers):
        z[i, :own] = z[0, :own]
        seen = weights[order[:, i], rows].swapaxes(1, 2)
        z[i, shares] = np.moveaxis(probit(shares_from_weights(seen, model.least_weight)), -1, 0)
        draw(i, shared)
    return Coordinates(
        np.moveaxis(weights, 0, -1),
        np.moveaxis(_cdf(z[0, :own]), 0, -1),
        np.moveaxis(_cdf(z[:, shared:]), (0, 1), (-2, -1)),
    )


def _cdf(z: np.ndarray) -> np.ndarray:
    """The normal distribution function, in place."""
    return torch.from_numpy(z).mul_(0.5**0.5).erf_().add_(1).mul_(0.5).numpy()


@lru_cache(4)
def _random_numbers(samples: int, size: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Scrambled Sobol points, the same for every voxel.

    A voxel's maps then depend on its data alone, not on its place, its batch or the mask.
    """
    engine = torch.quasirandom.SobolEngine(MAX_FIBERS * (1 + size), scramble=True, seed=seed)
    points = engine.draw(samples).numpy().reshape(samples, MAX_FIBERS, -1).swapaxes(0, 1)
    # Evenly spaced ranks make every margin exact, whatever the number of samples.
    points = ((points.argsort(1).argsort(1) + 0.5) / samples).astype(np.float32)
    return points[..., 0].copy(), np.ascontiguousarray(probit(points[..., 1:]).swapaxes(1, 2))


@compiled
def _condition(
    mixtures: _Mixtures, v: int, present: np.ndarray, given: int, z: np.ndarray, chance: np.ndarray
) -> None:
    """Fill `chance` (component, sample) with the components' log weights given the leading z."""
    log_weight, mean = mixtures.log_weight[v], mixtures.mean[v]
    sd, slopes = mixtures.sd[v], mixtures.slopes[v]
    residual = np.empty(z.shape[1], np.float32)
    for k in range(len(log_weight)):
        line = chance[k]
        line[:] = log_weight[k]
        for d in range(given):
            if not present[d]:
                continue
            for q in range(len(line)):
                residual[q] = z[d, q] - mean[k, d]
            for e in range(d):
                if present[e]:
                    slope, centre = slopes[k, d * (d - 1) // 2 + e], mean[k, e]
                    for q in range(len(line)):
                        residual[q] -= slope * (z[e, q] - centre)
            precision, cost = np.float32(0.5) / sd[k, d] ** 2, np.log(sd[k, d])
            for q in range(len(line)):
                line[q] -= precision * residual[q] * residual[q] + cost


@compiled
def _choose(chance: np.ndarray, picks: np.ndarray, chosen: np.ndarray) -> None:
    """Each sample's component, from log weights (component, sample) and a uniform number."""
    top, total = np.full(len(picks), -np.inf, np.float32), np.zeros(len(picks), np.float32)
    for line in chance:
        for q in range(len(line)):
            top[q] = max(top[q], line[q])
    for line in chance:
        for q in range(len(line)):
            # exp(x) as (1 + x/1024)^1024, which vectorises and errs by under 1e-3 of the top weight
            power = max(np.float32(1) + (line[q] - top[q]) * np.float32(1 / 1024), np.float32(0.97))
            for _ in range(10):
                power *= power
            total[q] += power
            line[q] = total[q]
    chosen[:] = 0
    for line in chance[:-1]:
        for q in range(len(line)):
            chosen[q] += line[q] < picks[q] * total[q]


@compiled
def _draw(
    mixtures: _Mixtures,
    present: np.ndarray,
    given: int,
    picks: np.ndarray,
    normals: np.ndarray,
    z: np.ndarray,
) -> None:
    """Fill z (variable, voxel, sample) from variable `given` on. Each sample picks a component by
    its weight given the earlier variables, and then draws each variable given those before it."""
    size, voxels, samples = z.shape
    components = mixtures.log_weight.shape[1]
    chance = np.empty((components, samples), np.float32)
    chosen, members = np.empty(samples, np.uint32), np.empty(samples + 1, np.uint32)
    own, offset = np.empty((size, samples), np.float32), np.empty((size, samples), np.float32)
    for v in range(voxels):
        mean, sd, slopes = mixtures.mean[v], mixtures.sd[v], mixtures.slopes[v]
        for d in range(given):
            for q in range(samples):
                own[d, q] = z[d, v, q]
        _condition(mixtures, v, present, given, own, chance)
        _choose(chance, picks, chosen)
        for k in range(components):
            used = 0
            for q in range(samples):
                members[used] = q
                used += chosen[q] == k
            for d in range(size):
                line, centre = offset[d], mean[k, d]
                if not present[d]:
                    line[:used] = 0
                elif d < given:
                    for n in range(used):
                        line[n] = own[d, members[n]] - centre
                else:
                    for n in range(used):
                        line[n] = sd[k, d] * normals[d, members[n]]
                    for e in range(d):
                        slope, earlier = slopes[k, d * (d - 1) // 2 + e], offset[e]
                        for n in range(used):
                            line[n] += slope * earlier[n]
                    for n in range(used):
                        z[d, v, members[n]] = centre + line[n]
