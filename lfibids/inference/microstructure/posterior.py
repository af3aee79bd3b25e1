"""Posterior samples for a batch of voxels, and their summaries."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lfibids.inference.core.batches import Arrays, take
from lfibids.inference.core.flags import UNUSABLE, judge_fit
from lfibids.inference.core.networks import Networks
from lfibids.inference.fibers.design import Design
from lfibids.inference.microstructure.densest import Data, densest
from lfibids.inference.microstructure.features import fiber_features, sampled
from lfibids.inference.microstructure.hdr import highest_density_regions
from lfibids.inference.microstructure.leftover import Leftover
from lfibids.inference.microstructure.mdn import unused_variables
from lfibids.inference.microstructure.sampling import draw_samples
from lfibids.physics.model import MAX_FIBERS, Coordinates, Model, Parameters
from lfibids.physics.protocol import Protocol
from lfibids.physics.rician import noise_floor
from lfibids.physics.series import evaluate_series

_SAMPLES_AT_ONCE = 48_000
HDR_SUMMARIES = ("hdrlow", "hdrhigh", "hdrsize", "hdrmodes")


class Samples(NamedTuple):
    """Draws (voxel, sample, ...) for the voxels `rows` of a batch, which have as many `fibers`."""

    rows: np.ndarray
    fibers: int
    coordinates: Coordinates
    parameters: Parameters


def sample_posterior(
    networks: Networks, design: Design, voxels: Arrays, samples: int, seed: int
) -> Iterator[Samples]:
    """Samples for every usable voxel, a few voxels at a time. Equal calls give equal draws."""
    model, step = networks.model, max(1, _SAMPLES_AT_ONCE // samples)
    usable = voxels["noise_flags"] & UNUSABLE == 0
    for count in model.counts:
        rows = np.flatnonzero(usable & (voxels["count"] == count))
        if not len(rows):
            continue
        features, order = sampled(model, count, *fiber_features(design, count, take(voxels, rows)))
        unused = unused_variables(model, count)
        outputs = networks.mdn.evaluate(features)
        for start in range(0, len(rows), step):
            part = slice(start, start + step)
            at = draw_samples(model, outputs[part], order[part], samples, seed, unused)
            yield Samples(rows[part], count, at, model.parameters(count, at))


def point_estimates(
    model: Model, design: Design, voxels: Arrays, signal: np.ndarray, draws: Iterator[Samples]
) -> Arrays:
    """Means, the densest sample, and how well the mean prediction fits `signal` (S/S0)."""
    protocol, noise = design.protocol, voxels["noise"]
    result = _blank(model, len(signal), ("mean", "map"))
    result |= {f"{name}_voxel": _nan(len(signal)) for name in model.fiber_quantities}
    predicted, attenuation = np.zeros_like(signal), _nan(len(signal))
    for rows, count, at, parameters in draws:
        data = Data(
            voxels["directions"][rows],
            voxels["fan_axes"][rows] if model.fans else None,
            signal[rows],
            noise[rows],
        )
        best, predicted[rows], attenuation[rows] = densest(
            model, design, data, parameters, model.log_prior(count, at)
        )
        for name, values, where in _reported(model, count, rows, parameters):
            result[f"{name}_mean"][where] = values.mean(1)
            result[f"{name}_map"][where] = values[np.arange(len(rows)), best]
        for name, quantity in model.fiber_quantities.items():
            if not (count or (quantity.additive and "rest" in parameters)):
                continue
            values = parameters[name] if quantity.additive else parameters[name] * at.weights
            result[f"{name}_voxel"][rows] = values.mean(1).sum(1)
    weighted = protocol.weighted
    if "rest" in model.quantities:
        expected = predicted + (noise_floor(predicted, noise) if design.rician else 0)
        leftover = Leftover(protocol, design.basis)
        scores = leftover.scores(signal - expected, noise, np.nan_to_num(result["rest_mean"]))
        predicted += leftover.signal(scores)
        result["rest_scores"] = scores
    misfit, poor = judge_fit(
        signal[:, weighted], predicted[:, weighted], noise, voxels["gain"], rician=design.rician
    )
    s0 = voxels["reference"] * predicted[:, ~weighted].mean(1) / attenuation
    return result | {"s0": s0, "misfit": misfit, "poor_fit": poor}


class DensityRegions:
    """Each quantity's HDR: its outer bounds, its share of the range, and its number of parts."""

    def __init__(self, model: Model, size: int, level: float) -> None:
        self.arrays = _blank(model, size, HDR_SUMMARIES)
        self._model, self._level, self._quantities = model, level, model.quantities

    def add(self, samples: Samples) -> Samples:
        """Returns the samples, so that one pass over them can serve other summaries too."""
        rows, count, _, parameters = samples
        for name, values, where in _reported(self._model, count, rows, parameters):
            # Transposed like this, each fiber's samples are already contiguous.
            hdr = highest_density_regions(np.moveaxis(values, (0, 1), (-2, -1)), self._level)
            low, high = self._quantities[name].range
            summaries = hdr.low, hdr.high, hdr.length / (high - low), hdr.modes
            for desc, summary in zip(HDR_SUMMARIES, summaries, strict=True):
                self.arrays[f"{name}_{desc}"][where] = summary.T
        return samples


def raw_samples(model: Model, size: int, samples: int, draws: Iterator[Samples]) -> Arrays:
    """Each quantity's draws, as (voxel, fiber, sample) or (voxel, sample)."""
    result = _blank(model, size, ("samples",), samples)
    for rows, count, _, parameters in draws:
        for name, values, where in _reported(model, count, rows, parameters):
            result[f"{name}_samples"][where] = np.moveaxis(values, 1, -1)
    return result


def mean_signal(
    networks: Networks, protocol: Protocol, voxels: Arrays, draws: Iterator[Samples]
) -> np.ndarray:
    """The posterior mean of S/S0 on `protocol`, which may be a new one."""
    model, (levels, level) = networks.model, protocol.encoding.distinct()
    signal = _nan(len(voxels["count"]), len(protocol))
    for rows, _, _, parameters in draws:
        series = model.series(parameters, levels, model.terms(levels), model.orders).mean(1)
        fan_axes = voxels["fan_axes"][rows] if model.fans else None
        geometry = voxels["directions"][rows], protocol.bvecs, level, fan_axes
        signal[rows] = evaluate_series(series, *geometry, model.orders)
    if "rest_scores" in voxels:
        scale = (voxels["reference"] / voxels["s0"])[:, None]
        signal += scale * Leftover(protocol, networks.basis).signal(voxels["rest_scores"])
    return signal


def _reported(
    model: Model, count: int, rows: np.ndarray, parameters: Parameters
) -> Iterator[tuple[str, np.ndarray, tuple]]:
    """Each quantity that these voxels report, with its draws and its place in the result."""
    for name in model.fiber_quantities if count else ():
        yield name, parameters[name], (rows, slice(count))
    for name in model.voxel_quantities:
        yield name, parameters[name], (rows,)


def _nan(*shape: int) -> np.ndarray:
    return np.full(shape, np.nan, np.float32)


def _blank(model: Model, size: int, descs: tuple[str, ...], *tail: int) -> Arrays:
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(model.fiber_quantities, (size, MAX_FIBERS))
    shapes |= dict.fromkeys(model.voxel_quantities, (size,))
    return {f"{name}_{desc}": _nan(*shapes[name], *tail) for name in shapes for desc in descs}
