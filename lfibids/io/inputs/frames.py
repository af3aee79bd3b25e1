"""Which frame a series' vectors are in, from the best evidence at hand."""

import logging

import numpy as np

from lfibids.errors import LfibidsError
from lfibids.io.formats.gradients import frame_to_scanner, read_gradients
from lfibids.io.formats.images import open_image
from lfibids.io.formats.text import beside
from lfibids.io.inputs.scans import Series
from lfibids.physics.sphere import axial_angle

logger = logging.getLogger(__name__)

_AGREEING = np.radians(5)  # motion correction turns vectors by less


def shown_frame(series: Series) -> str:
    """The frame in which the vectors agree with an MRtrix table beside the image, which is in
    scanner space. Without such a table, or where it cannot tell, the series' own frame."""
    if series.bval == series.bvec or not (table := beside(".b", series.dwi)):
        return series.frame
    given = read_gradients(series.bval, series.bvec, scaling="no").bvecs
    affine = open_image(series.dwi).grid.affine
    try:
        known = read_gradients(table, table, scaling="no").bvecs
    except LfibidsError:
        known = given[:0]
    both = given.any(1) & known.any(1) if len(known) == len(given) else np.zeros(0, bool)
    for frame in (series.frame, "fsl", "voxel", "scanner") if both.any() else ():
        turned = given @ frame_to_scanner(affine, frame).T
        if np.percentile(axial_angle(turned, known)[both], 90) < _AGREEING:
            logger.info("%s shows that the vectors are in the %s frame", table.name, frame)
            return frame
    if given.any():
        logger.warning(
            "%s does not agree with %s in any frame. Check both", table, series.bvec.name
        )
    return series.frame
