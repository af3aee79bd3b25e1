"""B-values that do not belong to their volumes, in a phantom and in real scans."""

import numpy as np
import pytest

from benchmarks.cases import Case
from lfibids import LfibidsError
from lfibids.inference.scan.repair import repair_scan
from lfibids.physics.protocol import Protocol
from tests.inference.scan.test_repair import BASIS, BY_SHELL, DEMO, MIXED, scan

MISTAKES = {
    "all the highest": lambda b: np.where(b > 0.1, b.max(), b),
    "all the lowest": lambda b: np.where(b > 0.1, b[b > 0.1].min(), b),
    "swapped": lambda b: np.where(b > 0.1, b.max() + b[b > 0.1].min() - b, b),
}


def repaired(protocol, bvals, signal, mask, **options):
    written = Protocol.from_table(1000 * bvals, protocol.bvecs)
    return repair_scan(BASIS, written, signal, mask, **options)


@pytest.mark.parametrize("mistake", MISTAKES.values(), ids=MISTAKES)
@pytest.mark.parametrize("protocol", [MIXED, BY_SHELL], ids=["interleaved", "by shell"])
def test_wrong_b_values_are_blamed(protocol, mistake):
    data, mask, _ = scan(protocol, slices=2)
    notes = repaired(protocol, mistake(protocol.bvals), data[mask], mask, correct=False).notes
    assert notes[0].startswith("THE B-VALUES ARE")
    with pytest.raises(LfibidsError, match="b-values do not belong.*Check the .bval file"):
        repaired(protocol, mistake(protocol.bvals), data[mask], mask)


def test_with_no_b0_volume_to_tell_a_gain_from_b_the_scan_is_fitted_and_both_are_named():
    data, mask, _ = scan(DEMO, slices=2)
    note = repaired(DEMO, MISTAKES["all the highest"](DEMO.bvals), data[mask], mask).notes[0]
    assert note.startswith("THE B-VALUES ARE PROBABLY WRONG")
    assert "volumes 72, 73" in note


@pytest.mark.parametrize("name", ["mdt_b1k_b2k", "mrtrix_batman_crop", "mrtrix_msmt_crop"])
def test_in_real_scans_wrong_b_values_are_refused_and_gains_are_not(real_scans, name):
    case = Case.at(real_scans / name)
    protocol, signal, mask = case.protocol(), case.read(), case.inside()
    for mistake in (MISTAKES["all the highest"], MISTAKES["all the lowest"]):
        with pytest.raises(LfibidsError, match="b-values do not belong"):
            repaired(protocol, mistake(protocol.bvals), signal, mask)
    stepped = signal * np.where(np.arange(len(protocol)) < 60, 1, 0.6)
    notes = repaired(protocol, protocol.bvals, stepped, mask).notes
    assert not any("B-VALUES" in note for note in notes)
