"""Figures of posteriors: in one voxel, and along a bundle."""

from functools import cache
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lfibids.inference.fibers.odf import ODF_DEGREE
from lfibids.inference.microstructure.demix import spline_basis
from lfibids.physics.sphere import real_harmonics, unit
from lfibids.reports.page import units

_COLOURS = ("#0072b2", "#d55e00", "#009e73")


def voxel_figure(
    example: dict[str, Any],
    quantities: dict[str, Any],
    protocol: dict[str, Any],
    spreads: np.ndarray,
) -> Figure:
    """The ODF and the demixed curves above, and each parameter's posteriors below.

    `spreads` (fiber, 2, 3) are each fan's two standard deviations.
    """
    shells = protocol["bvals"][1:]
    shapes, echoes = (
        protocol.get(key, [])[1:] or [x] * len(shells) for key, x in (("shapes", 1), ("echoes", 0))
    )
    telling = sorted(
        (s for s, b in enumerate(shells) if b * abs(shapes[s]) > 0.05), key=shells.__getitem__
    )
    figure, axes = Figure((13, 5)), np.array(example["axes"])
    _draw_odf(figure.add_axes((0.01, 0.5, 0.2, 0.42)), np.array(example["odf"]), axes, spreads)
    t, shell = np.linspace(0, 1, 50), np.array(example["shell"])
    for i, decrements in enumerate(np.array(example["decrements"])):
        plot = figure.add_axes((0.28 + 0.245 * i, 0.55, 0.2, 0.39))
        for s in np.take(
            telling, np.unique(np.linspace(0, len(telling) - 1, 4).round().astype(int))
        ):
            points = (np.array(example[key])[i, shell == s] for key in ("t", "data"))
            colour = ("#000000", "#cc79a7", "#e69f00", "#56b4e9")[len(plot.lines) // 2]
            plot.plot(*points, ".", color=colour, markersize=3)
            plot.plot(
                t,
                spline_basis(t) @ decrements[s],
                color=colour,
                label=f"b={1000 * shells[s]:.0f}"
                + f", shape {shapes[s]:g}" * (shapes[s] != 1)
                + f", TE {echoes[s]:g}" * bool(echoes[s]),
            )
        plot.set_title(f"fiber {i + 1}", color=_COLOURS[i], y=1.0)
        plot.set(xlabel="squared cosine to the fiber", xticks=[0, 0.5, 1])
        if i == 0:
            plot.set_ylabel("centred S/S0")
            plot.legend(frameon=False)

    width = 0.98 / len(example["posteriors"])
    for column, (name, fibers) in enumerate(example["posteriors"].items()):
        plot, limits = (
            figure.add_axes((0.02 + column * width, 0.14, 0.78 * width, 0.28)),
            quantities[name]["range"],
        )
        top = max(max(fiber["histogram"]) for fiber in fibers)
        for i, fiber in enumerate(fibers):
            edges = np.linspace(limits[0], limits[1], len(fiber["histogram"]) + 1)
            plot.stairs(
                np.array(fiber["histogram"]) / top, edges, fill=True, alpha=0.45, color=_COLOURS[i]
            )
            lows, highs = np.array(fiber["hdr"]).T
            plot.hlines([-0.08 * (i + 1)] * len(lows), lows, highs, _COLOURS[i], linewidth=3)
        plot.set(
            xlabel=f"{name}\n({units(quantities[name])})", xlim=limits, xticks=limits, yticks=[]
        )
    return figure


@cache
def _disc() -> tuple[np.ndarray, np.ndarray]:
    """The pixels of the upper half sphere in an equal-area view, and the harmonics there."""
    x, y = np.meshgrid(*[np.linspace(-1, 1, 61)] * 2)
    inside, square = x**2 + y**2 <= 1, x**2 + y**2
    stretch = np.sqrt(2 - square[inside])
    points = np.column_stack([x[inside] * stretch, y[inside] * stretch, 1 - square[inside]])
    return inside, np.hstack([real_harmonics(points, d) for d in range(0, ODF_DEGREE + 1, 2)])


def _draw_odf(plot: Any, coefficients: np.ndarray, axes: np.ndarray, spreads: np.ndarray) -> None:
    inside, harmonics = _disc()
    image = np.full(inside.shape, np.nan)
    image[inside] = harmonics @ coefficients
    plot.imshow(image, "magma", origin="lower", extent=(-1, 1, -1, 1), vmin=0)
    turn = np.linspace(0, 2 * np.pi, 120)[:, None]
    for axis, (wide, narrow), colour in zip(axes, spreads, _COLOURS, strict=False):
        ring = unit(np.vstack([axis, axis + np.cos(turn) * wide + np.sin(turn) * narrow]))
        ring *= np.where(ring[:, 2:] < 0, -1, 1)
        x, y = (ring[:, :2] / np.sqrt(1 + ring[:, 2:])).T
        plot.scatter(x, y, [25] + [3] * len(turn), colour, clip_on=False)
    for position, letter in (((-1.15, 0), "L"), ((1.15, 0), "R"), ((0, -1.15), "P")):
        plot.text(*position, letter, ha="center", va="center", weight="bold")
    plot.set_title("ODF and fans, from above")
    plot.axis("off")
