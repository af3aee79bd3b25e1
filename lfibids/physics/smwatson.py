"""Revision 1 of the default model: dispersed fibers, free water, and tissue with no fiber."""

from dataclasses import replace

import numpy as np

from lfibids.physics.encoding import Encoding
from lfibids.physics.kernel import kernel_series
from lfibids.physics.model import Coordinates, Parameters, Quantity
from lfibids.physics.prior import Prior, within
from lfibids.physics.smdelta import FRACTION, SmDelta

_FREE_WATER_SHAPE = 4  # beside fibers, fw is Beta(1, 4); without them it is uniform


class SmWatson(SmDelta):
    """`SmDelta` with each fiber averaged over a Watson density, plus fw exp(-b D).

    Tissue with no fiber has the same kernel under other ranges: a minority of widely dispersed
    neurites in nearly isotropic water. Grey matter is slightly anisotropic, and a class that
    allowed none would hand it to crossings.
    """

    name = "smwatson"
    description = "a mixture of standard models with Watson dispersion and free water"
    counts = (0, 1, 2, 3)
    lobe_limit = 0.6

    @property
    def voxel_coordinates(self) -> int:
        return 1

    @property
    def fiber_coordinates(self) -> int:
        return 5

    @property
    def fiber_quantities(self) -> dict[str, Quantity]:
        odi = Quantity(self.prior.odi, FRACTION, "orientation dispersion index, 2/pi atan(1/kappa)")
        return super().fiber_quantities | {"odi": odi}

    @property
    def voxel_quantities(self) -> dict[str, Quantity]:
        return {"fw": Quantity((0, 1), FRACTION, "free-water signal fraction")}

    def parameters(self, count: int, at: Coordinates) -> Parameters:
        prior = self.prior if count else self._fiberless_prior
        parameters = SmDelta(prior).parameters(count, at)
        tissue = (1 - at.voxel) ** (1 / _FREE_WATER_SHAPE if count else 1)
        return parameters | {
            "zin": parameters["zin"] * tissue,
            "zex": parameters["zex"] * tissue,
            "odi": within(prior.odi, at.fiber[..., 4]),
            "fw": 1 - tissue[..., 0],
        }

    def series(
        self, parameters: Parameters, encoding: Encoding, terms: int, orders: int = 1
    ) -> np.ndarray:
        series = kernel_series(encoding, terms, parameters, parameters["odi"])
        for s, decay in enumerate(np.exp(-encoding.bvals * self.prior.free_water_diffusivity)):
            series[..., 0, s, 0] += parameters["fw"] * np.float32(decay)
        return series

    def log_prior(self, count: int, at: Coordinates) -> np.ndarray:
        exponent = 1 - 1 / _FREE_WATER_SHAPE if count else 0
        return super().log_prior(count, at) + exponent * np.log(1 - at.voxel[..., 0] + 1e-9)

    @property
    def _fiberless_prior(self) -> Prior:
        depar = self.prior.fiberless_depar
        return replace(self.prior, depar=depar, deperp_ratio=(0.6, 1), awf=(0, 0.6), odi=(0.2, 1))
