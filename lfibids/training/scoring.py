"""Scoring the whole method on simulations, whose truth is known."""

from dataclasses import dataclass

import numpy as np

from lfibids.inference.core.batches import Arrays, join
from lfibids.inference.core.flags import judge_noise
from lfibids.inference.maps import reorder
from lfibids.inference.microstructure.hdr import highest_density_regions
from lfibids.inference.stages import Stages
from lfibids.physics.matching import match_fibers
from lfibids.physics.model import MAX_FIBERS, Model, Voxels
from lfibids.physics.protocol import Protocol
from lfibids.physics.simulation import add_noise
from lfibids.physics.sphere import axial_angle


@dataclass(frozen=True)
class Score:
    """For one true fiber count. All but `pcp` use the voxels that were given the right count."""

    pcp: float
    fibers: int  # how many the other figures rest on
    angle: float  # mean, in degrees
    error: dict[str, float]  # median, of the posterior mean
    coverage: dict[str, float]  # of the HDR's outer bounds
    size: dict[str, float]


def simulate(rng: np.random.Generator, model: Model, protocol: Protocol, size: int) -> Arrays:
    """`size` voxels of each count, without noise: `signal`, `nfibers`, `dir` and each quantity."""
    drawn = {count: model.simulate(rng, protocol, count, size) for count in model.counts}
    return join([as_truth(model, count, voxels) for count, voxels in drawn.items()])


def as_truth(model: Model, count: int, voxels: Voxels) -> Arrays:
    """Simulated voxels laid out as the maps are."""
    size = len(voxels.signal)

    def padded(values: np.ndarray) -> np.ndarray:
        full = np.full((size, MAX_FIBERS, *values.shape[2:]), np.nan, np.float32)
        full[:, :count] = values[:, :count]
        return full

    truth = {name: padded(voxels.parameters[name]) for name in model.fiber_quantities}
    truth |= {name: voxels.parameters[name] for name in model.voxel_quantities}
    truth["dir"] = padded(voxels.directions).reshape(size, -1)
    return truth | {"signal": voxels.signal, "nfibers": np.full(size, count, np.uint8)}


def fit_simulation(
    rng: np.random.Generator, stages: Stages, truth: Arrays, noise: np.ndarray | float, threads: int
) -> Arrays:
    """Add noise of a known σ/S0 to simulated voxels, and return the maps of their fit."""
    sigma = np.broadcast_to(np.float32(noise), len(truth["signal"]))
    signal = add_noise(rng, truth["signal"], sigma[:, None], stages.rician)
    voxels = {"signal": signal} | judge_noise(stages.protocol, signal, sigma)
    return stages.maps(stages.run(voxels, threads=threads))


def paired(truth: Arrays, maps: Arrays, count: int) -> tuple[Arrays, Arrays]:
    """Truth and maps where both have `count` fibers, with the fibers in the same order."""
    right = (truth["nfibers"] == count) & (maps["nfibers"] == count)

    def selected(arrays: Arrays) -> Arrays:
        kept = {k: x[right] for k, x in arrays.items() if x.shape[1:] in ((), (MAX_FIBERS,))}
        kept["dir"] = arrays["dir"][right].reshape(-1, MAX_FIBERS, 3)
        return {name: x[:, :count] if x.ndim > 1 else x for name, x in kept.items()}

    truth, maps = selected(truth), selected(maps)
    order = match_fibers(truth["dir"], maps["dir"])
    return truth, {name: reorder(x, order) if x.ndim > 1 else x for name, x in maps.items()}


def score(truth: Arrays, maps: Arrays, count: int) -> Score:
    total = (truth["nfibers"] == count).sum()
    truth, maps = paired(truth, maps, count)
    right = len(truth["dir"])
    error, coverage, size = {}, {}, {}
    for name, true in truth.items() if right else ():
        if f"{name}_mean" in maps:
            error[name] = float(np.median(np.abs(maps[f"{name}_mean"] - true)))
        if f"{name}_hdrlow" in maps:
            inside = (maps[f"{name}_hdrlow"] <= true) & (true <= maps[f"{name}_hdrhigh"])
            coverage[name], size[name] = float(inside.mean()), float(maps[f"{name}_hdrsize"].mean())
    angle = float(np.degrees(axial_angle(truth["dir"], maps["dir"])).mean()) if right else np.nan
    return Score(float(right / total), right * count, angle, error, coverage, size)


def prior_hdr_sizes(model: Model, count: int, level: float) -> dict[str, float]:
    """The `hdrsize` that each quantity would have with no data at all."""
    drawn = model.draw_parameters(np.random.default_rng(0), count, 5000)
    parameters = {name: x[:, :count] if x.ndim > 1 else x for name, x in drawn.items()}
    return {
        name: float(
            highest_density_regions(parameters[name].ravel(), level).length / np.ptp(q.range)
        )
        for name, q in model.quantities.items()
    }


def nearest_coverage(truth: Arrays, maps: Arrays, count: int) -> dict[str, float]:
    """In voxels that were given `count` fibers, rightly or not, how often a fiber's interval holds
    the value of the true bundle nearest to it."""
    given = (maps["nfibers"] == count) & (truth["nfibers"] > 0)
    if not given.any():
        return {}
    ours, true = (np.nan_to_num(x["dir"][given]).reshape(-1, MAX_FIBERS, 3) for x in (maps, truth))
    nearest, coverage = np.abs(ours[:, :count] @ true.swapaxes(1, 2)).argmax(2), {}
    for name in (name for name in truth if f"{name}_hdrlow" in maps):
        value, low, high = (
            truth[name][given],
            *(maps[f"{name}_hdr{x}"][given] for x in ("low", "high")),
        )
        if value.ndim > 1:
            value, low, high = reorder(value, nearest), low[:, :count], high[:, :count]
        coverage[name] = float(((low <= value) & (value <= high)).mean())
    return coverage
