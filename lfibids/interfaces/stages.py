"""The stages between the noise level and the maps."""

import logging
import time
from pathlib import Path

from nipype.interfaces.base import File, traits

from lfibids.inference.core.batches import map_batches
from lfibids.inference.stages import Stages
from lfibids.interfaces.base import ChainInputs, Step
from lfibids.io.inputs.record import Record
from lfibids.progress import progress
from lfibids.settings import Method
from lfibids.training.archive import Trained, load_networks

logger = logging.getLogger(__name__)

_NOISE = ("noise", "noise_flags")
_SIGNAL = (*_NOISE, "signal", "reference")
_FIBERS = ("count", "directions", "mean_scores", "curve_scores", "fan_axes", "fan_scores")
_POSTERIOR = (*_NOISE, *_FIBERS, "count_probability", "widths", "shell_means", "decrements")


class StageInputs(ChainInputs):
    networks = File(exists=True, mandatory=True, desc="the trained networks")
    device = traits.Str("cpu", usedefault=True, desc="for torch")


class _RandomInputs(StageInputs):
    seed = traits.Int(Method.seed, usedefault=True, desc="the random seed")


class _BootstrapInputs(_RandomInputs):
    bootstrap = traits.Int(desc="replicates of each voxel; else as many as it needs")


class _SampleInputs(_RandomInputs):
    samples = traits.Int(Method.samples, usedefault=True, desc="posterior samples of each voxel")


class _PosteriorInputs(_SampleInputs):
    hdr_level = traits.Float(desc="also do the work of FindHdrs, which saves drawing twice")


class _HdrInputs(_SampleInputs):
    hdr_level = traits.Float(Method.hdr_level, usedefault=True, desc="each region's probability")


def stages_of(record: Record, trained: Trained, method: Method) -> Stages:
    return Stages(trained.networks, record.protocol, record.noise_model == "rician", method)


class _Stage(Step):
    """Applies the method of `Stages` called `stage` to the arrays that it `needs`."""

    input_spec: type = StageInputs
    stage: str
    needs: tuple[str, ...]

    def work(self, folder: Path) -> None:
        start, given = time.monotonic(), self.inputs.get_traitsfree()
        chosen = {name: given[name] for name in vars(Method()) if name in given}
        record = Record.load(self.inputs.record)
        trained = load_networks(Path(self.inputs.networks), self.inputs.device)
        stage = getattr(stages_of(record, trained, Method(**chosen)), self.stage)
        voxels, label = self._arrays(self.needs), type(self).__name__
        logger.debug("%s starts", label)
        with progress(label, len(voxels["noise"]), "voxels") as advance:
            arrays = map_batches(stage, voxels, threads=self.inputs.num_threads, advance=advance)
        self._pass_on(folder, arrays)
        logger.debug("%s took %.1f s", label, time.monotonic() - start)


class FitHarmonics(_Stage):
    """Fit regularised spherical harmonics to every shell."""

    stage, needs = "fit_harmonics", _SIGNAL


class EstimateOdf(_Stage):
    """Run the ODF network, and take the fiber count and the ODF's peaks from it."""

    stage, needs = "estimate_odf", (*_NOISE, "scores")


class RefineFibers(_Stage):
    """Move the peaks to fit the signal."""

    stage, needs = "refine_fibers", (*_SIGNAL, "count", "peaks", "widths")


class Bootstrap(_Stage):
    """Find each fiber's detection rate and angular dispersion."""

    input_spec = _BootstrapInputs
    stage, needs = "bootstrap", (*_NOISE, *_FIBERS, "reference")


class Demix(_Stage):
    """Part the signal into one centred, monotone curve for each fiber and shell."""

    stage, needs = "demix", (*_SIGNAL, "count", "directions")


class SamplePosterior(_Stage):
    """Sample the mixture density network, for the posterior mean, the MAP and the misfit."""

    input_spec = _PosteriorInputs
    stage, needs = "sample_posterior", (*_SIGNAL, *_POSTERIOR, "gain")

    def work(self, folder: Path) -> None:
        self.stage = "summarise_posterior" if self.inputs.hdr_level else "sample_posterior"
        super().work(folder)


class FindHdrs(_Stage):
    """Find each parameter's highest density region."""

    input_spec = _HdrInputs
    stage, needs = "find_hdrs", _POSTERIOR
