"""Simulated training examples: algorithms 2 and 3 of the paper's supplement."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lfibids.inference.core.batches import Arrays, join, take
from lfibids.inference.core.flags import NOISE_RANGE
from lfibids.inference.core.networks import Networks
from lfibids.inference.fibers.design import Design
from lfibids.inference.fibers.odf import estimate_odf, odf_features
from lfibids.inference.fibers.peaks import find_fibers, find_peaks
from lfibids.inference.microstructure.demix import demix
from lfibids.inference.microstructure.features import fiber_features, sampled
from lfibids.inference.microstructure.mdn import encode
from lfibids.physics.matching import match_fibers
from lfibids.physics.model import MAX_FIBERS, POPULATIONS, Coordinates, Model, Voxels
from lfibids.physics.protocol import Protocol
from lfibids.physics.simulation import add_noise
from lfibids.physics.smbingham import SmBingham

_NOISE_ERROR = 0.04  # the relative error of an estimated σ


class _Measured(NamedTuple):
    truth: Voxels
    signal: np.ndarray
    noise: np.ndarray
    scores: np.ndarray


def odf_examples(
    rng: np.random.Generator, networks: Networks, protocol: Protocol, size: int
) -> Arrays:
    """The ODF network's `features`, with the true `count` and `axes` in each voxel's frame."""
    design = Design(protocol, networks.basis, rician=bool(rng.integers(2)))
    parts = []
    for count in networks.model.counts:
        each = size // len(networks.model.counts)
        truth, _, noise, scores = _measure(rng, networks, design, count, each)
        features, frames = odf_features(scores, design.conditions(noise))
        axes = np.zeros((each, MAX_FIBERS, 3), np.float32)
        axes[:, :count] = (truth.directions @ frames.swapaxes(1, 2))[:, :count]
        parts.append({"features": features, "count": np.full(each, count), "axes": axes})
    return join(parts)


def mdn_examples(
    rng: np.random.Generator, networks: Networks, protocol: Protocol, size: int
) -> Arrays:
    """A row for each fiber: its `features` along the estimated directions, and its `variables`."""
    model = networks.model
    design = Design(protocol, networks.basis, rician=bool(rng.integers(2)))
    if isinstance(model, SmBingham):
        return join(list(_as_reported(rng, networks, model, design, size)))
    return join(list(_rightly_counted(rng, networks, design, size)))


def _as_reported(
    rng: np.random.Generator, networks: Networks, model: SmBingham, design: Design, size: int
) -> Iterator[Arrays]:
    """Every voxel with the count that it is given, so that intervals hold if that is wrong."""
    parts = []
    for count in model.counts:
        truth, signal, noise, scores = _measure(
            rng, networks, design, count, size // len(model.counts)
        )
        known = {"dir": truth.directions, "count": np.full(len(noise), count)}
        measured = {"signal": signal, "noise": noise, "scores": scores}
        parts.append(truth.parameters | known | measured)
    voxels = join(parts)
    odf = estimate_odf(networks.odf, voxels.pop("scores"), design.conditions(voxels["noise"]))
    # Doubtful voxels are shown under both counts, so that the rule which decides may change.
    odds = odf.count_probability * np.exp(0.5 * rng.standard_normal(odf.count_probability.shape))
    fibers = find_fibers(odf._replace(count_probability=odds / odds.sum(1, keepdims=True)), model)
    for count in model.counts:
        if not len(rows := np.flatnonzero(fibers.number == count)):
            continue
        own = take(voxels, rows)
        found = {name: own.pop(name) for name in ("signal", "noise")}
        found["count_probability"] = odf.count_probability[rows]
        features, order = _features(design, count, found, fibers.peaks[rows], fibers.widths[rows])
        at = model.coordinates(rng, own, count, found["directions"], found["fan_axes"])
        yield _rows(model, count, features, order, at)


def _rightly_counted(
    rng: np.random.Generator, networks: Networks, design: Design, size: int
) -> Iterator[Arrays]:
    """Voxels with their true count, for the models whose intervals assume it."""
    model = networks.model
    # Every count gets about as many rows, but for voxels with no fiber, which report little.
    shares = {count: 1 / count if count else 0.2 for count in model.counts}
    for count, share in shares.items():
        each = int(size * share / sum(shares.values()))
        truth, signal, noise, scores = _measure(rng, networks, design, count, each)
        odf = estimate_odf(networks.odf, scores, design.conditions(noise))
        # Only voxels that could be given this count matter. Choosing them by their data alone
        # leaves the posterior as it is.
        likely = odf.count_probability[:, count] > 0.3
        kept = np.flatnonzero(likely | (find_fibers(odf, model).number == count))
        if not len(kept) or truth.coordinates is None:
            continue
        peaks, widths = (x[kept] for x in find_peaks(odf, np.full(each, count, np.uint8), model))
        found = take(
            {"signal": signal, "noise": noise, "count_probability": odf.count_probability}, kept
        )
        features, order = _features(design, count, found, peaks, widths)
        match = match_fibers(found["directions"][:, : POPULATIONS[count]], truth.directions[kept])
        weights, voxel, fiber = truth.coordinates
        at = Coordinates(weights[kept[:, None], match], voxel[kept], fiber[kept[:, None], match])
        yield _rows(model, count, features, order, at)


def _features(
    design: Design, count: int, voxels: Arrays, peaks: np.ndarray, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Add the arrays of the stages between the two networks, and return the MDN's input."""
    known = voxels["signal"], voxels["noise"], np.full(len(peaks), count, np.uint8)
    voxels |= design.refine(*known, peaks, widths) | {"widths": widths}
    voxels |= demix(design.protocol, *known, voxels["directions"])
    return fiber_features(design, count, voxels)


def _rows(
    model: Model, count: int, features: np.ndarray, order: np.ndarray, at: Coordinates
) -> Arrays:
    features, order = sampled(model, count, features, order)
    rows = {"features": features, "variables": encode(model, at, order)}
    return {name: array.reshape(-1, array.shape[2]) for name, array in rows.items()}


def _measure(
    rng: np.random.Generator, networks: Networks, design: Design, count: int, size: int
) -> _Measured:
    """Simulate voxels and normalise them as real ones are, with errors in both S0 and σ."""
    protocol = design.protocol
    truth = networks.model.simulate(rng, protocol, count, size)
    # The whole range is covered, and most of the effort goes where most scans lie.
    low, high = np.log(NOISE_RANGE)
    spread = np.where(rng.random(size) < 0.3, rng.random(size), rng.beta(3.3, 3.5, size))
    sigma = np.exp(low + (high - low) * spread).astype(np.float32)
    noisy = add_noise(rng, truth.signal, sigma[:, None], design.rician)
    s0 = np.maximum(noisy[:, ~protocol.weighted].mean(1), sigma)
    believed = sigma * np.exp(_NOISE_ERROR * rng.standard_normal(size, np.float32))
    noise = (believed / s0).clip(*NOISE_RANGE)
    signal = noisy[:, protocol.weighted] / s0[:, None]
    return _Measured(truth, signal, noise, design.harmonics.scores(signal, noise))
