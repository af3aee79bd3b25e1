"""The tissue that revision 2 of the default model expects: its prior, as a simulation.

A voxel holds free water, grey matter, up to three bundles that should be reported, and a bundle
that is too weak to be. Each but the water is a stick and a zeppelin under a Bingham density, and
has a place on the fiber axis: first the bundles to report, then the weak ones, and grey matter
last. Places that are not used have no signal.
"""

from typing import NamedTuple

import numpy as np

from lfibids.physics.bingham import from_scatter, scatter_matrix
from lfibids.physics.model import Parameters
from lfibids.physics.prior import MIN_WEIGHT, Prior, within
from lfibids.physics.simulation import draw_across, draw_directions

PLACES = 5
GREY = PLACES - 1
UNIFORMS = 9  # how many numbers decide the parameters in one place
ONE_FAN_DEGREES = 35.0  # bundles closer than this are one
_MOST_WEAK, _MOST_GREY = 0.15, 0.7  # shares of the tissue beside a bundle
_WITH_WEAK, _FORKED = 0.4, 0.2  # shares of the voxels
_WITH_GREY = (1, 0.5, 0.35, 0.2)  # for each count: crossings lie deeper
_TORTUOUS, _TORTUOSITY = 0.6, (0.5, 1.5)  # the share of bundles; factors on 1 - awf
_WIDEST_FAN = 4.0  # in units of odi
# How often there is no free water, and else the b of its Beta(1, b): without fibers, and with.
_DRY, _WATER_SHAPE = (0.2, 0.4), (1, 4)

# The signal fraction by which each parameter is averaged when populations are taken as one.
_CARRIED_BY = {"da": "zin", "t2in": "zin", "depar": "zex", "deperp": "zex", "t2ex": "zex"}


class Tissue(NamedTuple):
    """Parameters (voxel, place), with a voxel's own (voxel,), and axes (voxel, place, 3)."""

    parameters: Parameters
    directions: np.ndarray
    fan_axes: np.ndarray


def free_water(count: int, coordinate: np.ndarray) -> np.ndarray:
    """The quantile function of `fw`."""
    wet = np.minimum((1 - coordinate) / (1 - _DRY[count > 0]), 1)
    return 1 - wet ** (1 / _WATER_SHAPE[count > 0])


def free_water_coordinate(count: int, fw: np.ndarray, spare: np.ndarray) -> np.ndarray:
    """Its inverse. Uniform `spare` numbers spread the voxels with no water over their share."""
    dry = _DRY[count > 0]
    return np.where(fw > 0, 1 - (1 - dry) * (1 - fw) ** _WATER_SHAPE[count > 0], dry * spare)


def draw_tissue(rng: np.random.Generator, prior: Prior, count: int, size: int) -> Tissue:
    weak = rng.random((size, max(2, count + 1) - count)) * _MOST_WEAK
    weak *= rng.random(weak.shape) < _WITH_WEAK
    shares = tissue_shares(count, rng.random((count + 1, size)), weak)
    fw = free_water(count, rng.random(size, np.float32))
    parameters = tissue_parameters(prior, count, shares, fw, _uniform(rng, size, PLACES))
    directions = draw_directions(rng, PLACES, size, 0)
    bundles = count + weak.shape[1]
    directions[:, :bundles] = draw_directions(rng, bundles, size, ONE_FAN_DEGREES)
    return Tissue(parameters, directions, draw_across(rng, directions))


def tissue_shares(count: int, u: np.ndarray, weak: np.ndarray) -> np.ndarray:
    """(voxel, place) shares of the tissue, from the weak bundles' and u (count + 1, voxel)."""
    shares = np.zeros((len(weak), PLACES), np.float32)
    shares[:, count : count + weak.shape[1]] = weak
    spare = 1 - weak.sum(1) - count * MIN_WEIGHT
    present = np.maximum(1 - u[0] / _WITH_GREY[count], 0)
    shares[:, GREY] = present * np.minimum(spare, _MOST_GREY) if count else spare
    if count:
        dirichlet = np.log(u[1:] + 1e-12).T / np.log(u[1:] + 1e-12).sum(0)[:, None]
        shares[:, :count] = MIN_WEIGHT + (spare - shares[:, GREY])[:, None] * dirichlet
    return shares


def tissue_parameters(
    prior: Prior, count: int, shares: np.ndarray, fw: np.ndarray, u: np.ndarray
) -> Parameters:
    """The prior's parameters for uniform numbers (`UNIFORMS`, voxel, place)."""
    least = np.full(shares.shape, prior.awf[0], np.float32)
    least[:, :count] = prior.least_awf(shares[:, :count])
    awf = least + (prior.awf[1] - least) * u[0]
    parameters = _kernels(prior, awf, u)

    # Grey matter: a minority of widely dispersed neurites in nearly isotropic water.
    grey = u[..., -1]
    awf[:, -1] = 0.6 * grey[0]
    parameters["depar"][:, -1] = parameters["deperp"][:, -1] = within(
        prior.fiberless_depar, grey[2]
    )
    parameters["odi"][:, -1], parameters["fan"][:, -1] = within((0.3, 1), grey[5]), 0.5 * grey[6]

    shares = shares * (1 - fw[:, None])
    parameters |= {"zin": shares * awf, "zex": shares * (1 - awf), "awf": awf, "fw": fw}
    return parameters | {"rest": shares[:, count:].sum(1), "zstick": parameters["zin"].sum(1)}


def fork(rng: np.random.Generator, prior: Prior, tissue: Tissue) -> tuple[Tissue, Tissue]:
    """Make some voxels' first bundle of two parts, too close to count as two.

    Real fans are not all Bingham's. Returns the tissue with the second parts in a further place,
    which gives the signal, and with each pair taken as one bundle, which is the truth.
    """
    given, size = tissue.parameters, len(tissue.directions)
    rows = np.flatnonzero(rng.random(size) < _FORKED)
    places = [*range(PLACES), 0]
    parts = {name: x[:, places] if x.ndim > 1 else x for name, x in given.items()}
    axes, fan_axes = tissue.directions[:, places], tissue.fan_axes[:, places]
    unlike = rows[: len(rows) // 2]
    for name, values in _kernels(
        prior, given["awf"][unlike, 0], _uniform(rng, len(unlike))
    ).items():
        parts[name][unlike, -1] = values
    share = np.zeros(size, np.float32)
    share[rows] = rng.uniform(0.2, 0.5, len(rows))
    for name in ("zin", "zex"):
        parts[name][:, 0], parts[name][:, -1] = given[name][:, 0] * [1 - share, share]
    angle = np.radians(rng.uniform(10, ONE_FAN_DEGREES, (len(rows), 1)))
    axis, towards = axes[rows, 0], draw_across(rng, axes[rows, 0])
    for place, turn in ((0, -share[rows, None] * angle), (-1, (1 - share[rows, None]) * angle)):
        axes[rows, place] = np.cos(turn) * axis + np.sin(turn) * towards
        fan_axes[rows, place] = draw_across(rng, axes[rows, place])

    pair = {name: x[rows][:, [0, -1]] for name, x in parts.items() if x.ndim > 1}
    scatter = scatter_matrix(
        pair["odi"], pair["fan"], axes[rows][:, [0, -1]], fan_axes[rows][:, [0, -1]]
    )
    weights = np.column_stack([1 - share[rows], share[rows]])
    whole = Tissue(
        {k: x.copy() for k, x in given.items()}, axes[:, :-1].copy(), fan_axes[:, :-1].copy()
    )
    odi, fan, whole.directions[rows, 0], whole.fan_axes[rows, 0] = from_scatter(
        (scatter * weights[..., None, None]).sum(1)
    )
    for name, values in (
        pooled(pair) | {"odi": odi.clip(*prior.odi), "fan": fan.clip(*prior.fan)}
    ).items():
        whole.parameters[name][rows, 0] = values
    return Tissue(parts, axes, fan_axes), whole


def pooled(parameters: Parameters) -> Parameters:
    """The kernel of (voxel, place) populations taken as one. With no signal, it is the last's."""
    tiny = 1e-9 * (np.arange(parameters["zin"].shape[1]) == parameters["zin"].shape[1] - 1)
    return {
        name: np.average(parameters[name], 1, parameters[carrier] + tiny).astype(np.float32)
        for name, carrier in _CARRIED_BY.items()
    }


def _uniform(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.random((UNIFORMS, *shape), np.float32)


def _kernels(prior: Prior, awf: np.ndarray, u: np.ndarray) -> Parameters:
    # Axons hinder the water between them, so deperp/depar tends to fall as awf rises. Other
    # bundles may have any ratio, so that diseased tissue is not ruled out.
    low, high = (np.minimum(factor * (1 - awf), 1) for factor in _TORTUOSITY)
    ratio = within(prior.deperp_ratio, np.where(u[4] < _TORTUOUS, low + (high - low) * u[3], u[3]))
    depar, odi = within(prior.depar, u[2]), within(prior.odi, u[5] ** 2)
    widest = np.minimum(prior.fan[0] + _WIDEST_FAN * odi, prior.fan[1])
    return {
        "da": within(prior.da, u[1]),
        "depar": depar,
        "deperp": depar * ratio,
        "odi": odi,
        "fan": prior.fan[0] + (widest - prior.fan[0]) * u[6] ** 1.5,
        "t2in": within(prior.t2in, u[7]),
        "t2ex": within(prior.t2ex, u[8]),
    }
