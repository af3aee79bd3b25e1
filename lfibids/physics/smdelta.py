"""The model of Consagra, Ning and Rathi (2025): one to three bundles of parallel fibers."""

from typing import ClassVar

import numpy as np

from lfibids.physics.encoding import Encoding
from lfibids.physics.kernel import kernel_series
from lfibids.physics.model import (
    POPULATIONS,
    Coordinates,
    Model,
    Parameters,
    Quantity,
    Voxels,
    weights_from_shares,
)
from lfibids.physics.prior import within
from lfibids.physics.protocol import Protocol
from lfibids.physics.simulation import draw_directions

DIFFUSIVITY = "um^2/ms"
FRACTION = "1"


class SmDelta(Model):
    """S/S0 = sum over fibers of zin exp(-b da x²) + zex exp(-b deperp - b (depar - deperp) x²)."""

    name = "smdelta"
    description = "a mixture of standard models with parallel fibers"
    counts: ClassVar[tuple[int, ...]] = (1, 2, 3)
    lobe_limit = 0.287

    @property
    def voxel_coordinates(self) -> int:
        return 0

    @property
    def fiber_coordinates(self) -> int:
        return 4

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

    def simulate(
        self, rng: np.random.Generator, protocol: Protocol, count: int, size: int
    ) -> Voxels:
        coordinates, fibers = self.draw(rng, count, size), POPULATIONS[count]
        parameters = self.parameters(count, coordinates)
        directions = draw_directions(rng, fibers, size, self.least_crossing[fibers])
        return Voxels(
            parameters, directions, self.signal(protocol, parameters, directions), coordinates
        )

    def draw_parameters(self, rng: np.random.Generator, count: int, size: int) -> Parameters:
        return self.parameters(count, self.draw(rng, count, size))

    def draw(self, rng: np.random.Generator, count: int, size: int) -> Coordinates:
        """The prior is uniform over all coordinates but the weights."""
        fibers = POPULATIONS[count]
        return Coordinates(
            self.draw_weights(rng, fibers, size).astype(np.float32),
            rng.random((size, self.voxel_coordinates), np.float32),
            rng.random((size, fibers, self.fiber_coordinates), np.float32),
        )

    def draw_weights(self, rng: np.random.Generator, fibers: int, size: int) -> np.ndarray:
        """(size, fibers) weights from the prior, each above `MIN_WEIGHT`."""
        # Dirichlet draws seldom clear the floor, so propose uniformly above it and thin them.
        kept = np.empty((0, fibers))
        while len(kept) < size:
            shares = rng.beta(1, np.arange(fibers - 1, 0, -1), (2 * size + 1000, fibers - 1))
            weights = weights_from_shares(shares)
            room = self.prior.awf[1] - self.prior.least_awf(weights)
            density = (weights ** (1 / fibers - 1) * room).prod(1)
            kept = np.vstack([kept, weights[rng.random(len(weights)) * density.max() < density]])
        return kept[:size]

    def parameters(self, count: int, at: Coordinates) -> Parameters:
        least = self.prior.least_awf(at.weights) if count else self.prior.awf[0]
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

    def series(
        self, parameters: Parameters, encoding: Encoding, terms: int, orders: int = 1
    ) -> np.ndarray:
        return kernel_series(encoding, terms, parameters)

    def log_prior(self, count: int, at: Coordinates) -> np.ndarray:
        fibers = at.weights.shape[-1]
        return (1 / fibers - 1) * sum(np.log(at.weights[..., i]) for i in range(fibers))
