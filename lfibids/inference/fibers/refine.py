"""Gauss-Newton steps that move the ODF's peaks to fit the signal.

Each fiber's kernel is a combination of the prior's principal curves, under their Gaussian prior.
That is linear, so the steps meet none of the standard model's local minima. A lobe's width tethers
its axis, which keeps a weak fiber from wandering. A fan adds curves times a² - b² and times 2ab,
for the gradient's components a and b across the fiber, and their two scores give its axis.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import lpmv

from lfibids.inference.core.basis import CURVE_COMPONENTS, CURVE_TERMS, Basis
from lfibids.inference.core.batches import Arrays
from lfibids.inference.core.cholesky import solve_in_place
from lfibids.inference.core.harmonics import ISOTROPIC
from lfibids.physics.jit import compiled
from lfibids.physics.model import MAX_FIBERS, POPULATIONS
from lfibids.physics.protocol import Protocol
from lfibids.physics.series import evaluate_series
from lfibids.physics.sphere import unit

_STEPS = 2
_TETHER = 0.6  # the tether's standard deviation, in lobe widths


class _Tables(NamedTuple):
    gradients: np.ndarray  # (3, volume)
    isotropic: np.ndarray  # (component, volume)
    curves: np.ndarray  # (component, power of u, volume)
    fans: np.ndarray  # the same for a fan
    mean: np.ndarray  # (count, score) of a fiber's curves, and then its fan's along two axes
    precision: np.ndarray  # (count, score, score)


class _Fit(NamedTuple):
    directions: np.ndarray  # (voxel, fiber, 3)
    tangents: np.ndarray  # (voxel, fiber, 2, 3) the axes of the fan's scores
    mean_scores: np.ndarray  # (voxel, component)
    scores: np.ndarray  # (voxel, fiber, score)


class Refiner:
    """The refinement for one gradient table. Signals are S/S0 of the diffusion-weighted volumes."""

    def __init__(self, protocol: Protocol, basis: Basis) -> None:
        encoding = protocol.encoding.take(protocol.weighted)
        # Powers of u = 2x² - 1 are well conditioned on [-1, 1], and cheap to differentiate.
        u = np.cos((np.arange(CURVE_TERMS) + 0.5) * np.pi / CURVE_TERMS)
        x, degrees = np.sqrt((u[:, None] + 1) / 2), np.arange(2, 2 * CURVE_TERMS, 2)
        schmidt = np.sqrt(2 / ((degrees - 1) * degrees * (degrees + 1) * (degrees + 2)))
        functions = lpmv(0, degrees, x), schmidt * lpmv(2, degrees, x) / (1 - x**2)
        curves, fans = (np.linalg.solve(np.vander(u, increasing=True), f) for f in functions)
        tables = (
            protocol.bvecs[protocol.weighted].T,
            basis.at(basis.radial[0, :ISOTROPIC], encoding),
            curves @ basis.at(basis.curves, encoding),
            fans @ basis.at(basis.fans, encoding),
            np.pad(basis.curve_mean, ((0, 0), (0, 2 * len(basis.fans)))),
            block_diag(basis.curve_precision, basis.fan_precision, basis.fan_precision),
        )
        self._tables = _Tables(*(np.ascontiguousarray(table, np.float32) for table in tables))
        self._mean = basis.at(basis.mean, encoding).astype(np.float32)
        self._shell = protocol.shell[protocol.weighted]
        series = np.insert(basis.at(basis.curves, protocol.shells), 0, 0, axis=1)
        self._series = series.swapaxes(1, 2).astype(np.float32)
        self._fan_series = basis.at(basis.fans, protocol.shells).swapaxes(1, 2).astype(np.float32)

    def __call__(
        self,
        signal: np.ndarray,
        noise: np.ndarray,
        count: np.ndarray,
        peaks: np.ndarray,
        widths: np.ndarray,
    ) -> Arrays:
        """The refined `directions`, with the scores of the fit's mean and of each fiber's curve."""
        fit = _Fit(
            peaks.copy(),
            np.zeros((len(signal), MAX_FIBERS, 2, 3), np.float32),
            np.zeros((len(signal), ISOTROPIC), np.float32),
            np.zeros((len(signal), MAX_FIBERS, self._tables.mean.shape[1]), np.float32),
        )
        centred = np.ascontiguousarray(signal - self._mean)
        _refine(centred, noise, count, _TETHER * widths, self._tables, fit)
        curves, fans = np.split(fit.scores, [CURVE_COMPONENTS], axis=2)
        arrays = {
            "directions": fit.directions,
            "mean_scores": fit.mean_scores,
            "curve_scores": curves,
        }
        return arrays | (_fans(fit, fans) if len(self._tables.fans) else {})

    def predict(self, fit: Arrays) -> np.ndarray:
        """The signal of a fit that this refiner made."""
        gradients, isotropic = self._tables.gradients, self._tables.isotropic
        series, fans = np.tensordot(fit["curve_scores"], self._series, 1), fit.get("fan_axes")
        if fans is not None:
            series = np.concatenate(
                [series, np.tensordot(fit["fan_scores"], self._fan_series, 1)], 3
            )
        orders = 1 if fans is None else 2
        fibers = evaluate_series(series, fit["directions"], gradients.T, self._shell, fans, orders)
        return self._mean + fit["mean_scores"] @ isotropic + fibers


def _fans(fit: _Fit, scores: np.ndarray) -> Arrays:
    """The axis along which each fan's first score is largest, and the scores along that axis."""
    cosine, sine = np.split(scores, 2, axis=2)
    double = np.arctan2(sine[..., :1], cosine[..., :1])
    axes = np.cos(double / 2) * fit.tangents[:, :, 0] + np.sin(double / 2) * fit.tangents[:, :, 1]
    axes -= fit.directions * (axes * fit.directions).sum(2, keepdims=True)
    return {"fan_axes": unit(axes), "fan_scores": cosine * np.cos(double) + sine * np.sin(double)}


@compiled
def _tangents(axis: np.ndarray, tangents: np.ndarray) -> None:
    """Fill `tangents` (2, 3) with unit vectors at right angles to `axis` and to each other."""
    x, y, z = axis[0], axis[1], axis[2]
    sign = np.copysign(1, z)
    a = -1 / (sign + z)
    tangents[0, 0], tangents[0, 1], tangents[0, 2] = (
        1 + sign * x * x * a,
        sign * x * y * a,
        -sign * x,
    )
    tangents[1, 0], tangents[1, 1], tangents[1, 2] = x * y * a, sign + y * y * a, -y


@compiled
def _fill_fiber(
    axis: np.ndarray,
    tangents: np.ndarray,
    scores: np.ndarray,
    gradients: np.ndarray,
    curves: np.ndarray,
    linear: np.ndarray,
    angular: np.ndarray,
    work: np.ndarray,
) -> None:
    """One fiber's rows of the Jacobian: its curves, and its signal's slope along each tangent."""
    x, y, z = gradients[0], gradients[1], gradients[2]
    cosine, u, slope, total = work[0], work[1], work[2], work[3]
    for j in range(len(x)):
        cosine[j] = axis[0] * x[j] + axis[1] * y[j] + axis[2] * z[j]
        u[j] = np.float32(2) * cosine[j] * cosine[j] - np.float32(1)
        total[j] = 0
    for c in range(CURVE_COMPONENTS):
        table, row, score = curves[c], linear[c], scores[c]
        for j in range(len(x)):
            value, derivative = table[CURVE_TERMS - 1, j], np.float32(0)
            for k in range(CURVE_TERMS - 2, -1, -1):
                derivative = derivative * u[j] + value
                value = value * u[j] + table[k, j]
            row[j], slope[j] = value, derivative
        for j in range(len(x)):
            total[j] += score * slope[j]
    for t in range(2):
        a, b, c, row = tangents[t, 0], tangents[t, 1], tangents[t, 2], angular[t]
        for j in range(len(x)):
            row[j] = np.float32(4) * cosine[j] * total[j] * (a * x[j] + b * y[j] + c * z[j])


@compiled
def _fill_fan(
    tangents: np.ndarray,
    gradients: np.ndarray,
    fans: np.ndarray,
    rows: np.ndarray,
    work: np.ndarray,
) -> None:
    """A fan's rows: each of its curves times a² - b², then each times 2ab. `work` holds u."""
    x, y, z = gradients[0], gradients[1], gradients[2]
    u, cosine, sine, (p, q) = work[1], work[2], work[3], (tangents[0], tangents[1])
    for j in range(len(x)):
        a, b = p[0] * x[j] + p[1] * y[j] + p[2] * z[j], q[0] * x[j] + q[1] * y[j] + q[2] * z[j]
        cosine[j], sine[j] = a * a - b * b, np.float32(2) * a * b
    for c in range(len(fans)):
        table, first, second = fans[c], rows[c], rows[len(fans) + c]
        for j in range(len(x)):
            value = table[CURVE_TERMS - 1, j]
            for k in range(CURVE_TERMS - 2, -1, -1):
                value = value * u[j] + table[k, j]
            first[j] = value
        for j in range(len(x)):
            first[j], second[j] = first[j] * cosine[j], first[j] * sine[j]


@compiled
def _step(axis: np.ndarray, tangents: np.ndarray, first: float, second: float) -> None:
    """Move `axis` in place by these amounts along its `tangents`, at most 0.2 rad."""
    shrink = 0.2 / max(0.2, np.sqrt(first**2 + second**2))
    norm = np.sqrt(1 + shrink**2 * (first**2 + second**2))
    for d in range(3):
        axis[d] = (axis[d] + shrink * (first * tangents[0, d] + second * tangents[1, d])) / norm


@compiled
def _refine(
    signal: np.ndarray,
    noise: np.ndarray,
    count: np.ndarray,
    tether: np.ndarray,
    tables: _Tables,
    fit: _Fit,
) -> None:
    """Minimise |signal - isotropic part - sum of curves|² / noise², plus the scores' prior and
    the tethers. `signal` is (voxel, volume), centred. `fit` is written to."""
    gradients, isotropic, curves, fans, curve_mean, curve_precision = tables
    directions, mean_scores, each = fit.directions, fit.mean_scores, curve_mean.shape[1]
    most = ISOTROPIC + MAX_FIBERS * (each + 2)
    rows = np.empty((most + 1, signal.shape[1]), np.float32)
    work = np.empty((4, signal.shape[1]), np.float32)
    matrix, solution = np.empty((most, most)), np.empty(most)
    rows[:ISOTROPIC] = isotropic
    for v in range(len(signal)):
        fibers, variance = POPULATIONS[count[v]], noise[v] ** 2
        prior_mean, precision = curve_mean[count[v]], curve_precision[count[v]]
        linear = ISOTROPIC + fibers * each
        size = linear + 2 * fibers
        rows[size] = signal[v]
        axes, peaks, scores = directions[v], directions[v].copy(), fit.scores[v]
        tangents = fit.tangents[v]
        # The first pass holds the axes still, because their slopes need the scores.
        for step in range(1 + _STEPS if count[v] else 1):
            for i in range(fibers):
                _tangents(axes[i], tangents[i])
                own, turn = rows[ISOTROPIC + i * each :], rows[linear + 2 * i :]
                _fill_fiber(axes[i], tangents[i], scores[i], gradients, curves, own, turn, work)
                if len(fans):
                    _fill_fan(tangents[i], gradients, fans, own[CURVE_COMPONENTS:], work)
            products = rows[: size + 1] @ rows[: size + 1].T
            for a in range(size):
                solution[a] = products[size, a]
                for b in range(a + 1):
                    matrix[a, b] = products[a, b]
            for a in range(ISOTROPIC):
                matrix[a, a] += variance
            for i in range(fibers):
                at = ISOTROPIC + i * each
                for a in range(each):
                    for b in range(each):
                        matrix[at + a, at + b] += variance * precision[a, b]
                        solution[at + a] += variance * precision[a, b] * prior_mean[b]
                stiffness = variance / tether[v, i] ** 2
                for t in range(2):
                    at = linear + 2 * i + t
                    matrix[at, at] += stiffness
                    for d in range(3):
                        solution[at] += stiffness * tangents[i, t, d] * peaks[i, d]
            solve_in_place(matrix, solution, size if step else linear)
            for a in range(ISOTROPIC):
                mean_scores[v, a] = solution[a]
            for i in range(fibers):
                for a in range(each):
                    scores[i, a] = solution[ISOTROPIC + i * each + a]
                if step:
                    at = linear + 2 * i
                    _step(axes[i], tangents[i], solution[at], solution[at + 1])
