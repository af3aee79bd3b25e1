"""p-values that hold the family-wise error, whatever each group's variance.

The statistic is a t with White's sandwich variance, moderated by what the whitening expects (Smyth,
Stat Appl Genet Mol Biol 3, 2004), without which small groups have little power. Its null
distribution comes from the wild bootstrap (Davidson and Flachaire, J Econometrics 146, 2008): each
person's residual keeps its size and takes a random sign. Shuffling people instead would assume that
patients vary no more than controls do. The largest statistic of each replicate gives family-wise
p-values (max-T; Winkler et al., NeuroImage 92, 2014).
"""

import numpy as np

from lfibids.groups.design import Design

ALPHA = 0.05
REPLICATES = 5000
# The expected variance counts as this many degrees of freedom.
_EXPECTED_DEGREES = 28
# Scores are resampled this many at a time, which keeps them in the cache.
_SCORES_AT_ONCE = 128


class WildBootstrap:
    """One set of signs for all of a study's scores, so that their correlation is kept."""

    def __init__(self, design: Design, seed: int, replicates: int = REPLICATES) -> None:
        self._regressor = regressor = design.regressor
        self._expected_weight = _EXPECTED_DEGREES / (_EXPECTED_DEGREES + design.degrees)
        # Of Σ regressor × score, for scores whose difference between groups has a unit variance.
        self._expected_variance = (regressor @ regressor / design.span) ** 2
        signs = np.random.default_rng(seed).choice([-1.0, 1.0], (replicates + 1, len(regressor)))
        signs[0] = 1  # the study as it is
        # Residuals lack what the covariates explain, and so would a replicate's effect. Its length
        # is restored as in De Santis et al., JASA 120, 2025.
        lengths = np.linalg.norm(design.adjusted((signs * regressor).T), axis=0)
        self._scale = lengths[0] / np.maximum(lengths, 1e-3 * lengths[0])
        self._signs = signs.astype(np.float32)
        # (replicate, 1) the share of a true effect that each replicate's signs leave in it
        kept = np.abs(signs @ regressor**2) / (regressor @ regressor)
        self._kept = kept.astype(np.float32)[:, None]

    @property
    def replicates(self) -> int:
        return len(self._signs) - 1

    def scan(
        self, scores: np.ndarray, discounts: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each score's observed |t| times its discount and weight, and each replicate's largest.

        `scores` are (person, score), whitened and adjusted, and 0 where a person has none. A
        discount allows for errors in the study's own difference. So a replicate is discounted only
        as far as it still holds that difference, which matters in small studies. A weight applies
        to all replicates alike, and leaves more of the error rate to the scores with larger ones.
        """
        observed = np.zeros(scores.shape[1])
        largest = np.zeros(self.replicates)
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

        c is a person's regressor times their score, s their sign, and a their share of the
        regressor's sum of squares. The last sum is expanded, so that two products give it.
        """
        shares = self._regressor**2 / (self._regressor @ self._regressor)
        terms = self._regressor[:, None] * scores
        weight = self._expected_weight
        constant = weight * self._expected_variance + (1 - weight) * (terms**2).sum(0)
        terms /= np.sqrt(constant)
        crossed = (1 - weight) * (shares @ shares - 2 * shares)[:, None] * terms
        total = self._signs @ terms.astype(np.float32)
        return total**2 / (1 + total * (self._signs @ crossed.astype(np.float32)))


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
        return float(np.quantile(self._largest, 1 - self._share * ALPHA))
