"""The stages after the noise level, as functions from named voxel arrays to more of them.

The Python API, the Nipype interfaces and the tract profiles all call these.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from lfibids.inference.core.batches import Arrays, map_batches
from lfibids.inference.core.flags import UNUSABLE
from lfibids.inference.core.networks import Networks
from lfibids.inference.fibers.bootstrap import bootstrap
from lfibids.inference.fibers.design import Design
from lfibids.inference.fibers.odf import Odf, estimate_odf, odf_harmonics
from lfibids.inference.fibers.peaks import find_fibers
from lfibids.inference.maps import assemble_maps, fiber_order, reorder
from lfibids.inference.microstructure import posterior
from lfibids.inference.microstructure.demix import demix
from lfibids.physics.model import Model
from lfibids.physics.protocol import Protocol
from lfibids.settings import USUAL_BOOTSTRAP, Method


def replicates_of(model: Model, method: Method) -> int | None:
    """None if each voxel has as many as it needs. Revision 1 keeps its released number."""
    return USUAL_BOOTSTRAP if method.bootstrap is None and model.revision == 1 else method.bootstrap


@dataclass(eq=False)
class Stages:
    """Every stage for one scan. Each takes the noise stage's arrays and those of earlier stages."""

    networks: Networks
    protocol: Protocol
    rician: bool
    method: Method

    def __post_init__(self) -> None:
        self.model = self.networks.model
        self.design = Design(self.protocol, self.networks.basis, rician=self.rician)

    def fit_harmonics(self, voxels: Arrays) -> Arrays:
        return {"scores": self.design.harmonics.scores(self._weighted(voxels), voxels["noise"])}

    def estimate_odf(self, voxels: Arrays) -> Arrays:
        odf = self._odf(voxels)
        count, peaks, widths = find_fibers(odf, self.model)
        count[voxels["noise_flags"] & UNUSABLE > 0] = 0
        probability = odf.count_probability
        return {"count_probability": probability, "count": count, "peaks": peaks, "widths": widths}

    def refine_fibers(self, voxels: Arrays) -> Arrays:
        known = (voxels[name] for name in ("noise", "count", "peaks", "widths"))
        return self.design.refine(self._weighted(voxels), *known)

    def bootstrap(self, voxels: Arrays) -> Arrays:
        replicates = replicates_of(self.model, self.method)
        return bootstrap(self.networks, self.design, voxels, replicates, self.method.seed)

    def demix(self, voxels: Arrays) -> Arrays:
        known = (voxels[name] for name in ("noise", "count", "directions"))
        return demix(self.protocol, self._weighted(voxels), *known)

    def sample_posterior(self, voxels: Arrays) -> Arrays:
        signal, draws = self.normalised(voxels), self.draws(voxels)
        return posterior.point_estimates(self.model, self.design, voxels, signal, draws)

    def find_hdrs(self, voxels: Arrays) -> Arrays:
        # Drawing the same samples again is far cheaper than passing them on: 42 kB a voxel.
        regions = posterior.DensityRegions(self.model, len(voxels["count"]), self.method.hdr_level)
        for samples in self.draws(voxels):
            regions.add(samples)
        return regions.arrays

    def summarise_posterior(self, voxels: Arrays) -> Arrays:
        """`sample_posterior` and `find_hdrs` from one drawing of the samples."""
        regions = posterior.DensityRegions(self.model, len(voxels["count"]), self.method.hdr_level)
        signal, draws = self.normalised(voxels), map(regions.add, self.draws(voxels))
        estimates = posterior.point_estimates(self.model, self.design, voxels, signal, draws)
        return estimates | regions.arrays

    def odf_harmonics(self, voxels: Arrays) -> Arrays:
        coefficients = odf_harmonics(self._odf(voxels))
        coefficients[voxels["noise_flags"] & UNUSABLE > 0] = np.nan
        return {"odf": coefficients}

    def samples(self, voxels: Arrays) -> Arrays:
        """The draws behind the maps, with fibers in the maps' order."""
        size, samples = len(voxels["count"]), self.method.samples
        drawn = posterior.raw_samples(self.model, size, samples, self.draws(voxels))
        order = fiber_order(voxels)
        return {name: reorder(x, order) if x.ndim == 3 else x for name, x in drawn.items()}

    def maps(self, voxels: Arrays) -> Arrays:
        return assemble_maps(self.model, voxels)

    def draws(self, voxels: Arrays) -> Iterator[posterior.Samples]:
        method = self.method
        return posterior.sample_posterior(
            self.networks, self.design, voxels, method.samples, method.seed
        )

    def normalised(self, voxels: Arrays) -> np.ndarray:
        """S/S0 of every volume; zero in unusable voxels, which pass through harmlessly."""
        usable = voxels["noise_flags"][:, None] & UNUSABLE == 0
        return np.where(usable, voxels["signal"], 0) / voxels["reference"][:, None]

    def without_bootstrap(self) -> "Stages":
        return replace(self, method=replace(self.method, bootstrap=0))

    def sequence(self) -> list[Callable[[Arrays], Arrays]]:
        """The stages that lead to the maps, in order."""
        resampling = [self.bootstrap] if self.method.bootstrap != 0 else []
        first = [self.fit_harmonics, self.estimate_odf, self.refine_fibers]
        return [*first, *resampling, self.demix, self.summarise_posterior]

    def run(self, voxels: Mapping[str, np.ndarray], *, threads: int = 1) -> Arrays:
        """`voxels` with the arrays of every stage added, all in memory."""
        result = dict(voxels)
        for stage in self.sequence():
            result |= map_batches(stage, result, threads=threads)
        return result

    def _weighted(self, voxels: Arrays) -> np.ndarray:
        return self.normalised(voxels)[:, self.protocol.weighted]

    def _odf(self, voxels: Arrays) -> Odf:
        conditions = self.design.conditions(voxels["noise"])
        return estimate_odf(self.networks.odf, voxels["scores"], conditions)
