"""What every tissue model provides."""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from lfibids.physics.encoding import Encoding
from lfibids.physics.kernel import terms_needed
from lfibids.physics.prior import MIN_WEIGHT, Prior, Range
from lfibids.physics.protocol import Protocol
from lfibids.physics.series import evaluate_series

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


class Voxels(NamedTuple):
    """Simulated voxels that share a fiber count. `signal` is S/S0 without noise.

    The fibers come first on the fiber axis, which may go on with what is not to be reported.
    """

    parameters: Parameters
    directions: np.ndarray
    signal: np.ndarray
    coordinates: Coordinates | None = None


@dataclass(frozen=True)
class Model(ABC):
    """Parameters, a prior over them, and their signal."""

    prior: Prior = field(default_factory=Prior)

    name: ClassVar[str]
    revision: ClassVar[int] = 1
    description: ClassVar[str]
    counts: ClassVar[tuple[int, ...]]  # the fiber counts that occur, all equally likely
    populations: ClassVar[tuple[int, ...]] = POPULATIONS  # how many of them a sample has
    least_weight: ClassVar[float] = MIN_WEIGHT  # of a sample's fibers
    orders: ClassVar[int] = 1  # of its series; more than one if its fibers fan
    lobe_limit: ClassVar[float]  # the width of an ODF lobe (a mean sine) that locates no fiber
    # The probability of at least 3, 2 and 1 fibers that it takes to report that many. An invented
    # crossing splits one fiber's parameters in two, which is worse than a missed one.
    evidence: ClassVar[tuple[float, float, float]] = (0.55, 0.6, 0.5)
    least_crossing: ClassVar[tuple[float, ...]] = (0, 0, 10, 30)  # degrees, for each count

    def __post_init__(self) -> None:
        # Models that differ only in ranges which they ignore are equal, and share their networks.
        usual = {name: getattr(Prior, name) for name in self.ignored}
        object.__setattr__(self, "prior", replace(self.prior, **usual))

    @property
    def ignored(self) -> tuple[str, ...]:
        """The prior's ranges that do not bear on this model."""
        return ("fan", "t2in", "t2ex")

    @property
    @abstractmethod
    def voxel_coordinates(self) -> int:
        """The length of the last axis of `Coordinates.voxel`."""

    @property
    @abstractmethod
    def fiber_coordinates(self) -> int:
        """The length of the last axis of `Coordinates.fiber`."""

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

    @property
    def fans(self) -> bool:
        return self.orders > 1

    @property
    def ranges(self) -> dict[str, Any]:
        """The prior's settings that bear on this model."""
        return {name: x for name, x in asdict(self.prior).items() if name not in self.ignored}

    @abstractmethod
    def simulate(
        self, rng: np.random.Generator, protocol: Protocol, count: int, size: int
    ) -> Voxels:
        """`size` voxels with `count` fibers, from the prior."""

    @abstractmethod
    def draw_parameters(self, rng: np.random.Generator, count: int, size: int) -> Parameters:
        """The `parameters` of such voxels, without their signal."""

    @abstractmethod
    def parameters(self, count: int, at: Coordinates) -> Parameters:
        """Every quantity, as (..., fiber) or (...), and whatever else `series` needs."""

    @abstractmethod
    def series(
        self, parameters: Parameters, encoding: Encoding, terms: int, orders: int = 1
    ) -> np.ndarray:
        """(..., fiber, encoding, term) coefficients, which over fibers sum to S/S0."""

    @abstractmethod
    def log_prior(self, count: int, at: Coordinates) -> np.ndarray:
        """The prior's log density over the quantities that define it, up to a constant."""

    def unused(self, count: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The coordinates of the voxel, and of each fiber, that mean nothing with this count."""
        return (), ()

    def signal(
        self,
        protocol: Protocol,
        parameters: Parameters,
        directions: np.ndarray,
        fan_axes: np.ndarray | None = None,
    ) -> np.ndarray:
        """(voxel, volume) S/S0 at each volume's own encoding."""
        levels, level = protocol.encoding.distinct()
        series = self.series(parameters, levels, self.terms(levels), self.orders)
        return evaluate_series(series, directions, protocol.bvecs, level, fan_axes, self.orders)

    def terms(self, encoding: Encoding) -> int:
        """How many degrees the series needs."""
        reach = (encoding.bvals * np.abs(encoding.shapes)).max()
        return terms_needed(reach * self.prior.max_diffusivity)


def weights_from_shares(shares: np.ndarray, least: float = MIN_WEIGHT) -> np.ndarray:
    """n weights from n - 1 numbers in [0, 1], each the share taken of what was left."""
    fibers = shares.shape[-1] + 1
    weights = np.empty((*shares.shape[:-1], fibers), shares.dtype)
    left = np.full(shares.shape[:-1], 1 - fibers * least, shares.dtype)
    for i in range(fibers - 1):
        taken = left * shares[..., i]
        weights[..., i] = least + taken
        left = left - taken
    weights[..., -1] = least + left
    return weights


def shares_from_weights(weights: np.ndarray, least: float = MIN_WEIGHT) -> np.ndarray:
    """The inverse of `weights_from_shares`."""
    fibers = weights.shape[-1]
    shares = np.empty((*weights.shape[:-1], fibers - 1), weights.dtype)
    left = np.full(weights.shape[:-1], 1 - fibers * least, weights.dtype)
    for i in range(fibers - 1):
        taken = weights[..., i] - least
        shares[..., i] = taken / np.maximum(left, 1e-6)
        left = left - taken
    return shares
