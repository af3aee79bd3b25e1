"""The standard model's kernel as a series of even Legendre polynomials.

A fiber along m gives, for a gradient along g,

    zin exp(-b da x²) + zex exp(-b deperp - b (depar - deperp) x²) = sum_k c_k(b) P_2k(x)

with x = g·m. Averaging over a Watson density about m multiplies c_k by the density's mean of P_2k.
Both factors are smooth functions of one number, so they are read from tables.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from lfibids.physics.jit import compiled
from lfibids.physics.sphere import even_legendre

MAX_ATTENUATION = 64.0  # the largest b·D
MAX_TERMS = 24
_ROWS = 2048


class _Fibers(NamedTuple):
    """The parameters of many fibers, each as one flat array."""

    da: np.ndarray
    depar: np.ndarray
    deperp: np.ndarray
    zin: np.ndarray
    zex: np.ndarray
    odi: np.ndarray


def terms_needed(attenuation: float) -> int:
    """How many terms bring a stick with this b·D within about 2e-4 of its exact signal."""
    return int(np.clip(np.ceil(2.6 * np.sqrt(attenuation) + 2), 6, MAX_TERMS))


def kernel_series(
    bvals: np.ndarray, terms: int, fiber: dict[str, np.ndarray], odi: np.ndarray | None = None
) -> np.ndarray:
    """Coefficients (..., fiber, b-value, term) of parameters (..., fiber). No `odi`: parallel."""
    columns = [fiber[name] for name in ("da", "depar", "deperp", "zin", "zex")]
    columns.append(np.zeros_like(fiber["da"]) if odi is None else odi)
    # Samples stay innermost in memory, which is how the sampler and the likelihood run over them.
    columns = [np.ascontiguousarray(np.moveaxis(c, -1, 0), np.float32) for c in columns]
    series = np.empty((len(bvals), terms, *columns[0].shape), np.float32)
    flat = _Fibers(*(column.ravel() for column in columns))
    _series(np.asarray(bvals, np.float32), flat, *_tables(), series.reshape(len(bvals), terms, -1))
    return np.moveaxis(series, (2, 0, 1), (-3, -2, -1))


@cache
def _tables() -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(256)
    cosine, weights = nodes[128:], weights[128:]
    legendre = even_legendre(cosine, MAX_TERMS) * weights[:, None]
    rows = np.arange(_ROWS + 2) / _ROWS
    stick = np.exp(-np.outer(MAX_ATTENUATION * rows**2, cosine**2)) @ legendre
    stick *= 4 * np.arange(MAX_TERMS) + 1
    kappa = 1 / np.tan(rows[1:] * np.pi / 2)
    watson = np.exp(np.outer(kappa, cosine**2 - 1)) @ legendre
    watson = np.vstack([np.ones(MAX_TERMS), watson / watson[:, :1]])
    return stick.astype(np.float32), watson.astype(np.float32)


@compiled
def _series(
    bvals: np.ndarray, fiber: _Fibers, stick: np.ndarray, watson: np.ndarray, series: np.ndarray
) -> None:
    """Fill `series` (b-value, term, fiber) with watson[odi] · (zin stick[b da] + zex
    exp(-b deperp) stick[b (depar - deperp)]), interpolating the tables' rows."""
    da, depar, deperp, zin, zex, odi = fiber
    terms, size = series.shape[1:]
    last, one = np.float32(_ROWS), np.float32(1)
    reach = np.sqrt(bvals / np.float32(MAX_ATTENUATION)) * last
    spread = np.empty(MAX_TERMS, np.float32)
    block = np.empty((len(bvals), 64, MAX_TERMS), np.float32)
    for start in range(0, size, 64):
        width = min(64, size - start)
        for n in range(width):
            i = start + n
            at = min(odi[i] * last, last)
            row = np.uint32(at)
            part = at - np.float32(row)
            for k in range(MAX_TERMS):
                spread[k] = (one - part) * watson[row, k] + part * watson[row + 1, k]
            root_in, root_ex = np.sqrt(da[i]), np.sqrt(abs(depar[i] - deperp[i]))
            for s in range(len(bvals)):
                at_in, at_ex = min(root_in * reach[s], last), min(root_ex * reach[s], last)
                inner, outer = np.uint32(at_in), np.uint32(at_ex)
                extra = zex[i] * np.exp(-bvals[s] * deperp[i])
                in_next = zin[i] * (at_in - np.float32(inner))
                ex_next = extra * (at_ex - np.float32(outer))
                in_this, ex_this = zin[i] - in_next, extra - ex_next
                for k in range(MAX_TERMS):
                    block[s, n, k] = spread[k] * (
                        in_this * stick[inner, k]
                        + in_next * stick[inner + 1, k]
                        + ex_this * stick[outer, k]
                        + ex_next * stick[outer + 1, k]
                    )
        for s in range(len(bvals)):
            for k in range(terms):
                line = series[s, k, start : start + width]
                for n in range(width):
                    line[n] = block[s, n, k]
