"""A phantom study through both levels."""

import csv
import json
import shutil
import tarfile

import pytest

from lfibids.io.formats.bids_tables import read_tsv
from tests.datasets import ROOT, make_phantom, run

CONTRAST = ("--contrast", "group", "patient", "control")
SUBJECTS = 10


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    options = ("--subjects", SUBJECTS, "--change", "awf=-0.15", "--snr", 50)
    bids = make_phantom(folder / "bids", *options, slices=2)
    tracts = ("--tracts", bids / "sourcedata" / "truth", "--max-streamlines", 6)
    assert run(bids, folder / "out", "--bootstrap", 0, "--samples", 40, "--no-report", *tracts) == 0
    return bids, folder / "out"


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


def test_the_changed_bundle_and_parameter_are_named(study):
    assert run(*study, *CONTRAST, level="group") == 0
    rows = read_tsv(study[1] / "group_changes.tsv")
    assert " ".join(rows[0]) == (
        "contrast bundle first_node last_node p parameter probability effect low high"
    )
    assert {row["bundle"] for row in rows if float(row["p"]) < 0.05} == {"fast"}
    assert {row["bundle"] for row in rows} == {"fast", "slow"}
    first = rows[0]
    assert first["parameter"] == "awf"
    assert float(first["low"]) < -0.15 < float(first["high"]) < 0
    assert float(first["effect"]) == pytest.approx(-0.15, rel=0.3)
    assert 35 <= int(first["first_node"]) < int(first["last_node"]) < 65, "not in the crossing"
    assert "fast differs between patient and control" in (study[1] / "group.html").read_text()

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


def test_a_contrast_that_follows_the_protocol_is_refused(study, capsys):
    for path in sorted(study[1].rglob("*_summary.json"))[::2]:
        summary = json.loads(path.read_text())
        summary["Protocol"]["bvals"][2] = 2.0
        path.write_text(json.dumps(summary))
    assert run(*study, *CONTRAST, level="group") == 65
    assert "confounded with the fits' protocol" in capsys.readouterr().err
    assert not (study[1] / "group_changes.tsv").exists()


def test_a_mistaken_contrast_lists_the_choices(study, capsys):
    assert run(*study, "--contrast", "group", "patients", "control", level="group") == 64
    assert "has control, patient" in capsys.readouterr().err
    assert run(*study, "--contrast", "arm", level="group") == 64
    assert "participant_id, group" in capsys.readouterr().err


def test_a_contrast_on_the_first_format_says_what_to_run(fitted, tmp_path, capsys):
    with tarfile.open(ROOT / "tests" / "formats" / "derivatives-1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    assert run(fitted[0], tmp_path, *CONTRAST, level="group") == 66
    assert "participant level again with --tracts" in capsys.readouterr().err
