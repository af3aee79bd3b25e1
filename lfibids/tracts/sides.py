"""Left and right: bundles that hold both sides, and pairs of bundles that lie on the wrong ones.

Curves are (streamline, node, 3) in RAS mm, so x rises to the right.
"""

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from lfibids.tracts.geometry import align

# A bundle is two if each side has at least this share of its streamlines,
_LEAST_SIDE_SHARE = 0.15
# and if this share of the streamlines keep to their side. Such a one has its centre nearer to its
# side's than to the midline, unlike those of a bundle that runs along the midline. And it does not
# reach so many mm into the other side, as those of a commissure do.
_LEAST_APART_SHARE = 0.85
_CROSSING_REACH = 5.0
# In mm. Two sides whose centres are nearer than this share their voxels, and stay one bundle.
_LEAST_SIDE_SEPARATION = 8.0

# How tools write a bundle's side in its label: ArcuateL, AFleft, LeftArcuate, lhcst.
_SIDE_SPELLINGS = (
    (r"L$", "R"),
    (r"left$", "right"),
    (r"Left$", "Right"),
    (r"lh$", "rh"),
    (r"^left", "right"),
    (r"^Left", "Right"),
    (r"^lh", "rh"),
)


def left_right_pairs(labels: Iterable[str]) -> list[tuple[str, str]]:
    """Return the (left, right) pairs of labels that differ in their side alone."""
    present = list(labels)
    pairs = []
    for label in present:
        for left_pattern, right_word in _SIDE_SPELLINGS:
            partner, replacements = re.subn(left_pattern, right_word, label)
            if replacements and partner in present:
                pairs.append((label, partner))
    return pairs


def swapped_pairs(curves: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
    """Return the pairs in which the bundle that is named left lies on the right, if most do.

    A few may lie so rightly, since some bundles cross over and are named for where they start.
    """
    pairs = left_right_pairs(curves)
    swapped = [
        (left, right)
        for left, right in pairs
        if curves[left][..., 0].mean() - curves[right][..., 0].mean() > _LEAST_SIDE_SEPARATION
    ]
    return swapped if len(swapped) > len(pairs) / 2 else []


def align_by_side(
    bundles: Mapping[str, Sequence[np.ndarray]], midline: float
) -> dict[str, np.ndarray]:
    """Put each bundle's streamlines on common nodes, and make two of one that holds both sides.

    A node of such a bundle would average two places, and lie in neither. Its halves take its label,
    less any final LR, with L and R added. `midline` is the x between the hemispheres.
    """
    aligned = {}
    for label, streamlines in bundles.items():
        curves = align(streamlines)
        if not _holds_both_sides(curves[..., 0] - midline):
            aligned[label] = curves
            continue
        stem = re.sub(r"(?<=.)(LR|RL)$", "", label)
        while f"{stem}L" in bundles or f"{stem}R" in bundles:
            stem += "Half"
        is_left = curves[..., 0].mean(1) < midline
        aligned[f"{stem}L"] = align(list(curves[is_left]))
        aligned[f"{stem}R"] = align(list(curves[~is_left]))
    return aligned


def _holds_both_sides(x: np.ndarray) -> bool:
    """Whether streamlines whose (streamline, node) `x` is from the midline form two bundles."""
    offsets = x.mean(1)
    is_left = offsets < 0
    if not _LEAST_SIDE_SHARE <= is_left.mean() <= 1 - _LEAST_SIDE_SHARE:
        return False
    left = np.median(offsets[is_left])
    right = np.median(offsets[~is_left])
    is_apart = offsets / np.where(is_left, left, right) > 0.5
    is_apart &= np.minimum(x.max(1), -x.min(1)) < _CROSSING_REACH
    return bool(right - left > _LEAST_SIDE_SEPARATION and is_apart.mean() >= _LEAST_APART_SHARE)
