import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from lfibids.inference.microstructure.demix import DECREMENT_SCALE, DECREMENTS, demix, spline_basis
from lfibids.physics.models import get_model
from lfibids.physics.protocol import Protocol
from lfibids.physics.simulation import add_noise
from lfibids.training.protocols import DEMO

SPARSE = Protocol.from_shells([0, 500, 1000, 3000], [1, 3, 15, 60])


def demixed(protocol, count, sigma, seed):
    rng = np.random.default_rng(seed)
    voxel = get_model("smdelta").simulate(rng, protocol, count, 1)
    signal = add_noise(rng, voxel.signal, sigma, False)[:, protocol.weighted]
    noise, counts = np.full(1, sigma, np.float32), np.full(1, count, np.uint8)
    return voxel, signal[0], demix(protocol, signal, noise, counts, voxel.directions)


@given(
    st.sampled_from([DEMO, SPARSE]), st.integers(1, 3), st.floats(0.01, 0.3), st.integers(0, 999)
)
def test_agrees_with_scipys_bounded_solver(protocol, count, sigma, seed):
    voxel, signal, result = demixed(protocol, count, sigma, seed)
    size = count * DECREMENTS
    for s in range(len(protocol.shell_sizes) - 1):
        t = (protocol.bvecs[protocol.shell == s + 1] @ voxel.directions[0].T) ** 2
        design = np.column_stack([np.ones(len(t)), spline_basis(t).reshape(len(t), -1)])
        ridge = np.eye(size + 1)[1:] * sigma / DECREMENT_SCALE
        target = np.r_[signal[protocol.shell[protocol.weighted] == s + 1], np.zeros(size)]
        bounds = ([-np.inf] + [0] * size, np.inf)
        expected = lsq_linear(np.vstack([design, ridge]), target, bounds, method="bvls").x
        ours = np.r_[result["shell_means"][0, s], result["decrements"][0, :count, s].ravel()]
        np.testing.assert_allclose(ours, expected, atol=2e-3)


@pytest.mark.parametrize("seed", range(4))
def test_recovers_each_fibers_centred_falling_curve(seed):
    voxel, _, result = demixed(DEMO, 2, 0.001, seed)
    t = ((np.arange(500) + 0.5) / 500) ** 2
    for i in range(2):
        p = {name: values[0, i] for name, values in voxel.parameters.items()}
        extra = np.exp(-p["deperp"] - (p["depar"] - p["deperp"]) * t)
        true = p["zin"] * np.exp(-p["da"] * t) + p["zex"] * extra
        curve = spline_basis(t) @ result["decrements"][0, i, 0]
        assert np.diff(curve).max() <= 0
        assert curve.mean() == pytest.approx(0, abs=1e-5)
        np.testing.assert_allclose(curve, true - true.mean(), atol=0.012)
