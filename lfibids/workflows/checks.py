"""Checking all of a subject's input before anything is trained or fitted."""

import logging
from collections import deque
from dataclasses import replace
from pathlib import Path

import numpy as np

from lfibids.errors import DataError, NothingMatchedError
from lfibids.io.formats.images import open_image, read_mask, read_sigma
from lfibids.io.formats.text import blaming
from lfibids.io.formats.transforms import count_parameters
from lfibids.io.inputs.acquisition import open_acquisition, unfit_alone
from lfibids.io.inputs.anatomy import find_tissues, given_transform, read_tissues
from lfibids.io.inputs.encodings import unstated_shape
from lfibids.io.inputs.grad_dev import open_grad_dev
from lfibids.io.inputs.merging import merge_runs
from lfibids.io.inputs.priors import read_prior
from lfibids.io.inputs.scans import Scan
from lfibids.io.inputs.templates import spaces_of
from lfibids.physics.models import get_model
from lfibids.settings import Outputs, Settings
from lfibids.training.store import check_reach

logger = logging.getLogger(__name__)

# As measured, with a margin.
_BYTES_A_DISPLACEMENT, _BYTES_A_TEMPLATE_VOXEL, _BYTES_TO_REGISTER = 64, 160, 400 * 2**20
_RAW = (
    "The input is raw: motion and eddy currents were not corrected, and they bias every map. "
    "Preprocess it, for instance with QSIPrep"
)


def prepare_scans(scans: list[Scan], settings: Settings, *, merge: bool) -> list[Scan]:
    """The scans that can be fitted, merged if asked, with the warnings that they carry."""
    faults = [unfit_alone(scan.series[0], settings.selection, merging=merge) for scan in scans]
    if scans and all(faults):
        if all("b=0 volumes alone" in str(fault) for fault in faults):
            raise NothingMatchedError(
                f"{scans[0].series[0].bval} has no b above {settings.selection.b0_threshold:g}, "
                "and there is no other series. Check the file and --b0-threshold"
            )
        if len(scans) > 1:
            remedy = "Check the tables" if merge else "If they belong together, use --merge-runs"
            raise DataError(
                f"{scans[0].series[0].dwi} cannot be fitted: {faults[0]}. Nor can the subject's "
                f"other series. {remedy}"
            )
        faults = [None]  # opening it names the fault
    kept = []
    for scan, fault in zip(scans, faults, strict=True):
        if fault:
            logger.info("Skipping %s: %s", scan.series[0].dwi, fault)
        else:
            raw = (_RAW,) if scan.preprocessed is False else ()
            hints = tuple(filter(None, map(unstated_shape, scan.series)))
            kept.append(replace(scan, notes=scan.notes + raw + hints))
    return merge_runs(kept) if merge else kept


def check_scan(scan: Scan, settings: Settings, *, read_through: bool) -> int:
    """Raise what fitting would, and return the bytes of memory that it will need.

    `read_through` also decodes the images, which a scan that is loaded next does not need.
    """
    acquisition = open_acquisition(scan.series, settings.selection)
    grid, protocol = acquisition.grid, acquisition.protocol
    with blaming(scan.series[0].bval):
        training = settings.training
        prior = read_prior(training.prior)
        model = get_model(training.model, prior, training.revision, relaxes=protocol.relaxes)
        check_reach(model, protocol)
    cells = int(np.prod(grid.shape))
    mask = read_mask(scan.mask, grid, []) if scan.mask else np.ones(grid.shape, bool)
    voxels = int(mask.sum()) if scan.mask else cells // 3
    if settings.outputs.tractography and (tissues := find_tissues(scan)):
        read_tissues(tissues, grid)
    if isinstance(settings.noise.sigma, Path):
        read_sigma(settings.noise.sigma, grid)
    if scan.grad_dev:
        open_grad_dev(scan.grad_dev, grid, protocol)
    for image in acquisition.images if read_through else ():
        deque(image.read(), maxlen=0)

    outputs = settings.outputs
    each = 4 * len(protocol) + 2600 + 924 * outputs.save_odf
    each += 6 * settings.method.samples * outputs.save_samples
    denoising = 40 * len(protocol) * min(cells, 3 * voxels) * (settings.noise.denoise == "mppca")
    warping = _warping_memory(scan, outputs)
    largest = max(voxels * each + warping, denoising)
    return (700 + 100 * settings.threads) * 2**20 + largest + 30 * cells


def _warping_memory(scan: Scan, outputs: Outputs) -> int:
    """The bytes that the largest use of a template takes, from the files' headers."""
    sizes = [0]
    for space in spaces_of(scan, outputs.spaces):
        cells = int(np.prod(open_image(space.image).grid.shape))
        parameters = count_parameters(space.transform)
        sizes.append(_BYTES_A_DISPLACEMENT * parameters + _BYTES_A_TEMPLATE_VOXEL * cells)
    if outputs.atlas:
        transform = given_transform(scan, outputs.atlas.space)
        sizes.append(
            _BYTES_A_DISPLACEMENT * count_parameters(transform) if transform else _BYTES_TO_REGISTER
        )
    return max(sizes)
