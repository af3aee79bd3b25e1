"""From the stages' arrays to the maps that users see, keyed `param` or `param_desc`."""

import numpy as np

from lfibids.inference.core.batches import Arrays
from lfibids.inference.core.flags import POOR_FIT, UNUSABLE, doubtful
from lfibids.inference.microstructure.posterior import HDR_SUMMARIES
from lfibids.physics.model import MAX_FIBERS, Model


def fiber_order(voxels: Arrays) -> np.ndarray:
    """(voxel, fiber) indices by falling mean zin, with absent fibers last."""
    return np.argsort(-voxels["zin_mean"], axis=1, kind="stable")


def reorder(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    return values[np.arange(len(order))[:, None], order]


def assemble_maps(model: Model, voxels: Arrays) -> Arrays:
    order, count = fiber_order(voxels), voxels["count"]
    usable = voxels["noise_flags"] & UNUSABLE == 0
    absent = np.arange(MAX_FIBERS) >= count[:, None]
    poor = voxels["poor_fit"] & usable
    flags = voxels["noise_flags"] | poor * POOR_FIT | voxels.get("damage", 0) * usable
    maps = {"nfibers": count, "flags": flags.astype(np.uint8)}
    maps["nfibers_prob"] = np.where(usable[:, None], voxels["count_probability"], np.nan)
    maps |= {name: np.where(usable, voxels[name], np.nan) for name in ("s0", "sigma", "misfit")}

    for name, source in (("dir", "directions"), ("fandir", "fan_axes")):
        if source in voxels:
            axes = reorder(voxels[source], order)
            # An axis has no sign. Fixing one makes the map comparable between runs.
            axes *= np.sign(np.take_along_axis(axes, np.abs(axes).argmax(2)[..., None], 2))
            maps[name] = np.where(absent[..., None], np.nan, axes).reshape(len(count), -1)
    for name in {"dr", "ad"} & set(voxels):
        maps[name] = np.where(absent, np.nan, reorder(voxels[name], order))

    widened = doubtful(voxels)
    for name, quantity in model.quantities.items():
        for desc in ("mean", "map", *HDR_SUMMARIES):
            values = voxels[f"{name}_{desc}"]
            maps[f"{name}_{desc}"] = reorder(values, order) if values.ndim == 2 else values.copy()
        for desc, whole in zip(HDR_SUMMARIES, (*quantity.range, 1, 1), strict=True):
            values = maps[f"{name}_{desc}"]
            values[widened] = np.where(np.isnan(values[widened]), np.nan, whole)
    return maps | {f"{name}_voxel": voxels[f"{name}_voxel"] for name in model.fiber_quantities}
