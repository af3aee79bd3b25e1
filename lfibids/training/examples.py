"""Simulated training examples: algorithms 2 and 3 of the paper's supplement."""

from typing import NamedTuple

import numpy as np

from lfibids.inference.core.batches import Arrays, join, take
from lfibids.inference.core.flags import NOISE_RANGE
from lfibids.inference.core.networks import Networks
from lfibids.inference.fibers.design import Design
from lfibids.inference.fibers.odf import estimate_odf, odf_features
from lfibids.inference.fibers.peaks import find_fibers, find_peaks
from lfibids.inference.microstructure.demix import demix
from lfibids.inference.microstructure.features import fiber_features
from lfibids.inference.microstructure.mdn import encode
from lfibids.physics.matching import match_fibers
from lfibids.physics.model import MAX_FIBERS, POPULATIONS, Coordinates
from lfibids.physics.protocol import Protocol
from lfibids.physics.simulation import Voxels, add_noise, draw_voxels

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
    design = Design(protocol, networks.basis, rician=bool(rng.integers(2)))
    # Every count gets about as many rows, but for voxels with no fiber, which report little.
    shares = {count: 1 / count if count else 0.2 for count in networks.model.counts}
    parts = []
    for count, share in shares.items():
        each, fibers = int(size * share / sum(shares.values())), POPULATIONS[count]
        truth, signal, noise, scores = _measure(rng, networks, design, count, each)
        odf = estimate_odf(networks.odf, scores, design.conditions(noise))
        # Only voxels that could be given this count matter. Choosing them by their data alone
        # leaves the posterior as it is.
        likely = odf.count_probability[:, count] > 0.3
        kept = np.flatnonzero(likely | (find_fibers(odf, networks.model).number == count))
        if not len(kept):
            continue
        counts = np.full(each, count, np.uint8)
        peaks, widths = (array[kept] for array in find_peaks(odf, counts))
        voxels = take({"noise": noise, "count_probability": odf.count_probability}, kept)
        known = signal[kept], noise[kept], counts[kept]
        voxels |= design.refine(*known, peaks, widths) | {"widths": widths}
        voxels |= demix(protocol, *known, voxels["directions"])
        features, order = fiber_features(design, count, voxels)

        match = match_fibers(voxels["directions"][:, :fibers], truth.directions[kept])
        weights, voxel, fiber = truth.coordinates
        at = Coordinates(weights[kept[:, None], match], voxel[kept], fiber[kept[:, None], match])
        rows = {"features": features, "variables": encode(at, order)}
        parts.append({name: array.reshape(-1, array.shape[2]) for name, array in rows.items()})
    return join(parts)


def _measure(
    rng: np.random.Generator, networks: Networks, design: Design, count: int, size: int
) -> _Measured:
    """Simulate voxels and normalise them as real ones are, with errors in both S0 and σ."""
    protocol = design.protocol
    truth = draw_voxels(rng, networks.model, protocol, count, size)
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
