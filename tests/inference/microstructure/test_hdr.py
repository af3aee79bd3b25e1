import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from lfibids.inference.microstructure.hdr import hdr_intervals, highest_density_regions

QUANTILES = (np.arange(5000) + 0.5) / 5000


@pytest.mark.parametrize("level", [0.5, 0.8, 0.95])
def test_a_normals_region_is_its_central_interval(level):
    ours = hdr_intervals(stats.norm.ppf(QUANTILES), level)
    np.testing.assert_allclose(ours, [stats.norm.interval(level)], atol=0.08)


def test_an_exponentials_region_starts_at_zero():
    ours = hdr_intervals(stats.expon.ppf(QUANTILES), 0.95)
    np.testing.assert_allclose(ours, [[0, -np.log(0.05)]], atol=0.03)


def test_two_modes_give_two_intervals():
    samples = np.r_[stats.norm.ppf(QUANTILES, -4), stats.norm.ppf(QUANTILES, 4)]
    np.testing.assert_allclose(
        hdr_intervals(samples, 0.95), [[-5.96, -2.04], [2.04, 5.96]], atol=0.2
    )
    region = highest_density_regions(samples, 0.95)
    assert region.modes == 2
    assert region.length == pytest.approx(7.84, abs=0.1)


def test_a_flat_density_is_one_interval():
    region = highest_density_regions(np.random.default_rng(0).random((200, 500)), 0.95)
    assert (region.modes == 1).mean() > 0.9
    assert region.length.mean() == pytest.approx(0.95, abs=0.015)


@pytest.mark.parametrize("samples", [100, 500])
def test_regions_hold_fresh_draws_at_their_level(samples):
    rng = np.random.default_rng(0)
    region = highest_density_regions(rng.gamma(3, size=(2000, samples)), 0.95)
    held = stats.gamma(3).cdf(region.high) - stats.gamma(3).cdf(region.low)
    assert held.mean() == pytest.approx(0.95, abs=0.012)


@given(st.lists(st.floats(-8, 8, width=32), min_size=40, max_size=300), st.floats(0.1, 0.95))
def test_intervals_are_ordered_and_within_the_samples(samples, level):
    ends = hdr_intervals(np.array(samples), level).ravel()
    assert np.diff(ends).min() >= -1e-5
    assert min(samples) <= ends[0] + 1e-5
    assert ends[-1] <= max(samples)
