"""HCP's image of gradient non-linearity: nine volumes, the columns of L in FSL's frame."""

from pathlib import Path

import numpy as np

from lfibids.errors import DataError
from lfibids.inference.scan.nonlinearity import check_linear, deviations
from lfibids.io.formats.gradients import frame_to_scanner
from lfibids.io.formats.images import Grid, Image, open_image, read_masked
from lfibids.io.formats.text import blaming
from lfibids.physics.protocol import Protocol


def open_grad_dev(path: Path, grid: Grid, protocol: Protocol) -> Image:
    image = open_image(path)
    if image.volumes != 9:
        raise DataError(f"{path} has {image.volumes} volumes. Give a grad_dev image, with nine")
    if not image.grid.matches(grid):
        raise DataError(
            f"{path} is not on the diffusion image's grid. Give the grad_dev image that was made "
            "with this scan"
        )
    with blaming(path):
        check_linear(protocol)
    return image


def read_grad_dev(path: Path, grid: Grid, protocol: Protocol, mask: np.ndarray) -> np.ndarray:
    """(voxel, 3, 3) L in scanner space."""
    columns = np.empty((mask.sum(), 9), np.float32)
    read_masked(open_grad_dev(path, grid, protocol), mask, np.ones(9, bool), columns)
    frame = frame_to_scanner(grid.affine, "fsl").astype(np.float32)
    with blaming(path):
        return frame @ deviations(columns) @ frame.T
