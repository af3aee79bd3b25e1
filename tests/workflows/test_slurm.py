"""On a real Slurm: `make test-slurm`."""

import subprocess

import numpy as np
import pytest

from lfibids.physics.protocol import Protocol
from tests.datasets import QUICK, ROOT, assert_same_maps, command, make_phantom

pytestmark = pytest.mark.slurm


def test_the_array_script_fits_every_subject_and_trains_once(tmp_path):
    protocol = Protocol.from_shells([0, 700, 2000], [4, 20, 40])
    np.savetxt(tmp_path / "bval", 1000 * protocol.bvals)
    np.savetxt(tmp_path / "bvec", protocol.bvecs)
    table = ("--bval", tmp_path / "bval", "--bvec", tmp_path / "bvec")
    bids, out = make_phantom(tmp_path / "my study", "--subjects", 3, *table), tmp_path / "out"
    sbatch = [
        "sbatch",
        "--wait",
        "--array=0-3",
        "--cpus-per-task=1",
        ROOT / "workflows/slurm-array.sbatch",
    ]
    subprocess.run(
        [*sbatch, bids, out, *QUICK, "--training-effort", "0.01"], cwd=tmp_path, check=True
    )
    logs = "".join(path.read_text() for path in tmp_path.glob("slurm-*.out"))
    assert logs.count("Training smwatson") == 1
    assert len(list(out.glob("networks/*.npz"))) == 1
    assert len(list(out.glob("sub-*/dwi/*param-dir_dwimap.nii.gz"))) == 3


def test_nipypes_slurm_plugin_gives_the_same_maps(phantom, clean, tmp_path, monkeypatch):
    monkeypatch.delenv("LOGNAME", raising=False)
    options = ("-w", tmp_path / "work", "--use-plugin", ROOT / "workflows/plugins/slurm.yml")
    subprocess.run(
        command("lfibids", phantom, tmp_path / "out", "participant", *QUICK, *options), check=True
    )
    assert len(list((tmp_path / "work").rglob("slurm-*.out"))) >= 10
    assert_same_maps(tmp_path / "out", clean, tolerance=0)
