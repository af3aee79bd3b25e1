import json
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from lfibids.errors import DataError
from lfibids.inference.stages import Stages
from lfibids.logs import start_logging
from lfibids.physics.models import get_model
from lfibids.physics.prior import Prior
from lfibids.physics.protocol import Protocol
from lfibids.settings import Method
from lfibids.training import store
from lfibids.training.archive import load_networks
from lfibids.training.protocols import DEMO
from lfibids.training.scoring import fit_simulation, score, simulate
from lfibids.training.store import SHIPPED, Store, check_calibration, starter_path
from tests.datasets import command

MODEL = get_model("smwatson")
OTHER = Protocol.from_shells([5, 300, 700, 2000], [4, 3, 20, 40])
BRIEF = {"effort": 0.01, "threads": 2}


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    return Store([tmp_path_factory.mktemp("networks")]).obtain(MODEL, OTHER, **BRIEF)


@pytest.fixture
def copy(trained, tmp_path):
    return shutil.copy(trained.path, tmp_path / trained.path.name)


def rewrite(path, change):
    arrays = dict(np.load(path))
    change(arrays)
    np.savez(path, **arrays)


def test_a_stored_protocol_is_not_trained_again(trained):
    before = trained.path.stat().st_mtime_ns
    jittered = replace(OTHER, bvals=OTHER.bvals * 1.01)
    assert Store([trained.path.parent]).obtain(MODEL, jittered, **BRIEF).path == trained.path
    assert trained.path.stat().st_mtime_ns == before


def test_the_shipped_networks_serve_and_a_study_is_checked_once(tmp_path, monkeypatch, capsys):
    start_logging(0)
    assert Store([tmp_path]).obtain(MODEL, OTHER).path == starter_path(MODEL)
    assert "Nothing needs training" in capsys.readouterr().err
    assert not list(tmp_path.glob("*.npz"))
    monkeypatch.setattr(store, "shortfall", lambda *_: "would fail if asked again")
    jittered = replace(OTHER, bvals=OTHER.bvals * 1.01)
    assert Store([tmp_path]).obtain(MODEL, jittered).path == starter_path(MODEL)


def test_an_ordinary_protocol_needs_no_writable_store(tmp_path):
    (tmp_path / "file").touch()
    assert Store([tmp_path / "file" / "store"]).obtain(MODEL, OTHER).path == starter_path(MODEL)


def test_networks_are_trained_where_the_shipped_ones_fall_short(tmp_path, monkeypatch, capsys):
    def spoiled(path, *device):
        found = load_networks(path, *device)
        if device and path == starter_path(MODEL):
            found.networks.mdn.gain.neg_()
        return found

    start_logging(0)
    monkeypatch.setattr(store, "load_networks", spoiled)
    monkeypatch.setattr(store, "FROM_STARTER", store.FROM_STARTER.scaled(0.01))
    found = Store([tmp_path]).obtain(MODEL, OTHER)
    assert found.path.parent == tmp_path
    assert "because the shipped networks fall short" in capsys.readouterr().err
    assert Store([tmp_path]).obtain(MODEL, OTHER).path == found.path


def test_another_prior_gets_its_own_calibrated_networks(tmp_path):
    slow = get_model("smwatson", Prior(da=(0.07, 1), depar=(0.07, 1), free_water_diffusivity=1))
    protocol = replace(DEMO, bvals=3 * DEMO.bvals)
    networks = Store([tmp_path]).obtain(slow, protocol, effort=0.003, threads=2).networks
    rng = np.random.default_rng(0)
    truth = simulate(rng, slow, protocol, 500)
    maps = fit_simulation(rng, Stages(networks, protocol, False, Method(100, 0)), truth, 0.03, 2)
    assert np.nanmax(maps["da_map"]) <= 1
    assert score(truth, maps, 1).error["da"] < 0.1


def test_a_file_made_for_something_else_is_not_used_whatever_its_name(trained, copy):
    shutil.copy(next(SHIPPED.glob("smdelta_v1*")), copy)
    found = Store([copy.parent, trained.path.parent]).obtain(MODEL, OTHER, **BRIEF)
    assert found.path == trained.path


def test_a_damaged_file_is_reported_and_replaced(copy, trained, capsys):
    start_logging(0)
    copy.write_bytes(copy.read_bytes()[:100_000])
    found = Store([copy.parent]).obtain(MODEL, OTHER, **BRIEF)
    assert f"{copy} is damaged" in capsys.readouterr().err
    assert found.fingerprint == trained.fingerprint, "training is not repeatable"


def relabel(**fields):
    def change(arrays):
        arrays["metadata"] = json.dumps(json.loads(str(arrays["metadata"])) | fields)

    return change


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda arrays: arrays["odf.output.bias"].fill(0), "fingerprint"),
        (lambda arrays: arrays.update(extra=np.array([{}])), "damaged"),
        (lambda arrays: arrays.pop("metadata"), "damaged"),
        (relabel(model="smdelta"), "fingerprint"),
        (relabel(format_version=3), "Upgrade lfibids"),
    ],
)
def test_altered_files_do_not_load(copy, change, cause):
    rewrite(copy, change)
    with pytest.raises(DataError, match=cause):
        load_networks(copy)


def test_networks_that_are_not_calibrated_are_refused(trained):
    networks = load_networks(trained.path).networks
    networks.mdn.gain.neg_()
    with pytest.raises(DataError, match="not calibrated"):
        check_calibration(networks, OTHER, 2)


def test_the_shipped_networks_are_small_and_whole():
    paths = list(SHIPPED.glob("*.npz"))
    assert len({load_networks(path).fingerprint for path in paths}) == 6
    assert sum(path.stat().st_size for path in paths) < 15e6


def test_jobs_that_start_together_train_once_despite_a_killed_one(tmp_path):
    np.savetxt(tmp_path / "bval", 1000 * OTHER.bvals)
    np.savetxt(tmp_path / "bvec", OTHER.bvecs)
    train = command("lfibids-train", tmp_path / "bval", tmp_path / "bvec", "--nprocs", 1)
    train += ["--model-dir", tmp_path / "store", "--training-effort"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*train, "1"], **pipes) as doomed:
        assert "Training" in doomed.stderr.readline()
        jobs = [subprocess.Popen([*train, "0.005"], **pipes) for _ in range(3)]
        assert "Waiting" in jobs[0].stderr.readline()
        doomed.kill()
    printed, logs = zip(*(job.communicate(timeout=300) for job in jobs), strict=True)
    assert [job.returncode for job in jobs] == [0, 0, 0]
    assert sum("Training smwatson" in log for log in logs) == 1
    (path,) = (tmp_path / "store").glob("*.npz")
    assert set(printed) == {f"{path}\n"}
