"""The summary that each fit leaves for the reports and the group level."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lfibids.errors import DataError
from lfibids.io.formats.text import read_json
from lfibids.io.outputs.derivatives import SUMMARY, FitFiles
from lfibids.io.outputs.sidecars import FORMAT_VERSION


def fitted_subjects(output: Path, labels: Sequence[str] = ()) -> list[str]:
    """The subjects that have a finished fit, among `labels` if any are given."""
    paths = [path for label in labels or "*" for path in _paths(output, label)]
    return sorted({path.name.split("_")[0][4:] for path in paths})


def read_summaries(output: Path, subject: str) -> list[tuple[FitFiles, dict[str, Any]]]:
    fits = []
    for path in _paths(output, subject):
        summary = read_json(path)
        if summary.get("FormatVersion") != FORMAT_VERSION:
            raise DataError(f"{path} is not in a format that this lfibids knows. Upgrade lfibids")
        source, _, model = path.name.removesuffix(f"_{SUMMARY}").rpartition("_model-")
        fits.append((FitFiles(path.parent, source, model), summary))
    return fits


def _paths(output: Path, subject: str) -> list[Path]:
    patterns = (f"sub-{subject}/{level}dwi/sub-*_model-*_{SUMMARY}" for level in ("", "ses-*/"))
    return sorted(path for pattern in patterns for path in output.glob(pattern))
