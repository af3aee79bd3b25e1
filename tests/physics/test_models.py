import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.core.sphere import Sphere
from dipy.reconst.shm import real_sh_tournier
from dipy.sims.voxel import multi_tensor
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import eval_legendre

from lfibids.physics.model import shares_from_weights, weights_from_shares
from lfibids.physics.models import MODELS, get_model
from lfibids.physics.protocol import Protocol
from lfibids.physics.rician import amplitude_from_mean, rician_mean, variance_from_mean
from lfibids.physics.series import evaluate_series
from lfibids.physics.simulation import add_noise, draw_directions
from lfibids.physics.sphere import axial_angle, hemisphere, real_harmonics
from lfibids.settings import MODEL_NAMES
from lfibids.training.protocols import DEMO

WIDE = Protocol.from_shells([0, 700, 3000, 10000], [1, 20, 20, 20])


@pytest.mark.parametrize("count", [1, 2, 3])
def test_parallel_fibers_match_dipys_tensors(count):
    voxels = get_model("smdelta").simulate(np.random.default_rng(count), WIDE, count, 20)
    gtab = gradient_table(1000 * WIDE.bvals, bvecs=WIDE.bvecs)
    for v, signal in enumerate(voxels.signal):
        p = {name: values[v].astype(float) for name, values in voxels.parameters.items()}
        sticks = np.column_stack([p["da"], 0 * p["da"], 0 * p["da"]])
        zeppelins = np.column_stack([p["depar"], p["deperp"], p["deperp"]])
        fractions = np.r_[p["zin"], p["zex"]] * 100
        fractions = np.round(fractions * 2**20) / 2**20
        fractions[-1] = 100 - fractions[:-1].sum()  # DIPY wants exactly 100
        expected, _ = multi_tensor(
            gtab,
            np.vstack([sticks, zeppelins]) / 1000,
            S0=1,
            angles=np.tile(voxels.directions[v].astype(float), (2, 1)),
            fractions=fractions,
            snr=None,
        )
        np.testing.assert_allclose(signal, expected, atol=5e-4)


@given(
    odi=st.floats(0.005, 1),
    da=st.floats(0.2, 3),
    depar=st.floats(0.2, 3),
    ratio=st.floats(0, 1),
    fw=st.floats(0, 1),
)
def test_watson_series_matches_direct_quadrature(odi, da, depar, ratio, fw):
    points = hemisphere(40_000)
    density = np.exp((points[:, 2] ** 2 - 1) / np.tan(odi * np.pi / 2))
    b, t = WIDE.bvals[:, None], (WIDE.bvecs @ points.T) ** 2
    deperp, zin, zex = ratio * depar, 0.6 * (1 - fw), 0.4 * (1 - fw)
    kernel = zin * np.exp(-b * da * t) + zex * np.exp(-b * (deperp + (depar - deperp) * t))
    expected = kernel @ density / density.sum() + fw * np.exp(-3 * WIDE.bvals)

    fiber = {"da": da, "depar": depar, "deperp": deperp, "zin": zin, "zex": zex, "odi": odi}
    parameters = {name: np.array([[value]]) for name, value in fiber.items()} | {
        "fw": np.array([fw])
    }
    signal = get_model("smwatson", revision=1).signal(WIDE, parameters, np.array([[[0, 0, 1.0]]]))
    np.testing.assert_allclose(signal[0], expected, atol=7e-4)


@pytest.mark.parametrize("fibers", [2, 3])
def test_fractions_follow_the_prior_drawn_by_plain_rejection(fibers):
    rng, model = np.random.default_rng(0), get_model("smdelta")
    weights = rng.dirichlet([1 / fibers] * fibers, 400_000)
    zin = weights * rng.uniform(0.1, 0.9, weights.shape)
    kept = ((weights > 0.2) & (zin > 0.1)).all(1)
    ours = model.parameters(fibers, model.draw(rng, fibers, 20_000))
    for i in range(fibers):
        assert stats.ks_2samp(ours["zin"][:, i], zin[kept, i]).pvalue > 1e-3
        assert stats.ks_2samp(ours["zex"][:, i], (weights - zin)[kept, i]).pvalue > 1e-3


def test_prior_mean_errors_are_the_papers():
    model = get_model("smdelta")
    drawn = model.parameters(1, model.draw(np.random.default_rng(0), 1, 50_000))
    errors = [np.median(abs(drawn[p] - drawn[p].mean())) for p in ("da", "depar", "deperp", "zin")]
    np.testing.assert_allclose(errors, [0.703, 0.700, 0.399, 0.197], atol=0.012)


@pytest.mark.parametrize(("fibers", "degrees"), [(2, 10), (3, 30)])
def test_crossing_angles_reach_their_floor_and_no_lower(fibers, degrees):
    axes = draw_directions(
        np.random.default_rng(0), fibers, 20_000, get_model("smdelta").least_crossing[fibers]
    )
    assert degrees - 0.01 <= np.degrees(axial_angle(axes[:, 0], axes[:, -1])).min() < degrees + 0.5


@given(st.lists(st.floats(0, 0.99), max_size=2))
def test_shares_give_weights_on_the_simplex(shares):
    weights = weights_from_shares(np.array(shares))
    assert weights.sum() == pytest.approx(1)
    assert weights.min() >= 0.2
    np.testing.assert_allclose(shares_from_weights(weights), shares, atol=1e-9)


def test_harmonics_are_mrtrixs():
    sphere = Sphere(xyz=hemisphere(50))
    expected = real_sh_tournier(20, sphere.theta, sphere.phi, legacy=False)[0]
    ours = np.hstack([real_harmonics(sphere.vertices, degree) for degree in range(0, 21, 2)])
    np.testing.assert_allclose(ours, expected, atol=1e-9)


@pytest.mark.parametrize("amplitude", [0.01, 1.0, 2.5, 8.0])
def test_rician_noise_matches_scipy(amplitude):
    rice, mean = stats.rice(amplitude), rician_mean(np.array([amplitude]))
    assert mean[0] == pytest.approx(rice.mean())
    assert variance_from_mean(mean)[0] == pytest.approx(rice.var(), abs=0.015)
    assert amplitude_from_mean(mean)[0] == pytest.approx(amplitude, abs=0.06)
    noisy = add_noise(np.random.default_rng(0), np.full(5000, amplitude), 1.0, rician=True)
    assert stats.kstest(noisy, rice.cdf).pvalue > 1e-3


def test_the_command_line_offers_every_model():
    assert tuple(MODELS) == MODEL_NAMES


def test_a_series_is_summed_as_scipy_sums_it():
    rng, level = np.random.default_rng(0), DEMO.shell[DEMO.weighted]
    series, axes = rng.normal(size=(4, 2, 3, 9)), draw_directions(rng, 2, 4, 0)
    bvecs = DEMO.bvecs[DEMO.weighted]
    legendre = eval_legendre(2 * np.arange(9), (axes @ bvecs.T)[..., None])
    expected = (series[:, :, level] * legendre).sum((1, 3))
    np.testing.assert_allclose(evaluate_series(series, axes, bvecs, level), expected, atol=1e-3)
