"""The features of one person's bundle, on which people are compared, and their responses.

People are compared on the signal and not on posterior means. Posterior means shrink a change,
spread it over parameters that the data cannot tell apart, and move with the noise level. The method
is this project's own; docs/groups.md says how the group level uses it.

1. The bundle is divided into blocks of five nodes, and each block into one cell for each voxel
   (`cells.py`). Every usable voxel counts, whether or not a fiber was found there, since disease
   hides fibers.
2. Each cell's signal s = S/S0 is reduced to a few linear *features* f = R s: its spherical mean,
   and its anisotropy along the bundle and along what crosses it (`reduction.py`).
3. R is linear, so a small change θ moves the features by R ∂s/∂θ for each unit. That is the
   features' *response* to θ. A change is one of the tissue, such as the bundle's `awf`
   (`physics/changes.py`), or one of the anatomy, such as CSF that advances (`partial_volume.py`).
4. Features and responses are averaged over each block's points.

The results are features (block, feature) and responses (block, change, feature).
"""

from typing import NamedTuple

import numpy as np

from lfibids.inference.core.basis import prior_basis
from lfibids.inference.core.batches import VOXELS_PER_BATCH, Arrays, take
from lfibids.inference.core.flags import UNUSABLE
from lfibids.inference.scan.voxel_rows import row_volume
from lfibids.inference.stages import Stages
from lfibids.physics.models import get_model
from lfibids.physics.rician import amplitude_from_mean
from lfibids.tracts.cells import BLOCK_COUNT, Cells, cell_axes, divide_into_cells
from lfibids.tracts.partial_volume import ANATOMY_CHANGES, PartialVolume
from lfibids.tracts.points import BundlePoints
from lfibids.tracts.reduction import Reduction
from lfibids.training.response import sample_slopes, with_few_samples

# Features are scores on the basis of this revision of `smwatson`, whatever model was fitted. With
# another basis, the same numbers would mean something else.
FEATURE_REVISION = 2

# The tissue's slopes are taken in only this many cells of each block, since each needs a posterior
# sample. A study averages the responses over people, which makes up for the small number.
_SLOPE_CELLS_PER_BLOCK = 6
# The least σ/S0 for the Rician correction, which divides by it.
_LEAST_RELATIVE_SIGMA = 1e-4
# The voxel arrays that are needed to normalise a voxel's signal and to predict it from the fit.
_PREDICTION_ARRAYS = (
    *("signal", "reference", "sigma", "noise", "noise_flags"),
    *("directions", "mean_scores", "curve_scores", "fan_axes", "fan_scores"),
)


class BundleFeatures(NamedTuple):
    """One bundle's means over each block; NaN where a block has nothing to average.

    The fields' names are the keys of features.npz, so they are part of the stored format.
    """

    features: np.ndarray  # (block, feature)
    responses: np.ndarray  # (block, change, feature) for a unit of each change
    changes: np.ndarray  # (change,) their names
    # (block,) the share of the points that have a fiber across the bundle. Nothing in lfibids reads
    # it, but it is written into features.npz, so it is part of the format and stays.
    crossing: np.ndarray
    # The model whose fibers gave the features' axes and their responses.
    model: str
    model_revision: int
    basis_revision: int = FEATURE_REVISION


class FeatureMaker:
    """Computes the features and responses of any bundle in one scan.

    Parameters
    ----------
    stages : Stages
        The stages with which the scan was fitted.
    voxels : Arrays
        The arrays of the voxels in `mask`, fitted at least as far as `demix`.
    mask : (x, y, z) bool
    affine : (4, 4)
        From voxel indices to scanner RAS, in mm.

    Attributes
    ----------
    rows : (x, y, z) int
        The `row_volume` of the usable voxels, with which a bundle's points are located.
    """

    def __init__(
        self, stages: Stages, voxels: Arrays, mask: np.ndarray, affine: np.ndarray
    ) -> None:
        protocol = stages.protocol
        usable = (voxels["noise_flags"] & UNUSABLE) == 0
        self.rows = row_volume(mask, usable)
        self._stages = with_few_samples(stages)
        self._voxels = voxels

        basis_model = stages.model.basis_model
        feature_model = get_model(
            "smwatson", basis_model.prior, FEATURE_REVISION, relaxes=protocol.relaxes
        )
        if basis_model == feature_model:
            basis = stages.networks.basis
        else:
            basis = prior_basis(feature_model, protocol)
        self._reduce = Reduction(protocol, basis)
        self._partial_volume = PartialVolume(
            feature_model, protocol, voxels, mask, self.rows, affine
        )

    def __call__(self, points: BundlePoints) -> BundleFeatures:
        """Return the features of the bundle with these points, and their responses.

        If no fiber follows the bundle anywhere, there are responses to the anatomy alone.
        """
        cells = divide_into_cells(self._voxels, points)
        axes, crossed = cell_axes(self._voxels, cells)

        features, responses = self._features_and_anatomy_responses(cells, axes)
        if cells.followed.any():
            responses = self._tissue_responses(cells, axes) | responses
        return BundleFeatures(
            features=features,
            responses=np.stack(list(responses.values()), axis=1),
            changes=np.array(list(responses)),
            crossing=_block_means(crossed, cells.block, cells.point_count),
            model=self._stages.model.name,
            model_revision=self._stages.model.revision,
        )

    def _features_and_anatomy_responses(
        self, cells: Cells, axes: np.ndarray
    ) -> tuple[np.ndarray, Arrays]:
        """Return the features, and their response to each change of the anatomy.

        Each is (block, feature). They are reduced together because they share each cell's
        regression: the signal comes first on axis 1, and its slopes follow.
        """
        reduced = []
        for start in range(0, len(axes), VOXELS_PER_BATCH):
            batch = slice(start, start + VOXELS_PER_BATCH)
            voxel = cells.voxel[batch]
            signal = self._signal_without_noise_floor(voxel)
            slopes = self._partial_volume.slopes(voxel)
            signal_and_slopes = np.concatenate([signal[:, None], slopes], axis=1)
            reduced.append(self._reduce(axes[batch], signal_and_slopes))
        means = _block_means(np.concatenate(reduced), cells.block, cells.point_count)

        features = means[:, 0]
        responses = {
            f"anatomy_{name}": means[:, index]
            for index, name in enumerate(ANATOMY_CHANGES, start=1)
        }
        return features, responses

    def _signal_without_noise_floor(self, voxel: np.ndarray) -> np.ndarray:
        """Return S/S0 of these rows, less any Rician bias; (voxel, weighted volume)."""
        stages = self._stages
        needed = {name: array for name, array in self._voxels.items() if name in _PREDICTION_ARRAYS}
        batch = take(needed, voxel)
        signal = stages.normalised(batch)[:, stages.protocol.weighted]
        if stages.rician:
            # The bias is computed from the fitted signal. A single noisy measurement does not show
            # how near its mean is to the noise floor.
            mean_magnitude = stages.design.refine.predict(batch)
            # `noise` is σ/S0 with any jitter added, kept within the range of the training.
            sigma = batch["sigma"] / batch["reference"]
            sigma = np.clip(sigma, _LEAST_RELATIVE_SIGMA, batch["noise"])[:, None]
            amplitude = sigma * amplitude_from_mean(mean_magnitude / sigma)
            signal -= mean_magnitude - amplitude
        return signal

    def _tissue_responses(self, cells: Cells, axes: np.ndarray) -> Arrays:
        """Return the features' response to each change of the tissue; (block, feature) each.

        They are averaged over a sample of the cells in which a fiber follows the bundle.
        """
        sample = _sample_followed_cells(cells)
        sampled_voxels = take(self._voxels, cells.voxel[sample])
        slopes = sample_slopes(self._stages, sampled_voxels, cells.fiber[sample])
        # (sampled cell, change, weighted volume)
        stacked = np.stack(list(slopes.values()), axis=1)[..., self._stages.protocol.weighted]
        reduced = self._reduce(axes[sample], stacked)
        # The sample is already in proportion to the points, so its cells have equal weights.
        responses = _block_means(reduced, cells.block[sample], np.ones(len(sample)))

        # The features also average over cells that hold none of the bundle's fibers. Those cannot
        # respond, so they dilute the response.
        followed_share = _block_means(cells.followed, cells.block, cells.point_count)
        responses *= followed_share[:, None, None]
        return {name: responses[:, index] for index, name in enumerate(slopes)}


def _sample_followed_cells(cells: Cells) -> np.ndarray:
    """Return the indices of `_SLOPE_CELLS_PER_BLOCK` followed cells of each block that has any.

    It is a systematic sample, in proportion to the cells' numbers of points, so a cell may repeat.
    """
    quantiles = (np.arange(_SLOPE_CELLS_PER_BLOCK) + 0.5) / _SLOPE_CELLS_PER_BLOCK
    samples = []
    for block in np.unique(cells.block[cells.followed]):
        candidates = np.flatnonzero(cells.followed & (cells.block == block))
        cumulative_points = cells.point_count[candidates].cumsum()
        picks = np.searchsorted(cumulative_points, quantiles * cumulative_points[-1])
        samples.append(candidates[picks])
    return np.concatenate(samples)


def _block_means(values: np.ndarray, block: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted mean of the cells' `values` in each block; NaN in a block with no cell.

    `values` are (cell, ...), `block` and `weights` are (cell,), and the result is (block, ...).
    """
    is_member = block == np.arange(BLOCK_COUNT)[:, None]  # (block, cell)
    member_weights = is_member * weights
    with np.errstate(invalid="ignore"):
        shares = member_weights / member_weights.sum(1, keepdims=True)
        return np.tensordot(shares, values, 1).astype(np.float32)
