"""One person against a group of controls.

The statistic is Crawford and Howell's t for a single case (Clin Neuropsychol 12, 1998), with
covariates as in Crawford et al. (Cortex 47, 2011), and moderated as in `resampling.py`. No table
gives its largest value over a brain. So each control in turn is left out and tested as a case, and

    p = (1 + the controls whose largest statistic is as large) / (1 + the controls)

This is a conformal p-value (Vovk et al., Algorithmic Learning in a Random World, 2005), in the
jackknife's approximation. It assumes no distribution, but only that a healthy case would have been
like any control.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lfibids.errors import DataError
from lfibids.groups.bundle_test import BundleTest
from lfibids.groups.comparison import ALL, FEWEST_FOR_LEVELS, Comparison, compare_under
from lfibids.groups.design import Design
from lfibids.groups.findings import ANATOMY, DIFFUSE, FOCAL
from lfibids.groups.levels import separate_levels
from lfibids.groups.profiles import Cohort, adjust, without_effect
from lfibids.groups.resampling import ALPHA, Family, Statistics, moderation

# p is never below 1 / (1 + controls).
FEWEST_CONTROLS = round(1 / ALPHA)
# More controls than this are not left out in turn. It takes long, and p can already reach 0.01.
_MOST_LEFT_OUT = 99
# The controls' estimate of what is normal for a case may have this share of one person's variance.
# It admits three controls who were scanned as the case was, and not two.
_MOST_LEVERAGE = 0.45
# One rank serves both kinds of tissue finding, for a few dozen controls leave no p to share out.
# The diffuse tests are few and reach less by chance, so their t counts for this much.
_DIFFUSE_WEIGHT = 1.25


class Reference(NamedTuple):
    """The largest statistics of the controls who were left out in turn."""

    people: np.ndarray  # (control,) their rows in the study
    tissue: np.ndarray  # (control,)
    anatomy: np.ndarray  # (control,)

    def take(self, kept: np.ndarray) -> "Reference":
        return Reference(*(values[kept] for values in self))

    def unrelated_to(self, study: Design, person: int) -> "Reference":
        return self.take(study.cluster[self.people] != study.cluster[person])


class SingleCase:
    """The `Null` of one case. Without a `reference` it gives statistics, and no p-values."""

    def __init__(self, design: Design, reference: Reference | None = None) -> None:
        self._design, self._reference = design, reference

    def scan(
        self, scores: np.ndarray, discounts: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        design, regressor = self._design, self._design.regressor
        expected, weight = moderation(design)
        # Without the effect the case has no residual, so this is the controls' variance alone.
        variance = (without_effect(scores, design) ** 2).sum(0) / design.degrees
        observed = variance * (regressor @ regressor)
        t = regressor @ scores / np.sqrt(weight * expected + (1 - weight) * observed)
        return np.abs(t) * discounts * weights, np.zeros(0)

    def family(self, kind: str, statistics: Sequence[Statistics]) -> Family:
        assert self._reference is not None
        tissue, anatomy = self._reference.tissue, self._reference.anatomy
        largest = {FOCAL: tissue, DIFFUSE: tissue / _DIFFUSE_WEIGHT, ANATOMY: anatomy}
        return Family([largest[kind]], share=1)

    def can_find(self, kind: str) -> bool:
        return True


def alone(study: Design, person: int) -> tuple[np.ndarray, Design]:
    """The rows of one person and of the controls who are not their relatives, and their design.

    The controls are those whose contrast is 0 in the `study`.
    """
    is_unrelated = study.cluster != study.cluster[person]
    rows = np.r_[person, np.flatnonzero((study.contrast == 0) & is_unrelated)]
    contrast = (rows == person).astype(float)
    return rows, Design(contrast, study.covariates[rows], paired=study.paired, single_case=True)


def controls_to_leave_out(study: Design) -> np.ndarray:
    """Their rows. Relatives are alike, so one stands for each family."""
    controls = np.flatnonzero(study.contrast == 0)
    # A control who alone has some level of a covariate has nobody to be compared with.
    testable = controls[[not alone(study, int(x))[1].fault for x in controls]]
    unrelated = np.sort(testable[np.unique(study.cluster[testable], return_index=True)[1]])
    if len(unrelated) < FEWEST_CONTROLS:
        raise DataError(
            f"{_too_few(len(unrelated))}. Its p is a rank among them, so with fewer it can never "
            f"be below {ALPHA}. Add controls"
        )
    spread = np.linspace(0, len(unrelated) - 1, min(len(unrelated), _MOST_LEFT_OUT))
    return unrelated[spread.round().astype(int)]


def leave_one_out(cohorts: Mapping[str, Cohort], study: Design) -> Reference:
    people = controls_to_leave_out(study)
    largest = [_largest_statistics(*_against_controls(cohorts, study, x)) for x in people]
    reference = Reference(people, *np.transpose(largest))
    return reference.take(np.isfinite(reference.tissue))


def case_fault(study: Design, person: int, reference: Reference) -> str | None:
    """Why this person cannot be tested, if they cannot."""
    if (controls := len(reference.unrelated_to(study, person).people)) < FEWEST_CONTROLS:
        return _too_few(controls)
    design = alone(study, person)[1]
    # The regressor's sum of squares is 1 / (1 + the case's leverage among the controls).
    if design.regressor @ design.regressor < 1 / (1 + _MOST_LEVERAGE):
        return "too few controls are like them in the covariates, or were scanned as they were"
    return design.fault


def _too_few(controls: int) -> str:
    return (
        f"a single case needs {FEWEST_CONTROLS} unrelated controls, and only {controls} can be used"
    )


def compare_case(
    cohorts: Mapping[str, Cohort], study: Design, person: int, reference: Reference
) -> Comparison:
    """The stretches' `values` are for the rows that `alone` gives."""
    own_cohorts, design = _against_controls(cohorts, study, person)
    return compare_under(
        SingleCase(design, reference.unrelated_to(study, person)), own_cohorts, design
    )


def _against_controls(
    cohorts: Mapping[str, Cohort], study: Design, person: int
) -> tuple[dict[str, Cohort], Design]:
    rows, design = alone(study, person)
    return {name: x._replace(features=x.features[rows]) for name, x in cohorts.items()}, design


def _largest_statistics(cohorts: Mapping[str, Cohort], design: Design) -> tuple[float, float]:
    """Of one case over all bundles: for a change in the tissue, and for one of anatomy.

    They are NaN for someone who has nothing to test.
    """
    tests = list(_weighted_tests(cohorts, design))
    return (
        max((weight * test.strongest_tissue for weight, test in tests), default=np.nan),
        max((test.strongest_anatomy for _, test in tests), default=np.nan),
    )


def _weighted_tests(
    cohorts: Mapping[str, Cohort], design: Design
) -> Iterator[tuple[float, BundleTest]]:
    null = SingleCase(design)
    adjusted = {name: adjust(cohort, design) for name, cohort in cohorts.items()}
    bundles = {name: profiles for name, profiles in adjusted.items() if profiles.tested.any()}
    if len(bundles) >= FEWEST_FOR_LEVELS:
        overall, bundles = separate_levels(bundles, design)
        yield _DIFFUSE_WEIGHT, BundleTest(ALL, overall, design, null)
    for name, profiles in bundles.items():
        yield 1.0, BundleTest(name, profiles, design, null)
