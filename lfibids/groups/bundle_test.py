"""The test of one bundle: every window's statistics, and then the stretches that they point to."""

from collections.abc import Mapping

import numpy as np
from scipy.stats import norm

from lfibids.groups import evidence
from lfibids.groups.anatomy import leak_covariance
from lfibids.groups.changes import ANATOMY_SCALES
from lfibids.groups.design import Design
from lfibids.groups.explanation import NONE, Explanation, explain, explain_by_anatomy
from lfibids.groups.findings import Stretch
from lfibids.groups.profiles import Profiles
from lfibids.groups.resampling import ALPHA, Family, Null, Statistics
from lfibids.groups.stretches import Span, extent, join_adjoining, peaks
from lfibids.groups.windows import Whitener, Windows, window_spans
from lfibids.tracts.features import BLOCK

_POWER = 0.8
# Anatomy explains a window if no change in any fibers is left with this share of its z².
_LEFT_BY_ANATOMY = 0.5
# Two windows show the same place if they share this much of the wider one.
_SAME_PLACE = 0.5


class BundleTest:
    def __init__(
        self,
        name: str,
        profiles: Profiles,
        design: Design,
        null: Null,
        anatomy_scales: Mapping[str, float] = ANATOMY_SCALES,
    ) -> None:
        self._name, self._profiles, self._design = name, profiles, design
        self._spans = window_spans(profiles.tested)
        self._whiten = Whitener(profiles, design)
        windows = self._whiten(self._spans)
        nuisance = evidence.nuisance_covariance(windows, anatomy_scales)
        # The rivals can only withhold a finding, so the replicates need none.
        self._rivals = evidence.weigh_rivals(windows, nuisance)
        if profiles.are_levels:
            nuisance += leak_covariance(windows)
        filters = evidence.tissue_filters(windows, nuisance)
        discounts = filters.discounts * evidence.leak_discounts(windows, filters)
        observed, largest = _scan(null, filters._replace(discounts=discounts), windows)
        self.tissue = Statistics(observed.max(1), largest)
        self._best_change = observed.argmax(1)
        # (window, change) the statistic that a unit of each change would give
        self._sensitivity = filters.discounts * (
            filters.directions * evidence.tissue_responses(windows)
        ).sum(2)

        self.anatomy = Statistics(np.zeros(len(self._spans)), np.zeros_like(largest))
        if profiles.responses.anatomy:
            observed, largest = _scan(null, evidence.anatomy_filters(windows), windows)
            self.anatomy = Statistics(observed.max(1), largest)

    @property
    def strongest_tissue(self) -> float:
        """The largest statistic that could give a finding in the bundle's own tissue."""
        return float(self.tissue.observed[self._rivals.is_own].max(initial=0))

    @property
    def strongest_anatomy(self) -> float:
        return float(self.anatomy.observed[self._is_anatomy].max(initial=0))

    @property
    def _is_anatomy(self) -> np.ndarray:
        left = np.maximum(self._rivals.own, self._rivals.crossing)
        return left < _LEFT_BY_ANATOMY * self.anatomy.observed**2

    def tissue_stretches(self, family: Family) -> list[Stretch]:
        """Those whose p is below `ALPHA`, or else the best one.

        Each place is judged once, in the window that shows it best. If the crossing fibers explain
        that as well, no lesser window there can blame this bundle.
        """
        p = np.where(self._rivals.is_own, family.p_values(self.tissue.observed), 1)
        places = peaks(self._spans, np.maximum(self._rivals.own, self._rivals.crossing))
        best = [self._best_window_at(place, p) for place in places]
        significant = [window for window in best if p[window] < ALPHA]
        if not significant:
            window = min(best, key=lambda window: p[window])
            return [self.tissue_stretch(Span(*self._spans[window]), p[window])]
        tested = self._profiles.tested
        blocks = self._whiten(np.repeat(np.flatnonzero(tested)[:, None], 2, axis=1))
        extents = [
            (
                extent(Span(*self._spans[window]), self._best_change[window], blocks, tested),
                p[window],
            )
            for window in significant
        ]
        return [self.tissue_stretch(*joined) for joined in join_adjoining(extents, tested)]

    def anatomy_stretches(self, family: Family) -> list[Stretch]:
        """Those that differ as anatomy would make them, and in no other way."""
        observed = self.anatomy.observed
        p = np.where(self._is_anatomy, family.p_values(observed), 1)
        places = peaks(self._spans, np.where(p < ALPHA, observed, 0))
        found = [(Span(*self._spans[place]), p[place]) for place in places if p[place] < ALPHA]
        stretches = []
        for span, least_p in join_adjoining(found, self._profiles.tested):
            window = self._whiten(np.array([span]))
            stretches.append(
                self._stretch(
                    span, least_p, self.anatomy, explain_by_anatomy(window, self._people(span))
                )
            )
        return stretches

    def tissue_stretch(self, span: Span, p: float) -> Stretch:
        """It is explained in its core, for its flanks add more noise than they add change."""
        inside = (span.first <= self._spans[:, 0]) & (self._spans[:, 1] <= span.last)
        core = Span(*self._spans[np.where(inside, self._rivals.own, -np.inf).argmax()])
        explanation = explain(self._whiten(np.array([core])), self._design, self._people(core))
        stretch = self._stretch(span, p, self.tissue, explanation)
        if p >= ALPHA or core == span:
            return stretch
        # At a shallow crossing, an echo's core can pass for the bundle's own change. Its flanks,
        # where the fibers part, cannot.
        whole = explain(self._whiten(np.array([span])), self._design, self._people(span))
        return stretch._replace(is_explained=whole.candidates[0].parameter != NONE)

    def detectable(self, change: str, width: int, family: Family) -> np.ndarray:
        """In each window of this many blocks, the amount of a change that would usually be
        found."""
        windows = self._spans[:, 1] - self._spans[:, 0] + 1 == width
        sensitivity = self._sensitivity[windows, list(self._profiles.responses.own).index(change)]
        return (family.critical_value + norm.ppf(_POWER)) / sensitivity.clip(1e-9)

    def _people(self, span: Span) -> np.ndarray:
        return np.asarray(self._profiles.present[:, span.first : span.last + 1].any(1))

    def _best_window_at(self, place: int, p: np.ndarray) -> int:
        if not self._rivals.is_own[place]:
            return place
        first, last = self._spans.T
        overlap = np.minimum(last, last[place]) - np.maximum(first, first[place]) + 1
        wider = np.maximum(last - first, last[place] - first[place]) + 1
        alike = np.flatnonzero(overlap >= _SAME_PLACE * wider)
        return int(alike[np.lexsort([-self.tissue.observed[alike], p[alike]])[0]])

    def _stretch(
        self, span: Span, p: float, statistics: Statistics, explanation: Explanation
    ) -> Stretch:
        overlap = (self._spans[:, 0] <= span.last) & (span.first <= self._spans[:, 1])
        return Stretch(
            self._name,
            int(BLOCK * span.first),
            int(BLOCK * (span.last + 1) - 1),
            float(p),
            float(statistics.observed[overlap].max()),
            explanation.candidates,
            explanation.change,
            explanation.values,
        )


def _scan(null: Null, filters: evidence.Filters, windows: Windows) -> tuple[np.ndarray, np.ndarray]:
    """The observed (window, change) statistics, and each replicate's largest."""
    weights = np.tile(filters.weights, len(filters.discounts))
    observed, largest = null.scan(filters.scores(windows), filters.discounts.ravel(), weights)
    return observed.reshape(filters.discounts.shape), largest
