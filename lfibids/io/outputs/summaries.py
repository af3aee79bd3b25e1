"""The summary that each fit leaves for the reports and the group level."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from lfibids.errors import DataError, LfibidsError
from lfibids.io.formats.text import read_json
from lfibids.io.outputs.bundle_tables import read_bundle_fits
from lfibids.io.outputs.derivatives import SUMMARY, FitFiles
from lfibids.io.outputs.sidecars import KNOWN_FORMATS
from lfibids.physics.model import Model

Fit = tuple[FitFiles, dict[str, Any]]  # with its summary

_SAMPLED = 100


def fitted_subjects(output: Path, labels: Sequence[str] = ()) -> list[str]:
    """The subjects that have a finished fit, among `labels` if any are given."""
    paths = [path for label in labels or "*" for path in _paths(output, label)]
    return sorted({path.name.split("_")[0][4:] for path in paths})


def read_summaries(output: Path, subject: str) -> list[Fit]:
    fits = []
    for path in _paths(output, subject):
        summary = read_json(path)
        if summary.get("FormatVersion") not in KNOWN_FORMATS:
            raise DataError(f"{path} is not in a format that this lfibids knows. Upgrade lfibids")
        summary["Model"]["Parameters"].setdefault("Revision", 1)
        summary.setdefault("EmptyVoxels", 0)  # formats 1 and 2 counted none
        source, _, model = path.name.removesuffix(f"_{SUMMARY}").rpartition("_model-")
        files = FitFiles(path.parent, source, model)
        fits.append((files, summary | {"Bundles": read_bundle_fits(files)}))
    return fits


def _paths(output: Path, subject: str) -> list[Path]:
    patterns = (f"sub-{subject}/{level}dwi/sub-*_model-*_{SUMMARY}" for level in ("", "ses-*/"))
    return sorted(path for pattern in patterns for path in output.glob(pattern))


def other_revisions(output: Path, model: Model) -> list[str]:
    """Subjects whose fit with this model in `output` is of another revision.

    A large study is judged by a sample: its revision does not change from subject to subject.
    """
    subjects = sorted(path.name[4:] for path in output.glob("sub-*") if "." not in path.name)
    found = []
    for subject in subjects[:: 1 + len(subjects) // _SAMPLED]:
        with suppress(LfibidsError, LookupError):
            fits = [x for files, x in read_summaries(output, subject) if files.model == model.name]
            if any(fit["Model"]["Parameters"]["Revision"] != model.revision for fit in fits):
                found.append(subject)
    return found
