"""The default model on tissue as brains have it, simulated here by plain quadrature.

Every true bundle is scored against the reported fiber nearest to it, whatever the count.
"""

import numpy as np
import pytest

from lfibids import MultiFiberModel
from lfibids.physics.protocol import Protocol
from lfibids.physics.simulation import add_noise, draw_across, draw_directions
from lfibids.physics.sphere import axial_angle, hemisphere
from tests.datasets import gtab_of

TWO_SHELLS = Protocol.from_shells([0, 1000, 2000], [5, 50, 50])
AXONS, SIZE = hemisphere(1500).astype("f4"), 300
B, T = TWO_SHELLS.bvals.astype("f4")[:, None], (TWO_SHELLS.bvecs.astype("f4") @ AXONS.T) ** 2


def simulate(rng, count, grey, awf=(0.4, 0.7), da=2.2, depar=1.7, deperp=0.6):
    """Fans of dispersion indices 0.04 and 0.14 beside `grey` matter, with no free water."""
    axes = draw_directions(rng, count, SIZE, 45)
    fans, awf = draw_across(rng, axes), rng.uniform(*awf, (SIZE, count, 1))
    spreads = ((fans, 0.14), (np.cross(axes, fans), 0.04))
    density = np.exp(-sum((e @ AXONS.T) ** 2 / np.tan(index * np.pi / 2) for e, index in spreads))
    density /= density.sum(2, keepdims=True)
    inside, outside = np.exp(-da * B * T), np.exp(-B * (deperp + (depar - deperp) * T))
    weights = (0.25 + (1 - 0.25 * count) * rng.dirichlet([1] * count, SIZE)) * (1 - grey[:, None])
    signal = (
        weights[..., None] * (awf * (density @ inside.T) + (1 - awf) * (density @ outside.T))
    ).sum(1)
    signal += grey[:, None] * (0.25 * inside.mean(1) + 0.75 * np.exp(-0.9 * B[:, 0]))
    fit = MultiFiberModel(gtab_of(TWO_SHELLS), bootstrap=0, samples=200).fit(
        add_noise(rng, signal, 1 / 30, rician=True), sigma=1 / 30
    )
    zin = weights * awf[..., 0]
    truth = {
        "zin": zin,
        "awf": awf[..., 0],
        "da": np.full_like(zin, da),
        "fan": np.full_like(zin, 0.1),
    }
    return fit, truth | {"dir": axes, "fandir": fans, "zstick": zin.sum(1) + 0.25 * grey}


@pytest.mark.parametrize(
    ("count", "grey", "right", "angle", "error", "coverage"),
    [
        (1, 0, 0.95, 1.1, 0.085, 0.9),
        (2, 0, 0.85, 4.5, 0.055, 0.9),
        (3, 0, 0.55, 9, 0.035, 0.85),
        (1, 0.35, 0.9, 1.8, 0.07, 0.9),
    ],
)
def test_fans_are_counted_as_bundles_and_intervals_hold(count, grey, right, angle, error, coverage):
    fit, truth = simulate(np.random.default_rng(count), count, np.full(SIZE, grey))
    apart = np.nan_to_num(
        axial_angle(truth["dir"][:, :, None], fit["dir"].reshape(-1, 1, 3, 3)), nan=np.pi / 2
    )

    def nearest(name):
        return np.take_along_axis(fit[name], apart.argmin(2), 1)

    assert (fit["nfibers"] == count).mean() > right
    assert np.degrees(np.median(apart.min(2))) < angle
    assert np.nanmedian(abs(nearest("zin_mean") - truth["zin"])) < error
    for name in ("zin", "awf", "da", "fan"):
        held = (nearest(f"{name}_hdrlow") <= truth[name]) & (
            truth[name] <= nearest(f"{name}_hdrhigh")
        )
        assert held.mean() > coverage, name
    assert (
        (fit["zstick_hdrlow"] <= truth["zstick"]) & (truth["zstick"] <= fit["zstick_hdrhigh"])
    ).mean() > 0.9
    fibers = np.nansum(fit["zin_mean"] + fit["zex_mean"], 1)
    np.testing.assert_allclose(fibers + fit["fw_mean"] + fit["rest_mean"], 1, atol=1e-4)
    assert np.median(fit["fw_mean"]) < 0.03
    assert (fit["fw_hdrlow"] == 0).mean() > 0.9
    assert np.median(fit["misfit"]) == pytest.approx(1, abs=0.08)
    if count == 1:
        assert (
            np.degrees(np.nanmedian(axial_angle(fit["fandir"][:, :3], truth["fandir"][:, 0]))) < 10
        )


@pytest.mark.parametrize(
    "kernel",
    [
        {"awf": (0.2, 0.3), "da": 2.0, "depar": 1.9, "deperp": 1.0},
        {"awf": (0.15, 0.25), "da": 2.2, "depar": 2.3, "deperp": 1.6},
        {"awf": (0.15, 0.25), "da": 2.3, "depar": 1.8, "deperp": 1.2},
        {"awf": (0.6, 0.7), "da": 0.7, "depar": 0.9, "deperp": 0.3},
    ],
    ids=["demyelinated", "edema", "newborn", "stroke"],
)
@pytest.mark.parametrize(("count", "right"), [(1, 0.85), (2, 0.7)])
def test_diseased_and_infant_bundles_are_counted_and_intervals_hold(kernel, count, right):
    """Shares are unequal here. Revision 2 counts under 0.45 of the wet crossings rightly."""
    fit, truth = simulate(np.random.default_rng(count), count, np.zeros(SIZE), **kernel)
    assert (fit["nfibers"] == count).mean() > right
    axes = np.nan_to_num(fit["dir"]).reshape(-1, 3, 3)
    nearest = np.abs(truth["dir"] @ axes.swapaxes(1, 2)).argmax(2)
    for name in ("zin", "awf"):
        low, high = (np.take_along_axis(fit[f"{name}_hdr{x}"], nearest, 1) for x in ("low", "high"))
        assert np.mean((low <= truth[name]) & (truth[name] <= high)) > 0.9, name


def test_zstick_does_not_jump_where_a_fiber_fades_into_grey_matter():
    fit, truth = simulate(np.random.default_rng(0), 1, np.linspace(0.7, 0.95, SIZE))
    error, found = fit["zstick_mean"] - truth["zstick"], fit["nfibers"] > 0
    assert 0.2 < found.mean() < 0.8
    assert np.isfinite(error).all()
    assert abs(error[found].mean() - error[~found].mean()) < 0.02
