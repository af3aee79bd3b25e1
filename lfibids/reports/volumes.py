"""What was found in each volume and slice."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lfibids.inference.scan.repair import LOST_VOLUME


def volumes_figure(
    volumes: dict[str, Any], slices: list[list[int]], shape: tuple[int, ...]
) -> Figure:
    """`slices` are each outlier's axis, level and volume."""
    figure = Figure((13, 3.4))
    gains, outliers = figure.subplots(
        2, 1, sharex=True, gridspec_kw={"left": 0.06, "right": 0.99, "top": 0.97, "bottom": 0.15}
    )
    number, gain = np.array(volumes["volume"]), np.array(volumes["gain"])
    lost = np.array(volumes["outliers"]) > LOST_VOLUME
    gains.scatter(number[~lost], gain[~lost], 12, np.array(volumes["b"])[~lost], cmap="cividis")
    gains.set(ylabel="gain", ylim=(min(gain.min(), 1) - 0.03, max(gain.max(), 1) + 0.03))
    found = np.array(slices, int).reshape(-1, 3)
    for axis in np.unique(found[:, 0]):
        own = found[found[:, 0] == axis]
        outliers.plot(
            own[:, 2], own[:, 1], "s", markersize=4, label=f"outlying slice along {'ijk'[axis]}"
        )
    top = max(shape[axis] for axis in [2, *found[:, 0]])
    if lost.any():
        outliers.vlines(number[lost], -0.5, top - 0.5, "#d55e00", label="blank or damaged volume")
    if lost.any() or len(found):
        outliers.legend(loc="upper right", ncols=4, frameon=False)
    else:
        outliers.text(
            0.5, 0.5, "no outlier", transform=outliers.transAxes, ha="center", va="center"
        )
    outliers.set(
        xlabel="volume (above, brighter is a higher b)", ylabel="slice", ylim=(-0.5, 1.3 * top)
    )
    return figure
