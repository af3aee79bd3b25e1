"""The prior's means and covariances over b, which regularise the linear stages.

Scores on their principal components mean the same on every protocol, so the networks' inputs do
too, and a new protocol's training can start from networks made for others.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from lfibids.physics.encoding import Encoding
from lfibids.physics.kernel import MAX_ATTENUATION
from lfibids.physics.model import MAX_FIBERS, POPULATIONS, Model
from lfibids.physics.protocol import Protocol

RADIAL_TERMS = 12
RADIAL_COMPONENTS = 8
CURVE_TERMS = 9
CURVE_COMPONENTS = 8
FAN_COMPONENTS = 2
ORDINARY = np.array([[1.0, 0.0]])
_NODES = 48
_DRAWS = 1000


class _Draws(NamedTuple):
    mean: np.ndarray  # (voxel, node)
    sizes: np.ndarray  # (population, term, node) the amplitude of each degree, over its orders
    curves: np.ndarray  # (fiber, term - 1, node) order 0
    fans: np.ndarray  # the same for order 2


@dataclass(frozen=True, eq=False)
class Basis:
    """Functions of the encoding. The last axis runs over `families`, and within each over `nodes`.

    A family is a b-tensor shape and an echo time. One basis serves all ordinary protocols, and any
    other has its own.
    """

    nodes: np.ndarray
    mean: np.ndarray  # (node,) the spherical mean signal
    radial: np.ndarray  # (term, component, node) a voxel's Legendre coefficients, for unit scores
    curves: np.ndarray  # (component, term - 1, node) the anisotropic part of one fiber's signal
    curve_mean: np.ndarray  # (count, component)
    curve_precision: np.ndarray  # (count, component, component)
    families: np.ndarray  # (family, 2)
    fans: np.ndarray  # (component, term - 1, node) the part of order 2; none without fans
    fan_precision: np.ndarray  # (count, component, component) along each of its two axes

    def at(self, table: np.ndarray, encoding: Encoding) -> np.ndarray:
        """One of the tables, with `encoding` in place of the nodes."""
        levels, level = encoding.distinct()
        by_family = table.reshape(*table.shape[:-1], len(self.families), len(self.nodes))
        values = CubicSpline(self.nodes, by_family, axis=-1)(levels.bvals)
        return values[..., _nearest(self.families, levels)[level], level]


def prior_basis(model: Model, protocol: Protocol | None = None) -> Basis:
    """The basis for a protocol; without one, for all ordinary protocols."""
    if protocol is None or protocol.ordinary:
        return _basis(model, ())
    return _basis(model, tuple(zip(*protocol.shells, protocol.shell_sizes, strict=True)))


@lru_cache(4)
def _basis(model: Model, shells: tuple[tuple[float, ...], ...]) -> Basis:
    """`shells` are each a b-value, a shape, an echo time and a size."""
    rng = np.random.default_rng(0)
    attenuation = MAX_ATTENUATION * np.linspace(0, 1, _NODES) ** 2
    nodes = attenuation / model.prior.max_diffusivity
    if shells:
        families, weight = _acquired(np.array(shells), nodes)
    else:
        # Components should serve the b-values that people acquire first.
        families = ORDINARY
        weight = np.sqrt(np.exp(-(np.log(attenuation / 5 + 1e-9) ** 2) / 1.3) + 0.002)
    grid = Encoding(np.tile(nodes, len(families)), *np.repeat(families, _NODES, axis=0).T)
    reference = Encoding(*np.array(shells)[:1, :3].T) if shells else None
    draws = {count: _draw(rng, model, count, grid, reference) for count in model.counts}

    means = np.concatenate([own.mean for own in draws.values()])
    sizes = np.concatenate([own.sizes for own in draws.values()])
    by_term = [means - means.mean(0), *sizes.swapaxes(0, 1)[1:]]
    radial = [_components(own, weight, RADIAL_COMPONENTS)[1] for own in by_term]
    scale = np.sqrt([1] + [len(sizes) / len(means)] * (RADIAL_TERMS - 1))

    weight = (weight / np.sqrt(4 * np.arange(1, CURVE_TERMS) + 1)[:, None]).ravel()
    curves, curve_mean, covariance = _by_count(
        {n: x.curves for n, x in draws.items()}, weight, CURVE_COMPONENTS
    )
    fans, fan_precision = curves[:0], np.zeros((MAX_FIBERS + 1, 0, 0))
    if model.fans:
        fans, mean, spread = _by_count(
            {n: x.fans for n, x in draws.items()}, weight, FAN_COMPONENTS
        )
        fan_precision = 2 * np.linalg.inv(spread + mean[:, :, None] * mean[:, None])
    return Basis(
        nodes,
        means.mean(0),
        np.stack(radial) * scale[:, None, None],
        curves,
        curve_mean,
        np.linalg.inv(covariance),
        families,
        fans,
        fan_precision,
    )


def _nearest(families: np.ndarray, encoding: Encoding) -> np.ndarray:
    apart = np.abs(np.column_stack(encoding[1:])[:, None] - families)
    return (apart @ [100, 1]).argmin(1)


def _acquired(shells: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The families of (shell, 4) `shells`, and the root of the volumes near each of their nodes."""
    families, family = np.unique(shells[:, 1:3], axis=0, return_inverse=True)
    near = np.array([np.interp(shells[:, 0], nodes, one) for one in np.eye(len(nodes))])
    volumes = (np.eye(len(families))[family.ravel()].T * shells[:, 3]) @ near.T
    return families, np.sqrt(volumes.ravel() / volumes.max())


def _draw(
    rng: np.random.Generator, model: Model, count: int, grid: Encoding, reference: Encoding | None
) -> _Draws:
    parameters, orders = model.draw_parameters(rng, count, _DRAWS), min(model.orders, 2)
    series = model.series(parameters, grid, RADIAL_TERMS, orders).swapaxes(-1, -2).astype(float)
    if reference:
        series /= model.series(parameters, reference, 2).sum(1)[:, :, :1, None]
    zonal, sizes = series[:, :, :RADIAL_TERMS], series[:, :, :RADIAL_TERMS].copy()
    if model.fans:
        sizes[:, :, 1:] = np.copysign(
            np.hypot(zonal[:, :, 1:], series[:, :, RADIAL_TERMS:]), zonal[:, :, 1:]
        )
    fibers = series[:, : POPULATIONS[count]].reshape(-1, *series.shape[2:])
    return _Draws(
        zonal[:, :, 0].sum(1),
        sizes.reshape(-1, *sizes.shape[2:]),
        fibers[:, 1:CURVE_TERMS],
        fibers[:, RADIAL_TERMS : RADIAL_TERMS + CURVE_TERMS - 1],
    )


def _by_count(
    draws: dict[int, np.ndarray], weight: np.ndarray, keep: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Components of (fiber, term, node) draws, and their scores' mean and covariance by count."""
    joined = np.concatenate(list(draws.values()))
    scores, functions = _components(joined.reshape(len(joined), -1), weight, keep)
    mean, covariance = (
        np.zeros((MAX_FIBERS + 1, keep)),
        np.tile(np.eye(keep), (MAX_FIBERS + 1, 1, 1)),
    )
    ends = np.cumsum([len(own) for own in draws.values()])[:-1]
    for count, own in zip(draws, np.split(scores, ends), strict=True):
        mean[count], covariance[count] = own.mean(0), np.cov(own.T)
    return functions.reshape(keep, *joined.shape[1:]), mean, covariance


def _components(draws: np.ndarray, weight: np.ndarray, keep: int) -> tuple[np.ndarray, np.ndarray]:
    """Uncentred principal components: scores of unit power, and the functions they multiply."""
    # A protocol may have fewer shells than there are components, and a few nodes more fill them.
    used = np.convolve(weight, np.ones(5), "same") > 0
    weighted = np.ascontiguousarray((draws * np.maximum(weight, 1e-3))[:, used])
    vectors = np.linalg.eigh(weighted.T @ weighted)[1][:, : -keep - 1 : -1]
    scores = weighted @ vectors
    scores /= np.sqrt((scores**2).mean(0)) * np.sign(scores.sum(0) + vectors.sum(0))
    return scores, scores.T @ draws / len(draws)
