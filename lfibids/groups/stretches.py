"""Which stretches of which bundles differ, by permutation.

In each window, the response to one change turns a person's features into one score, and its
evidence is -ν log(1 - ρ²) for its correlation ρ with the contrast. A window's statistic is the
evidence for the best change in the bundle itself, and zero unless that beats every change in what
crosses it. The largest statistic over all bundles and windows under permuted contrasts gives
p-values that hold the family-wise error, whether or not the responses are right.
"""

from typing import NamedTuple

import numpy as np

from lfibids.groups.design import Design
from lfibids.groups.windows import Window

PERMUTATIONS = 5000
_MARGIN = 2.0  # by which the bundle's own evidence must beat the crossing bundle's
_OVERLAP = 0.25  # the share of the wider of two windows that makes them rivals
_AS_GOOD = 4.0  # the evidence that a wider window may give up
_AT_ONCE = 500


class Evidence(NamedTuple):
    observed: np.ndarray  # (window,) the statistic
    own: np.ndarray  # (window,) the evidence for the bundle's own change, beaten or not
    largest: np.ndarray  # (permutation,) the largest statistic


def permuted(contrast: np.ndarray, seed: int, count: int = PERMUTATIONS) -> np.ndarray:
    """(person, 1 + count) the contrast, and then that many shuffles of it."""
    shuffles = np.random.default_rng(seed).permuted(np.tile(contrast, (count, 1)), axis=1)
    return np.column_stack([contrast, shuffles.T]).astype(np.float32)


def weigh(found: list[Window], design: Design, contrasts: np.ndarray) -> Evidence:
    """`contrasts` are the columns of `permuted`, for the people of `design`."""
    own, other = (np.zeros((len(contrasts), len(found), size), np.float32) for size in _most(found))
    for w, window in enumerate(found):
        precision = np.linalg.inv(window.covariance(window.features, design.degrees + 1))
        # The same change in both bundles, as a diffuse disease makes, is this bundle's too.
        both = [window.own[name] + x for name, x in window.other.items() if name in window.own]
        for scores, responses in (
            (own, [*window.own.values(), *both]),
            (other, [*window.other.values()]),
        ):
            if responses:
                each = window.features @ precision @ np.transpose(responses)
                scores[:, w, : len(responses)] = each / np.maximum(
                    np.linalg.norm(each, axis=0), 1e-30
                )

    # A crossing bundle's change may show better in a window that is a little wider, or shifted.
    first, last = np.array([(window.first, window.last) for window in found]).T
    shared = np.minimum(last, last[:, None]) - np.maximum(first, first[:, None]) + 1
    rivals = shared >= _OVERLAP * np.maximum(last - first + 1, (last - first + 1)[:, None])
    statistics, evidence = [], []
    for start in range(0, contrasts.shape[1], _AT_ONCE):
        columns = design.adjusted(contrasts[:, start : start + _AT_ONCE]).T.astype(np.float32)
        columns /= np.maximum(np.linalg.norm(columns, axis=1, keepdims=True), 1e-6)
        best = (
            np.abs(columns @ x.reshape(len(x), -1)).reshape(len(columns), len(found), -1).max(2)
            for x in (own, other)
        )
        ours, theirs = (-design.degrees * np.log1p(-np.minimum(x**2, 1 - 1e-6)) for x in best)
        rival = np.stack([theirs[:, own].max(1) for own in rivals], 1)
        statistics.append(np.where(ours > rival + _MARGIN, ours, 0))
        evidence.append(ours[0])
    return Evidence(
        statistics[0][0], evidence[0], np.concatenate([x.max(1) for x in statistics])[1:]
    )


def p_values(observed: np.ndarray, largest: np.ndarray) -> np.ndarray:
    return (1 + (largest >= observed[:, None] * (1 - 1e-5)).sum(1)) / (1 + len(largest))


def distinct(
    found: list[Window], evidence: Evidence, p: np.ndarray, alpha: float
) -> list[tuple[Window, float]]:
    """The best window, and after it any that overlap no better one and have p below `alpha`.

    Each is widened as far as the evidence stays about as good. The best of many is narrower than
    the change, and overstates it.
    """
    chosen: list[tuple[Window, float]] = []
    free = np.ones(len(found), bool)
    first, last = np.array([(window.first, window.last) for window in found]).T
    for w in np.lexsort([-evidence.own, -evidence.observed]):
        if not chosen or (free[w] and p[w] < alpha):
            around = (
                free
                & (first <= first[w])
                & (last >= last[w])
                & (evidence.own >= evidence.own[w] - _AS_GOOD)
            )
            widest = max(
                np.flatnonzero(around), key=lambda x: (last[x] - first[x], evidence.own[x])
            )
            chosen.append((found[widest], float(p[w])))
            free &= (first > last[widest]) | (last < first[widest])
    return chosen


def _most(found: list[Window]) -> tuple[int, int]:
    others = max(1, *(len(window.other) for window in found))
    return max(len(window.own) for window in found) + others, others
