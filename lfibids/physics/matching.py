"""Pairing two sets of fibers."""

from itertools import permutations

import numpy as np


def match_fibers(reference: np.ndarray, other: np.ndarray) -> np.ndarray:
    """(voxel, fiber) the index in `other` of each reference fiber, for the least total angle."""
    fibers = reference.shape[1]
    orders = np.array(list(permutations(range(fibers))))
    angles = np.arccos(np.minimum(np.abs(reference @ other.swapaxes(1, 2)), 1))
    return orders[angles[:, np.arange(fibers), orders].sum(2).argmin(1)]
