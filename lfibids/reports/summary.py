"""What the reports and the group level need to know of a fit, beyond its maps."""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter

from lfibids.inference.core.batches import Arrays, take
from lfibids.inference.core.flags import MEANINGS, NO_DECAY, UNUSABLE
from lfibids.inference.maps import fiber_order, reorder
from lfibids.inference.microstructure.demix import spline_basis
from lfibids.inference.microstructure.hdr import hdr_intervals
from lfibids.inference.stages import Stages
from lfibids.physics.model import MAX_FIBERS
from lfibids.reports.verdict import WHITE_MATTER
from lfibids.settings import Method
from lfibids.tracts.tracking import white_matter
from lfibids.training.protocols import Signature
from lfibids.training.response import shares_shown
from lfibids.training.scoring import (
    fit_simulation,
    nearest_coverage,
    prior_hdr_sizes,
    score,
    simulate,
)

_SIMULATED, _SAMPLES = 400, 120
_CHANGED = 80  # voxels of each count
_FEWEST = 50  # voxels that can stand for white matter
_BINS = 30


def summarise(
    stages: Stages, voxels: Arrays, maps: Arrays, mask: np.ndarray, threads: int = 1
) -> dict[str, Any]:
    """Plain numbers and lists, with None for what is not known."""
    model, count = stages.model, maps["nfibers"]
    quantities, trusted = model.quantities, maps["flags"] == 0
    region, white = _region(maps)
    deep = _deepest(white & trusted, mask)
    tissue_flags = maps["flags"][maps["flags"] & NO_DECAY == 0]
    summary = {
        "Region": {"name": region, "voxels": white.sum()},
        "Protocol": asdict(Signature.of(stages.protocol)) | {"text": str(stages.protocol)},
        "Quantities": {name: quantity._asdict() for name, quantity in quantities.items()},
        "Voxels": len(count),
        "EmptyVoxels": len(count) - len(tissue_flags),
        "WhiteMatterVoxels": white_matter(maps).sum(),
        "SNR": _median((maps["s0"] / maps["sigma"])[white]),
        "Misfit": _median(maps["misfit"][white]),
        "Flagged": np.mean(tissue_flags > 0),
        "Flags": {
            text: np.mean(tissue_flags & bit > 0)
            for bit, text in MEANINGS.items()
            if bit != NO_DECAY
        },
        "Counts": np.bincount(count[white], minlength=MAX_FIBERS + 1) / max(1, white.sum()),
        "WhiteMatter": {
            name: _median(maps.get(f"{name}_voxel", maps[f"{name}_mean"])[white & trusted])
            for name in quantities
        },
        "IntervalOverPrior": {
            n: _narrowing(stages, maps, white, n) for n in range(1, MAX_FIBERS + 1)
        },
        "Calibration": _calibration(stages, voxels["noise"][white], threads),
        "Shown": {
            n: _shown(stages, voxels, white & trusted & (count == n), threads) for n in (1, 2)
        },
        "Examples": [_example(stages, voxels, row) for row in _telling(maps, deep)],
    }
    return _plain(summary)


def _region(maps: Arrays) -> tuple[str, np.ndarray]:
    """The voxels that the verdict describes. A phantom or an infant may have no white matter."""
    white, fibers = white_matter(maps), maps["nfibers"] > 0
    if white.any() and white.sum() >= max(min(_FEWEST, fibers.sum() / 2), fibers.sum() / 20):
        return WHITE_MATTER, white
    if fibers.any():
        return "voxels with a fiber", fibers
    return "usable voxels", maps["flags"] & UNUSABLE == 0


def _deepest(chosen: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """(voxel,) how much of its neighbourhood is chosen, for those that are."""
    volume = np.zeros(mask.shape, np.float32)
    volume[mask] = chosen
    return uniform_filter(volume, np.minimum(5, mask.shape), mode="nearest")[mask] * chosen


def _shown(
    stages: Stages, voxels: Arrays, chosen: np.ndarray, threads: int
) -> dict[str, list[float]]:
    rows = np.flatnonzero(chosen)
    return (
        shares_shown(stages, take(voxels, rows[:: 1 + len(rows) // _CHANGED]), threads)
        if len(rows)
        else {}
    )


def _median(values: np.ndarray) -> float:
    values = values[np.isfinite(values)]
    return float(np.median(values)) if len(values) else np.nan


def _narrowing(stages: Stages, maps: Arrays, white: np.ndarray, count: int) -> dict[str, float]:
    own = white & (maps["nfibers"] == count)
    priors = prior_hdr_sizes(stages.model, count, stages.method.hdr_level)
    return {name: _median(maps[f"{name}_hdrsize"][own]) / size for name, size in priors.items()}


def _calibration(stages: Stages, noise: np.ndarray, threads: int) -> dict[int, dict]:
    """Scores on voxels drawn from the prior, with this scan's table and noise."""
    rng = np.random.default_rng(stages.method.seed)
    truth = simulate(rng, stages.model, stages.protocol, _SIMULATED)
    level = stages.method.hdr_level
    plain = replace(stages, method=Method(max(_SAMPLES, math.ceil(2 / (1 - level))), 0, level))
    maps = fit_simulation(rng, plain, truth, rng.choice(noise, len(truth["signal"])), threads)
    scores = {}
    for count in range(1, MAX_FIBERS + 1):
        given = truth["nfibers"][maps["nfibers"] == count]
        scores[count] = asdict(score(truth, maps, count)) | {
            "given": len(given),
            "given_rightly": np.mean(given == count) if len(given) else np.nan,
            "nearest_coverage": nearest_coverage(truth, maps, count),
        }
    return scores


def _telling(maps: Arrays, depth: np.ndarray) -> list[int]:
    """For each count, a deep voxel that surely has it and whose intervals are typical of those."""
    rows = []
    for count in range(1, MAX_FIBERS + 1):
        own = np.flatnonzero((depth > 0) & (maps["nfibers"] == count))
        own = own[np.argsort(-depth[own], kind="stable")[: 1 + len(own) // 5]]
        own = own[np.argsort(-maps["nfibers_prob"][own, count])[: 1 + len(own) // 4]]
        rows += list(own[np.argsort(maps["da_hdrsize"][own, 0])][len(own) // 2 :][:1])
    return rows


def _example(stages: Stages, voxels: Arrays, row: int) -> dict[str, Any]:
    voxel, protocol = take(voxels, np.array([row])), stages.protocol
    count, order = int(voxel["count"][0]), fiber_order(voxel)
    axes, decrements = (
        reorder(voxel[key], order)[0, :count] for key in ("directions", "decrements")
    )
    decrements = decrements * np.sign(protocol.shells.shapes[1:, None])
    shell = protocol.shell[protocol.weighted] - 1
    t = (axes @ protocol.bvecs[protocol.weighted].T) ** 2
    shares = (spline_basis(t.clip(0, 1)) * decrements[:, shell]).sum(2)
    residual = stages.normalised(voxel)[0, protocol.weighted] - voxel["shell_means"][0, shell]
    drawn, posteriors = stages.samples(voxel), {}
    for name, quantity in stages.model.fiber_quantities.items():
        posteriors[name] = [
            {
                "histogram": np.histogram(samples, _BINS, quantity.range)[0],
                "hdr": hdr_intervals(samples, stages.method.hdr_level),
            }
            for samples in drawn[f"{name}_samples"][0, :count]
        ]
    return {
        "index": voxel["index"][0],
        "axes": axes,
        "odf": stages.odf_harmonics(voxel)["odf"][0],
        "decrements": decrements,
        "shell": shell,
        "t": t,
        # Each fiber's data: the signal without the shell's mean and the other fibers' curves.
        "data": residual - shares.sum(0) + shares,
        "posteriors": posteriors,
    }


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.5g}") if np.isfinite(value) else None
    return value
