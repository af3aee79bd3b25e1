import gzip
import shutil

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nibabel.affines import apply_affine, from_matvec
from scipy.ndimage import map_coordinates
from scipy.spatial.transform import Rotation
from trx import trx_file_memmap

from lfibids.io.formats.bids_tables import read_tsv
from lfibids.io.formats.streamlines import write_tck
from lfibids.io.inputs.bundles import find_bundles, read_bundles
from lfibids.io.inputs.scans import Scan
from lfibids.physics.phantom import BUNDLES
from lfibids.physics.sphere import axial_angle, unit
from lfibids.tracts.geometry import align, most_central
from lfibids.tracts.interpolation import trilinear_weights
from lfibids.tracts.tracking import track
from tests.datasets import MASK, QUICK, copied, make_phantom, read_truth, run


def bundle_of(dataset, name):
    return dataset / "sourcedata" / "truth" / f"{name}.tck"


def lines_of(path):
    return list(nib.streamlines.load(path).streamlines)


def profile_of(output, bundle, parameter):
    (path,) = output.rglob(f"*_bundle-{bundle}_profile.tsv")
    rows = [row for row in read_tsv(path) if row["parameter"] == parameter]
    return {
        key: np.array([float(row[key].replace("n/a", "nan")) for row in rows])
        for key in list(rows[0])[3:]
    }


@pytest.fixture(scope="module")
def crossing(tmp_path_factory):
    folder = tmp_path_factory.mktemp("crossing")
    bids = make_phantom(folder / "bids", "--snr", 50, size=32)
    write_tck(folder / "tripled.tck", 3 * lines_of(bundle_of(bids, "fast")))
    tracts = [*(bundle_of(bids, name) for name in BUNDLES), folder / "tripled.tck"]
    assert run(bids, folder / "out", *QUICK, "--tractography", "--tracts", *tracts) == 0
    return folder / "out"


@pytest.mark.parametrize("name", BUNDLES)
@pytest.mark.parametrize("parameter", ["da", "awf"])
def test_a_profile_keeps_its_own_value_through_a_crossing_and_the_voxel_does_not(
    crossing, name, parameter
):
    own, middle = getattr(BUNDLES[name], parameter), slice(44, 56)
    gap = abs(getattr(BUNDLES["fast"], parameter) - getattr(BUNDLES["slow"], parameter))
    profile = profile_of(crossing, name, parameter)
    assert len(profile["mean"]) == 100
    assert ((profile["low"] < own) & (own < profile["high"])).all()
    assert abs(profile["mean"][middle].mean() - own) < 0.25 * gap
    assert abs(profile["voxel_mean"][middle].mean() - own) > 0.35 * gap


def test_more_streamlines_through_the_same_voxels_narrow_nothing(crossing):
    once, thrice = (profile_of(crossing, name, "da") for name in ("fast", "tripled"))
    np.testing.assert_array_equal(thrice["streamlines"], 3 * once["streamlines"])
    for column in ("low", "high", "voxels"):
        np.testing.assert_allclose(thrice[column], once[column], atol=2e-3)


def test_the_trx_holds_each_points_values(crossing):
    trx = trx_file_memmap.load(str(next(crossing.rglob("*bundle-slow_streamlines.trx"))))
    da = np.array(list(trx.data_per_vertex["da_mean"]))[..., 0]
    np.testing.assert_allclose(
        np.nanmean(da, 0), profile_of(crossing, "slow", "da")["mean"], atol=0.02
    )
    central = trx.streamlines[int(trx.data_per_streamline["central"].argmax())]
    np.testing.assert_allclose(central.mean(0)[:2], 0, atol=0.01)
    trx.close()


def test_tracking_runs_straight_through_the_crossing(crossing):
    lines = lines_of(next(crossing.rglob("*_tractography.tck")))
    chords = np.array([line[-1] - line[0] for line in lines])
    angles = np.degrees([axial_angle(unit(chords), bundle.axis) for bundle in BUNDLES.values()])
    assert (angles.min(0) < 4).mean() > 0.97
    for own in angles < 4:
        assert own.mean() > 0.4
        assert np.median(np.linalg.norm(chords[own], axis=1)) > 50


@given(st.integers(0, 99), st.sampled_from([1, -1]))
def test_tracking_follows_scanner_directions_on_any_grid(seed, handed):
    turn, mask = Rotation.random(rng=seed).as_matrix(), np.ones((9, 9, 7), bool)
    axis = unit(np.array([1.0, 2, 3]))
    maps = {"dir": np.tile([*axis, *[np.nan] * 6], (mask.size, 1))}
    affine = from_matvec(turn * [2 * handed, 2.5, 4], [5, -7, 1])
    chords = np.array([line[-1] - line[0] for line in track(maps, mask.ravel(), mask, affine)])
    assert len(chords) > 200
    assert np.degrees(axial_angle(unit(chords), axis)).max() < 1.5


def test_tracking_seeds_in_the_inputs_white_matter(phantom, tmp_path):
    bids, like = copied(phantom, tmp_path), nib.load(phantom / MASK)
    for path in bids.glob("sub-01/dwi/*"):
        path.rename(path.with_name(path.name.replace("_desc", "_space-ACPC_desc")))
    is_fast = (read_truth(phantom, "da") > 2).any(3)
    (bids / "sub-01/anat").mkdir()
    labels = nib.Nifti1Image(np.where(is_fast, 3, 2).astype("u1"), like.affine)
    nib.save(labels, bids / "sub-01/anat/sub-01_space-ACPC_dseg.nii.gz")
    assert run(bids, tmp_path / "out", *QUICK, "--tractography") == 0
    points = np.vstack(lines_of(next(tmp_path.rglob("*_tractography.tck"))))
    assert np.ptp(points[:, 0]) > 30
    assert np.linalg.norm(np.cross(points, BUNDLES["fast"].axis), axis=1).max() < 10


@given(st.integers(0, 999))
def test_streamlines_are_turned_alike_and_the_middle_one_is_central(seed):
    rng = np.random.default_rng(seed)
    offsets, lines = rng.permutation(np.linspace(-3, 3, 7)), []
    for offset in offsets:
        t = np.linspace(0, 1, rng.integers(30, 90))
        lines.append(
            np.column_stack([10 * np.sin(3 * t), 50 * t, offset + 0 * t])[:: rng.choice([1, -1])]
        )
    curves = align(lines)
    np.testing.assert_allclose(curves[:, [0, -1], 1], [[0, 50]] * 7, atol=1e-9)
    assert offsets[most_central(curves)] == 0


def test_interpolation_is_scipys_where_every_voxel_is_known():
    rng = np.random.default_rng(0)
    volume, points = rng.random((4, 5, 6)), rng.uniform(0, 3, (50, 3))
    matrix, inside = trilinear_weights(np.ones(volume.shape, bool), np.vstack([points, [-1, 0, 0]]))
    np.testing.assert_allclose(
        matrix @ volume.ravel(), map_coordinates(volume, points.T, order=1), atol=1e-5
    )
    assert not inside[-1]


def test_every_format_gives_the_same_streamlines(phantom, tmp_path):
    source, like = bundle_of(phantom, "fast"), nib.load(phantom / MASK)
    tractogram = nib.streamlines.load(source).tractogram
    header = {
        "voxel_to_rasmm": like.affine,
        "voxel_sizes": (2, 2, 2),
        "dimensions": like.shape,
        "voxel_order": "RAS",
    }
    nib.streamlines.save(tractogram, tmp_path / "a.trk", header=header)
    (tmp_path / "b.tck.gz").write_bytes(gzip.compress(source.read_bytes()))
    trx = trx_file_memmap.TrxFile.from_tractogram(tractogram, like)
    trx.groups = {"Left Arcuate": np.arange(len(tractogram), dtype="u4")}
    trx_file_memmap.save(trx, str(tmp_path / "c.trx"))
    bundles = read_bundles(sorted(tmp_path.iterdir()), 100).bundles
    assert list(bundles) == ["a", "b", "LeftArcuate"]
    for _, lines in bundles.values():
        np.testing.assert_allclose(lines, lines_of(source), atol=1e-4)
    for path in list(tmp_path.iterdir()):
        path.write_bytes(path.read_bytes()[:1500])
        found = read_bundles([path], 100)
        assert not found.bundles
        assert f"{path.name} is damaged" in found.skipped[path.name[0]]


def test_bundles_that_share_a_trk_file_are_not_pooled(tmp_path):
    lines = [np.array([[0, 0, 0], [1, 1, z]], "f4") for z in (1, 2, 3)]
    numbers = {"bundle": np.array([[1], [2], [1]])}
    tractogram = nib.streamlines.Tractogram(lines, numbers, affine_to_rasmm=np.eye(4))
    nib.streamlines.save(tractogram, tmp_path / "all.trk")
    found = read_bundles([tmp_path / "all.trk"], 9).bundles
    ends = {name: [line[1, 2] for line in own] for name, (_, own) in found.items()}
    assert ends == {"all1": [1, 3], "all2": [2]}


def test_a_subjects_bundles_are_found_in_pyafq_and_qsirecon_folders(tmp_path):
    own = [
        "qsirecon/derivatives/qsirecon-DSIStudio/sub-1/ses-a/dwi/"
        "sub-1_ses-a_space-ACPC_model-gqi_bundle-ArcuateL_streamlines.tck.gz",
        "afq/sub-1/ses-a/dwi/clean_bundles/sub-1_ses-a_desc-LeftArcuate_tractography.trk",
    ]
    others = [
        own[0].replace(a, b) for a, b in (("sub-1", "sub-10"), ("ses-a", "ses-b"), ("ACPC", "MNI"))
    ]
    others += ["qsirecon/sub-1/log/run.toml", own[1].replace("clean_", "")]
    for name in (*own, *others, own[1].replace("clean_bundles/", "")):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    scan = Scan({"sub": "1", "ses": "a", "space": "ACPC"}, ())
    assert find_bundles([tmp_path / "qsirecon", tmp_path / "afq"], scan) == [
        tmp_path / name for name in own
    ]


def test_a_bundle_outside_the_image_is_refused_before_the_fit(phantom, tmp_path, capsys):
    shifted = [
        apply_affine(from_matvec(np.eye(3), [0, 0, 40]), x)
        for x in lines_of(bundle_of(phantom, "fast"))
    ]
    write_tck(tmp_path / "far.tck", shifted)
    assert run(phantom, tmp_path / "out", "--tracts", tmp_path / "far.tck") == 65
    assert "far.tck: 100% of the bundle lies outside" in capsys.readouterr().err
    assert not (tmp_path / "out" / "sub-01").exists()


def test_one_subjects_bundle_is_not_applied_to_another(phantom, tmp_path):
    bids = copied(phantom, tmp_path)
    shutil.copytree(bids / "sub-01", bids / "sub-02")
    assert run(bids, tmp_path / "out", "--tracts", bundle_of(bids, "fast")) == 64
