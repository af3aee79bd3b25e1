"""The Bingham density of axons about a fiber: exp(-κ_wide a² - κ_narrow b²).

Here a is an axon's component along the fan, and b across it. Each κ has the dispersion index
2/π atan(1/κ). `odi` is that of √(κ_wide κ_narrow), and `fan` is the wide index less the narrow.
Averaging a kernel over the density turns its Legendre term k into the terms (j, k) of `series.py`,
each multiplied by the density's mean of F_jk.
"""

from functools import cache

import numpy as np
from scipy.spatial import KDTree

from lfibids.physics.jit import compiled
from lfibids.physics.series import fill_terms, term_indices

_ROWS = 48  # of the table, along the roots of odi and of fan


def dispersion_indices(odi: np.ndarray, fan: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The narrow and the wide index."""
    product, apart = np.tan(odi * np.pi / 2) ** 2, np.tan(fan * np.pi / 2)
    half = apart * (1 + product) / 2
    narrow = 2 / np.pi * np.arctan2(product, half + np.sqrt(half**2 + product))
    return narrow, narrow + fan


def bingham_moments(
    odi: np.ndarray, fan: np.ndarray, terms: int, orders: int, twist: np.ndarray | None = None
) -> np.ndarray:
    """(stored term, ...) the means of F_jk. With a `twist`, the fan is turned from its axis by
    that many radians, as likely one way as the other."""
    roots = (np.sqrt(x, dtype=np.float32, order="C").ravel() * _ROWS for x in (odi, fan))
    moments = _interpolate(_table(terms, orders), *roots).reshape(-1, *odi.shape)
    if twist is not None:
        order = term_indices(terms, orders)[0]
        for j in range(1, orders):
            moments[order.searchsorted(j) : order.searchsorted(j + 1)] *= np.cos(2 * j * twist)
    return moments


def scatter_matrix(
    odi: np.ndarray, fan: np.ndarray, axes: np.ndarray, fan_axes: np.ndarray
) -> np.ndarray:
    """(..., 3, 3) the mean of u u' over the axons u."""
    _, zonal, sectoral = bingham_moments(odi, fan, 2, 2)
    across, lean = (1 - zonal) / 3, sectoral / np.sqrt(3)
    values = np.stack([1 - 2 * across, across + lean, across - lean], -1)
    frame = np.stack([axes, fan_axes, np.cross(axes, fan_axes)], -1)
    return frame * values[..., None, :] @ frame.swapaxes(-1, -2)


def from_scatter(scatter: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The odi, fan, axis and fan axis of the density that has this scatter matrix."""
    values, vectors = np.linalg.eigh(scatter)
    moments = 1.5 * values[..., 2] - 0.5, np.sqrt(0.75) * (values[..., 1] - values[..., 0])
    tree, grid = _inverse()
    odi, fan = grid[:, tree.query(np.stack(moments, -1))[1]]
    return odi, fan, vectors[..., 2], vectors[..., 1]


@cache
def _inverse() -> tuple[KDTree, np.ndarray]:
    grid = (np.indices((200, 200)).reshape(2, -1) / 250) ** 2
    return KDTree(bingham_moments(grid[0], grid[1], 2, 2)[1:].T), grid


@cache
def _table(terms: int, orders: int) -> np.ndarray:
    """(root of odi, root of fan, stored term), by quadrature over where the density has mass."""
    grid = np.minimum(np.indices((_ROWS + 2, _ROWS + 2)) / _ROWS, 0.9999) ** 2
    narrow, wide = (np.tan(x * np.pi / 2).clip(1e-9).ravel() for x in dispersion_indices(*grid))
    nodes, weights = (half[terms + 8 :] for half in np.polynomial.legendre.leggauss(2 * terms + 16))
    means = _quadrature(narrow, wide, nodes, weights, orders, term_indices(terms, orders).shape[1])
    return means.reshape(_ROWS + 2, _ROWS + 2, -1)


@compiled
def _quadrature(
    narrow: np.ndarray,
    wide: np.ndarray,
    nodes: np.ndarray,
    weights: np.ndarray,
    orders: int,
    size: int,
) -> np.ndarray:
    """(density, stored term) the means of F_jk, given each 1/κ and a quadrature rule on [0, 1]."""
    means, count = np.empty((len(wide), size), np.float32), len(nodes)
    axons, mass = np.empty((3, count**2), np.float32), np.empty(count**2, np.float32)
    table, frame = np.empty((size, count**2), np.float32), np.eye(3, dtype=np.float32)
    for d in range(len(wide)):
        across = nodes * min(1, 4 * np.sqrt(narrow[d]))
        angle = nodes * np.arcsin(min(1, 4 * np.sqrt(wide[d])))
        sine, cosine = np.sin(angle), np.cos(angle)
        for p in range(count):
            b, radius = across[p], np.sqrt(1 - across[p] ** 2)
            for q in range(count):
                n, a = p * count + q, radius * sine[q]
                axons[0, n], axons[1, n], axons[2, n] = a, b, radius * cosine[q]
                mass[n] = weights[p] * weights[q] * np.exp(-a * a / wide[d] - b * b / narrow[d])
        fill_terms(frame[2], frame[0], orders, axons, table)
        means[d] = table @ mass / mass.sum()
    return means


@compiled
def _interpolate(table: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(term, point) `table` (row, column, term), interpolated bilinearly."""
    terms, one = table.shape[2], np.float32(1)
    result, block = np.empty((terms, len(rows)), np.float32), np.empty((64, terms), np.float32)
    for start in range(0, len(rows), 64):
        width = min(64, len(rows) - start)
        for n in range(width):
            y, x = rows[start + n], columns[start + n]
            r, c = np.uint32(y if y < _ROWS else _ROWS), np.uint32(x if x < _ROWS else _ROWS)
            y, x = y - np.float32(r), x - np.float32(c)
            for t in range(terms):
                near = (one - x) * table[r, c, t] + x * table[r, c + 1, t]
                far = (one - x) * table[r + 1, c, t] + x * table[r + 1, c + 1, t]
                block[n, t] = (one - y) * near + y * far
        for t in range(terms):
            line = result[t, start : start + width]
            for n in range(width):
                line[n] = block[n, t]
    return result
