"""Reading images: MRtrix's and any that nibabel reads, checked from the header first."""

import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from nibabel.affines import voxel_sizes
from nibabel.arrayproxy import ArrayProxy
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError
from scipy.ndimage import affine_transform

from lfibids.errors import DataError
from lfibids.io.formats.mif import MifImage, is_mif
from lfibids.io.formats.text import beside, require_file

MAX_GRID_VOXELS = 512**3
MAX_VOLUMES = 1500
_FOREIGN = {
    "an NRRD image": (".nrrd", ".nhdr"),
    "a DICOM file": (".dcm", ".ima", ".dicom"),
    "a MetaImage": (".mha", ".mhd"),
    "an MRtrix header with its data apart": (".mih",),
    "a DSI Studio file": (".src.gz", ".fib.gz", ".src", ".fib", ".sz", ".fz"),
    "a MATLAB, NumPy or HDF5 file": (".mat", ".npy", ".npz", ".h5"),
    "an archive": (".zip", ".tar", ".tar.gz", ".tgz"),
}
_BEST_COMPRESSION = 1100  # DEFLATE cannot exceed 1032 to 1
_UNREADABLE: tuple[Any, ...] = (
    *(ImageFileError, HeaderDataError, EOFError, OSError, ValueError, AttributeError),
    *(zlib.error, isal_zlib.error),
)


@dataclass(frozen=True, eq=False)
class Grid:
    """Where an image's voxels are. `code` is NIfTI's word on which space the affine leads to."""

    shape: tuple[int, int, int]
    affine: np.ndarray
    code: int = 1

    def matches(self, other: "Grid") -> bool:
        close = np.allclose(self.affine, other.affine, atol=1e-3 * voxel_sizes(self.affine).min())
        return self.shape == other.shape and close


@dataclass(frozen=True, eq=False)
class Image:
    """An image whose header has been checked and whose data are not yet read."""

    path: Path
    grid: Grid
    volumes: int
    notes: list[str]
    _image: Any

    def read(self) -> Iterator[np.ndarray]:
        """Each volume as float32, one at a time, so that a large series never sits in memory."""
        with _decoding(self.path), ExitStack() as stack:
            image, stream = self._image, None
            data = image.values() if isinstance(image, MifImage) else image.dataobj
            if isinstance(data, ArrayProxy):
                if self.path.name.lower().endswith(".nii.gz"):
                    stream = stack.enter_context(igzip.open(self.path, "rb"))
                shape = (*self.grid.shape, self.volumes)
                spec = (shape, data.dtype, data.offset, data.slope, data.inter)
                data = ArrayProxy(stream or data.file_like, spec, mmap=False, keep_file_open=True)
            else:
                data = np.asarray(data).reshape(*self.grid.shape, -1, order="F")
            for index in range(self.volumes):
                volume = data[..., index]
                with np.errstate(over="ignore"):
                    volume = np.abs(volume) if np.iscomplexobj(volume) else volume
                    if isinstance(image, MifImage):
                        volume = np.asfortranarray(volume, np.float32) * image.slope + image.inter
                    volume = volume.astype(np.float32, copy=False)
                yield volume
            if stream:
                stream.read(1)  # the checksum is only compared at the end

    def read_on(self, grid: Grid, *, order: int, outside: float) -> np.ndarray:
        """The only volume, resampled onto `grid` with splines of this `order` if need be."""
        if self.volumes != 1:
            raise DataError(f"{self.path} has {self.volumes} volumes. Give an image with one")
        (volume,) = self.read()
        if self.grid.matches(grid):
            return volume
        matrix = np.linalg.solve(self.grid.affine, grid.affine).round(5)
        options = {"output_shape": grid.shape, "mode": "grid-constant"}
        inside = affine_transform(np.ones(volume.shape, np.uint8), matrix, order=0, **options) > 0
        values = affine_transform(volume, matrix, order=order, **options | {"mode": "nearest"})
        return np.where(inside, values, outside)


def open_image(path: Path) -> Image:
    require_file(path)
    _refuse_foreign(path)
    with _decoding(path):
        image: Any = MifImage(path) if is_mif(path) else nib.load(path)
        dtype, affine = image.get_data_dtype(), np.array(image.affine, float)
    x, y, z, *rest = (*map(int, image.shape), 1, 1)
    volumes = int(np.prod(rest, dtype=object))
    if dtype.kind not in "biufc":
        raise DataError(f"{path} holds colours or records, not intensities. Convert the scan again")
    if min(x, y, z, *rest, 1) < 1 or sum(size > 1 for size in rest) > 1:
        raise DataError(f"{path} has the shape {image.shape}. Give a 3-D or a 4-D image")
    if x * y * z > MAX_GRID_VOXELS or volumes > MAX_VOLUMES:
        raise DataError(
            f"{path} has the shape {image.shape}, and the limits are {MAX_GRID_VOXELS:,} voxels "
            f"and {MAX_VOLUMES:,} volumes. Crop or split it"
        )
    ratio = {".nii": 1, ".mif": 1, ".gz": _BEST_COMPRESSION}.get(path.suffix.lower())
    stored = image.stored_bytes if is_mif(path) else x * y * z * volumes * dtype.itemsize
    if ratio and stored > ratio * path.stat().st_size:
        raise DataError(
            f"{path} is truncated: its header promises more data. Copy or fetch it again"
        )
    if not (np.isfinite(affine).all() and np.linalg.cond(affine[:3, :3]) < 1e4):
        raise DataError(f"{path} has an affine that cannot be inverted. Convert the scan again")
    notes: list[str] = []
    return Image(path, Grid((x, y, z), affine, _space(path, image, notes)), volumes, notes, image)


def read_mask(path: Path, grid: Grid, notes: list[str]) -> np.ndarray:
    """Labels count where they are not zero, and probabilities where they pass one half."""
    image = open_image(path)
    if not image.grid.matches(grid):
        notes.append(f"{path.name} is on another grid, and was resampled by its affine")
    values = np.nan_to_num(image.read_on(grid, order=0, outside=0), posinf=0, neginf=0)
    levels = np.unique(values[values > 0])
    whole = np.abs(levels - levels.round()).max(initial=0) < 1e-3
    graded = len(levels) > 1 and (not whole or (len(levels) > 30 and levels[-1] in (100, 255)))
    if graded and levels[-1] < 1.5:
        threshold = 0.5
    elif graded and levels[-1].round() in (100, 255):
        threshold = levels[-1] / 2
    else:
        threshold = 1e-3
    if threshold >= 0.5:
        notes.append(f"{path.name} holds probabilities, and was cut at one half")
    if not (values > threshold).any():
        raise DataError(
            f"{path} selects no voxel of the diffusion image. Give a mask that is not empty and "
            "lies in the same space, or none, to have one computed"
        )
    return values > threshold


def read_sigma(path: Path, grid: Grid) -> np.ndarray:
    """A noise map on `grid`, with NaN wherever it gives no positive σ."""
    sigma = open_image(path).read_on(grid, order=1, outside=np.nan)
    if not (sigma > 0).any():
        raise DataError(f"{path} has no positive σ over the diffusion image. Give the right map")
    return np.where(sigma > 0, sigma, np.nan)


def read_masked(image: Image, mask: np.ndarray, volumes: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (voxel, volume) with the masked voxels of the volumes that `volumes` marks."""
    index = np.ravel_multi_index(np.nonzero(mask), mask.shape, order="F")
    block, done = [], 0
    for volume, wanted in zip(image.read(), volumes, strict=True):
        if wanted:
            block.append(volume.ravel(order="F")[index])
        # Columns are written sixteen at a time: one cache line of each row.
        if len(block) == 16 or (block and done + len(block) == out.shape[1]):
            out[:, done : done + len(block)] = np.array(block).T
            block, done = [], done + len(block)


def read_embedded_table(path: Path) -> np.ndarray:
    """(volume, 4) the table in an MRtrix image's header."""
    require_file(path)
    with _decoding(path):
        if "dw_scheme" in (image := MifImage(path)).header:
            return image.rows("dw_scheme")
    raise DataError(f"{path} has no gradient table in its header. Give its bval and bvec files")


def _refuse_foreign(path: Path) -> None:
    with path.open("rb") as file:
        start = file.read(132)
    name = path.name.lower() + ".dcm" * (start[128:] == b"DICM") + ".nrrd" * (start[:4] == b"NRRD")
    for kind, endings in _FOREIGN.items():
        if name.endswith(endings):
            raise DataError(
                f"{path} is {kind}, which lfibids does not read. Convert it to NIfTI or .mif, for "
                "instance with dcm2niix or mrconvert"
            )


def _space(path: Path, image: Any, notes: list[str]) -> int:
    unoriented = f"{path.name} has no orientation in its header, so left and right are a guess"
    if not isinstance(image.header, nib.Nifti1Header):
        # Analyze has none, unless SPM left a .mat file beside it.
        analyze = isinstance(image.header, nib.AnalyzeHeader) and not beside(".mat", path)
        notes += [unoriented] * (analyze or (is_mif(path) and "transform" not in image.header))
        return 1
    with _decoding(path):
        sform, sform_code = image.header.get_sform(coded=True)
        qform, qform_code = image.header.get_qform(coded=True)
    if sform_code and qform_code and np.linalg.det(sform) * np.linalg.det(qform) < 0:
        raise DataError(
            f"{path}: its qform and sform disagree on left and right. Copy the right one over the "
            "other, for instance with fslorient -copysform2qform"
        )
    if not (sform_code or qform_code):
        notes.append(unoriented)
    return int(sform_code or qform_code or 2)


@contextmanager
def _decoding(path: Path) -> Iterator[None]:
    try:
        yield
    except _UNREADABLE as error:
        reason = str(error).split("\n")[0]
        raise DataError(
            f"{path} is truncated, damaged or not an image ({reason}). Copy or fetch it again"
        ) from error
