"""Gradient non-linearity."""

import logging
from pathlib import Path

import numpy as np
from nipype.interfaces.base import File

from lfibids.inference.core.batches import map_batches
from lfibids.inference.scan.nonlinearity import Nonlinearity
from lfibids.interfaces.base import ChainInputs, Step
from lfibids.interfaces.networks import ModelInputs, model_of
from lfibids.io.inputs.grad_dev import read_grad_dev
from lfibids.io.inputs.record import Record
from lfibids.training.store import scan_basis

logger = logging.getLogger(__name__)


class _GradientInputs(ChainInputs, ModelInputs):
    grad_dev = File(exists=True, mandatory=True, desc="HCP's image of the gradients' deviation")


class CorrectGradients(Step):
    """Replace the signal with what the nominal gradient table would have given."""

    input_spec = _GradientInputs

    def work(self, folder: Path) -> None:
        inputs, record = self.inputs, Record.load(self.inputs.record)
        voxels = self._arrays(("signal", "index", "reference", "noise", "noise_flags"))
        protocol, mask = record.protocol, record.mask(voxels["index"])
        voxels["deviation"] = read_grad_dev(Path(inputs.grad_dev), record.grid, protocol, mask)
        off = np.abs(np.einsum("vii->vi", voxels["deviation"])).max(1)
        logger.info(
            "Correcting b-values that are off by up to %.0f%%", 200 * np.percentile(off, 99)
        )
        correct = Nonlinearity(protocol, scan_basis(model_of(inputs, protocol), protocol))
        self._pass_on(folder, map_batches(correct, voxels, threads=inputs.num_threads))
