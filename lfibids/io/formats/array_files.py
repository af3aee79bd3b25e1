"""The voxel arrays that travel between the nodes of a graph, one file each."""

from collections.abc import Collection, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from isal import igzip

from lfibids.atomic import atomically

# These are large, dense and often read, so they stay uncompressed and are mapped into memory.
_MAPPED = ("signal", "scores")
_CHUNK = 2**20


def save_arrays(folder: Path, arrays: Mapping[str, np.ndarray], threads: int = 1) -> list[Path]:
    def save(name: str) -> Path:
        path = folder / (f"{name}.npy" if name in _MAPPED else f"{name}.npy.gz")
        array = np.ascontiguousarray(arrays[name])
        with (
            atomically(path) as partial,
            partial.open("wb") if name in _MAPPED else igzip.open(partial, "wb", 1) as file,
        ):
            header = np.lib.format.header_data_from_array_1_0(array)
            np.lib.format.write_array_header_1_0(file, header)
            file.write(array.data.cast("B"))
        return path

    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(save, arrays))


def load_arrays(
    files: Iterable[str | Path], names: Collection[str] | None = None, threads: int = 1
) -> dict[str, np.ndarray]:
    """The arrays with these `names`, or all. A later file replaces an earlier one of its name."""
    paths = {Path(file).name.split(".")[0]: Path(file) for file in files}
    paths = {name: path for name, path in paths.items() if names is None or name in names}

    # NumPy parses a header with `ast`, which two threads cannot do at once on Python 3.11.
    arrays, unread = {}, []
    with ExitStack() as stack:
        for name, path in paths.items():
            if path.suffix == ".npy":
                arrays[name] = np.load(path, mmap_mode="r")
                continue
            file = stack.enter_context(igzip.open(path, "rb"))
            np.lib.format.read_magic(file)
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
            arrays[name] = np.empty(shape, dtype)
            unread.append((file, arrays[name].reshape(-1).view(np.uint8)))
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda job: _fill(*job), unread))
    return arrays


def _fill(file: Any, space: np.ndarray) -> None:
    for start in range(0, len(space), _CHUNK):
        part = space[start : start + _CHUNK]
        part[:] = np.frombuffer(file.read(len(part)), np.uint8)
