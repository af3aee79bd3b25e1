"""Marginal highest density regions from samples, as unions of intervals."""

from typing import NamedTuple

import numpy as np

from lfibids.physics.jit import compiled

_BINS = 48
_REACH = 8  # bins on each side of the smoothing kernel


class Hdr(NamedTuple):
    """The outer bounds of a region, its total length, and its number of separate intervals."""

    low: np.ndarray
    high: np.ndarray
    length: np.ndarray
    modes: np.ndarray


def highest_density_regions(samples: np.ndarray, level: float) -> Hdr:
    """The regions of samples (..., sample) that hold a further sample with probability `level`."""
    flat = np.ascontiguousarray(samples, np.float32).reshape(-1, samples.shape[-1])
    return Hdr(*_summaries(flat, level).reshape(4, *samples.shape[:-1]))


def hdr_intervals(samples: np.ndarray, level: float) -> np.ndarray:
    """(interval, 2) the ends of each interval of one set of samples' region."""
    intervals = np.empty((_BINS, 2), np.float32)
    samples = np.ascontiguousarray(samples, np.float32)
    return intervals[: _intervals(samples, level, intervals, _workspace())]


@compiled
def _workspace() -> np.ndarray:
    """Room for a padded histogram, its smoothed density, and the share kept of each bin."""
    return np.zeros((3, _BINS + 2 * _REACH), np.float32)


@compiled
def _summaries(samples: np.ndarray, level: float) -> np.ndarray:
    """(4, row) the fields of `Hdr` for `samples` (row, sample)."""
    result = np.empty((4, len(samples)), np.float32)
    intervals, work = np.empty((_BINS, 2), np.float32), _workspace()
    for row in range(len(samples)):
        modes = _intervals(samples[row], level, intervals, work)
        length = 0.0
        for i in range(modes):
            length += intervals[i, 1] - intervals[i, 0]
        result[0, row], result[1, row] = intervals[0, 0], intervals[modes - 1, 1]
        result[2, row], result[3, row] = length, modes
    return result


@compiled
def _intervals(samples: np.ndarray, level: float, intervals: np.ndarray, work: np.ndarray) -> int:
    """Drop the bins of least smoothed density until the level is reached; count the intervals."""
    low = high = first = samples[0]
    total = square = np.float32(0)
    for x in samples:
        low, high = min(low, x), max(high, x)
        total, square = total + (x - first), square + (x - first) * (x - first)
    size, step = len(samples), (high - low) / np.float32(_BINS)
    if not step > 1e-12:
        intervals[0, 0], intervals[0, 1] = low, high
        return 1
    padded, density, kept = work[0], work[1, :_BINS], work[2, :_BINS]
    padded[:], density[:], kept[:] = 0, 0, 1
    mass, top = padded[_REACH : _REACH + _BINS], np.float32(_BINS - 1)
    for x in samples:
        mass[np.uint32(min((x - low) / step, top))] += np.float32(1)
    # The kernel is not reflected at the ends, so a flat posterior is trimmed there, not riddled.
    spread = np.sqrt(abs(square / size - (total / size) ** 2))
    reach = min(max(1.9 * spread * size**-0.2 / step, 1.5), _REACH + 1)
    for shift in range(-int(reach - 1e-3), int(reach - 1e-3) + 1):
        weight, source = np.float32((1 - (shift / reach) ** 2) ** 2), padded[_REACH + shift :]
        for b in range(_BINS):
            density[b] += weight * source[b]
    # Outside the samples' own range lies about one sample's share, which is already given up.
    spare = (1 - level) * size - 1
    while spare > 0:
        lowest, least = 0, density[0]
        for b in range(1, _BINS):
            if density[b] < least:
                lowest, least = b, density[b]
        kept[lowest] = 1 - spare / mass[lowest] if mass[lowest] > spare else 0
        spare -= mass[lowest]
        density[lowest] = np.inf
    modes = 0
    for b in range(_BINS):
        if kept[b] == 0:
            continue
        joins_left, joins_right = b > 0 and kept[b - 1] > 0, b < _BINS - 1 and kept[b + 1] > 0
        if not joins_left:
            intervals[modes, 0] = low + step * (b + 1 - kept[b])
            modes += 1
        if not joins_right:
            intervals[modes - 1, 1] = min(low + step * (b + (kept[b] if joins_left else 1)), high)
    return modes
