"""What a comparison of people needs of one person's bundle: its signal, not its posterior means.

Posterior means shrink a change, spread it over what the data cannot tell apart, and move with the
noise level. So the signal of every usable voxel along the bundle is reduced to linear features,
whether or not a fiber was found there: disease hides fibers. The same reduction of the signal's
slopes gives the features' *response* to each possible change, in the tissue or in the anatomy.
"""

from typing import NamedTuple

import numpy as np

from lfibids.inference.core.basis import prior_basis
from lfibids.inference.core.batches import BATCH, Arrays, take
from lfibids.inference.core.flags import UNUSABLE
from lfibids.inference.stages import Stages
from lfibids.physics.model import MAX_FIBERS
from lfibids.physics.models import get_model
from lfibids.physics.rician import amplitude_from_mean
from lfibids.physics.sphere import unit
from lfibids.tracts.geometry import NODES
from lfibids.tracts.partial_volume import ANATOMY, PartialVolume
from lfibids.tracts.points import MAX_ANGLE, BundlePoints, nearest_fiber, row_volume
from lfibids.tracts.reduction import Reduction
from lfibids.training.response import sample_slopes, with_few_samples

BLOCK = 5  # nodes
BLOCKS = NODES // BLOCK
# Where this share of the nearby points has a second fiber, each voxel's own can be believed.
_CROSSING = 0.3
# The tissue's slopes are taken in this many voxels of a block. A study averages them over people.
_SLOPES_A_BLOCK = 6
# Two axes that are closer than 30° could not be told apart, and the second is set at right angles.
_COLLINEAR = np.cos(np.radians(30))
# Where nothing crosses, this little weight against the bundle's own axis picks one across it.
_TIE_BREAK = 0.01
# The arrays that a voxel's signal and its fitted floor come from.
_FITTED = (
    *("signal", "reference", "sigma", "noise", "noise_flags"),
    *("directions", "mean_scores", "curve_scores", "fan_axes", "fan_scores"),
)


class BundleFeatures(NamedTuple):
    """Means over each block of nodes; NaN where a block has nothing to give them."""

    features: np.ndarray  # (block, feature)
    responses: np.ndarray  # (block, change, feature) for a unit of each change
    changes: np.ndarray  # their names
    crossing: np.ndarray  # (block,) the share of the points that have a fiber across the bundle


class _Cells(NamedTuple):
    """A cell is all of one block's points in one voxel."""

    voxel: np.ndarray
    block: np.ndarray
    points: np.ndarray  # how many
    tangent: np.ndarray  # (cell, 3) their mean axis


class FeatureMaker:
    """Makes the features of any bundle in one scan, whose `voxels` are fitted as far as `demix`."""

    def __init__(
        self, stages: Stages, voxels: Arrays, mask: np.ndarray, affine: np.ndarray
    ) -> None:
        protocol = stages.protocol
        self.rows = row_volume(mask, voxels["noise_flags"] & UNUSABLE == 0)
        self._stages, self._voxels = with_few_samples(stages), voxels
        # The latest model's basis serves every model, so that features mean the same in all fits.
        latest = get_model("smwatson", stages.model.prior, relaxes=protocol.relaxes)
        basis = stages.networks.basis if stages.model == latest else prior_basis(latest, protocol)
        self._reduce = Reduction(protocol, basis)
        self._anatomy = PartialVolume(latest, protocol, voxels, mask, self.rows, affine)

    def __call__(self, points: BundlePoints) -> BundleFeatures:
        cells = _cells(points)
        fiber, angle = nearest_fiber(self._voxels, cells.voxel, cells.tangent)
        followed = angle <= MAX_ANGLE
        axes, crossed = _axes(self._voxels, cells, np.where(followed, fiber, -1))

        reduced = []  # (cell, 1 + change of anatomy, feature)
        for start in range(0, len(axes), BATCH):
            voxel = cells.voxel[start : start + BATCH]
            signals = [self._signal(voxel)[:, None], self._anatomy.slopes(voxel)]
            reduced.append(
                self._reduce(axes[start : start + BATCH], np.concatenate(signals, axis=1))
            )
        means = _block_means(np.concatenate(reduced), cells.block, cells.points)
        names = [f"anatomy_{name}" for name in ANATOMY]
        responses = dict(zip(names, means[:, 1:].swapaxes(0, 1), strict=True))
        if followed.any():
            responses = self._tissue_responses(cells, axes, fiber, followed) | responses
        return BundleFeatures(
            means[:, 0],
            np.stack(list(responses.values()), axis=1),
            np.array(list(responses)),
            _block_means(crossed, cells.block, cells.points),
        )

    def _signal(self, voxel: np.ndarray) -> np.ndarray:
        """(voxel, weighted volume) S/S0, without the Rician floor."""
        stages = self._stages
        fitted = take({name: x for name, x in self._voxels.items() if name in _FITTED}, voxel)
        signal = stages.normalised(fitted)[:, stages.protocol.weighted]
        if stages.rician:
            # The floor is taken from the fit: a single value would not show how near to it it is.
            mean = stages.design.refine.predict(fitted)
            sigma = np.clip(fitted["sigma"] / fitted["reference"], 1e-4, fitted["noise"])[:, None]
            signal -= mean - sigma * amplitude_from_mean(mean / sigma)
        return signal

    def _tissue_responses(
        self, cells: _Cells, axes: np.ndarray, fiber: np.ndarray, followed: np.ndarray
    ) -> Arrays:
        """(block, feature) for each change, from a few of the cells that a fiber follows."""
        chosen = np.concatenate(
            [
                _spread_over(np.flatnonzero(followed & (cells.block == block)), cells.points)
                for block in np.unique(cells.block[followed])
            ]
        )
        slopes = sample_slopes(self._stages, take(self._voxels, cells.voxel[chosen]), fiber[chosen])
        signals = np.stack(list(slopes.values()), axis=1)[..., self._stages.protocol.weighted]
        reduced = self._reduce(axes[chosen], signals)
        means = _block_means(reduced, cells.block[chosen], np.ones(len(chosen)))
        # The features also average over cells that hold none of the bundle, and cannot respond.
        means *= _block_means(followed, cells.block, cells.points)[:, None, None]
        return dict(zip(slopes, means.swapaxes(0, 1), strict=True))


def _cells(points: BundlePoints) -> _Cells:
    keys = points.voxel.astype(np.int64) * BLOCKS + points.node // BLOCK
    keys, first, cell, sizes = np.unique(
        keys, return_index=True, return_inverse=True, return_counts=True
    )
    # A tangent has no sign, so each is turned towards its cell's first before they are summed.
    agrees = (points.tangent * points.tangent[first][cell]).sum(1) >= 0
    turned = np.where(agrees[:, None], points.tangent, -points.tangent)
    tangent = np.column_stack([np.bincount(cell, component) for component in turned.T])
    return _Cells(keys // BLOCKS, keys % BLOCKS, sizes, unit(tangent).astype(np.float32))


def _axes(voxels: Arrays, cells: _Cells, fiber: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(cell, 2, 3) the bundle's axis and the crossing one's, and which cells have such a fiber.

    `fiber` is the one that follows the bundle, or -1, where the tangent stands for it. A cell with
    no crossing fiber takes its neighbours'. Whether a weak one is found depends on the noise, and
    must not show in the features.
    """
    each, places = np.arange(len(fiber)), np.arange(MAX_FIBERS)
    directions = voxels["directions"][cells.voxel]
    along = np.where(fiber[:, None] >= 0, directions[each, fiber], cells.tangent)
    is_other = (places < voxels["count"][cells.voxel, None]) & (places != fiber[:, None])
    strength = np.where(is_other, voxels["curve_scores"][cells.voxel, :, 0], -np.inf)
    across = directions[each, strength.argmax(1)]
    crossed = is_other.any(1)

    second = np.empty_like(along)
    for block in np.unique(cells.block):
        here = cells.block == block
        near = np.abs(cells.block - block) <= 1
        scatter = across[near & crossed].T @ across[near & crossed]
        scatter -= _TIE_BREAK * along[near].T @ along[near] / near.sum()
        usual = np.linalg.eigh(scatter).eigenvectors[:, -1]
        is_crossing = np.average(crossed[near], weights=cells.points[near]) > _CROSSING
        second[here] = np.where((crossed[here] & is_crossing)[:, None], across[here], usual)
    cosine = (along * second).sum(1, keepdims=True)
    second = np.where(np.abs(cosine) > _COLLINEAR, unit(second - cosine * along), second)
    return np.stack([along, second], axis=1), crossed


def _spread_over(cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """A systematic sample of `cells`, in proportion to their numbers of `points`."""
    totals = points[cells].cumsum()
    stops = (np.arange(_SLOPES_A_BLOCK) + 0.5) / _SLOPES_A_BLOCK * totals[-1]
    return cells[np.searchsorted(totals, stops)]


def _block_means(values: np.ndarray, block: np.ndarray, weights: np.ndarray) -> np.ndarray:
    members = (block == np.arange(BLOCKS)[:, None]) * weights
    with np.errstate(invalid="ignore"):
        return np.tensordot(members / members.sum(1, keepdims=True), values, 1).astype(np.float32)
