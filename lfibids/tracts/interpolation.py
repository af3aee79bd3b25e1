"""Trilinear interpolation that uses only the voxels that have a value."""

from itertools import product

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.sparse import csr_array

from lfibids.inference.core.batches import Arrays


def trilinear_weights(known: np.ndarray, points: np.ndarray) -> tuple[csr_array, np.ndarray]:
    """A matrix from the voxels of `known` to those of the (N, 3) `points` that lie among them.

    Also which points those are. Points are in voxel coordinates, and each row sums to one.
    """
    index = np.pad(
        np.where(known, np.cumsum(known).reshape(known.shape) - 1, -1), 1, constant_values=-1
    )
    near = np.flatnonzero(((points > -1) & (points < known.shape)).all(1))
    corner = np.floor(points[near]).astype(np.intp)
    offset = (points[near] - corner).astype(np.float32)
    columns, weights = np.empty((len(near), 8), np.int32), np.empty((len(near), 8), np.float32)
    for c, step in enumerate(product((0, 1), repeat=3)):
        columns[:, c] = index[tuple((corner + step + 1).T)]
        weights[:, c] = np.where(step, offset, 1 - offset).prod(1) * (columns[:, c] >= 0)
    # A point counts if most of its weight is known, so the known region neither grows nor shrinks.
    kept = weights.sum(1) >= 0.5
    weights = weights[kept] / weights[kept].sum(1, keepdims=True)
    parts = weights.ravel(), columns[kept].clip(0).ravel(), np.arange(0, weights.size + 1, 8)
    matrix = csr_array(parts, shape=(len(weights), max(1, known.sum())))
    inside = np.zeros(len(points), bool)
    inside[near[kept]] = True
    return matrix, inside


def heaviest(matrix: csr_array) -> np.ndarray:
    """The voxel that weighs most at each point of a matrix from `trilinear_weights`."""
    columns, weights = matrix.indices.reshape(-1, 8), matrix.data.reshape(-1, 8)
    return columns[np.arange(len(columns)), weights.argmax(1)]


def resample_maps(maps: Arrays, mask: np.ndarray, points: np.ndarray) -> Arrays:
    """Masked maps at `points` within the mask. NaN never spreads, and counts are never averaged."""
    matrix, inside = trilinear_weights(mask, points)
    nearest = heaviest(matrix)
    masked = map_coordinates(mask.astype(np.float32), points.T, order=1, mode="grid-constant")
    resampled = {}
    for name, values in maps.items():
        if values.dtype.kind != "f" or name.endswith("hdrmodes"):
            resampled[name] = values[nearest]
        else:
            weight = matrix @ np.isfinite(values).astype(np.float32)
            total = matrix @ np.nan_to_num(values)
            resampled[name] = np.where(
                weight * masked >= 0.5, total / np.maximum(weight, 0.5), np.nan
            )
    return resampled
