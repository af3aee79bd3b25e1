"""Slices that lost or gained signal in one volume, found and replaced as FSL's eddy does.

Each slice's mean signal is predicted from its other volumes, by the harmonic fit's Gaussian
process. A slice that stands far off in one volume is replaced there, voxel by voxel, with the same
prediction. Images are often reoriented, so slices are tried along every axis, and so is the whole.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from lfibids.inference.core.harmonics import HarmonicFit
from lfibids.physics.protocol import Protocol

LEAST_CHANGE = 0.08  # of the predicted signal
_LEAST_Z = 6.0
_FEWEST_VOXELS = 20
_BLANK = 0.8  # the share of a slice's voxels that have no value in a blank one
_NOISE = 0.01  # of S0: how closely predictions follow the other volumes
_ROUNDS = 40
_MAD = 1.4826


class Slice(NamedTuple):
    """`axis` is -1 for the whole image."""

    axis: int
    level: int
    voxels: np.ndarray
    bad: np.ndarray  # (volume,)


def missing(signal: np.ndarray) -> np.ndarray:
    return ~np.isfinite(signal) | (signal == 0)


def find_outliers(
    protocol: Protocol, fit: HarmonicFit, signal: np.ndarray, places: np.ndarray, live: np.ndarray
) -> list[Slice]:
    """The slices with outlying volumes. `places` (voxel, axis) are the voxels' indices, and only
    `live` voxels count."""
    rows, slices = np.flatnonzero(live), []
    for axis, index in enumerate([0 * rows, *places[rows].T], -1):
        groups = np.split(
            rows[np.argsort(index, kind="stable")], np.cumsum(np.bincount(index))[:-1]
        )
        wanted = (
            i
            for i, own in enumerate(groups)
            if _FEWEST_VOXELS <= len(own) <= len(rows) - (axis >= 0)
        )
        slices += [Slice(axis, i, groups[i], np.zeros(len(protocol), bool)) for i in wanted]
    if not slices:
        return []
    sizes, axes = np.array([[len(one.voxels), one.axis] for one in slices]).T
    entries = np.repeat(np.arange(len(slices)), sizes), np.concatenate([x.voxels for x in slices])
    average = csr_array(
        (np.repeat(np.float32(1 / sizes), sizes), entries), (len(slices), len(signal))
    ).tocsc()
    means, blank = np.zeros((2, len(slices), len(protocol)))
    for start in range(0, len(signal), 16_384):
        own, absent = (
            average[:, start : start + 16_384],
            missing(part := signal[start : start + 16_384]),
        )
        means += own @ np.where(absent, 0, part)
        blank += own @ np.float32(absent)

    # A small slice lies at the edge of the brain, where the least motion changes its mean.
    usual = np.array([np.median(sizes[axes == axis]) for axis in axes])
    least = LEAST_CHANGE * np.maximum(usual / sizes, 1) ** 0.75
    predictor, current = Predictor(protocol, fit), dict[np.integer, np.ndarray]()
    for _ in range(_ROUNDS):
        known = np.array([one.bad for one in slices])
        found = (blank > _BLANK) & ~known
        if not found.any():
            found = _worst(predictor, protocol.shell, means, known, axes, least)
        elif (found[axes < 0]).any():
            found &= (axes < 0)[:, None]
        else:
            found &= (axes == axes[(found.sum(1) * sizes).argmax()])[:, None]
        if not found.any():
            break
        # Slices along the other axes cut through these, and must see them mended.
        for i in np.flatnonzero(found.any(1)):
            one = slices[i]
            one.bad[found[i]] = True
            before = np.nan_to_num(signal[one.voxels], posinf=0, neginf=0)
            for n, column in current.items():
                before[:, n] = column[one.voxels]
            after, crossing = predictor.replaced(before, one.bad), average[:, one.voxels]
            means += crossing @ (after - before)
            blank[:, found[i]] -= crossing @ np.float32(missing(before[:, found[i]]))
            for n in np.flatnonzero(one.bad):
                current.setdefault(n, np.nan_to_num(signal[:, n], posinf=0, neginf=0))[
                    one.voxels
                ] = after[:, n]
    return [one for one in slices if one.bad.any()]


class Predictor:
    """Each volume from the others: the mean of the other b=0 volumes, or the Gaussian process."""

    def __init__(self, protocol: Protocol, fit: HarmonicFit) -> None:
        self._weighted, self._mean = protocol.weighted, fit.mean
        self._precision = (fit.modes / (fit.power + _NOISE**2)) @ fit.modes.T

    def residuals(self, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(row, volume) each value less its prediction, and that over its expected size."""
        weighted, b0 = self._weighted, signal[:, ~self._weighted]
        # Of two b=0 volumes that disagree, the darker is the one that lost signal.
        reference = np.sort(b0, axis=1)[:, b0.shape[1] // 2, None]
        residuals, scale = signal - reference, np.ones(len(weighted))
        diagonal = self._precision.diagonal()
        residuals[:, weighted] = (
            (signal[:, weighted] - reference * self._mean) @ self._precision / diagonal
        )
        scale[weighted] = _NOISE * np.sqrt(diagonal)
        return residuals, residuals * scale

    def replaced(self, signal: np.ndarray, bad: np.ndarray) -> np.ndarray:
        """(voxel, volume) with the `bad` volumes predicted from the others; 0 if no b=0 is left."""
        weighted, signal = self._weighted, np.where(bad, 0, signal)
        good = ~weighted & ~bad
        reference = signal[:, good].sum(1, keepdims=True) / max(good.sum(), 1)
        signal[:, ~weighted & bad] = reference
        own = bad[weighted]
        weights = np.linalg.solve(self._precision[np.ix_(own, own)], self._precision[own])
        signal[:, weighted & bad] = (reference * self._mean - signal[:, weighted]) @ weights.T
        return signal

    def noise(self, signal: np.ndarray, bad: np.ndarray) -> np.ndarray:
        """(row, 1) the spread of the good volumes about their predictions."""
        return _MAD * np.median(np.abs(self.residuals(signal)[1][:, ~bad]), axis=1, keepdims=True)


def _worst(
    predictor: Predictor,
    shell: np.ndarray,
    means: np.ndarray,
    known: np.ndarray,
    axes: np.ndarray,
    least: np.ndarray,
) -> np.ndarray:
    """(slice, volume) each slice's worst outlier, along the axis that shows the largest."""
    residuals, standard = predictor.residuals(means)
    sizes = np.ma.array(np.abs(standard), mask=known)
    spread, level = np.zeros((2, *means.shape))
    for own in (shell == s for s in range(shell.max() + 1)):
        # Sharp shells are predicted less well. The b=0 volumes may be too few for a spread.
        spread[:, own] = np.ma.median(sizes[:, own], axis=1).filled(0)[:, None] * (own.sum() > 2)
        level[:, own] = np.median(means[:, own], axis=1, keepdims=True)
    spread = np.maximum(spread, np.ma.median(sizes, axis=1).filled(np.inf)[:, None])
    z = np.abs(standard) / (_MAD * spread + 1e-30) * ~known
    change = np.abs(residuals) / np.maximum(np.maximum(means - residuals, level), 1e-30)
    # One outlier spoils the predictions of its neighbours, so a slice gives up one at a time.
    z *= (z > _LEAST_Z) & (change > least[:, None])
    found = (z > 0) & (z == z.max(1, keepdims=True))
    if not found.any():
        return found
    # Lost signal is deepest in the slices that lost it, and a lost volume is as deep everywhere.
    depth = np.minimum(change, 1) * found * np.where(axes < 0, 1.3, 1)[:, None]
    typical = {
        axis: np.median(depth[found & (axes == axis)[:, None]])
        for axis in np.unique(axes[found.any(1)])
    }
    return found & (axes == max(typical, key=typical.__getitem__))[:, None]
