"""The repair stage: it looks for damage to a scan, mends what it can, and says what it found.

In order, it

1. leaves out blank volumes;
2. flags saturated voxels (`saturation.py`), and stops at wrong b-values (`mixed_shells.py`);
3. divides by the scanner's gain (`gains.py`);
4. finds blank and outlying slices (`outliers.py`), and leaves out volumes that are bad in most;
5. replaces the other bad slices (`replacement.py`).

Steps 3 to 5 see only the volumes that are not blank, which are called *present*. A volume that is
left out, in step 1 or 4, is *lost*. docs/damage.md describes the stage for users.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from lfibids.errors import DataError
from lfibids.inference.core.basis import Basis
from lfibids.inference.core.batches import Arrays, map_batches
from lfibids.inference.core.flags import POOR_FIT, SATURATED
from lfibids.inference.scan import damage_notes
from lfibids.inference.scan.gains import find_gains
from lfibids.inference.scan.missing_values import is_missing
from lfibids.inference.scan.mixed_shells import find_wrong_bvalues
from lfibids.inference.scan.outliers import Slice, examine_slices
from lfibids.inference.scan.prediction import Predictor
from lfibids.inference.scan.replacement import replace_bad_slices
from lfibids.inference.scan.saturation import saturated_voxels
from lfibids.inference.scan.voxel_rows import subsample
from lfibids.physics.protocol import MIN_WEIGHTED_VOLUMES, Protocol

# A voxel with more than this share of its volumes replaced has lost too much for its intervals.
_MOST_REPLACED_SHARE = 0.15
# A volume that is bad in more than this share of the voxels is left out, since a patched one would
# be mostly prediction.
LOST_VOLUME_SHARE = 0.6
# A volume is blank if more than this share of the voxels has no value in it. A few stray values do
# not save it.
_BLANK_VOLUME_SHARE = 0.95
# A voxel is empty if it has no more than this share of the values that a full voxel has. It is left
# out of every test, so that a mask which reaches beyond the data does not make slices look blank.
_EMPTY_VOXEL_SHARE = 0.5
# A full voxel is one at this percentile of their number. It too lacks the volumes that are blank.
_FULL_VOXEL_PERCENTILE = 90
# To save time, blank volumes and gains are judged on no more than this many voxels.
_MOST_REPAIR_SAMPLE_VOXELS = 8000
# In voxels. Counting missing values is so quick that it takes larger batches than other stages do.
_EMPTY_VOXEL_BATCH = 8192


class Repair(NamedTuple):
    """A repaired scan, and what was wrong with it. Input volumes are those before the repair."""

    signal: np.ndarray  # (voxel, kept volume); the input array itself, if nothing changed
    protocol: Protocol  # of the volumes that are kept
    damage: np.ndarray  # (voxel,) flag bits
    kept: np.ndarray  # (input volume,) which are still in `signal`
    gains: np.ndarray  # (input volume,) what each was divided by
    volumes: dict[str, list]  # a table for the user, with a row for each input volume
    slices: list[tuple[int, int, int]]  # each bad slice's axis, position along it, and volume
    notes: list[str]  # warnings for the user


def repair_scan(
    basis: Basis,
    protocol: Protocol,
    signal: np.ndarray,
    mask: np.ndarray,
    *,
    correct: bool = True,
    numbers: Iterable[int] | None = None,
    threads: int = 1,
) -> Repair:
    """Find blank volumes, saturation, changes of gain and outlying slices, and mend what it can.

    Parameters
    ----------
    basis : Basis
        The prior's mean and covariance of the signal.
    protocol : Protocol
        With the volumes in the order in which they were acquired.
    signal : (voxel, volume) array
        The voxels of `mask`, in image units. It is not modified.
    mask : (x, y, z) bool array
    correct : bool
        If false, the same damage is found and described, and the signal is left as it is.
    numbers : iterable of int, optional
        The number by which the user knows each volume. By default they count from 0.
    threads : int

    Returns
    -------
    Repair

    Raises
    ------
    DataError
        If too few sound volumes are left, if a volume with no finite value may not be left out, or
        if the b-values are wrong and the scan is to be corrected.
    """
    volume_count = len(protocol)
    volume_numbers = np.arange(volume_count) if numbers is None else np.fromiter(numbers, int)
    has_signal = _voxels_with_signal(signal, threads)

    is_blank = _blank_volumes(_sample_voxels(signal, has_signal), volume_numbers, correct)
    is_present = ~is_blank
    _require_enough_volumes(protocol, is_present, volume_numbers)
    present_protocol = protocol.take(is_present)
    present_numbers = volume_numbers[is_present]

    is_saturated = saturated_voxels(signal) & has_signal
    damage = np.where(is_saturated, SATURATED, 0).astype(np.uint8)

    unsaturated_sample = _sample_voxels(signal, has_signal & ~is_saturated)[:, is_present]
    wrong_bvalues = find_wrong_bvalues(present_protocol, unsaturated_sample, present_numbers)
    if wrong_bvalues and wrong_bvalues.is_certain and correct:
        raise DataError(
            f"the b-values do not belong to these volumes. {wrong_bvalues.evidence}. Check the "
            ".bval file, or convert the scan again. --no-repair fits it as it is"
        )
    present_gains = find_gains(present_protocol, unsaturated_sample)
    gains = np.ones(volume_count)
    gains[is_present] = present_gains.factors
    # The signal is large, so it is copied only if it changes.
    mended = signal[:, is_present] if is_blank.any() else signal
    if (gains != 1).any():
        mended = mended / np.float32(present_gains.factors)

    predictor = Predictor(present_protocol, basis)
    slices = examine_slices(present_protocol, predictor, mended, mask, has_signal)
    bad_share = np.ones(volume_count)  # a blank volume is bad in all its voxels
    bad_share[is_present] = _bad_voxel_share(slices, len(present_protocol))
    is_lost = bad_share > LOST_VOLUME_SHARE
    _require_enough_volumes(protocol, ~is_lost, volume_numbers)
    present_is_lost = is_lost[is_present]
    bad_slices = _list_bad_slices(slices, present_is_lost, present_numbers)

    notes = [
        *damage_notes.describe_bvalues(wrong_bvalues),
        *damage_notes.describe_gains(present_gains, present_protocol, present_numbers, correct),
        *damage_notes.describe_volumes(volume_numbers[is_blank], "blank", correct),
        *damage_notes.describe_volumes(
            present_numbers[present_is_lost], "unlike the others in most voxels", correct
        ),
        *damage_notes.describe_slices(bad_slices, correct),
        *damage_notes.describe_saturation(int(is_saturated.sum())),
    ]
    table = _volume_table(protocol, volume_numbers, gains, bad_share, correct)
    if not correct:
        all_kept = np.ones(volume_count, bool)
        unit_gains = np.ones(volume_count)
        return Repair(signal, protocol, damage, all_kept, unit_gains, table, bad_slices, notes)

    if bad_slices:
        mended, replaced_counts = replace_bad_slices(
            present_protocol, predictor, mended, slices, present_is_lost
        )
        damage[replaced_counts > _MOST_REPLACED_SHARE * volume_count] |= POOR_FIT
    if present_is_lost.any():
        mended = mended[:, ~present_is_lost]
    kept_protocol = protocol.take(~is_lost) if is_lost.any() else protocol
    return Repair(mended, kept_protocol, damage, ~is_lost, gains, table, bad_slices, notes)


def _voxels_with_signal(signal: np.ndarray, threads: int) -> np.ndarray:
    """Say which voxels have a value in most of the volumes that are not blank."""

    def count_values(batch: Arrays) -> Arrays:
        return {"values": (~is_missing(batch["signal"])).sum(1)}

    voxels = map_batches(
        count_values, {"signal": signal}, threads=threads, batch=_EMPTY_VOXEL_BATCH
    )
    values_of_full_voxel = np.percentile(voxels["values"], _FULL_VOXEL_PERCENTILE)
    return voxels["values"] > _EMPTY_VOXEL_SHARE * values_of_full_voxel


def _sample_voxels(signal: np.ndarray, is_eligible: np.ndarray) -> np.ndarray:
    """The (voxel, volume) signal of an evenly spaced sample of the eligible voxels."""
    return signal[subsample(np.flatnonzero(is_eligible), _MOST_REPAIR_SAMPLE_VOXELS)]


def _blank_volumes(sample: np.ndarray, volume_numbers: np.ndarray, correct: bool) -> np.ndarray:
    """Say which volumes have hardly any value in a (voxel, volume) `sample`.

    Without `correct` they stay in the scan. One with no finite value at all is then refused, since
    it would make every voxel unusable.
    """
    is_blank = is_missing(sample).sum(0) > _BLANK_VOLUME_SHARE * len(sample)
    has_finite_value = np.isfinite(sample[:, is_blank]).any(0)
    if not correct and not has_finite_value.all():
        raise DataError(
            f"{damage_notes.volumes_are(volume_numbers[is_blank])} without any finite value. "
            "Remove that, or leave out --no-repair"
        )
    return is_blank


def _require_enough_volumes(
    protocol: Protocol, is_kept: np.ndarray, volume_numbers: np.ndarray
) -> None:
    """Raise a DataError unless a b=0 volume and enough diffusion-weighted ones are kept."""
    fewest_directional = min(MIN_WEIGHTED_VOLUMES, protocol.directional.sum())
    if not (is_kept & ~protocol.weighted).any():
        remainder = "no b=0 volume"
    elif (is_kept & protocol.directional).sum() < fewest_directional:
        remainder = f"fewer than {MIN_WEIGHTED_VOLUMES} diffusion-weighted ones"
    else:
        return
    raise DataError(
        f"{damage_notes.volumes_are(volume_numbers[~is_kept])} blank or damaged, which leaves "
        f"{remainder}. Convert or acquire the scan again"
    )


def _bad_voxel_share(slices: list[Slice], volume_count: int) -> np.ndarray:
    """For each volume, the share of the examined voxels that lie in a bad slice."""
    if not slices:
        return np.zeros(volume_count)
    voxel_counts = [len(slice_.rows) for slice_ in slices]
    return np.average([slice_.is_bad for slice_ in slices], axis=0, weights=voxel_counts)


def _list_bad_slices(
    slices: list[Slice], is_lost: np.ndarray, volume_numbers: np.ndarray
) -> list[tuple[int, int, int]]:
    """The axis, position and volume number of each bad slice in a volume that is not lost."""
    bad_slices = []
    for slice_ in slices:
        for number in volume_numbers[slice_.is_bad & ~is_lost]:
            bad_slices.append((slice_.axis, slice_.position, int(number)))
    return bad_slices


def _volume_table(
    protocol: Protocol,
    volume_numbers: np.ndarray,
    gains: np.ndarray,
    bad_share: np.ndarray,
    correct: bool,
) -> dict[str, list]:
    """The columns of the user's table of volumes. Each volume shows the gravest action on it."""
    conditions = [bad_share > LOST_VOLUME_SHARE, bad_share > 0, gains != 1]
    actions = np.select(conditions, ["left out", "slices replaced", "scaled"], "none")
    return {
        "volume": volume_numbers.tolist(),
        "b": (1000 * protocol.bvals).round(1).tolist(),  # in s/mm²
        "gain": gains.round(4).tolist(),
        "outliers": bad_share.round(4).tolist(),
        "action": actions.tolist() if correct else ["none"] * len(volume_numbers),
    }
