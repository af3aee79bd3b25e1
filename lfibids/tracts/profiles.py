"""Each fiber's own parameters along a bundle."""

import numpy as np

from lfibids.inference.core.batches import Arrays, take
from lfibids.inference.core.flags import doubtful
from lfibids.inference.maps import fiber_order
from lfibids.inference.stages import Stages
from lfibids.physics.model import Model
from lfibids.tracts.points import BundlePoints

SUMMARIES = ("mean", "hdrlow", "hdrhigh")


def point_values(model: Model, voxels: Arrays, maps: Arrays, points: BundlePoints) -> Arrays:
    """(streamline, node) the maps of the fiber that follows the bundle; NaN where none does."""
    followed = points.followed
    voxel = points.voxel[followed]
    # The maps order a voxel's fibers by zin, and the stages' arrays as they were found.
    order = fiber_order({"zin_mean": voxels["zin_mean"][voxel]})
    fiber = (order == points.fiber[followed, None]).argmax(1)
    places = np.flatnonzero(points.inside)[followed]

    def on_curves(values: np.ndarray) -> np.ndarray:
        full = np.full(points.inside.shape, np.nan, np.float32)
        full.flat[places] = values
        return full

    names = [f"{name}_{summary}" for name in model.quantities for summary in SUMMARIES]
    names += [f"{name}_voxel" for name in model.fiber_quantities] + ["nfibers", "flags", "misfit"]
    values = {
        name: on_curves(maps[name][voxel, fiber] if maps[name].ndim == 2 else maps[name][voxel])
        for name in names
    }
    values["angle"] = on_curves(points.angle[followed])
    values["doubtful"] = on_curves(doubtful(voxels)[voxel])
    return values


def profile(values: Arrays, name: str) -> Arrays:
    """One parameter's mean over streamlines at each node, with its interval.

    The bounds are averaged, as if all points erred together. They largely do: they share voxels,
    and the prior pulls alike on all. So more streamlines never narrow the interval.
    """
    present = np.isfinite(values[f"{name}_mean"]) & (values["doubtful"] == 0)
    result = {"streamlines": present.sum(0)}
    for desc in (*SUMMARIES, "voxel"):
        at_points = values.get(f"{name}_{desc}", values[f"{name}_mean"])
        with np.errstate(invalid="ignore"):
            result[desc] = np.where(present, at_points, 0).sum(0, dtype=float) / present.sum(0)
    return result


def voxels_visited(points: BundlePoints) -> np.ndarray:
    """(node,) how many different voxels each node's values come from."""
    nodes = points.inside.shape[1]
    visits = np.unique((points.voxel.astype(np.int64) * nodes + points.node)[points.followed])
    return np.bincount(visits % nodes, minlength=nodes)


def streamline_samples(
    stages: Stages, voxels: Arrays, points: BundlePoints, streamline: int
) -> Arrays:
    """(node, sample) each fiber parameter's posterior along one streamline."""
    on_it = (np.nonzero(points.inside)[0] == streamline) & points.followed
    rows, visit = np.unique(points.voxel[on_it], return_inverse=True)
    visited = take(voxels, rows)
    fiber = (fiber_order(visited)[visit] == points.fiber[on_it, None]).argmax(1)
    drawn = stages.samples(visited)
    samples = {}
    for name in stages.model.fiber_quantities:
        samples[name] = np.full((points.inside.shape[1], stages.method.samples), np.nan, np.float32)
        samples[name][points.node[on_it]] = drawn[f"{name}_samples"][visit, fiber]
    return samples
