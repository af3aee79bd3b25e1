"""Fibers and their fans, drawn over a crossing."""

from typing import NamedTuple

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from scipy.ndimage import uniform_filter

from lfibids.physics.bingham import dispersion_indices
from lfibids.physics.sphere import unit
from lfibids.reports.slices import ENDS, PLANES, Cut, Slicer

SIDE = 17
# Probabilities, and a fiber's opacity at each. A second scan finds under a third of the second
# fibers whose probability is below 0.7, and most of those above 0.9.
_OPACITY = ((0.6, 0.9), (0.2, 0.95))


class Fibers(NamedTuple):
    """Volumes (X, Y, Z, fiber, ...)."""

    axes: np.ndarray
    fan_axes: np.ndarray
    zin: np.ndarray
    odi: np.ndarray
    fan: np.ndarray
    probability: np.ndarray  # that the voxel has at least so many fibers


def spreads(axes: np.ndarray, fan_axes: np.ndarray, odi: np.ndarray, fan: np.ndarray) -> np.ndarray:
    """(..., 2, 3) one standard deviation of the axons' direction, along the fan and across it."""
    narrow, wide = (
        np.sqrt(np.tan(x * np.pi / 2) / 2)[..., None] for x in dispersion_indices(odi, fan)
    )
    return np.stack([np.minimum(wide, 0.8) * fan_axes, narrow * np.cross(axes, fan_axes)], -2)


def find_crossing(slicer: Slicer, fibers: Fibers, shade: np.ndarray) -> tuple[np.ndarray, int]:
    """The middle of the deepest patch of crossings, and the normal of their plane."""
    best = (-1.0, np.zeros(3, int), 2)
    axes, zin, white = (np.nan_to_num(slicer.upright(x)) for x in (fibers.axes, fibers.zin, shade))
    for normal in dict.fromkeys(cut.normal for cut in slicer.cuts):
        flat = zin * (1 - axes[..., normal] ** 2) ** 2
        size = np.where(np.arange(3) == normal, 1, SIDE // 2)
        density = uniform_filter((flat[..., :2].min(3) + 0.01) * white, size, mode="constant")
        if density.max() > best[0]:
            best = (
                density.max(),
                np.array(np.unravel_index(density.argmax(), density.shape)),
                normal,
            )
    _, place, normal = best
    half = np.where(np.arange(3) == normal, 0, np.minimum(SIDE, white.shape) // 2)
    return place.clip(half, np.maximum(white.shape - half - 1, half)), normal


def crossing_figure(
    slicer: Slicer, fibers: Fibers, shade: np.ndarray, place: np.ndarray, normal: int
) -> Figure:
    plane, cut = list(PLANES[normal]), Cut(normal, int(place[normal]))
    window = tuple(slice(max(at - SIDE // 2, 0), at + SIDE // 2 + 1) for at in place[plane[::-1]])
    background, *near = (slicer.slice(x, cut)[window] for x in (shade, *fibers))
    up, right, _ = present = np.nonzero(np.isfinite(near[2]))
    axes, fan_axes, zin, odi, fan, probability = (x[present] for x in near)

    # Each fiber is a bow tie: as long as its zin, and as wide as its spread within the plane.
    along = axes[:, plane]
    across = unit(along[:, ::-1] * [-1, 1])
    width = np.linalg.norm(
        np.einsum("fkd,fd->fk", spreads(axes, fan_axes, odi, fan)[..., plane], across), axis=1
    )
    edges = along[:, None] + np.maximum(width, 0.05)[:, None, None] * across[:, None] * [[1], [-1]]
    aspect = slicer.spacing[plane[1]] / slicer.spacing[plane[0]]
    corners = np.concatenate([edges, -edges[:, ::-1]], 1) * [1, 1 / aspect]
    corners = corners * 0.62 * np.sqrt(zin)[:, None, None] + np.column_stack([right, up])[:, None]

    figure = Figure((8, 8))
    plot = figure.add_axes((0.03, 0.01, 0.94, 0.98), facecolor="black", xticks=[], yticks=[])
    plot.imshow(np.nan_to_num(background), "gray", vmin=0, vmax=3, origin="lower", aspect=aspect)
    colours = np.abs(axes) / np.abs(axes).max(1, keepdims=True)
    opacity = np.interp(probability, *_OPACITY)
    rgba = np.column_stack([0.2 + 0.8 * colours, opacity])
    plot.add_collection(PolyCollection(list(corners), color=rgba, linewidths=0.5))
    for x, letter, align in zip((-0.005, 1.005), ENDS[plane[0]], ("right", "left"), strict=True):
        plot.text(x, 0.5, letter, transform=plot.transAxes, ha=align, va="center", weight="bold")
    return figure
