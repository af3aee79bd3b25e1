"""The prior of revision 3 of `smwatson`, the default: revision 2's, with the tissue that it lacks.

The networks find only what their examples hold. To the tissue of `tissue.py`, this adds:

- *Alike* bundles. Those that cross in one voxel mostly share its state, and so their kernel.
- *Wet* bundles, with few axons in much fast water, as in demyelination, edema and the newborn.
- *Swollen* bundles, with much axonal water and slow diffusion, as soon after a stroke.
- *Healthy* bundles, with the usual values, without which the wet ones would bias all others.
- *Stray* axons, which run loosely across a bundle, as at its border. They are no second fiber.
- Grey matter with the usual values of *cortex*, which would otherwise pass for wet crossings.

Ranges are given as coordinates from 0 to 1 in the ranges of the `Prior`, so that they follow a
study's own. The constants define what the shipped networks were trained on, so a change to one is a
new revision of the model. The design is this project's own.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from lfibids.physics import tissue
from lfibids.physics.model import Parameters
from lfibids.physics.prior import Prior, Range, within
from lfibids.physics.tissue import PLACES, UNIFORMS, Tissue, Uniforms


class State(NamedTuple):
    """A state of a voxel's bundles. Their deperp always follows their awf."""

    probability: tuple[float, ...]  # for each count
    awf: Range
    da: Range
    depar: Range


STATES = {
    # By default, an awf of 0.05 to 0.39, and da and depar of 1.46 to 3 µm²/ms. Were they slower,
    # they could not be told from grey matter. Three diseased bundles can seldom be told from two.
    # They are made rarer, or many a diseased crossing would be given a third fiber.
    "wet": State((0.14, 0.15, 0.17, 0.08), awf=(0, 0.4), da=(0.45, 1), depar=(0.45, 1)),
    # An awf of 0.45 to 0.86, and da and depar of 0.3 to 1.4.
    "swollen": State(
        (0.05, 0.09, 0.09, 0.02), awf=(0.47, 0.95), da=(0.04, 0.42), depar=(0.04, 0.42)
    ),
    # An awf of 0.39 to 0.77, da of 1.6 to 2.8, and depar of 1.1 to 2.4.
    "healthy": State((0, 0.06, 0.15, 0.1), awf=(0.4, 0.85), da=(0.5, 0.93), depar=(0.32, 0.79)),
}
# Disease may also take one bundle, and spare those that cross it. In this share of the crossings,
# the heaviest bundle alone is wet. A light one would leave no trace in the signal.
_ONE_WET_PROBABILITY = 0.08

# How often the bundles of a voxel in none of those states are alike, for each count. Diseased ones
# always are. Healthy ones need not be made so, since their ranges are narrow.
ALIKE_PROBABILITY = (0.35, 0.3, 0.42, 0.27)
# The correlation of an alike bundle with what it shares, for each of the `Uniforms`. Such bundles
# differ more in their dispersion than in their kernel.
_ALIKE_CORRELATION = [0.7 if name in ("odi", "fan") else 0.97 for name in Uniforms._fields]

# Stray axons take the weak bundle's place, with an odi of 0.1 or more by default. Their share of
# the tissue is at most this over the count. That passes the least share of a bundle, so a light
# and widely dispersed second bundle is more often taken for strays than reported.
_STRAY_PROBABILITY = (0, 0.39, 0.22, 0.22)
_WET_STRAY_PROBABILITY = 0.22
_LARGEST_STRAY_SHARE = 0.41
_STRAY_ODI = (0.3, 1)
# Beside one bundle, strays stand for most of revision 2's weak bundles, of which only this share is
# kept. Else a bundle would so seldom fill its voxel that the intervals of zin would rule that out.
_KEPT_WEAK_SHARE = (1, 0.3, 1, 1)

# How often grey matter is there, for each count, unless the voxel is wet.
GREY_MATTER_PROBABILITY = (1, 0.5, 0.35, 0.1)
# In this share of the voxels it is like cortex: of grey matter's own ranges, it takes those that
# give an awf from 0.1 to 0.4, and by default a diffusivity from 0.54 to 1.38 µm²/ms.
CORTEX_PROBABILITY = 0.5
_CORTEX_AWF = (1 / 6, 2 / 3)
_CORTEX_DIFFUSIVITY = (0.2, 0.7)
# Real cortex is somewhat radial, so its odi reaches lower than in revision 2, and favours that end.
_GREY_ODI_RANGE = (0.25, 1)

# The uniform numbers of `odi` and `fan` are raised to these powers, to favour low values. They are
# milder than revision 2's, under which a wide fan is too readily taken for two alike bundles.
_DISPERSION_SKEW_POWERS = (1.5, 1.2)


class Kinds(NamedTuple):
    """Where each kind of tissue is."""

    states: dict[str, np.ndarray]  # for some of `STATES`, its places: (voxel, place) or (voxel, 1)
    alike: np.ndarray  # (voxel,)
    stray: np.ndarray  # (voxel,)
    cortex: np.ndarray  # (voxel,)


def draw_tissue(rng: np.random.Generator, prior: Prior, count: int, size: int) -> Tissue:
    """Draw `size` voxels with `count` bundles to report."""
    probabilities = [state.probability[count] for state in STATES.values()]
    probabilities.append(_ONE_WET_PROBABILITY * (count > 1))
    names = [*STATES, "one wet", "any"]
    state = rng.choice(names, size, p=[*probabilities, 1 - sum(probabilities)])
    stray_probability = np.where(state == "wet", _WET_STRAY_PROBABILITY, _STRAY_PROBABILITY[count])
    has_strays = (rng.random(size) < stray_probability) & (count > 0)

    weak_shares = tissue.draw_weak_shares(rng, count, size)
    weak_shares[rng.random(size) >= _KEPT_WEAK_SHARE[count]] = 0
    stray_shares = rng.random(size) * _LARGEST_STRAY_SHARE / max(count, 1)
    weak_shares[has_strays, 0] = stray_shares[has_strays]
    share_uniforms = rng.random((count + 1, size))
    # Wet bundles in grey matter would be nearly isotropic, so their voxels get none.
    share_uniforms[0, np.isin(state, ["wet", "one wet"])] = 1
    shares = tissue.tissue_shares(count, share_uniforms, weak_shares, GREY_MATTER_PROBABILITY)

    places = {name: (state == name)[:, None] for name in STATES}
    is_heaviest = np.arange(PLACES) == shares.argmax(1, keepdims=True)
    places["wet"] = places["wet"] | ((state == "one wet")[:, None] & is_heaviest)
    is_alike_by_chance = (state == "any") & (rng.random(size) < ALIKE_PROBABILITY[count])
    kinds = Kinds(
        states=places,
        alike=np.isin(state, ["wet", "swollen"]) | is_alike_by_chance,
        stray=has_strays,
        cortex=rng.random(size) < CORTEX_PROBABILITY,
    )
    fw = tissue.free_water(count, rng.random(size, np.float32))
    own_scores = rng.standard_normal((UNIFORMS, size, PLACES), np.float32)
    common_scores = rng.standard_normal((UNIFORMS, size, 1), np.float32)
    parameters = tissue_parameters(prior, count, shares, fw, kinds, own_scores, common_scores)
    return Tissue(parameters, *tissue.draw_axes(rng, count + weak_shares.shape[1], size))


def tissue_parameters(
    prior: Prior,
    count: int,
    shares: np.ndarray,
    fw: np.ndarray,
    kinds: Kinds,
    own_scores: np.ndarray,
    common_scores: np.ndarray,
) -> Parameters:
    """The parameters that the prior gives for some standard normal numbers.

    Alike bundles are tied by a Gaussian copula, which leaves each bundle's own prior as it is:

        uniform = Φ(r common + √(1 - r²) own),

    where r is `_ALIKE_CORRELATION` for alike bundles, and 0 for all else.

    Parameters
    ----------
    prior, count, shares, fw
        As `tissue.tissue_parameters` takes them.
    kinds
        What each voxel holds.
    own_scores : (UNIFORMS, voxel, place)
        Standard normal numbers, in the order of `Uniforms`.
    common_scores : (UNIFORMS, voxel, 1)
        Those that a voxel's alike bundles share.

    Returns
    -------
    dict
        The fibers' quantities as (voxel, place), and `fw`, `rest` and `zstick` as (voxel,).
    """
    is_bundle = np.arange(shares.shape[1]) < shares.shape[1] - 1
    is_tied = kinds.alike[:, None] & is_bundle
    r = np.array(_ALIKE_CORRELATION, np.float32)[:, None, None] * is_tied
    uniforms = Uniforms(*ndtr(r * common_scores + np.sqrt(1 - r**2) * own_scores))

    awf = tissue.axonal_fractions(prior, count, shares, uniforms.awf)
    # A bundle in one of the states needs no least zin to be a fiber.
    for name, places in kinds.states.items():
        state = STATES[name]
        chosen = places & is_bundle
        awf[chosen] = within(prior.awf, within(state.awf, uniforms.awf[chosen]))
        uniforms.da[chosen] = within(state.da, uniforms.da[chosen])
        uniforms.depar[chosen] = within(state.depar, uniforms.depar[chosen])
        uniforms.tortuous[chosen] = 0
    parameters = tissue.kernels(prior, awf, uniforms, _DISPERSION_SKEW_POWERS) | {"awf": awf}

    stray_uniform = ndtr(own_scores[Uniforms._fields.index("odi"), kinds.stray, count])
    parameters["odi"][kinds.stray, count] = within(prior.odi, within(_STRAY_ODI, stray_uniform))

    grey = Uniforms(*(uniform[:, -1] for uniform in uniforms))
    grey = grey._replace(
        awf=np.where(kinds.cortex, within(_CORTEX_AWF, grey.awf), grey.awf),
        depar=np.where(kinds.cortex, within(_CORTEX_DIFFUSIVITY, grey.depar), grey.depar),
        odi=grey.odi ** _DISPERSION_SKEW_POWERS[0],
    )
    tissue.put_grey_matter(parameters, prior, grey, _GREY_ODI_RANGE)
    return tissue.with_fractions(parameters, count, shares, fw)
