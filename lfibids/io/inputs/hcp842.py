"""The atlas `hcp842`: DIPY's selection of bundles from that of Yeh et al., NeuroImage 178, 2018.

It is kept where DIPY keeps it, so a copy that DIPY fetched serves too. Its README places it in ICBM
2009a, which has the anatomy of 2009c on another grid.
"""

import logging
import os
import zipfile
from pathlib import Path, PurePosixPath

from lfibids.atomic import atomically
from lfibids.errors import MissingInputError
from lfibids.locking import locked

logger = logging.getLogger(__name__)

HCP842 = "hcp842"
# The address and the checksum are those of DIPY's `fetch_bundle_atlas_hcp842`. That function is not
# called, because it unpacks in place on every call, under jobs that are reading the files.
URL = "https://ndownloader.figshare.com/files/13638644"
MD5 = "78331d527a10ec000d4f33bac472e099"
_ARCHIVE = "Atlas_80_Bundles.zip"
_BUNDLES_FOLDER = PurePosixPath("Atlas_80_Bundles/bundles")
# Despite its name, the archive has this many bundles. It holds IFOF_R a second time, misspelt.
_BUNDLE_COUNT = 78
_DUPLICATE = "IF0F_R.trk"


def fetch_hcp842() -> list[Path]:
    """List the atlas's files of bundles, after downloading them if any is missing.

    Jobs that share the folder take turns, and none sees a part of the atlas.
    """
    dipy_home = Path(os.environ.get("DIPY_HOME") or Path.home() / ".dipy").absolute()
    home = dipy_home / "bundle_atlas_hcp842"
    if not _is_whole(home):
        try:
            home.mkdir(parents=True, exist_ok=True)
            with locked(home / ".lock", f"is downloading {HCP842}"):
                # Another job may have finished while this one waited.
                if not _is_whole(home):
                    _download(home)
        except Exception as error:  # DIPY's fetcher and the network raise many kinds
            raise MissingInputError(
                f"{home} does not hold the whole atlas {HCP842}, and it cannot be downloaded there "
                f"({type(error).__name__}). On a machine with network access, run `lfibids-fetch "
                f"--atlas {HCP842}`, with DIPY_HOME naming a folder that this job can read"
            ) from error
    return _bundle_files(home)


def _bundle_files(home: Path) -> list[Path]:
    files = (home / _BUNDLES_FOLDER).glob("[!.]*.trk")
    return sorted(file for file in files if file.name != _DUPLICATE)


def _is_whole(home: Path) -> bool:
    """Whether every bundle is there. DIPY leaves only some, or a cut one, if it is stopped."""
    try:
        with zipfile.ZipFile(home / _ARCHIVE) as archive:
            sizes = {home / entry.filename: entry.file_size for entry in _bundle_entries(archive)}
    except (OSError, zipfile.BadZipFile):
        # A copy of the folder may lack the archive.
        return len(_bundle_files(home)) >= _BUNDLE_COUNT
    are_whole = (path.is_file() and path.stat().st_size == size for path, size in sizes.items())
    return bool(sizes) and all(are_whole)


def _bundle_entries(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    return [
        entry
        for entry in archive.infolist()
        if PurePosixPath(entry.filename).match(f"{_BUNDLES_FOLDER}/[!.]*.trk")
        and PurePosixPath(entry.filename).parent == _BUNDLES_FOLDER
    ]


def _download(home: Path) -> None:
    """Fetch the archive, unless a sound one is there, and unpack its bundles all at once."""
    from dipy.data.fetcher import fetch_data  # slow to import

    logger.info("Fetching %s, some 300 MB, into %s", HCP842, home)
    fetch_data({_ARCHIVE: (URL, MD5)}, home)
    with zipfile.ZipFile(home / _ARCHIVE) as archive, atomically(home / _BUNDLES_FOLDER) as partial:
        partial.mkdir()
        for entry in _bundle_entries(archive):
            (partial / PurePosixPath(entry.filename).name).write_bytes(archive.read(entry))
