"""Finding a scan's bundles in the output of a tractography tool, and reading the usable ones.

docs/bundles.md states which files are taken.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lfibids.errors import DataError
from lfibids.io.formats.streamlines import EXTENSIONS, read_streamlines
from lfibids.io.inputs.bundle_names import belongs_to, label_of, matching_patterns, title_of
from lfibids.io.inputs.scans import Scan, parse_name

# The folders of single bundles that pyAFQ and TractSeg write, the best first.
_BUNDLE_FOLDERS = ("clean_bundles", "bundles", "TOM_trackings")
# pyAFQ's files of all a subject's bundles, the cleaned ones first: in 0.x and 1.0, and later.
_PYAFQ_ALL_BUNDLES_NAMES = (
    r"-clean_tractography\.",
    r"(?i)(_desc-bundles|-AFQ|-reco\d*)_tractography\.",
)
# A whole brain's streamlines, as pyAFQ, QSIRecon, TractoFlow and lfibids name them.
_WHOLE_BRAIN_NAME = r"(?i)(tractography|tractogram|tracking|_streamlines|whole.?brain)"


class Bundle(NamedTuple):
    """A bundle's streamlines, and the file that they were read from."""

    source: Path
    lines: list[np.ndarray]  # each (point, 3), in RAS millimetres


class FoundBundles(NamedTuple):
    """What some files of streamlines hold. Bundles are named by their labels."""

    bundles: dict[str, Bundle]  # those that were chosen and can be used
    skipped: dict[str, str]  # why each of the other chosen ones cannot be used
    unmatched: list[str]  # the patterns that chose nothing
    all_names: list[str]  # of every bundle, chosen or not

    @property
    def streamlines(self) -> dict[str, list[np.ndarray]]:
        return {label: bundle.lines for label, bundle in self.bundles.items()}


def find_bundles(paths: Sequence[Path], scan: Scan) -> list[Path]:
    """List the files of bundles that belong to `scan`, among these files and in these folders."""
    files = []
    for path in paths:
        if path.is_dir():
            files += _best_form(_scans_files_in(path, scan))
        elif belongs_to(path, scan.entities):
            files.append(path)
    return list(dict.fromkeys(files))


def read_bundles(
    paths: Sequence[Path], max_streamlines: int, patterns: Sequence[str] = ()
) -> FoundBundles:
    """Read up to `max_streamlines` of each bundle in these files.

    With shell `patterns`, only the bundles that match one are chosen. A bundle that is empty or
    cannot be read is skipped. Two bundles with one label raise `DataError`.
    """
    bundles: dict[str, Bundle] = {}
    skipped = {}
    all_labels = []
    matched_patterns = set()
    for path in paths:
        streamlines_by_title, reason_if_empty = _read_file(path, max_streamlines)
        for title, streamlines in streamlines_by_title.items():
            label = label_of(title)
            all_labels.append(label)
            matches = matching_patterns(title, patterns)
            if patterns and not matches:
                continue
            matched_patterns.update(matches)
            if label in bundles:
                raise DataError(
                    f"{bundles[label].source} and {path} both hold a bundle {label}. Rename one"
                )
            if usable := list(filter(_is_usable, streamlines)):
                bundles[label] = Bundle(path, usable)
            else:
                skipped[label] = reason_if_empty
    unmatched = [pattern for pattern in patterns if pattern not in matched_patterns]
    return FoundBundles(bundles, skipped, unmatched, all_labels)


def _read_file(path: Path, max_streamlines: int) -> tuple[dict[str, list[np.ndarray]], str]:
    """Return a file's streamlines by title, and what to tell the user of a bundle that has none.

    A file that cannot be read counts as one empty bundle, and the reason is the reader's error.
    """
    title = title_of(path)
    try:
        streamlines_by_title = read_streamlines(path, title, max_streamlines)
    except DataError as error:
        return {title: []}, str(error)
    return streamlines_by_title, f"{path} holds no streamline. Give a bundle that is not empty"


def _is_usable(streamline: np.ndarray) -> bool:
    """Whether a streamline is finite and has some length."""
    if len(streamline) < 2 or not np.isfinite(streamline).all():
        return False
    return bool(np.ptp(streamline, axis=0).any())


def _scans_files_in(folder: Path, scan: Scan) -> list[Path]:
    """List all the files of streamlines under a folder that belong to the scan."""
    label = scan.entities["sub"]
    subject = f"sub-{label}"
    subject_folders: list[Path] = []
    for pattern in (subject, f"{subject}_*", label, f"derivatives/*/{subject}"):
        subject_folders += filter(Path.is_dir, folder.glob(pattern))
    is_within_subject = subject in folder.parts or folder.name == label
    if not subject_folders and is_within_subject:
        subject_folders = [folder]

    if subject_folders:
        files = [file for parent in subject_folders for file in parent.rglob("[!.]*")]
    else:
        # No folder is the subject's, so only its name can say whose a file is.
        files = [*folder.rglob(f"{subject}_*"), *folder.rglob(f"{subject}.*")]
    return [
        file
        for file in sorted(files)
        if file.name.endswith(EXTENSIONS) and belongs_to(file, scan.entities)
    ]


def _best_form(files: list[Path]) -> list[Path]:
    """Choose among a scan's files, since a tool may leave the same bundles in several forms."""
    if named_bundles := [file for file in files if "bundle" in parse_name(file.name).entities]:
        return named_bundles
    for folder_name in _BUNDLE_FOLDERS:
        if single_bundles := [file for file in files if file.parent.name == folder_name]:
            return single_bundles
    for pattern in _PYAFQ_ALL_BUNDLES_NAMES:
        if all_in_one := [file for file in files if re.search(pattern, file.name)]:
            return all_in_one
    return [file for file in files if not re.search(_WHOLE_BRAIN_NAME, file.name)]
