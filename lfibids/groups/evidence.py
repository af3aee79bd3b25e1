"""How strongly each window speaks for a change in the bundle itself, and for its rivals.

For each change, a person's *score* is their features along the filter that best shows that change:

    filter = (I + A)⁻¹ response

The features are whitened, and A is the covariance of what anatomy could make of a difference
between groups. So the filter looks away from partial volume and blur wherever those could act. This
is a minimum-variance beamformer (Van Veen et al., IEEE Trans Biomed Eng 44, 1997).
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from lfibids.groups.changes import pairs
from lfibids.groups.windows import Windows
from lfibids.physics.sphere import unit

# Responses are only about right, so a difference that has another cause leaks into a filter by
# about this share of its size. Unlike noise, that does not shrink as a study grows.
_LEAK = 0.15
# A difference between the groups' levels shows in any one place to within this share of itself.
_LEVEL_ERROR = 0.4
# The bundle's own z² must beat the crossing fibers' by the first, and by the second times
# z² · sin(the angle between their responses). The second is for large studies, in which a
# response's small error is itself significant.
_MARGIN, _GROWING_MARGIN = 2.0, 0.2
# Pairs of changes are many, so one of them fits by chance more easily than a single change does.
# So its t is weighted by the first, and as a rival it must account for the second more in z².
_PAIR_WEIGHT, _PAIR_COST = 0.85, 4.0


class Filters(NamedTuple):
    """Unit vectors, and the factors on their t statistics for errors that are not noise."""

    directions: np.ndarray  # (window, change, feature)
    discounts: np.ndarray  # (window, change)
    weights: np.ndarray  # (change,)

    def scores(self, windows: Windows) -> np.ndarray:
        """(person, window and change)"""
        scores = windows.features @ self.directions.swapaxes(1, 2)
        return scores.swapaxes(0, 1).reshape(scores.shape[1], -1)


class Evidence(NamedTuple):
    """(window,) the z² that the best explanation of each kind accounts for, beyond anatomy."""

    own: np.ndarray
    crossing: np.ndarray
    is_own: np.ndarray  # whether the first clearly beats the second


def nuisance_covariance(windows: Windows, scales: Mapping[str, float]) -> np.ndarray:
    """(window, feature, feature) A, for these standard deviations of each change of anatomy."""
    covariance = _level_covariance(windows)
    for name, response in windows.responses.anatomy.items():
        covariance += scales[name] ** 2 * response[:, :, None] * response[:, None]
    return covariance


def _level_covariance(windows: Windows) -> np.ndarray:
    """Of what is left of a diffuse difference, since no place has quite the overall level."""
    size = windows.difference.shape[1]
    covariance = np.zeros((len(windows.difference), size, size))
    for removed in windows.responses.removed.values():
        covariance += _LEVEL_ERROR**2 * removed[:, :, None] * removed[:, None]
        covariance += _LEAK**2 * (removed**2).sum(1)[:, None, None] * np.eye(size)
    return covariance


def tissue_responses(windows: Windows) -> np.ndarray:
    """(window, change, feature) the bundle's own changes, those that it shares, and then pairs."""
    own, shared = windows.responses.own, windows.responses.shared
    return np.stack([*own.values(), *shared.values(), *pairs(own)], 1)


def tissue_filters(windows: Windows, nuisance: np.ndarray) -> Filters:
    filters = _filters(tissue_responses(windows), nuisance)
    singles = len(windows.responses.own) + len(windows.responses.shared)
    filters.weights[singles:] = _PAIR_WEIGHT
    return filters


def anatomy_filters(windows: Windows) -> Filters:
    responses = np.stack(list(windows.responses.anatomy.values()), 1)
    return _filters(responses, _level_covariance(windows))


def _filters(responses: np.ndarray, nuisance: np.ndarray) -> Filters:
    directions = unit(responses @ np.linalg.inv(np.eye(nuisance.shape[1]) + nuisance))
    from_nuisance = ((directions @ nuisance) * directions).sum(2)
    return Filters(directions, (1 + from_nuisance) ** -0.5, np.ones(responses.shape[1]))


def leak_discounts(windows: Windows, filters: Filters) -> np.ndarray:
    """(window, change) a further factor, for as much of the difference as the change leaves."""
    responses = unit(tissue_responses(windows))
    along = (responses @ windows.difference[..., None])[..., 0]
    size = windows.difference.shape[1]
    # Noise alone leaves 1 in each of the other directions.
    left = (windows.difference**2).sum(1, keepdims=True) - along**2 - (size - 1)
    return (1 + (filters.discounts * _LEAK) ** 2 * np.maximum(left, 0)) ** -0.5


def weigh_rivals(windows: Windows, nuisance: np.ndarray) -> Evidence:
    root = np.linalg.inv(np.linalg.cholesky(np.eye(nuisance.shape[1]) + nuisance))
    difference = (root @ windows.difference[..., None])[..., 0]
    responses = windows.responses.map(lambda x: (root @ x[..., None])[..., 0])
    singles = [*responses.own.values(), *responses.shared.values()]
    own, own_direction = _best(difference, singles, pairs(responses.own))
    if not responses.crossing:
        return Evidence(own, np.zeros_like(own), np.ones(len(own), bool))
    singles = list(responses.crossing.values())
    crossing, direction = _best(difference, singles, pairs(responses.crossing))
    sine = np.sqrt(np.maximum(1 - (own_direction * direction).sum(1) ** 2, 0))
    return Evidence(own, crossing, own - crossing > _MARGIN + _GROWING_MARGIN * own * sine)


def _best(
    difference: np.ndarray, singles: list[np.ndarray], paired: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The largest squared projection onto one of these responses, and its direction."""
    directions = unit(np.stack([*singles, *paired], 1))
    squares = (directions @ difference[..., None])[..., 0] ** 2
    squares[:, len(singles) :] -= _PAIR_COST
    return squares.max(1), directions[np.arange(len(squares)), squares.argmax(1)]
