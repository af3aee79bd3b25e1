"""The fiber count, and that many peaks of the ODF, off its grid."""

from functools import cache
from typing import NamedTuple

import numpy as np

from lfibids.inference.fibers.odf import GRID, Odf
from lfibids.physics.jit import compiled
from lfibids.physics.model import MAX_FIBERS, Model


class Fibers(NamedTuple):
    number: np.ndarray
    peaks: np.ndarray
    widths: np.ndarray


def find_fibers(odf: Odf, model: Model) -> Fibers:
    """The highest count that the evidence supports, and as many peaks.

    A third fiber needs more evidence the vaguer its lobe is. Parameters along an axis that is not
    known describe no fiber, and an axis that is misplaced spoils its neighbours' parameters too.
    """
    at_least = odf.count_probability[:, :0:-1].cumsum(1)
    count = np.maximum((at_least > model.evidence).sum(1), min(model.counts)).astype(np.uint8)
    peaks, widths = find_peaks(odf, count, model)
    needed = np.interp(widths.max(1) / model.lobe_limit, [0.8, 1.2], [0.5, 1])
    vague = np.flatnonzero((count == MAX_FIBERS) & (at_least[:, 0] <= needed))
    count[vague] -= 1
    peaks[vague], widths[vague] = find_peaks(
        Odf(*(part[vague] for part in odf)), count[vague], model
    )
    return Fibers(count, peaks, widths)


def find_peaks(odf: Odf, count: np.ndarray, model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Axes (voxel, 3, 3) in the gradients' frame, zero past `count`, and each lobe's width.

    Fibers start with equal shares of the mass, so two whose lobes have merged are still parted.
    A voxel with no fiber gets the two main axes of its slight anisotropy.
    """
    # For each count, how many grid points lie closer to an axis than another fiber can.
    cones = (len(GRID) * (1 - np.cos(np.radians(model.least_crossing)))).astype(int)
    return _peaks(odf.mass, odf.frames, count, cones, GRID, _neighbours())


@cache
def _neighbours() -> np.ndarray:
    return np.argsort(-np.abs(GRID @ GRID.T), axis=1, kind="stable").astype(np.uint16)


@compiled
def _seed_axes(
    mass: np.ndarray, cone: int, grid: np.ndarray, neighbours: np.ndarray, axes: np.ndarray
) -> None:
    """Take the highest point as an axis, remove one fiber's mass around it, and repeat.

    The cone in which the prior allows no other fiber goes too, so that one lobe is not taken twice.
    """
    left = mass.copy()
    for i in range(len(axes)):
        top, height = 0, left[0]
        for point in range(len(left)):
            if left[point] > height:
                top, height = point, left[point]
        for d in range(3):
            axes[i, d] = grid[top, d]
        owed = np.float32(0.9 / len(axes) if i < len(axes) - 1 else 0)
        for rank, point in enumerate(neighbours[top, : max(64, cone)]):
            if owed <= 0 and rank >= cone:
                break
            owed -= left[point]
            left[point] = 0


@compiled
def _settle(points: np.ndarray, axes: np.ndarray, width: np.ndarray, size: int) -> None:
    """Move `axes` (fiber, 3) three steps towards the spherical median of the points nearest each,
    and put their mean sine in `width`. The rows of `points` are x, y, z, mass, and work space."""
    x, y, z, mass = points[0], points[1], points[2], points[3]
    nearest = points[4]
    for _ in range(3):
        nearest[:size] = 0
        for i in range(len(axes)):
            a, b, c, cosine = axes[i, 0], axes[i, 1], axes[i, 2], points[5 + i]
            for p in range(size):
                cosine[p] = a * x[p] + b * y[p] + c * z[p]
                nearest[p] = max(nearest[p], abs(cosine[p]))
        for i in range(len(axes)):
            cosine = points[5 + i]
            a = b = c = total = spread = np.float32(0)
            for p in range(size):
                own = mass[p] if abs(cosine[p]) >= nearest[p] else np.float32(0)
                sine = np.sqrt(np.float32(1.02) - cosine[p] * cosine[p])
                pull = own * cosine[p] / sine
                a, b, c = a + pull * x[p], b + pull * y[p], c + pull * z[p]
                total, spread = total + own, spread + own * sine
            norm = np.sqrt(a * a + b * b + c * c)
            width[i] = spread / total if norm > 0 else 1
            if norm > 0:
                axes[i, 0], axes[i, 1], axes[i, 2] = a / norm, b / norm, c / norm


@compiled
def _peaks(
    mass: np.ndarray,
    frames: np.ndarray,
    count: np.ndarray,
    cones: np.ndarray,
    grid: np.ndarray,
    neighbours: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Seed and settle `count` axes on `mass` (voxel, point), and turn them out of `frames`."""
    peaks = np.zeros((len(mass), MAX_FIBERS, 3), np.float32)
    widths = np.zeros((len(mass), MAX_FIBERS), np.float32)
    points = np.empty((5 + MAX_FIBERS, len(grid) + 1), np.float32)
    own = np.empty((MAX_FIBERS, 3), np.float32)
    for v in range(len(mass)):
        if count[v] == 0:
            peaks[v, 0], peaks[v, 1], widths[v, :2] = frames[v, 2], frames[v, 1], 1
            continue
        axes = own[: count[v]]
        _seed_axes(mass[v], cones[count[v]], grid, neighbours, axes)
        size = 0
        for p in range(len(grid)):
            if mass[v, p] > 1e-3:
                points[0, size], points[1, size] = grid[p, 0], grid[p, 1]
                points[2, size], points[3, size] = grid[p, 2], mass[v, p]
                size += 1
        _settle(points, axes, widths[v], size)
        for i in range(len(axes)):
            for d in range(3):
                for e in range(3):
                    peaks[v, i, d] += axes[i, e] * frames[v, e, d]
    return peaks, widths
