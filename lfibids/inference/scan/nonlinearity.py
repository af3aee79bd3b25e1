"""Gradient non-linearity: moving each voxel's signal to the nominal table.

A voxel sees v = (I + L) g in place of the vector g, so its b-value is b |v|² and its direction
v / |v|. The harmonic fit is a smooth function f of b and direction, and the signal that the nominal
table would have given is

    signal - sum over i, j of A_ij ∂f/∂L_ij,    with A = log(I + L),

where f is fitted halfway along that move, which makes it exact to second order in L. The noise
stays as it is, and all later stages keep one table for all voxels.
"""

from dataclasses import replace

import numpy as np

from lfibids.errors import DataError
from lfibids.inference.core.basis import Basis
from lfibids.inference.core.batches import Arrays
from lfibids.inference.core.flags import UNUSABLE
from lfibids.inference.core.harmonics import HarmonicFit, signal_covariance
from lfibids.physics.protocol import Protocol
from lfibids.physics.sphere import unit

_STEP = 1e-4
_DAMPING = 0.3  # of σ: a fit that was damped in full would move too little
_LARGEST = 0.5
# Degrees. A coil turns the gradients one way here and the other way there, so hardly at all
# overall.
_LARGEST_TURN = 5.0


def includes_identity(columns: np.ndarray) -> bool:
    """Whether (voxel, 9) values are I + L, and not L alone. Voxels of zeros say nothing."""
    known = np.nan_to_num(columns[np.nan_to_num(columns).any(1)])
    return bool(len(known) and np.abs(np.median(known, 0) - np.eye(3).ravel()).max() < _LARGEST)


def deviations(columns: np.ndarray) -> np.ndarray:
    """(voxel, 3, 3) L, from (voxel, 9) values that hold L or I + L column by column."""
    deviation = np.nan_to_num(columns).reshape(-1, 3, 3).swapaxes(1, 2)
    if includes_identity(columns):
        # Zeros mark voxels that the scanner's field does not cover.
        deviation[deviation.any((1, 2))] -= np.eye(3, dtype=deviation.dtype)
    if np.median(np.abs(deviation).max((1, 2))) > _LARGEST:
        raise DataError("its values are too large for deviations. Give fractions, not per cent")
    typical = np.median(deviation, axis=0)
    turn = np.degrees(np.linalg.norm(typical - typical.T) / np.sqrt(8))
    if turn > _LARGEST_TURN:
        raise DataError(
            f"its matrices turn every gradient by about {turn:.0f}°, as the head's rotation would "
            "and no coil does. Make it from the scanner's coefficients, or fit without it"
        )
    return deviation.clip(-_LARGEST, _LARGEST)


def check_linear(protocol: Protocol) -> None:
    if (protocol.shapes != 1).any():
        raise DataError(
            "gradient non-linearity is corrected only for linear encoding: it leaves other "
            "b-tensors with no axis of symmetry. Fit this scan without it (--no-grad-dev)"
        )


class Nonlinearity:
    """The correction for one gradient table."""

    def __init__(self, protocol: Protocol, basis: Basis) -> None:
        check_linear(protocol)
        self._weighted, self._fit = protocol.weighted, HarmonicFit(protocol, basis)
        slopes, mean_slopes = [], []
        for step in _STEP * np.eye(9).reshape(9, 3, 3):
            ends = [_seen(protocol, sign * step) for sign in (1, -1)]
            ahead, behind = (signal_covariance(basis, end, protocol) for end in ends)
            slopes.append((ahead - behind) @ self._fit.modes)
            ahead, behind = (basis.at(basis.mean, x.encoding.take(x.weighted)) for x in ends)
            mean_slopes.append(ahead - behind)
        self._slopes = (np.concatenate(slopes).T / (2 * _STEP)).astype(np.float32)
        self._mean_slopes = (np.array(mean_slopes) / (2 * _STEP)).astype(np.float32)

    def __call__(self, voxels: Arrays) -> Arrays:
        """A new `signal`, from the noise stage's arrays and `deviation` (voxel, 3, 3)."""
        usable, reference = voxels["noise_flags"] & UNUSABLE == 0, voxels["reference"][:, None]
        given, deviation = voxels["signal"][:, self._weighted], voxels["deviation"]
        relative = np.where(usable[:, None], given, 0) / reference
        logarithm = (deviation - deviation @ deviation / 2).reshape(-1, 1, 9)
        halfway = relative - self._change(relative, voxels["noise"], logarithm) / 2
        signal = voxels["signal"].copy()
        signal[:, self._weighted] -= reference * self._change(halfway, voxels["noise"], logarithm)
        return {"signal": signal}

    def _change(self, signal: np.ndarray, noise: np.ndarray, logarithm: np.ndarray) -> np.ndarray:
        fit = self._fit
        weights = (signal - fit.mean) @ fit.modes / (fit.power + (_DAMPING * noise[:, None]) ** 2)
        slopes = (weights @ self._slopes).reshape(len(signal), 9, -1) + self._mean_slopes
        return (logarithm @ slopes)[:, 0]


def _seen(protocol: Protocol, deviation: np.ndarray) -> Protocol:
    vectors = protocol.bvecs + protocol.bvecs @ deviation.T
    scale = np.where(vectors.any(1), (vectors**2).sum(1), 1)
    return replace(protocol, bvals=protocol.bvals * scale, bvecs=unit(vectors))
