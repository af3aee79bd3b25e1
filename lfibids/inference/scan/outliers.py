"""Acquired slices that lost or gained signal in some volumes, as motion makes them do.

As in FSL's eddy (Andersson et al., NeuroImage 141, 2016), a slice's mean signal in each volume is
compared with its prediction from the other volumes. Outliers spoil the predictions and the spread
that they are judged by, so many of them would hide each other. Suspects are therefore set aside
first, worst first, and all are judged against the rest (Rosner, Technometrics 25, 1983).
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d
from scipy.stats import median_abs_deviation

from lfibids.inference.scan.prediction import Predictor
from lfibids.physics.protocol import Protocol

# A slice is an outlier if it is off by this share of its predicted signal, and by this many robust
# standard deviations. Smaller changes do little harm, and pulsation makes them in sound scans.
_LEAST_CHANGE = 0.08
_LEAST_Z = 6.0
# At most this share of a shell can be set aside, and still leave enough to predict it from.
_MOST_SUSPECTS = 0.4
# Motion takes signal away far more often than it adds any. So of two volumes that disagree, the
# darker is suspected first: its error counts this many times.
_DARK_FIRST = 2.0
# The mean of fewer voxels than this is too noisy to judge.
_FEWEST_VOXELS = 20
# A slice is blank where this share of its voxels has no value.
_BLANK = 0.8
# Motion takes the brain's top and bottom out of their slices, which looks like a dropout. So a
# slice is judged on its voxels that have this many more of the mask above and below them.
_DEPTH = 3
# A shell with fewer volumes than this has no spread of its own.
_FEWEST_FOR_A_SPREAD = 8
# Slices lie along an image's third axis, unless it was reoriented. Another axis must show this
# many times the evidence.
_OTHER_AXIS = 3.0


class Slice(NamedTuple):
    """`axis` is -1 for a scan that is too small to have slices, and is judged as a whole."""

    axis: int
    level: int
    voxels: np.ndarray  # row numbers
    bad: np.ndarray  # (volume,)


def missing(signal: np.ndarray) -> np.ndarray:
    return ~np.isfinite(signal) | (signal == 0)


def finite(signal: np.ndarray) -> np.ndarray:
    """With 0 in place of NaN and infinity."""
    return np.nan_to_num(signal, posinf=0, neginf=0)


def examine_slices(
    protocol: Protocol, predictor: Predictor, signal: np.ndarray, mask: np.ndarray, live: np.ndarray
) -> list[Slice]:
    """Every slice that is large enough to judge. Only the `live` voxels of `mask` count."""
    rows = np.flatnonzero(live)
    places = np.argwhere(mask)[rows]
    planes = {}
    if mask.ndim == 3 and min(mask.shape) > 1:
        axis = _slice_axis(predictor, signal, rows, places)
        planes = _planes(rows, places[:, axis])
    if not planes:
        if len(rows) < _FEWEST_VOXELS:
            return []
        return [Slice(-1, 0, rows, _bad_volumes(protocol, predictor, signal[rows], signal[rows]))]

    is_deep = minimum_filter1d(mask, 2 * _DEPTH + 1, axis, mode="nearest")[mask]
    if not is_deep.any():
        is_deep = live  # the mask is a thin slab, and its faces are not the brain's
    slices = []
    for level, voxels in planes.items():
        bad = _bad_volumes(protocol, predictor, signal[voxels], signal[voxels[is_deep[voxels]]])
        slices.append(Slice(axis, level, voxels, bad))
    return slices


def _planes(rows: np.ndarray, levels: np.ndarray) -> dict[int, np.ndarray]:
    """The rows at each level that has enough of them."""
    large = np.flatnonzero(np.bincount(levels) >= _FEWEST_VOXELS)
    return {int(level): rows[levels == level] for level in large}


def _slice_axis(
    predictor: Predictor, signal: np.ndarray, rows: np.ndarray, places: np.ndarray
) -> int:
    """The axis across which the slices were acquired.

    Each slice is excited on its own, so its errors differ from its neighbour's. Planes that cut
    through the slices share their errors. Headers often fail to name the axis, or name it wrongly
    once the image has been reoriented.
    """
    nothing = np.zeros(signal.shape[1], bool)
    evidence = np.zeros(3)
    for axis in range(3):
        planes = list(_planes(rows, places[:, axis]).values())
        sizes = np.array([len(voxels) for voxels in planes])
        # The outer planes of a head change with the least motion.
        inner = np.flatnonzero(sizes >= sizes.max(initial=0) / 2)
        if len(inner) > 1:
            means = np.array([finite(signal[planes[i]]).mean(0) for i in inner])
            jumps = np.diff(predictor.errors(means, nothing).standardised, axis=0)
            evidence[axis] = np.mean(jumps**2) * sizes[inner].mean()
    evidence[2] *= _OTHER_AXIS
    return int(evidence.argmax()) if evidence.any() else 2


def _bad_volumes(
    protocol: Protocol, predictor: Predictor, whole: np.ndarray, deep: np.ndarray
) -> np.ndarray:
    """(volume,) where a slice is blank or an outlier, from its (voxel, volume) signals."""
    blank = missing(whole).mean(0) > _BLANK
    if len(deep) < _FEWEST_VOXELS:
        return blank
    means = finite(deep).mean(0, dtype=float)
    bad = _suspects(protocol, predictor, means, blank)
    # The second round also predicts from the suspects that the first has cleared.
    for _ in range(2):
        if (bad & ~blank).any():
            bad &= blank | _stands_out(protocol, predictor, means, bad, blank)
    return bad


def _suspects(
    protocol: Protocol, predictor: Predictor, means: np.ndarray, blank: np.ndarray
) -> np.ndarray:
    """Set aside the worst volume, predict again, and go on until the rest agree."""
    suspects = blank.copy()
    allowed = np.round(_MOST_SUSPECTS * protocol.shell_sizes)
    while True:
        errors = predictor.errors(means, suspects)
        has_room = np.bincount(protocol.shell, suspects) < allowed
        # Outliers that are still in pull the prediction towards themselves, and halve their error.
        is_off = _relative(protocol, errors.plain, means) > _LEAST_CHANGE / 2
        candidates = is_off & has_room[protocol.shell] & ~suspects
        if not candidates.any():
            return suspects
        size = np.maximum(errors.standardised, -_DARK_FIRST * errors.standardised)
        suspects[np.where(candidates, size, -1).argmax()] = True


def _stands_out(
    protocol: Protocol,
    predictor: Predictor,
    means: np.ndarray,
    suspects: np.ndarray,
    blank: np.ndarray,
) -> np.ndarray:
    """(volume,) which are far from their prediction from the volumes that are not suspects."""
    errors = predictor.errors(means, suspects)

    def spread_of(volumes: np.ndarray) -> float:
        # The suspects count too: a spread without them would be too small for a sound slice.
        values = errors.standardised[volumes & ~blank]
        return median_abs_deviation(values, center=lambda x, axis: 0.0, scale="normal")

    spread = np.full(len(means), spread_of(~blank))
    for shell in np.flatnonzero(np.bincount(protocol.shell, ~blank) >= _FEWEST_FOR_A_SPREAD):
        # A shell with sharp fibers is predicted less well than the others.
        in_shell = protocol.shell == shell
        spread[in_shell] = np.maximum(spread[in_shell], spread_of(in_shell))
    is_large = _relative(protocol, errors.plain, means) > _LEAST_CHANGE
    return is_large & (np.abs(errors.standardised) > _LEAST_Z * spread)


def _relative(protocol: Protocol, errors: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Each error over its prediction, or over its shell's median where the prediction is lower."""
    shells = range(len(protocol.shell_sizes))
    medians = np.array([np.median(means[protocol.shell == shell]) for shell in shells])
    return np.abs(errors) / np.maximum(means - errors, medians[protocol.shell]).clip(1e-30)
