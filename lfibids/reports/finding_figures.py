"""A finding drawn on one person's brain in three views, beside everyone's value in it."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from nibabel.affines import apply_affine
from scipy.ndimage import map_coordinates

from lfibids.groups.comparison import ALL
from lfibids.groups.findings import ANATOMY, Finding
from lfibids.io.formats.images import open_image
from lfibids.io.outputs.derivatives import FitFiles
from lfibids.io.outputs.group_changes import Result
from lfibids.reports.people_plots import draw_people
from lfibids.reports.slices import ENDS, PLANES
from lfibids.tracts.geometry import NODES

_BUNDLE, _TISSUE, _ANATOMY = "#56b4e9", "#ff8c00", "#cc79a7"
_MARGIN = 6.0  # mm around all that is drawn
_HEADROOM = 1.4  # keeps the brain darker than the streamlines
_PIXELS = 200
_STREAMLINES = 150  # in a view, at most, so that the brain shows through


def finding_figure(finding: Finding, result: Result, label: str) -> Figure:
    figure = Figure((13, 3.7), layout="constrained")
    *views, dots = figure.subplots(1, 4, width_ratios=[1, 1, 1, 0.85])
    first = finding.stretches[0]
    if first.bundle == ALL:
        named = [(example, slice(0, NODES)) for example in result.examples.values()]
    else:
        named = [(result.examples[x.bundle], x.nodes) for x in finding.stretches]
    files = named[0][0].files
    # Another person's streamlines would lie beside this brain.
    parts = [(example.geometry.curves, nodes) for example, nodes in named if example.files == files]
    whole = np.concatenate([curves for curves, _ in parts])
    marked = [line for curves, nodes in parts for line in curves[:, nodes]]
    centre = (whole if first.bundle == ALL else parts[0][0][:, first.middle]).reshape(-1, 3).mean(0)
    brain = _Brain(files, whole.reshape(-1, 3))
    step = 1 + len(whole) // _STREAMLINES
    colour = _ANATOMY if finding.kind == ANATOMY else _TISSUE
    for view, (normal, plane) in zip(views, PLANES.items(), strict=True):
        brain.draw(view, normal, centre)
        for lines, style in ((list(whole), (_BUNDLE, 0.3)), (marked, (colour, 0.6))):
            flat = [line[:, list(plane)] for line in lines[::step]]
            width = 2.5 if len(flat) == 1 else 0.8
            view.add_collection(LineCollection(flat, colors=[style], linewidths=width))
    views[0].set_title(f"Drawn on {files.source}", loc="left", fontsize=9, parse_math=False)
    draw_people(dots, result.values(first), result.study, label)
    return figure


class _Brain:
    """A fit's b=0 image, cut in the scanner's planes. Without the image, the planes are black."""

    def __init__(self, files: FitFiles, points: np.ndarray) -> None:
        self._volume, self._affine = np.zeros((1, 1, 1), np.float32), np.eye(4)
        if files.reference.exists():
            image = open_image(files.reference)
            self._volume, self._affine = np.nan_to_num(next(image.read())), image.grid.affine
        if files.mask.exists():
            mask = open_image(files.mask)
            inside = apply_affine(mask.grid.affine, np.argwhere(next(mask.read()) > 0))
            points = np.concatenate([points, inside])
        self._middle = (points.min(0) + points.max(0)) / 2
        self._reach = np.ptp(points, axis=0).max() / 2 + _MARGIN
        tissue = self._volume[self._volume > 0]
        self._white = _HEADROOM * float(np.percentile(tissue, 99)) if len(tissue) else 1.0

    def draw(self, view: Axes, normal: int, through: np.ndarray) -> None:
        right, up = PLANES[normal]
        offsets = np.linspace(-self._reach, self._reach, _PIXELS)
        points = np.full((_PIXELS, _PIXELS, 3), through[normal])
        points[..., right] = self._middle[right] + offsets
        points[..., up] = self._middle[up] + offsets[:, None]
        voxels = np.moveaxis(apply_affine(np.linalg.inv(self._affine), points), -1, 0)
        plane = map_coordinates(self._volume, voxels, order=1, mode="grid-constant")
        extent = (*points[0, [0, -1], right], *points[[0, -1], 0, up])
        view.imshow(plane, "gray", vmin=0, vmax=self._white, origin="lower", extent=extent)
        view.set(xlim=extent[:2], ylim=extent[2:], xticks=[], yticks=[])
        for x, end in zip((0.02, 0.95), ENDS[right], strict=True):
            view.text(x, 0.94, end, color="0.85", transform=view.transAxes)
