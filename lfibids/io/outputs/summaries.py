"""Finds and reads the summary.json that each finished fit leaves for reports and the group."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from lfibids.errors import DataError, LfibidsError
from lfibids.io.formats.text import read_json
from lfibids.io.outputs.bundle_tables import read_bundle_fits, read_placement
from lfibids.io.outputs.derivatives import SUMMARY_FILE, FitFiles
from lfibids.io.outputs.sidecars import KNOWN_FORMATS
from lfibids.physics.model import Model

Fit = tuple[FitFiles, dict[str, Any]]  # a fit's files, and its summary

# At most this many subjects are read to check a study's revision. A sample serves, since the
# revision does not change from subject to subject.
_MOST_CHECKED_SUBJECTS = 100


def fitted_subjects(output: Path, labels: Sequence[str] = ()) -> list[str]:
    """Return the subjects that have a finished fit, among `labels` if any are given."""
    subjects = set()
    for pattern in labels or ["*"]:
        for path in _summary_paths(output, pattern):
            subject_entity = path.name.split("_")[0]
            subjects.add(subject_entity.removeprefix("sub-"))
    return sorted(subjects)


def read_summaries(output: Path, subject: str) -> list[Fit]:
    """Return a subject's finished fits. Each summary gains its `Bundles` and `Placement`."""
    fits = []
    for path in _summary_paths(output, subject):
        summary = read_json(path)
        if summary.get("FormatVersion") not in KNOWN_FORMATS:
            raise DataError(f"{path} is not in a format that this lfibids knows. Upgrade lfibids")
        # Format 1 names no revision, and formats 1 and 2 counted no empty voxels.
        summary["Model"]["Parameters"].setdefault("Revision", 1)
        summary.setdefault("EmptyVoxels", 0)

        source, _, model = path.name.removesuffix(f"_{SUMMARY_FILE}").rpartition("_model-")
        files = FitFiles(path.parent, source, model)
        summary["Bundles"] = read_bundle_fits(files)
        summary["Placement"] = read_placement(files)
        fits.append((files, summary))
    return fits


def _summary_paths(output: Path, subject: str) -> list[Path]:
    """Return a subject's summaries, in any session or none. `subject` may be a glob pattern."""
    name = f"sub-*_model-*_{SUMMARY_FILE}"
    without_session = output.glob(f"sub-{subject}/dwi/{name}")
    in_sessions = output.glob(f"sub-{subject}/ses-*/dwi/{name}")
    return sorted([*without_session, *in_sessions])


def other_revisions(output: Path, model: Model) -> list[str]:
    """Return the subjects whose fit with this model in `output` is of another revision.

    A large study is judged by a sample, and a subject whose summary cannot be read is passed over.
    """
    # A name with a dot is a subject's report, and not its folder.
    folders = [path for path in output.glob("sub-*") if "." not in path.name]
    subjects = sorted(folder.name.removeprefix("sub-") for folder in folders)
    stride = 1 + len(subjects) // _MOST_CHECKED_SUBJECTS
    differing = []
    for subject in subjects[::stride]:
        with suppress(LfibidsError, LookupError):
            if _has_other_revision(read_summaries(output, subject), model):
                differing.append(subject)
    return differing


def _has_other_revision(fits: list[Fit], model: Model) -> bool:
    return any(
        summary["Model"]["Parameters"]["Revision"] != model.revision
        for files, summary in fits
        if files.model == model.name
    )
