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


class _Tables(NamedTuple):
    stick: np.ndarray  # (2, term, root of a) the series of exp(-a x²), and of exp(-a (1 - x²))
    watson: np.ndarray  # (1, term, odi)


def terms_needed(attenuation: float) -> int:
    """How many terms bring a stick with this b·D within about 2e-4 of its exact signal."""
    return int(np.clip(np.ceil(2.6 * np.sqrt(attenuation) + 2), 6, MAX_TERMS))


def kernel_series(
    encoding: Encoding, terms: int, fiber: dict[str, np.ndarray], odi: np.ndarray | None = None
) -> np.ndarray:
    """Coefficients (..., fiber, encoding, term) of parameters (..., fiber). No `odi`: parallel."""
    # Samples stay innermost in memory, which is how the sampler and the likelihood run over them.
    last = fiber["da"].ndim - 1

    def flat(values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(values.transpose(last, *range(last)), np.float32).ravel()

    bvals, shapes, echoes = (np.asarray(values, np.float32)[:, None] for values in encoding)
    reach = np.sqrt(bvals * np.abs(shapes) / np.float32(MAX_ATTENUATION)) * _ROWS
    # The part of b q that no direction escapes. The remainder is |β| x², or |β| (1 - x²) if β < 0.
    least = bvals * ((1 - shapes) / 3 + np.minimum(shapes, 0))
    planar = (shapes[:, 0] < 0).astype(np.uint8)
    deperp = flat(fiber["deperp"])
    compartments = (
        ("zin", "t2in", flat(fiber["da"]), None),
        ("zex", "t2ex", np.abs(flat(fiber["depar"]) - deperp), deperp),
    )
    series = np.zeros((len(bvals), terms, len(deperp)), np.float32)
    for fraction, t2, along, across in compartments:
        decay = np.zeros_like(bvals) if across is None else bvals * across
        decay = decay + least * along if least.any() else decay
        decay = decay + echoes / flat(fiber[t2]) if echoes.any() else decay
        _add_rows(
            _tables().stick,
            planar,
            reach[:, 0],
            np.sqrt(along),
            flat(fiber[fraction]) * np.exp(-decay),
            series,
        )
    if odi is not None:
        watson, whole = np.zeros_like(series[:1]), np.ones((1, len(deperp)), np.float32)
        first, rows = np.zeros(1, np.uint8), np.full(1, _ROWS, np.float32)
        _add_rows(_tables().watson, first, rows, flat(odi), whole, watson)
        series *= watson
    series = series.reshape(len(bvals), terms, fiber["da"].shape[-1], *fiber["da"].shape[:-1])
    return series.transpose(*range(3, 3 + last), 2, 0, 1)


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
    return _Tables(
        *(np.ascontiguousarray(x.swapaxes(1, 2), np.float32) for x in (stick, watson[None]))
    )


@compiled
def _add_rows(
    tables: np.ndarray,
    kind: np.ndarray,
    scale: np.ndarray,
    at: np.ndarray,
    weight: np.ndarray,
    series: np.ndarray,
) -> None:
    """series[s, k, n] += weight[s, n] tables[kind[s], k, scale[s] at[n]], interpolated linearly."""
    rows, part = np.empty(len(at), np.uint32), np.empty(len(at), np.float32)
    for s in range(len(scale)):
        own = weight[s]
        if scale[s] == 0:  # with no direction, there is only the mean
            series[s, 0] += own
            continue
        for n in range(len(at)):
            place = scale[s] * at[n]
            place = place if place < _ROWS else np.float32(_ROWS)
            rows[n] = np.int32(place)
            part[n] = place - np.float32(np.int32(place))
        for k in range(series.shape[1]):
            table, line = tables[kind[s], k], series[s, k]
            for n in range(len(at)):
                low = table[rows[n]]
                line[n] += own[n] * (low + part[n] * (table[rows[n] + np.uint32(1)] - low))
