"""Images of gradient non-linearity, whose nine volumes hold each voxel's matrix column by column.

HCP's `grad_dev` is the deviation L alone, in FSL's frame. QSIPrep's `graddev` is I + L, in plain
voxel axes. QSIPrep's manual calls its order row-major, but TORTOISE, which writes it, transposes
the matrix first (`CreateGradientNonlinearityBMatrix.cxx`), and again when it reads it back
(`DiffusionModel.h`).
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from lfibids.errors import DataError
from lfibids.inference.scan.nonlinearity import check_linear, deviations, includes_identity
from lfibids.io.formats.gradients import frame_to_scanner
from lfibids.io.formats.images import Grid, Image, open_image, read_masked
from lfibids.io.formats.text import beside, blaming
from lfibids.io.inputs.scans import Scan, format_entities, parse_name, without
from lfibids.physics.protocol import Protocol

_QSIPREP_SUFFIX = "graddev"


def with_own_graddev(scan: Scan) -> Scan:
    """The scan of one series, with QSIPrep's image if that lies beside it and can be used."""
    (series,) = scan.series
    if scan.grad_dev or not (path := _find_graddev(series.dwi)):
        return scan
    if series.bshape not in (None, 1):
        note = f"{path.name} was not applied, for that is possible only with linear encoding"
        return replace(scan, notes=(*scan.notes, note))
    return replace(scan, grad_dev=path)


def _find_graddev(dwi: Path) -> Path | None:
    """It has the scan's entities, with or without its `desc`."""
    entities = parse_name(dwi.name)[0]
    for own in (entities, without(entities, "desc")) if "space" in entities else ():
        stem = dwi.with_name(f"{format_entities(own)}_{_QSIPREP_SUFFIX}")
        if path := beside(".nii.gz", stem) or beside(".nii", stem):
            return path
    return None


def open_grad_dev(path: Path, grid: Grid, protocol: Protocol) -> Image:
    image = open_image(path)
    if image.volumes != 9:
        raise DataError(f"{path} has {image.volumes} volumes. Give a grad_dev image, with nine")
    if not image.grid.matches(grid):
        raise DataError(
            f"{path} is not on the diffusion image's grid. Give the grad_dev image that was made "
            "with this scan, or --no-grad-dev"
        )
    with blaming(path):
        check_linear(protocol)
    return image


def read_grad_dev(path: Path, grid: Grid, protocol: Protocol, mask: np.ndarray) -> np.ndarray:
    """(voxel, 3, 3) L in scanner space."""
    columns = np.empty((mask.sum(), 9), np.float32)
    read_masked(open_grad_dev(path, grid, protocol), mask, np.ones(9, bool), columns)
    is_qsipreps = includes_identity(columns)
    entities, suffix, _ = parse_name(path.name)
    if suffix == _QSIPREP_SUFFIX and "space" in entities and not is_qsipreps:
        raise DataError(
            f"{path} is named as QSIPrep's, but its matrices lack the identity, so their frame is "
            "not known. Give the file as QSIPrep wrote it, or --no-grad-dev"
        )
    frame = frame_to_scanner(grid.affine, "voxel" if is_qsipreps else "fsl").astype(np.float32)
    with blaming(path):
        return frame @ deviations(columns) @ frame.T
