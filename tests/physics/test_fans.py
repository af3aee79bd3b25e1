"""The Bingham models' signal against plain quadrature, and their priors' promises."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import factorial, lpmv

from lfibids.physics import bingham, tissue
from lfibids.physics.models import get_model
from lfibids.physics.prior import Prior
from lfibids.physics.protocol import Protocol
from lfibids.physics.series import fill_terms, term_indices
from lfibids.physics.sphere import axial_angle, hemisphere
from lfibids.training.protocols import DEMO

AXONS = hemisphere(30_000)
X, Y, Z = np.eye(3, dtype=np.float32)
MIXED = Protocol.from_shells(
    [0, 1000, 4000, 2000, 1500, 2500],
    [1, 8, 8, 8, 2, 8],
    [1, 1, 1, -0.5, 0, 0.6],
    [60, 60, 90, 90, 130, 75],
)


def density(odi, fan):
    """About z, widest towards x."""
    narrow, wide = bingham.dispersion_indices(odi, fan)
    mass = np.exp(-(AXONS[:, :2] ** 2 / np.tan(np.array([wide, narrow]) * np.pi / 2)).sum(1))
    return mass / mass.sum()


@given(st.floats(0.01, 0.9), st.floats(0, 0.8))
def test_odi_and_fan_are_as_defined(odi, fan):
    narrow, wide = bingham.dispersion_indices(odi, fan)
    kappas = 1 / np.tan(np.array([narrow, wide]) * np.pi / 2)
    assert 2 / np.pi * np.arctan(1 / np.sqrt(kappas.prod())) == pytest.approx(odi)
    assert 0 < narrow <= wide < 1


def test_terms_are_schmidts_harmonics():
    axes, (j, k) = hemisphere(40), term_indices(9, 5)[..., None]
    table = np.empty((len(j), len(axes)), np.float32)
    fill_terms(Z, X, 5, np.ascontiguousarray(axes.T, np.float32), table)
    scale = np.sqrt(np.where(j, 2, 1) * factorial(2 * k - 2 * j) / factorial(2 * k + 2 * j))
    azimuth = np.arctan2(axes[:, 1], axes[:, 0])
    np.testing.assert_allclose(
        table, scale * lpmv(2 * j, 2 * k, axes[:, 2]) * np.cos(2 * j * azimuth), atol=1e-4
    )


@given(st.floats(0.02, 1), st.floats(0, 1), st.floats(0.2, 3), st.floats(0.2, 3), st.floats(0, 1))
def test_any_encodings_signal_matches_direct_quadrature(odi, share, da, depar, ratio):
    fiber = {"da": da, "depar": depar, "deperp": ratio * depar, "zin": 0.5, "zex": 0.3, "odi": odi}
    fiber |= {"fan": share * min(0.4, 4 * odi), "t2in": 90, "t2ex": 55}
    b, shape, echo = (values[:, None] for values in MIXED.encoding)
    q = shape * (MIXED.bvecs @ AXONS.T) ** 2 + (1 - shape) / 3
    kernel = 0.5 * np.exp(-b * da * q - echo / 90)
    kernel += 0.3 * np.exp(-b * depar * (ratio + (1 - ratio) * q) - echo / 55)
    expected = kernel @ density(odi, fiber["fan"]) + 0.2 * np.exp(-3 * b - echo / 1500)[:, 0]

    parameters = {name: np.array([[x]]) for name, x in fiber.items()} | {"fw": np.array([0.2])}
    signal = get_model("smwatson", relaxes=True).signal(
        MIXED, parameters, Z[None, None], X[None, None]
    )
    np.testing.assert_allclose(signal[0], expected, atol=7e-4)


@given(st.floats(0.02, 0.3), st.floats(0.02, 0.4))
def test_the_scatter_matrix_is_the_axons_and_gives_the_indices_back(odi, fan):
    scatter = bingham.scatter_matrix(np.array([odi]), np.array([fan]), Z[None], X[None])
    np.testing.assert_allclose(scatter[0], AXONS.T * density(odi, fan) @ AXONS, atol=2e-3)
    found = bingham.from_scatter(scatter)
    np.testing.assert_allclose(np.ravel(found[:2]), [odi, fan], atol=0.02)
    assert max(axial_angle(found[2][0], Z), axial_angle(found[3][0], X)) < 1e-3


@pytest.mark.parametrize("revision", [2, 3])
@pytest.mark.parametrize("count", range(4))
def test_tissue_keeps_the_priors_ranges_and_sums_to_one(count, revision):
    model = get_model("smwatson", Prior(fan=(0.02, 0.2), odi=(0.03, 0.2), awf=(0.3, 0.7)), revision)
    truth, axes, signal, _ = model.simulate(np.random.default_rng(0), DEMO, count, 2000)
    fibers = (truth["zin"] + truth["zex"])[:, :count].sum(1)
    np.testing.assert_allclose(fibers + truth["rest"] + truth["fw"], 1, atol=1e-5)
    np.testing.assert_allclose(signal[:, 0], 1, atol=1e-4)
    assert 0.15 < np.mean(truth["fw"] == 0) < 0.45
    for name, (low, high) in ((k, q.range) for k, q in model.fiber_quantities.items()):
        assert ((low - 1e-6 <= truth[name]) & (truth[name] <= high + 1e-6))[:, :count].all(), name
    if count > 1:
        apart = np.degrees(axial_angle(axes[:, 0], axes[:, 1]))
        assert np.percentile(apart, 1) > tissue.ONE_FAN_DEGREES - 1


@pytest.mark.parametrize(("count", "reported"), [(1, 1), (2, 2), (3, 3), (2, 1), (3, 2), (1, 2)])
def test_each_reported_fiber_stands_for_its_nearest_bundle(count, reported):
    rng, model, kept = (
        np.random.default_rng(0),
        get_model("smwatson", relaxes=True),
        min(count, reported),
    )
    truth, axes, *_ = model.simulate(rng, MIXED, count, 300)
    truth |= {"dir": axes, "count": np.full(300, count)}
    order = np.r_[np.arange(kept)[::-1], [tissue.GREY] * (reported - kept)].astype(int)
    at = model.coordinates(rng, truth, reported, axes[:, order], truth["fandir"][:, order])
    ours = model.parameters(reported, at)
    for name in model.fiber_quantities:
        error = np.abs(ours[name][:, :kept] - truth[name][:, order[:kept]])
        assert np.percentile(error, 85) < 0.03, name
    for name in ("fw", "zstick"):
        np.testing.assert_allclose(ours[name], truth[name], atol=1e-3)
    missed = (truth["zin"] + truth["zex"])[:, kept:count].sum(1)
    assert np.median(np.abs(ours["rest"] - truth["rest"] - missed)) < 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_a_lone_voxel_is_simulated_whether_or_not_it_forks(seed):
    voxels = get_model("smwatson").simulate(np.random.default_rng(seed), DEMO, 1, 1)
    assert np.isfinite(voxels.signal).all()


def test_only_revision_3_widens_awf_and_only_if_it_is_not_given():
    for prior in (None, Prior(), Prior(da=(0.5, 3))):
        ranges = [get_model("smwatson", prior, revision).prior.awf for revision in (1, 2, 3)]
        assert ranges == [(0.1, 0.9), (0.1, 0.9), (0.05, 0.9)]
        assert get_model("smwatson", prior).basis_model == get_model("smwatson", prior, 2)
    assert get_model("smwatson", Prior(awf=(0.1, 0.9))).prior.awf == (0.1, 0.9)


def test_the_default_prior_holds_crossings_that_are_wet_alike_or_diseased_in_one_bundle():
    shares = {}
    for revision in (2, 3):
        model = get_model("smwatson", revision=revision)
        truth = model.draw_parameters(np.random.default_rng(0), 2, 5000)
        is_wet = ((truth["awf"] < 0.2) & (truth["deperp"] > 0.9))[:, :2]
        is_alike = np.all([np.ptp(truth[x][:, :2], axis=1) < 0.3 for x in ("da", "depar")], axis=0)
        is_mixed = is_wet.any(1) & (truth["awf"][:, :2].max(1) > 0.45)
        shares[revision] = np.mean([is_wet.all(1), is_mixed, is_alike], axis=1)
    assert shares[3].min() > 0.02
    assert (shares[3] > 1.5 * shares[2]).all()
