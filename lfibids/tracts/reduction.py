"""A voxel's signal, reduced to a few linear features about the axes of its bundles.

    S/S0 = Σ_k mean_k R_k(b) + Σ_k along_k C_k(b, g·a) + Σ_k across_k C_k(b, g·c)

R and C are the prior's leading principal components of a voxel's spherical mean and of a fiber's
anisotropy, with one function for its fan. a is the bundle's axis, and c that of what crosses it.
The features are the coefficients, by ridge regression.
"""

import numpy as np

from lfibids.inference.core.basis import Basis
from lfibids.physics.protocol import Protocol
from lfibids.physics.series import evaluate_series
from lfibids.physics.sphere import unit

# Of S0. It is the same for everyone, so that no feature follows the noise level.
_RIDGE = 0.01
# The functions for the mean and for a fiber. Shapes and echo times make more of them measurable.
_ORDINARY_FUNCTIONS, _RICHER_FUNCTIONS = (4, 4), (8, 6)
# Steps this fine err by less than a thousandth of S0.
_COSINES = 2048


class Reduction:
    """The regression for one protocol. Signals are S/S0 of its diffusion-weighted volumes."""

    def __init__(self, protocol: Protocol, basis: Basis) -> None:
        means, curves = _ORDINARY_FUNCTIONS if protocol.ordinary else _RICHER_FUNCTIONS
        weighted, shells = protocol.weighted, protocol.shells
        isotropic = basis.at(basis.radial[0, :means], protocol.encoding.take(weighted))
        self._isotropic = isotropic.T.astype(np.float32)
        # Each function is a series of Legendre terms: first those of order 0, then of order 2.
        zonal = np.insert(basis.at(basis.curves[:curves], shells), 0, 0, axis=1)
        fan = basis.at(basis.fans[:1], shells)
        terms = zonal.shape[1]
        series = np.zeros((curves + 1, terms + fan.shape[1], len(shells.bvals)), np.float32)
        series[:-1, :terms] = zonal
        series[-1:, terms:] = fan
        # The functions are tabulated over the cosine, for an axis along z that fans towards x.
        cosines = np.linspace(0, 1, _COSINES)
        gradients = np.column_stack([np.sqrt(1 - cosines**2), 0 * cosines, cosines])
        table = evaluate_series(
            series.swapaxes(1, 2)[:, None],
            np.tile([0.0, 0, 1], (len(series), 1, 1)),
            np.tile(gradients, (len(shells.bvals), 1)),
            np.repeat(np.arange(len(shells.bvals)), _COSINES),
            np.tile([1.0, 0, 0], (len(series), 1, 1)),
            2,
        )
        self._table = np.ascontiguousarray(table.T)  # (shell and cosine, function)
        self._offsets = (_COSINES * protocol.shell[weighted]).astype(np.int32)
        self._bvecs = protocol.bvecs[weighted].astype(np.float32)

    def __call__(self, axes: np.ndarray, signals: np.ndarray) -> np.ndarray:
        """(voxel, signal, feature) from `axes` (voxel, 2, 3) and (voxel, signal, volume)."""
        # Each fan is taken in the plane of the two axes, where it could pass for the other bundle.
        fans = unit(np.cross(np.cross(axes, axes[:, ::-1]), axes))
        isotropic = np.broadcast_to(self._isotropic, (len(axes), *self._isotropic.shape))
        fibers = [self._functions(axes[:, i], fans[:, i]) for i in range(2)]
        design = np.concatenate([isotropic, *fibers], axis=2)  # (voxel, volume, feature)
        gram = design.swapaxes(1, 2) @ design + _RIDGE**2 * np.eye(design.shape[2])
        return np.linalg.solve(gram, (signals @ design).swapaxes(1, 2)).swapaxes(1, 2)

    def _functions(self, axis: np.ndarray, fan: np.ndarray) -> np.ndarray:
        """(voxel, volume, function) of one fiber."""
        cosine = np.abs(axis.astype(np.float32) @ self._bvecs.T).clip(0, 1)
        place = (cosine * (_COSINES - 1) + 0.5).astype(np.int32)
        values = self._table.take(place + self._offsets, axis=0)
        # The fan's function goes with cos 2φ, where φ is the gradient's azimuth from the fan's
        # axis.
        towards_fan = fan.astype(np.float32) @ self._bvecs.T
        values[..., -1] *= (2 * towards_fan**2 / (1 - cosine**2).clip(1e-6) - 1).clip(-1, 1)
        return values
