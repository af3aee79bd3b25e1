"""The exact likelihood of posterior samples, under Gaussian or Rician noise."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import i0e

from lfibids.physics.jit import compiled
from lfibids.physics.protocol import Protocol
from lfibids.physics.series import fill_terms

_STEPS = 32  # rows of the Bessel table for each unit of the argument's square root


class _Tables(NamedTuple):
    gradients: np.ndarray  # (3, volume), sorted by shell
    starts: np.ndarray  # (shell + 1,) where each shell begins
    log_bessel: np.ndarray  # log(I0(x) exp(-x)), by the root of x


def log_likelihood(
    protocol: Protocol,
    series: np.ndarray,
    directions: np.ndarray,
    signal: np.ndarray,
    noise: np.ndarray,
    *,
    rician: bool,
    fan_axes: np.ndarray | None = None,
    orders: int = 1,
) -> tuple[np.ndarray, np.ndarray]:
    """The (voxel, sample) log likelihoods, and each voxel's mean predicted signal.

    `series` is (voxel, sample, fiber, shell, term) and `signal` holds every volume. Each sample
    takes the S0 that fits it best. Terms that no sample changes are left out.
    """
    order = np.argsort(protocol.shell, kind="stable")
    tables = _Tables(
        np.ascontiguousarray(protocol.bvecs[order].T, np.float32),
        np.cumsum([0, *protocol.shell_sizes]),
        _log_bessel(),
    )
    series = np.ascontiguousarray(series.transpose(3, 4, 2, 0, 1))
    signal = np.ascontiguousarray(signal[:, order])
    fan_axes = directions if fan_axes is None else fan_axes
    values, predicted = _log_likelihood(
        series, directions, fan_axes, orders, signal, noise, rician, tables
    )
    return values, predicted[:, np.argsort(order)]


@cache
def _log_bessel() -> np.ndarray:
    return np.log(i0e((np.arange(256 * _STEPS) / _STEPS) ** 2)).astype(np.float32)


@compiled
def _predict(
    series: np.ndarray, v: int, legendre: np.ndarray, starts: np.ndarray, predicted: np.ndarray
) -> None:
    """Fill `predicted` (volume, sample) with `legendre` (volume, fiber · term) times voxel v of
    `series` (shell, term, fiber, voxel, sample)."""
    _, terms, fibers, _, samples = series.shape
    coefficients = np.empty((fibers * terms, samples), np.float32)
    for s in range(len(starts) - 1):
        for i in range(fibers):
            for k in range(terms):
                source, target = series[s, k, i, v], coefficients[i * terms + k]
                for q in range(samples):
                    target[q] = source[q]
        first, last = starts[s], starts[s + 1]
        np.dot(legendre[first:last], coefficients, predicted[first:last])


@compiled
def _log_likelihood(
    series: np.ndarray,
    directions: np.ndarray,
    fan_axes: np.ndarray,
    orders: int,
    signal: np.ndarray,
    noise: np.ndarray,
    rician: bool,
    tables: _Tables,
) -> tuple[np.ndarray, np.ndarray]:
    """Sum -(y - f)² / 2σ² over volumes, plus log I0(y f / σ²) - y f / σ² if Rician, where f is a
    sample's signal at its best scale. Also the mean of f over samples, (voxel, volume)."""
    gradients, starts, log_bessel = tables
    _, terms, fibers, voxels, samples = series.shape
    volumes = signal.shape[1]
    values, means = np.zeros((voxels, samples), np.float32), np.empty_like(signal)
    legendre = np.empty((fibers * terms, volumes), np.float32)
    predicted = np.empty((volumes, samples), np.float32)
    scale, power = np.empty(samples, np.float32), np.empty(samples, np.float32)
    rows, last = np.empty(samples, np.int32), np.float32(len(log_bessel) - 1)
    for v in range(voxels):
        for i in range(fibers):
            own = legendre[i * terms : (i + 1) * terms]
            fill_terms(directions[v, i], fan_axes[v, i], orders, gradients, own)
        _predict(series, v, np.ascontiguousarray(legendre.T), starts, predicted)
        variance, total = noise[v] * noise[v], values[v]
        scale[:], power[:] = 0, 1e-12
        for j in range(volumes):
            y, line = signal[v, j], predicted[j]
            if rician:
                y = np.sqrt(max(y * abs(y) - variance, np.float32(0)))
            for q in range(samples):
                scale[q] += y * line[q]
                power[q] += line[q] * line[q]
        scale /= power
        precision = np.float32(0.5) / variance
        for j in range(volumes):
            y, line = signal[v, j], predicted[j]
            y, mean = max(y, np.float32(0)) if rician else y, np.float32(0)
            for q in range(samples):
                fitted = scale[q] * line[q]
                total[q] -= precision * (y - fitted) * (y - fitted)
                mean += fitted
            means[v, j] = mean / samples
            if rician:
                reach = np.float32(_STEPS**2) * y / variance
                for q in range(samples):
                    at = np.sqrt(abs(reach * scale[q] * line[q])) + np.float32(0.5)
                    rows[q] = np.int32(at if at < last else last)
                for q in range(samples):
                    total[q] += log_bessel[np.uint32(rows[q])]
    return values, means
