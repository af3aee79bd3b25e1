"""Each volume's signal, predicted from the other volumes by a Gaussian process.

This is how FSL's eddy finds outliers (Andersson and Sotiropoulos, NeuroImage 122, 2015), but the
covariance is the prior's. It covers every volume at its own b-value, so a volume at b=100 is not
expected to be as bright as one at b=0.
"""

from typing import NamedTuple

import numpy as np

from lfibids.inference.core.basis import Basis
from lfibids.inference.core.harmonics import volume_covariance
from lfibids.physics.protocol import Protocol

# The noise that the process assumes, as a share of S0. It suits the mean of a slice.
_NOISE = 0.01
# The variance of S0, in the prior's units, where S0 is 1. It is so large that S0 is free.
_S0_VARIANCE = 100.0


class Errors(NamedTuple):
    """(..., volume) each value less its prediction, in image units."""

    plain: np.ndarray
    standardised: np.ndarray  # scaled down where a volume is hard to predict


class Predictor:
    """Predicts from the volumes that are not `excluded`, and never a volume from itself."""

    def __init__(self, protocol: Protocol, basis: Basis) -> None:
        mean = basis.at(basis.mean, protocol.encoding)
        covariance = volume_covariance(basis, protocol, protocol)
        covariance += _S0_VARIANCE * np.outer(mean, mean) + _NOISE**2 * np.eye(len(mean))
        self._precision = np.linalg.inv(covariance)

    def errors(self, signal: np.ndarray, excluded: np.ndarray) -> Errors:
        """Of `signal` (..., volume). Rasmussen and Williams (2006), equation 5.12, gives the
        leave-one-out error as (P y)_n / P_nn, where P is the inverse of the covariance."""
        precision = self._precision
        # The covariance of the excluded volumes, given the others.
        conditional = np.linalg.inv(precision[np.ix_(excluded, excluded)])
        weights = precision[:, excluded] @ conditional  # (volume, excluded)
        excluded_errors = signal @ weights
        # The others' precision, without the excluded ones, is the Schur complement.
        pulls = signal @ precision - excluded_errors @ precision[excluded]
        diagonal = precision.diagonal() - (weights * precision[:, excluded]).sum(1)
        diagonal[excluded] = 1 / conditional.diagonal()
        plain = pulls / diagonal
        plain[..., excluded] = excluded_errors
        return Errors(plain, plain * _NOISE * np.sqrt(diagonal))
