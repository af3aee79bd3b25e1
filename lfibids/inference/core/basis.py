"""The principal components of the prior's signals, as functions of the b-value.

The signal of one fiber is a Legendre series in the cosine x between the gradient and the fiber,

    S(b, x) / S0 = sum over terms k of K_k(b) P_2k(x).

Kernels K are drawn from the model's prior on a grid of b-values, and reduced to a few principal
components. A component's weight in a voxel is called its *score*. The prior's mean and covariance
of the scores regularise the linear stages: the harmonic fit and the refinement of the fibers.

Scores mean the same on every protocol, so the networks' inputs do too, and training for a new
protocol can start from networks made for others. This is the project's own method: the paper
(Consagra et al., Medical Image Analysis, 2025) fits each shell alone, by its equation 9.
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

# The sizes of the tables. Stored networks depend on them.
RADIAL_TERMS = 12  # Legendre terms of a voxel's signal: degrees 0 to 22
RADIAL_COMPONENTS = 8  # components kept for each of those terms
CURVE_TERMS = 9  # Legendre terms of one fiber's signal: degrees 0 to 16
CURVE_COMPONENTS = 8  # components kept of that signal, over all its terms together
FAN_COMPONENTS = 2  # components kept of what a fan adds to it

# The one family (b-tensor shape, echo time) of an ordinary protocol: linear, with no T2 decay.
ORDINARY_FAMILY = np.array([[1.0, 0.0]])

_B_NODES = 48  # b-values in the grid
_DRAWS_PER_COUNT = 1000  # voxels drawn from the prior for each fiber count

# The ordinary basis should be most accurate at the b-values that are usually acquired. So the
# squared weight of a node is exp(-log(b·D / centre)² / width) + floor, with D the prior's largest
# diffusivity. For D = 3 µm²/ms, the centre is at about 1,700 s/mm².
_USUAL_ATTENUATION = 5
_USUAL_LOG_WIDTH = 1.3
_UNUSUAL_SQUARED_WEIGHT = 0.002
_LOG_OF_ZERO_GUARD = 1e-9  # keeps the logarithm finite at b=0

# A protocol may have fewer shells than there are components. So the nodes in a window of this
# many around each acquired one also take part, with at least this weight, to fill the components.
_FILLING_WINDOW = 5
_LEAST_NODE_WEIGHT = 1e-3

# In the search for the nearest family, a difference of 1 in shape counts as this many ms of echo
# time.
_MS_PER_SHAPE = 100


@dataclass(frozen=True, eq=False)
class Basis:
    """Tables of the prior's mean and components. The field names are part of the stored format.

    A *family* is a b-tensor shape and an echo time. The `node` axis of a table runs over
    `families`, and within each over the b-values `nodes`. One basis serves all ordinary protocols,
    and any other protocol has a basis of its own.
    """

    nodes: np.ndarray  # b-values in ms/µm²
    mean: np.ndarray  # (node,) the mean over the prior of the spherical mean of S/S0
    radial: np.ndarray  # (term, component, node) a voxel's Legendre coefficients, for unit scores
    curves: np.ndarray  # (component, term - 1, node) the anisotropic part of one fiber's signal
    curve_mean: np.ndarray  # (count, component) the prior mean of the curves' scores
    curve_precision: np.ndarray  # (count, component, component) their inverse covariance
    families: np.ndarray  # (family, 2) the shape, and the echo time in ms
    fans: np.ndarray  # (component, term - 1, node) the part of order 2; empty without fans
    fan_precision: np.ndarray  # (count, component, component) along each of a fan's two axes

    def at(self, table: np.ndarray, encoding: Encoding) -> np.ndarray:
        """Interpolate one of the tables, (..., node), to the measurements of `encoding`.

        Each measurement takes the nearest family, and a cubic spline over b within that family.
        """
        levels, level = encoding.distinct()
        by_family = table.reshape(*table.shape[:-1], len(self.families), len(self.nodes))
        values = CubicSpline(self.nodes, by_family, axis=-1)(levels.bvals)
        family = _nearest_family(self.families, levels)[level]
        return values[..., family, level]


class _KernelDraws(NamedTuple):
    """Draws from the prior for one fiber count. A population is a fiber or other tissue."""

    spherical_means: np.ndarray  # (voxel, node)
    amplitudes: np.ndarray  # (population, term, node) the size of each degree, over its orders
    curves: np.ndarray  # (fiber, term - 1, node) the anisotropic terms of order 0
    fans: np.ndarray  # (fiber, term - 1, node) the terms of order 2


class _FiberComponents(NamedTuple):
    """Principal components of fibers' signals, and the moments of their scores for each count."""

    functions: np.ndarray  # (component, term, node)
    mean: np.ndarray  # (count, component)
    covariance: np.ndarray  # (count, component, component)


def prior_basis(model: Model, protocol: Protocol | None = None) -> Basis:
    """Return the model's basis for a protocol, or, without one, for all ordinary protocols."""
    if protocol is None or protocol.ordinary:
        return _build_basis(model.basis_model, ())
    shells = tuple(zip(*protocol.shells, protocol.shell_sizes, strict=True))
    return _build_basis(model.basis_model, shells)


@lru_cache(4)
def _build_basis(model: Model, shells: tuple[tuple[float, ...], ...]) -> Basis:
    """Draw kernels from the prior, and reduce them to their principal components.

    Each of `shells` is (b-value, shape, echo time, number of volumes). They are tuples so that the
    result can be cached. With no shells, the basis is the ordinary one.
    """
    rng = np.random.default_rng(0)
    attenuation = MAX_ATTENUATION * np.linspace(0, 1, _B_NODES) ** 2
    nodes = attenuation / model.prior.max_diffusivity
    if shells:
        shell_table = np.array(shells)
        families, node_weight = _acquired_weights(shell_table, nodes)
        reference = Encoding(*shell_table[:1, :3].T)
    else:
        families = ORDINARY_FAMILY
        node_weight = _usual_weights(attenuation)
        reference = None
    shapes, echoes = np.repeat(families, _B_NODES, axis=0).T
    grid = Encoding(np.tile(nodes, len(families)), shapes, echoes)
    draws = {count: _draw_kernels(rng, model, count, grid, reference) for count in model.counts}

    spherical_means = np.concatenate([drawn.spherical_means for drawn in draws.values()])
    amplitudes = np.concatenate([drawn.amplitudes for drawn in draws.values()])
    radial = _radial_components(spherical_means, amplitudes, node_weight)

    # Each term is weighted by the RMS of P_2k over the sphere, which is 1 / sqrt(4k + 1).
    inverse_rms = np.sqrt(4 * np.arange(1, CURVE_TERMS) + 1)
    term_weight = (node_weight / inverse_rms[:, None]).ravel()
    curve_draws = {count: drawn.curves for count, drawn in draws.items()}
    curves = _fiber_components(curve_draws, term_weight, CURVE_COMPONENTS)

    if model.fans:
        fan_draws = {count: drawn.fans for count, drawn in draws.items()}
        fans = _fiber_components(fan_draws, term_weight, FAN_COMPONENTS)
        fan_functions = fans.functions
        # A fan may lie at any angle about its fiber, so its scores along two fixed axes have a
        # mean of zero, and half of the second moment each.
        second_moment = fans.covariance + fans.mean[:, :, None] * fans.mean[:, None]
        fan_precision = 2 * np.linalg.inv(second_moment)
    else:
        fan_functions = curves.functions[:0]
        fan_precision = np.zeros((MAX_FIBERS + 1, 0, 0))

    return Basis(
        nodes=nodes,
        mean=spherical_means.mean(0),
        radial=radial,
        curves=curves.functions,
        curve_mean=curves.mean,
        curve_precision=np.linalg.inv(curves.covariance),
        families=families,
        fans=fan_functions,
        fan_precision=fan_precision,
    )


def _nearest_family(families: np.ndarray, encoding: Encoding) -> np.ndarray:
    """Return the index of the family nearest to each measurement in shape and echo time."""
    measured = np.column_stack([encoding.shapes, encoding.echoes])
    differences = np.abs(measured[:, None] - families)
    return (differences @ [_MS_PER_SHAPE, 1]).argmin(1)


def _usual_weights(attenuation: np.ndarray) -> np.ndarray:
    """Return the weight of each node of the ordinary basis, from its b·D."""
    log_ratio = np.log(attenuation / _USUAL_ATTENUATION + _LOG_OF_ZERO_GUARD)
    return np.sqrt(np.exp(-(log_ratio**2) / _USUAL_LOG_WIDTH) + _UNUSUAL_SQUARED_WEIGHT)


def _acquired_weights(shells: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the families of (shell, 4) `shells`, and a weight for each family's nodes.

    A shell's volumes are shared between the two nodes around its b-value. The weight is the square
    root of a node's volumes, relative to the node with the most.
    """
    bvals = shells[:, 0]
    shell_sizes = shells[:, 3]
    families, family = np.unique(shells[:, 1:3], axis=0, return_inverse=True)
    node_shares = np.array([np.interp(bvals, nodes, hat) for hat in np.eye(len(nodes))])
    membership = np.eye(len(families))[family.ravel()].T  # (family, shell)
    volumes = (membership * shell_sizes) @ node_shares.T
    return families, np.sqrt(volumes.ravel() / volumes.max())


def _draw_kernels(
    rng: np.random.Generator, model: Model, count: int, grid: Encoding, reference: Encoding | None
) -> _KernelDraws:
    """Draw voxels with `count` fibers from the prior, and return their series on `grid`.

    With a `reference`, each voxel's series is divided by its spherical mean at that encoding.
    """
    parameters = model.draw_parameters(rng, count, _DRAWS_PER_COUNT)
    orders = min(model.orders, 2)
    # The axes are (voxel, population, term, node). The terms of order 2 follow those of order 0.
    series = model.series(parameters, grid, RADIAL_TERMS, orders).swapaxes(-1, -2).astype(float)
    if reference is not None:
        reference_series = model.series(parameters, reference, 2).sum(1)
        series /= reference_series[:, :, :1, None]

    order_0 = series[:, :, :RADIAL_TERMS]
    amplitudes = order_0.copy()
    if model.fans:
        anisotropic = order_0[:, :, 1:]
        order_2 = series[:, :, RADIAL_TERMS:]
        amplitudes[:, :, 1:] = np.copysign(np.hypot(anisotropic, order_2), anisotropic)

    fibers = series[:, : POPULATIONS[count]].reshape(-1, *series.shape[2:])
    return _KernelDraws(
        spherical_means=order_0[:, :, 0].sum(1),
        amplitudes=amplitudes.reshape(-1, *amplitudes.shape[2:]),
        curves=fibers[:, 1:CURVE_TERMS],
        fans=fibers[:, RADIAL_TERMS : RADIAL_TERMS + CURVE_TERMS - 1],
    )


def _radial_components(
    spherical_means: np.ndarray, amplitudes: np.ndarray, node_weight: np.ndarray
) -> np.ndarray:
    """Return the components over b of each Legendre term of a voxel, as (term, component, node)."""
    centred_means = spherical_means - spherical_means.mean(0)
    draws_by_term = [centred_means, *amplitudes.swapaxes(0, 1)[1:]]
    components = []
    for draws in draws_by_term:
        _, functions = _principal_components(draws, node_weight, RADIAL_COMPONENTS)
        components.append(functions)
    # An anisotropic term was drawn for single populations, and a voxel's power is their sum.
    populations_per_voxel = len(amplitudes) / len(spherical_means)
    scale = np.sqrt([1] + [populations_per_voxel] * (RADIAL_TERMS - 1))
    return np.stack(components) * scale[:, None, None]


def _fiber_components(
    draws: dict[int, np.ndarray], weight: np.ndarray, keep: int
) -> _FiberComponents:
    """Find `keep` components common to all fiber counts, from their (fiber, term, node) draws.

    A count that the model does not have gets standard normal scores.
    """
    pooled = np.concatenate(list(draws.values()))
    scores, functions = _principal_components(pooled.reshape(len(pooled), -1), weight, keep)
    mean = np.zeros((MAX_FIBERS + 1, keep))
    covariance = np.tile(np.eye(keep), (MAX_FIBERS + 1, 1, 1))
    boundaries = np.cumsum([len(drawn) for drawn in draws.values()])[:-1]
    for count, count_scores in zip(draws, np.split(scores, boundaries), strict=True):
        mean[count] = count_scores.mean(0)
        covariance[count] = np.cov(count_scores.T)
    return _FiberComponents(functions.reshape(keep, *pooled.shape[1:]), mean, covariance)


def _principal_components(
    draws: np.ndarray, weight: np.ndarray, keep: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first `keep` weighted, uncentred principal components of (draw, node) `draws`.

    The scores, (draw, component), have a mean square of one. The functions that they multiply,
    (component, node), are regressed on them, and so also cover the nodes that have no weight.
    """
    used = np.convolve(weight, np.ones(_FILLING_WINDOW), "same") > 0
    weighted = np.ascontiguousarray((draws * np.maximum(weight, _LEAST_NODE_WEIGHT))[:, used])
    _, eigenvectors = np.linalg.eigh(weighted.T @ weighted)
    leading = eigenvectors[:, ::-1][:, :keep]
    scores = weighted @ leading
    rms = np.sqrt((scores**2).mean(0))
    # An eigenvector's sign is arbitrary, so a rule fixes it.
    sign = np.sign(scores.sum(0) + leading.sum(0))
    scores /= rms * sign
    return scores, scores.T @ draws / len(draws)
