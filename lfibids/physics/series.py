"""A fiber's signal as a series over the sphere, in the fiber's own frame.

With x, a and b a gradient's components along the fiber, along its fan and across both, term (j, k)
is Schmidt's harmonic of degree 2k and order 2j,

    F_jk = P_2k^2j(x) cos(2j atan(b / a)),    for k >= j.

Terms are stored order by order. A fiber with no fan has order 0 alone: the Legendre polynomials.
"""

import numpy as np

from lfibids.physics.jit import compiled


def term_indices(terms: int, orders: int) -> np.ndarray:
    """(2, stored term) j and k of a series with k < `terms` and j < `orders`."""
    return np.array([(j, k) for j in range(orders) for k in range(j, terms)]).T


def evaluate_series(
    series: np.ndarray,
    directions: np.ndarray,
    bvecs: np.ndarray,
    level: np.ndarray,
    fan_axes: np.ndarray | None = None,
    orders: int = 1,
) -> np.ndarray:
    """Sum (voxel, fiber, encoding, term) series; volume j has the encoding `level[j]`."""
    directions = np.ascontiguousarray(directions, np.float32)
    return _evaluate(
        np.ascontiguousarray(series, np.float32),
        directions,
        directions if fan_axes is None else np.ascontiguousarray(fan_axes, np.float32),
        orders,
        np.ascontiguousarray(bvecs.T, np.float32),
        level.astype(np.uint32),
    )


@compiled
def _fill_legendre(axis: np.ndarray, gradients: np.ndarray, table: np.ndarray) -> None:
    """table[k, j] = P_2k(axis · gradients[:, j]). A zero gradient sees the spherical mean."""
    x, y, z = gradients[0], gradients[1], gradients[2]
    square = np.empty(len(x), np.float32)
    for j in range(len(x)):
        square[j] = (axis[0] * x[j] + axis[1] * y[j] + axis[2] * z[j]) ** 2
        table[0, j] = x[j] ** 2 + y[j] ** 2 + z[j] ** 2
        table[1, j] = np.float32(1.5) * square[j] - np.float32(0.5) * table[0, j]
    for k in range(2, len(table)):
        n = 2 * k - 2  # the three-term recurrence, applied twice
        scale = (2 * n + 1) * (2 * n + 3) / ((n + 1) * (n + 2))
        slope = np.float32(scale)
        offset = np.float32(scale * (2 * n * n + 2 * n - 1) / ((2 * n - 1) * (2 * n + 3)))
        before = np.float32(scale * n * (n - 1) / ((2 * n - 1) * (2 * n + 1)))
        this, last, older = table[k], table[k - 1], table[k - 2]
        for j in range(len(x)):
            this[j] = (slope * square[j] - offset) * last[j] - before * older[j]
    table[0] = 1


@compiled
def fill_terms(
    axis: np.ndarray, fan: np.ndarray, orders: int, gradients: np.ndarray, table: np.ndarray
) -> None:
    """Fill `table` (stored term, volume) with F_jk at `gradients` (3, volume)."""
    terms = (len(table) + orders * (orders - 1) // 2) // orders
    _fill_legendre(axis, gradients, table[:terms])
    if orders == 1:
        return
    gx, gy, gz = gradients[0], gradients[1], gradients[2]
    work = np.empty((7, len(gx)), np.float32)
    x, c, s, real, imaginary, odd, zero = (
        work[0],
        work[1],
        work[2],
        work[3],
        work[4],
        work[5],
        work[6],
    )
    u, v, w = (
        axis[1] * fan[2] - axis[2] * fan[1],
        axis[2] * fan[0] - axis[0] * fan[2],
        axis[0] * fan[1] - axis[1] * fan[0],
    )
    for n in range(len(x)):
        x[n] = axis[0] * gx[n] + axis[1] * gy[n] + axis[2] * gz[n]
    for n in range(len(x)):
        a, b = fan[0] * gx[n] + fan[1] * gy[n] + fan[2] * gz[n], u * gx[n] + v * gy[n] + w * gz[n]
        c[n], s[n] = a * a - b * b, np.float32(2) * a * b
    real[:], imaginary[:], zero[:] = np.sqrt(2), 0, 0
    row = terms
    for j in range(1, orders):
        # The lowest degree is a multiple of (a + ib)^2j, and the others follow by recurrence.
        m, this = 2 * j, table[row]
        scale = np.float32(np.sqrt((2 * m - 1) * (2 * m - 3) / (2 * m * (2 * m - 2))))
        for n in range(len(x)):
            p, q = scale * real[n], scale * imaginary[n]
            real[n], imaginary[n] = p * c[n] - q * s[n], p * s[n] + q * c[n]
        this[:], odd[:] = real, zero
        row += 1
        for degree in range(m + 2, 2 * terms, 2):
            r0, r1, r2 = (
                np.sqrt((degree - 2) ** 2 - m * m),
                np.sqrt((degree - 1) ** 2 - m * m),
                np.sqrt(degree**2 - m * m),
            )
            a1, b1 = np.float32((2 * degree - 3) / r1), np.float32(r0 / r1)
            a2, b2 = np.float32((2 * degree - 1) / r2), np.float32(r1 / r2)
            last, this = table[row - 1], table[row]
            for n in range(len(x)):
                odd[n] = a1 * x[n] * last[n] - b1 * odd[n]
                this[n] = a2 * x[n] * odd[n] - b2 * last[n]
            row += 1


@compiled
def _evaluate(
    series: np.ndarray,
    directions: np.ndarray,
    fan_axes: np.ndarray,
    orders: int,
    gradients: np.ndarray,
    level: np.ndarray,
) -> np.ndarray:
    """signal[v, n] = sum over fibers i and terms t of series[v, i, level[n], t] F_t(gradient n)."""
    voxels, fibers, levels, terms = series.shape
    signal = np.zeros((voxels, len(level)), np.float32)
    table, each = (
        np.empty((terms, len(level)), np.float32),
        np.empty((levels, len(level)), np.float32),
    )
    for v in range(voxels):
        for i in range(fibers):
            if series[v, i].any():
                fill_terms(directions[v, i], fan_axes[v, i], orders, gradients, table)
                np.dot(series[v, i], table, each)
                for n in range(len(level)):
                    signal[v, n] += each[level[n], n]
    return signal
