"""MRtrix's fixel directory format."""

from collections.abc import Mapping
from pathlib import Path

import nibabel as nib
import numpy as np

from lfibids.atomic import atomically
from lfibids.io.formats.images import Grid
from lfibids.physics.model import MAX_FIBERS


def write_fixels(
    folder: Path, grid: Grid, mask: np.ndarray, maps: Mapping[str, np.ndarray]
) -> None:
    """An index, the directions, and a data file for each mean, HDR size and bootstrap measure."""
    count = maps["nfibers"].astype(np.uint32)
    if not count.any():
        return
    present = np.arange(MAX_FIBERS) < count[:, None]
    index = np.zeros((*grid.shape, 2), np.uint32)
    index[mask] = np.stack([count, (np.cumsum(count) - count) * (count > 0)], -1)
    data = {"directions": maps["dir"].reshape(-1, MAX_FIBERS, 3)[present]}
    for name, values in maps.items():
        if values.shape == present.shape and name.endswith(("_mean", "_hdrsize", "dr", "ad")):
            data[name] = values[present][:, None]
    with atomically(folder) as partial:
        partial.mkdir()
        # NIfTI-1 cannot hold an axis as long as a brain has fixels.
        nib.save(nib.Nifti2Image(index, grid.affine), partial / "index.nii")
        for name, values in data.items():
            nib.save(nib.Nifti2Image(values[..., None], np.eye(4)), partial / f"{name}.nii")
