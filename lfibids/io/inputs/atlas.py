"""Finding and checking the atlas of `--atlas`: files of bundles in a template's space."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

from lfibids.errors import DataError, MissingInputError, UsageError
from lfibids.io.formats.streamlines import EXTENSIONS
from lfibids.io.inputs.bundles import read_bundles
from lfibids.io.inputs.hcp842 import HCP842, fetch_hcp842
from lfibids.io.inputs.templates import parse_space
from lfibids.settings import ATLAS_SPACE, Atlas

logger = logging.getLogger(__name__)


def open_atlas(request: str, space: str | None, patterns: Sequence[str]) -> Atlas:
    """Find an atlas's files and its space, and keep the files that hold a usable, chosen bundle.

    A fault in the atlas would be every subject's, so every file is read here, before any subject.

    Parameters
    ----------
    request
        A folder, a file, or `HCP842`.
    space
        The template that the bundles lie in, if the user names it.
    patterns
        Shell patterns for the names of the bundles to use. With none, all are used.
    """
    path = Path(request).expanduser().absolute()
    files = _atlas_files(request, path)
    if not files:
        raise MissingInputError(
            f"--atlas {request} holds no {', '.join(EXTENSIONS)} file. Check the path, or give "
            f"{HCP842}"
        )
    contents = read_bundles(files, max_streamlines=1, patterns=patterns)
    if contents.unmatched:
        raise UsageError(
            f"--bundles {contents.unmatched[0]!r} matches no bundle of the atlas. It has "
            f"{', '.join(contents.all_names)}"
        )
    if not contents.bundles:
        first_fault = next(iter(contents.skipped.values()))
        raise DataError(first_fault)
    for fault in contents.skipped.values():
        logger.warning("Skipping a bundle of the atlas: %s", fault)
    sources = {bundle.source for bundle in contents.bundles.values()}
    used_files = tuple(file for file in files if file in sources)
    other_files = tuple(file for file in files if file not in sources)
    return Atlas(path.name, used_files, _atlas_space(files, space), other_files)


def _atlas_files(request: str, path: Path) -> list[Path]:
    """List the files that `request` stands for. `path` is the request as an absolute path."""
    if request == HCP842 and not path.exists():
        return fetch_hcp842()
    if path.is_dir():
        return sorted(file for file in path.rglob("[!.]*") if file.name.endswith(EXTENSIONS))
    return [path] if path.is_symlink() or path.exists() else []


def _atlas_space(files: list[Path], requested_space: str | None) -> str:
    """Return the space that the user names, or else the files' names, or else the default."""
    if requested_space:
        label, _ = parse_space(requested_space, "--atlas-space")
        return label
    matches = (re.search(r"(?:^|_)(?:space|tpl)-([a-zA-Z0-9+]+)", path.name) for path in files)
    # pyAFQ's space-RASMM names the coordinates, not a template.
    spaces = sorted({match[1] for match in matches if match} - {"RASMM"})
    if len(spaces) > 1:
        raise DataError(
            f"{files[0].parent} holds bundles in {spaces[0]} and in {spaces[1]}. Give a folder "
            "with one space"
        )
    return spaces[0] if spaces else ATLAS_SPACE
