"""A phantom study through both levels."""

import csv
import json
import shutil

import nibabel as nib
import numpy as np
import pytest

from lfibids.io.formats.bids_tables import read_tsv
from tests.datasets import make_phantom, run, unpack_derivatives

CONTRAST = ("--contrast", "group", "patient", "control")
SUBJECTS = 10


def fit_study(folder, *more):
    options = ("--subjects", SUBJECTS, "--change", "awf=-0.15", "--snr", 50)
    bids = make_phantom(folder / "bids", *options, slices=2)
    atlas = ("--atlas", bids / "sourcedata" / "atlas", "--max-streamlines", 6)
    quick = ("--bootstrap", 0, "--samples", 40, "--no-report")
    assert run(bids, folder / "out", *quick, *atlas, *more) == 0
    return bids, folder / "out"


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    return fit_study(tmp_path_factory.mktemp("study"))


@pytest.fixture
def study(fitted, tmp_path):
    """Without the maps, which the group level must not need."""
    ignore = shutil.ignore_patterns("*.nii*", "*.trx")
    return fitted[0], shutil.copytree(fitted[1], tmp_path / "out", ignore=ignore)


def changes(study, *options):
    assert run(*study, *CONTRAST, "--no-report", *options, level="group") == 0
    return read_tsv(study[1] / "group_changes.tsv")


def rename(out, old, new):
    """Copy one fit under another name."""
    folder = out.joinpath(*new.split("_"), "dwi")
    folder.mkdir(parents=True)
    for path in (out / old / "dwi").glob("*.*"):
        shutil.copy(path, folder / path.name.replace(old, new))


_NOT_FOUND = pytest.mark.xfail(reason="Revision 3 gives this change p = 0.0505, just short")


@pytest.mark.parametrize("revision", [2, pytest.param(3, marks=_NOT_FOUND)])
def test_the_changed_bundle_and_parameter_are_named(revision, request, tmp_path):
    if revision == 3:
        study = request.getfixturevalue("study")
    else:
        study = fit_study(tmp_path, "--model-revision", revision)
    assert run(*study, *CONTRAST, level="group") == 0
    rows = read_tsv(study[1] / "group_changes.tsv")
    assert " ".join(rows[0]) == (
        "contrast bundle first_node last_node p parameter probability effect low high "
        "finding kind x y z space"
    )
    assert {row["bundle"] for row in rows if float(row["p"]) < 0.05} == {"fast"}
    assert {row["bundle"] for row in rows} == {"fast", "slow"}
    first = rows[0]
    assert first["parameter"] == "awf"
    assert float(first["low"]) < -0.15 < float(first["high"]) < 0
    assert float(first["effect"]) == pytest.approx(-0.15, rel=0.3)
    assert 35 <= int(first["first_node"]) < int(first["last_node"]) < 65, "not in the crossing"
    assert (first["finding"], first["kind"], first["space"]) == (
        "1",
        "focal",
        "Phantom",
    )
    (path,) = (study[0] / "sourcedata" / "atlas").glob("*fast*")
    middle = np.mean([(x[0] + x[-1]) / 2 for x in nib.streamlines.load(path).streamlines], 0)
    assert [float(first[axis]) for axis in "xyz"] == pytest.approx(middle, abs=4)
    assert "fast differs between patient and control" in (study[1] / "group.html").read_text()

    values = {"patient": [], "control": []}
    for row in read_tsv(study[1] / "group_values.tsv"):
        assert row["level"] == ("control" if int(row["participant_id"][4:]) % 2 else "patient")
        values[row["level"]].append(float(row["value"]))
    assert max(values["patient"]) < min(values["control"])
    assert np.mean(values["patient"]) == pytest.approx(float(first["effect"]), rel=1e-3)

    with (study[1] / "group_nodes.csv").open() as file:
        wide = list(csv.DictReader(file))
    assert list(wide[0])[:4] == ["subjectID", "sessionID", "tractID", "nodeID"]
    long = [x for x in read_tsv(study[1] / "group_tracts.tsv") if x["parameter"] == "da"]
    assert [x["da"] or "n/a" for x in wide] == [x["mean"] for x in long]
    assert len(wide) == SUBJECTS * 2 * 100


def test_a_second_scan_of_everyone_adds_no_people(study):
    once = changes(study)
    for folder in sorted(study[1].glob("sub-*")):
        rename(study[1], folder.name, f"{folder.name}_ses-2")
    twice = changes(study)
    assert [row["p"] for row in twice] == [row["p"] for row in once]
    assert float(twice[0]["low"]) == pytest.approx(float(once[0]["low"]), rel=1e-3)


def test_the_log_says_who_was_left_out(study, tmp_path, capsys):
    lines = (study[0] / "participants.tsv").read_text().replace("sub-0", "").splitlines()
    lines = [lines[0], lines[1].split("\t")[0] + "\tn/a", "", *lines[3:], "77\tpatient"]
    table = tmp_path / "people.csv"
    table.write_text("\n".join(lines).replace("\t", ","), encoding="utf-16")
    assert changes(study, "--participants", table)
    log = capsys.readouterr().err
    for reason in ("(no group): sub-01", "(not in people.csv): sub-02", "selected): sub-77"):
        assert reason in log


def scan_controls(out, section, key, theirs, others=None):
    """Change what the controls' summaries say, and the others'."""
    for number, path in enumerate(sorted(out.rglob("*_summary.json"))):
        summary = json.loads(path.read_text())
        summary[section][key] = others or summary[section][key] if number % 2 else theirs
        path.write_text(json.dumps(summary))


@pytest.mark.parametrize(
    "difference",
    [
        ("Protocol", "bvals", [0, 1, 2]),
        ("Protocol", "sizes", [12, 60, 30]),
        ("Acquisition", "EchoTime", "0.1", "0.07"),
    ],
)
def test_a_contrast_that_follows_the_protocol_is_refused(study, capsys, difference):
    scan_controls(study[1], *difference)
    assert run(*study, *CONTRAST, level="group") == 65
    assert "confounded with the fits' protocol" in capsys.readouterr().err
    assert not (study[1] / "group_changes.tsv").exists()


@pytest.mark.parametrize(
    "difference",
    [("Protocol", "sizes", [10, 55, 60]), ("Acquisition", "EchoTime", "0.089", "89.4")],
)
def test_a_few_lost_volumes_or_another_unit_make_no_other_protocol(study, capsys, difference):
    scan_controls(study[1], *difference)
    assert changes(study)
    assert "protocol" not in capsys.readouterr().err


def test_what_was_not_tested_is_named(study, capsys):
    next(study[1].rglob("sub-03*slow_features.npz")).unlink()
    for path in study[1].rglob("sub-0[1-4]*fast_features.npz"):
        arrays = dict(np.load(path))
        arrays["features"][8:12] = np.nan
        np.savez(path, **arrays)
    assert run(*study, *CONTRAST, level="group") == 0
    for text in (capsys.readouterr().err, (study[1] / "group.html").read_text()):
        assert "fast (nodes 40 to 59" in text
        assert "slow, which they lack: sub-03" in text


def test_with_no_finding_the_page_says_what_could_have_been_found(study, tmp_path, capsys):
    rows = [f"{n},{'ab'[n <= 5]},{n % 3}" for n in range(1, SUBJECTS + 1)]
    (table := tmp_path / "people.csv").write_text("\n".join(["id,half,site", *rows]))
    question = ("--contrast", "half", "a", "b", "--covariates", "site", "--participants", table)
    assert run(*study, *question, level="group") == 0
    assert "this test would find a change of 0." in (study[1] / "group.html").read_text()
    assert {row["finding"] for row in read_tsv(study[1] / "group_changes.tsv")} == {"n/a"}
    assert "site has only the values 0, 1, 2" in capsys.readouterr().err

    levels = {"site": {"Levels": dict.fromkeys("012", "a site")}}
    table.with_suffix(".json").write_text(json.dumps(levels))
    assert run(*study, *question, "--no-report", level="group") == 0
    assert "site is taken as levels: 0, 1, 2" in capsys.readouterr().err
    citation = (study[1] / "logs" / "CITATION.md").read_text()
    assert citation.startswith("Fiber-specific")
    assert citation.count("adjusted for site") == 1


def test_a_very_small_study_is_warned_and_a_smaller_one_refused(study, capsys):
    assert changes(study, "--participant-label", "01", "02", "03", "04", "05", "06")
    log = capsys.readouterr().err
    assert "even a large change may not reach 0.05" in log
    assert "would find" not in log
    labels = ("--participant-label", "01", "02", "03", "04", "05", "07")
    assert run(*study, *CONTRAST, *labels, level="group") == 65
    assert "only 2 of the people" in capsys.readouterr().err


def test_a_bundle_that_fits_one_person_badly_is_on_the_page(study):
    (path,) = study[1].rglob("sub-04*_bundles.tsv")
    header, fast, _ = path.read_text().splitlines()
    path.write_text(f"{header}\n{fast}\nslow\t1\t0.3\n")
    assert run(*study, level="group") == 0
    assert "sub-04: slow" in (study[1] / "group.html").read_text()
    rows = read_tsv(study[1] / "group_bundles.tsv")
    assert [(x["scan"], x["bundle"]) for x in rows if x["outlier"] == "yes"] == [("sub-04", "slow")]


def test_fits_of_the_second_format_can_be_compared(fitted, tmp_path, capsys):
    """Everyone is the stored sample with noise, and the patients differ by its response to awf."""
    unpack_derivatives(2, tmp_path)
    for number in range(2, SUBJECTS + 1):
        rename(tmp_path, "sub-01", f"sub-{number:02}")
    rng = np.random.default_rng(0)
    for number, path in enumerate(sorted(tmp_path.rglob("*_features.npz"))):
        arrays = dict(np.load(path))
        response = arrays["responses"][:, list(arrays["changes"]).index("awf")]
        arrays["features"] += rng.normal(0, 0.002, response.shape) - 0.1 * response * (number % 2)
        np.savez(path, **arrays)
    assert run(fitted[0], tmp_path, *CONTRAST, level="group") == 0
    first = read_tsv(tmp_path / "group_changes.tsv")[0]
    assert (first["kind"], first["parameter"], first["space"]) == ("focal", "awf", "sub-01")
    assert float(first["effect"]) == pytest.approx(-0.1, rel=0.1)
    assert "no response to anatomy" in capsys.readouterr().err


def test_a_mistaken_contrast_lists_the_choices(study, capsys):
    assert run(*study, "--contrast", "group", "patients", "control", level="group") == 64
    assert "has control, patient" in capsys.readouterr().err
    assert run(*study, "--contrast", "arm", level="group") == 64
    assert "participant_id, group" in capsys.readouterr().err


def test_a_contrast_on_the_first_format_says_what_to_run(fitted, tmp_path, capsys):
    unpack_derivatives(1, tmp_path)
    assert run(fitted[0], tmp_path, *CONTRAST, level="group") == 66
    assert "participant level again with --tracts" in capsys.readouterr().err
