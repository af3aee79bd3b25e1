"""What every tissue model provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from lfibids.physics.prior import MIN_WEIGHT, Prior, Range

MAX_FIBERS = 3
# For each fiber count, the length of the arrays' fiber axis. Tissue with no fiber is described by
# two populations that are never reported, because its slight anisotropy may be planar.
POPULATIONS = (2, 1, 2, 3)

Parameters = dict[str, np.ndarray]


class Coordinates(NamedTuple):
    """A point of the prior's support, as numbers that need no constraint but their bounds.

    `weights` (..., fiber) sum to one. `voxel` (..., coordinate) and `fiber` (..., fiber,
    coordinate) lie in the unit cube.
    """

    weights: np.ndarray
    voxel: np.ndarray
    fiber: np.ndarray


class Quantity(NamedTuple):
    """A reported parameter. Over a voxel's fibers an `additive` one is summed, others averaged."""

    range: Range
    units: str
    description: str
    additive: bool = False


@dataclass(frozen=True)
class Model(ABC):
    """Parameters, a prior over them, and their signal."""

    prior: Prior = field(default_factory=Prior)

    name: ClassVar[str]
    description: ClassVar[str]
    counts: ClassVar[tuple[int, ...]]  # the fiber counts that occur, all equally likely
    voxel_coordinates: ClassVar[int]
    fiber_coordinates: ClassVar[int]
    lobe_limit: ClassVar[
        float
    ]  # the width of an ODF lobe (a mean sine) that no longer locates a fiber

    @property
    @abstractmethod
    def fiber_quantities(self) -> dict[str, Quantity]:
        """The parameters that each fiber has. `zin` must be one: it orders the fibers."""

    @property
    def voxel_quantities(self) -> dict[str, Quantity]:
        """The parameters that a voxel has once."""
        return {}

    @property
    def quantities(self) -> dict[str, Quantity]:
        return self.fiber_quantities | self.voxel_quantities

    @abstractmethod
    def draw_weights(self, rng: np.random.Generator, fibers: int, size: int) -> np.ndarray:
        """(size, fibers) weights from the prior, each above `MIN_WEIGHT`."""

    @abstractmethod
    def parameters(self, count: int, at: Coordinates) -> Parameters:
        """Every quantity, as (..., fiber) or (...). Uniform coordinates must give the prior."""

    @abstractmethod
    def series(self, parameters: Parameters, bvals: np.ndarray, terms: int) -> np.ndarray:
        """(..., fiber, b-value, term) Legendre coefficients, which over fibers sum to S/S0."""

    @abstractmethod
    def log_prior(self, count: int, at: Coordinates) -> np.ndarray:
        """The prior's log density over the quantities that define it, up to a constant."""

    def draw(self, rng: np.random.Generator, count: int, size: int) -> Coordinates:
        """`size` voxels with `count` fibers, from the prior."""
        fibers = POPULATIONS[count]
        return Coordinates(
            self.draw_weights(rng, fibers, size).astype(np.float32),
            rng.random((size, self.voxel_coordinates), np.float32),
            rng.random((size, fibers, self.fiber_coordinates), np.float32),
        )


def weights_from_shares(shares: np.ndarray) -> np.ndarray:
    """n weights from n - 1 numbers in [0, 1], each the share taken of what was left."""
    fibers = shares.shape[-1] + 1
    weights = np.empty((*shares.shape[:-1], fibers), shares.dtype)
    left = np.full(shares.shape[:-1], 1 - fibers * MIN_WEIGHT, shares.dtype)
    for i in range(fibers - 1):
        taken = left * shares[..., i]
        weights[..., i] = MIN_WEIGHT + taken
        left = left - taken
    weights[..., -1] = MIN_WEIGHT + left
    return weights


def shares_from_weights(weights: np.ndarray) -> np.ndarray:
    """The inverse of `weights_from_shares`."""
    fibers = weights.shape[-1]
    shares = np.empty((*weights.shape[:-1], fibers - 1), weights.dtype)
    left = np.full(weights.shape[:-1], 1 - fibers * MIN_WEIGHT, weights.dtype)
    for i in range(fibers - 1):
        taken = weights[..., i] - MIN_WEIGHT
        shares[..., i] = taken / np.maximum(left, 1e-6)
        left = left - taken
    return shares
