"""Finding, reading and writing streamlines."""

import re
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.streamlines.tractogram_file import DataError as StreamlineError
from nibabel.streamlines.tractogram_file import HeaderError

from lfibids.atomic import atomically
from lfibids.errors import DataError, MissingInputError
from lfibids.io.images import Grid
from lfibids.io.scans import Scan, parse_name
from lfibids.io.text import require_file

_EXTENSIONS = (".tck", ".trk", ".trx", ".tck.gz", ".trk.gz")


def find_bundles(given: Sequence[Path], scan: Scan) -> list[Path]:
    """The files that belong to `scan`, among those given and in the folders given.

    A name's entities must not contradict the scan's.
    """
    subject = f"sub-{scan.entities['sub']}"
    found = [
        file for path in given for file in (_within(path, subject) if path.is_dir() else [path])
    ]
    found = [path for path in found if _agrees(parse_name(path.name)[0], scan.entities)]
    if not found:
        raise MissingInputError(
            f"no bundle in {', '.join(map(str, given))} belongs to {scan.name}. Check --tracts, "
            "and the subject, session and space in the files' names"
        )
    return found


def read_bundles(paths: Sequence[Path], most: int) -> dict[str, tuple[Path, list[np.ndarray]]]:
    """Each bundle's file, and up to `most` of its streamlines in scanner millimetres."""
    bundles: dict[str, tuple[Path, list[np.ndarray]]] = {}
    for path in paths:
        for title, lines in _read(path, most).items():
            name = re.sub("[^a-zA-Z0-9]", "", title) or "bundle"
            if name in bundles:
                raise DataError(
                    f"{bundles[name][0]} and {path} both hold a bundle {name}. Rename one"
                )
            lines = [x for x in lines if np.isfinite(x).all() and len(x) > 1 and np.ptp(x, 0).any()]
            if lines:
                bundles[name] = path, lines
    if not bundles:
        raise DataError(f"{paths[0]} holds no streamline. Give a bundle that is not empty")
    return bundles


def write_tck(path: Path, streamlines: Sequence[np.ndarray]) -> None:
    with atomically(path) as partial:
        nib.streamlines.save(
            nib.streamlines.Tractogram(streamlines, affine_to_rasmm=np.eye(4)), partial
        )


def write_trx(
    path: Path, grid: Grid, curves: np.ndarray, points: Mapping[str, np.ndarray], central: int
) -> None:
    """(streamline, node, 3) `curves`, with (streamline, node) values at their points."""
    from trx.trx_file_memmap import TrxFile, save

    values = {name: list(array[..., None]) for name, array in points.items()}
    is_central = np.float32(np.arange(len(curves))[:, None] == central)
    tractogram = nib.streamlines.Tractogram(
        list(curves.astype(np.float32)),
        data_per_point=values,
        data_per_streamline={"central": is_central},
        affine_to_rasmm=np.eye(4),
    )
    reference = nib.Nifti1Image(np.broadcast_to(np.uint8(0), grid.shape), grid.affine)
    trx = TrxFile.from_tractogram(tractogram, reference)
    with atomically(path) as partial:
        save(trx, str(partial))
    trx.close()


def _within(folder: Path, subject: str) -> list[Path]:
    """A subject's bundles as QSIRecon names them, or else in the best form that pyAFQ left."""
    homes = [*folder.glob(subject), *folder.glob(f"derivatives/*/{subject}")] or [folder]
    files = sorted(file for home in homes for file in home.rglob(f"{subject}_*"))
    files = [file for file in files if file.name.endswith(_EXTENSIONS)]
    forms = (
        [file for file in files if "bundle" in parse_name(file.name)[0]],
        [file for file in files if file.parent.name == "clean_bundles"],
        [file for file in files if file.parent.name == "bundles"],
        [file for file in files if file.name.endswith("_desc-bundles_tractography.trx")],
    )
    return next(filter(None, forms), [])


def _agrees(own: dict[str, str], entities: dict[str, str]) -> bool:
    keys = ("sub", "ses", "acq", "dir", "run", "space")
    # pyAFQ's space-RASMM names the coordinates, not an image.
    stated = {key: own[key] for key in keys if key in own and own[key].upper() != "RASMM"}
    return all(entities.get(key, value) == value for key, value in stated.items())


def _numbered(title: str, tractogram: Any) -> dict[str, np.ndarray]:
    """One bundle, unless the streamlines carry pyAFQ's `bundle` numbers."""
    given = tractogram.data_per_streamline
    numbers = np.ravel(given["bundle"]) if "bundle" in given else np.zeros(len(tractogram))
    if len(levels := np.unique(numbers)) < 2:
        return {title: np.arange(len(numbers))}
    return {f"{title}{level:g}": np.flatnonzero(numbers == level) for level in levels}


def _read(path: Path, most: int) -> dict[str, list[np.ndarray]]:
    require_file(path)
    if not path.name.endswith(_EXTENSIONS):
        raise DataError(f"{path} is not a {', '.join(_EXTENSIONS)} file. Convert it")
    entities, trx = parse_name(path.name)[0], None
    title = entities.get("bundle") or entities.get("desc") or path.name.split(".")[0].split("_")[-1]
    title = title if entities else path.name.split(".")[0]
    try:
        if path.suffix == ".trx":
            from trx.trx_file_memmap import load

            trx = load(str(path))
        tractogram = nib.streamlines.load(path).tractogram if trx is None else trx
        lines = tractogram.streamlines
        groups = getattr(tractogram, "groups", None) or _numbered(title, tractogram)
        rng = np.random.default_rng(0)
        return {
            name: [np.array(lines[int(i)], float) for i in np.sort(rng.permutation(members)[:most])]
            for name, members in groups.items()
        }
    except (
        *(StreamlineError, HeaderError, zipfile.BadZipFile),
        *(ValueError, TypeError, LookupError, EOFError, OSError),
    ) as error:
        raise DataError(f"{path} is damaged ({error}). Copy or export it again") from error
    finally:
        if trx is not None:
            trx.close()
