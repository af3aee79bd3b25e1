"""An atlas: bundles in a template's space."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

from lfibids.errors import DataError, MissingInputError, UsageError
from lfibids.io.formats.streamlines import EXTENSIONS
from lfibids.io.inputs.bundles import read_bundles
from lfibids.io.inputs.templates import parse_space
from lfibids.settings import ATLAS_SPACE, Atlas

logger = logging.getLogger(__name__)

HCP842 = "hcp842"
# Its archive holds IFOF_R a second time, under this misspelt name.
_HCP842_DUPLICATE = "IF0F_R.trk"


def open_atlas(request: str, space: str | None, patterns: Sequence[str]) -> Atlas:
    """`request` is a folder, a file, or `HCP842`. A fault in it would be every subject's, so every
    file is read here."""
    path = Path(request).expanduser().absolute()
    if request == HCP842 and not path.exists():
        files = _hcp842()
    elif path.is_dir():
        files = sorted(x for x in path.rglob("[!.]*") if x.name.endswith(EXTENSIONS))
    else:
        files = [path] if path.is_symlink() or path.exists() else []
    if not files:
        raise MissingInputError(
            f"--atlas {request} holds no {', '.join(EXTENSIONS)} file. Check the path, or give "
            f"{HCP842}"
        )
    found = read_bundles(files, 1, patterns)
    if found.unmatched:
        raise UsageError(
            f"--bundles {found.unmatched[0]!r} matches no bundle of the atlas. It has "
            f"{', '.join(found.all_names)}"
        )
    if not found.bundles:
        raise DataError(next(iter(found.skipped.values())))
    used = {bundle.source for bundle in found.bundles.values()}
    for fault in found.skipped.values():
        logger.warning("Skipping a bundle of the atlas: %s", fault)
    return Atlas(path.name, tuple(x for x in files if x in used), _space_of(files, space))


def _space_of(files: list[Path], given: str | None) -> str:
    """What the user says, or else the files' names, or else the default."""
    if given:
        return parse_space(given, "--atlas-space")[0]
    matches = (re.search(r"(?:^|_)(?:space|tpl)-([a-zA-Z0-9+]+)", path.name) for path in files)
    stated = sorted({match[1] for match in matches if match} - {"RASMM"})
    if len(stated) > 1:
        raise DataError(
            f"{files[0].parent} holds bundles in {stated[0]} and in {stated[1]}. Give a folder "
            "with one space"
        )
    return stated[0] if stated else ATLAS_SPACE


def _hcp842() -> list[Path]:
    """DIPY's selection from the atlas of Yeh et al., NeuroImage 178, 2018.

    Its README places it in ICBM 2009a, which has the anatomy of 2009c on another grid.
    """
    from dipy.data import fetcher  # slow to import

    pattern = Path(fetcher.get_bundle_atlas_hcp842()[1])
    # The fetcher unpacks the archive again on every call, which jobs that share it must not do.
    if not any(pattern.parent.glob(pattern.name)):
        logger.info("Downloading %s, some 300 MB, to %s", HCP842, fetcher.dipy_home)
        try:
            fetcher.fetch_bundle_atlas_hcp842()
        except Exception as error:
            raise MissingInputError(
                f"cannot get the atlas {HCP842} ({type(error).__name__}). On a machine with "
                "network access, run `dipy_fetch bundle_atlas_hcp842`. Copy "
                f"~/.dipy/bundle_atlas_hcp842 into {fetcher.dipy_home}, or into the folder that "
                "DIPY_HOME names"
            ) from error
    return sorted(x for x in pattern.parent.glob(pattern.name) if x.name != _HCP842_DUPLICATE)
