"""The number of fibers in a voxel, and that many peaks of its ODF.

Consagra et al., Medical Image Analysis, 2025, section 3.3.1, take the ODF's local maxima on a grid.
Here the count comes from the network's probabilities, and the peaks may lie between grid points.
Each starts at a high point of the ODF. It then moves towards the spherical median of the points p
that are nearer to it than to the other peaks, which is the axis m that minimises

    sum over p of mass(p) sin(angle between p and m).

The mean of that sine is the *width* of the peak's lobe.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from lfibids.inference.fibers.odf import GRID, Odf
from lfibids.physics.jit import compiled
from lfibids.physics.model import MAX_FIBERS, Model

# The probability that a third fiber needs rises linearly between these two values, as the widest
# lobe grows between these two multiples of the model's `lobe_limit`. Wider lobes are never enough.
_THIRD_FIBER_PROBABILITY = (0.5, 1)
_THIRD_FIBER_LOBE_WIDTH = (0.8, 1.2)

# Around each starting axis, this much of one fiber's equal share of the mass is removed before the
# next axis is sought. It is taken from at most this many grid points, a cone of about 33°.
_REMOVED_SHARE = 0.9
_MAX_REMOVED_POINTS = 64

_MEDIAN_STEPS = 3
# A sine is taken as sqrt(this - cosine²). The excess over 1 keeps the weight of a point, which is
# 1 / sine, finite on the axis itself.
_SOFTENED_ONE = 1.02
# A grid point with no more than this share of the ODF's mass is left out of the medians.
_NEGLIGIBLE_MASS = 1e-3

# The rows of the `points` array that `_settle` works in, after those of x, y and z.
_MASS_ROW = 3
_NEAREST_ROW = 4  # each point's largest |cosine| with any axis
_FIRST_COSINE_ROW = 5  # from here on, its cosine with each axis


class Fibers(NamedTuple):
    """The fibers found in some voxels."""

    number: np.ndarray  # (voxel,)
    peaks: np.ndarray  # (voxel, fiber, 3) unit axes in the gradients' frame
    widths: np.ndarray  # (voxel, fiber) each lobe's mean sine


def find_fibers(odf: Odf, model: Model, *, is_empty: np.ndarray | None = None) -> Fibers:
    """Return the highest fiber count that the evidence supports, with as many peaks.

    A third fiber needs more evidence the wider the lobes are. Parameters along an uncertain axis
    describe no real fiber, and a misplaced axis spoils the other fibers' parameters too.
    A model may ask for more still, with its `second_fiber_evidence` and `third_fiber_evidence`.
    Where the (voxel,) mask `is_empty` is set, the count is 0, whatever the model allows.
    """
    # The columns are the probabilities of at least 3, at least 2 and at least 1 fiber.
    at_least = odf.count_probability[:, :0:-1].cumsum(1)
    supported = (at_least > model.evidence).sum(1)
    count = np.maximum(supported, min(model.counts)).astype(np.uint8)
    if is_empty is not None:
        count[is_empty] = 0
    peaks, widths = find_peaks(odf, count, model)

    def demote(is_unsupported: np.ndarray) -> None:
        rows = np.flatnonzero(is_unsupported)
        count[rows] -= 1
        demoted_odf = Odf(*(field[rows] for field in odf))
        peaks[rows], widths[rows] = find_peaks(demoted_odf, count[rows], model)

    def interpolated(evidence: dict[float, float], at: np.ndarray) -> np.ndarray:
        return np.interp(at, list(evidence), list(evidence.values()))

    widest_lobe = widths.max(1) / model.lobe_limit
    largest_cosine = np.abs((peaks * np.roll(peaks, 1, axis=1)).sum(2)).max(1)
    closest_angle = np.degrees(np.arccos(largest_cosine.clip(0, 1)))
    needed = np.maximum(
        np.interp(widest_lobe, _THIRD_FIBER_LOBE_WIDTH, _THIRD_FIBER_PROBABILITY),
        interpolated(model.third_fiber_evidence, closest_angle),
    )
    demote((count == MAX_FIBERS) & (at_least[:, 0] <= needed))

    sharper_lobe = widths[:, :2].min(1)
    demote(
        (count == 2) & (at_least[:, 1] <= interpolated(model.second_fiber_evidence, sharper_lobe))
    )
    return Fibers(count, peaks, widths)


def find_peaks(odf: Odf, count: np.ndarray, model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Find a given number of peaks in each voxel's ODF.

    The fibers start with equal shares of the mass, so two whose lobes have merged are still told
    apart. A voxel with no fiber gets the two main axes of its slight anisotropy.

    Parameters
    ----------
    odf
        The network's output.
    count : (voxel,)
        How many peaks to find.
    model
        Its prior sets how close to each other the peaks may start.

    Returns
    -------
    peaks : (voxel, fiber, 3)
        Unit axes in the gradients' frame, and zeros in the unused places.
    widths : (voxel, fiber)
        The mean sine of each peak's lobe.
    """
    # For each count, this many grid points lie closer to a fiber than another fiber can.
    cone_share = 1 - np.cos(np.radians(model.least_crossing))
    cone_points = (len(GRID) * cone_share).astype(int)
    return _peaks(odf.mass, odf.frames, count, cone_points, GRID, _neighbours())


@cache
def _neighbours() -> np.ndarray:
    """Return, for each grid point, the indices of all grid points from nearest to farthest."""
    return np.argsort(-np.abs(GRID @ GRID.T), axis=1, kind="stable").astype(np.uint16)


@compiled
def _peaks(
    mass: np.ndarray,
    frames: np.ndarray,
    count: np.ndarray,
    cone_points: np.ndarray,
    grid: np.ndarray,
    neighbours: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the peaks and widths of `find_peaks`, from `mass` (voxel, point) in `frames`."""
    peaks = np.zeros((len(mass), MAX_FIBERS, 3), np.float32)
    widths = np.zeros((len(mass), MAX_FIBERS), np.float32)
    points = np.empty((_FIRST_COSINE_ROW + MAX_FIBERS, len(grid) + 1), np.float32)
    axis_buffer = np.empty((MAX_FIBERS, 3), np.float32)
    for voxel in range(len(mass)):
        if count[voxel] == 0:
            peaks[voxel, 0] = frames[voxel, 2]
            peaks[voxel, 1] = frames[voxel, 1]
            widths[voxel, :2] = 1
            continue
        axes = axis_buffer[: count[voxel]]
        _seed_axes(mass[voxel], cone_points[count[voxel]], grid, neighbours, axes)

        # Gather the points that carry mass at the start of `points`.
        size = 0
        for point in range(len(grid)):
            if mass[voxel, point] > _NEGLIGIBLE_MASS:
                for xyz in range(3):
                    points[xyz, size] = grid[point, xyz]
                points[_MASS_ROW, size] = mass[voxel, point]
                size += 1
        _settle(points, axes, widths[voxel], size)

        # Rotate the axes from the eigenframe to the gradients' frame: peaks = axes @ frame.
        for fiber in range(len(axes)):
            for xyz in range(3):
                for k in range(3):
                    peaks[voxel, fiber, xyz] += axes[fiber, k] * frames[voxel, k, xyz]
    return peaks, widths


@compiled
def _seed_axes(
    mass: np.ndarray, cone_points: int, grid: np.ndarray, neighbours: np.ndarray, axes: np.ndarray
) -> None:
    """Fill `axes` (fiber, 3) with the grid points from which one voxel's peaks start.

    The highest point is taken, one fiber's mass around it is removed, and so on. The cone in which
    the prior allows no other fiber is always removed, so that one sharp lobe is not taken twice.
    """
    remaining = mass.copy()
    for fiber in range(len(axes)):
        highest = 0
        height = remaining[0]
        for point in range(len(remaining)):
            if remaining[point] > height:
                highest = point
                height = remaining[point]
        for xyz in range(3):
            axes[fiber, xyz] = grid[highest, xyz]

        is_last = fiber == len(axes) - 1
        to_remove = np.float32(0 if is_last else _REMOVED_SHARE / len(axes))
        nearby = neighbours[highest, : max(_MAX_REMOVED_POINTS, cone_points)]
        for rank, point in enumerate(nearby):
            if to_remove <= 0 and rank >= cone_points:
                break
            to_remove -= remaining[point]
            remaining[point] = 0


@compiled
def _settle(points: np.ndarray, axes: np.ndarray, widths: np.ndarray, size: int) -> None:
    """Move `axes` (fiber, 3) in place towards the spherical median of the points nearest to each.

    A step is one of iteratively reweighted least squares: the new axis is along the sum of the
    points, each weighted by mass · cosine / sine. `widths` (fiber,) gets each lobe's mean sine.
    The first `size` columns of `points` are used. Its rows are x, y, z, the mass, and work space.
    """
    x = points[0]
    y = points[1]
    z = points[2]
    mass = points[_MASS_ROW]
    nearest = points[_NEAREST_ROW]
    for _ in range(_MEDIAN_STEPS):
        # Find each point's cosine with each axis, and the largest of them in size.
        nearest[:size] = 0
        for fiber in range(len(axes)):
            axis_x = axes[fiber, 0]
            axis_y = axes[fiber, 1]
            axis_z = axes[fiber, 2]
            cosine = points[_FIRST_COSINE_ROW + fiber]
            for point in range(size):
                cosine[point] = axis_x * x[point] + axis_y * y[point] + axis_z * z[point]
                nearest[point] = max(nearest[point], abs(cosine[point]))

        # Move each axis, using only the points that are nearest to it.
        for fiber in range(len(axes)):
            cosine = points[_FIRST_COSINE_ROW + fiber]
            sum_x = sum_y = sum_z = np.float32(0)
            lobe_mass = sine_sum = np.float32(0)
            for point in range(size):
                in_lobe = abs(cosine[point]) >= nearest[point]
                point_mass = mass[point] if in_lobe else np.float32(0)
                sine = np.sqrt(np.float32(_SOFTENED_ONE) - cosine[point] * cosine[point])
                weight = point_mass * cosine[point] / sine
                sum_x += weight * x[point]
                sum_y += weight * y[point]
                sum_z += weight * z[point]
                lobe_mass += point_mass
                sine_sum += point_mass * sine
            norm = np.sqrt(sum_x * sum_x + sum_y * sum_y + sum_z * sum_z)
            if norm > 0:
                widths[fiber] = sine_sum / lobe_mass
                axes[fiber, 0] = sum_x / norm
                axes[fiber, 1] = sum_y / norm
                axes[fiber, 2] = sum_z / norm
            else:
                widths[fiber] = 1
