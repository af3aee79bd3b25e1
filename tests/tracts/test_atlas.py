"""Bundles from a template's space into a scan."""

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from benchmarks.simulators import brain
from lfibids import LfibidsError
from lfibids.io.formats.bids_tables import read_tsv
from lfibids.io.formats.streamlines import write_tck
from lfibids.io.formats.text import read_json
from lfibids.io.formats.transforms import warp_points, write_warp
from lfibids.io.inputs.atlas import open_atlas
from lfibids.io.outputs.bundle_features import read_geometry
from lfibids.physics.phantom import BUNDLES
from lfibids.tracts.registration import Volume, match, register
from tests.datasets import QUICK, copied, run, run_loose
from tests.io.inputs import test_templates as templates
from tests.tracts.test_tracts import bundle_of, lines_of, profile_of

NAME = templates.NAME


def in_template(points):
    """The inverse of the warp in test_templates."""
    lps = (points * templates.LPS - [2, -1, 0.5]) @ templates.TURN
    y = lps[:, 1] - 1
    return np.column_stack([lps[:, 0] - 0.1 * y, y, lps[:, 2]]) * templates.LPS


@pytest.fixture
def qsiprep(phantom, tmp_path):
    bids = copied(phantom, tmp_path)
    for path in bids.glob("sub-01/dwi/*"):
        path.rename(path.with_name(path.name.replace("_desc", "_space-ACPC_desc")))
    templates.write_warp(bids / f"sub-01/anat/sub-01_from-ACPC_to-{NAME}_mode-image_xfm.h5")
    for name in BUNDLES:
        lines = [in_template(line) for line in lines_of(bundle_of(bids, name))]
        write_tck(tmp_path / "atlas" / f"{name}_L.tck", lines)
    return bids


def test_bundles_follow_the_datasets_transform_with_no_template(qsiprep, tmp_path):
    assert run(qsiprep, out := tmp_path / "out", "--atlas", tmp_path / "atlas", *QUICK[:4]) == 0
    rows = read_tsv(next(out.rglob("*_bundles.tsv")))
    assert [row["bundle"] for row in rows] == ["fastL", "slowL"]
    assert min(float(row[key]) for row in rows for key in ("inside", "followed")) > 0.95
    for name, bundle in BUNDLES.items():
        assert np.median(profile_of(out, f"{name}L", "da")["mean"]) == pytest.approx(
            bundle.da, abs=0.3
        )
        geometry = read_geometry(next(out.rglob(f"*bundle-{name}L_features.npz")))
        assert geometry.template == NAME
        np.testing.assert_allclose(
            in_template(geometry.curves.reshape(-1, 3)),
            geometry.template_curves.reshape(-1, 3),
            atol=0.02,
        )
    page = (out / "sub-01.html").read_text()
    assert "The checks found nothing wrong" in page
    assert "blue where a fiber follows them" in page


def test_an_atlas_that_fits_badly_is_warned_of(qsiprep, tmp_path):
    turn = Rotation.from_euler("z", 45, degrees=True)
    for path in (tmp_path / "atlas").iterdir():
        write_tck(path, [turn.apply(np.array(line, float)) for line in lines_of(path)])
    assert run(qsiprep, tmp_path / "out", "--atlas", tmp_path / "atlas", *QUICK[:4]) == 0
    assert "THE BUNDLES FIT BADLY" in (tmp_path / "out/sub-01.html").read_text()


def test_patterns_choose_bundles_by_either_spelling(qsiprep, tmp_path):
    for pattern in ("fast_*", "fastL"):
        assert [x.name for x in open_atlas(str(tmp_path / "atlas"), None, [pattern]).files] == [
            "fast_L.tck"
        ]
    with pytest.raises(LfibidsError, match="'AF_L' matches no bundle.*fastL, slowL"):
        open_atlas(str(tmp_path / "atlas"), None, ["fast*", "AF_L"])


def test_a_written_warp_is_read_back_by_nitransforms(tmp_path):
    affine = from_matvec(Rotation.random(rng=0).as_matrix() * [3, -4, 5], [7, -20, 4])
    matrix = from_matvec(Rotation.from_euler("x", 0.2).as_matrix() * 0.9, [1, 2, 3])
    grid = apply_affine(affine, np.moveaxis(np.indices((15, 16, 17)), 0, -1))
    write_warp(tmp_path / "xfm.h5", apply_affine(matrix, grid), affine)
    points = apply_affine(affine, np.random.default_rng(0).uniform(5, 10, (50, 3)))
    np.testing.assert_allclose(
        warp_points(tmp_path / "xfm.h5", points), apply_affine(matrix, points), atol=0.02
    )


def test_registration_finds_a_known_warp_in_a_scan_that_lacks_its_base():
    shape, affine = (48, 54, 46), from_matvec(3 * np.eye(3), [-70, -80, -68])
    grid = apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 2.5)
    head = np.linalg.norm(grid / [58, 68, 54], axis=3) < 1
    template = ndimage.gaussian_filter(head * (0.3 + 0.7 * (texture > 0)), 0.8)

    def to_template(points):
        turned = Rotation.from_euler("x", 0.12).apply(points.reshape(-1, 3)).reshape(points.shape)
        return 1.08 * turned + [3, -4, 2] + 2.5 * np.sin(points[..., [1, 2, 0]] / 20)

    where = np.moveaxis(apply_affine(np.linalg.inv(affine), to_template(grid)), -1, 0)
    mask = (ndimage.map_coordinates(1.0 * head, where, order=1) > 0.5) & (grid[..., 2] > -15)
    scan = ndimage.map_coordinates(template, where, order=1) * mask
    found = register(Volume(0.6 * scan, affine), mask, Volume(template, affine))
    deep = ndimage.binary_erosion(head, iterations=3) & (grid[..., 2] > 0)
    assert np.median(np.linalg.norm(to_template(found) - grid, axis=3)[deep]) < 1.3
    assert match(Volume(scan, affine), mask, Volume(template, affine), found) > 0.8
    assert match(Volume(scan, affine), mask, Volume(template, affine), found[::-1]) < 0.5


def test_with_no_transform_the_real_heads_are_registered(real_scans, tmp_path, monkeypatch):
    brain.write_template(tmp_path / "templateflow")
    monkeypatch.setenv("LFIBIDS_TEMPLATEFLOW", str(tmp_path / "templateflow"))
    folder = real_scans / "prisma_rescan"
    files = (folder / f"second.{ending}" for ending in ("nii.gz", "bval", "bvec"))
    options = ("--mask", folder / "mask.nii.gz", "--bootstrap", 0, "--samples", 40, "--no-report")
    atlas = ("--atlas", real_scans / "hcp1065/bundles", "--bundles", "A*", "Cor*", "Cal*")
    more = ("--max-streamlines", 30, "--output-spaces", NAME)
    assert run_loose(*files, tmp_path / "out", *options, *atlas, *more) == 0
    white = nib.load(next((tmp_path / "templateflow").rglob("*probseg.nii.gz"))).get_fdata()
    in_template = next((tmp_path / "out").rglob(f"*space-{NAME}*param-zstick_desc-mean*.nii.gz"))
    zstick = nib.load(in_template).get_fdata()
    assert np.corrcoef(zstick[np.isfinite(zstick)], white[np.isfinite(zstick)])[0, 1] > 0.6
    rows = read_tsv(next((tmp_path / "out").rglob("*_bundles.tsv")))
    assert np.median([float(row["followed"]) for row in rows]) > 0.72
    (kept,) = (tmp_path / "out").rglob(f"*_to-{NAME}_mode-image_xfm.h5")
    geometry = read_geometry(next((tmp_path / "out").rglob("*ArcuateL_features.npz")))
    placement = read_json(next((tmp_path / "out").rglob("*_placement.json")))
    assert placement["Moved"] < 2
    assert not placement["Warnings"]
    warped = warp_points(kept, geometry.template_curves.reshape(-1, 3))
    again = apply_affine(placement["Move"], warped)
    np.testing.assert_allclose(again, geometry.curves.reshape(-1, 3), atol=0.05)


def test_a_slab_is_not_registered(phantom, tmp_path, monkeypatch, capsys):
    (folder := tmp_path / f"tpl-{NAME}").mkdir()
    for ending in ("T1w", "label-WM_probseg"):
        image = nib.Nifti1Image(np.ones((9, 9, 9), "f4"), np.eye(4))
        nib.save(image, folder / f"tpl-{NAME}_res-02_{ending}.nii.gz")
    monkeypatch.setenv("LFIBIDS_TEMPLATEFLOW", str(tmp_path))
    assert run(phantom, tmp_path / "out", "--output-spaces", NAME, *QUICK) == 65
    assert "cannot be registered" in capsys.readouterr().err
    assert not list((tmp_path / "out").rglob(f"*{NAME}*"))
