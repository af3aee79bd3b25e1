"""An estimate of the peak memory that fitting one scan takes, made before the scan is loaded.

    peak = the process + the image grid + max(voxel arrays + warping, denoising)

Denoising is over before the voxel arrays are made, so only the larger of the two counts. The
estimate decides how many subjects are fitted at once, and whether a scan is refused. Every size
is in bytes.
"""

import numpy as np

from lfibids.errors import MissingInputError
from lfibids.io.formats.images import Grid, open_image
from lfibids.io.formats.transforms import count_parameters
from lfibids.io.inputs.anatomy import given_transform
from lfibids.io.inputs.scans import Scan
from lfibids.io.inputs.templates import find_white_matter, spaces_of
from lfibids.settings import Outputs, Settings

# Allowances that do not depend on the scan: for the process with its libraries, and for the batch
# that each thread works on.
_PROCESS_BYTES = 700 * 2**20
_BYTES_PER_THREAD = 100 * 2**20
# An allowance for the whole images that are held while files are read and written.
_BYTES_PER_GRID_VOXEL = 30

# For each voxel in the mask: a float32 for each volume of the signal, and an allowance for the
# stages' arrays and the maps.
_BYTES_PER_MEASUREMENT = 4
_MAP_BYTES_PER_VOXEL = 2600
# `--save-odf` adds 231 harmonics as float32.
_ODF_BYTES_PER_VOXEL = 231 * 4
# `--save-samples` holds one parameter at a time: a float16 for each of three fibers.
_BYTES_PER_SAVED_SAMPLE = 3 * 2

# Placing bundles holds 30 float32 images of the box around the brain, which has twice its voxels.
_PLACEMENT_BYTES_PER_VOXEL = 2 * 30 * 4

# An allowance for MP-PCA's working copies of the series, for each voxel and volume.
_DENOISING_BYTES_PER_MEASUREMENT = 40
# The grid around a brain is taken to have this many voxels for each one in the brain. That gives
# the size of a mask that is still to be computed, and of the box that is denoised.
_GRID_VOXELS_PER_BRAIN_VOXEL = 3

# What warping takes: for each number in a transform, for each voxel of a template, and to register
# a scan that has no transform. These three were measured, and include a margin.
_BYTES_PER_TRANSFORM_PARAMETER = 64
_BYTES_PER_TEMPLATE_VOXEL = 160
_REGISTRATION_BYTES = 400 * 2**20


def estimate_memory(
    scan: Scan, settings: Settings, grid: Grid, mask: np.ndarray | None, volumes: int
) -> int:
    """Return the peak bytes of fitting a scan. `mask` is None if the fit will compute one."""
    outputs = settings.outputs
    grid_voxels = int(np.prod(grid.shape))
    brain_voxels = grid_voxels // _GRID_VOXELS_PER_BRAIN_VOXEL if mask is None else int(mask.sum())

    bytes_per_voxel = _BYTES_PER_MEASUREMENT * volumes + _MAP_BYTES_PER_VOXEL
    if outputs.save_odf:
        bytes_per_voxel += _ODF_BYTES_PER_VOXEL
    if outputs.save_samples:
        bytes_per_voxel += _BYTES_PER_SAVED_SAMPLE * settings.method.samples
    fitting = brain_voxels * bytes_per_voxel + _warping_memory(scan, outputs)

    if outputs.atlas or outputs.tracts:
        fitting += brain_voxels * _PLACEMENT_BYTES_PER_VOXEL

    denoising = 0
    if settings.noise.denoise == "mppca":
        denoised_voxels = min(grid_voxels, _GRID_VOXELS_PER_BRAIN_VOXEL * brain_voxels)
        denoising = _DENOISING_BYTES_PER_MEASUREMENT * volumes * denoised_voxels

    process = _PROCESS_BYTES + _BYTES_PER_THREAD * settings.threads
    return process + _BYTES_PER_GRID_VOXEL * grid_voxels + max(fitting, denoising)


def _warping_memory(scan: Scan, outputs: Outputs) -> int:
    """Return the bytes that the largest use of a template takes, from the files' headers."""
    sizes = [_transform_memory(scan, outputs.atlas.space)] if outputs.atlas else []
    for space in spaces_of(scan, outputs.spaces):
        template_voxels = int(np.prod(open_image(space.image).grid.shape))
        transform_bytes = _transform_memory(scan, space.name)
        sizes.append(transform_bytes + _BYTES_PER_TEMPLATE_VOXEL * template_voxels)
    return max(sizes, default=0)


def _transform_memory(scan: Scan, template: str) -> int:
    """Return the bytes of the dataset's transform to a template, or else of registering to it.

    This raises if the transform cannot be read, or the template has no image to register to.
    """
    if transform := given_transform(scan, template):
        return _BYTES_PER_TRANSFORM_PARAMETER * count_parameters(transform)
    try:
        find_white_matter(template)
    except MissingInputError as error:
        raise MissingInputError(
            f"{scan.series[0].dwi} has no transform to {template} in its subject's anat folder. "
            f"Preprocess it with QSIPrep for that template, or let lfibids register it: {error}"
        ) from error
    return _REGISTRATION_BYTES
