"""Revisions 2 and 3 of `smwatson`, which despite that name are Bingham models.

Each reported fiber i is the standard model's kernel K_i (`kernel.py`), averaged over a Bingham
density B_i of axon directions u (`bingham.py`). Beside the fibers are free water with the
diffusivity D, and the rest, which is all other tissue:

    S/S0 = Σ_i ∫ B_i(u) K_i(g·u) du + fw exp(-b D) + s A(rest_da) + (rest - s) exp(-b rest_d)

The rest is isotropic. A is the spherical mean of a stick, and s = zstick - Σ_i zin_i is the part of
the voxel's intra-neurite signal that no fiber has. The fractions Σ_i (zin_i + zex_i), fw and rest
sum to one. With several echo times, each compartment also decays as exp(-TE/T2).

The parameters are those of the fibers that were reported, however many bundles there are. The two
revisions differ in their prior alone, which is the simulation in `tissue.py` or `wider_tissue.py`.
This extension of the paper's model is this project's own.
"""

from dataclasses import dataclass, replace

import numpy as np

from lfibids.physics import wider_tissue
from lfibids.physics.bingham import bingham_moments
from lfibids.physics.encoding import Encoding
from lfibids.physics.forks import fork
from lfibids.physics.kernel import kernel_series
from lfibids.physics.model import Coordinates, Model, Parameters, Quantity, Voxels
from lfibids.physics.prior import Prior, UnsetRange
from lfibids.physics.protocol import Protocol
from lfibids.physics.series import term_indices
from lfibids.physics.smbingham_coordinates import (
    FIBER_COORDINATES,
    VOXEL_COORDINATES,
    CoordinateMap,
)
from lfibids.physics.smdelta import FRACTION, SmDelta
from lfibids.physics.tissue import ONE_FAN_DEGREES, Tissue, draw_tissue

FREE_WATER_T2 = 1500.0  # ms
# Revision 3's default range of awf, which reaches down to lesions and unmyelinated white matter.
_WIDER_AWF = (0.05, 0.9)


@dataclass(frozen=True)
class SmBingham(Model):
    """Up to three fibers that fan, free water, and the rest of the voxel.

    With `relaxes`, each compartment has a T2.
    """

    relaxes: bool = False

    name = "smwatson"
    revision = 2
    description = "a mixture of standard models with Bingham dispersion, grey matter and free water"
    counts = (0, 1, 2, 3)
    populations = (1, 1, 2, 3)
    least_weight = 0.0  # a reported fiber may stand for no bundle
    orders = 5
    lobe_limit = 0.6
    evidence = (0.6, 0.5, 0.5)
    least_crossing = (0, 0, ONE_FAN_DEGREES, ONE_FAN_DEGREES)

    @property
    def ignored(self) -> tuple[str, ...]:
        return () if self.relaxes else ("t2in", "t2ex")

    @property
    def voxel_coordinates(self) -> int:
        return len(VOXEL_COORDINATES) + len(self._t2_names)

    @property
    def fiber_coordinates(self) -> int:
        return len(FIBER_COORDINATES) + len(self._t2_names)

    @property
    def fiber_quantities(self) -> dict[str, Quantity]:
        prior = self.prior
        quantities = SmDelta(prior).fiber_quantities | {
            "odi": Quantity(prior.odi, FRACTION, "overall orientation dispersion index"),
            "fan": Quantity(prior.fan, FRACTION, "wide dispersion index less the narrow one"),
        }
        if self.relaxes:
            quantities["t2in"] = Quantity(prior.t2in, "ms", "intra-axonal T2")
            quantities["t2ex"] = Quantity(prior.t2ex, "ms", "extra-axonal T2")
        return quantities

    @property
    def voxel_quantities(self) -> dict[str, Quantity]:
        return {
            "fw": Quantity((0, 1), FRACTION, "free-water signal fraction"),
            "rest": Quantity((0, 1), FRACTION, "signal fraction of tissue in no reported fiber"),
            "zstick": Quantity((0, 1), FRACTION, "voxel's whole intra-neurite signal fraction"),
        }

    def draw_tissue(self, rng: np.random.Generator, count: int, size: int) -> Tissue:
        """Draw `size` voxels with `count` bundles to report, before any of them is forked."""
        return draw_tissue(rng, self.prior, count, size)

    def simulate(
        self, rng: np.random.Generator, protocol: Protocol, count: int, size: int
    ) -> Voxels:
        tissue = self.draw_tissue(rng, count, size)
        # A forked bundle gives the signal of its two parts, and is one bundle in the truth.
        parts, truth = fork(rng, self.prior, tissue) if count else (tissue, tissue)
        signal = self.signal(protocol, parts.parameters, parts.directions, parts.fan_axes)
        return Voxels(truth.parameters | {"fandir": truth.fan_axes}, truth.directions, signal)

    def draw_parameters(self, rng: np.random.Generator, count: int, size: int) -> Parameters:
        return self.draw_tissue(rng, count, size).parameters

    def parameters(self, count: int, at: Coordinates) -> Parameters:
        return CoordinateMap(self.prior, self._t2_names).parameters(count, at)

    def coordinates(
        self,
        rng: np.random.Generator,
        truth: Parameters,
        count: int,
        axes: np.ndarray,
        fan_axes: np.ndarray,
    ) -> Coordinates:
        """The coordinates of simulated voxels, as `count` reported fibers describe them.

        This is the inverse of `parameters`, and gives the targets that the MDN is trained on.

        Parameters
        ----------
        rng
            Spreads the values that have no single coordinate, such as `fw` = 0.
        truth : dict
            The parameters that `simulate` gives, with the true axes `dir` and the true `count`.
        count
            The number of reported fibers, which may be wrong.
        axes, fan_axes : (voxel, fiber, 3)
            The estimated axes of the reported fibers and of their fans.

        Returns
        -------
        Coordinates
            In float32, with NaN for those that are `unused`.
        """
        fibers = self.populations[count]
        at = CoordinateMap(self.prior, self._t2_names).coordinates(
            rng, truth, count, axes[:, :fibers], fan_axes[:, :fibers]
        )
        unused_of_voxel, unused_of_fiber = self.unused(count)
        at.voxel[..., list(unused_of_voxel)] = np.nan
        at.fiber[..., list(unused_of_fiber)] = np.nan
        return Coordinates(*(values.astype(np.float32) for values in at))

    def unused(self, count: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
        if count:
            return (), ()
        # With no fiber, all tissue is the rest.
        return (VOXEL_COORDINATES.index("rest"),), tuple(range(self.fiber_coordinates))

    def series(
        self, parameters: Parameters, encoding: Encoding, terms: int, orders: int = 1
    ) -> np.ndarray:
        # The work is done as (encoding, term, fiber, ...), which is the kernel's order in memory.
        kernel = np.moveaxis(kernel_series(encoding, terms, parameters), (-3, -2, -1), (2, 0, 1))
        odi = np.moveaxis(parameters["odi"], -1, 0)
        fan = np.moveaxis(parameters["fan"], -1, 0)
        twist = np.moveaxis(parameters["twist"], -1, 0) if "twist" in parameters else None
        _, legendre_terms = term_indices(terms, orders)
        series = kernel[:, legendre_terms]
        series *= bingham_moments(odi, fan, terms, orders, twist)

        # Isotropic compartments go into the first fiber's constant term.
        decay = encoding.bvals * self.prior.free_water_diffusivity + encoding.echoes / FREE_WATER_T2
        series[:, 0, 0] += np.multiply.outer(np.exp(-decay, dtype=np.float32), parameters["fw"])
        # Simulated tissue has no `rest_d`, because its rest has places on the fiber axis.
        if "rest_d" in parameters:
            series[:, 0, 0] += np.moveaxis(self._rest_signal(parameters, encoding), -1, 0)
        return np.moveaxis(series, (2, 0, 1), (-3, -2, -1))

    def log_prior(self, count: int, at: Coordinates) -> np.ndarray:
        # Fractions that are often exactly zero have no density, so the prior is taken as flat, and
        # the likelihood alone chooses the MAP.
        return np.zeros(at.weights.shape[:-1], np.float32)

    def _rest_signal(self, parameters: Parameters, encoding: Encoding) -> np.ndarray:
        """The rest's signal, as (..., encoding): the spherical mean of one stick and one ball."""
        rest = parameters["rest"]
        unclaimed_sticks = parameters["zstick"] - parameters["zin"].sum(-1)
        sticks = np.minimum(np.maximum(unclaimed_sticks, 0), rest)
        kernel = {
            "zin": sticks,
            "zex": rest - sticks,
            "da": parameters["rest_da"],
            "depar": parameters["rest_d"],
            "deperp": parameters["rest_d"],
        }
        kernel |= {name: parameters[f"rest_{name}"] for name in self._t2_names}
        as_one_fiber = {name: values[..., None] for name, values in kernel.items()}
        return kernel_series(encoding, 1, as_one_fiber)[..., 0, :, 0]

    @property
    def _t2_names(self) -> tuple[str, ...]:
        return ("t2in", "t2ex") if self.relaxes else ()


@dataclass(frozen=True)
class SmBinghamWider(SmBingham):
    """The default model: the same signal, under a prior that also holds diseased tissue."""

    revision = 3
    evidence = (0.5, 0.5, 0.6)
    # A doubtful second peak beside a sharp one is most often that bundle's stray axons. Diseased
    # crossings have two vague lobes, and need no more than even odds.
    second_fiber_evidence = {0.2: 0.63, 0.24: 0.5}
    # A third peak that lies close to another is most often the half of a fan.
    third_fiber_evidence = {28: 0.7, 46: 0.5}

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.prior.awf, UnsetRange):
            object.__setattr__(self, "prior", replace(self.prior, awf=_WIDER_AWF))

    @property
    def basis_model(self) -> SmBingham:
        # Revision 2's basis is kept, so that σ, the harmonics' scores and the bundles' features
        # mean what they did.
        awf = Prior.awf if self.prior.awf == _WIDER_AWF else self.prior.awf
        return SmBingham(replace(self.prior, awf=awf), self.relaxes)

    def draw_tissue(self, rng: np.random.Generator, count: int, size: int) -> Tissue:
        return wider_tissue.draw_tissue(rng, self.prior, count, size)
