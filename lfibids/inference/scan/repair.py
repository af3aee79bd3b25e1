"""The stage that looks for damage to a scan, mends what it can, and says what it found."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from lfibids.errors import DataError
from lfibids.inference.core.basis import Basis, prior_basis
from lfibids.inference.core.batches import Arrays, map_batches
from lfibids.inference.core.flags import POOR_FIT, SATURATED
from lfibids.inference.core.harmonics import HarmonicFit
from lfibids.inference.scan.gains import Gains, Step, find_gains
from lfibids.inference.scan.outliers import Predictor, Slice, find_outliers, missing
from lfibids.inference.scan.saturation import saturated
from lfibids.physics.model import Model
from lfibids.physics.protocol import MIN_WEIGHTED_VOLUMES, Protocol

MOST_REPLACED = 0.15  # of a voxel's volumes; with more it is flagged
_LOST = 0.6  # a volume that is bad in this share of the voxels is left out
_SAMPLE = 8000
_LISTED = 12


class Repair(NamedTuple):
    """`volumes` is a table with a row for each volume that was given. `slices` are each an axis, a
    level along it, and a volume."""

    signal: np.ndarray  # the array that was given, if nothing changed
    protocol: Protocol
    damage: np.ndarray  # (voxel,) flag bits
    volumes: dict[str, list]
    slices: list[tuple[int, int, int]]
    notes: list[str]


def repair_scan(
    model: Model,
    protocol: Protocol,
    signal: np.ndarray,
    mask: np.ndarray,
    *,
    correct: bool = True,
    numbers: Iterable[int] | None = None,
    threads: int = 1,
    basis: Basis | None = None,
) -> Repair:
    """`signal` holds the voxels of `mask`. `numbers` are what the volumes are called."""
    names = np.arange(len(protocol)) if numbers is None else np.fromiter(numbers, int)
    live, blank = _blanks(signal, threads)
    if blank.any() and not correct and not np.isfinite(signal[live][:, blank]).any(0).all():
        raise DataError(
            f"{_volumes(names[blank])} without any finite value. Remove that, or leave out "
            "--no-repair"
        )
    _check_enough(protocol, ~blank, names)
    damage = (SATURATED * (saturated(signal) & live)).astype(np.uint8)

    kept = np.flatnonzero(~blank)
    whole, mended = protocol.take(kept), signal[:, kept] if blank.any() else signal
    sound = np.flatnonzero(live & (damage == 0))
    gains = find_gains(whole, mended[sound[:: 1 + len(sound) // _SAMPLE]])
    if (gains.factors != 1).any():
        mended = mended / gains.factors.astype(np.float32)
    fit = HarmonicFit(whole, basis or prior_basis(model, protocol))
    slices = find_outliers(whole, fit, mended, np.argwhere(mask), live)
    share, factors, lost = blank.astype(float), np.ones(len(protocol)), blank.copy()
    share[kept], factors[kept] = _shares(slices, live, len(kept)), gains.factors
    lost |= share > _LOST
    _check_enough(protocol, ~lost, names)

    notes = _describe_gains(gains, whole, names[kept], correct)
    slices = [one for one in slices if (one.bad & ~lost[kept]).any()]
    listed = [
        (x.axis, x.level, int(names[kept[n]]))
        for x in slices
        for n in np.flatnonzero(x.bad & ~lost[kept])
    ]
    notes += _describe_losses(names[blank], names[lost & ~blank], listed, correct)
    if damage.any():
        notes.append(
            f"The signal is saturated in {np.count_nonzero(damage):,} voxels, which are flagged. "
            "It is too low there at b=0, and so is free water. Convert the scan again with a "
            "wider range"
        )
    done = np.select([lost, share > 0, factors != 1], ["left out", "slices replaced", "scaled"], "")
    table = {"volume": names, "b": (1000 * protocol.bvals).round(1), "gain": factors.round(4)}
    table |= {"outliers": share.round(4), "action": np.where(correct & (done != ""), done, "none")}
    if correct:
        if slices:
            mended, replaced = _replace(Predictor(whole, fit), mended, slices, lost[kept])
            damage[replaced > MOST_REPLACED * len(protocol)] |= POOR_FIT
        signal = mended[:, ~lost[kept]] if lost[kept].any() else mended
        protocol = protocol.take(~lost) if lost.any() else protocol
    return Repair(
        signal, protocol, damage, {k: x.tolist() for k, x in table.items()}, listed, notes
    )


def _blanks(signal: np.ndarray, threads: int) -> tuple[np.ndarray, np.ndarray]:
    """The voxels that have a value in most volumes, and the volumes that have none in those."""

    def present(batch: Arrays) -> Arrays:
        return {"live": missing(batch["signal"]).mean(1) < 0.5}

    live = map_batches(present, {"signal": signal}, threads=threads, batch=8192)["live"]
    rows = np.flatnonzero(live)
    absent = missing(signal[rows[:: 1 + len(rows) // _SAMPLE]])
    return live, absent.sum(0) > 0.95 * len(absent)


def _check_enough(protocol: Protocol, kept: np.ndarray, names: np.ndarray) -> None:
    if not (kept & ~protocol.weighted).any():
        left = "no b=0 volume"
    elif (kept & protocol.directional).sum() < min(
        MIN_WEIGHTED_VOLUMES, protocol.directional.sum()
    ):
        left = f"fewer than {MIN_WEIGHTED_VOLUMES} diffusion-weighted ones"
    else:
        return
    raise DataError(
        f"{_volumes(names[~kept])} blank or damaged, which leaves {left}. Convert or "
        "acquire the scan again"
    )


def _shares(slices: list[Slice], live: np.ndarray, volumes: int) -> np.ndarray:
    """(volume,) the share of the voxels that lie in an outlying slice."""
    shares = np.zeros(volumes)
    for n in range(volumes):
        if own := [one.voxels for one in slices if one.bad[n]]:
            shares[n] = len(np.unique(np.concatenate(own))) / live.sum()
    return shares


def _replace(
    predictor: Predictor, signal: np.ndarray, slices: list[Slice], lost: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mended signal, and how many of each voxel's volumes were replaced."""
    signal, replaced, rng = np.array(signal), np.zeros(len(signal)), np.random.default_rng(0)
    bad = np.zeros((len(signal), (len(lost) + 7) // 8), np.uint8)
    for one in slices:
        bad[one.voxels] |= np.packbits(one.bad | lost)
    rows = np.flatnonzero(bad.any(1))
    patterns, pattern = np.unique(bad[rows], axis=0, return_inverse=True)
    for i, packed in enumerate(patterns):
        own, volumes = rows[pattern.ravel() == i], np.unpackbits(packed, count=len(lost)) > 0
        mended = predictor.replaced(signal[own], volumes)
        if not volumes.all():
            # A prediction is smoother than a measurement, and would lower σ and the misfit.
            noisy = mended[:, volumes] + predictor.noise(mended, volumes) * rng.standard_normal(
                (len(own), volumes.sum())
            )
            magnitude = (mended[:, ~volumes] >= 0).all(1, keepdims=True)
            mended[:, volumes] = np.where(magnitude, np.abs(noisy), noisy) * (
                mended[:, volumes] != 0
            )
        signal[own], replaced[own] = mended, (volumes & ~lost).sum()
    return signal, replaced


def _volumes(names: np.ndarray) -> str:
    listed = ", ".join(map(str, names[:_LISTED])) + ", …" * (len(names) > _LISTED)
    return f"volumes {listed} (from 0) are" if len(names) > 1 else f"volume {listed} (from 0) is"


def _describe_losses(
    blank: np.ndarray, damaged: np.ndarray, slices: list[tuple[int, int, int]], correct: bool
) -> list[str]:
    notes = []
    for names, fault in ((blank, "blank"), (damaged, "unlike the others in most voxels")):
        if len(names):
            done = "left out" if correct else "still fitted"
            notes.append(f"{_volumes(names).capitalize()} {fault}, and {done}")
    if slices:
        listed = ", ".join(
            f"{'ijk'[axis] if axis < 3 else axis}={level} in volume {volume}"
            for axis, level, volume in sorted(slices, key=lambda x: x[::-1])[:_LISTED]
        )
        notes.append(
            f"{len(slices)} blank or outlying slice{'s' * (len(slices) > 1)} "
            f"{'replaced from the other volumes' if correct else 'fitted as found'}: "
            f"{listed}{', …' * (len(slices) > _LISTED)} (from 0)"
        )
    return notes


def _describe_gains(
    gains: Gains, protocol: Protocol, names: np.ndarray, correct: bool
) -> list[str]:
    done = "This was corrected" if correct else "This was not corrected, and biases every map"
    notes = [
        f"{_describe_step(step, names)}. {done}{_doubts(step, protocol, names)}"
        for step in gains.steps
    ]
    if gains.drift:
        notes.append(f"The signal drifts by {np.expm1(gains.drift):+.0%} over the scan. {done}")
    return notes


def _describe_step(step: Step, names: np.ndarray) -> str:
    return (
        f"The signal steps by {step.ratio - 1:+.0%} at volume {names[step.volume]} (from 0), as if "
        "runs with different gains had been joined"
    )


def _doubts(step: Step, protocol: Protocol, names: np.ndarray) -> str:
    text, (first, last) = "", step.places
    if protocol.weighted[first:last].sum() > 3:
        text += (
            f". THE STEP'S PLACE IS IN DOUBT: it could lie as early as volume {names[first]} or as "
            f"late as {names[last]}. If no run starts at {names[step.volume]}, the maps are wrong: "
            "keep the runs apart in a BIDS dataset, and let `lfibids` merge them"
        )
    if np.isfinite(step.in_fluid):
        text += (
            f". THE STEP'S CAUSE IS IN DOUBT: CSF changes by {step.in_fluid - 1:+.0%}, so the runs "
            "may differ in echo time or repetition time, which no gain makes up for. Give each "
            "volume's echo time in a .echotime file, or fit the runs apart"
        )
    return text
