"""Figures of a subject's bundles."""

import io
import threading
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave

from lfibids.inference.core.batches import Arrays
from lfibids.reports.page import DPI, units
from lfibids.tracts.geometry import NODES

_BINS = 40
_LINES: dict[str, dict[str, Any]] = {
    "mean": {"color": "k", "label": "the bundle's mean"},
    "hdrlow": {"color": "k", "linestyle": ":", "label": "its interval"},
    "hdrhigh": {"color": "k", "linestyle": ":"},
    "voxel": {"color": "#d55e00", "linewidth": 1, "label": "all fibers of the voxel"},
}
_TILES_A_ROW = 6


class TractFigure:
    """The central streamline's posteriors in blue, under the whole bundle's profile.

    Laying out the axes takes far longer than drawing the data, so it is done once for all bundles.
    """

    def __init__(self, quantities: Mapping[str, Any]) -> None:
        figure = Figure((13, 5.4), DPI)
        grid = {
            "left": 0.05,
            "right": 0.99,
            "top": 0.97,
            "bottom": 0.09,
            "wspace": 0.3,
            "hspace": 0.3,
        }
        *plots, key = figure.subplots(2, len(quantities) // 2 + 1, gridspec_kw=grid).flat
        self._panels = {}
        for plot, (name, quantity) in zip(plots, quantities.items(), strict=False):
            limits = quantity["range"]
            extent = (-0.5, NODES - 0.5, *limits)
            blank = np.full((_BINS, NODES), np.nan)
            image = plot.imshow(blank, "Blues", origin="lower", extent=extent, aspect="auto")
            lines = {desc: plot.plot(blank[0], **style)[0] for desc, style in _LINES.items()}
            plot.set(
                xlabel="node", ylabel=f"{name} ({units(quantity)})", xlim=extent[:2], ylim=limits
            )
            self._panels[name] = plot, image, lines
        for unused in (*plots[len(quantities) :], key):
            unused.axis("off")
        title = "Blue: the central\nstreamline's posterior"
        key.legend(*plots[0].get_legend_handles_labels(), loc="center", title=title, frameon=False)
        self._canvas = FigureCanvasAgg(figure)
        self._canvas.draw()
        self._background = self._canvas.copy_from_bbox(figure.bbox)
        self._lock = threading.Lock()

    def png(self, samples: Arrays, profiles: Mapping[str, Arrays]) -> bytes:
        """`samples` are each parameter's (node, sample)."""
        with self._lock:
            self._canvas.restore_region(self._background)
            for name, (plot, image, lines) in self._panels.items():
                density = _histograms(samples[name], plot.get_ylim())
                image.set(data=density, clim=(0, max(density.max(), 1)))
                for desc, line in lines.items():
                    line.set_ydata(profiles[name][desc])
                for artist in (image, *lines.values(), *plot.spines.values()):
                    plot.draw_artist(artist)
            pixels = np.array(self._canvas.buffer_rgba())
        imsave(buffer := io.BytesIO(), pixels, format="png", pil_kwargs={"compress_level": 3})
        return buffer.getvalue()


def overview_figure(profiles: Mapping[str, np.ndarray], limits: tuple[float, float]) -> Figure:
    """A small tile for each bundle, from its (low, mean, high; node) profile of one parameter."""
    rows = -(-len(profiles) // _TILES_A_ROW)
    figure = Figure((13, 1.05 * rows))
    # All tiles share one set of axes, in which each is a unit square.
    plot = figure.add_axes((0, 0, 1, 1), xlim=(0, _TILES_A_ROW), ylim=(-rows, 0))
    plot.axis("off")
    for number, (name, profile) in enumerate(profiles.items()):
        row, column = divmod(number, _TILES_A_ROW)
        x = column + np.linspace(0.04, 0.96, NODES)
        bottom, top = -row - 0.95, -row - 0.25
        low, mean, high = np.interp(profile, limits, (bottom, top))
        plot.fill_between(x[[0, -1]], bottom, top, color="0.95", linewidth=0)
        plot.fill_between(x, low, high, color="#a6cee3", linewidth=0)
        plot.plot(x, mean, "k", linewidth=1)
        plot.text(x[0], top + 0.04, name[:28], fontsize=9)
    return figure


def _histograms(samples: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    """(bin, node)"""
    node, _ = known = np.nonzero(np.isfinite(samples))
    return np.histogram2d(samples[known], node, (_BINS, NODES), (limits, (-0.5, NODES - 0.5)))[0]
