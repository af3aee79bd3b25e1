"""The shipped networks against simulated truth. Bounds allow for the size of these samples."""

import numpy as np
import pytest

from lfibids.inference.stages import Stages
from lfibids.physics.protocol import Protocol
from lfibids.physics.sphere import axial_angle, unit
from lfibids.settings import Method
from lfibids.training.protocols import DEMO
from lfibids.training.scoring import fit_simulation, paired, score, simulate

PARAMETERS = ("da", "depar", "deperp", "zin", "zex")
# The paper's noise level: the least PCP, the largest AE, and the largest median errors.
TARGETS = {
    1: (0.97, 1.45, (0.128, 0.175, 0.076, 0.039, 0.039)),
    2: (0.85, 4.1, (0.250, 0.470, 0.240, 0.041, 0.073)),
    3: (0.75, 5.75, (0.305, 0.600, 0.320, 0.032, 0.051)),
}


def fitted(networks, protocol, size, noise, *, rician, bootstrap=0, samples=200):
    rng = np.random.default_rng(7)
    truth = simulate(rng, networks.model, protocol, size)
    stages = Stages(networks, protocol, rician, Method(samples, bootstrap))
    return truth, fit_simulation(rng, stages, truth, noise, threads=2)


@pytest.fixture(scope="module")
def papers_experiment(shipped):
    return fitted(shipped("smdelta"), DEMO, 4000, 0.062, rician=False, bootstrap=20)


@pytest.mark.parametrize("count", TARGETS)
def test_smdelta_meets_its_targets(papers_experiment, count):
    result, (pcp, angle, errors) = score(*papers_experiment, count), TARGETS[count]
    assert result.pcp > pcp - 0.005
    assert result.angle < 1.02 * angle
    for name, error in zip(PARAMETERS, errors, strict=True):
        assert result.error[name] < 1.04 * error
        assert 0.93 < result.coverage[name] < 0.975


def test_count_probabilities_are_calibrated(papers_experiment):
    truth, maps = papers_experiment
    chance, is_true = maps["nfibers_prob"].ravel(), np.eye(4)[truth["nfibers"]].ravel()
    for low in (0, 0.2, 0.4, 0.6, 0.8):
        own = (low <= chance) & (chance <= low + 0.2)
        assert is_true[own].mean() == pytest.approx(chance[own].mean(), abs=0.04)


def test_angular_dispersion_tracks_the_error(papers_experiment):
    true, ours = paired(*papers_experiment, 2)
    known = np.isfinite(ours["ad"])
    spread, error = ours["ad"][known], axial_angle(true["dir"], ours["dir"])[known]
    for quarter in np.array_split(spread.argsort(), 4):
        assert 0.7 < np.sqrt((error[quarter] ** 2).sum() / (spread[quarter] ** 2).sum()) < 1.4


@pytest.mark.parametrize("revision", [1, 2, 3])
@pytest.mark.parametrize(("snr", "rician"), [(10, True), (50, True), (20, False)])
def test_smwatson_is_calibrated_for_another_subject_of_the_study(shipped, snr, rician, revision):
    rng = np.random.default_rng(0)
    bvecs = unit(DEMO.bvecs + rng.normal(0, 0.04, DEMO.bvecs.shape)) * DEMO.weighted[:, None]
    moved = Protocol(DEMO.bvals * 1.02, bvecs, DEMO.shell)
    # Later revisions allow for a wrong count, so they cover more where it is right. Their voxels
    # with no fiber may hold weak bundles.
    most, fiberless = (0.98, 0.85) if revision == 1 else (0.99, 0.8)
    truth, maps = fitted(shipped("smwatson", revision), moved, 2000, 1 / snr, rician=rician)
    for count in (1, 2, 3):
        coverage = score(truth, maps, count).coverage
        assert min(coverage.values()) > 0.92
        # Where a truth is often exactly zero, every interval that reaches zero holds it.
        atoms = ("fw", "rest") if revision > 1 else ()
        assert max(x for name, x in coverage.items() if name not in atoms) < most
    assert (maps["nfibers"][truth["nfibers"] == 0] == 0).mean() > fiberless
    assert (maps["flags"] > 0).mean() < 0.01
