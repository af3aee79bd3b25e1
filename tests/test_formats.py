"""What an earlier version stored still opens. The files in formats/ are never made again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from lfibids import LfibidsError
from lfibids.inference.stages import Stages
from lfibids.io.formats.bids_tables import read_tsv
from lfibids.io.outputs.bundle_features import read_features
from lfibids.io.outputs.sidecars import DERIVATIVES_FORMAT_VERSION as DERIVATIVES
from lfibids.physics.models import get_model
from lfibids.physics.phantom import BUNDLES
from lfibids.settings import Method
from lfibids.training.archive import NETWORKS_FORMAT_VERSION as NETWORKS
from lfibids.training.archive import load_networks
from lfibids.training.protocols import DEMO
from lfibids.training.scoring import fit_simulation, score, simulate
from tests.datasets import QUICK, make_phantom, run, unpack_derivatives

SAMPLES = Path(__file__).with_name("formats")
MODELS = {1: "smdelta", 2: "smwatson", 3: "smwatson"}  # in the samples of each version
LIMITS = {1: (0.8, 4.5, 0.3), 2: (0.65, 16, 0.5)}  # for two fibers: PCP, angle, da's error
RELEASED = "smwatson_v1_65d39402_2-shells-to-b3000_ebbddc71.npz"


@pytest.mark.parametrize("version", range(1, NETWORKS + 1))
def test_stored_networks_still_recover_the_truth(version, tmp_path):
    path = shutil.copy(SAMPLES / f"networks-{version}.npz", tmp_path)
    networks = load_networks(Path(path)).networks
    assert networks.model == get_model(MODELS[version], revision=version)
    stages = Stages(networks, DEMO, False, Method(200, 0))
    rng = np.random.default_rng(0)
    truth = simulate(rng, networks.model, DEMO, 500)
    result = score(truth, fit_simulation(rng, stages, truth, 0.062, threads=1), 2)
    pcp, angle, error = LIMITS[version]
    assert result.pcp > pcp
    assert result.angle < angle
    assert result.error["da"] < error
    assert min(result.coverage.values()) > 0.92


@pytest.mark.parametrize("version", range(1, DERIVATIVES + 1))
def test_stored_derivatives_still_give_reports_and_group_tables(version, phantom, tmp_path):
    unpack_derivatives(version, tmp_path)
    assert run(phantom, tmp_path, "--reports-only") == 0
    assert MODELS[version] in (tmp_path / "sub-01.html").read_text(encoding="utf-8")
    assert run(phantom, tmp_path, level="group") == 0
    rows = read_tsv(tmp_path / "group_tracts.tsv")
    profile = [float(row["mean"]) for row in rows if row["parameter"] == "da"]
    assert len(profile) == 100
    assert np.median(profile) == pytest.approx(BUNDLES["fast"].da, abs=0.3)


def test_revision_1_is_the_released_model_with_its_stored_networks(phantom, tmp_path, capsys):
    unpack_derivatives(1, tmp_path)
    assert run(phantom, tmp_path, "--model-revision", 1, *QUICK) == 0
    (path,) = tmp_path.glob("sub-01/dwi/*smwatson_param-dir_dwimap.json")
    parameters = json.loads(path.read_text())["Model"]["Parameters"]
    assert (parameters["Revision"], parameters["NetworkFile"]) == (1, RELEASED)
    assert set(parameters["Prior"]) == {
        "da",
        "depar",
        "deperp_ratio",
        "awf",
        "odi",
        "free_water_diffusivity",
    }
    assert not list(tmp_path.rglob("*param-rest*"))
    assert "another revision" not in capsys.readouterr().err

    two = make_phantom(tmp_path / "bids", "--subjects", 2, size=16, slices=1)
    assert run(two, tmp_path, "--participant-label", "02", *QUICK) == 0
    assert "holds fits of another revision of smwatson, as for sub-01" in capsys.readouterr().err
    assert run(two, tmp_path, "--no-report", level="group") == 0
    assert "differ in model revision" in capsys.readouterr().err


def test_revision_2_is_the_released_model_and_is_not_mixed_with_3_in_silence(tmp_path, capsys):
    two = make_phantom(tmp_path / "bids", "--subjects", 2, size=16, slices=1)
    tracts = ("--tracts", *two.glob("sourcedata/truth/*.tck"), "--participant-label")
    assert run(two, tmp_path / "out", "--model-revision", 2, *QUICK, *tracts, "01") == 0
    assert run(two, tmp_path / "out", *QUICK, *tracts, "02") == 0
    assert "holds fits of another revision of smwatson, as for sub-01" in capsys.readouterr().err
    assert run(two, tmp_path / "out", "--no-report", level="group") == 0
    assert "differ in model revision" in capsys.readouterr().err

    (path,) = tmp_path.glob("out/sub-01/dwi/*smwatson_param-dir_dwimap.json")
    parameters = json.loads(path.read_text())["Model"]["Parameters"]
    released = load_networks(SAMPLES / "networks-2.npz")
    assert parameters["NetworkFingerprint"] == released.fingerprint
    stored = [np.load(x) for x in sorted(tmp_path.glob("out/*/dwi/*fast_features.npz"))]
    assert [(x["model_revision"], x["basis_revision"]) for x in stored] == [(2, 2), (3, 2)]
    # Two subjects of the phantom differ in their noise alone.
    earlier, later = (np.nanmean(x["features"], 0) for x in stored)
    assert np.abs(earlier - later)[[0, 4]].max() < 0.05 * np.abs(earlier).max()

    np.savez(tmp_path / "later.npz", **dict(stored[0]) | {"basis_revision": 4})
    with pytest.raises(LfibidsError, match="later.npz holds features on the basis of revision 4"):
        read_features(tmp_path / "later.npz")


def test_the_default_networks_have_the_basis_of_the_stored_features(shipped):
    released = load_networks(SAMPLES / "networks-2.npz").networks.basis
    for name, table in vars(shipped("smwatson").basis).items():
        np.testing.assert_array_equal(table, getattr(released, name))
