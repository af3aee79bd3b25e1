"""A subject's report, built from its derivatives alone."""

from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from lfibids.errors import NothingMatchedError
from lfibids.io.formats.images import open_image
from lfibids.io.outputs.derivatives import FitFiles
from lfibids.io.outputs.summaries import read_summaries
from lfibids.physics.model import MAX_FIBERS
from lfibids.reports.page import png, units, write_page
from lfibids.reports.posteriors import voxel_figure
from lfibids.reports.slices import Slicer
from lfibids.reports.verdict import concerns, knowledge


def write_report(output: Path, subject: str) -> Path:
    """One page for all the subject's fits in `output`."""
    fits = [_section(files, summary) for files, summary in read_summaries(output, subject)]
    if not fits:
        raise NothingMatchedError(f"{output} holds no fit of sub-{subject}. Fit it first")
    return write_page(output / f"sub-{subject}.html", "subject.html", subject=subject, fits=fits)


def _section(files: FitFiles, summary: dict[str, Any]) -> dict[str, Any]:
    def read(name: str, volumes: int = 1) -> np.ndarray:
        stack = np.stack(list(islice(open_image(files.map(name)).read(), volumes)), -1)
        return stack[..., 0] if volumes == 1 else stack

    mask_image = open_image(files.mask)
    mask = next(mask_image.read()) > 0
    slicer, quantities = Slicer(mask, mask_image.grid.affine), summary["Quantities"]
    count, flags = (np.where(mask, read(name), np.nan) for name in ("nfibers", "flags"))
    axes, zin = (
        read("dir", 3 * MAX_FIBERS).reshape(*mask.shape, -1, 3),
        read("zin_mean", MAX_FIBERS),
    )
    colours = np.abs(axes[..., 0, :]) * np.minimum(1, 2.5 * zin[..., :1])
    quality = [
        slicer.mosaic(read("s0"), "S0 (image units), and the mask", colours="gray", outline=mask),
        slicer.mosaic(read("sigma"), "Noise σ (image units)", colours="cividis"),
        slicer.mosaic(count, "Fibers", (-0.5, 3.5), steps=4),
        slicer.mosaic(colours, "First fiber: red is left–right, green front–back, blue up–down"),
        slicer.mosaic(read("misfit"), "Misfit (residual RMS / σ)", (0, 2), "coolwarm"),
        slicer.mosaic(
            flags,
            "Flags: 1 unusable + 2 noise out of range + 4 poor fit",
            (-0.5, 7.5),
            "turbo",
            steps=8,
        ),
    ]
    if files.map("ad").exists():
        spread = np.degrees(read("ad"))
        quality.append(
            slicer.mosaic(spread, "First fiber's angular dispersion (degrees)", (0, 20), "magma")
        )
        quality.append(slicer.mosaic(read("dr"), "First fiber's detection rate", (0, 1)))
    parameters = []
    for name, quantity in quantities.items():
        label = f"{name} ({units(quantity)}), posterior mean"
        parameters.append(slicer.mosaic(read(f"{name}_mean"), label, quantity["range"]))
        label = f"{name}, interval size (share of its range)"
        parameters.append(slicer.mosaic(read(f"{name}_hdrsize"), label, (0, 1), "magma"))

    shells = summary["Protocol"]["bvals"][1:]
    return summary | {
        "name": f"{files.source}, {files.model}",
        "concerns": concerns(summary),
        "knowledge": knowledge(summary),
        "quality": [png(figure) for figure in quality],
        "parameters": [png(figure) for figure in parameters],
        "crossing": png(slicer.crossing(count, axes, zin, read("zin_voxel"))),
        "voxels": {
            tuple(map(int, np.unravel_index(example["index"], mask.shape))): png(
                voxel_figure(example, quantities, shells)
            )
            for example in summary["Examples"]
        },
        "tracts": {
            name: files.tract(name, "profile.png").read_bytes()
            for name in files.bundles("profile.png")
        },
    }
