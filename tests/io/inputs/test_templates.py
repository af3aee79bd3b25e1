"""Template space, with a small TemplateFlow folder and a known warp."""

from importlib.metadata import distribution
from zipfile import ZipFile

import h5py
import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy.ndimage import map_coordinates

from lfibids.errors import MissingInputError
from lfibids.io.inputs.scans import Scan, Series
from lfibids.io.inputs.templates import WITH_COHORTS, find_template, spaces_of
from tests.datasets import QUICK, copied, run

NAME = "MNI152NLin2009cAsym"
TEMPLATE = from_matvec(np.diag([-1.5, 1.5, 1.5]), [24, -24, -3])
SHAPE = (33, 33, 5)
TURN = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1.0]])
LPS = np.array([-1, -1, 1])


def displacement(lps):
    return np.stack([0.1 * lps[..., 1], 1 + 0 * lps[..., 1], 0 * lps[..., 1]], -1)


def write_warp(path):
    """As ANTs writes it: in LPS, an affine and then the field that acts before it."""
    grid = np.moveaxis(np.indices((21, 21, 21)), 0, -1) * 4.0 - 40
    transforms = [
        ("CompositeTransform", None, None),
        ("AffineTransform", [*TURN.ravel(), 2, -1, 0.5], [0, 0, 0]),
        (
            "DisplacementFieldTransform",
            np.moveaxis(displacement(grid), -1, 0).ravel(order="F"),
            [21, 21, 21, -40, -40, -40, 4, 4, 4, *np.eye(3).ravel()],
        ),
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        for number, (kind, parameters, fixed) in enumerate(transforms):
            group = file.create_group(f"TransformGroup/{number}")
            group["TransformType"] = [f"{kind}_float_3_3".encode()]
            if parameters is not None:
                group["TransformParameters"] = np.array(parameters, float)
                group["TransformFixedParameters"] = np.array(fixed, float)


def write_infant_templates(home):
    for cohort in (1, 2):
        (folder := home / f"tpl-MNIInfant/cohort-{cohort}").mkdir(parents=True)
        image = nib.Nifti1Image(np.ones((3, 3, 3), "f4"), np.eye(4))
        nib.save(image, folder / f"tpl-MNIInfant_cohort-{cohort}_res-2_T1w.nii.gz")


@pytest.fixture
def bids(phantom, tmp_path, monkeypatch):
    folder = tmp_path / "templateflow" / f"tpl-{NAME}"
    folder.mkdir(parents=True)
    nib.save(
        nib.Nifti1Image(np.ones(SHAPE, "f4"), TEMPLATE), folder / f"tpl-{NAME}_res-02_T1w.nii.gz"
    )
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(folder.parent))
    monkeypatch.setenv("TEMPLATEFLOW_AUTOUPDATE", "0")
    bids = copied(phantom, tmp_path)
    for path in bids.glob("sub-01/dwi/*"):
        path.rename(path.with_name(path.name.replace("_desc", "_space-ACPC_desc")))
    return bids


def test_maps_follow_the_warp_and_nan_does_not_spread(bids, tmp_path):
    write_warp(bids / f"sub-01/anat/sub-01_from-ACPC_to-{NAME}_mode-image_xfm.h5")
    assert run(bids, tmp_path / "out", *QUICK, "--output-spaces", f"{NAME}:res-2") == 0

    def load(space, name):
        return nib.load(
            tmp_path
            / f"out/sub-01/dwi/sub-01_space-{space}_model-smwatson_param-{name}_dwimap.nii.gz"
        )

    native, warped = load("ACPC", "da_desc-voxel"), load(f"{NAME}_res-2", "da_desc-voxel")
    np.testing.assert_allclose(warped.affine, TEMPLATE)
    lps = apply_affine(TEMPLATE, np.moveaxis(np.indices(SHAPE), 0, -1)) * LPS
    points = ((lps + displacement(lps)) @ TURN.T + [2, -1, 0.5]) * LPS
    where = np.moveaxis(apply_affine(np.linalg.inv(native.affine), points), -1, 0)
    values, ours = native.get_fdata(), warped.get_fdata()
    plain = map_coordinates(values, where, order=1, cval=np.nan)
    known = map_coordinates(np.isfinite(values) * 1.0, where, order=1, mode="grid-constant")
    assert np.isfinite(plain).sum() > 200
    np.testing.assert_allclose(ours[np.isfinite(plain)], plain[np.isfinite(plain)], atol=0.01)
    assert np.isfinite(ours[known > 0.51]).all()
    assert np.isnan(ours[known < 0.49]).all()
    assert set(np.unique(load(f"{NAME}_res-2", "nfibers").get_fdata())) <= {0, 1, 2, 3}

    # A first fit of the scan's image in another space leaves those copies alone.
    other = copied(bids, tmp_path / "other")
    for path in other.glob("sub-01/dwi/*"):
        path.rename(path.with_name(path.name.replace("space-ACPC", "space-T1w")))
    assert run(other, tmp_path / "out", *QUICK) == 0
    assert load(f"{NAME}_res-2", "nfibers").shape == SHAPE

    (report := tmp_path / "out" / "sub-01.html").write_text("of the earlier fit")
    assert run(bids, tmp_path / "out", *QUICK) == 0
    assert not list((tmp_path / "out").rglob(f"*{NAME}*"))
    assert not report.exists()


def test_resampled_maps_do_not_replace_a_fit_that_was_made_in_the_template(bids, tmp_path, capsys):
    write_warp(bids / f"sub-01/anat/sub-01_from-ACPC_to-{NAME}_mode-image_xfm.h5")
    (folder := tmp_path / "out" / "sub-01" / "dwi").mkdir(parents=True)
    (folder / f"sub-01_space-{NAME}_res-2_desc-smwatson_mask.nii.gz").touch()
    assert run(bids, tmp_path / "out", "--output-spaces", NAME, *QUICK) == 73
    assert "Use another output folder" in capsys.readouterr().err

    write_warp(bids / f"sub-01/anat/sub-01_from-{NAME}_to-{NAME}_mode-image_xfm.h5")
    for path in bids.glob("sub-01/dwi/*"):
        path.rename(path.with_name(path.name.replace("space-ACPC", f"space-{NAME}_res-2")))
    assert run(bids, tmp_path / "new", "--output-spaces", NAME, *QUICK) == 73
    assert "would take the names of its own" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("requests", "expected"),
    [
        (["MNIInfant"], ["MNIInfant+2"]),
        (["MNIInfant:cohort-1", "MNIInfant:cohort-2"], ["MNIInfant+2"]),
        (["MNIInfant", "MNIInfant+2"], ["MNIInfant+2"]),
        (["MNIInfant:cohort-1"], None),
        (["MNIInfant", "UNCInfant"], None),
    ],
)
def test_an_infant_needs_only_the_cohort_of_their_age(tmp_path, monkeypatch, requests, expected):
    write_infant_templates(tmp_path)
    monkeypatch.setenv("LFIBIDS_TEMPLATEFLOW", str(tmp_path))
    for session, cohort in (("a", 1), ("b", 2)):
        name = f"sub-1_ses-{session}_from-ACPC_to-MNIInfant+{cohort}_mode-image_xfm.h5"
        write_warp(tmp_path / "sub-1" / f"ses-{session}" / "anat" / name)
    scan = Scan(
        {"sub": "1", "ses": "b", "space": "ACPC"}, (Series(*[tmp_path] * 3),), root=tmp_path
    )
    spaces = list(map(find_template, requests))
    if expected is None:
        with pytest.raises(MissingInputError, match="Preprocess it with QSIPrep"):
            spaces_of(scan, spaces)
    else:
        targets = spaces_of(scan, spaces)
        assert [target.name for target in targets] == expected
        assert targets[0].image.parent.name == "cohort-2"


def test_every_template_that_templateflow_lists_with_cohorts_is_known():
    listing = distribution("templateflow").locate_file("templateflow/conf/templateflow-skel.zip")
    with ZipFile(listing) as archive:
        folders = {name.split("/")[0] for name in archive.namelist() if "/cohort-" in name}
    assert "tpl-MNIInfant" in folders
    assert folders <= {f"tpl-{name}" for name in WITH_COHORTS}


@pytest.mark.parametrize(
    ("space", "code", "remedy"),
    [
        (NAME, 66, "Preprocess it with QSIPrep"),
        (f"{NAME}:res-1", 66, "TEMPLATEFLOW_HOME"),
        ("a/b", 64, "res-2"),
    ],
)
def test_what_is_missing_is_reported_before_the_fit(bids, tmp_path, capsys, space, code, remedy):
    assert run(bids, tmp_path / "out", "--output-spaces", space) == code
    assert remedy in capsys.readouterr().err
    assert not (tmp_path / "out" / "sub-01").exists()
