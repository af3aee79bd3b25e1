"""A bundle's features averaged over windows of blocks, in units of their variation between people.

A few dozen people cannot show the covariance of a dozen features. So each window's sample
covariance is drawn towards a model (Ledoit and Wolf, J Multivar Anal 88, 2004):

    model = scale × the bundle's pooled covariance of single blocks + Σ_k s_k² r_k r_kᵀ

The sum is over the ways in which healthy people differ, each with its response r and its usual
standard deviation s. The model only has to be about right: the p-values do not rest on it.
"""

from typing import NamedTuple

import numpy as np

from lfibids.groups.changes import Responses, usual_variation
from lfibids.groups.design import Design
from lfibids.groups.profiles import Profiles, effect_of, pooled_covariance, variation_of

# In blocks. Each is about 1.4 times the one before, so any lesion nearly fills one of them.
_WIDTHS = (1, 2, 3, 4, 6, 8, 11, 15, 20)
# The model's weight, in degrees of freedom for each feature.
_MODEL_DEGREES = 8


class Windows(NamedTuple):
    """Whitened, so that a difference between groups has a unit covariance where there is none."""

    features: np.ndarray  # (window, person, feature)
    difference: np.ndarray  # (window, feature) for the design's `span`
    responses: Responses  # each (window, feature)


def window_spans(tested: np.ndarray) -> np.ndarray:
    """(window, 2) the first and last block of each window. All its blocks are `tested`."""
    spans = [
        (first, first + width - 1)
        for width in _WIDTHS
        for first in range(len(tested) - width + 1)
        # Wide windows that start a block apart are nearly the same.
        if first % (1 + width // 4) == 0 or first + width == len(tested)
    ]
    return np.array([x for x in spans if tested[x[0] : x[1] + 1].all()], int).reshape(-1, 2)


class Whitener:
    """Makes `Windows` of one bundle.

    Resampling demands that it not know who is a patient. It uses the contrast only where the effect
    is plain, which is rare where nothing differs.
    """

    def __init__(self, profiles: Profiles, design: Design) -> None:
        self._profiles, self._design = profiles, design
        self._variation = variation_of(profiles, design)
        pooled = pooled_covariance(self._variation, profiles.tested[None], design.degrees)[0]
        # A person's levels are nearly independent of each other.
        if profiles.are_levels:
            pooled = np.diag(pooled.diagonal())
        self._to_block_units = np.linalg.inv(np.linalg.cholesky(pooled)).T

    def __call__(self, spans: np.ndarray) -> Windows:
        design, profiles = self._design, self._profiles
        block = np.arange(len(profiles.tested))
        inside = (spans[:, :1] <= block) & (block <= spans[:, 1:])
        averaging = inside / inside.sum(1, keepdims=True)
        responses = profiles.responses.map(lambda x: averaging @ x @ self._to_block_units)
        variation = np.tensordot(averaging, self._variation @ self._to_block_units, (1, 1))
        covariance = self._shrunk(variation.swapaxes(1, 2) @ variation / design.degrees, responses)

        information = design.regressor @ design.regressor / design.span**2
        whitening = np.linalg.inv(np.linalg.cholesky(covariance / information)).swapaxes(1, 2)
        features = (
            np.tensordot(averaging, profiles.residuals @ self._to_block_units, (1, 1)) @ whitening
        )
        return Windows(
            features,
            design.span * effect_of(features.swapaxes(0, 1), design),
            responses.map(lambda x: (x[:, None] @ whitening)[:, 0]),
        )

    def _shrunk(self, sample: np.ndarray, responses: Responses) -> np.ndarray:
        degrees, size = self._design.degrees, sample.shape[1]
        model = np.eye(size)[None]
        if not self._profiles.are_levels:
            # The median eigenvalue is that of noise: people's own differences are few and large.
            scale = np.median(np.linalg.eigvalsh(sample)[:, -min(size, degrees) :], axis=1)
            usual = usual_variation(responses, paired=self._design.paired)
            model = (scale[:, None, None] + 1e-9) * model + usual.swapaxes(1, 2) @ usual
        weight = _MODEL_DEGREES * size / (_MODEL_DEGREES * size + degrees)
        return weight * model + (1 - weight) * sample
