"""Reading and writing streamlines."""

import tempfile
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.streamlines.tractogram_file import DataError as StreamlineError
from nibabel.streamlines.tractogram_file import HeaderError

from lfibids.atomic import atomically
from lfibids.errors import DataError
from lfibids.io.formats.images import Grid
from lfibids.io.formats.text import beside, read_json, require_file

EXTENSIONS = (".tck", ".trk", ".trx", ".tck.gz", ".trk.gz")


def write_tck(path: Path, streamlines: Sequence[np.ndarray]) -> None:
    with atomically(path) as partial:
        nib.streamlines.save(
            nib.streamlines.Tractogram(streamlines, affine_to_rasmm=np.eye(4)), partial
        )


def write_trk(path: Path, grid: Grid, streamlines: Sequence[np.ndarray]) -> None:
    header = {
        "voxel_to_rasmm": grid.affine,
        "voxel_sizes": nib.affines.voxel_sizes(grid.affine),
        "dimensions": grid.shape,
        "voxel_order": "".join(nib.aff2axcodes(grid.affine)),
    }
    tractogram = nib.streamlines.Tractogram(streamlines, affine_to_rasmm=np.eye(4))
    with atomically(path) as partial:
        nib.streamlines.save(tractogram, partial, header=header)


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


def _numbered(path: Path, title: str, tractogram: Any) -> dict[str, np.ndarray]:
    """One bundle, unless the streamlines carry pyAFQ's `bundle` numbers. A sidecar names them."""
    given = tractogram.data_per_streamline
    numbers = np.ravel(given["bundle"]) if "bundle" in given else np.zeros(len(tractogram))
    sidecar = beside(".json", path) if "bundle" in given else None
    if isinstance(names := read_json(sidecar).get("bundle_ids") if sidecar else None, dict):
        return {name: np.flatnonzero(numbers == number) for name, number in names.items()}
    if len(levels := np.unique(numbers)) < 2:
        return {title: np.arange(len(numbers))}
    return {f"{title}{level:g}": np.flatnonzero(numbers == level) for level in levels}


def read_streamlines(path: Path, title: str, most: int) -> dict[str, list[np.ndarray]]:
    """Up to `most` streamlines of each group in the file. One with no name is called `title`."""
    require_file(path)
    if not path.name.endswith(EXTENSIONS):
        raise DataError(f"{path} is not a {', '.join(EXTENSIONS)} file. Convert it")
    trx, folder = None, tempfile.TemporaryDirectory(prefix="lfibids-")
    try:
        if path.suffix == ".trx":
            from trx.trx_file_memmap import load

            # trx-python opens what it reads for writing, so it gets a copy.
            with zipfile.ZipFile(path) as archive:
                archive.extractall(folder.name)
            trx = load(folder.name)
        tractogram = nib.streamlines.load(path).tractogram if trx is None else trx
        lines = tractogram.streamlines
        groups = getattr(tractogram, "groups", None) or _numbered(path, title, tractogram)
        rng = np.random.default_rng(0)
        return {
            name: [np.array(lines[int(i)], float) for i in np.sort(rng.permutation(members)[:most])]
            for name, members in groups.items()
        }
    except DataError:
        raise
    except (
        *(StreamlineError, HeaderError, zipfile.BadZipFile),
        *(ValueError, TypeError, LookupError, EOFError, OSError),
    ) as error:
        raise DataError(f"{path} is damaged ({error}). Copy or export it again") from error
    finally:
        if trx is not None:
            trx.close()
        folder.cleanup()
