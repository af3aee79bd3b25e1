"""Revision 2 of the default model: fibers that fan, free water, and the rest of the voxel."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np

from lfibids.physics import tissue
from lfibids.physics.bingham import bingham_moments
from lfibids.physics.encoding import Encoding
from lfibids.physics.kernel import kernel_series
from lfibids.physics.model import Coordinates, Model, Parameters, Quantity, Voxels
from lfibids.physics.prior import coordinate_of, within
from lfibids.physics.protocol import Protocol
from lfibids.physics.series import term_indices
from lfibids.physics.smdelta import FRACTION, SmDelta
from lfibids.physics.sphere import axial_angle, unit

FREE_WATER_T2 = 1500.0  # ms
_NO_REST = 0.35  # the share of its coordinate at which `rest` is zero
_WEAK_WITHIN = np.radians(25)  # a fiber that lies this near to a weak bundle stands for it
_SPURIOUS = 0.03  # the largest weight of a fiber that stands for no bundle


@dataclass(frozen=True)
class SmBingham(Model):
    """S/S0 = sum over fibers of the kernel under a Bingham density + the rest + fw exp(-b D).

    The parameters are those of the fibers that were reported, however many bundles there are. The
    rest is all other tissue, and its spherical mean is that of one stick and one ball. With
    `relaxes`, each compartment has a T2.

    A voxel's coordinates are fw, zstick, rest, the rest's two diffusivities and its two T2. A
    fiber's are awf, da, depar, deperp/depar, odi, fan, the `twist` of its true fan from the axis
    that was estimated for it, and its two T2.
    """

    relaxes: bool = False

    name = "smwatson"
    revision = 2
    description = "a mixture of standard models with Bingham dispersion, grey matter and free water"
    counts = (0, 1, 2, 3)
    populations = (1, 1, 2, 3)
    least_weight = 0.0
    orders = 5
    lobe_limit = 0.6
    evidence = (0.6, 0.5, 0.5)
    least_crossing = (0, 0, tissue.ONE_FAN_DEGREES, tissue.ONE_FAN_DEGREES)

    @property
    def ignored(self) -> tuple[str, ...]:
        return () if self.relaxes else ("t2in", "t2ex")

    @property
    def voxel_coordinates(self) -> int:
        return 5 + len(self._times)

    @property
    def fiber_coordinates(self) -> int:
        return 7 + len(self._times)

    @property
    def fiber_quantities(self) -> dict[str, Quantity]:
        prior = self.prior
        quantities = SmDelta(prior).fiber_quantities | {
            "odi": Quantity(prior.odi, FRACTION, "overall orientation dispersion index"),
            "fan": Quantity(prior.fan, FRACTION, "wide dispersion index less the narrow one"),
        }
        for name, where in zip(self._times, ("intra", "extra"), strict=False):
            quantities[name] = Quantity(getattr(prior, name), "ms", f"{where}-axonal T2")
        return quantities

    @property
    def voxel_quantities(self) -> dict[str, Quantity]:
        return {
            "fw": Quantity((0, 1), FRACTION, "free-water signal fraction"),
            "rest": Quantity((0, 1), FRACTION, "signal fraction of tissue in no reported fiber"),
            "zstick": Quantity((0, 1), FRACTION, "voxel's whole intra-neurite signal fraction"),
        }

    def simulate(
        self, rng: np.random.Generator, protocol: Protocol, count: int, size: int
    ) -> Voxels:
        parts = whole = tissue.draw_tissue(rng, self.prior, count, size)
        if count:
            parts, whole = tissue.fork(rng, self.prior, whole)
        truth = whole.parameters | {"fandir": whole.fan_axes}
        return Voxels(truth, whole.directions, self.signal(protocol, *parts))

    def draw_parameters(self, rng: np.random.Generator, count: int, size: int) -> Parameters:
        return tissue.draw_tissue(rng, self.prior, count, size).parameters

    def parameters(self, count: int, at: Coordinates) -> Parameters:
        prior, voxel, fiber = self.prior, np.moveaxis(at.voxel, -1, 0), np.moveaxis(at.fiber, -1, 0)
        fw = tissue.free_water(count, voxel[0])
        share = coordinate_of((_NO_REST, 1), voxel[2]) if count else np.ones_like(fw)
        rest, zstick = (1 - fw) * share, (1 - fw) * voxel[1]
        weights = at.weights * (1 - fw - rest)[..., None]
        awf, depar = within(prior.awf, fiber[0]), within(prior.depar, fiber[2])
        zin = weights * awf
        parameters = {
            "da": within(prior.da, fiber[1]),
            "depar": depar,
            "deperp": depar * within(prior.deperp_ratio, fiber[3]),
            "zin": zin,
            "zex": weights - zin,
            "awf": awf,
            "odi": within(prior.odi, fiber[4] * fiber[4]),
            "fan": within(prior.fan, fiber[5] * fiber[5]),
            "twist": np.float32(np.pi / 2) * fiber[6],
            "fw": fw,
            "rest": rest,
            "zstick": zstick,
            "rest_da": within(prior.da, voxel[3]),
            "rest_d": prior.depar[1] * voxel[4],
        }
        for i, name in enumerate(self._times):
            parameters[name] = within(getattr(prior, name), fiber[7 + i])
            parameters[f"rest_{name}"] = within(getattr(prior, name), voxel[5 + i])
        return parameters

    def coordinates(
        self,
        rng: np.random.Generator,
        truth: Parameters,
        count: int,
        axes: np.ndarray,
        fan_axes: np.ndarray,
    ) -> Coordinates:
        """Simulated voxels as `count` reported fibers stand for them: the inverse of `parameters`.

        `truth` is as `simulate` gives it, with `dir` and the true `count`. Each fiber takes one
        bundle. One that is left over takes the nearest bundle's kernel, and next to no weight.
        """
        prior, size, fibers = self.prior, len(axes), self.populations[count]
        rows, spare = np.arange(size)[:, None], rng.random((2 + fibers, size), np.float32)
        weight, in_tissue = truth["zin"] + truth["zex"], np.maximum(1 - truth["fw"], 1e-6)
        angles = axial_angle(axes[:, :fibers, None], truth["dir"][:, None, : tissue.GREY])
        strong = (np.arange(tissue.GREY) < truth["count"][:, None])[:, None]
        weak = (weight[:, None, : tissue.GREY] > 0) & (angles < _WEAK_WITHIN)
        cost = np.where((strong | weak) & (count > 0), angles, np.pi)
        choices = np.array(list(permutations(range(tissue.GREY), fibers)))
        place = choices[cost[:, np.arange(fibers), choices].sum(2).argmin(1)]
        matched = cost[rows, np.arange(fibers), place] < np.pi

        left = np.ones(weight.shape, bool)
        left[rows, place] = ~matched
        others = truth | {name: truth[name] * left for name in ("zin", "zex")}
        rest, kernel = (weight * left).sum(1) / in_tissue, tissue.pooled(others)
        voxel = [
            tissue.free_water_coordinate(count, truth["fw"], spare[0]),
            truth["zstick"] / in_tissue,
            np.where(rest > 0, within((_NO_REST, 1), rest), _NO_REST * spare[1]),
            coordinate_of(prior.da, kernel["da"]),
            (kernel["depar"] + 2 * kernel["deperp"]) / (3 * prior.depar[1]),
            *(coordinate_of(getattr(prior, name), kernel[name]) for name in self._times),
        ]
        # A fiber with no bundle at all has the rest just short of the whole, not on the bound.
        voxel[2] = np.where(matched.any(1), voxel[2], 1 - _SPURIOUS * spare[1])
        weights = np.where(
            matched, weight[rows, place] / in_tissue[:, None], _SPURIOUS * spare[2:].T
        )

        place = np.where(matched, place, np.where(strong, angles, np.pi).argmin(2))
        own = {name: x[rows, place] for name, x in truth.items() if x.ndim > 1}
        across = unit(np.cross(own["dir"], fan_axes[:, :fibers]))
        twist = np.abs((own["fandir"] * across).sum(2)).clip(0, 1)
        fiber = [
            *(coordinate_of(getattr(prior, name), own[name]) for name in ("awf", "da", "depar")),
            coordinate_of(prior.deperp_ratio, own["deperp"] / own["depar"]),
            *(np.sqrt(coordinate_of(getattr(prior, name), own[name])) for name in ("odi", "fan")),
            np.arcsin(twist) * 2 / np.pi,
            *(coordinate_of(getattr(prior, name), own[name]) for name in self._times),
        ]
        # A fork's indices may lie on their bounds, where no density could describe them.
        fiber[4:6] = (np.where(x < 1, x, 1 - 0.02 * spare[2:].T) for x in fiber[4:6])
        at = Coordinates(
            weights / weights.sum(1, keepdims=True), np.stack(voxel, -1), np.stack(fiber, -1)
        )
        for values, unused in zip(at[1:], self.unused(count), strict=True):
            values[..., list(unused)] = np.nan
        return Coordinates(*(x.astype(np.float32) for x in at))

    def unused(self, count: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return ((), ()) if count else ((2,), tuple(range(self.fiber_coordinates)))

    def series(
        self, parameters: Parameters, encoding: Encoding, terms: int, orders: int = 1
    ) -> np.ndarray:
        kernel = np.moveaxis(kernel_series(encoding, terms, parameters), (-3, -2, -1), (2, 0, 1))
        odi, fan = (np.moveaxis(parameters[name], -1, 0) for name in ("odi", "fan"))
        twist = np.moveaxis(parameters["twist"], -1, 0) if "twist" in parameters else None
        series = kernel[:, term_indices(terms, orders)[1]]
        series *= bingham_moments(odi, fan, terms, orders, twist)
        water = encoding.bvals * self.prior.free_water_diffusivity + encoding.echoes / FREE_WATER_T2
        series[:, 0, 0] += np.multiply.outer(np.exp(-water, dtype=np.float32), parameters["fw"])
        if "rest_d" in parameters:
            series[:, 0, 0] += np.moveaxis(self._rest_signal(parameters, encoding), -1, 0)
        return np.moveaxis(series, (2, 0, 1), (-3, -2, -1))

    def log_prior(self, count: int, at: Coordinates) -> np.ndarray:
        # Fractions that are often exactly zero have no density, so the likelihood decides.
        return np.zeros(at.weights.shape[:-1], np.float32)

    def _rest_signal(self, parameters: Parameters, encoding: Encoding) -> np.ndarray:
        """(..., encoding). The rest's sticks are those of the voxel that no fiber has."""
        rest = parameters["rest"]
        sticks = np.minimum(np.maximum(parameters["zstick"] - parameters["zin"].sum(-1), 0), rest)
        kernel = {name: parameters[f"rest_{name}"] for name in ("da", *self._times)}
        kernel |= dict.fromkeys(("depar", "deperp"), parameters["rest_d"])
        kernel |= {"zin": sticks, "zex": rest - sticks}
        return kernel_series(encoding, 1, {k: x[..., None] for k, x in kernel.items()})[
            ..., 0, :, 0
        ]

    @property
    def _times(self) -> tuple[str, ...]:
        return ("t2in", "t2ex") if self.relaxes else ()
