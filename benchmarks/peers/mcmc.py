"""The reference posterior: adaptive Metropolis on the exact likelihood, for Gaussian noise.

The fiber count is given. S0 and the directions are unknown. A chain starts at the prior's centre,
along estimated directions, so it learns nothing from the truth or from the MDN.
"""

import numpy as np
from scipy.special import ndtr

from lfibids.inference.batches import Arrays
from lfibids.inference.hdr import highest_density_regions
from lfibids.physics.matching import match_fibers
from lfibids.physics.model import Coordinates, Model, Parameters, weights_from_shares
from lfibids.physics.protocol import Protocol
from lfibids.physics.simulation import MIN_CROSSING_DEGREES, model_signal
from lfibids.physics.sphere import unit

_KEPT = 1000
_ADAPTATIONS = 20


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
            prior -= 1e4 * np.maximum(cosine - np.cos(np.radians(MIN_CROSSING_DEGREES[n])), 0)
        return self.model.parameters(n, at), axes, prior

    def log_density(self, x: np.ndarray) -> np.ndarray:
        parameters, axes, prior = self.decode(x)
        residual = model_signal(self.model, self.protocol, parameters, axes) * np.exp(x[:, :1])
        residual -= self.signal
        return prior - 0.5 * np.einsum("vj,vj->v", residual, residual) / self.noise**2


def sample(
    model: Model, protocol: Protocol, signal: np.ndarray, noise: float, axes: np.ndarray, steps: int
) -> Arrays:
    """Maps for voxels with `axes.shape[1]` fibers. `signal` and `noise` are on a scale near 1."""
    posterior = _Posterior(model, protocol, signal, noise, axes)
    chain = _chain(posterior, np.random.default_rng(0), steps)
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


def _chain(posterior: _Posterior, rng: np.random.Generator, steps: int) -> list[np.ndarray]:
    """The second half of each voxel's chain, thinned. The first half tunes its proposals."""
    voxels, size = len(posterior.signal), posterior.size
    x = np.zeros((voxels, size), np.float32)
    density, scale = posterior.log_density(x), np.ones((voxels, 1), np.float32)
    spread = np.where(np.arange(size) < posterior.geometric, 0.01, 0.1)
    root = np.tile(np.diag(spread), (voxels, 1, 1)).astype(np.float32)
    history, thinning = [], steps // (2 * _KEPT)
    for step in range(1, steps + 1):
        jump = (root @ rng.standard_normal((voxels, size, 1), np.float32))[..., 0]
        # Steps of varied length reach both the narrow and the wide parts of a curved posterior.
        proposal = x + jump * scale * np.float32(np.exp(0.5 * rng.normal()))
        proposed = posterior.log_density(proposal)
        accepted = np.log(rng.random(voxels)) < proposed - density
        x, density = np.where(accepted[:, None], proposal, x), np.where(accepted, proposed, density)
        if step % thinning == 0:
            history.append(x)
        if step <= steps // 2:
            scale *= np.exp(0.02 * (accepted[:, None] - 0.23), dtype=np.float32)
            if step % (steps // 2 // _ADAPTATIONS) == 0:
                recent = np.stack(history[len(history) // 4 :], -1).astype(float)
                recent -= recent.mean(-1, keepdims=True)
                covariance = recent @ recent.swapaxes(1, 2) / recent.shape[-1]
                root = np.linalg.cholesky(covariance + 0.02 * np.diag(spread**2)).astype(np.float32)
    return history[-_KEPT:]
