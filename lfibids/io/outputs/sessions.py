"""Each person's difference between two sessions, taken at the same points of each bundle."""

from collections.abc import Mapping, Sequence

import numpy as np

from lfibids.errors import DataError, UsageError
from lfibids.groups.profiles import Cohort
from lfibids.io.formats.images import open_image
from lfibids.io.outputs.bundle_features import FEATURES, Geometry
from lfibids.io.outputs.bundle_tables import FOLLOWED
from lfibids.io.outputs.cohorts import Example, read_cohorts, read_example
from lfibids.io.outputs.derivatives import FitFiles
from lfibids.io.outputs.group_tracts import session_of
from lfibids.tracts.features import BLOCKS
from lfibids.tracts.points import row_volume, rows_at

# A block's mean is over the points that the scan covers. If one session covers this much more of
# them than the other, the two means are of different tissue, and the block is left out.
_UNEVEN_COVERAGE = 0.15
# Template points that agree to this many mm are the same.
_SAME_POINT = 0.01


def in_two_sessions(
    fitted: Mapping[str, list[FitFiles]], sessions: Sequence[str]
) -> dict[str, list[FitFiles]]:
    """Each subject's scans of these `sessions` alone."""
    present = sorted({session_of(files) for scans in fitted.values() for files in scans} - {""})
    if absent := [session for session in sessions if session not in present]:
        raise UsageError(
            f"--within: no fit with bundles is of ses-{absent[0]}. The fits' sessions are "
            f"{', '.join(present) or 'none'}. Name two of them"
        )
    return {
        subject: [files for files in scans if session_of(files) in sessions]
        for subject, scans in fitted.items()
    }


def read_differences(
    people: Sequence[Sequence[FitFiles]], sessions: Sequence[str], spans: Mapping[str, np.ndarray]
) -> tuple[dict[str, Cohort], dict[str, Example]]:
    """As `read_cohorts`, but the features are the first session's less the second's."""
    visits = [[x for x in scans if session_of(x) == name] for name in sessions for scans in people]
    cohorts, examples = read_cohorts(visits, spans)
    for bundle, cohort in cohorts.items():
        first, second = np.split(cohort.features, 2)
        cohorts[bundle] = cohort._replace(features=first - second)
    for person, scans in enumerate(people):
        for bundle, is_uneven in _uneven_blocks(scans, spans).items():
            cohorts[bundle].features[person, is_uneven] = np.nan
    return cohorts, examples


def _uneven_blocks(
    scans: Sequence[FitFiles], spans: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """For each bundle, (block,) where one person's scans do not cover the same points."""
    first_seen: dict[str, Example] = {}
    coverages: dict[str, list[np.ndarray]] = {}
    for files in scans:
        bundles = [bundle for bundle in files.bundles(FEATURES) if bundle in spans]
        examples = {bundle: read_example(files, bundle, spans[bundle]) for bundle in bundles}
        for bundle, example in examples.items():
            _require_same_points(first_seen.setdefault(bundle, example), example, bundle)
        # Format 2 has no such image. It is NaN where no point of any bundle was usable.
        if files.path(FOLLOWED).exists():
            image = open_image(files.path(FOLLOWED))
            rows = row_volume(np.isfinite(next(image.read())))
            for bundle, (_, geometry) in examples.items():
                inside = rows_at(rows, image.grid.affine, geometry.curves) >= 0
                coverages.setdefault(bundle, []).append(inside.mean(0).reshape(BLOCKS, -1).mean(1))
    return {
        bundle: np.min(shares, axis=0) < (1 - _UNEVEN_COVERAGE) * np.max(shares, axis=0)
        for bundle, shares in coverages.items()
    }


def _require_same_points(first: Example, second: Example, bundle: str) -> None:
    if not _have_same_points(first.geometry, second.geometry):
        raise DataError(
            f"{first.files.tract(bundle, FEATURES)} and {second.files.tract(bundle, FEATURES)} are "
            "not from the same points of one atlas, so their difference is no change in the "
            "person. Fit both sessions with the same --atlas and --max-streamlines"
        )


def _have_same_points(first: Geometry, second: Geometry) -> bool:
    """Streamlines that were tracked in each session have no template, and cannot be checked."""
    if not first.template and not second.template:
        return True
    one, other = first.template_curves, second.template_curves
    if first.template != second.template or one.shape != other.shape:
        return False
    return np.allclose(one, other, atol=_SAME_POINT)
