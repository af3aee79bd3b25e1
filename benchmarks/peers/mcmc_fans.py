"""The reference posterior for the default model: tempered Metropolis, for Rician noise.

The count is given, and the tissue has no disease, weak bundle or fork, which favours the reference
a little. Grey matter is isotropic. Its prior is otherwise the model's own.
"""

import numpy as np
from scipy.special import i0e, ndtr

from benchmarks.peers.mcmc import POWERS, run_chains
from lfibids.inference.core.batches import Arrays
from lfibids.physics import tissue, wider_tissue
from lfibids.physics.model import Model, Parameters
from lfibids.physics.protocol import Protocol
from lfibids.physics.series import evaluate_series
from lfibids.physics.sphere import unit

_ORDERS = 3
_GREY = [0, 1, 2, 7, 8]  # which of grey matter's uniform numbers bear on an isotropic signal


class _Posterior:
    """Over x: log S0, two offsets and the fan's angle for each fiber, and the prior's probits."""

    def __init__(
        self,
        model: Model,
        protocol: Protocol,
        signal: np.ndarray,
        noise: np.ndarray,
        frames: np.ndarray,
    ) -> None:
        self.model, self.protocol, self.signal, self.noise = model, protocol, signal, noise[:, None]
        self.frames, self.fibers = frames, frames.shape[1]
        self.geometric = 1 + 3 * self.fibers
        self.size = self.geometric + 3 + (1 + self.fibers) * (1 + tissue.UNIFORMS) + len(_GREY)

    def decode(self, x: np.ndarray) -> tuple[Parameters, np.ndarray, np.ndarray]:
        n, size = self.fibers, len(x)
        a, b, turn = x[:, 1 : self.geometric].reshape(size, 3, n, 1).swapaxes(0, 1)
        along, fan, across = np.moveaxis(self.frames, 2, 0)
        axes = unit(along + a * fan + b * across)
        fans = np.cos(5 * turn) * fan + np.sin(5 * turn) * across
        fans = unit(fans - axes * (fans * axes).sum(2, keepdims=True))
        water, shares, kinds, grey, common, own = np.split(
            x[:, self.geometric :].T, np.cumsum([1, 1 + n, 2, len(_GREY), tissue.UNIFORMS])
        )
        scores = np.zeros((tissue.UNIFORMS, size, n + 1), np.float32)
        scores[..., :n] = own.reshape(-1, n, size).swapaxes(1, 2)
        scores[_GREY, :, n], scores[5, :, n] = grey, 6
        grey_probability, no_weak = wider_tissue.GREY_MATTER_PROBABILITY, np.zeros((size, 0))
        shares = tissue.tissue_shares(n, ndtr(shares), no_weak, grey_probability)
        # One number chooses among the states that are not diseased.
        healthy = wider_tissue.STATES["healthy"].probability[n]
        other = 1 - sum(state.probability[n] for state in wider_tissue.STATES.values())
        state = ndtr(kinds[0]) * (healthy + other) - healthy
        kinds = wider_tissue.Kinds(
            states={"healthy": state[:, None] < 0},
            alike=(state > 0) & (state < other * wider_tissue.ALIKE_PROBABILITY[n]),
            stray=np.zeros(size, bool),
            cortex=ndtr(kinds[1]) < wider_tissue.CORTEX_PROBABILITY,
        )
        shares, fw = shares[:, [*range(n), tissue.GREY]], tissue.free_water(n, ndtr(water[0]))
        parameters = wider_tissue.tissue_parameters(
            self.model.prior, n, shares, fw, kinds, scores, common[..., None]
        )
        return parameters, axes, fans

    def log_densities(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (parameters, axes, fans), protocol, n = self.decode(x), self.protocol, self.fibers
        series = self.model.series(
            parameters, protocol.shells, self.model.terms(protocol.shells), _ORDERS
        )
        series[:, 0, :, 0] += series[:, n, :, 0]
        fitted = evaluate_series(series[:, :n], axes, protocol.bvecs, protocol.shell, fans, _ORDERS)
        fitted *= (
            np.exp(x[:, :1]) / fitted[:, ~protocol.weighted].mean(1, keepdims=True) / self.noise
        )
        measured = self.signal / self.noise
        likelihood = -0.5 * (measured - fitted) ** 2 + _log_bessel(np.abs(measured * fitted))
        prior = -0.5 * (x[:, self.geometric :] ** 2).sum(1)
        # The fan's angle is uniform over half a turn.
        prior -= 1e4 * np.maximum(np.abs(5 * x[:, 1 + 2 * n : self.geometric]) - np.pi / 2, 0).sum(
            1
        )
        return likelihood.sum(1), prior


_TABLE = np.log(i0e((np.arange(2**14) / 64) ** 2)).astype(np.float32)


def _log_bessel(x: np.ndarray) -> np.ndarray:
    return _TABLE.take((64 * np.sqrt(x) + 0.5).astype(np.int32), mode="clip")


def posterior_means(
    model: Model,
    protocol: Protocol,
    signal: np.ndarray,
    sigma: float,
    axes: np.ndarray,
    fans: np.ndarray,
    steps: int,
) -> Arrays:
    """(voxel, fiber) means, from chains that start along the estimated `axes` and `fans`."""
    reference = signal[:, ~protocol.weighted].mean(1)
    given = (
        signal / reference[:, None],
        sigma / reference,
        np.stack([axes, fans, np.cross(axes, fans)], 2),
    )
    given = tuple(np.float32(x) for x in given)
    tempered = _Posterior(model, protocol, *(np.concatenate([x] * len(POWERS)) for x in given))
    chain, posterior = (
        run_chains(tempered, np.random.default_rng(0), steps),
        _Posterior(model, protocol, *given),
    )
    draws = [posterior.decode(x)[0] for x in chain]
    return {name: np.mean([x[name][:, :-1] for x in draws], 0) for name in model.fiber_quantities}
