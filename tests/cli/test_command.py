"""The commands, end to end."""

import json

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.data import get_fnames
from dipy.reconst.dti import TensorModel

from lfibids import MultiFiberModel
from lfibids.physics.sphere import axial_angle
from lfibids.training.protocols import DEMO
from tests.datasets import (
    MASK,
    QUICK,
    assert_same_maps,
    copied,
    files_of,
    gtab_of,
    make_phantom,
    map_path,
    read_map,
    read_sidecar,
    read_truth,
    rewrite_image,
    run,
    run_loose,
)


@pytest.mark.parametrize("model", ["smdelta", "smwatson"])
def test_the_phantoms_truth_is_recovered(tmp_path, model):
    bids, out = make_phantom(tmp_path / "bids", "--model", model, "--snr", 50), tmp_path / "out"
    assert run(bids, out, "--model", model, "--bootstrap", 20) == 0
    count, true_count = read_map(out, "nfibers"), read_truth(bids, "nfibers")
    mask = nib.load(bids / MASK).get_fdata() > 0
    for n in np.unique(true_count[mask]):
        assert (count[mask & (true_count == n)] == n).mean() > 0.9

    crossing = (count == 2) & (true_count == 2)
    axes = [
        x[crossing].reshape(-1, 3, 3)[:, :2]
        for x in (read_map(out, "dir"), read_truth(bids, "dir"))
    ]
    assert np.degrees(np.median(axial_angle(*axes))) < 2
    for name, tolerance in (("da", 0.3), ("awf", 0.1)):
        true = read_truth(bids, name)[crossing][:, :2]
        mean, low, high = (
            read_map(out, f"{name}_{d}")[crossing][:, :2] for d in ("mean", "hdrlow", "hdrhigh")
        )
        np.testing.assert_allclose(mean.mean(0), true[0], atol=tolerance)
        assert ((low <= true) & (true <= high)).mean() > 0.85
    assert np.median(read_map(out, "dr")[crossing][:, :2]) == 1
    assert np.median(read_map(out, "sigma")[mask]) == pytest.approx(20, rel=0.06)
    assert np.median(read_map(out, "misfit")[mask]) == pytest.approx(1, abs=0.1)
    np.testing.assert_allclose(read_map(out, "s0")[mask], read_truth(bids, "s0")[mask], rtol=0.04)


def test_dipys_real_scan_trains_a_network_and_agrees_with_its_tensors(tmp_path, capsys):
    dwi, bval, bvec = get_fnames(name="small_64D")
    assert run_loose(dwi, bval, bvec, tmp_path / "out", "--training-effort", 0.02, *QUICK) == 0
    log = capsys.readouterr().err
    assert "Training smwatson" in log
    assert "only one shell" in log

    image = nib.load(dwi)
    gtab = gradient_table(np.loadtxt(bval), bvecs=np.nan_to_num(np.loadtxt(bvec)))
    tensors = TensorModel(gtab).fit(image.get_fdata())
    axes = image.affine[:3, :3] / np.linalg.norm(image.affine[:3, :3], axis=0)
    axes[:, 0] *= -np.sign(np.linalg.det(axes))
    white = (tensors.fa > 0.6) & (read_map(tmp_path / "out", "nfibers") > 0)
    first = read_map(tmp_path / "out", "dir")[white][:, :3]
    assert white.sum() > 60
    assert np.degrees(np.median(axial_angle(first, tensors.evecs[white][..., 0] @ axes.T))) < 8


def test_files_have_the_documented_names_shapes_and_order(phantom, clean):
    source = nib.load(files_of(phantom)[0])
    tails = {"nfibers": (), "nfibers_prob": (4,), "dir": (9,), "s0": (), "sigma": ()}
    tails |= {"misfit": (), "flags": (), "fandir": (9,)}
    for desc in ("mean", "map", "hdrlow", "hdrhigh", "hdrsize", "hdrmodes"):
        tails |= {f"{param}_{desc}": () for param in ("fw", "rest", "zstick")}
        for param in ("da", "depar", "deperp", "zin", "zex", "awf", "odi", "fan"):
            tails |= {f"{param}_{desc}": (3,), f"{param}_voxel": ()}
    assert len(list(clean.glob("sub-01/dwi/sub-01_model-smwatson_param-*_dwimap.nii.gz"))) == len(
        tails
    )
    for name, tail in tails.items():
        image = nib.load(map_path(clean, name))
        assert image.shape == source.shape[:3] + tail
        np.testing.assert_array_equal(image.affine, source.affine)

    zin, zex, count = (read_map(clean, name) for name in ("zin_mean", "zex_mean", "nfibers"))
    np.testing.assert_array_equal(np.isfinite(zin).sum(3), count)
    assert np.nanmax(np.diff(zin)) <= 0
    total = np.nansum(zin + zex, 3) + read_map(clean, "fw_mean") + read_map(clean, "rest_mean")
    usable = np.isfinite(read_map(clean, "s0"))
    np.testing.assert_allclose(total[usable], 1, atol=1e-4)
    assert np.isfinite(read_map(clean, "zstick_hdrlow")[usable]).all()
    np.testing.assert_allclose(
        read_map(clean, "zin_voxel")[count > 0], np.nansum(zin, 3)[count > 0], atol=1e-5
    )
    assert "Consagra" in (clean / "logs" / "CITATION.md").read_text()
    assert (
        json.loads((clean / "dataset_description.json").read_text())["DatasetType"] == "derivative"
    )
    assert not (clean / ".work").exists()


def test_a_seed_gives_the_same_files_on_any_number_of_cores(phantom, tmp_path):
    def maps(name, *options):
        assert run(phantom, tmp_path / name, "--samples", 100, "--bootstrap", 10, *options) == 0
        return {path.name: path.read_bytes() for path in (tmp_path / name).rglob("*.nii.gz")}

    first = maps("first", "--random-seed", 3, "--nprocs", 1)
    assert maps("again", "--random_seed", 3, "--n_cpus", 2) == first
    other = maps("other", "--random-seed", 4)
    assert all(
        other[name] != first[name] for name in first if "param-da_desc-m" in name or "-ad_" in name
    )


def test_python_and_loose_files_give_the_apps_maps(phantom, clean, tmp_path):
    assert run_loose(*files_of(phantom), tmp_path, "--mask", phantom / MASK, *QUICK) == 0
    assert_same_maps(tmp_path, clean, tolerance=0)
    data, mask = (nib.load(path).get_fdata() for path in (files_of(phantom)[0], phantom / MASK))
    fit = MultiFiberModel(gtab_of(DEMO), samples=100, bootstrap=0).fit(data, mask=mask)
    assert np.nanpercentile(np.abs(fit["da_mean"] - read_map(clean, "da_mean")), 99) < 0.01
    np.testing.assert_allclose(fit.samples()["da"].mean(4), fit["da_mean"], atol=1e-4)
    residual = (fit.predict(gtab_of(DEMO)) - data)[mask > 0][:, DEMO.shell == 1]
    assert residual.std() == pytest.approx(1000 / 30, rel=0.15)


def test_saved_samples_are_those_behind_the_maps(phantom, tmp_path):
    assert run(phantom, tmp_path, "--save-samples", *QUICK) == 0
    for name in ("da", "fw"):
        samples = read_map(tmp_path, f"{name}_samples")
        assert read_sidecar(tmp_path, f"{name}_samples")["BootstrapAxis"] == samples.ndim - 1
        np.testing.assert_allclose(samples.mean(-1), read_map(tmp_path, f"{name}_mean"), atol=1e-3)
    assert run(phantom, tmp_path, *QUICK) == 0
    assert not list(tmp_path.rglob("*desc-samples*")), "a rerun left the earlier fit's files"


def test_unusable_voxels_are_flagged_and_the_rest_are_fitted(phantom, clean, tmp_path):
    def spoil(data):
        data[10, 10, 1, 40], data[9, 10, 1], data[8, 10, 1, 0], data[7, 10, 1] = (
            np.nan,
            0,
            np.inf,
            -5,
        )
        return data

    bids = copied(phantom, tmp_path)
    rewrite_image(files_of(bids)[0], spoil)
    assert run(bids, tmp_path / "out", "--samples", 100, "--bootstrap", 4) == 0
    flags = read_map(tmp_path / "out", "flags").astype(int)
    assert np.argwhere(flags & 1).tolist() == [[x, 10, 1] for x in (7, 8, 9, 10)]
    for name in ("da_mean", "dir", "fw_hdrlow", "misfit", "nfibers_prob", "dr", "s0"):
        assert np.isnan(read_map(tmp_path / "out", name)[flags & 1 > 0]).all()
    assert (read_map(tmp_path / "out", "nfibers") != read_map(clean, "nfibers")).sum() <= 8


@pytest.mark.parametrize(
    ("ending", "spoil", "code", "cause"),
    [
        ("bval", None, 66, "has no .bval"),
        ("bvec", None, 66, "has no .bvec"),
        ("bval", lambda text: text.rsplit(" ", 1)[0], 65, "131 b-values but"),
        ("bvec", lambda text: text.split("\n", 1)[1], 65, "three rows or three columns"),
        ("bval", lambda text: text.replace("3000", "3k", 1), 65, "'3k' is not a number"),
    ],
)
def test_a_bad_table_gives_one_message(phantom, tmp_path, capsys, ending, spoil, code, cause):
    (path,) = copied(phantom, tmp_path).rglob(f"*.{ending}")
    path.write_text(spoil(path.read_text())) if spoil else path.unlink()
    assert run(tmp_path / "bids", tmp_path / "out") == code
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert path.name in line


def test_exit_codes_follow_the_execution_spec(phantom, tmp_path):
    out = tmp_path / "out"
    (tmp_path / "empty").mkdir()
    (tmp_path / "file").touch()
    assert run(tmp_path / "empty", out) == 16
    assert run(phantom, out, level="session") == 17
    assert run(phantom, out, "--participant_label", "02") == 18
    assert run(phantom, out, "--session-id", "x") == 18
    assert run(phantom, out, "--samples", "few") == 64
    assert run(phantom, out, "--hdr-level", "95") == 64
    assert run(phantom, out, "--device", "abacus") == 64
    assert run(tmp_path / "absent", out) == 66
    assert run(phantom, out, "--noise-sigma", tmp_path / "absent.nii") == 66
    assert run(phantom, tmp_path / "file" / "out") == 73
