"""A head's own fibers place its atlas, and check its table and its bundles."""

import json

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from lfibids.io.formats.bids_tables import read_tsv
from lfibids.io.formats.images import Grid
from lfibids.io.formats.streamlines import write_tck
from lfibids.io.formats.transforms import write_warp
from lfibids.io.outputs.bundle_features import read_geometry
from lfibids.physics.protocol import Protocol
from lfibids.physics.sphere import unit
from lfibids.quality.placement import judge_placement
from lfibids.tracts.agreement import Course, FiberField
from lfibids.tracts.sides import align_by_side, left_right_pairs
from tests.datasets import run

SHAPE = (26, 26, 26)
AFFINE = from_matvec(np.diag([-3.0, 3, 3]), [41, -33, -40])
GRID = Grid(SHAPE, AFFINE)
CENTRE = apply_affine(AFFINE, (np.array(SHAPE) - 1) / 2)
VOXELS = apply_affine(AFFINE, np.indices(SHAPE).reshape(3, -1).T)
IN_MASK = np.linalg.norm(VOXELS - CENTRE, axis=1) < 37
MASK = IN_MASK.reshape(SHAPE)


def arcs():
    """Ten bundles of twelve streamlines, which curve every way through the head."""
    rng, angle = np.random.default_rng(3), np.linspace(-1, 1, 30)
    arc = 24 * np.column_stack([np.sin(angle), np.cos(angle) - 0.8, 0 * angle])
    return {
        f"b{number}": Rotation.random(rng=rng).apply(arc)
        + CENTRE
        + 17 * unit(rng.normal(size=3))
        + rng.normal(0, 1.2, (12, 1, 3))
        for number in range(10)
    }


BUNDLES = arcs()


def fibers(bundles=BUNDLES):
    """Each voxel's three nearest bundles, as the maps of a fit."""
    zin, axes = [], []
    for curves in bundles.values():
        course = Course.of(curves)
        distance, nearest = KDTree(course.points).query(VOXELS[IN_MASK])
        zin.append(0.5 * (distance < 2.5))
        axes.append(course.tangents[nearest])
    order = np.argsort(-np.array(zin).T, kind="stable")[:, :3]
    zin = np.take_along_axis(np.array(zin).T, order, 1)
    axes = np.take_along_axis(np.array(axes).swapaxes(0, 1), order[..., None], 1)
    return {"zin_mean": zin / np.maximum(2 * zin.sum(1, keepdims=True), 1), "dir": axes}


MAPS = fibers()
FIELD = FiberField(MAPS, MASK, AFFINE)


def judged(bundles=BUNDLES, field=FIELD, is_atlas=True, grid=GRID, table=None):
    table = np.eye(3) if table is None else table
    return judge_placement(field, bundles, grid, table, is_atlas=is_atlas)


def moved(move, bundles=BUNDLES):
    return {name: apply_affine(move, curves) for name, curves in bundles.items()}


def error_of(placement, bundles):
    found, true = (np.array(list(x.values())) for x in (moved(placement.move, bundles), BUNDLES))
    return np.linalg.norm(found - true, axis=-1).mean()


def with_table_off_by(matrix):
    return FiberField(MAPS | {"dir": MAPS["dir"] @ matrix.T}, MASK, AFFINE)


def test_a_sound_head_is_left_alone():
    for is_atlas in (True, False):
        placement = judged(is_atlas=is_atlas)
        assert error_of(placement, BUNDLES) < 0.5
        assert placement.agreement > 0.7
        assert not placement.warnings


@settings(max_examples=6)
@given(st.integers(0, 10_000))
def test_a_rigid_error_of_8_mm_is_undone(seed):
    rng = np.random.default_rng(seed)
    turn = Rotation.from_rotvec(np.radians(4) * unit(rng.normal(size=3))).as_matrix()
    off = moved(from_matvec(turn, CENTRE - turn @ CENTRE + 8 * unit(rng.normal(size=3))))
    placement = judged(off)
    assert error_of(placement, off) < 0.7
    assert placement.moved == pytest.approx(8, abs=1)
    assert placement.agreement_before < placement.agreement
    assert [warning[:13] for warning in placement.warnings] == ["The atlas lay"]


def test_a_persons_own_bundles_are_not_moved_but_warned_of():
    placement = judged(moved(from_matvec(np.eye(3), [0, 5, 0])), is_atlas=False)
    np.testing.assert_array_equal(placement.move, np.eye(4))
    assert "MM FROM THEIR FIBERS" in placement.warnings[0]


def test_too_few_bundles_are_not_moved():
    few = dict(list(moved(from_matvec(np.eye(3), [0, 5, 0])).items())[:4])
    placement = judged(few)
    np.testing.assert_array_equal(placement.move, np.eye(4))
    assert placement.moved is placement.table_turn is None


def test_a_lost_bundle_a_lesion_and_a_missing_slab_do_not_pull():
    lost = fibers({name: curves for name, curves in BUNDLES.items() if name != "b0"})
    is_spared = np.linalg.norm(VOXELS[IN_MASK] - CENTRE - [15, 0, 0], axis=1) > 18
    lesioned = MAPS | {"zin_mean": MAPS["zin_mean"] * is_spared[:, None]}
    is_upper = VOXELS[:, 2] > CENTRE[2] - 12
    upper = {name: values[is_upper[IN_MASK]] for name, values in MAPS.items()}
    for maps, mask in ((lost, MASK), (lesioned, MASK), (upper, MASK & is_upper.reshape(SHAPE))):
        placement = judged(field=FiberField(maps, mask, AFFINE))
        assert placement.moved < 0.7
        assert not placement.warnings


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (np.diag([1, -1, 1]), "taken as (x, -y, z)"),
        (np.eye(3)[[1, 2, 0]], "taken as (z, x, y)"),
        (Rotation.from_euler("x", 15, True).as_matrix(), "15°, mostly about the left-right"),
    ],
)
@pytest.mark.parametrize("is_atlas", [True, False])
def test_a_wrong_table_is_named_and_does_not_move_the_bundles(matrix, cause, is_atlas):
    placement = judged(field=with_table_off_by(matrix), is_atlas=is_atlas)
    (warning,) = placement.warnings
    assert "GRADIENT TABLE IS PROBABLY WRONG" in warning
    assert cause in warning.replace("14°", "15°").replace("16°", "15°")
    assert error_of(placement, BUNDLES) < 0.7


def test_vectors_in_the_other_frame_of_an_oblique_image_are_named():
    tilt = Rotation.from_euler("x", 20, True).as_matrix()
    oblique = Grid(SHAPE, from_matvec(tilt) @ AFFINE)
    (warning,) = judged(field=with_table_off_by(tilt), grid=oblique, table=tilt).warnings
    assert "were along the scanner's axes, as (x, y, z)" in warning
    (warning,) = judged(field=with_table_off_by(tilt.T), grid=oblique).warnings
    assert "were along the axes of this oblique image" in warning


def test_bundles_that_fit_nowhere_are_not_moved_and_do_not_blame_the_table():
    rng = np.random.default_rng(0)
    noise = FiberField(MAPS | {"dir": unit(rng.normal(size=MAPS["dir"].shape))}, MASK, AFFINE)
    placement = judged(field=noise)
    assert placement.moved is placement.table_turn is None
    np.testing.assert_array_equal(placement.move, np.eye(4))
    assert [warning[:22] for warning in placement.warnings] == ["THE BUNDLES DO NOT LIE"]


@pytest.mark.parametrize(
    ("signs", "about", "axes"),
    [((-1, 1, 1), CENTRE, "x"), ((1, 1, -1), CENTRE, "z"), ((-1, -1, 1), 0 * CENTRE, "x and y")],
)
def test_mirrored_bundles_are_named(signs, about, axes):
    mirrored = moved(from_matvec(np.diag(signs), about - signs * about))
    for bundles in (mirrored, dict(list(mirrored.items())[:3])):
        (warning,) = judged(bundles, is_atlas=False).warnings
        assert f"MIRRORED. They follow this scan's fibers clearly better with {axes} rev" in warning


def test_sides_that_are_swapped_are_named_in_any_spelling():
    labels = ["AFL", "AFR", "CSTleft", "CSTright", "LeftUF", "RightUF", "ML", "OR"]
    assert left_right_pairs(labels) == [
        ("AFL", "AFR"),
        ("CSTleft", "CSTright"),
        ("LeftUF", "RightUF"),
    ]
    by_x = sorted(BUNDLES.values(), key=lambda curves: curves[..., 0].mean())
    assert not judged({"AFL": by_x[0], "AFR": by_x[-1]}).warnings
    assert "AFL lies to the right of AFR" in judged({"AFL": by_x[-1], "AFR": by_x[0]}).warnings[0]


def test_a_file_with_both_sides_becomes_two_bundles_and_a_commissure_does_not():
    rng, along = np.random.default_rng(0), np.linspace(-30, 30, 20)[:, None]
    forwards = along * [0, 1, 0] + rng.normal(0, 2, (60, 1, 3))
    bundles = {
        "FLR": [*(forwards[:40] - [9, 0, 0]), *(forwards[40:] + [9, 0, 0])],
        "CC": list(along * [1, 0, 0] + rng.normal(0, 7, (60, 1, 3))),
        "peduncle": list(along * [1, 0, 0] + np.repeat([[[12, 0, 0]], [[-12, 0, 0]]], 30, 0)),
        "sheet": list(along * [0, 1, 0] + np.linspace(-15, 15, 60)[:, None, None] * [1, 0, 0]),
        "branches": [*(forwards[:30] - [9, 0, 0]), *(forwards[30:] - [30, 0, 0])],
    }
    aligned = align_by_side(bundles, midline=0)
    assert {name: len(curves) for name, curves in aligned.items()} == {
        "FL": 40,
        "FR": 20,
        "CC": 60,
        "peduncle": 60,
        "sheet": 60,
        "branches": 60,
    }
    assert aligned["FL"][..., 0].mean() == pytest.approx(-9, abs=1)
    taken = align_by_side({"F": bundles["FLR"], "FL": bundles["sheet"]}, midline=0)
    assert {name: len(x) for name, x in taken.items()} == {"FHalfL": 40, "FHalfR": 20, "FL": 60}


def test_the_command_moves_the_whole_atlas_and_reports_on_it_and_on_the_table(tmp_path):
    """The dataset's transform is 5 mm off, its table is turned, and one bundle is asked for."""
    protocol, rng = Protocol.from_shells([0, 1000, 2500], [4, 30, 40]), np.random.default_rng(0)
    b, zin = protocol.bvals, MAPS["zin_mean"][..., None]
    squared_cosines = (MAPS["dir"] @ protocol.bvecs.T) ** 2
    signal = (
        zin * (np.exp(-2.2 * b * squared_cosines) + np.exp(-b * (0.5 + squared_cosines)))
    ).sum(1)
    signal += (1 - 2 * zin.sum(1)) * np.exp(-0.8 * b)
    image = np.zeros((*SHAPE, len(b)), np.float32)
    image[MASK] = 1000 * np.hypot(signal + rng.normal(0, 0.02, signal.shape), 0.02)

    bids = tmp_path / "bids"
    (folder := bids / "sub-01/dwi").mkdir(parents=True)
    about = {"Name": "x", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
    (bids / "dataset_description.json").write_text(
        json.dumps(about | {"GeneratedBy": [{"Name": "x"}]})
    )
    stem = folder / "sub-01_space-ACPC_desc"
    nib.save(nib.Nifti1Image(image, AFFINE), f"{stem}-preproc_dwi.nii.gz")
    nib.save(nib.Nifti1Image(MASK.astype("u1"), AFFINE), f"{stem}-brain_mask.nii.gz")
    turned = Rotation.from_euler("z", 20, degrees=True).apply(protocol.bvecs)
    np.savetxt(f"{stem}-preproc_dwi.bvec", (turned * [-1, 1, 1]).T)
    np.savetxt(f"{stem}-preproc_dwi.bval", 1000 * b[None])
    transform = bids / "sub-01/anat/sub-01_from-ACPC_to-MNI152NLin2009cAsym_mode-image_xfm.h5"
    write_warp(transform, VOXELS.reshape(*SHAPE, 3) + [3, 0, -4], AFFINE)
    for name, curves in BUNDLES.items():
        write_tck(tmp_path / "atlas" / f"{name}.tck", list(curves))

    out, options = tmp_path / "out", ("--bootstrap", 0, "--samples", 40)
    assert run(bids, out, "--atlas", tmp_path / "atlas", "--bundles", "b3", *options) == 0
    geometry = read_geometry(next(out.rglob("*bundle-b3_features.npz")))
    assert np.linalg.norm(geometry.curves - geometry.template_curves, axis=2).mean() < 1
    page = (out / "sub-01.html").read_text(encoding="utf-8")
    assert page.split("<li>")[1].startswith("THE GRADIENT TABLE IS PROBABLY WRONG")
    assert "mostly about the vertical axis" in page
    assert "moved rigidly onto this scan's fibers" in page
    assert run(bids, out, "--no-report", level="group") == 0
    (row,) = read_tsv(out / "group_bundles.tsv")
    assert float(row["moved"]) == pytest.approx(5, abs=1)
    assert float(row["agreement"]) > 0.5
