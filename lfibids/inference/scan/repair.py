"""The repair stage: it looks for damage to a scan, mends what it can, and says what it found.

In order, it leaves out blank volumes, flags saturated voxels, divides by the scanner's gain,
leaves out volumes that are outliers in most slices, and replaces the other outlying slices.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.stats import median_abs_deviation

from lfibids.errors import DataError
from lfibids.inference.core.basis import Basis
from lfibids.inference.core.batches import Arrays, map_batches
from lfibids.inference.core.flags import POOR_FIT, SATURATED
from lfibids.inference.scan import damage_notes
from lfibids.inference.scan.gains import find_gains
from lfibids.inference.scan.outliers import Slice, examine_slices, finite, missing
from lfibids.inference.scan.prediction import Predictor
from lfibids.inference.scan.saturation import saturated
from lfibids.physics.protocol import MIN_WEIGHTED_VOLUMES, Protocol

# A voxel with more than this share of its volumes replaced has lost too much for its intervals.
MOST_REPLACED = 0.15
# A volume that is bad in more than this share of the voxels is left out, not patched.
LOST_VOLUME = 0.6
# A volume is blank if this share of the voxels has no value in it.
_BLANK_VOLUME = 0.95
# Blank volumes and gains are judged on about this many voxels.
_SAMPLED_VOXELS = 8000


class Repair(NamedTuple):
    signal: np.ndarray  # the array that was given, if nothing changed
    protocol: Protocol  # of the volumes that are kept
    damage: np.ndarray  # (voxel,) flag bits
    kept: np.ndarray  # (given volume,) which are still in `signal`
    gains: np.ndarray  # (given volume,) what each was divided by
    volumes: dict[str, list]  # a table for the user, with a row for each given volume
    slices: list[tuple[int, int, int]]  # the outliers' axis, level along it, and volume
    notes: list[str]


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
    """`signal` holds the voxels of `mask`. `numbers` are what the user calls the volumes.

    Without `correct`, the same damage is found and described, and the signal is left as it is.
    """
    names = np.arange(len(protocol)) if numbers is None else np.fromiter(numbers, int)
    live = _live_voxels(signal, threads)
    sample = _sample(signal, live)
    blank = missing(sample).sum(0) > _BLANK_VOLUME * len(sample)
    if not correct and not np.isfinite(sample[:, blank]).any(0).all():
        raise DataError(
            f"{damage_notes.volumes_are(names[blank])} without any finite value. Remove that, or "
            "leave out --no-repair"
        )
    _require_enough(protocol, ~blank, names)
    is_saturated = saturated(signal) & live

    # Gains and outliers are sought among the volumes that are present.
    present = protocol.take(~blank)
    found_gains = find_gains(present, _sample(signal, live & ~is_saturated)[:, ~blank])
    gains = np.ones(len(protocol))
    gains[~blank] = found_gains.factors
    mended = signal[:, ~blank] if blank.any() else signal
    if (gains != 1).any():
        mended = mended / np.float32(found_gains.factors)
    predictor = Predictor(present, basis)
    slices = examine_slices(present, predictor, mended, mask, live)
    bad_share = np.ones(len(protocol))
    bad_share[~blank] = _bad_share(slices, len(present))
    lost = bad_share > LOST_VOLUME
    _require_enough(protocol, ~lost, names)
    outliers = [
        (one.axis, one.level, int(name))
        for one in slices
        for name in names[~blank][one.bad & ~lost[~blank]]
    ]

    notes = [
        *damage_notes.describe_gains(found_gains, present, names[~blank], correct),
        *damage_notes.describe_volumes(names[blank], "blank", correct),
        *damage_notes.describe_volumes(
            names[lost & ~blank], "unlike the others in most voxels", correct
        ),
        *damage_notes.describe_slices(outliers, correct),
        *damage_notes.describe_saturation(int(is_saturated.sum())),
    ]
    table = _table(protocol, names, gains, bad_share, correct)
    damage = np.where(is_saturated, SATURATED, 0).astype(np.uint8)
    if not correct:
        everything = np.ones(len(protocol), bool)
        return Repair(
            signal, protocol, damage, everything, 1.0 * everything, table, outliers, notes
        )
    if outliers:
        mended, replaced = _replace_slices(present, predictor, mended, slices, lost[~blank])
        damage[replaced > MOST_REPLACED * len(protocol)] |= POOR_FIT
    if (lost & ~blank).any():
        mended = mended[:, ~lost[~blank]]
    kept = protocol.take(~lost) if lost.any() else protocol
    return Repair(mended, kept, damage, ~lost, gains, table, outliers, notes)


def _live_voxels(signal: np.ndarray, threads: int) -> np.ndarray:
    """(voxel,) those that have a value in most volumes."""

    def judge(batch: Arrays) -> Arrays:
        return {"live": missing(batch["signal"]).mean(1) < 0.5}

    return map_batches(judge, {"signal": signal}, threads=threads, batch=8192)["live"]


def _sample(signal: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero(chosen)
    return signal[rows[:: 1 + len(rows) // _SAMPLED_VOXELS]]


def _require_enough(protocol: Protocol, kept: np.ndarray, names: np.ndarray) -> None:
    needed = min(MIN_WEIGHTED_VOLUMES, protocol.directional.sum())
    if not (kept & ~protocol.weighted).any():
        left = "no b=0 volume"
    elif (kept & protocol.directional).sum() < needed:
        left = f"fewer than {MIN_WEIGHTED_VOLUMES} diffusion-weighted ones"
    else:
        return
    raise DataError(
        f"{damage_notes.volumes_are(names[~kept])} blank or damaged, which leaves {left}. Convert "
        "or acquire the scan again"
    )


def _bad_share(slices: list[Slice], volumes: int) -> np.ndarray:
    """(volume,) the share of the examined voxels that lie in an outlying slice."""
    if not slices:
        return np.zeros(volumes)
    sizes = [len(one.voxels) for one in slices]
    return np.average([one.bad for one in slices], axis=0, weights=sizes)


def _table(
    protocol: Protocol, names: np.ndarray, gains: np.ndarray, bad_share: np.ndarray, correct: bool
) -> dict[str, list]:
    conditions = [bad_share > LOST_VOLUME, bad_share > 0, gains != 1]
    actions = np.select(conditions, ["left out", "slices replaced", "scaled"], "none")
    return {
        "volume": names.tolist(),
        "b": (1000 * protocol.bvals).round(1).tolist(),
        "gain": gains.round(4).tolist(),
        "outliers": bad_share.round(4).tolist(),
        "action": actions.tolist() if correct else ["none"] * len(names),
    }


def _replace_slices(
    protocol: Protocol,
    predictor: Predictor,
    signal: np.ndarray,
    slices: list[Slice],
    lost: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """A mended copy of `signal`, and how many of each voxel's volumes were replaced."""
    signal = np.array(signal)
    replaced = np.zeros(len(signal), int)
    rng = np.random.default_rng(0)
    for one in slices:
        excluded, to_replace = one.bad | lost, one.bad & ~lost
        if not to_replace.any():
            continue
        measured = finite(signal[one.voxels])
        values = np.zeros((len(measured), to_replace.sum()))
        # With no b=0 volume left, S0 is unknown. Zeros then make the voxels unusable.
        if (~excluded & ~protocol.weighted).any():
            errors = predictor.errors(measured, excluded)
            values = (measured - errors.plain)[:, to_replace]
            # A prediction is smoother than a measurement, and would lower σ and the misfit.
            sigma = median_abs_deviation(errors.standardised[:, ~excluded], axis=1, scale="normal")
            values += sigma[:, None] * rng.standard_normal(values.shape)
            is_magnitude = (measured[:, ~excluded] >= 0).all(1)
            values[is_magnitude] = np.abs(values[is_magnitude])
        signal[np.ix_(one.voxels, to_replace)] = values
        replaced[one.voxels] = to_replace.sum()
    return signal, replaced
