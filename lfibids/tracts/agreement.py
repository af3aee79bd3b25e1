"""How well bundles agree with a scan's fibers, and the rigid move or turn that would help most.

A voxel's fibers have the axes d and the intra-axonal signal fractions zin. They give it the tensor

    A = Σ zin (d dᵀ - I/3),

and bundles whose points x have the tangents t get the *score*

    mean of tᵀ A(x) t.

It is high where bundles lie in white matter and run along its fibers. Moving the bundles changes x
and t together, whereas a wrong gradient table turns A and leaves its place. So the score can check
the bundles' place and the table apart. Tissue that has lost its fibers has A = 0, and pulls no way.
The method is this project's own. Positions are in scanner RAS, in mm.
"""

from typing import NamedTuple

import numpy as np
from nibabel.affines import apply_affine, from_matvec, voxel_sizes
from scipy import ndimage, optimize
from scipy.spatial.transform import Rotation

from lfibids.inference.core.batches import Arrays
from lfibids.physics.model import MAX_FIBERS
from lfibids.physics.sphere import unit

# With this many points, another sample of them changes the best move by some 0.2 mm.
_MOST_SCORED_POINTS = 12_000
# In mm: the σ of the Gaussians that smooth A for each pass of a search. The first lets a bundle
# feel its fibers from a centimetre away, and the second places it.
SHARPEST = 1.0
_SEARCH_SMOOTHING = (4.0, SHARPEST)
_NO_TURN = np.eye(3)
# The rows and columns of a symmetric tensor's six distinct entries.
_ROWS, _COLUMNS = np.triu_indices(3)


class Course(NamedTuple):
    """Points along some bundles."""

    points: np.ndarray  # (point, 3)
    tangents: np.ndarray  # (point, 3) unit vectors

    @classmethod
    def of(cls, curves: np.ndarray) -> "Course":
        """Take every point of (streamline, node, 3) `curves`."""
        return cls(curves.reshape(-1, 3), unit(np.gradient(curves, axis=1)).reshape(-1, 3))

    def moved(self, move: np.ndarray) -> "Course":
        """The same points after a (4, 4) rigid `move`, which may also mirror them."""
        return Course(apply_affine(move, self.points), self.tangents @ move[:3, :3].T)


class FiberField:
    """The tensors A of one scan, from the `maps` of the voxels in `mask`."""

    def __init__(self, maps: Arrays, mask: np.ndarray, affine: np.ndarray) -> None:
        zin = np.nan_to_num(maps["zin_mean"])
        axes = np.nan_to_num(maps["dir"]).reshape(-1, MAX_FIBERS, 3)
        tensors = np.einsum("vf,vfi,vfj->vij", zin, axes, axes)
        tensors -= zin.sum(1)[:, None, None] * np.eye(3) / 3
        # Only the box around the mask is kept, to save memory.
        (box,) = ndimage.find_objects(mask.astype(np.uint8))
        affine = affine @ from_matvec(np.eye(3), [side.start for side in box])
        mask = mask[box]
        # The channels are A's distinct entries, and then Σ zin.
        image = np.zeros((7, *mask.shape), np.float32)
        image[:, mask] = np.column_stack([tensors[:, _ROWS, _COLUMNS], zin.sum(1)]).T

        # Each voxel beyond the mask repeats the nearest within it. Else the edge of a scan that
        # lacks part of the brain would pull the bundles into what it has.
        spacing = voxel_sizes(affine)
        nearest = ndimage.distance_transform_edt(
            ~mask, spacing, return_distances=False, return_indices=True
        )
        image = image[:, nearest[0], nearest[1], nearest[2]]
        self._images = {0.0: image}
        for sigma in _SEARCH_SMOOTHING:
            self._images[sigma] = ndimage.gaussian_filter(
                image[:6], (0, *(sigma / spacing)), mode="nearest", truncate=3
            )
        self._mask = mask
        self._to_voxels = np.linalg.inv(affine)

    def inside(self, course: Course) -> np.ndarray:
        """Return whether each point lies in the mask."""
        indices = apply_affine(self._to_voxels, course.points).T
        return ndimage.map_coordinates(self._mask, indices, order=0, mode="grid-constant")

    def sample_inside(self, course: Course) -> Course:
        """Return a seeded sample of the points that lie in the mask, small enough for a search."""
        rows = np.random.default_rng(0).permutation(np.flatnonzero(self.inside(course)))
        rows = np.sort(rows[:_MOST_SCORED_POINTS])
        return Course(course.points[rows], course.tangents[rows])

    def tensors(self, course: Course, smoothing: float) -> np.ndarray:
        """Return A at each point, as (point, 3, 3). `smoothing` is 0, or one of the search's."""
        entries = self._interpolate(course, smoothing, channels=range(6)).T
        tensors = np.empty((len(entries), 3, 3))
        tensors[:, _ROWS, _COLUMNS] = tensors[:, _COLUMNS, _ROWS] = entries
        return tensors

    def score(self, course: Course, smoothing: float, turn: np.ndarray = _NO_TURN) -> float:
        """Return the mean of tᵀ R A Rᵀ t, where R is a `turn` of every fiber."""
        tangents = course.tangents @ turn
        tensors = self.tensors(course, smoothing)
        return float(np.einsum("pi,pij,pj->", tangents, tensors, tangents) / len(tangents))

    def agreement(self, course: Course, turn: np.ndarray = _NO_TURN) -> float:
        """Return the score over the most that so much zin could give, which suits any tissue.

        This is the mean of P₂(t·d) over the points' fibers, weighted by zin. It is 1 if every fiber
        runs along the bundles, and 0 by chance or if they meet no fiber.
        """
        zin = self._interpolate(course, 0.0, channels=[6]).mean()
        return float(1.5 * self.score(course, 0.0, turn) / zin) if zin > 0 else 0.0

    def _interpolate(
        self, course: Course, smoothing: float, channels: range | list[int]
    ) -> np.ndarray:
        indices = apply_affine(self._to_voxels, course.points).T
        image = self._images[smoothing]
        return np.array(
            [ndimage.map_coordinates(image[c], indices, order=1, mode="nearest") for c in channels]
        )


def place(field: FiberField, course: Course) -> tuple[np.ndarray, np.ndarray]:
    """Find the rigid move of the bundles, and the turn of the fibers, that score best together.

    The two are found in alternation, on ever sharper tensors. So a wrong table does not spoil the
    move. `course` is from `sample_inside`.

    Returns
    -------
    move : (4, 4)
    turn : (3, 3)
    """
    move = np.eye(4)
    for smoothing in _SEARCH_SMOOTHING:
        turn = _best_turn(field, course.moved(move), smoothing)
        move = _best_move(field, course.moved(move), turn, smoothing) @ move
    return move, _best_turn(field, course.moved(move), SHARPEST)


def _best_move(field: FiberField, course: Course, turn: np.ndarray, smoothing: float) -> np.ndarray:
    """Return the nearest (4, 4) rigid move at which the score has a maximum."""
    centre = course.points.mean(0)
    # With the angle times this radius, all six parameters are in mm.
    radius = np.sqrt(course.points.var(0).sum())

    def as_move(parameters: np.ndarray) -> np.ndarray:
        rotation = Rotation.from_rotvec(parameters[3:] / radius).as_matrix()
        return from_matvec(rotation, centre - rotation @ centre + parameters[:3])

    def cost(parameters: np.ndarray) -> float:
        # The factor brings the curvature near 1, which the optimiser's first step assumes.
        return -1000 * field.score(course.moved(as_move(parameters)), smoothing, turn)

    # The gradient is a finite difference over `eps` mm.
    options = {"eps": 0.02, "gtol": 0.03, "maxiter": 30}
    return as_move(optimize.minimize(cost, np.zeros(6), method="BFGS", options=options).x)


def _best_turn(field: FiberField, course: Course, smoothing: float) -> np.ndarray:
    """Return the rotation R of the fibers that scores best, of all rotations.

    An axis has no sign, so a flip of the table is a rotation too. The score is a quadratic form in
    R, whose moments are summed over the points only once.
    """
    dyads = course.tangents[:, :, None] * course.tangents[:, None]
    moments = np.tensordot(dyads, field.tensors(course, smoothing), (0, 0))
    moments /= np.abs(moments).max() or 1

    def score(turns: np.ndarray) -> np.ndarray:
        return np.einsum("...ia,...jb,ijab->...", turns, turns, moments, optimize=True)

    # No turn comes first, so that it wins a tie. The others are some 15° apart.
    starts = Rotation.concatenate([Rotation.identity(), Rotation.random(3000, rng=0)])
    start = starts[score(starts.as_matrix()).argmax()]
    best = optimize.minimize(
        lambda vector: -score((Rotation.from_rotvec(vector) * start).as_matrix()), np.zeros(3)
    )
    return (Rotation.from_rotvec(best.x) * start).as_matrix()
