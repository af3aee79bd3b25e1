"""Damage to a scan."""

import logging
from dataclasses import replace
from pathlib import Path

from nipype.interfaces.base import traits

from lfibids.inference.scan.repair import repair_scan
from lfibids.interfaces.base import ChainInputs, Step
from lfibids.interfaces.networks import ModelInputs, model_of
from lfibids.io.formats.text import blaming
from lfibids.io.inputs.record import Record
from lfibids.training.store import scan_basis

logger = logging.getLogger(__name__)


class _RepairInputs(ChainInputs, ModelInputs):
    correct = traits.Bool(True, usedefault=True, desc="mend what is found; else only warn")
    source = traits.Str("the scan", usedefault=True, nohash=True, desc="names the scan in errors")


class RepairScan(Step):
    """Find changes of gain, blank or outlying volumes and slices, and saturation.

    Volumes may be left out, so take the protocol from this interface's `record`, or a later one.
    """

    input_spec = _RepairInputs

    def work(self, folder: Path) -> None:
        inputs, record = self.inputs, Record.load(self.inputs.record)
        given = self._arrays(("signal", "index"))
        model = model_of(inputs, record.protocol)
        with blaming(inputs.source):
            repair = repair_scan(
                scan_basis(model, record.protocol),
                record.protocol,
                given["signal"],
                record.mask(given["index"]),
                correct=inputs.correct,
                numbers=record.volumes.get("volume"),
                threads=inputs.num_threads,
            )
        for note in repair.notes:
            logger.warning("%s", note)
        arrays = {"damage": repair.damage}
        if repair.signal is not given["signal"]:
            arrays["signal"] = repair.signal
        record = replace(
            record,
            protocol=repair.protocol,
            notes=record.notes + repair.notes,
            volumes=repair.volumes,
            slices=repair.slices,
            kept=repair.kept.tolist(),
            gains=repair.gains.tolist(),
        )
        self._pass_on(folder, arrays, record)
