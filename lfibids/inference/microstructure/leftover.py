"""The anisotropy of the tissue that no fiber was reported for.

Grey matter and weak bundles are not isotropic, and samples know only their spherical mean. What
they add is fitted to the residual with a few harmonics, under the prior's covariance scaled to
their share of the voxel. It enters `misfit` and predictions, and no parameter.
"""

import numpy as np

from lfibids.inference.core.basis import Basis
from lfibids.inference.core.harmonics import block_functions
from lfibids.physics.protocol import Protocol

_BLOCKS = [(2, 0), (2, 1), (4, 0)]
SCORES = sum(2 * degree + 1 for degree, _ in _BLOCKS)
# The anisotropy expected of a whole voxel of rest, and the most, in units of a typical voxel's.
_SCALE, _MOST = 1.5, 0.35


class Leftover:
    """The fit for one gradient table, over all of its volumes."""

    def __init__(self, protocol: Protocol, basis: Basis) -> None:
        radial = basis.at(basis.radial[:3], protocol.encoding)
        functions = block_functions(radial, protocol.bvecs, _BLOCKS)
        # Nothing was learnt of a b-tensor shape that the basis lacks.
        known = np.abs(protocol.shapes[:, None] - basis.families[:, 0]).min(1) < 0.1
        functions *= (known & protocol.bvecs.any(1))[:, None]
        power, modes = np.linalg.eigh(functions.T @ functions)
        self._functions, self._power, self._modes = (
            x.astype(np.float32) for x in (functions, power, modes)
        )

    def scores(self, residual: np.ndarray, noise: np.ndarray, rest: np.ndarray) -> np.ndarray:
        """(voxel, score) that minimise |residual - signal|² / noise² + |scores|² / scale²."""
        variance = np.minimum(_SCALE * rest, _MOST)[:, None] ** 2
        gain = variance / (variance * self._power + noise[:, None] ** 2)
        return (residual @ self._functions @ self._modes * gain) @ self._modes.T

    def signal(self, scores: np.ndarray) -> np.ndarray:
        return scores @ self._functions.T
