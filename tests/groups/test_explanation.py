"""Naming a change, and measuring it."""

import numpy as np
import pytest

from tests.groups.simulated import PATIENT, RESPONSES, UNKNOWN, claims, cohort, groups, study


def only(own, *design):
    (stretch,) = claims(study({"A": own}, *design))
    return stretch


@pytest.mark.parametrize(("name", "amount"), [("da", -0.3), ("awf", 0.08)])
def test_a_change_is_placed_named_and_measured(name, amount):
    rng = np.random.default_rng(0)
    found = [claims(study({"A": cohort(rng, **{name: amount})}))[0] for _ in range(10)]
    assert np.median([(x.first_node, x.last_node) for x in found], 0).tolist() == [40, 59]
    first = [x.candidates[0] for x in found]
    assert {x.parameter for x in first} == {name}
    assert np.median([x.effect for x in first]) == pytest.approx(amount, rel=0.1)
    assert sum(x.low < amount < x.high for x in first) >= 9
    assert sum(x.probability for x in found[0].candidates) == pytest.approx(1)


def test_the_amount_is_that_of_the_core_and_not_of_the_flanks():
    own = cohort(np.random.default_rng(0), awf=-0.12)
    own.features[:15, 4:16] -= 0.08 * RESPONSES["awf"]
    stretch = only(own)
    assert stretch.first_node <= 20 < 79 <= stretch.last_node
    assert stretch.candidates[0].effect < -0.135  # the mean over the whole stretch is -0.12


def test_changes_that_look_alike_share_the_probability():
    alike = RESPONSES | {"depar": RESPONSES["da"]}
    found = only(cohort(np.random.default_rng(0), responses=alike, da=0.4))
    chances = {x.parameter: x.probability for x in found.candidates}
    # The data cannot choose, so the prior does, to which da is three times as likely.
    assert chances["da"] == pytest.approx(3 * chances["depar"], rel=0.05)
    assert 0.5 < chances["da"] <= 0.75


@pytest.mark.parametrize("size", [1, 4])
def test_two_changes_at_once_are_found_and_not_named_as_one(size):
    found = only(cohort(np.random.default_rng(0), da=0.4 * size, awf=0.1 * size))
    assert found.candidates[0].parameter == "none"


def test_two_changes_that_cancel_along_each_ones_response_are_found():
    alike = RESPONSES | {"da": 0.3 * RESPONSES["da"] + 0.25 * RESPONSES["awf"]}
    assert only(cohort(np.random.default_rng(0), responses=alike, da=1.2, awf=-0.3))


def test_awf_that_falls_as_deperp_rises_has_its_own_name():
    responses = RESPONSES | {"deperp": 18 * UNKNOWN}
    own = cohort(np.random.default_rng(0), responses=responses, awf=-0.08, deperp=0.12)
    best = only(own).candidates[0]
    assert best.parameter == "awf_deperp"
    assert best.low < -0.08 < best.high


def test_a_large_study_names_a_change_whose_response_is_a_little_wrong():
    contrast = groups(500)
    own = cohort(np.random.default_rng(0), contrast, awf=0.08)
    own.features[:500, 8:12] += 0.03 * RESPONSES["da"]
    assert only(own, contrast).candidates[0].parameter == "awf"


def test_a_slope_is_in_the_columns_units_and_a_covariate_takes_its_own():
    rng = np.random.default_rng(0)
    age = rng.uniform(20, 70, 30) + 25 * PATIENT
    ageing = cohort(rng, age, awf=-0.004)
    assert only(ageing, age).candidates[0].effect == pytest.approx(-0.004, rel=0.2)
    assert claims(study({"A": ageing}))
    assert not claims(study({"A": ageing}, covariates=[age]))


def test_people_who_lack_the_bundle_do_not_shrink_the_amount():
    own = cohort(np.random.default_rng(0), awf=-0.2)
    own.features[:5] = np.nan
    assert only(own).candidates[0].effect == pytest.approx(-0.2, rel=0.05)
