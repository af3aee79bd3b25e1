"""Maps cut into upright slices, as small images that the page enlarges."""

import io
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.image import imsave
from nibabel import orientations
from nibabel.affines import voxel_sizes
from scipy.ndimage import binary_erosion, find_objects

PLANES = {2: (0, 1), 1: (0, 2), 0: (1, 2)}  # by normal, the RAS axes that run right and up
ENDS = ("LR", "PA", "IS")
_LEAST_SIDE = 8  # voxels across a plane that is worth showing
_MARGIN = 3
_OUTLINE_ZOOM = 4


class Cut(NamedTuple):
    normal: int
    level: int


class Slicer:
    """Cuts volumes on one grid through their mask, with the subject's left at left.

    There is one cut in each plane, where `weight` is greatest near the middle. A slab has only one
    plane worth showing, and gets up to three cuts in that.
    """

    def __init__(
        self, mask: np.ndarray, affine: np.ndarray, weight: np.ndarray | None = None
    ) -> None:
        self._orientation, self._shape = orientations.io_orientation(affine), mask.shape
        self.spacing = voxel_sizes(affine)[np.argsort(self._orientation[:, 0])]
        (tight,) = find_objects(
            orientations.apply_orientation(mask, self._orientation).astype(np.uint8)
        )
        self._box = tuple(
            slice(max(axis.start - _MARGIN, 0), axis.stop + _MARGIN) for axis in tight
        )
        sides = np.array([axis.stop - axis.start for axis in tight])
        normals = [n for n, plane in PLANES.items() if sides[list(plane)].min() >= _LEAST_SIDE]
        normals = normals or [min(PLANES, key=lambda n: sides[n])]
        mass = self.upright(mask * (1 if weight is None else 1e-3 + np.nan_to_num(weight)))
        self.cuts: list[Cut] = []
        for normal in normals:
            totals = mass.sum(PLANES[normal])
            filled = np.flatnonzero(totals)
            if len(normals) == 1:
                levels = np.unique(filled[np.arange(1, 4) * len(filled) // 4])
            else:
                middle = filled[len(filled) // 3 : 2 * len(filled) // 3 + 1]
                levels = middle[[totals[middle].argmax()]]
            self.cuts += [Cut(normal, int(level)) for level in levels]

    def upright(self, volume: np.ndarray) -> np.ndarray:
        """(right, anterior, superior, ...) around the mask."""
        return orientations.apply_orientation(volume, self._orientation)[self._box]

    def slice(self, volume: np.ndarray, cut: Cut) -> np.ndarray:
        """(up, right, ...)"""
        return np.moveaxis(self.upright(volume), cut.normal, 0)[cut.level].swapaxes(0, 1)

    def place(self, index: int) -> np.ndarray:
        """Where the voxel of this flat index lies in an upright volume."""
        marked = np.zeros(self._shape, bool)
        marked.flat[index] = True
        return np.argwhere(self.upright(marked))[0]

    def view(
        self,
        volume: np.ndarray,
        label: str,
        limits: tuple[float, float] | None = None,
        colours: str = "viridis",
        *,
        steps: int = 0,
        outline: np.ndarray | None = None,
        cuts: list[Cut] | None = None,
    ) -> dict[str, Any]:
        """One map, for the page. With `steps` it holds that many integers; with a fourth axis,
        colours. Without `limits`, they follow its values."""
        images = {cut: self.slice(volume, cut).astype(np.float32) for cut in cuts or self.cuts}
        if limits is None:
            known = np.concatenate([image[np.isfinite(image)] for image in images.values()])
            limits = (
                (0, float(f"{1.1 * np.percentile(known, 98):.2g}") or 1) if len(known) else (0, 1)
            )
        palette = colormaps[colours].with_extremes(bad="black")
        palette, panels = palette.resampled(steps) if steps else palette, []
        for cut, image in images.items():
            if image.ndim == 2:
                image = palette((image - limits[0]) / (limits[1] - limits[0]))[..., :3]
            image, (right, up) = np.nan_to_num(image).clip(0, 1), PLANES[cut.normal]
            panel = {
                "width": image.shape[1] * self.spacing[right],
                "height": image.shape[0] * self.spacing[up],
            }
            if outline is not None:
                image, inside = (
                    x.repeat(_OUTLINE_ZOOM, 0).repeat(_OUTLINE_ZOOM, 1)
                    for x in (image, self.slice(outline, cut))
                )
                image[inside & ~binary_erosion(inside, border_value=1)] = (1, 0.1, 0.1)
            imsave(buffer := io.BytesIO(), image, format="png", origin="lower")
            panels.append(panel | {"png": buffer.getvalue(), "ends": ENDS[right], "mark": None})
        scale = [to_hex(colour) for colour in palette(np.linspace(0, 1, steps or 24))]
        ticks = [*range(steps)] if steps else [f"{limit:g}" for limit in limits]
        return {
            "label": label,
            "panels": panels,
            "scale": scale if volume.ndim == 3 else [],
            "ticks": ticks,
            "steps": steps,
        }

    def locate(
        self, volume: np.ndarray, place: np.ndarray, side: int = 1, normal: int | None = None
    ) -> dict[str, Any]:
        """A view through `place`, with a square of this `side` marked around it."""
        normals = dict.fromkeys(cut.normal for cut in self.cuts) if normal is None else [normal]
        cuts, shape = [Cut(n, int(place[n])) for n in normals], self.upright(volume).shape
        view = self.view(volume, "", colours="gray", cuts=cuts)
        for panel, cut in zip(view["panels"], cuts, strict=True):
            sizes, centre = (np.take(x, PLANES[cut.normal]) for x in (shape, place))
            panel["mark"] = 100 * np.r_[(centre + 0.5) / sizes, np.minimum(side / sizes, 1)]
        return view | {"scale": []}
