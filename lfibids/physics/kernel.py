"""The standard model's kernel as a series of even Legendre polynomials.

A fiber along m gives, for a b-tensor of size b and shape β about the axis g,

    zin exp(-b da q - TE/t2in) + zex exp(-b deperp - b (depar - deperp) q - TE/t2ex)
        = sum_k c_k P_2k(x)

with x = g·m and q = β x² + (1 - β)/3. Averaging over a Watson density about m multiplies c_k by the
density's mean of P_2k. Both factors are smooth functions of one number, so they are read from
tables.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from lfibids.physics.encoding import Encoding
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
    rate_in: np.ndarray  # 1 / t2in
    rate_ex: np.ndarray


class _Tables(NamedTuple):
    stick: np.ndarray  # (2, root of a, term) the series of exp(-a x²), and of exp(-a (1 - x²))
    watson: np.ndarray  # (odi, term)


def terms_needed(attenuation: float) -> int:
    """How many terms bring a stick with this b·D within about 2e-4 of its exact signal."""
    return int(np.clip(np.ceil(2.6 * np.sqrt(attenuation) + 2), 6, MAX_TERMS))


def kernel_series(
    encoding: Encoding, terms: int, fiber: dict[str, np.ndarray], odi: np.ndarray | None = None
) -> np.ndarray:
    """Coefficients (..., fiber, encoding, term) of parameters (..., fiber). No `odi`: parallel."""
    columns = [fiber[name] for name in ("da", "depar", "deperp", "zin", "zex")]
    zero = np.zeros_like(fiber["da"])
    columns.append(zero if odi is None else odi)
    columns += [1 / fiber[name] if name in fiber else zero for name in ("t2in", "t2ex")]
    # Samples stay innermost in memory, which is how the sampler and the likelihood run over them.
    columns = [np.ascontiguousarray(np.moveaxis(c, -1, 0), np.float32) for c in columns]
    levels = Encoding(*(np.ascontiguousarray(values, np.float32) for values in encoding))
    series = np.empty((len(levels.bvals), terms, *columns[0].shape), np.float32)
    flat = _Fibers(*(column.ravel() for column in columns))
    _series(levels, flat, _tables(), series.reshape(len(series), terms, -1))
    return np.moveaxis(series, (2, 0, 1), (-3, -2, -1))


@cache
def _tables() -> _Tables:
    nodes, weights = np.polynomial.legendre.leggauss(256)
    cosine, weights = nodes[128:], weights[128:]
    legendre = even_legendre(cosine, MAX_TERMS) * weights[:, None]
    rows = np.arange(_ROWS + 2) / _ROWS
    attenuation = MAX_ATTENUATION * rows**2
    stick = np.stack(
        [np.exp(-np.outer(attenuation, t)) @ legendre for t in (cosine**2, 1 - cosine**2)]
    )
    stick *= 4 * np.arange(MAX_TERMS) + 1
    kappa = 1 / np.tan(rows[1:] * np.pi / 2)
    watson = np.exp(np.outer(kappa, cosine**2 - 1)) @ legendre
    watson = np.vstack([np.ones(MAX_TERMS), watson / watson[:, :1]])
    return _Tables(stick.astype(np.float32), watson.astype(np.float32))


@compiled
def _series(levels: Encoding, fiber: _Fibers, tables: _Tables, series: np.ndarray) -> None:
    """Fill `series` (encoding, term, fiber) with the equation above, interpolating the tables."""
    da, depar, deperp, zin, zex, odi, rate_in, rate_ex = fiber
    (bvals, shapes, echoes), (sticks, watson) = levels, tables
    terms, size = series.shape[1:]
    last, one = np.float32(_ROWS), np.float32(1)
    reach = np.sqrt(bvals * np.abs(shapes) / np.float32(MAX_ATTENUATION)) * last
    # The part of b q that no direction escapes. The rest is |β| x², or |β| (1 - x²) for β < 0.
    least = bvals * ((one - shapes) / np.float32(3) + np.minimum(shapes, np.float32(0)))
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
            excess = abs(depar[i] - deperp[i])
            root_in, root_ex = np.sqrt(da[i]), np.sqrt(excess)
            for s in range(len(bvals)):
                kind = np.uint32(shapes[s] < 0)
                at_in, at_ex = min(root_in * reach[s], last), min(root_ex * reach[s], last)
                inner, outer = np.uint32(at_in), np.uint32(at_ex)
                intra, extra = zin[i], zex[i] * np.exp(-bvals[s] * deperp[i])
                if least[s] or echoes[s]:
                    intra *= np.exp(-least[s] * da[i] - echoes[s] * rate_in[i])
                    extra *= np.exp(-least[s] * excess - echoes[s] * rate_ex[i])
                in_next = intra * (at_in - np.float32(inner))
                ex_next = extra * (at_ex - np.float32(outer))
                in_this, ex_this = intra - in_next, extra - ex_next
                for k in range(MAX_TERMS):
                    block[s, n, k] = spread[k] * (
                        in_this * sticks[kind, inner, k]
                        + in_next * sticks[kind, inner + 1, k]
                        + ex_this * sticks[kind, outer, k]
                        + ex_next * sticks[kind, outer + 1, k]
                    )
        for s in range(len(bvals)):
            for k in range(terms):
                line = series[s, k, start : start + width]
                for n in range(width):
                    line[n] = block[s, n, k]
