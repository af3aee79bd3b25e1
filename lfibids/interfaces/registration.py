"""A fitted scan's transform to a template: the dataset's own, or else one that is made for it."""

import logging
from pathlib import Path

import numpy as np
from nibabel.affines import voxel_sizes

from lfibids.errors import DataError
from lfibids.interfaces.derivatives import Fit
from lfibids.io.formats.images import open_image
from lfibids.io.formats.transforms import write_warp
from lfibids.io.inputs.anatomy import given_transform
from lfibids.io.inputs.scans import Scan
from lfibids.io.inputs.templates import find_white_matter
from lfibids.tracts.registration import Volume, match, register, white_matter_image

logger = logging.getLogger(__name__)

# A registration is kept on every second voxel of the template, which is ample for so smooth a warp.
_WARP_STRIDE = 2
# The least correlation of a registered scan's white matter with the template's. Real heads have 0.7
# or more.
_LEAST_MATCH = 0.5
# In mm. A scan that spans less along any of its axes could lie almost anywhere in the template.
_LEAST_REGISTERED_SPAN = 30.0


def transform_to(fit: Fit, scan: Scan, template: str) -> Path:
    """Return the dataset's transform, or else the fit's own, which is made once and kept."""
    if given := given_transform(scan, template):
        return given
    path = fit.files.transform(template)
    # An earlier fit's transform was removed when this one's maps were written.
    if path.exists():
        return path

    spans = np.ptp(np.argwhere(fit.mask), axis=0) * voxel_sizes(fit.grid.affine)
    if spans.min() < _LEAST_REGISTERED_SPAN:
        raise _cannot_register(scan, template, f"its mask spans only {spans.min():.0f} mm")
    logger.info("The dataset has no transform to %s, so the scan is registered to it", template)
    image = open_image(find_white_matter(template))
    white_matter = Volume(np.nan_to_num(next(image.read())).astype(float), image.grid.affine)
    own = Volume(white_matter_image(fit.maps, fit.mask), fit.grid.affine)
    # (x, y, z, 3) where each voxel of the template lies in the scan.
    targets = register(own, fit.mask, white_matter)
    correlation = match(own, fit.mask, white_matter, targets)
    logger.info("Their white matter correlates by %.2f", correlation)
    if not correlation >= _LEAST_MATCH:
        reason = f"their white matter correlates by only {correlation:.2f}"
        raise _cannot_register(scan, template, reason)

    coarse_targets = targets[::_WARP_STRIDE, ::_WARP_STRIDE, ::_WARP_STRIDE]
    coarse_affine = white_matter.affine @ np.diag([_WARP_STRIDE, _WARP_STRIDE, _WARP_STRIDE, 1])
    return write_warp(path, coarse_targets, coarse_affine)


def _cannot_register(scan: Scan, template: str, reason: str) -> DataError:
    return DataError(
        f"{scan.series[0].dwi} cannot be registered to {template}: {reason}. Its own maps were "
        "written. Check its mask and that the template suits it, or preprocess it with QSIPrep, "
        "which makes a transform from the T1w image"
    )
