"""The prior of revision 2 of `smwatson`, as a simulation of tissue. It is this project's own.

A voxel holds free water, grey matter, up to three bundles that should be reported, and a bundle
that is too weak to be (or two, if there is no other). Each but the water is a stick and a zeppelin
under a Bingham density, and has a place on the fiber axis: first the bundles to report, then the
weak ones, and grey matter last. Places that are not used have no signal.

Parameters are functions of uniform random numbers, so that a sampler can also explore this prior.
`forks.py` then splits some bundles in two, and revision 3 builds on all this in `wider_tissue.py`.
The constants here define what the shipped networks were trained on, so a change to one is a new
revision of the model.
"""

from typing import NamedTuple

import numpy as np

from lfibids.physics.model import Parameters
from lfibids.physics.prior import MIN_WEIGHT, Prior, Range, within
from lfibids.physics.simulation import draw_across, draw_directions

# The length of the fiber axis, and grey matter's place on it.
PLACES = 5
GREY = PLACES - 1
# Bundles that are closer than this many degrees count as one fanning bundle.
ONE_FAN_DEGREES = 35.0

# How often each weak bundle is there, and its largest share of the tissue. That is below the
# `MIN_WEIGHT` of a bundle that should be reported.
_WEAK_BUNDLE_PROBABILITY = 0.4
_LARGEST_WEAK_SHARE = 0.15
# How often grey matter is there, for each count: crossings lie deeper in the white matter. Beside a
# bundle, it has at most this share of the tissue.
_GREY_MATTER_PROBABILITY = (1, 0.5, 0.35, 0.2)
_LARGEST_GREY_SHARE = 0.7
# Grey matter is a minority of widely dispersed neurites in nearly isotropic water.
_GREY_LARGEST_AWF = 0.6
_GREY_ODI_RANGE = (0.3, 1)
_GREY_LARGEST_FAN = 0.5
# Axons hinder the water between them, so deperp/depar tends to fall as awf rises. In this share of
# the bundles, the ratio's coordinate in its range is 1 - awf times a factor between these two. The
# other bundles may have any ratio, so that diseased tissue is not ruled out.
_TORTUOUS_PROBABILITY = 0.6
_TORTUOSITY_FACTORS = (0.5, 1.5)
# `fan` exceeds its lower bound by at most this many times `odi`.
_WIDEST_FAN_OVER_ODI = 4.0
# The uniform numbers of `odi` and `fan` are raised to these powers, to favour low values.
_DISPERSION_SKEW_POWERS = (2, 1.5)
# Added to a uniform number before its logarithm is taken, since it may be 0.
_UNIFORM_LOG_OFFSET = 1e-12

# The signal fraction that weights each parameter when populations are taken as one.
_POOLING_WEIGHTS = {"da": "zin", "t2in": "zin", "depar": "zex", "deperp": "zex", "t2ex": "zex"}
# The signal fraction that is then added to the last population, so that not all weights are 0.
_POOLING_FALLBACK_WEIGHT = 1e-9


class Tissue(NamedTuple):
    """Simulated voxels: parameters (voxel, place) or (voxel,), and unit axes (voxel, place, 3)."""

    parameters: Parameters
    directions: np.ndarray
    fan_axes: np.ndarray


class Uniforms(NamedTuple):
    """The uniform numbers that decide the parameters in one place."""

    awf: np.ndarray
    da: np.ndarray
    depar: np.ndarray
    deperp_ratio: np.ndarray
    tortuous: np.ndarray
    odi: np.ndarray
    fan: np.ndarray
    t2in: np.ndarray
    t2ex: np.ndarray


UNIFORMS = len(Uniforms._fields)


class _WaterPrior(NamedTuple):
    """`fw` is 0 with the probability `absent`, and otherwise follows Beta(1, `beta`)."""

    absent: float
    beta: int


_WATER_WITHOUT_FIBERS = _WaterPrior(absent=0.2, beta=1)
_WATER_BESIDE_FIBERS = _WaterPrior(absent=0.4, beta=4)


def free_water(count: int, coordinate: np.ndarray) -> np.ndarray:
    """`fw` at a quantile `coordinate` of its prior, in voxels with `count` fibers."""
    absent, beta = _WATER_BESIDE_FIBERS if count else _WATER_WITHOUT_FIBERS
    survival = np.minimum((1 - coordinate) / (1 - absent), 1)
    return 1 - survival ** (1 / beta)


def free_water_coordinate(count: int, fw: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """The quantile of `fw` in its prior: the inverse of `free_water`.

    A whole range of quantiles gives no water. The `uniform` numbers spread such voxels over it.
    """
    absent, beta = _WATER_BESIDE_FIBERS if count else _WATER_WITHOUT_FIBERS
    return np.where(fw > 0, 1 - (1 - absent) * (1 - fw) ** beta, absent * uniform)


def draw_tissue(rng: np.random.Generator, prior: Prior, count: int, size: int) -> Tissue:
    """Draw `size` voxels with `count` bundles to report."""
    weak_shares = draw_weak_shares(rng, count, size)
    shares = tissue_shares(count, rng.random((count + 1, size)), weak_shares)
    fw = free_water(count, rng.random(size, np.float32))
    uniforms = rng.random((UNIFORMS, size, PLACES), np.float32)
    parameters = tissue_parameters(prior, count, shares, fw, uniforms)
    return Tissue(parameters, *draw_axes(rng, count + weak_shares.shape[1], size))


def draw_weak_shares(rng: np.random.Generator, count: int, size: int) -> np.ndarray:
    """Draw the weak bundles' shares of the tissue, as (voxel, weak bundle)."""
    shares = rng.random((size, 1 if count else 2)) * _LARGEST_WEAK_SHARE
    is_present = rng.random(shares.shape) < _WEAK_BUNDLE_PROBABILITY
    shares[~is_present] = 0
    return shares


def draw_axes(rng: np.random.Generator, bundles: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw each place's axis and fan axis. Only the first `bundles` axes are kept apart."""
    directions = draw_directions(rng, PLACES, size, 0)
    directions[:, :bundles] = draw_directions(rng, bundles, size, ONE_FAN_DEGREES)
    return directions, draw_across(rng, directions)


def tissue_shares(
    count: int,
    u: np.ndarray,
    weak: np.ndarray,
    grey_probability: tuple[float, ...] = _GREY_MATTER_PROBABILITY,
) -> np.ndarray:
    """Each place's share of the tissue, which is all of a voxel but its free water.

    Parameters
    ----------
    count
        The number of bundles to report. Each gets `MIN_WEIGHT`, and they divide what is spare by a
        flat Dirichlet distribution.
    u : (count + 1, voxel)
        Uniform numbers: the first for grey matter, and then one for each bundle.
    weak : (voxel, weak bundle)
        The weak bundles' shares.
    grey_probability
        How often grey matter is there, for each count.

    Returns
    -------
    (voxel, place) float32
    """
    shares = np.zeros((len(weak), PLACES), np.float32)
    shares[:, count : count + weak.shape[1]] = weak
    spare = 1 - weak.sum(1) - count * MIN_WEIGHT
    if not count:
        shares[:, GREY] = spare
        return shares
    # This is 0 where grey matter is absent, and otherwise uniform.
    grey_amount = np.maximum(1 - u[0] / grey_probability[count], 0)
    shares[:, GREY] = grey_amount * np.minimum(spare, _LARGEST_GREY_SHARE)
    # Exponential variables, -log u, divided by their sum follow a flat Dirichlet distribution.
    logs = np.log(u[1:] + _UNIFORM_LOG_OFFSET)
    dirichlet = logs.T / logs.sum(0)[:, None]
    shares[:, :count] = MIN_WEIGHT + (spare - shares[:, GREY])[:, None] * dirichlet
    return shares


def tissue_parameters(
    prior: Prior, count: int, shares: np.ndarray, fw: np.ndarray, u: np.ndarray
) -> Parameters:
    """The parameters that the prior gives for some uniform numbers.

    Parameters
    ----------
    prior, count
        The ranges, and the number of bundles to report.
    shares : (voxel, place)
        Shares of the tissue. The last place is grey matter, however many places there are.
    fw : (voxel,)
        The signal fraction of free water.
    u : (UNIFORMS, voxel, place)
        Uniform numbers, in the order of `Uniforms`.

    Returns
    -------
    dict
        The fibers' quantities as (voxel, place), and `fw`, `rest` and `zstick` as (voxel,).
    """
    uniforms = Uniforms(*u)
    awf = axonal_fractions(prior, count, shares, uniforms.awf)
    parameters = kernels(prior, awf, uniforms) | {"awf": awf}
    put_grey_matter(parameters, prior, Uniforms(*u[..., -1]))
    return with_fractions(parameters, count, shares, fw)


def axonal_fractions(
    prior: Prior, count: int, shares: np.ndarray, uniform: np.ndarray
) -> np.ndarray:
    """Each place's awf, as (voxel, place). A bundle to report gets enough to be a fiber."""
    least_awf = np.full(shares.shape, prior.awf[0], np.float32)
    least_awf[:, :count] = prior.least_awf(shares[:, :count])
    return least_awf + (prior.awf[1] - least_awf) * uniform


def put_grey_matter(
    parameters: Parameters,
    prior: Prior,
    grey: Uniforms,
    odi_range: Range = _GREY_ODI_RANGE,
) -> None:
    """Give the last place the parameters of grey matter, in place, from (voxel,) uniforms."""
    diffusivity = within(prior.fiberless_depar, grey.depar)
    parameters["awf"][:, -1] = _GREY_LARGEST_AWF * grey.awf
    parameters["depar"][:, -1] = diffusivity
    parameters["deperp"][:, -1] = diffusivity
    parameters["odi"][:, -1] = within(odi_range, grey.odi)
    parameters["fan"][:, -1] = _GREY_LARGEST_FAN * grey.fan


def with_fractions(
    parameters: Parameters, count: int, shares: np.ndarray, fw: np.ndarray
) -> Parameters:
    """`parameters` with the signal fractions that follow from their `awf`, the shares and `fw`."""
    weights = shares * (1 - fw[:, None])
    zin = weights * parameters["awf"]
    return parameters | {
        "zin": zin,
        "zex": weights * (1 - parameters["awf"]),
        "fw": fw,
        "rest": weights[:, count:].sum(1),
        "zstick": zin.sum(1),
    }


def draw_kernels(rng: np.random.Generator, prior: Prior, awf: np.ndarray) -> Parameters:
    """Draw the diffusivities, dispersion and T2 of bundles with these axonal water fractions."""
    uniforms = rng.random((UNIFORMS, *awf.shape), np.float32)
    return kernels(prior, awf, Uniforms(*uniforms))


def pooled(parameters: Parameters) -> Parameters:
    """The diffusivities and T2 of (voxel, place) populations taken as one, as (voxel,).

    Each is the mean weighted by its compartment's signal. With no signal, it is the last place's.
    """
    fallback = np.zeros(parameters["zin"].shape[1])
    fallback[-1] = _POOLING_FALLBACK_WEIGHT
    means = {}
    for name, fraction in _POOLING_WEIGHTS.items():
        mean = np.average(parameters[name], axis=1, weights=parameters[fraction] + fallback)
        means[name] = mean.astype(np.float32)
    return means


def kernels(
    prior: Prior,
    awf: np.ndarray,
    uniforms: Uniforms,
    skew_powers: tuple[float, float] = _DISPERSION_SKEW_POWERS,
) -> Parameters:
    """The diffusivities, dispersion and T2 that the prior gives bundles with this `awf`."""
    odi_power, fan_power = skew_powers
    low, high = (np.minimum(factor * (1 - awf), 1) for factor in _TORTUOSITY_FACTORS)
    ratio_coordinate = np.where(
        uniforms.tortuous < _TORTUOUS_PROBABILITY,
        low + (high - low) * uniforms.deperp_ratio,
        uniforms.deperp_ratio,
    )
    depar = within(prior.depar, uniforms.depar)
    odi = within(prior.odi, uniforms.odi**odi_power)
    widest_fan = np.minimum(prior.fan[0] + _WIDEST_FAN_OVER_ODI * odi, prior.fan[1])
    return {
        "da": within(prior.da, uniforms.da),
        "depar": depar,
        "deperp": depar * within(prior.deperp_ratio, ratio_coordinate),
        "odi": odi,
        "fan": prior.fan[0] + (widest_fan - prior.fan[0]) * uniforms.fan**fan_power,
        "t2in": within(prior.t2in, uniforms.t2in),
        "t2ex": within(prior.t2ex, uniforms.t2ex),
    }
