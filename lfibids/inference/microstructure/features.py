"""What the mixture density network is told about a fiber and the voxel around it."""

import numpy as np

from lfibids.inference.core.basis import CURVE_COMPONENTS, FAN_COMPONENTS, RADIAL_COMPONENTS
from lfibids.inference.core.batches import Arrays
from lfibids.inference.core.harmonics import ISOTROPIC
from lfibids.inference.fibers.design import CURVE_RADIAL_COMPONENTS, MEAN_COMPONENTS, Design
from lfibids.inference.fibers.odf import CONDITIONS
from lfibids.inference.microstructure.demix import DECREMENTS
from lfibids.physics.model import MAX_FIBERS, POPULATIONS, Model

OWN_CURVE = DECREMENTS * CURVE_RADIAL_COMPONENTS  # the first features: all that the paper uses
_PER_FIBER = OWN_CURVE + CURVE_COMPONENTS + 2
CONTEXT = MAX_FIBERS + 1 + CONDITIONS  # the last of `FEATURES`: the count and the measurement
FEATURES = MAX_FIBERS * (_PER_FIBER + 1) + MEAN_COMPONENTS + ISOTROPIC + MAX_FIBERS + CONTEXT
_PER_FAN = FAN_COMPONENTS + 1 + MAX_FIBERS
# What follows those for a model with fans.
FAN_FEATURES = MAX_FIBERS * _PER_FAN + RADIAL_COMPONENTS - MEAN_COMPONENTS + 1


def viewpoints(curve_scores: np.ndarray) -> np.ndarray:
    """(voxel, fiber, fiber) the order in which each fiber sees them all: itself, then the rest."""
    fibers = curve_scores.shape[1]
    strength = np.repeat(curve_scores[:, None, :, 0], fibers, axis=1)
    strength[:, np.arange(fibers), np.arange(fibers)] = np.inf
    return np.argsort(-strength, axis=2, kind="stable")


def fiber_features(design: Design, count: int, voxels: Arrays) -> tuple[np.ndarray, np.ndarray]:
    """(voxel, fiber, feature) for voxels that all have `count` fibers, and their viewpoints."""
    size, fibers = len(voxels["noise"]), POPULATIONS[count]
    directions, scores = voxels["directions"][:, :fibers], voxels["curve_scores"][:, :fibers]
    curves = design.curve_scores(voxels["decrements"][:, :fibers].swapaxes(2, 3))
    width = np.log(voxels["widths"][:, :fibers, None])
    amplitude = np.arcsinh(10 * scores[..., :1])
    own = np.concatenate([curves.reshape(size, fibers, -1), scores, width, amplitude], axis=2)
    order = viewpoints(scores)
    rows = np.arange(size)[:, None, None]

    features = np.zeros((size, fibers, FEATURES), np.float32)
    features[..., : fibers * _PER_FIBER] = own[rows, order].reshape(size, fibers, -1)
    at = MAX_FIBERS * _PER_FIBER
    first, second = np.triu_indices(fibers, 1)
    cosines = (directions @ directions.swapaxes(1, 2))[rows, order[..., first], order[..., second]]
    features[..., at : at + len(first)] = np.arccos(np.minimum(np.abs(cosines), 1))
    shared = [
        design.mean_scores(voxels["shell_means"]),
        voxels["mean_scores"],
        voxels["count_probability"][:, 1:],
        np.broadcast_to(np.eye(MAX_FIBERS + 1)[count], (size, MAX_FIBERS + 1)),
        design.conditions(voxels["noise"]),
    ]
    features[..., at + MAX_FIBERS :] = np.hstack(shared)[:, None]
    if "fan_axes" in voxels:
        features = np.concatenate([features, _fan_features(design, voxels, order)], axis=2)
    return features, order


def sampled(
    model: Model, count: int, features: np.ndarray, order: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The features and viewpoints of the populations that the model's samples have."""
    fibers = model.populations[count]
    return features[:, :fibers], order[:, :fibers, :fibers]


def _fan_features(design: Design, voxels: Arrays, order: np.ndarray) -> np.ndarray:
    """Each fan's scores, and how it lies towards each fiber: a fan can pass for their signal."""
    size, fibers = order.shape[:2]
    rows, scores = np.arange(size)[:, None, None], voxels["fan_scores"][:, :fibers]
    ratio = scores[..., :1] / (np.abs(voxels["curve_scores"][:, :fibers, :1]) + 0.1)
    towards = (voxels["fan_axes"] @ voxels["directions"].swapaxes(1, 2)) ** 2
    each = np.zeros((size, fibers, MAX_FIBERS, _PER_FAN), np.float32)
    each[:, :, :fibers, :-MAX_FIBERS] = np.concatenate([scores, np.arcsinh(ratio)], 2)[rows, order]
    each[:, :, :fibers, _PER_FAN - fibers :] = towards[
        rows[..., None], order[..., None], order[:, :, None]
    ]
    means = design.mean_scores(voxels["shell_means"], RADIAL_COMPONENTS)[:, MEAN_COMPONENTS:]
    shared = np.hstack([means, np.log(voxels["shell_means"].min(1, keepdims=True).clip(0) + 0.02)])
    return np.concatenate(
        [each.reshape(size, fibers, -1), np.repeat(shared[:, None], fibers, 1)], 2
    )
