"""The linear model over people."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lfibids.errors import DataError
from lfibids.groups.design import make_design
from tests.groups.simulated import PATIENT


@given(st.integers(0, 1000))
def test_adjusting_gives_the_slope_of_least_squares(seed):
    rng = np.random.default_rng(seed)
    values, age, site = rng.normal(size=30), rng.normal(PATIENT), rng.integers(3, size=30)
    design = make_design(PATIENT, [age, site.astype(str)], {})
    slope = np.linalg.lstsq(np.column_stack([PATIENT, age, np.eye(3)[site]]), values)[0][0]
    regressor = design.regressor
    assert regressor @ values / (regressor @ regressor) == pytest.approx(slope)
    dots = design.partial_residuals(design.adjusted(values))
    assert [dots[:15].mean(), dots[15:].mean()] == pytest.approx([slope, 0])


@pytest.mark.parametrize(
    ("contrast", "covariates", "strata", "cause"),
    [
        (np.ones(30), [], {}, "same value"),
        (np.r_[1.0, 1, np.zeros(28)], [], {}, "only 2 of the people"),
        (PATIENT, [3 * PATIENT], {}, "covariates determine"),
        (PATIENT, [np.arange(30).astype(str)], {}, "too few"),
        (PATIENT, [], {"protocol": PATIENT.astype(str)}, "confounded with the fits' protocol"),
    ],
)
def test_designs_that_cannot_be_estimated_are_refused(contrast, covariates, strata, cause):
    with pytest.raises(DataError, match=cause):
        make_design(contrast, covariates, strata)
