"""The warnings that tell a user what was found wrong with a scan, and what was done about it.

Each `describe_` function returns a list of warnings, which is empty if there is nothing to say.
`volume_numbers` are the numbers by which the user knows the volumes.
"""

import numpy as np

from lfibids.inference.scan.gains import Gains, GainStep
from lfibids.inference.scan.mixed_shells import WrongBvalues
from lfibids.phrases import listed
from lfibids.physics.protocol import Protocol

# A step's place is called doubtful if more than this many weighted volumes could lie on either
# side of it. Those are the volumes that a misplaced step would scale wrongly.
_MOST_AMBIGUOUS_VOLUMES = 3
# A drift is said to turn if it comes back by more than this share of its range. The change from
# the first volume to the last would then understate it.
_TURNING_DRIFT_SHARE = 0.25


def volumes_are(volume_numbers: np.ndarray) -> str:
    """The start of a sentence about some volumes, such as "volumes 3, 7 (from 0) are"."""
    shown = listed([str(number) for number in volume_numbers])
    if len(volume_numbers) > 1:
        return f"volumes {shown} (from 0) are"
    return f"volume {shown} (from 0) is"


def describe_volumes(volume_numbers: np.ndarray, fault: str, corrected: bool) -> list[str]:
    """Warn of whole volumes that have a `fault`, such as "blank"."""
    if not len(volume_numbers):
        return []
    action = "left out" if corrected else "still fitted"
    return [f"{volumes_are(volume_numbers).capitalize()} {fault}, and {action}"]


def describe_slices(slices: list[tuple[int, int, int]], corrected: bool) -> list[str]:
    """Warn of bad slices, each given as its axis, its position along that, and its volume."""
    if not slices:
        return []
    by_volume = sorted(slices, key=lambda entry: entry[::-1])
    shown = listed(
        [f"{'ijk'[axis]}={position} in volume {volume}" for axis, position, volume in by_volume]
    )
    noun = "slices" if len(slices) > 1 else "slice"
    action = "replaced from the other volumes" if corrected else "fitted as found"
    return [f"{len(slices)} blank or outlying {noun} {action}: {shown} (from 0)"]


def describe_saturation(voxel_count: int) -> list[str]:
    """Warn of saturated voxels."""
    if not voxel_count:
        return []
    return [
        f"The signal is saturated in {voxel_count:,} voxels, which are flagged. It is too low "
        "there at b=0, and so is free water. Convert the scan again with a wider range"
    ]


def describe_bvalues(wrong: WrongBvalues | None) -> list[str]:
    """Warn of b-values that do not belong to the volumes."""
    if not wrong:
        return []
    if wrong.is_certain:
        return [f"THE B-VALUES ARE WRONG, and so is every map. {wrong.evidence}"]
    return [
        f"THE B-VALUES ARE PROBABLY WRONG. {wrong.evidence}. Check the .bval file. Only if it is "
        "right, and runs with different gains were joined, can the maps be used"
    ]


def describe_gains(
    gains: Gains, protocol: Protocol, volume_numbers: np.ndarray, corrected: bool
) -> list[str]:
    """Warn of each step in the scanner's gain, and of its drift."""
    action = "This was corrected" if corrected else "This was not corrected, and biases every map"
    notes = []
    for step in gains.steps:
        doubts = _doubts_about_step(step, protocol, volume_numbers)
        notes.append(
            f"The signal steps by {step.ratio - 1:+.0%} at volume {volume_numbers[step.volume]} "
            f"(from 0), as if runs with different gains had been joined. {action}{doubts}"
        )
    if gains.log_drift.any():
        notes.append(f"The signal {_drift_in_words(gains.log_drift, volume_numbers)}. {action}")
    return notes


def _drift_in_words(log_drift: np.ndarray, volume_numbers: np.ndarray) -> str:
    """Say what a parabola of log gains does: it drifts one way, or it turns and comes back."""
    start = log_drift[0]
    end = log_drift[-1]
    # The turning point is the volume that lies furthest outside the range between the two ends.
    overshoot = np.abs(log_drift - log_drift.clip(min(start, end), max(start, end)))
    turn = overshoot.argmax()
    if overshoot[turn] <= _TURNING_DRIFT_SHARE * np.ptp(log_drift):
        return f"drifts by {np.expm1(end - start):+.0%} over the scan"

    change_before = np.expm1(log_drift[turn] - start)
    change_after = np.expm1(end - log_drift[turn])
    verb_before = "sags" if change_before < 0 else "swells"
    verb_after = "recovers" if change_before < 0 else "falls back"
    return (
        f"{verb_before} by {abs(change_before):.0%} until volume {volume_numbers[turn]} (from 0), "
        f"and then {verb_after} by {abs(change_after):.0%}"
    )


def _doubts_about_step(step: GainStep, protocol: Protocol, volume_numbers: np.ndarray) -> str:
    """The sentences to append to a step's warning if its place or its cause is in doubt."""
    text = ""
    earliest, latest = step.plausible_span
    if protocol.weighted[earliest:latest].sum() > _MOST_AMBIGUOUS_VOLUMES:
        text += (
            ". THE STEP'S PLACE IS IN DOUBT: it could lie as early as volume "
            f"{volume_numbers[earliest]} or as late as {volume_numbers[latest]}. If no run starts "
            f"at {volume_numbers[step.volume]}, the maps are wrong: keep the runs apart in a BIDS "
            "dataset, and let `lfibids` merge them"
        )
    if np.isfinite(step.csf_ratio):
        text += (
            f". THE STEP'S CAUSE IS IN DOUBT: CSF changes by {step.csf_ratio - 1:+.0%}, so the "
            "runs may differ in echo time or repetition time, which no gain makes up for. Give "
            "each volume's echo time in a .echotime file, or fit the runs apart"
        )
    return text
