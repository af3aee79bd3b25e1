"""Generalised least squares for changes of gain, on each volume's level.

    level = its shell's offset + a slope in b within the shell + f(direction) + log gain + noise

The offsets and slopes are projected out. f is what remains of the tissue's anisotropy: a smooth
random function, whose strength is chosen by restricted maximum likelihood (Patterson and Thompson,
Biometrika 58, 1971). The log gain is a sum of candidate columns, which the caller chooses among.
"""

import numpy as np

from lfibids.physics.protocol import Protocol
from lfibids.physics.sphere import even_legendre

# No scanner holds its level more steadily than this, however many voxels are averaged.
_LEAST_NOISE = 0.002
# The variances of f over the noise's that are tried, from isotropic tissue to a single bundle.
_VARIANCE_RATIOS = 4.0 ** np.arange(-1, 9)
# f's power in the degrees 2, 4, ..., 16. Each has a quarter of the one before.
_SPECTRUM = 0.25 ** np.arange(8)
# In ms/µm². A shell whose b-values differ by more than this gets a slope.
_LEAST_B_RANGE = 0.004
# A column with less than this squared length left is one that the chosen columns already hold.
_LEAST_LENGTH = 1e-4


class GainRegression:
    """`levels` is (volume,), and `candidates` is (volume, candidate)."""

    def __init__(self, protocol: Protocol, levels: np.ndarray, candidates: np.ndarray) -> None:
        in_shell = np.eye(len(protocol.shell_sizes))[protocol.shell]
        b_offsets = in_shell * (protocol.bvals - protocol.shell_bvals[protocol.shell])[:, None]
        fixed = np.column_stack([in_shell, b_offsets[:, np.ptp(b_offsets, 0) > _LEAST_B_RANGE]])
        contrasts = np.linalg.svd(fixed).U[:, fixed.shape[1] :]
        # In the eigenbasis of f's covariance, whitening is a weight on each row.
        power, modes = np.linalg.eigh(contrasts.T @ _direction_covariance(protocol) @ contrasts)
        modes = contrasts @ modes
        self._power = np.maximum(power, 0)
        self._levels = levels @ modes
        self._candidates = modes.T @ candidates

    def scores(self, chosen: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """(candidate,) the z² and the amount of each, if it were added to those chosen."""
        levels, candidates = self._whitened(chosen)
        explained = np.linalg.qr(candidates[:, chosen]).Q
        levels = levels - explained @ (explained.T @ levels)
        candidates = candidates - explained @ (explained.T @ candidates)
        lengths = (candidates**2).sum(0)
        amounts = levels @ candidates / np.where(lengths > _LEAST_LENGTH, lengths, np.inf)
        sums_of_squares = amounts**2 * lengths
        variance = (levels @ levels - sums_of_squares.max()) / (len(levels) - len(chosen))
        return sums_of_squares / max(variance, _LEAST_NOISE**2), amounts

    def amounts(self, chosen: list[int]) -> np.ndarray:
        """The chosen candidates' coefficients, fitted together."""
        levels, candidates = self._whitened(chosen)
        return np.linalg.lstsq(candidates[:, chosen], levels)[0]

    def _whitened(self, chosen: list[int]) -> tuple[np.ndarray, np.ndarray]:
        def negative_log_likelihood(weights: np.ndarray) -> float:
            levels = self._levels * weights
            design = self._candidates[:, chosen] * weights[:, None]
            residuals = levels - design @ np.linalg.lstsq(design, levels)[0]
            return np.log(np.mean(residuals**2) + _LEAST_NOISE**2) / 2 - np.log(weights).mean()

        tried = [(1 + ratio * self._power) ** -0.5 for ratio in _VARIANCE_RATIOS]
        weights = min(tried, key=negative_log_likelihood)
        return self._levels * weights, self._candidates * weights[:, None]


def _direction_covariance(protocol: Protocol) -> np.ndarray:
    """(volume, volume) of f. Each shell has its own, which grows with b up to 1 ms/µm²."""
    same_shell = protocol.shell[:, None] == protocol.shell
    anisotropy = np.minimum(protocol.bvals, 1) * np.abs(protocol.shapes)
    legendre = even_legendre(protocol.bvecs @ protocol.bvecs.T, len(_SPECTRUM) + 1)[..., 1:]
    return same_shell * np.outer(anisotropy, anisotropy) * (legendre @ _SPECTRUM)
