"""What a comparison of groups needs of one subject's bundle: its signal, not its posterior means.

Posterior means shrink a change, spread it over what the data cannot tell apart, and move with the
noise level. So each point's signal is reduced to a few linear features: its spherical mean, the
anisotropy along the bundle, and the anisotropy along whatever crosses it. The same reduction of the
model's slopes gives the features' response to each possible change.
"""

from typing import NamedTuple

import numpy as np

from lfibids.inference.core.basis import Basis, prior_basis
from lfibids.inference.core.batches import Arrays, map_batches, take
from lfibids.inference.stages import Stages
from lfibids.physics.model import MAX_FIBERS
from lfibids.physics.models import get_model
from lfibids.physics.protocol import Protocol
from lfibids.physics.rician import amplitude_from_mean
from lfibids.physics.series import evaluate_series
from lfibids.physics.sphere import unit
from lfibids.tracts.geometry import NODES
from lfibids.training.response import sample_slopes

BLOCK = 5  # nodes
BLOCKS = NODES // BLOCK
_RIDGE = 0.01  # of S0. It is the same for everyone, so that no feature follows the noise level.
_CROSSED = 0.3  # the share of nearby points with a second fiber, from which a block is a crossing
_SLOPES_A_BLOCK = 16


class BundleFeatures(NamedTuple):
    """Means over each block of nodes; NaN where a block has no point."""

    features: np.ndarray  # (block, feature)
    responses: np.ndarray  # (block, change, feature) for a unit of each change
    changes: np.ndarray  # their names
    crossing: np.ndarray  # (block,) the share of the points that have a second fiber


def bundle_features(
    stages: Stages, points: Arrays, fiber: np.ndarray, node: np.ndarray, threads: int = 1
) -> BundleFeatures:
    """`points` are fitted as far as `demix`. `fiber` is the one of each that follows the bundle."""
    protocol, block = stages.protocol, node // BLOCK
    # The latest model's basis serves every model, so that the features mean the same in all fits.
    latest = get_model("smwatson", stages.model.prior, relaxes=protocol.relaxes)
    basis = stages.networks.basis if stages.model == latest else prior_basis(latest, protocol)
    reduce, crossed = _Reduction(protocol, basis), points["count"] > 1
    points = points | {"axes": _axes(points, fiber, block), "fiber": fiber, "block": block}

    def features(batch: Arrays) -> Arrays:
        signal = stages.normalised(batch)[:, protocol.weighted]
        if stages.rician:
            # The noise floor is taken from the fit: a single value would not show how near it is.
            fitted, noise = stages.design.refine.predict(batch), batch["noise"][:, None]
            signal -= fitted - noise * amplitude_from_mean(fitted / noise)
        return {"features": reduce(batch["axes"], signal[:, None])[:, 0]}

    found = map_batches(features, points, threads=threads)["features"]
    spans = (np.flatnonzero(block == b) for b in range(BLOCKS))
    few = take(
        points, np.concatenate([rows[:: 1 + len(rows) // _SLOPES_A_BLOCK] for rows in spans])
    )
    slopes = sample_slopes(stages, few, few["fiber"])
    responses = reduce(few["axes"], np.stack(list(slopes.values()), 1)[..., protocol.weighted])
    changes = np.array(list(slopes))
    return BundleFeatures(
        _by_block(found, block),
        _by_block(responses, few["block"]),
        changes,
        _by_block(crossed, block),
    )


class _Reduction:
    """Least squares on the basis's leading functions, about two axes."""

    def __init__(self, protocol: Protocol, basis: Basis) -> None:
        means, curves = (4, 4) if protocol.ordinary else (8, 6)
        weighted, shells = protocol.weighted, protocol.shells
        self._isotropic = basis.at(basis.radial[0, :means], protocol.encoding.take(weighted))
        zonal = np.insert(basis.at(basis.curves[:curves], shells), 0, 0, axis=1)
        fan = basis.at(basis.fans[:1], shells)
        series = np.zeros(
            (curves + 1, zonal.shape[1] + fan.shape[1], len(shells.bvals)), np.float32
        )
        series[:-1, : zonal.shape[1]], series[-1:, zonal.shape[1] :] = zonal, fan
        self._series = series.swapaxes(1, 2)
        self._volumes = protocol.bvecs[weighted], protocol.shell[weighted]

    def __call__(self, axes: np.ndarray, signals: np.ndarray) -> np.ndarray:
        """(point, signal, feature) from `axes` (point, 2, 3) and (point, signal, volume)."""
        size, each = len(axes), len(self._series)
        # Each fan is taken in the plane of the two axes, where it could pass for the other bundle.
        fans = unit(np.cross(np.cross(axes, axes[:, ::-1]), axes))
        along, towards = (np.repeat(x.reshape(-1, 1, 3), each, axis=0) for x in (axes, fans))
        series = np.tile(self._series[:, None], (2 * size, 1, 1, 1))
        fibers = evaluate_series(series, along, *self._volumes, towards, 2).reshape(
            size, 2 * each, -1
        )
        design = np.concatenate([np.repeat(self._isotropic[None], size, 0), fibers], 1)
        design = design.astype(float)
        gram = design @ design.swapaxes(1, 2) + _RIDGE**2 * np.eye(design.shape[1])
        return np.linalg.solve(gram, design @ signals.swapaxes(1, 2)).swapaxes(1, 2)


def _axes(points: Arrays, fiber: np.ndarray, block: np.ndarray) -> np.ndarray:
    """(point, 2, 3) the bundle's axis and the crossing one's.

    A point that has no second fiber takes its neighbours'. Whether a weak one is found depends on
    the noise, and must not show in the features.
    """
    rows, places = np.arange(len(fiber)), np.arange(MAX_FIBERS)
    others = (places < points["count"][:, None]) & (places != fiber[:, None])
    strongest = np.where(others, points["curve_scores"][..., 0], -np.inf).argmax(1)
    own, other = points["directions"][rows, fiber], points["directions"][rows, strongest]
    crossed, second = others.any(1), np.empty_like(own)
    for b in np.unique(block):
        near, here = np.abs(block - b) <= 1, block == b
        seen, along = other[near & crossed], own[near]
        usual = np.linalg.eigh(seen.T @ seen - 0.01 * along.T @ along / len(along))[1][:, -1]
        kept = crossed[here] & (crossed[near].mean() > _CROSSED)
        second[here] = np.where(kept[:, None], other[here], usual)
    # Two axes that nearly coincide could not be told apart.
    cosine = (own * second).sum(1, keepdims=True)
    return np.stack([own, np.where(np.abs(cosine) > 0.87, unit(second - cosine * own), second)], 1)


def _by_block(values: np.ndarray, block: np.ndarray) -> np.ndarray:
    members = block == np.arange(BLOCKS)[:, None]
    with np.errstate(invalid="ignore"):
        return np.tensordot(members / members.sum(1, keepdims=True), values, 1).astype(np.float32)
