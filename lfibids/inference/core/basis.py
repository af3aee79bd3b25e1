"""The prior's means and covariances over b, which regularise the linear stages.

Scores on their principal components mean the same on every protocol, so the networks' inputs do
too, and a new protocol's training can start from networks made for others.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline

from lfibids.physics.kernel import MAX_ATTENUATION
from lfibids.physics.model import MAX_FIBERS, POPULATIONS, Model

RADIAL_TERMS = 12
RADIAL_COMPONENTS = 8
CURVE_TERMS = 9
CURVE_COMPONENTS = 8
_NODES = 48
_DRAWS = 1000


@dataclass(frozen=True, eq=False)
class Basis:
    """Functions of b, tabulated at `nodes` along their last axis."""

    nodes: np.ndarray
    mean: np.ndarray  # (node,) the spherical mean signal
    radial: np.ndarray  # (term, component, node) a voxel's Legendre coefficients, for unit scores
    curves: np.ndarray  # (component, term - 1, node) the anisotropic part of one fiber's signal
    curve_mean: np.ndarray  # (count, component)
    curve_precision: np.ndarray  # (count, component, component)

    def at(self, table: np.ndarray, bvals: np.ndarray) -> np.ndarray:
        """One of the tables, with `bvals` in place of the nodes."""
        return CubicSpline(self.nodes, table, axis=-1)(bvals)


@lru_cache(4)
def prior_basis(model: Model) -> Basis:
    rng = np.random.default_rng(0)
    attenuation = MAX_ATTENUATION * np.linspace(0, 1, _NODES) ** 2
    nodes = attenuation / model.prior.max_diffusivity
    # Components should serve the b-values that people acquire first.
    weight = np.sqrt(np.exp(-(np.log(attenuation / 5 + 1e-9) ** 2) / 1.3) + 0.002)
    series = {}
    for count in model.counts:
        parameters = model.parameters(count, model.draw(rng, count, _DRAWS))
        series[count] = model.series(parameters, nodes, RADIAL_TERMS).swapaxes(-1, -2).astype(float)

    means = np.concatenate([drawn[:, :, 0].sum(1) for drawn in series.values()])
    fibers = np.concatenate([drawn.reshape(-1, RADIAL_TERMS, _NODES) for drawn in series.values()])
    by_term = [means - means.mean(0), *fibers.swapaxes(0, 1)[1:]]
    radial = [_components(draws, weight, RADIAL_COMPONENTS)[1] for draws in by_term]
    scale = np.sqrt([1] + [len(fibers) / len(means)] * (RADIAL_TERMS - 1))

    norms = np.sqrt(4 * np.arange(1, CURVE_TERMS) + 1)[:, None]
    anisotropic = fibers[:, 1:CURVE_TERMS].reshape(len(fibers), -1)
    scores, curves = _components(anisotropic, (weight / norms).ravel(), CURVE_COMPONENTS)
    curve_mean = np.zeros((MAX_FIBERS + 1, CURVE_COMPONENTS))
    curve_precision = np.zeros((MAX_FIBERS + 1, CURVE_COMPONENTS, CURVE_COMPONENTS))
    ends = np.cumsum([_DRAWS * POPULATIONS[count] for count in series])[:-1]
    for count, own in zip(series, np.split(scores, ends), strict=True):
        curve_mean[count], curve_precision[count] = own.mean(0), np.linalg.inv(np.cov(own.T))
    return Basis(
        nodes,
        means.mean(0),
        np.stack(radial) * scale[:, None, None],
        curves.reshape(CURVE_COMPONENTS, -1, _NODES),
        curve_mean,
        curve_precision,
    )


def _components(draws: np.ndarray, weight: np.ndarray, keep: int) -> tuple[np.ndarray, np.ndarray]:
    """Uncentred principal components: scores of unit power, and the functions they multiply."""
    weighted = draws * weight
    vectors = np.linalg.eigh(weighted.T @ weighted)[1][:, : -keep - 1 : -1]
    scores = weighted @ vectors
    scores /= np.sqrt((scores**2).mean(0)) * np.sign(scores.sum(0) + vectors.sum(0))
    return scores, scores.T @ draws / len(draws)
