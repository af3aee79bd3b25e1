"""The reference posterior: tempered Metropolis on the exact likelihood, for Gaussian noise.

The fiber count is given. S0 and the directions are unknown. A chain starts at the prior's centre,
along estimated directions, so it learns nothing from the truth or from the MDN.
"""

from typing import Any

import numpy as np
from scipy.special import ndtr

from lfibids.inference.core.batches import Arrays
from lfibids.inference.microstructure.hdr import highest_density_regions
from lfibids.physics.matching import match_fibers
from lfibids.physics.model import Coordinates, Model, Parameters, weights_from_shares
from lfibids.physics.protocol import Protocol
from lfibids.physics.sphere import unit

_KEPT = 1000
POWERS = (1, 0.5, 0.22)  # of the likelihood, in each voxel's chains
_SEEDS = 60  # the made-up states that a history starts with


class _Posterior:
    """Over x: log S0, two tangent offsets a fiber, and the probits of the unit coordinates."""

    def __init__(
        self, model: Model, protocol: Protocol, signal: np.ndarray, noise: float, axes: np.ndarray
    ) -> None:
        self.model, self.protocol, self.signal, self.noise = model, protocol, signal, noise
        self.axes, self.fibers = axes, axes.shape[1]
        first = unit(np.cross(axes, [0.3, 0.5, 0.81]))
        self.tangents = first, np.cross(axes, first)
        self.geometric = 1 + 2 * self.fibers
        probits = self.fibers * (1 + model.fiber_coordinates) - 1 + model.voxel_coordinates
        self.size = self.geometric + probits

    def decode(self, x: np.ndarray) -> tuple[Parameters, np.ndarray, np.ndarray]:
        """The parameters, the directions and the log prior."""
        n, z = self.fibers, x[:, self.geometric :]
        a, b = x[:, 1 : 1 + n], x[:, 1 + n : self.geometric]
        axes = unit(self.axes + a[..., None] * self.tangents[0] + b[..., None] * self.tangents[1])
        shares, voxel, fiber = np.split(ndtr(z), [n - 1, n - 1 + self.model.voxel_coordinates], 1)
        weights = weights_from_shares(shares)
        at = Coordinates(weights, voxel, fiber.reshape(len(x), n, -1))
        room = 0.9 - np.maximum(0.1, 0.1 / weights)  # the awf that leaves zin above 0.1
        prior = (np.log(room) + (1 / n - 1) * np.log(weights) - 1.5 * np.log1p(a**2 + b**2)).sum(1)
        prior += np.log1p(-0.999999 * shares[:, : n - 2]).sum(1) * (n > 2) - 0.5 * (z**2).sum(1)
        for i, j in zip(*np.triu_indices(n, 1), strict=True):
            cosine = np.abs((axes[:, i] * axes[:, j]).sum(1))
            # A steep wall, so that a chain that starts inside it can find its way out.
            prior -= 1e4 * np.maximum(cosine - np.cos(np.radians(self.model.least_crossing[n])), 0)
        return self.model.parameters(n, at), axes, prior

    def log_densities(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log likelihood and the log prior."""
        parameters, axes, prior = self.decode(x)
        residual = self.model.signal(self.protocol, parameters, axes) * np.exp(x[:, :1])
        residual -= self.signal
        return -0.5 * np.einsum("vj,vj->v", residual, residual) / self.noise**2, prior


def sample(
    model: Model, protocol: Protocol, signal: np.ndarray, noise: float, axes: np.ndarray, steps: int
) -> Arrays:
    """Maps for voxels with `axes.shape[1]` fibers. `signal` and `noise` are on a scale near 1."""
    posterior = _Posterior(model, protocol, signal, noise, axes)
    signals, starts = (np.concatenate([x] * len(POWERS)) for x in (signal, axes))
    tempered = _Posterior(model, protocol, signals, noise, starts)
    chain = run_chains(tempered, np.random.default_rng(0), steps)
    rows, draws, scatter = np.arange(len(signal))[:, None], [], np.zeros((*axes.shape, 3))
    for x in chain:
        parameters, drawn, _ = posterior.decode(x)
        order = match_fibers(axes, drawn)
        draws.append({name: parameters[name][rows, order] for name in model.fiber_quantities})
        scatter += drawn[rows, order][..., None] * drawn[rows, order][..., None, :]

    maps = {"dir": np.linalg.eigh(scatter)[1][..., -1]}
    for name, quantity in model.fiber_quantities.items():
        samples = np.stack([draw[name] for draw in draws], -1)
        region = highest_density_regions(samples, 0.95)
        maps |= {f"{name}_mean": samples.mean(-1), f"{name}_hdrlow": region.low}
        maps |= {
            f"{name}_hdrhigh": region.high,
            f"{name}_hdrsize": region.length / np.ptp(quantity.range),
        }
    absent = 3 - posterior.fibers
    maps = {k: np.concatenate([x, np.nan * x[:, [0] * absent]], 1) for k, x in maps.items()}
    return maps | {"dir": maps["dir"].reshape(-1, 9), "nfibers": np.full(len(signal), 3 - absent)}


def run_chains(posterior: Any, rng: np.random.Generator, steps: int) -> np.ndarray:
    """The last two thirds of each voxel's untempered chain, thinned.

    A jump is a scaled difference of two of a chain's earlier states (differential evolution).
    Tempered chains cross between modes more easily, and hand their states down.
    """
    chains, size = len(posterior.signal), posterior.size
    voxels, thinning, rows = chains // len(POWERS), 2 * steps // (3 * _KEPT), np.arange(chains)
    spread = np.where(np.arange(size) < posterior.geometric, 0.02, 1)
    history = np.empty((_SEEDS + steps // thinning, chains, size), np.float32)
    history[:_SEEDS], known = spread * rng.standard_normal((_SEEDS, chains, size)), _SEEDS
    x = np.zeros((chains, size), np.float32)
    likelihood, prior = posterior.log_densities(x)
    for step in range(1, steps + 1):
        power = np.repeat(POWERS, voxels) * min(1.0, 0.1 ** (1 - 8 * step / steps))
        first, second = history[rng.integers(known // 8, known, (2, chains)), rows]
        length = min(1.0, np.exp(rng.uniform(-2, 0.7)) * 2.4 / np.sqrt(2 * size))
        proposal = x + np.float32(1 if step % 20 == 0 else length) * (first - second)
        proposed = posterior.log_densities(proposal)
        gain = power * (proposed[0] - likelihood) + proposed[1] - prior
        accepted = np.log(rng.random(chains)) < gain
        x[accepted] = proposal[accepted]
        likelihood, prior = np.where(accepted, proposed, (likelihood, prior))

        cold = rows[:voxels] + voxels * (step % (len(POWERS) - 1))
        gain = (power[cold] - power[cold + voxels]) * (likelihood[cold + voxels] - likelihood[cold])
        cold = cold[np.log(rng.random(voxels)) < gain]
        for state in (x, likelihood, prior):
            state[cold], state[cold + voxels] = state[cold + voxels], state[cold]
        if step % thinning == 0:
            history[known], known = x, known + 1
    return history[-_KEPT:, :voxels]
