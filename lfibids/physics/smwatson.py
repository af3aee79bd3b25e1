"""Revision 1 of `smwatson`: fibers with Watson dispersion, free water, and tissue with no fiber.

Later revisions, among them the default, are the Bingham models of `smbingham.py`.

Each fiber i is the standard model's kernel K_i (`kernel.py`), averaged over a Watson density of
axon directions u about its axis m_i. Free water has the diffusivity D:

    S/S0 = Σ_i ∫ W_i(u) K_i(g·u) du + fw exp(-b D),    W_i(u) ∝ exp(κ_i (m_i·u)²).

The dispersion index odi = 2/π atan(1/κ) is NODDI's (Zhang et al., NeuroImage 61, 2012).
"""

from dataclasses import replace

import numpy as np

from lfibids.physics.encoding import Encoding
from lfibids.physics.kernel import kernel_series
from lfibids.physics.model import Coordinates, Parameters, Quantity
from lfibids.physics.prior import Prior, within
from lfibids.physics.smdelta import FRACTION, SmDelta

# Beside fibers, fw follows Beta(1, this). Without them it is uniform.
_FREE_WATER_BETA = 4
# Added to 1 - coordinate before its logarithm is taken, since it is 0 for pure water.
_WATER_LOG_OFFSET = 1e-9
# Tissue with no fiber is a minority of widely dispersed neurites in nearly isotropic water.
_FIBERLESS_DEPERP_RATIO = (0.6, 1)
_FIBERLESS_AWF = (0, 0.6)
_FIBERLESS_ODI = (0.2, 1)


class SmWatson(SmDelta):
    """`SmDelta` with each fiber averaged over a Watson density, plus free water.

    A fiber's coordinates are those of `SmDelta`, and then odi. The voxel's one coordinate is the
    quantile of fw.

    Tissue with no fiber has the same kernel under other ranges. Grey matter is slightly
    anisotropic, and if this class were strictly isotropic, it would be taken for crossings.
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
        exponent = 1 / _FREE_WATER_BETA if count else 1
        tissue_fraction = (1 - at.voxel) ** exponent
        return parameters | {
            "zin": parameters["zin"] * tissue_fraction,
            "zex": parameters["zex"] * tissue_fraction,
            "odi": within(prior.odi, at.fiber[..., 4]),
            "fw": 1 - tissue_fraction[..., 0],
        }

    def series(
        self, parameters: Parameters, encoding: Encoding, terms: int, orders: int = 1
    ) -> np.ndarray:
        series = kernel_series(encoding, terms, parameters, parameters["odi"])
        # Free water is isotropic, and goes into the first fiber's constant term.
        water_signals = np.exp(-encoding.bvals * self.prior.free_water_diffusivity)
        for level, water_signal in enumerate(water_signals):
            series[..., 0, level, 0] += parameters["fw"] * np.float32(water_signal)
        return series

    def log_prior(self, count: int, at: Coordinates) -> np.ndarray:
        # Beta(1, β) has the density (1 - fw)^(β - 1), which is (1 - coordinate)^(1 - 1/β).
        exponent = 1 - 1 / _FREE_WATER_BETA if count else 0
        log_water_density = exponent * np.log(1 - at.voxel[..., 0] + _WATER_LOG_OFFSET)
        return super().log_prior(count, at) + log_water_density

    @property
    def _fiberless_prior(self) -> Prior:
        return replace(
            self.prior,
            depar=self.prior.fiberless_depar,
            deperp_ratio=_FIBERLESS_DEPERP_RATIO,
            awf=_FIBERLESS_AWF,
            odi=_FIBERLESS_ODI,
        )
