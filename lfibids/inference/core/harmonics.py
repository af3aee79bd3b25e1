"""The regularised spherical-harmonic fit.

Every shell has its own coefficients, c_lm(b) = sum_r score_rlm R_lr(b), with the prior's radial
functions R and a standard normal penalty on the scores. So each degree is damped by just as much
as the voxel's noise demands, and a shell of three directions borrows from its neighbours.
"""

import numpy as np

from lfibids.inference.core.basis import RADIAL_TERMS, Basis
from lfibids.physics.protocol import Protocol
from lfibids.physics.sphere import even_legendre, real_harmonics

# The (degree, radial component) of each block of 2·degree + 1 scores.
BLOCKS = [(2 * k, r) for k, kept in enumerate((5, 3, 2, 2, 1)) for r in range(kept)]
DEGREES = np.array([degree for degree, _ in BLOCKS])
STARTS = np.cumsum([0, *(2 * DEGREES + 1)])
ISOTROPIC = int((DEGREES == 0).sum())


def block_functions(
    radial: np.ndarray, bvecs: np.ndarray, blocks: list[tuple[int, int]]
) -> np.ndarray:
    """(volume, score) the signal of each unit score, from `radial` (term, component, volume)."""
    degrees = {degree for degree, _ in blocks}
    harmonics = {d: real_harmonics(bvecs, d) * np.sqrt(4 * np.pi) / (d + d + 1) for d in degrees}
    return np.hstack([harmonics[d] * radial[d // 2, r][:, None] for d, r in blocks])


def signal_covariance(basis: Basis, first: Protocol, second: Protocol) -> np.ndarray:
    """The prior's covariance between the weighted volumes of two tables."""
    return volume_covariance(basis, first.take(first.weighted), second.take(second.weighted))


def volume_covariance(basis: Basis, first: Protocol, second: Protocol) -> np.ndarray:
    """The same between all their volumes, each at its own b-value."""
    left, right = (basis.at(basis.radial, x.encoding) for x in (first, second))
    legendre = even_legendre(first.bvecs @ second.bvecs.T, RADIAL_TERMS)
    terms = (left[k].T @ right[k] * legendre[..., k] / (4 * k + 1) for k in range(RADIAL_TERMS))
    return sum(terms, np.zeros(()))


class HarmonicFit:
    """The fit for one gradient table. Signals are S/S0 of the diffusion-weighted volumes."""

    def __init__(self, protocol: Protocol, basis: Basis) -> None:
        encoding, bvecs = (
            protocol.encoding.take(protocol.weighted),
            protocol.bvecs[protocol.weighted],
        )
        radial = basis.at(basis.radial, encoding)
        covariance = signal_covariance(basis, protocol, protocol)
        # In the eigenbasis of that covariance, every noise level is a diagonal filter.
        power, modes = np.linalg.eigh(covariance)
        design = block_functions(radial, bvecs, BLOCKS)
        self.mean = basis.at(basis.mean, encoding).astype(np.float32)
        self.power = np.maximum(power[::-1], 0).astype(np.float32)
        self.modes = np.ascontiguousarray(modes[:, ::-1], np.float32)
        self._loadings = (self.modes.T @ design).astype(np.float32)
        explained = np.add.reduceat(self._loadings**2, STARTS[:-1], axis=1) / (2 * DEGREES + 1)
        self._explained = explained.astype(np.float32)

    def scores(self, signal: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """(voxel, score) for the noise levels σ/S0."""
        return ((signal - self.mean) @ self.modes * self._gain(noise)) @ self._loadings

    def smooth(self, signal: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The fitted signal."""
        kept = (signal - self.mean) @ self.modes * (self.power * self._gain(noise))
        return kept @ self.modes.T + self.mean

    def information(self, noise: np.ndarray) -> np.ndarray:
        """(voxel, block) log odds of the share of each block's variance that the data explain."""
        share = (self._gain(noise) @ self._explained).clip(0, 1)
        return np.log((share + 1e-3) / (1 - share + 1e-4))

    def _gain(self, noise: np.ndarray) -> np.ndarray:
        return 1 / (self.power + noise[:, None] ** 2)
