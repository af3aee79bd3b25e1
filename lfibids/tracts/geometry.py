"""A bundle's streamlines on common nodes, running the same way."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

NODES = 100


def align(streamlines: Sequence[np.ndarray]) -> np.ndarray:
    """(streamline, node, 3): equally spaced, and rising along the bundle's main RAS axis."""
    from dipy.tracking.streamlinespeed import set_number_of_points  # slow to import

    curves = np.array(
        set_number_of_points([np.array(x, float) for x in streamlines], nb_points=NODES)
    )
    reference = curves[np.linalg.norm(np.diff(curves, axis=1), axis=2).sum(1).argmax()].copy()
    for _ in range(3):
        forward, back = (((c - reference) ** 2).sum((1, 2)) for c in (curves, curves[:, ::-1]))
        curves[back < forward] = curves[back < forward, ::-1]
        reference = curves.mean(0)
    span = reference[-1] - reference[0]
    return curves if span[np.abs(span).argmax()] >= 0 else curves[:, ::-1]


def most_central(curves: np.ndarray) -> int:
    """The curve of greatest spatial depth: the one that the others surround most evenly."""
    flat = (curves - curves.mean(0)).reshape(len(curves), -1)
    distance = cdist(flat, flat)
    weight = np.divide(1, distance, where=distance > 1e-9, out=np.zeros_like(distance))
    pull = weight @ flat - weight.sum(1, keepdims=True) * flat
    return int(np.linalg.norm(pull, axis=1).argmin())
