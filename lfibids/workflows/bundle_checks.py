"""Checking a subject's bundles before anything is fitted."""

import logging

import numpy as np

from lfibids.errors import DataError, LfibidsError, MissingInputError
from lfibids.io.formats.images import open_image, read_mask
from lfibids.io.formats.transforms import count_parameters
from lfibids.io.inputs.anatomy import given_transform
from lfibids.io.inputs.bundles import find_bundles, read_bundles
from lfibids.io.inputs.scans import Scan
from lfibids.io.inputs.templates import find_white_matter
from lfibids.settings import Outputs
from lfibids.tracts.geometry import align
from lfibids.tracts.points import LEAST_INSIDE, row_volume, rows_at

logger = logging.getLogger(__name__)

# This many streamlines of a bundle show well enough whether it lies in the scan.
_SAMPLED = 20


def check_bundles(scans: list[Scan], outputs: Outputs) -> None:
    """Refuse a subject only if no bundle fits any of their scans. Lesser faults are warnings."""
    if outputs.atlas:
        for scan in scans:
            if transform := given_transform(scan, outputs.atlas.space):
                count_parameters(transform)
            else:
                find_white_matter(outputs.atlas.space)
    if not outputs.tracts:
        return
    faults = [fault for scan in scans if (fault := _why_none_fits(scan, outputs))]
    if len(faults) == len(scans):
        raise faults[0]
    for fault in faults:
        logger.warning("A scan gets its maps and no profiles: %s", fault)


def _why_none_fits(scan: Scan, outputs: Outputs) -> LfibidsError | None:
    files = find_bundles(outputs.tracts, scan)
    if not files:
        return MissingInputError(
            f"no bundle in {', '.join(map(str, outputs.tracts))} belongs to {scan.name}. Check "
            "--tracts, and the subject, session and space in the files' names and folders"
        )
    found = read_bundles(files, _SAMPLED, outputs.bundles)
    if not (found.bundles or found.skipped):
        return MissingInputError(
            f"--bundles matches no bundle of {scan.name}. It has {', '.join(found.all_names)}"
        )
    grid = open_image(scan.series[0].dwi).grid
    rows = row_volume(read_mask(scan.mask, grid, []) if scan.mask else np.ones(grid.shape, bool))
    faults = list(found.skipped.values())
    for source, lines in found.bundles.values():
        inside = (rows_at(rows, grid.affine, align(lines)) >= 0).mean()
        if inside < LEAST_INSIDE:
            faults.append(
                f"{source}: {1 - inside:.0%} of the bundle lies outside the diffusion image or its "
                "mask. Give streamlines in this subject's diffusion space, in scanner millimetres"
            )
    if len(faults) == len(found.bundles) + len(found.skipped):
        return DataError(faults[0])
    for fault in faults:
        logger.warning("Skipping a bundle: %s", fault)
    for pattern in found.unmatched:
        logger.warning("--bundles %r matches no bundle of %s", pattern, scan.name)
    return None
