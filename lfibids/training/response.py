"""How a fitted voxel's signal, and then its posterior means, answer a true change."""

from dataclasses import replace
from functools import partial

import numpy as np

from lfibids.inference.core.batches import Arrays, map_batches
from lfibids.inference.stages import Stages
from lfibids.physics.changes import kernel_changes, signal_slopes
from lfibids.settings import SAMPLES_RANGE

_STEP = 0.06  # of a parameter's range, each way
_CARRIED = ("reference", "noise", "noise_flags")


def sample_slopes(stages: Stages, voxels: Arrays, fiber: np.ndarray) -> Arrays:
    """`signal_slopes` for one `fiber` of each voxel, at one of the voxel's posterior samples.

    The `stages` should be `with_few_samples`.
    """
    model, slopes = stages.model, dict[str, np.ndarray]()
    for rows, count, _, drawn in stages.draws(voxels):
        parameters = {name: x[np.arange(len(rows)), rows % x.shape[1]] for name, x in drawn.items()}
        axes = voxels["directions"][rows], voxels["fan_axes"][rows] if model.fans else None
        own = np.arange(count) == fiber[rows, None]
        for name, slope in signal_slopes(model, stages.protocol, parameters, *axes, own).items():
            slopes.setdefault(name, np.zeros((len(fiber), slope.shape[1]), np.float32))
            slopes[name][rows] = slope
    return slopes


def shares_shown(stages: Stages, voxels: Arrays, threads: int = 1) -> dict[str, list[float]]:
    """For each parameter, the share of a change in one fiber that its mean shows, and the share
    that appears in the next fiber's. The voxels have one count. Their own signal is changed."""
    size, count, brief = len(voxels["count"]), int(voxels["count"][0]), with_few_samples(stages)
    fiber, rows = np.arange(size) % count, np.arange(size)[:, None]
    slopes, shares = sample_slopes(brief, voxels, fiber), {}
    watched = voxels["directions"][rows, (fiber[:, None] + [0, 1]) % count]

    def means(batch: Arrays, name: str) -> Arrays:
        for stage in (brief.fit_harmonics, brief.estimate_odf, brief.refine_fibers, brief.demix):
            batch |= stage(batch)
        found = np.full((len(batch["count"]), 2), np.nan)
        nearest = np.abs(batch["watched"] @ batch["directions"].swapaxes(1, 2)).argmax(2)
        for own, fibers, _, drawn in brief.draws(batch):
            if fibers == count:
                found[own] = np.take_along_axis(drawn[name].mean(1), nearest[own], 1)
        return {"means": found}

    for name in kernel_changes(stages.model):
        step = _STEP * np.ptp(stages.model.quantities[name].range)
        change = np.float32(step) * slopes[name] * voxels["reference"][:, None]
        both = {key: np.concatenate([voxels[key]] * 2) for key in _CARRIED}
        both["signal"] = np.concatenate([voxels["signal"] + change, voxels["signal"] - change])
        both["watched"] = np.concatenate([watched] * 2)
        found = map_batches(partial(means, name=name), both, threads=threads, batch=size)["means"]
        moved = (found[:size] - found[size:]) / (2 * step)
        moved = moved[np.isfinite(moved[:, 0])]
        shares[name] = moved.mean(0)[: min(count, 2)].tolist() if len(moved) else []
    return shares


def with_few_samples(stages: Stages) -> Stages:
    return replace(stages, method=replace(stages.method, samples=SAMPLES_RANGE[0], hdr_level=0.5))
