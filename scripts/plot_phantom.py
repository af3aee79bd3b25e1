"""Draw the README's picture from the results of `make demo`."""

from pathlib import Path

import nibabel as nib
import numpy as np
from matplotlib.figure import Figure

from lfibids.io.formats.bids_tables import read_tsv
from lfibids.io.outputs.derivatives import FitFiles
from lfibids.physics.phantom import BUNDLES

ROOT = Path(__file__).parents[1]
FILES = FitFiles(ROOT / "demo" / "out" / "sub-01" / "dwi", "sub-01", "smwatson")


def main() -> None:
    figure = Figure((11, 3.5), layout="constrained")
    picture, *panels = figure.subplots(1, 3, width_ratios=[1.15, 1, 1])

    images = [nib.as_closest_canonical(nib.load(FILES.map(name))) for name in ("dir", "da_mean")]
    axes, da = (image.get_fdata()[:, :, image.shape[2] // 2] for image in images)
    x, y, fiber = np.nonzero(np.isfinite(da))
    u, v, _ = axes.reshape(*da.shape, 3)[x, y, fiber].T
    plain = {"headwidth": 0, "headlength": 0, "headaxislength": 0, "pivot": "middle"}
    sticks = picture.quiver(
        x, y, u, v, da[x, y, fiber], units="xy", scale=1, width=0.25, clim=(1, 2.8), **plain
    )
    picture.set(xlim=(7, 32), ylim=(7, 32), xticks=[], yticks=[], aspect=1, title="each fiber's da")
    figure.colorbar(sticks, label="µm²/ms")

    for panel, (name, bundle) in zip(panels, BUNDLES.items(), strict=True):
        rows = [r for r in read_tsv(FILES.tract(name, "profile.tsv")) if r["parameter"] == "da"]
        mean, low, high, voxel = (
            [float(row[key]) for row in rows] for key in ("mean", "low", "high", "voxel_mean")
        )
        panel.fill_between(range(len(rows)), low, high, alpha=0.15, label="95% interval")
        panel.plot(voxel, "C1", label="the voxel's average")
        panel.plot(mean, "C0", label="the bundle's own fiber")
        panel.axhline(bundle.da, color="k", linestyle=":", label="truth")
        panel.set(title=f"along the {name} bundle", xlabel="node", ylabel="da (µm²/ms)")
        panel.set(xlim=(0, len(rows) - 1), ylim=(0.2, 3))
    panels[-1].legend(loc="lower center", frameon=False)
    figure.savefig(ROOT / "docs" / "images" / "phantom.png", dpi=90)


if __name__ == "__main__":
    main()
