"""The interface that every tissue model provides.

A model maps coordinates, which are bounded only by the unit cube, to named parameters such as `da`
and `zin`. It maps those to a series over the sphere for each fiber (`series.py`), and the sum of
the series is S/S0. Training and inference use this interface, and need not know the model.
"""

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
# The floor on the weight that is left to share out, which is 0 once earlier fibers have taken all.
_LEAST_UNSHARED_WEIGHT = 1e-6

Parameters = dict[str, np.ndarray]
"""Arrays by name: (..., fiber) for what each fiber has, and (...) for what a voxel has once."""


class Coordinates(NamedTuple):
    """A point of the prior's support, as numbers that need no constraint but their bounds.

    `weights` (..., fiber) are the fibers' relative signal fractions, and sum to one. `voxel` (...,
    coordinate) and `fiber` (..., fiber, coordinate) lie in the unit cube.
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
    """Simulated voxels that share a fiber count.

    `directions` is (voxel, fiber, 3), and `signal` is S/S0 without noise, as (voxel, volume). The
    fibers come first on the fiber axis, which may go on with populations that are not reported.
    `coordinates` is there if the model draws its parameters from them.
    """

    parameters: Parameters
    directions: np.ndarray
    signal: np.ndarray
    coordinates: Coordinates | None = None


@dataclass(frozen=True)
class Model(ABC):
    """A tissue model: its parameters, a prior over them, and their signal."""

    prior: Prior = field(default_factory=Prior)

    # The name and the revision are part of stored networks' file names and metadata.
    name: ClassVar[str]
    revision: ClassVar[int] = 1
    description: ClassVar[str]
    # The fiber counts that occur. All are equally likely.
    counts: ClassVar[tuple[int, ...]]
    # For each count, the length of a posterior sample's fiber axis.
    populations: ClassVar[tuple[int, ...]] = POPULATIONS
    # The least weight that a fiber has in a posterior sample.
    least_weight: ClassVar[float] = MIN_WEIGHT
    # The number of azimuthal orders in the series. It is more than one if fibers fan.
    orders: ClassVar[int] = 1
    # The width of an ODF lobe, as the mean sine of the angle to its peak, that locates no fiber.
    lobe_limit: ClassVar[float]
    # The probability of at least 3, 2 and 1 fibers that it takes to report that many. An invented
    # crossing splits one fiber's parameters in two, which is worse than a missed one.
    evidence: ClassVar[tuple[float, float, float]] = (0.55, 0.6, 0.5)
    # What a second fiber needs beyond that, by the width of the sharper lobe, and what a third
    # needs, by the degrees between the closest two peaks. Each is interpolated between its entries.
    second_fiber_evidence: ClassVar[dict[float, float]] = {0: 0}
    third_fiber_evidence: ClassVar[dict[float, float]] = {0: 0}
    # For each count, the least angle in degrees between two fibers of the prior.
    least_crossing: ClassVar[tuple[float, ...]] = (0, 0, 10, 30)

    def __post_init__(self) -> None:
        # Ignored ranges are reset, so that models which differ only in them are equal, and share
        # their networks.
        defaults = {name: getattr(Prior, name) for name in self.ignored}
        object.__setattr__(self, "prior", replace(self.prior, **defaults))

    @property
    def ignored(self) -> tuple[str, ...]:
        """The prior's ranges that do not bear on this model."""
        return ("fan", "t2in", "t2ex")

    @property
    def basis_model(self) -> "Model":
        """The model whose prior gives the basis in which this one's signals are described."""
        return self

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
        """All reported parameters: the fibers', and then the voxel's."""
        return self.fiber_quantities | self.voxel_quantities

    @property
    def fans(self) -> bool:
        """Whether a fiber may disperse more in one plane, so that it has a fan axis."""
        return self.orders > 1

    @property
    def ranges(self) -> dict[str, Any]:
        """The prior's settings that bear on this model. Stored networks' names hash their repr."""
        settings = asdict(self.prior)
        return {name: value for name, value in settings.items() if name not in self.ignored}

    @abstractmethod
    def simulate(
        self, rng: np.random.Generator, protocol: Protocol, count: int, size: int
    ) -> Voxels:
        """Draw `size` voxels with `count` fibers from the prior, with their noise-free signal."""

    @abstractmethod
    def draw_parameters(self, rng: np.random.Generator, count: int, size: int) -> Parameters:
        """Draw the parameters alone of `size` voxels with `count` fibers from the prior."""

    @abstractmethod
    def parameters(self, count: int, at: Coordinates) -> Parameters:
        """The parameters at these coordinates: every quantity, and whatever else `series` needs."""

    @abstractmethod
    def series(
        self, parameters: Parameters, encoding: Encoding, terms: int, orders: int = 1
    ) -> np.ndarray:
        """The coefficients of each fiber's signal in its own frame.

        Parameters
        ----------
        parameters
            As `parameters` or `draw_parameters` gives them.
        encoding
            The b-values, shapes and echo times.
        terms, orders
            How many even degrees and even orders the series has: see `series.py`.

        Returns
        -------
        (..., fiber, encoding, stored term)
            The fibers' series sum to S/S0. Isotropic compartments are part of the first fiber's
            constant term.
        """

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
        """The noise-free S/S0 of some voxels, at each volume's exact encoding.

        Parameters
        ----------
        protocol
            The volumes to predict.
        parameters : dict of (voxel, fiber) or (voxel,)
            The tissue.
        directions : (voxel, fiber, 3)
            The fibers' unit axes, in the frame of the protocol's vectors.
        fan_axes : (voxel, fiber, 3), optional
            If the model `fans`, the unit axes along which the fibers disperse most. They are at
            right angles to `directions`.

        Returns
        -------
        (voxel, volume) float32
        """
        levels, level = protocol.encoding.distinct()
        series = self.series(parameters, levels, self.terms(levels), self.orders)
        return evaluate_series(series, directions, protocol.bvecs, level, fan_axes, self.orders)

    def terms(self, encoding: Encoding) -> int:
        """How many even degrees the series needs for the sharpest signal that the prior allows."""
        anisotropic_b = (encoding.bvals * np.abs(encoding.shapes)).max()
        return terms_needed(anisotropic_b * self.prior.max_diffusivity)


def weights_from_shares(shares: np.ndarray, least: float = MIN_WEIGHT) -> np.ndarray:
    """n weights that sum to one, from n - 1 shares in [0, 1] on the last axis, by stick-breaking.

    Every fiber gets the weight `least`. Then each in turn takes its share of what remains, and the
    last takes all that remains.
    """
    fibers = shares.shape[-1] + 1
    weights = np.empty((*shares.shape[:-1], fibers), shares.dtype)
    remaining = np.full(shares.shape[:-1], 1 - fibers * least, shares.dtype)
    for i in range(fibers - 1):
        taken = remaining * shares[..., i]
        weights[..., i] = least + taken
        remaining = remaining - taken
    weights[..., -1] = least + remaining
    return weights


def shares_from_weights(weights: np.ndarray, least: float = MIN_WEIGHT) -> np.ndarray:
    """The n - 1 shares that give these n weights: the inverse of `weights_from_shares`."""
    fibers = weights.shape[-1]
    shares = np.empty((*weights.shape[:-1], fibers - 1), weights.dtype)
    remaining = np.full(weights.shape[:-1], 1 - fibers * least, weights.dtype)
    for i in range(fibers - 1):
        taken = weights[..., i] - least
        shares[..., i] = taken / np.maximum(remaining, _LEAST_UNSHARED_WEIGHT)
        remaining = remaining - taken
    return shares
