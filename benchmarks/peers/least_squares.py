"""Bounded least squares from random starts, with the true fiber count given."""

import numpy as np
from scipy.optimize import least_squares

from lfibids.inference.core.batches import Arrays
from lfibids.physics.protocol import Protocol

# Each fiber: da, depar, deperp / depar, zin, zex, polar angle, azimuth.
_LOW = np.array([0.2, 0.2, 0, 0.1, 0, -np.inf, -np.inf])
_HIGH = np.array([3, 3, 0.8, 1, 1, np.inf, np.inf])


def fit_voxels(protocol: Protocol, signal: np.ndarray, count: np.ndarray, starts: int) -> Arrays:
    rng = np.random.default_rng(0)
    fitted = np.full((len(signal), 3, 7), np.nan)
    for v, fibers in enumerate(count):
        relative = signal[v] / signal[v, ~protocol.weighted].mean()
        fits = []
        for _ in range(starts):
            start = rng.uniform(
                [0.2, 0.2, 0, 0.1, 0, -1, 0], [3, 3, 0.8, 0.5, 0.3, 1, 6.28], (fibers, 7)
            )
            start[:, 5] = np.arccos(start[:, 5])
            fit = least_squares(
                lambda x, y=relative: _model(protocol, x)[0] - y,
                start.ravel(),
                lambda x: _model(protocol, x)[1],
                (np.tile(_LOW, fibers), np.tile(_HIGH, fibers)),
                ftol=1e-5,
            )
            fits.append(fit)
        fitted[v, :fibers] = min(fits, key=lambda fit: fit.cost).x.reshape(fibers, 7)
    da, depar, ratio, zin, zex, polar, azimuth = np.moveaxis(fitted, 2, 0)
    total = np.nansum(zin + zex, 1, keepdims=True)
    means = {
        "da": da,
        "depar": depar,
        "deperp": ratio * depar,
        "zin": zin / total,
        "zex": zex / total,
    }
    axes = _frame(polar, azimuth)[0].reshape(len(signal), -1)
    return {f"{name}_mean": x for name, x in means.items()} | {"nfibers": count, "dir": axes}


def _frame(polar: np.ndarray, azimuth: np.ndarray) -> list[np.ndarray]:
    """The axis, and its derivatives by the two angles."""
    sp, cp, sa, ca = np.sin(polar), np.cos(polar), np.sin(azimuth), np.cos(azimuth)
    rows = ([sp * ca, sp * sa, cp], [cp * ca, cp * sa, -sp], [-sp * sa, sp * ca, 0 * sp])
    return [np.stack(row, -1) for row in rows]


def _model(protocol: Protocol, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The signal and its Jacobian."""
    da, depar, ratio, zin, zex, polar, azimuth = x.reshape(-1, 7).T
    cosine, by_polar, by_azimuth = (protocol.bvecs @ axes.T for axes in _frame(polar, azimuth))
    b, t = protocol.bvals[:, None], cosine**2
    shape = ratio + (1 - ratio) * t
    stick, zeppelin = np.exp(-b * da * t), np.exp(-b * depar * shape)
    inner, outer = -b * zin * stick, -b * zex * zeppelin
    slope = 2 * cosine * (inner * da + outer * depar * (1 - ratio))
    columns = [inner * t, outer * shape, outer * depar * (1 - t), stick, zeppelin]
    jacobian = np.stack([*columns, slope * by_polar, slope * by_azimuth], 2)
    return stick @ zin + zeppelin @ zex, jacobian.reshape(len(b), -1)
