"""Mosaics of maps, and fibers drawn over a crossing."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from nibabel import orientations
from nibabel.affines import voxel_sizes
from scipy.ndimage import find_objects, uniform_filter

_SLICES = 4
_PLANES = {2: (0, 1), 1: (0, 2), 0: (1, 2)}  # the RAS axes that run right and up
_ENDS = ("LR", "PA", "IS")


class Slicer:
    """Cuts volumes on one grid into upright slices through its mask, the subject's left at left."""

    def __init__(self, mask: np.ndarray, affine: np.ndarray) -> None:
        self._orientation = orientations.io_orientation(affine)
        mask = orientations.apply_orientation(mask, self._orientation)
        (self._box,) = find_objects(mask.astype(np.uint8))
        shape = mask[self._box].shape
        self.normal = int(np.argmin(shape)) if min(shape[:2]) < min(shape[2], 6) else 2
        self.plane = _PLANES[self.normal]
        spacing = voxel_sizes(affine)[np.argsort(self._orientation[:, 0])]
        self.aspect = spacing[self.plane[1]] / spacing[self.plane[0]]
        filled = np.flatnonzero(mask[self._box].any(self.plane))
        self.levels = np.unique(filled[((np.arange(_SLICES) + 1) * len(filled)) // (_SLICES + 1)])

    def upright(self, volume: np.ndarray) -> np.ndarray:
        """(slice, up, right, ...)"""
        volume = orientations.apply_orientation(volume, self._orientation)[self._box]
        return np.moveaxis(volume, (self.normal, *self.plane[::-1]), (0, 1, 2))

    def tiles(self, volume: np.ndarray) -> np.ndarray:
        chosen = self.upright(volume)[self.levels].astype(np.float32)
        gap = [(0, 0), (0, 0), (1, 1)] + [(0, 0)] * (chosen.ndim - 3)
        return np.concatenate(np.pad(chosen, gap, constant_values=np.nan), axis=1)

    def mosaic(
        self,
        volume: np.ndarray,
        label: str,
        limits: tuple[float, float] | None = None,
        colours: str = "viridis",
        *,
        steps: int = 0,
        outline: np.ndarray | None = None,
    ) -> Figure:
        """One map. With `steps` it holds that many integers; with a fourth axis, colours."""
        image, figure = self.tiles(volume), Figure((6.4, 2.5))
        axes = figure.add_axes((0.03, 0.02, 0.82, 0.85), facecolor="black")
        if limits is None:
            known = image[np.isfinite(image)]
            limits = (0, 1.15 * np.percentile(known, 98) if len(known) else 1)
        palette = colormaps[colours].resampled(steps) if steps else colormaps[colours]
        shown = self._show(
            axes, np.nan_to_num(image).clip(0, 1) if image.ndim == 3 else image, limits, palette
        )
        if outline is not None and min(image.shape[:2]) > 1:
            axes.contour(np.nan_to_num(self.tiles(outline)), [0.5], colors="red", linewidths=0.7)
        if image.ndim == 2:
            bar = figure.add_axes((0.89, 0.08, 0.02, 0.75))
            figure.colorbar(shown, bar, ticks=range(steps) if steps else None)
        figure.text(0.03, 0.9, label)
        return figure

    def crossing(
        self, count: np.ndarray, axes_: np.ndarray, zin: np.ndarray, shade: np.ndarray
    ) -> Figure:
        """The fibers (X, Y, Z, fiber, 3) where a slice has most crossings, over `shade`."""
        side = 22
        crossings = self.upright((count >= 2) * np.nan_to_num(zin[..., 1]))
        density = uniform_filter(crossings, (1, side, side), mode="constant")
        level, *centre = np.unravel_index(density.argmax(), density.shape)
        corner = np.clip(
            np.array(centre) - side // 2, 0, np.maximum(np.array(density.shape[1:]) - side, 0)
        )
        window = (level, *(slice(start, start + side) for start in corner))
        vectors, weight, background = (self.upright(x)[window] for x in (axes_, zin, shade))

        figure = Figure((7, 6.4))
        axes = figure.add_axes((0.04, 0.02, 0.92, 0.96), facecolor="black")
        self._show(axes, background, (0, 2.5), colormaps["gray"])
        up, right, fiber = np.nonzero(np.isfinite(weight))
        vectors = vectors[up, right, fiber]
        reach = (
            vectors[:, self.plane]
            * [1, 1 / self.aspect]
            * 0.6
            * np.sqrt(weight[up, right, fiber])[:, None]
        )
        middle = np.column_stack([right, up])
        segments = list(np.stack([middle - reach, middle + reach], 1))
        axes.add_collection(
            LineCollection(segments, colors=np.abs(vectors).clip(0, 1), linewidths=2)
        )
        return figure

    def _show(self, axes: Any, image: np.ndarray, limits: tuple[float, float], palette: Any) -> Any:
        options = {"origin": "lower", "aspect": self.aspect, "interpolation": "nearest"}
        shown = axes.imshow(image, cmap=palette, vmin=limits[0], vmax=limits[1], **options)
        axes.set(xticks=[], yticks=[])
        for x, letter, align in zip(
            (-0.005, 1.005), _ENDS[self.plane[0]], ("right", "left"), strict=True
        ):
            axes.text(
                x, 0.5, letter, transform=axes.transAxes, ha=align, va="center", weight="bold"
            )
        return shown
