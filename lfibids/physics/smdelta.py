"""The model of Consagra, Ning and Rathi (2025): one to three bundles of parallel fibers."""

from typing import ClassVar

import numpy as np

from lfibids.physics.kernel import kernel_series
from lfibids.physics.model import Coordinates, Model, Parameters, Quantity, weights_from_shares
from lfibids.physics.prior import MIN_WEIGHT, MIN_ZIN, Range

DIFFUSIVITY = "um^2/ms"
FRACTION = "1"


def within(bounds: Range, coordinate: np.ndarray) -> np.ndarray:
    return bounds[0] + (bounds[1] - bounds[0]) * coordinate


class SmDelta(Model):
    """S/S0 = sum over fibers of zin exp(-b da x²) + zex exp(-b deperp - b (depar - deperp) x²)."""

    name = "smdelta"
    description = "a mixture of standard models with parallel fibers"
    counts: ClassVar[tuple[int, ...]] = (1, 2, 3)
    voxel_coordinates = 0
    fiber_coordinates = 4
    lobe_limit = 0.287

    @property
    def fiber_quantities(self) -> dict[str, Quantity]:
        depar, ratio = self.prior.depar, self.prior.deperp_ratio
        deperp = (depar[0] * ratio[0], depar[1] * ratio[1])
        return {
            "da": Quantity(self.prior.da, DIFFUSIVITY, "intra-axonal diffusivity"),
            "depar": Quantity(depar, DIFFUSIVITY, "extra-axonal parallel diffusivity"),
            "deperp": Quantity(deperp, DIFFUSIVITY, "extra-axonal perpendicular diffusivity"),
            "zin": Quantity((0, 1), FRACTION, "intra-axonal signal fraction", additive=True),
            "zex": Quantity((0, 1), FRACTION, "extra-axonal signal fraction", additive=True),
            "awf": Quantity(self.prior.awf, FRACTION, "axonal water fraction, zin / (zin + zex)"),
        }

    def draw_weights(self, rng: np.random.Generator, fibers: int, size: int) -> np.ndarray:
        # Dirichlet draws seldom clear the floor, so propose uniformly above it and thin them.
        kept = np.empty((0, fibers))
        while len(kept) < size:
            shares = rng.beta(1, np.arange(fibers - 1, 0, -1), (2 * size + 1000, fibers - 1))
            weights = weights_from_shares(shares)
            room = self.prior.awf[1] - self._least_awf(weights)
            density = (weights ** (1 / fibers - 1) * room).prod(1)
            kept = np.vstack([kept, weights[rng.random(len(weights)) * density.max() < density]])
        return kept[:size]

    def parameters(self, count: int, at: Coordinates) -> Parameters:
        least = self._least_awf(at.weights) if count else self.prior.awf[0]
        awf = least + (self.prior.awf[1] - least) * at.fiber[..., 0]
        depar = within(self.prior.depar, at.fiber[..., 2])
        zin = at.weights * awf
        return {
            "da": within(self.prior.da, at.fiber[..., 1]),
            "depar": depar,
            "deperp": depar * within(self.prior.deperp_ratio, at.fiber[..., 3]),
            "zin": zin,
            "zex": at.weights - zin,
            "awf": awf,
        }

    def series(self, parameters: Parameters, bvals: np.ndarray, terms: int) -> np.ndarray:
        return kernel_series(bvals, terms, parameters)

    def log_prior(self, count: int, at: Coordinates) -> np.ndarray:
        fibers = at.weights.shape[-1]
        return (1 / fibers - 1) * sum(np.log(at.weights[..., i]) for i in range(fibers))

    def _least_awf(self, weights: np.ndarray) -> np.ndarray:
        low, high = self.prior.awf
        # Under a prior with little axonal water, the floor on zin drops so that weak fibers exist.
        floor = min(MIN_ZIN, 0.6 * MIN_WEIGHT * high)
        return np.maximum(low, floor / weights)
