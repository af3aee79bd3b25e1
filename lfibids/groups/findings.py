"""From stretches that differ to findings: those that share their cause become one."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from lfibids.groups.explanation import NONE, Candidate
from lfibids.physics.sphere import unit
from lfibids.tracts.points import MAX_ANGLE

DIFFUSE, FOCAL, ANATOMY = "diffuse", "focal", "anatomy"

# Two points within this many mm lie in the same voxel, or in the next.
_NEAR = 3.0
# Two stretches overlap if this share of either's points is near the other.
_OVERLAP = 0.2
# Of a point's nearest neighbours in the other stretch, this many are tried for a like direction.
_TRIED = 4
# A stretch that no single change explains counts for this much beside one that has a name.
_UNEXPLAINED = 2 / 3


class Stretch(NamedTuple):
    bundle: str
    first_node: int
    last_node: int
    p: float
    strength: float  # its largest statistic, which orders those whose p is the least possible
    candidates: list[Candidate]
    change: str  # the likeliest that has a name, in the tissue or in the anatomy
    values: np.ndarray  # (person,) their amount of that change, adjusted; NaN if they lack it
    is_explained: bool = True  # whether a single change fits all of it, and not just its core

    @property
    def nodes(self) -> slice:
        return slice(self.first_node, self.last_node + 1)

    @property
    def middle(self) -> int:
        return (self.first_node + self.last_node) // 2


class Finding(NamedTuple):
    kind: str
    stretches: list[Stretch]  # the clearest first


def focal_findings(
    stretches: list[Stretch], curves: Mapping[str, np.ndarray]
) -> tuple[list[Finding], list[Stretch]]:
    """The findings, and the stretches that only echo one of them.

    No voxel can tell apart bundles that run through the same fibers, so they are one finding. A
    large change also upsets the features of the bundles that cross it, and raises their share. So a
    stretch across a clearer one is an echo, unless a change in its own tissue explains it.
    """
    stretches = sorted(stretches, key=lambda x: -_clarity(x))
    near, parallel = _overlaps(stretches, curves)
    is_echo = np.zeros(len(stretches), bool)
    for i, stretch in enumerate(stretches):
        clearer = np.flatnonzero(~is_echo[:i])
        only_across = near[i, clearer].any() and not parallel[i, clearer].any()
        is_echo[i] = only_across and (_is_unexplained(stretch) or stretch.change == "share")
    kept = np.flatnonzero(~is_echo)
    findings = _joined(FOCAL, [stretches[i] for i in kept], parallel[np.ix_(kept, kept)])
    return findings, [stretches[i] for i in np.flatnonzero(is_echo)]


def anatomy_findings(
    stretches: list[Stretch], focal: list[Stretch], curves: Mapping[str, np.ndarray]
) -> list[Finding]:
    """One for each place, but for those where a `focal` change already accounts for a
    difference."""
    stretches = sorted(stretches, key=lambda x: (x.p, -x.strength))
    near = _overlaps(stretches + focal, curves)[0] if stretches else np.zeros((0, 0), bool)
    kept = np.flatnonzero(~near[: len(stretches), len(stretches) :].any(1))
    return _joined(ANATOMY, [stretches[i] for i in kept], near[np.ix_(kept, kept)])


def _clarity(stretch: Stretch) -> float:
    """Orders stretches by how likely each is to be a cause, and not an echo."""
    best = stretch.candidates[0]
    if best.parameter == "share" and best.effect > 0:
        return 0
    return stretch.strength * (_UNEXPLAINED if _is_unexplained(stretch) else 1)


def _is_unexplained(stretch: Stretch) -> bool:
    return stretch.candidates[0].parameter == NONE or not stretch.is_explained


def _joined(kind: str, stretches: list[Stretch], linked: np.ndarray) -> list[Finding]:
    labels = connected_components(linked, directed=False)[1] if stretches else []
    return [
        Finding(kind, [x for x, own in zip(stretches, labels, strict=True) if own == label])
        for label in dict.fromkeys(labels)
    ]


def _overlaps(
    stretches: list[Stretch], curves: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """(stretch, stretch) which lie in the same voxels, and which of those run the same way."""
    parts = [curves[stretch.bundle][:, stretch.nodes] for stretch in stretches]
    points = [part.reshape(-1, 3) for part in parts]
    tangents = [unit(np.gradient(part, axis=1)).reshape(-1, 3) for part in parts]
    shares = np.zeros((2, len(parts), len(parts)))
    for j, tree in enumerate(map(KDTree, points)):
        for i in range(len(parts)):
            distance, nearest = tree.query(points[i], _TRIED, distance_upper_bound=_NEAR)
            is_near = np.isfinite(distance)
            cosine = np.abs((tangents[j][nearest * is_near] * tangents[i][:, None]).sum(2))
            is_parallel = is_near & (cosine >= np.cos(np.radians(MAX_ANGLE)))
            shares[:, i, j] = is_near.any(1).mean(), is_parallel.any(1).mean()
    near, parallel = np.maximum(shares, shares.swapaxes(1, 2)) >= _OVERLAP
    return near, parallel
