"""Which stretches of which bundles differ, by permutation.

In each window, u is the features' correlation with the contrast, in axes that whiten them. The
evidence for a change, or a pair of them, is the likelihood ratio ν log(1 + a² / (1 - |u|²)), where
a is the part of u along their responses. A window's statistic is the evidence for the best change
in the bundle itself, and zero unless that beats every change in what crosses it. The largest
statistic over all bundles and windows under permuted contrasts gives p-values that hold the
family-wise error, whether or not the responses are right.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from lfibids.groups.design import Design
from lfibids.groups.windows import Window

PERMUTATIONS = 5000
_MARGIN = 2.0  # by which the bundle's own evidence must beat the crossing bundle's
_PAIR = 5.0  # the evidence that a second change costs
_OVERLAP = 0.25  # the share of the wider of two windows that makes them rivals
_AS_GOOD = 1.0  # the evidence that a wider window may give up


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
    ours, theirs = np.zeros((2, contrasts.shape[1], len(found)), np.float32)
    columns = design.adjusted(contrasts).T.astype(np.float32)
    columns /= np.maximum(np.linalg.norm(columns, axis=1, keepdims=True), 1e-6)
    for w, window in enumerate(found):
        root = np.linalg.cholesky(window.covariance(window.features, design.degrees + 1))
        white = np.linalg.solve(root, window.features.T).T / np.sqrt(design.degrees + 1)
        u = white.T.astype(np.float32) @ columns.T
        unexplained = np.maximum(1 - (u**2).sum(0), 1e-6)
        # The same change in both bundles, as a diffuse disease makes, is this bundle's too.
        both = [window.own[name] + x for name, x in window.other.items() if name in window.own]
        for evidence, changes, alone in ((ours, window.own, both), (theirs, window.other, [])):
            pairs = list(combinations(changes.values(), 2))
            for cost, responses in (
                (0, [[x] for x in [*changes.values(), *alone]]),
                (_PAIR, pairs),
            ):
                if responses:
                    along = _best_along(
                        u, white, np.linalg.inv(root) @ np.swapaxes(responses, 1, 2)
                    )
                    ratio = design.degrees * np.log1p(along / unexplained)
                    evidence[:, w] = np.maximum(evidence[:, w], ratio - cost)

    # A crossing bundle's change may show better in a window that is a little wider, or shifted.
    first, last = np.array([(window.first, window.last) for window in found]).T
    shared = np.minimum(last, last[:, None]) - np.maximum(first, first[:, None]) + 1
    rivals = shared >= _OVERLAP * np.maximum(last - first + 1, (last - first + 1)[:, None])
    rival = np.stack([theirs[:, own].max(1) for own in rivals], 1)
    statistics = np.where(ours > rival + _MARGIN, ours, 0)
    return Evidence(statistics[0], ours[0], statistics[1:].max(1))


def _best_along(u: np.ndarray, white: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """(permutation,) the most of u² (feature, permutation) in any of (set, feature, change).

    The covariance was shrunk, so each axis is scaled by what the people's `white` features vary.
    """
    axes = np.linalg.qr(responses)[0]
    axes /= np.sqrt(np.maximum((white.T @ white @ axes * axes).sum(1, keepdims=True), 1e-12))
    along = axes.swapaxes(1, 2).reshape(-1, len(u)).astype(np.float32) @ u
    return np.square(along, out=along).reshape(len(axes), -1, u.shape[1]).sum(1).max(0)


def p_values(observed: np.ndarray, largest: np.ndarray) -> np.ndarray:
    return (1 + (largest >= observed[:, None] * (1 - 1e-5)).sum(1)) / (1 + len(largest))


def distinct(
    found: list[Window], evidence: Evidence, p: np.ndarray, alpha: float
) -> list[tuple[Window, float]]:
    """The best window, and after it any that touch no better one and have p below `alpha`.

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
            # The next block shares voxels with this stretch, and would only repeat it.
            free &= (first > last[widest] + 1) | (last < first[widest] - 1)
    return chosen
