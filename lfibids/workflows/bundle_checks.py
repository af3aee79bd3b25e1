"""Checking a subject's bundles before anything is fitted, so that a wrong file fails early."""

import logging

import numpy as np

from lfibids.errors import DataError, LfibidsError, MissingInputError
from lfibids.inference.scan.voxel_rows import row_volume
from lfibids.io.formats.images import open_image, read_mask
from lfibids.io.inputs.bundles import FoundBundles, find_bundles, read_bundles
from lfibids.io.inputs.scans import Scan
from lfibids.settings import Outputs
from lfibids.tracts.geometry import align
from lfibids.tracts.points import LEAST_INSIDE, rows_at

logger = logging.getLogger(__name__)

# This many streamlines of a bundle show well enough whether it lies in the scan.
_STREAMLINES_CHECKED = 20


def check_bundles(scans: list[Scan], outputs: Outputs) -> None:
    """Check one subject's bundles from `--tracts`.

    The subject is refused only if none of their scans has a usable bundle. Lesser
    faults are logged as warnings.
    """
    if not outputs.tracts:
        return
    errors = []
    for scan in scans:
        if error := _check_tracts(scan, outputs):
            errors.append(error)
    if len(errors) == len(scans):
        raise errors[0]
    for error in errors:
        logger.warning("A scan gets its maps and no profiles: %s", error)


def _check_tracts(scan: Scan, outputs: Outputs) -> LfibidsError | None:
    """Return why the scan has no usable bundle. If it has one, warn of those that are skipped."""
    files = find_bundles(outputs.tracts, scan)
    if not files:
        return MissingInputError(
            f"no bundle in {', '.join(map(str, outputs.tracts))} belongs to {scan.name}. Check "
            "--tracts, and the subject, session and space in the files' names and folders"
        )
    selected = read_bundles(files, _STREAMLINES_CHECKED, outputs.bundles)
    bundle_count = len(selected.bundles) + len(selected.skipped)
    if bundle_count == 0:
        return MissingInputError(
            f"--bundles matches no bundle of {scan.name}. It has {', '.join(selected.all_names)}"
        )
    faults = [*selected.skipped.values(), *_describe_bundles_outside(scan, selected)]
    if len(faults) == bundle_count:
        return DataError(faults[0])
    for fault in faults:
        logger.warning("Skipping a bundle: %s", fault)
    for pattern in selected.unmatched:
        logger.warning("--bundles %r matches no bundle of %s", pattern, scan.name)
    return None


def _describe_bundles_outside(scan: Scan, selected: FoundBundles) -> list[str]:
    """Return a message for each bundle that has too few of its points in the scan's mask."""
    grid = open_image(scan.series[0].dwi).grid
    mask = read_mask(scan.mask, grid, []) if scan.mask else np.ones(grid.shape, bool)
    voxel_rows = row_volume(mask)
    messages = []
    for source, streamlines in selected.bundles.values():
        is_inside = rows_at(voxel_rows, grid.affine, align(streamlines)) >= 0
        share_inside = is_inside.mean()
        if share_inside < LEAST_INSIDE:
            messages.append(
                f"{source}: {1 - share_inside:.0%} of the bundle lies outside the diffusion image "
                "or its mask. Give streamlines in this subject's diffusion space, in scanner "
                "millimetres and not mirrored, as LPS coordinates are"
            )
    return messages
