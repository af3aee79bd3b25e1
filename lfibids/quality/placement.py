"""What a scan's own fibers say of where its bundles lie, and of its gradient table.

The score is that of `tracts/agreement.py`. docs/validation/bundles.md measures each check on real
heads. A warning has no full stop at its end, for the page and the tables add their own.
"""

from collections.abc import Iterator, Mapping
from itertools import permutations, product

import numpy as np
from nibabel.affines import apply_affine, from_matvec, voxel_sizes
from scipy.spatial.transform import Rotation

from lfibids.io.formats.images import Grid
from lfibids.io.outputs.bundle_tables import BundlePlacement
from lfibids.tracts.agreement import SHARPEST, Course, FiberField, place
from lfibids.tracts.sides import swapped_pairs

# Fewer bundles than this cannot fix a move or a turn. Eight of an atlas's are placed to within 2 mm
# and 5° of all 45, and two are up to 4 mm and 12° off.
FEWEST_PLACING_BUNDLES = 8
# A bundle counts among them if this share of its points lie in the mask.
_LEAST_PLACING_INSIDE = 0.2
# In mm. Sound scans move by under half of this.
_NOTABLE_MOVE = 3.0
# In degrees. Sound scans ask for a turn of up to 3°, so this also catches every table that is 15°
# off.
_NOTABLE_TURN = 9.0
# An atlas that is rightly placed has an agreement of 0.43 or more. A move, a turn or a mirror
# that leaves bundles under this is no explanation of why they fit badly.
_LEAST_TELLING_AGREEMENT = 0.3
# In degrees. A known mistake is named as the cause of a turn if it comes this near to it.
_CAUSE_TOLERANCE = 7.0
# A mirror image must score higher by this share over the root of the number of bundles. One bundle
# may well fit the other hemisphere a tenth better by chance.
_MIRROR_ADVANTAGE = 0.2


def judge_placement(
    field: FiberField,
    curves: Mapping[str, np.ndarray],
    grid: Grid,
    table_to_scanner: np.ndarray,
    *,
    is_atlas: bool,
) -> BundlePlacement:
    """Find the move that an atlas needs, and warn of whatever does not fit the fibers.

    Parameters
    ----------
    field
        The scan's fibers.
    curves : mapping of (streamline, node, 3)
        The bundles, in scanner RAS.
    grid
        The scan's.
    table_to_scanner : (3, 3)
        How the vectors of the gradient table's file were taken into scanner RAS.
    is_atlas
        A person's own bundles are never moved, and are checked for being mirrored.
    """
    inside_shares = np.array([field.inside(Course.of(own)).mean() for own in curves.values()])
    if not inside_shares.any():
        return BundlePlacement(np.eye(4).tolist(), None, None, None, None, [])
    everywhere = Course.of(np.concatenate(list(curves.values())))
    course = field.sample_inside(everywhere)
    before = field.agreement(course)
    as_given = BundlePlacement(np.eye(4).tolist(), None, before, before, None, [])
    if mirrored := _mirror_warning(field, curves, everywhere, grid, is_atlas):
        return as_given._replace(warnings=[mirrored])
    if (inside_shares >= _LEAST_PLACING_INSIDE).sum() < FEWEST_PLACING_BUNDLES:
        return as_given

    move, turn = place(field, course)
    placed = course.moved(move)
    best_agreement = field.agreement(placed, turn)
    if best_agreement < _LEAST_TELLING_AGREEMENT:
        warning = (
            "THE BUNDLES DO NOT LIE AMONG THIS SCAN'S FIBERS. No move of them, and no turn of the "
            f"gradient table, gives an agreement above {best_agreement:.2f}. They were used as "
            "given. Check their space and their registration"
        )
        return as_given._replace(warnings=[warning])

    after = field.agreement(placed)
    distance = float(np.linalg.norm(placed.points - course.points, axis=1).mean())
    degrees = _degrees(turn)
    warnings = []
    if degrees > _NOTABLE_TURN:
        warnings.append(
            "THE GRADIENT TABLE IS PROBABLY WRONG. The fibers' agreement with the bundles would be "
            f"{best_agreement:.2f}, and not {after:.2f}, "
            f"{_cause_of_turn(turn, grid.affine, table_to_scanner)}. The table was used as given, "
            "so every direction and profile is off. Mend it, and fit the scan again"
        )
    if not is_atlas:
        if distance > _NOTABLE_MOVE:
            warnings.append(
                f"THE BUNDLES LIE {distance:.1f} MM FROM THEIR FIBERS, and were used as given. "
                "Check that they are in this scan's space"
            )
        return as_given._replace(table_turn=degrees, warnings=warnings)
    if distance > _NOTABLE_MOVE:
        warnings.append(
            f"The atlas lay {distance:.1f} mm from this scan's fibers, and was moved onto them. "
            "Check the registration to the template. Maps in the template's space use it as it is"
        )
    return BundlePlacement(move.tolist(), distance, before, after, degrees, warnings)


def _mirror_warning(
    field: FiberField, curves: Mapping[str, np.ndarray], course: Course, grid: Grid, is_atlas: bool
) -> str:
    """Warn if the bundles' mirror image fits the fibers clearly better, or their sides are swapped.

    The two hemispheres are much alike, so the names are the surer sign of a mirror between them.
    """
    evidence = ""
    if swapped := swapped_pairs(curves):
        left, right = swapped[0]
        evidence = f"{left} lies to the right of {right}"
    if not is_atlas and (axes := _better_mirror(field, course, grid, len(curves))):
        evidence = f"They follow this scan's fibers clearly better with {axes} reversed"
    if not evidence:
        return ""
    return (
        f"THE BUNDLES ARE PROBABLY MIRRORED. {evidence}. They were used as given. Check the axes "
        "of their files against the scan's"
    )


def _better_mirror(field: FiberField, course: Course, grid: Grid, bundle_count: int) -> str:
    """Return the axes whose reversal makes the bundles fit well and clearly better, if any does."""
    # A few thousand points are enough to rank the mirrors.
    rows = np.random.default_rng(0).permutation(len(course.points))[:8000]
    course = Course(course.points[rows], course.tangents[rows])
    given = field.sample_inside(course)
    score_to_beat = field.score(given, SHARPEST) if len(given.points) else 0
    score_to_beat *= 1 + _MIRROR_ADVANTAGE / np.sqrt(bundle_count)
    best_axes = ""
    for axes, mirror in _mirrors(grid):
        image = field.sample_inside(course.moved(mirror))
        # A mirror image that mostly leaves the scan could score well by chance.
        if len(image.points) <= 0.8 * len(given.points):
            continue
        score = field.score(image, SHARPEST)
        if score > score_to_beat and field.agreement(image) > _LEAST_TELLING_AGREEMENT:
            best_axes = axes
            score_to_beat = score
    return best_axes


def _mirrors(grid: Grid) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the (4, 4) mirrorings that a mistake in a file's axes makes, with those axes in words.

    They are of the scanner's axes, about its origin or the image's centre, and of the image's axes.
    """
    centre = apply_affine(grid.affine, (np.array(grid.shape) - 1) / 2)
    image_axes = grid.affine[:3, :3] / voxel_sizes(grid.affine)
    for signs in list(product((1, -1), repeat=3))[1:]:
        for axes, fixed_point in (
            (np.eye(3), 0 * centre),
            (np.eye(3), centre),
            (image_axes, centre),
        ):
            matrix = axes @ np.diag(signs) @ np.linalg.inv(axes)
            reversed_axes = [
                name for name, x in zip("xyz", matrix.diagonal(), strict=True) if x < 0
            ]
            yield (
                " and ".join(reversed_axes),
                from_matvec(matrix, fixed_point - matrix @ fixed_point),
            )


def _cause_of_turn(turn: np.ndarray, affine: np.ndarray, table_to_scanner: np.ndarray) -> str:
    """Return a clause on the mistake that best explains why the fibers need this `turn`.

    Each known mistake is a matrix that would have taken the table's vectors rightly into scanner
    RAS: its axes flipped or swapped, and taken as the scanner's or as the image's.
    """
    # The image's axes are the orthogonal matrix that is nearest to its affine.
    u, _, vt = np.linalg.svd(affine[:3, :3])
    image_axes = u @ vt
    arrangements = [
        (np.eye(3)[list(order)] * np.array(signs)[:, None])
        for order in permutations(range(3))
        for signs in ((1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1))
    ]
    needed = turn @ table_to_scanner

    # The table was read in one of the last two frames. The other differs if the image is oblique.
    for frame, words in (
        (table_to_scanner, "if the table's axes were taken as ({})"),
        (np.eye(3), "if the vectors were along the scanner's axes, as ({}) in RAS"),
        (image_axes, "if the vectors were along the axes of this oblique image, as ({})"),
    ):
        errors = [_degrees(needed @ (frame @ arranged).T) for arranged in arrangements]
        if min(errors) < _CAUSE_TOLERANCE:
            rows = arrangements[int(np.argmin(errors))]
            names = [f"{'-' * int(row.sum() < 0)}{'xyz'[np.abs(row).argmax()]}" for row in rows]
            return words.format(", ".join(names))
    axis = Rotation.from_matrix(turn).as_rotvec()
    name = ("left-right", "front-back", "vertical")[np.abs(axis).argmax()]
    return (
        f"if the vectors were turned by {_degrees(turn):.0f}°, mostly about the {name} axis. That "
        "happens when an image is rotated, as to AC-PC or to a T1w image, and its vectors are not"
    )


def _degrees(matrix: np.ndarray) -> float:
    """The angle by which an orthogonal matrix turns axes. Its negative turns them alike."""
    trace = np.trace(matrix) * np.linalg.det(matrix)
    return float(np.degrees(np.arccos(np.clip((trace - 1) / 2, -1, 1))))
