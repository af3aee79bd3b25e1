"""One bundle's features over people, adjusted for the covariates, and how they vary."""

import warnings
from typing import NamedTuple

import numpy as np

from lfibids.groups.changes import Responses
from lfibids.groups.design import Design

# A block is tested if this share of the people have it, and hold this share of the information
# on the contrast.
_PRESENT = 0.8
# A difference is plain where its Mahalanobis distance² is this many times the number of features.
# Chance gives 1.
_PLAIN = 2.0
# No direction is taken to vary by less than this share of the features' mean variance.
_LEAST_VARIANCE = 1e-7


class Cohort(NamedTuple):
    """One bundle in everyone. All but `features` are means over people, or one person's."""

    features: np.ndarray  # (person, block, feature); NaN where a person has none
    responses: Responses  # each (block, feature)
    curves: np.ndarray  # (streamline, node, 3) in mm


class Profiles(NamedTuple):
    """`residuals` are 0 where a person lacks a block, so that they count as typical there."""

    residuals: np.ndarray  # (person, block, feature)
    present: np.ndarray  # (person, block); no one is, in a block that is not tested
    responses: Responses

    @property
    def tested(self) -> np.ndarray:
        return np.asarray(self.present.any(0))

    @property
    def are_levels(self) -> bool:
        """Whether these are people's overall levels, which are kept as a single block."""
        return self.present.shape[1] == 1


def known_mean(values: np.ndarray) -> np.ndarray:
    """Over the first axis, of those that are known; NaN where none is."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nanmean(values, axis=0)


def adjust(cohort: Cohort, design: Design) -> Profiles:
    # With no fiber along it in anyone, nothing says what a change in the bundle would look like.
    present = np.isfinite(cohort.features).all(2) & bool(cohort.responses.own)
    residuals = np.zeros(cohort.features.shape)
    # Most blocks have the same people, and are adjusted together.
    patterns, pattern = np.unique(present, axis=1, return_inverse=True)
    for number, people in enumerate(patterns.T):
        blocks = pattern.ravel() == number
        if _enough(people, design):
            cells = np.ix_(people, blocks)
            residuals[cells] = design.take(people).adjusted(cohort.features[cells])
        else:
            present[:, blocks] = False
    return Profiles(residuals, present, cohort.responses)


def _enough(people: np.ndarray, design: Design) -> bool:
    """Whether the people who have a block can stand for the study."""
    information = design.regressor**2
    share = min(people.mean(), information[people].sum() / information.sum())
    return bool(people.all() or (share >= _PRESENT and not design.take(people).fault))


def effect_of(values: np.ndarray, design: Design) -> np.ndarray:
    """(...) the contrast's slope in (person, ...) adjusted `values`."""
    regressor = design.regressor
    return np.tensordot(regressor, values, 1) / (regressor @ regressor)


def without_effect(values: np.ndarray, design: Design, share: np.ndarray | float = 1) -> np.ndarray:
    """(person, ...) less that share of the contrast's effect."""
    return values - np.multiply.outer(design.regressor, share * effect_of(values, design))


def pooled_covariance(values: np.ndarray, weights: np.ndarray, degrees: int) -> np.ndarray:
    """(row, feature, feature) means of the blocks' covariances, with (row, block) `weights`."""
    by_block = values.transpose(1, 2, 0) @ values.transpose(1, 0, 2) / degrees
    pooled = np.tensordot(weights / weights.sum(1, keepdims=True), by_block, 1)
    size = values.shape[2]
    floor = _LEAST_VARIANCE * np.trace(by_block.mean(0)) / size + 1e-30
    return pooled + floor * np.eye(size)


def _steady_covariance(variation: np.ndarray, design: Design) -> np.ndarray:
    """(block, feature, feature) a third of each block's own, and two thirds of the bundle's.

    The own one alone has too few degrees of freedom to be inverted safely.
    """
    blocks = variation.shape[1]
    return pooled_covariance(variation, np.eye(blocks) + 2 / blocks, design.degrees)


def plainness(residuals: np.ndarray, design: Design) -> np.ndarray:
    """(block,) above 1 where the contrast's effect is well beyond chance."""
    variation = without_effect(residuals, design)
    precision = np.linalg.inv(_steady_covariance(variation, design))
    effect = effect_of(residuals, design)
    distance = np.einsum("bf,bfg,bg->b", effect, precision, effect)
    regressor = design.regressor
    information = regressor @ regressor
    if not design.single_case:
        # Chance makes larger effects where a small group varies more, or relatives are alike.
        terms = design.by_cluster(regressor[:, None, None] * variation)
        expected = information * _squared_length(variation, precision) / len(regressor)
        information *= expected / _squared_length(terms, precision)
    return distance * information / (_PLAIN * residuals.shape[2])


def _squared_length(values: np.ndarray, precision: np.ndarray) -> float:
    """The sum of squared Mahalanobis distances over (row, block, feature) `values`."""
    by_block = values.swapaxes(0, 1)
    return float(((by_block @ precision) * by_block).sum()) + 1e-30


def variation_of(profiles: Profiles, design: Design) -> np.ndarray:
    """(person, block, feature) the residuals that covariances are taken from.

    A plain effect would pass for variation between people, and hide itself. So it is taken out, by
    a positive-part James-Stein factor. Where there is no effect that factor is nearly always zero.
    A single case is never part of the controls' variation.
    """
    if design.single_case:
        return without_effect(profiles.residuals, design)
    share = np.maximum(1 - 1 / plainness(profiles.residuals, design).clip(1e-9), 0)
    return without_effect(profiles.residuals, design, share[:, None])


def block_amounts(profiles: Profiles, response: np.ndarray, design: Design) -> np.ndarray:
    """(block,) the contrast's effect in each block, as an amount of one change."""
    covariance = _steady_covariance(without_effect(profiles.residuals, design), design)
    filters = np.linalg.solve(covariance, response[..., None])[..., 0]
    along = (filters * effect_of(profiles.residuals, design)).sum(1)
    return along / (filters * response).sum(1).clip(1e-30)
