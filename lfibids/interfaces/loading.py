"""From image files to the masked signal."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, InputMultiObject, traits

from lfibids.errors import DataError
from lfibids.inference.scan.gains import LEAST_STEP
from lfibids.inference.scan.mask import brain_mask
from lfibids.inference.scan.table_check import better_arrangement
from lfibids.interfaces.base import Inputs, Step
from lfibids.io.formats.gradients import frame_to_scanner
from lfibids.io.formats.images import read_mask
from lfibids.io.inputs.acquisition import Acquisition, open_acquisition
from lfibids.io.inputs.record import Record
from lfibids.io.inputs.scans import Series
from lfibids.settings import B0_THRESHOLD, Selection

logger = logging.getLogger(__name__)

_FILE_OR_NUMBER = traits.Either(traits.Float, File(exists=True))


class SeriesInputs(Inputs):
    dwi = InputMultiObject(
        File(exists=True), mandatory=True, desc="one series, or several to merge"
    )
    bval = InputMultiObject(File(exists=True), mandatory=True, desc="each series' b-values")
    bvec = InputMultiObject(File(exists=True), mandatory=True, desc="each series' vectors")
    frame = InputMultiObject(traits.Enum("fsl", "voxel", "scanner"), desc="of each bvec; else fsl")
    bshape = InputMultiObject(_FILE_OR_NUMBER, desc="each series' b-tensor shapes; else linear")
    echo_time = InputMultiObject(_FILE_OR_NUMBER, desc="each series' echo times; 0 if not known")
    b0_threshold = traits.Float(B0_THRESHOLD, usedefault=True, desc="in s/mm²")
    shells = traits.List(traits.Float, usedefault=True, desc="b-values to keep; else all")
    bvalue_scaling = traits.Enum("auto", "yes", "no", usedefault=True, desc="by vector length")


class _LoadInputs(SeriesInputs):
    mask = File(exists=True, desc="the voxels to fit; else a brain mask is computed")


def acquisition_of(inputs: Any) -> Acquisition:
    frames = inputs.frame or ["fsl"] * len(inputs.dwi)
    shapes, echoes = (
        [Path(x) if isinstance(x, str) else x for x in given or [default] * len(frames)]
        for given, default in ((inputs.bshape, 1.0), (inputs.echo_time, 0.0))
    )
    files = zip(inputs.dwi, inputs.bval, inputs.bvec, frames, shapes, echoes, strict=True)
    series = [
        Series(Path(dwi), Path(bval), Path(bvec), frame, {}, shape, echo or None)
        for dwi, bval, bvec, frame, shape, echo in files
    ]
    selection = Selection(inputs.b0_threshold, tuple(inputs.shells), inputs.bvalue_scaling)
    return open_acquisition(series, selection)


class LoadDwi(Step):
    """Read a scan, mask it, and check its gradient table against the image."""

    input_spec = _LoadInputs

    def work(self, folder: Path) -> None:
        acquisition = acquisition_of(self.inputs)
        protocol, grid, notes = acquisition.protocol, acquisition.grid, acquisition.notes
        if self.inputs.mask:
            mask = read_mask(Path(self.inputs.mask), grid, notes)
        else:
            mask = brain_mask(*acquisition.means())
            logger.info("No mask was given, so one was computed from the signal")
        if not mask.any():
            raise DataError(f"{self.inputs.dwi[0]} holds no positive signal. Check the image")
        signal, factors = acquisition.read(mask)
        if any(factor != 1 for factor in factors):
            scales = ", ".join(f"{factor:.3f}" for factor in factors)
            note = f"The series were multiplied by {scales} to match their b=0 signals"
            if np.ptp(np.log(factors)) >= LEAST_STEP:
                notes.append(note)
            else:
                logger.info("%s", note)
        logger.info("%s voxels; %s", f"{len(signal):,}", protocol)

        frame = frame_to_scanner(grid.affine, (self.inputs.frame or ["fsl"])[0])
        if better := better_arrangement(protocol, signal, mask, grid.affine, frame):
            notes.append(
                f"THE GRADIENT TABLE IS PROBABLY WRONG. Fibers are {1 - better.ratio:.0%} more "
                f"continuous with the axes of {Path(self.inputs.bvec[0]).name} taken as "
                f"({better.axes}). The table was used as given. Check it before going on"
            )
        for note in notes:
            logger.warning("%s", note)
        numbers = {"volume": np.flatnonzero(np.concatenate(acquisition.kept)).tolist()}
        arrays = {"signal": signal, "index": np.flatnonzero(mask).astype(np.uint32)}
        np.save(dwiref := folder / "dwiref.npy", acquisition.first_b0())
        self._pass_on(
            folder, arrays, Record(protocol, grid, notes, volumes=numbers, dwiref=str(dwiref))
        )
