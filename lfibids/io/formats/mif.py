"""MRtrix's images, .mif and .mif.gz, with the gradient table in their headers."""

import io
import math
import re
from pathlib import Path
from typing import IO, Any

import numpy as np
from isal import igzip
from nibabel.affines import from_matvec

_MOST_HEADER_BYTES = 2**22
_KINDS = {"int": "i", "uint": "u", "float": "f", "cfloat": "c"}


def is_mif(path: Path) -> bool:
    return path.name.lower().endswith((".mif", ".mif.gz"))


class MifImage:
    """Like nibabel's images. The axes are the file's own, fastest first, as mrconvert would write
    them to NIfTI; so FSL's vectors mean the same for both. Faults raise ValueError."""

    def __init__(self, path: Path) -> None:
        self._path, self.header = path, _read_header(path)
        try:
            self._sizes = [int(size) for size in self._one("dim").split(",")]
            layout = [word.strip() for word in self._one("layout").split(",")]
            self._stored = np.argsort([abs(int(word)) for word in layout])
            self._bit, self._dtype = _data_type(self._one("datatype"))
            name, offset = self._one("file").split()
            spacing = [float(size) for size in self._one("vox").split(",")[:3]]
        except KeyError as error:
            raise ValueError(f"its header has no {error}") from error
        if name != "." or not 3 <= len(layout) == len(self._sizes):
            raise ValueError("its header is not that of one file with three axes or more")
        self._offset = int(offset)
        self._axes = [a for a in self._stored if a < 3] + list(range(3, len(layout)))
        # Volumes keep their logical order, which is the table's.
        self._backwards = [a for a, word in enumerate(layout) if word.startswith("-")]
        self.shape = tuple(self._sizes[a] for a in self._axes)

        rows = self.rows("transform") if "transform" in self.header else np.eye(4)
        affine = from_matvec(rows[:3, :3] * spacing, rows[:3, 3])
        for axis in (a for a in self._backwards if a < 3):
            affine[:, 3] += affine[:, axis] * (self._sizes[axis] - 1)
            affine[:, axis] *= -1
        self.affine = affine[:, [*self._axes[:3], 3]]
        self.slope, self.inter = 1.0, 0.0
        if "scaling" in self.header:
            self.inter, self.slope = self.rows("scaling")[0]

    def get_data_dtype(self) -> np.dtype:
        return self._dtype

    @property
    def stored_bytes(self) -> int:
        size = math.prod(self._sizes)
        return -(-size // 8) if self._bit else size * self._dtype.itemsize

    def rows(self, key: str) -> np.ndarray:
        return np.array([[float(x) for x in line.split(",")] for line in self.header[key]])

    def values(self) -> np.ndarray:
        """All of them, unscaled. An uncompressed file is mapped, not read."""
        if self._path.suffix.lower() == ".gz":
            with _open(self._path) as file:
                file.seek(self._offset)
                raw = np.frombuffer(file.read(self.stored_bytes), np.uint8)
                file.read(1)  # the checksum is only compared at the end
        else:
            raw = np.memmap(self._path, np.uint8, "r", self._offset, self.stored_bytes)
        flat = (
            np.unpackbits(raw, count=math.prod(self._sizes)) if self._bit else raw.view(self._dtype)
        )
        stored = flat.reshape([self._sizes[a] for a in self._stored], order="F")
        logical = stored.transpose(np.argsort(self._stored))
        return np.flip(logical, tuple(a for a in self._backwards if a >= 3)).transpose(self._axes)

    def _one(self, key: str) -> str:
        return self.header[key][-1]


def _open(path: Path) -> IO[Any]:
    return igzip.open(path, "rb") if path.suffix.lower() == ".gz" else path.open("rb")


def _read_header(path: Path) -> dict[str, list[str]]:
    """As MRtrix does, it takes keys in any case, and a # for the start of a comment."""
    with _open(path) as file:
        lines = io.BytesIO(file.read(_MOST_HEADER_BYTES))
    if not lines.readline().startswith(b"mrtrix image"):
        raise ValueError("it has no MRtrix header")
    header: dict[str, list[str]] = {}
    for raw in lines:
        line = raw.decode("utf-8", "replace").partition("#")[0].strip()
        if line == "END":
            return header
        key, _, value = line.partition(":")
        if value.strip():
            header.setdefault(key.strip().lower(), []).append(value.strip())
    raise ValueError("its MRtrix header has no end")


def _data_type(name: str) -> tuple[bool, np.dtype]:
    """Whether values are single bits, and their type."""
    if name.lower() == "bit":
        return True, np.dtype(np.uint8)
    if not (match := re.fullmatch(r"(int|uint|float|cfloat)(8|16|32|64)(le|be)?", name.lower())):
        raise ValueError(f"its data type {name!r} is unknown")
    size = int(match[2]) // 8 * (2 if match[1] == "cfloat" else 1)
    return False, np.dtype(f"{'>' if match[3] == 'be' else '<'}{_KINDS[match[1]]}{size}")
