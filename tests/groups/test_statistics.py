"""The group level's statistics, on features whose responses are known exactly."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lfibids.errors import DataError
from lfibids.groups.comparison import compare
from lfibids.groups.design import make_design
from lfibids.groups.windows import Cohort

CHANGES = ["da", "depar", "awf", "other_da", "other_awf"]
RESPONSES = 12 * np.random.default_rng(1).normal(size=(len(CHANGES), 8))
RESPONSES[[0, 1, 3]] /= 4
PATIENT = np.repeat([1.0, 0], 15)
STRETCH = slice(8, 12)  # blocks, which are nodes 40 to 59


def cohort(rng, weights=PATIENT, responses=RESPONSES, **changes):
    features = rng.normal(size=(len(weights), 20, 8)) + 0.3 * rng.normal(size=(len(weights), 1, 8))
    for name, amount in changes.items():
        features[:, STRETCH] += amount * weights[:, None, None] * responses[CHANGES.index(name)]
    return Cohort(features, np.tile(responses, (20, 1, 1)), CHANGES, np.ones(20))


def best(cohorts, contrast=PATIENT, covariates=(), seed=0):
    design = make_design(contrast, list(covariates), {})
    return min(compare(cohorts, design, seed=seed, permutations=99), key=lambda x: x.p)


@pytest.mark.parametrize(("name", "amount"), [("da", -0.3), ("awf", 0.08)])
def test_a_change_is_placed_named_and_measured(name, amount):
    rng = np.random.default_rng(0)
    found = [best({"A": cohort(rng, **{name: amount}), "B": cohort(rng)}) for _ in range(10)]
    assert all(x.bundle == "A" and x.p < 0.05 for x in found)
    assert np.median([(x.first_node, x.last_node) for x in found], 0).tolist() == [40, 59]
    first = [x.candidates[0] for x in found]
    assert {x.parameter for x in first} == {name}
    profile = amount * (np.arange(100) // 20 == 2)
    true = np.array([profile[x.first_node : x.last_node + 1].mean() for x in found])
    assert np.median([x.effect for x in first] / true) == pytest.approx(1, abs=0.1)
    assert sum(x.low < own < x.high for x, own in zip(first, true, strict=True)) >= 9
    assert sum(x.probability for x in found[0].candidates) == pytest.approx(1)


def test_the_error_rate_holds_over_bundles_and_nodes():
    rng = np.random.default_rng(0)
    p = np.array([best({x: cohort(rng) for x in "AB"}, seed=seed).p for seed in range(60)])
    assert np.mean(p <= 0.05) < 0.12
    assert 0.3 < np.mean(p <= 0.5) < 0.7


@pytest.mark.parametrize("changes", [{"other_awf": 0.15}, {"other_awf": 0.5, "other_da": 2}])
def test_a_change_in_what_crosses_does_not_count(changes):
    rng = np.random.default_rng(0)
    assert sum(best({"B": cohort(rng, **changes)}).p < 0.05 for _ in range(15)) <= 2


def test_changes_that_look_alike_share_the_probability():
    alike = RESPONSES[[0, 0, 2, 3, 4]]
    found = best({"A": cohort(np.random.default_rng(0), responses=alike, da=0.4)})
    chances = {x.parameter: x.probability for x in found.candidates}
    assert chances["da"] == pytest.approx(chances["depar"], abs=0.1)
    assert 0.3 < chances["da"] < 0.55


@pytest.mark.parametrize("size", [1, 10])
def test_two_changes_at_once_are_found_and_not_named_as_one(size):
    found = best({"A": cohort(np.random.default_rng(0), da=0.4 * size, awf=0.1 * size)})
    assert found.p < 0.05
    assert found.candidates[0].parameter == "none"


def test_a_slope_is_in_the_columns_units_and_a_covariate_takes_its_own():
    rng = np.random.default_rng(0)
    age = rng.uniform(20, 70, 30) + 25 * PATIENT
    ageing = {"A": cohort(rng, age, awf=-0.004)}
    assert best(ageing, age).candidates[0].effect == pytest.approx(-0.004, rel=0.2)
    assert best(ageing).p < 0.05 < best(ageing, covariates=[age]).p


@given(st.integers(0, 1000))
def test_adjusting_gives_the_slope_of_least_squares(seed):
    rng = np.random.default_rng(seed)
    values, age, site = rng.normal(size=30), rng.normal(size=30), rng.integers(3, size=30)
    design = make_design(PATIENT, [age, site.astype(str)], {})
    contrast = design.adjusted(design.contrast)
    slopes = np.linalg.lstsq(np.column_stack([PATIENT, age, np.eye(3)[site]]), values)[0]
    assert contrast @ values / (contrast @ contrast) == pytest.approx(slopes[0])


@pytest.mark.parametrize(
    ("contrast", "covariates", "strata", "cause"),
    [
        (np.ones(30), [], {}, "same value"),
        (np.r_[1.0, 1, np.zeros(28)], [], {}, "only 2 people"),
        (PATIENT, [3 * PATIENT], {}, "covariates determine"),
        (PATIENT, [np.arange(30).astype(str)], {}, "too few"),
        (PATIENT, [], {"protocol": PATIENT.astype(str)}, "confounded with the fits' protocol"),
    ],
)
def test_designs_that_cannot_be_estimated_are_refused(contrast, covariates, strata, cause):
    with pytest.raises(DataError, match=cause):
        make_design(contrast, covariates, strata)
