"""p-values that hold the family-wise error, whatever each group's variance.

The statistic is a t with White's sandwich variance, moderated by what the whitening expects (Smyth,
Stat Appl Genet Mol Biol 3, 2004), without which small groups have little power. Its null
distribution comes from the wild bootstrap (Davidson and Flachaire, J Econometrics 146, 2008): each
person's residual keeps its size and takes a random sign. Shuffling people instead would assume that
patients vary no more than controls do. Relatives share one sign, and are summed before the variance
is taken (Cameron et al., Rev Econ Stat 90, 2008). The largest statistic of each replicate gives
family-wise p-values (max-T; Winkler et al., NeuroImage 92, 2014).
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from lfibids.groups.design import Design
from lfibids.groups.findings import ANATOMY, DIFFUSE, FOCAL

ALPHA = 0.05
REPLICATES = 5000
# Each kind of finding has this share of `ALPHA` (weighted Bonferroni). The few diffuse tests would
# otherwise pay for the thousands of focal ones. Anatomy is tested twice: overall, and by place.
_SHARES = {FOCAL: 0.72, DIFFUSE: 0.2, ANATOMY: 0.04}
# The expected variance counts as this many degrees of freedom.
_EXPECTED_DEGREES = 28
# Scores are resampled this many at a time, which keeps them in the cache.
_SCORES_AT_ONCE = 128


class Statistics(NamedTuple):
    """Of one bundle."""

    observed: np.ndarray  # (window,) the largest discounted t of its scores
    largest: np.ndarray  # (replicate,) the same over all windows


class Family:
    """Tests that hold one family-wise error together, at their `share` of the whole."""

    def __init__(self, largest: list[np.ndarray], share: float) -> None:
        self._largest = np.sort(np.max(largest, axis=0))
        self._share = share

    def p_values(self, observed: np.ndarray) -> np.ndarray:
        """From the replicates, and the study itself, whose largest statistic is as large."""
        # A replicate with the study's own signs must count, however it was rounded.
        smaller = np.searchsorted(self._largest, observed * (1 - 1e-4))
        as_large = (1 + len(self._largest) - smaller) / (1 + len(self._largest))
        return np.minimum(as_large / self._share, 1)

    @property
    def critical_value(self) -> float:
        """The statistic above which p is below `ALPHA`."""
        may_exceed = int(np.ceil(self._share * ALPHA * (1 + len(self._largest)))) - 2
        return float(self._largest[-1 - max(may_exceed, 0)])


class Null(Protocol):
    """Gives scores their statistics, and says how large those get where nothing differs."""

    def scan(
        self, scores: np.ndarray, discounts: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each score's observed |t| times its discount and weight, and each replicate's largest.

        `scores` are (person, score), whitened and adjusted, and 0 where a person has none.
        """

    def family(self, kind: str, statistics: Sequence[Statistics]) -> Family:
        """All the tests for one kind of finding."""

    def can_find(self, kind: str) -> bool:
        """Whether any difference, however large, could give that kind a p below `ALPHA`."""


def least_p(design: Design, kind: str, contrasts: int) -> float:
    """The study's own signs and their opposites come up by chance, and count against it."""
    return 2.0 ** (1 - design.informative_clusters) * contrasts / _SHARES[kind]


def replicates_for(contrasts: int) -> int:
    """Enough that even the least share of the error rate holds a few of them."""
    return max(REPLICATES, 1000 * contrasts)


def moderation(design: Design) -> tuple[float, float]:
    """The expected variance of Σ regressor × score, and its weight against the observed one.

    The scores are whitened, so that their difference between groups has a unit variance.
    """
    regressor = design.regressor
    weight = _EXPECTED_DEGREES / (_EXPECTED_DEGREES + design.independent_degrees)
    return float(regressor @ regressor / design.span) ** 2, weight


class WildBootstrap:
    """One set of signs for all of a study's scores, so that their correlation is kept.

    So many `contrasts` share one error rate equally (Bonferroni), and this is one of them.
    """

    def __init__(
        self, design: Design, seed: int, replicates: int = REPLICATES, contrasts: int = 1
    ) -> None:
        self._design, self._contrasts = design, contrasts
        self._regressor = regressor = design.regressor
        self._expected_variance, self._expected_weight = moderation(design)
        # (cluster,) each one's share of the regressor's sum of squares
        self._leverage = design.by_cluster(regressor**2) / (regressor @ regressor)
        rng = np.random.default_rng(seed)
        signs = rng.choice([-1.0, 1.0], (replicates + 1, len(self._leverage)))
        signs[0] = 1  # the study as it is
        # Residuals lack what the covariates explain, and so would a replicate's effect. Its length
        # is restored as in De Santis et al., JASA 120, 2025.
        flipped = signs[:, design.cluster] * regressor
        lengths = np.linalg.norm(design.adjusted(flipped.T), axis=0)
        self._scale = lengths[0] / np.maximum(lengths, 1e-3 * lengths[0])
        self._signs = signs.astype(np.float32)
        # (replicate, 1) the share of a true effect that each replicate's signs leave in it
        self._kept = np.abs(signs @ self._leverage).astype(np.float32)[:, None]

    def family(self, kind: str, statistics: Sequence[Statistics]) -> Family:
        return Family([own.largest for own in statistics], _SHARES[kind] / self._contrasts)

    def can_find(self, kind: str) -> bool:
        return least_p(self._design, kind, self._contrasts) < ALPHA

    def scan(
        self, scores: np.ndarray, discounts: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A discount allows for errors in the study's own difference. So a replicate is discounted
        only as far as it still holds that difference, which matters in small studies. No
        replicate is discounted more than the study, so p can only rise by it. A weight
        applies to all alike, and leaves more of the error rate to the scores with larger ones.
        """
        observed = np.zeros(scores.shape[1])
        largest = np.zeros(len(self._signs) - 1)
        for start in range(0, scores.shape[1], _SCORES_AT_ONCE):
            part = slice(start, start + _SCORES_AT_ONCE)
            squares = self._squared_t(scores[:, part])
            weight = np.float32(weights[part] ** 2)
            squares *= weight - self._kept * np.float32(weight * (1 - discounts[part] ** 2))
            observed[part] = squares[0]
            largest = np.maximum(largest, squares[1:].max(1))
        return np.sqrt(observed), np.sqrt(largest) * self._scale[1:]

    def _squared_t(self, scores: np.ndarray) -> np.ndarray:
        """(replicate, score) t² = (Σ s c)² / (w · expected + (1 - w) Σ (s c - a Σ s c)²).

        c is a cluster's sum of regressor times score, s its sign, and a its leverage. The last sum
        is expanded, so that two products give it.
        """
        leverage, weight = self._leverage, self._expected_weight
        terms = self._design.by_cluster(self._regressor[:, None] * scores)
        constant = weight * self._expected_variance + (1 - weight) * (terms**2).sum(0)
        terms /= np.sqrt(constant)
        crossed = (1 - weight) * (leverage @ leverage - 2 * leverage)[:, None] * terms
        total = self._signs @ terms.astype(np.float32)
        return total**2 / (1 + total * (self._signs @ crossed.astype(np.float32)))
