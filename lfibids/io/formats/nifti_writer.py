"""Writing masked voxels as compressed NIfTI."""

from pathlib import Path

import nibabel as nib
import numpy as np
from isal import igzip

from lfibids.atomic import atomically
from lfibids.io.formats.images import Grid


class NiftiWriter:
    """Writes arrays whose first axis runs over the voxels of one mask."""

    def __init__(self, grid: Grid, mask: np.ndarray) -> None:
        self.grid = grid
        self._index = np.ravel_multi_index(np.nonzero(mask), grid.shape, order="F")

    def write(self, path: Path, values: np.ndarray) -> None:
        """Outside the mask, floats are NaN and integers 0. One volume is in memory at a time."""
        dtype = np.dtype(np.float32 if values.dtype.kind == "f" else np.uint8)
        volume = np.full(np.prod(self.grid.shape), np.nan if dtype.kind == "f" else 0, dtype)
        header = nib.Nifti1Header()
        header.set_data_shape((*self.grid.shape, *values.shape[1:]))
        header.set_data_dtype(dtype)
        header.set_qform(self.grid.affine, self.grid.code)
        header.set_sform(self.grid.affine, self.grid.code)
        header.set_xyzt_units("mm")
        header.set_slope_inter(1, 0)
        header.set_data_offset(352)
        with (
            atomically(path) as partial,
            partial.open("wb") as file,
            # ISA-L is some ten times as fast as zlib. No name or time goes in, so reruns are equal.
            igzip.IGzipFile("", "wb", 1, file, mtime=0) as stream,
        ):
            stream.write(header.binaryblock + bytes(4))
            for position in np.ndindex(values.shape[:0:-1]):
                volume[self._index] = values[(slice(None), *position[::-1])]
                stream.write(volume.data.cast("B"))
