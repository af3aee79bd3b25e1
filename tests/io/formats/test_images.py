"""Images as scanners and converters write them, and their geometry."""

import gzip
import resource
import shutil
import subprocess
import sys
from itertools import permutations, product

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from lfibids.errors import DataError
from lfibids.inference.scan.table_check import better_arrangement
from lfibids.io.formats.gradients import frame_to_scanner
from lfibids.io.formats.images import Grid, open_image, read_mask
from lfibids.io.inputs.acquisition import open_acquisition
from lfibids.io.inputs.scans import Series
from lfibids.physics.protocol import Protocol
from lfibids.physics.sphere import axial_angle
from lfibids.settings import Selection
from lfibids.training.protocols import DEMO
from tests.datasets import (
    MASK,
    QUICK,
    assert_same_maps,
    copied,
    files_of,
    map_path,
    read_map,
    read_sidecar,
    rewrite_image,
    run,
    run_loose,
)

DATA = np.random.default_rng(0).integers(0, 120, (5, 4, 3, 7)).astype(np.float32)
AFFINE = nib.affines.from_matvec(np.diag([-2.0, 2, 3]), [4, -3, 1])
GRID = Grid((5, 4, 3), AFFINE)
ORIENTATIONS = [
    np.column_stack(o) for o in product(permutations(range(3)), product([1, -1], repeat=3))
]
needs_mrtrix = pytest.mark.skipif(not shutil.which("sh2peaks"), reason="MRtrix is not installed")


def volumes(path):
    return np.stack(list(open_image(path).read()), -1)


def saved(path, values, affine=AFFINE):
    nib.save(nib.Nifti1Image(np.asarray(values, np.float32), affine), path)
    return path


@given(
    kind=st.sampled_from([nib.Nifti1Image, nib.Nifti2Image]),
    dtype=st.sampled_from(["u1", "i2", "u2", "i4", "f4", "f8", "c8"]),
    endian=st.sampled_from("<>"),
    name=st.sampled_from(["a.nii", "a.nii.gz", "a.nii.bz2"]),
    scaled=st.booleans(),
    five_axes=st.booleans(),
    qform_only=st.booleans(),
)
def test_every_nifti_form_reads_the_same(
    tmp_path, kind, dtype, endian, name, scaled, five_axes, qform_only
):
    stored = (DATA[..., None, :] if five_axes else DATA).astype(dtype)
    image = kind(stored, AFFINE, kind.header_class(endianness=endian), dtype=dtype)
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"moves the data along"))
    slope, inter = (0.5, 3) if scaled and dtype != "c8" else (1, 0)
    image.header.set_slope_inter(slope, inter)
    if qform_only:
        image.set_qform(AFFINE, 1)
        image.set_sform(None, 0)
    nib.save(image, tmp_path / name)
    np.testing.assert_allclose(volumes(tmp_path / name), DATA * slope + inter)
    assert open_image(tmp_path / name).grid.matches(GRID)


@pytest.mark.parametrize(("kind", "name"), [(nib.MGHImage, "a.mgz"), (nib.Nifti1Pair, "a.img")])
def test_other_formats(tmp_path, kind, name):
    nib.save(kind(DATA, AFFINE), tmp_path / name)
    np.testing.assert_array_equal(volumes(tmp_path / name), DATA)


@given(name=st.sampled_from(["a.nii", "a.nii.gz"]), share=st.floats(0, 0.999))
def test_a_file_cut_anywhere_is_refused(tmp_path, name, share):
    content = saved(tmp_path / name, DATA).read_bytes()
    (tmp_path / name).write_bytes(content[: int(share * len(content))])
    with pytest.raises(DataError, match=f"{name} is truncated"):
        volumes(tmp_path / name)


def test_a_flipped_bit_is_caught_by_the_checksum(tmp_path):
    content = bytearray(gzip.compress(saved(tmp_path / "a.nii", DATA).read_bytes(), 0))
    content[-100] ^= 1
    (tmp_path / "b.nii.gz").write_bytes(content)
    with pytest.raises(DataError, match="damaged"):
        volumes(tmp_path / "b.nii.gz")


def test_headers_that_disagree_on_left_and_right_are_refused(tmp_path):
    image = nib.Nifti1Image(DATA, AFFINE)
    image.set_qform(AFFINE @ np.diag([-1, 1, 1, 1]), 1, update_affine=False)
    nib.save(image, tmp_path / "a.nii")
    with pytest.raises(DataError, match="left and right"):
        open_image(tmp_path / "a.nii")


@pytest.mark.parametrize(
    "shape", [(3000, 3000, 3000, 100), (50, 50, 50, 30000), (500, 500, 500, 300)]
)
def test_a_huge_header_is_refused_under_a_memory_cap(tmp_path, shape):
    header = nib.Nifti1Header()
    header.set_data_shape(shape)
    header.set_data_offset(352)
    (path := tmp_path / "huge.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(9000)))
    code = "import sys, pathlib, lfibids.io.formats.images as m; "
    code += "list(m.open_image(pathlib.Path(sys.argv[1])).read())"
    result = subprocess.run(
        [sys.executable, "-c", code, path],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (450 * 2**20,) * 2),
        env={"OPENBLAS_NUM_THREADS": "1"},
        stderr=subprocess.PIPE,
        text=True,
    )
    assert result.stderr.splitlines()[-1].startswith(f"lfibids.errors.DataError: {path}")


def test_masks_of_probabilities_labels_and_other_grids(tmp_path):
    chance = np.random.default_rng(0).random(GRID.shape)
    chance.flat[0], inside = 1, chance > 0.5
    inside.flat[0] = True
    fine = nib.affines.from_matvec(np.eye(3) / 3, [-1 / 3] * 3)
    for values, affine in (
        (chance, AFFINE),
        ((255 * chance).round(), AFFINE),
        (inside * (1 + 40 * (chance > 0.8)), AFFINE),
        (np.where(inside, 255, np.nan)[..., None], AFFINE),
        (inside[::-1], AFFINE @ nib.affines.from_matvec(np.diag([-1, 1, 1]), [4, 0, 0])),
        (np.kron(inside, np.ones((3, 3, 3))), AFFINE @ fine),
    ):
        np.testing.assert_array_equal(
            read_mask(saved(tmp_path / "m.nii", values, affine), GRID, []), inside
        )
    for values, offset in ((0 * inside, 0), (inside, 500)):
        affine = AFFINE @ nib.affines.from_matvec(np.eye(3), [offset, 0, 0])
        with pytest.raises(DataError, match="m.nii selects no voxel"):
            read_mask(saved(tmp_path / "m.nii", values, affine), GRID, [])


def test_a_single_slice_is_fitted(phantom, clean, tmp_path):
    bids = copied(phantom, tmp_path)
    for path in (files_of(bids)[0], bids / MASK):
        rewrite_image(path, lambda data: data[:, :, :1])
    assert run(bids, tmp_path / "out", *QUICK) == 0
    assert (
        read_map(tmp_path / "out", "nfibers") == read_map(clean, "nfibers")[:, :, :1]
    ).mean() > 0.98


def reoriented(phantom, folder, orientation, turn):
    """The same anatomy and gradients on other voxel axes, with the head turned by `turn`."""
    paths = [folder / name for name in ("dwi.nii", "bval", "bvec", "mask.nii")]
    for source, target in ((files_of(phantom)[0], paths[0]), (phantom / MASK, paths[3])):
        image = nib.load(source).as_reoriented(orientation)
        affine = nib.affines.from_matvec(turn) @ image.affine
        saved(target, image.get_fdata(), affine)
    bvecs = DEMO.bvecs @ turn.T @ (affine[:3, :3] / 2)
    bvecs[:, 0] *= -np.sign(np.linalg.det(affine))
    np.savetxt(paths[1], 1000 * DEMO.bvals)
    np.savetxt(paths[2], bvecs)
    return paths


@settings(max_examples=8)
@given(st.sampled_from(ORIENTATIONS), st.integers(0, 99))
def test_any_reorientation_gives_the_same_directions_in_scanner_space(
    phantom, clean, tmp_path_factory, orientation, seed
):
    folder, turn = tmp_path_factory.mktemp("turned"), Rotation.random(rng=seed).as_matrix()
    *files, mask = reoriented(phantom, folder, orientation, turn)
    assert run_loose(*files, folder / "out", "--mask", mask, *QUICK) == 0
    expected = nib.load(map_path(clean, "dir")).as_reoriented(orientation).get_fdata()
    ours = read_map(folder / "out", "dir").reshape(-1, 3)
    assert (np.isnan(ours) == np.isnan(expected.reshape(-1, 3))).mean() > 0.998
    angles = np.degrees(axial_angle(ours, expected.reshape(-1, 3) @ turn.T))
    assert np.nanpercentile(angles, 99) < 0.05
    assert read_sidecar(folder / "out")["Warnings"] == []


@needs_mrtrix
@pytest.mark.parametrize("orientation", [ORIENTATIONS[0], ORIENTATIONS[29]])
def test_mrtrix_agrees_with_our_table_odf_and_fixels(phantom, tmp_path, orientation):
    def mrtrix(*words):
        subprocess.run([*map(str, words), "-quiet"], check=True, cwd=tmp_path)

    def read(name):
        # MRtrix may write the axes in another order.
        image, ours = nib.load(tmp_path / name), nib.load(mask)
        axes = [nib.io_orientation(x.affine) for x in (image, ours)]
        return image.as_reoriented(nib.orientations.ornt_transform(*axes)).get_fdata()

    turn, out = (
        Rotation.from_euler("xyz", [20, -15, 30], degrees=True).as_matrix(),
        tmp_path / "out",
    )
    dwi, bval, bvec, mask = reoriented(phantom, tmp_path, orientation, turn)
    assert run_loose(dwi, bval, bvec, out, "--mask", mask, "--save-odf", *QUICK) == 0
    count, axes = (
        read_map(out, "nfibers"),
        read_map(out, "dir").reshape(*nib.load(mask).shape, 3, 3),
    )

    np.savetxt(bval, 1000 * DEMO.bvals[None])
    np.savetxt(bvec, np.loadtxt(bvec).T)
    mrtrix("dwi2tensor", dwi, "-fslgrad", bvec, bval, "tensor.nii")
    mrtrix("tensor2metric", "tensor.nii", "-vector", "vector.nii", "-modulate", "none")
    assert np.degrees(np.median(axial_angle(read("vector.nii"), axes[..., 0, :])[count == 1])) < 3

    mrtrix("sh2peaks", map_path(out, "odf"), "peaks.nii", "-num", 2, "-mask", mask)
    peaks = read("peaks.nii")[count == 2].reshape(-1, 1, 2, 3)
    assert np.degrees(np.median(axial_angle(axes[count == 2][:, :2, None], peaks).min(2))) < 2

    (fixels,) = out.rglob("*_fixels")
    mrtrix("fixel2voxel", fixels / "zin_mean.nii", "sum", "sum.nii")
    np.testing.assert_allclose(
        read("sum.nii").squeeze(), np.nan_to_num(read_map(out, "zin_voxel")), atol=1e-5
    )
    mrtrix("fixel2peaks", fixels, "fixels.nii")
    assert (
        np.degrees(axial_angle(read("fixels.nii")[..., :3], axes[..., 0, :])[count > 0].max()) < 0.1
    )


def test_trace_volumes_at_the_end_change_nothing(phantom, clean, tmp_path):
    dwi, bval, bvec = files_of(bids := copied(phantom, tmp_path))
    rewrite_image(
        dwi, lambda data: np.concatenate([data, data[..., 12:72].mean(3, keepdims=True)], 3)
    )
    np.savetxt(bval, np.r_[np.loadtxt(bval), 1000])
    np.savetxt(bvec, np.c_[np.loadtxt(bvec), np.zeros(3)])
    assert run(bids, tmp_path / "out", *QUICK) == 0
    assert_same_maps(tmp_path / "out", clean, tolerance=0)
    assert "volumes 132" in read_sidecar(tmp_path / "out")["Warnings"][0]


@pytest.mark.parametrize(
    ("name", "detectable"),
    [("mdt_b1k_b2k", "xy"), ("mrtrix_batman_crop", "xyz"), ("mrtrix_msmt_crop", "xyz")],
)
def test_real_tables_raise_no_alarm_until_an_axis_is_flipped_or_swapped(
    real_scans, name, detectable
):
    files = (real_scans / name / f"dwi.{ending}" for ending in ("nii.gz", "bval", "bvec"))
    scan = open_acquisition([Series(*files)], Selection())
    mask = read_mask(real_scans / name / "mask.nii.gz", scan.grid, [])
    signal, frame, given = (
        scan.read(mask)[0],
        frame_to_scanner(scan.grid.affine, "fsl"),
        scan.protocol,
    )

    def verdict(change):
        protocol = Protocol(given.bvals, given.bvecs @ frame @ change @ frame.T, given.shell)
        return better_arrangement(protocol, signal, mask, scan.grid.affine, frame)

    assert verdict(np.eye(3)) is None
    assert verdict(np.eye(3)[[1, 0, 2]])
    for axis in detectable:
        found = verdict(np.diag([-1 if other == axis else 1 for other in "xyz"]))
        assert found
        assert found.axes == "x, y, z".replace(axis, f"-{axis}") or detectable == "xy"


def test_a_wrong_table_is_warned_of_and_left_as_it_is(phantom, clean, tmp_path, capsys):
    bvec = files_of(bids := copied(phantom, tmp_path))[2]
    np.savetxt(bvec, np.loadtxt(bvec)[[1, 0, 2]])
    assert run(bids, tmp_path / "out", *QUICK) == 0
    assert "TABLE IS PROBABLY WRONG" in capsys.readouterr().err
    assert "TABLE IS PROBABLY WRONG" in read_sidecar(tmp_path / "out")["Warnings"][0]
    ours, plain = (np.abs(read_map(out, "dir")) for out in (tmp_path / "out", clean))
    assert np.nanmedian(np.abs(ours[..., 1] - plain[..., 0])) < 1e-3
