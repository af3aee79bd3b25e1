"""From voxel arrays to BIDS-Derivatives."""

import logging
from pathlib import Path

import numpy as np
from nipype.interfaces.base import Directory, TraitedSpec, traits

from lfibids.inference.batches import map_batches
from lfibids.interfaces.base import Step
from lfibids.interfaces.stages import StageInputs, stages_of
from lfibids.io.derivatives import FitFiles, write_maps, write_mask
from lfibids.io.fixels import write_fixels
from lfibids.io.nifti import NiftiWriter
from lfibids.io.record import Record
from lfibids.io.scans import Scan
from lfibids.io.sidecars import provenance
from lfibids.settings import Settings
from lfibids.training.archive import load_networks

logger = logging.getLogger(__name__)


class OutputInputs(StageInputs):
    output_dir = Directory(mandatory=True, desc="the root of the derivative dataset")
    scan = traits.Instance(Scan, mandatory=True, desc="names the outputs and their sources")
    settings = traits.Instance(Settings, mandatory=True, desc="those that the graph was built with")


class WrittenFiles(TraitedSpec):
    out_files = traits.List(traits.Str, desc="the files that were written")


class WriteDerivatives(Step):
    """Write the maps with their sidecars, the mask and the fixel directory."""

    input_spec = OutputInputs
    output_spec = WrittenFiles
    _always_run = True  # the outputs lie outside Nipype's cache

    def work(self, folder: Path) -> None:
        inputs, threads = self.inputs, self.inputs.num_threads
        settings, record = inputs.settings, Record.load(inputs.record)
        stages, voxels = stages_of(inputs, settings.method), self._arrays()
        mask = record.mask(voxels["index"])
        shared = provenance(inputs.scan, record, load_networks(Path(inputs.networks)), settings)
        files = FitFiles.of(Path(inputs.output_dir), inputs.scan, stages.model.name)
        writer = NiftiWriter(record.grid, mask)

        maps = map_batches(stages.maps, voxels, threads=threads, batch=8192)
        if settings.outputs.save_odf:
            maps |= map_batches(stages.odf_harmonics, voxels, threads=threads)
        files.clear()
        write_mask(files, writer, len(voxels["index"]), shared["Sources"])
        written = write_maps(files, writer, stages.model, maps, shared, threads)
        write_fixels(files.fixels, record.grid, mask, maps)
        if settings.outputs.save_samples:
            # One parameter at a time: a brain's samples of them all would not fit in memory.
            for name in stages.model.fiber_quantities | stages.model.voxel_quantities:
                key = f"{name}_samples"
                drawn = map_batches(
                    lambda batch, key=key: {key: stages.samples(batch)[key].astype(np.float16)},
                    voxels,
                    threads=threads,
                )
                written += write_maps(files, writer, stages.model, drawn, shared)

        flagged = np.count_nonzero(maps["flags"]) / len(maps["flags"])
        logger.info(
            "Wrote %d maps to %s; %.1f%% of voxels are flagged",
            len(written),
            files.folder,
            100 * flagged,
        )
        self._results["out_files"] = list(map(str, written))
