"""A subject's report, built from its derivatives alone."""

from pathlib import Path
from typing import Any

import numpy as np

from lfibids.errors import NothingMatchedError
from lfibids.inference.core.flags import MEANINGS
from lfibids.io.formats.images import open_image
from lfibids.io.outputs.bundle_tables import FOLLOWED, read_interval
from lfibids.io.outputs.derivatives import FitFiles, report_path
from lfibids.io.outputs.summaries import read_summaries
from lfibids.physics.model import MAX_FIBERS
from lfibids.physics.sphere import unit
from lfibids.reports.crossing import SIDE, Fibers, crossing_figure, find_crossing, spreads
from lfibids.reports.page import png, units, write_page
from lfibids.reports.posteriors import voxel_figure
from lfibids.reports.slices import Slicer
from lfibids.reports.tracts import overview_figure
from lfibids.reports.verdict import concerns, knowledge, region_of, reliability
from lfibids.reports.volumes import volumes_figure

# More bundles than this get one small overview, which keeps the page to a few megabytes.
_MOST_IN_FULL = 6
_FULL_SHADE = 0.8  # the intra-neurite fraction that is drawn white
_FOLLOWED_COLOUR, _ASTRAY_COLOUR = np.array([0.0, 0.55, 1.0]), np.array([1.0, 0.45, 0.0])


def write_report(output: Path, subject: str) -> Path:
    """One page for all the subject's fits in `output`."""
    fits = [_section(files, summary) for files, summary in read_summaries(output, subject)]
    if not fits:
        raise NothingMatchedError(f"{output} holds no fit of sub-{subject}. Fit it first")
    return write_page(report_path(output, subject), "subject.html", subject=subject, fits=fits)


def _section(files: FitFiles, summary: dict[str, Any]) -> dict[str, Any]:
    maps, quantities = _Maps(files), summary["Quantities"]
    mask, zin, axes = maps.mask, maps.read("zin_mean"), maps.axes("dir")
    # Revision 1 has no zstick, no fans, and a Watson density; smdelta has no dispersion at all.
    whole = "zstick_mean" if "zstick" in quantities else "zin_voxel"
    fan_axes = maps.axes("fandir") if "fan" in quantities else unit(np.cross(axes, [0.3, 0.5, 0.8]))
    odi, fan = (
        maps.read(f"{name}_mean") if name in quantities else 0 * zin for name in ("odi", "fan")
    )
    # Fibers are in falling order of zin, so the n-th needs there to be at least n.
    at_least = maps.read("nfibers_prob")[..., :0:-1].cumsum(3)[..., ::-1]
    fibers, shade = Fibers(axes, fan_axes, zin, odi, fan, at_least), maps.read(whole)
    slicer = Slicer(mask, maps.affine, np.nansum(zin, 3))

    section = summary | {
        "name": f"{files.source}, {files.model}",
        "concerns": concerns(summary),
        "region": region_of(summary),
        "reliability": reliability(summary),
        "knowledge": knowledge(summary),
        "anatomy": _anatomy(slicer, maps, fibers, whole),
        "parameters": _parameters(slicer, maps, quantities),
        "quality": _quality(slicer, maps),
        "examples": [],
        "crossing": None,
        "volumes": None,
        "bundles": _bundles(slicer, maps, shade, quantities),
    }
    if "gain" in summary.get("Volumes", {}):
        section["volumes"] = png(
            volumes_figure(summary["Volumes"], summary["OutlyingSlices"], mask.shape)
        )
    if np.isfinite(zin).any():
        place, normal = find_crossing(slicer, fibers, shade)
        figure = crossing_figure(slicer, fibers, shade, place, normal)
        section["crossing"] = {
            "png": png(figure),
            "where": slicer.locate(shade, place, SIDE, normal),
        }
    for example in summary["Examples"]:
        at = np.unravel_index(example["index"], mask.shape)
        spread = spreads(axes[at], fan_axes[at], odi[at], fan[at])
        section["examples"].append(
            {
                "position": tuple(map(int, at)),
                "where": slicer.locate(shade, slicer.place(example["index"]), 3),
                "png": png(voxel_figure(example, quantities, summary["Protocol"], spread)),
            }
        )
    return section


class _Maps:
    def __init__(self, files: FitFiles) -> None:
        image = open_image(files.mask)
        self.files, self.mask, self.affine = files, next(image.read()) > 0, image.grid.affine

    def read(self, name: str) -> np.ndarray:
        """With NaN outside the mask."""
        volumes = [
            np.where(self.mask, x, np.float32("nan"))
            for x in open_image(self.files.map(name)).read()
        ]
        return volumes[0] if len(volumes) == 1 else np.stack(volumes, -1)

    def axes(self, name: str) -> np.ndarray:
        return self.read(name).reshape(*self.mask.shape, MAX_FIBERS, 3)


def _bundles(
    slicer: Slicer, maps: _Maps, shade: np.ndarray, quantities: dict[str, Any]
) -> dict[str, Any]:
    """Where the bundles lie, and their profiles: in full for a few, and else in one overview."""
    files = maps.files
    names, drawn = files.bundles("profile.tsv"), files.bundles("profile.png")
    section: dict[str, Any] = {"where": None, "overview": None, "figures": {}}
    if files.path(FOLLOWED).exists():
        followed = next(open_image(files.path(FOLLOWED)).read())[..., None]
        grey = np.nan_to_num(shade)[..., None] / _FULL_SHADE
        colour = followed * _FOLLOWED_COLOUR + (1 - followed) * _ASTRAY_COLOUR
        image = np.where(np.isfinite(followed), 0.45 * grey + 0.55 * colour, grey)
        label = "The bundles' voxels: blue where a fiber follows them, and orange where none does"
        section["where"] = slicer.view(image, label)
    if 0 < len(drawn) <= _MOST_IN_FULL:
        section["figures"] = {name: files.tract(name, "profile.png").read_bytes() for name in drawn}
    elif names:
        profiles = {name: read_interval(files, name, "awf") for name in names}
        section["overview"] = png(overview_figure(profiles, quantities["awf"]["range"]))
    return section


def _anatomy(slicer: Slicer, maps: _Maps, fibers: Fibers, whole: str) -> list[dict[str, Any]]:
    colours = np.nansum(np.abs(fibers.axes) * fibers.zin[..., None], 3)
    brightness = colours.max(3, keepdims=True)
    if brightness.any():
        full = np.percentile(brightness[brightness > 0], 75)
        colours *= np.minimum(brightness / full, 1) ** 0.7 / np.maximum(brightness, 1e-6)
    label = f"Intra-neurite signal fraction of the voxel ({whole.split('_')[0]})"
    shade = maps.read(whole)
    top = 1 if (shade > 0.8).sum() > 0.05 * maps.mask.sum() else 0.8
    return [
        slicer.view(shade, label, (0, top), "gray"),
        slicer.view(
            colours, "All fibers' directions: red is left–right, green front–back, blue up–down"
        ),
        slicer.view(maps.read("nfibers"), "Number of fibers", (-0.5, 3.5), steps=4),
    ]


def _parameters(slicer: Slicer, maps: _Maps, quantities: dict[str, Any]) -> list[dict[str, Any]]:
    views = []
    for name, quantity in quantities.items():
        size = maps.read(f"{name}_hdrsize")
        if size.ndim > 3:
            with np.errstate(invalid="ignore"):
                size = np.nansum(size, 3) / np.isfinite(size).sum(3)
        mean = maps.read(
            f"{name}_voxel" if maps.files.map(f"{name}_voxel").exists() else f"{name}_mean"
        )
        views.append(
            slicer.view(
                mean, f"{name}: {quantity['description']} ({units(quantity)})", quantity["range"]
            )
        )
        views.append(
            slicer.view(size, f"{name}: interval, as a share of its range", (0, 1), "magma")
        )
    return views


def _quality(slicer: Slicer, maps: _Maps) -> list[dict[str, Any]]:
    path = maps.files.reference
    reference = next(open_image(path).read()) if path.exists() else maps.read("s0")
    bits = " + ".join(f"{bit} {meaning}" for bit, meaning in MEANINGS.items())
    views = [
        slicer.view(
            reference, "A b=0 volume, and the mask in red", colours="gray", outline=maps.mask
        ),
        slicer.view(maps.read("sigma"), "Noise σ (image units)", colours="cividis"),
        slicer.view(maps.read("misfit"), "Misfit (residual RMS / σ)", (0, 2), "coolwarm"),
        slicer.view(maps.read("flags"), f"Flags: {bits}", (-0.5, 17.5), "turbo", steps=18),
    ]
    if maps.files.map("ad").exists():
        spread, rate = np.degrees(maps.read("ad")[..., 0]), maps.read("dr")[..., 0]
        views.append(
            slicer.view(spread, "First fiber's angular uncertainty (degrees)", (0, 20), "magma")
        )
        views.append(slicer.view(rate, "First fiber's detection rate", (0, 1)))
    return views
