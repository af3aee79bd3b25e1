"""Gauss-Newton steps that move the ODF's peaks to fit the signal.

Each fiber's kernel is a combination of the prior's principal curves, under their Gaussian prior.
That is linear, so the steps meet none of the standard model's local minima. A lobe's width tethers
its axis, which keeps a weak fiber from wandering.
"""

from typing import NamedTuple

import numpy as np

from lfibids.inference.core.basis import CURVE_COMPONENTS, CURVE_TERMS, Basis
from lfibids.inference.core.batches import Arrays
from lfibids.inference.core.cholesky import solve_in_place
from lfibids.inference.core.harmonics import ISOTROPIC
from lfibids.physics.jit import compiled
from lfibids.physics.model import MAX_FIBERS, POPULATIONS
from lfibids.physics.protocol import Protocol
from lfibids.physics.simulation import evaluate_series
from lfibids.physics.sphere import even_legendre

_STEPS = 2
_TETHER = 0.6  # the tether's standard deviation, in lobe widths


class _Tables(NamedTuple):
    gradients: np.ndarray  # (3, volume)
    isotropic: np.ndarray  # (component, volume)
    curves: np.ndarray  # (component, power of u, volume)
    curve_mean: np.ndarray  # (count, component)
    curve_precision: np.ndarray  # (count, component, component)


class Refiner:
    """The refinement for one gradient table. Signals are S/S0 of the diffusion-weighted volumes."""

    def __init__(self, protocol: Protocol, basis: Basis) -> None:
        bvals = protocol.bvals[protocol.weighted]
        # Powers of u = 2x² - 1 are well conditioned on [-1, 1], and cheap to differentiate.
        u = np.cos(np.linspace(0, np.pi, CURVE_TERMS))
        legendre = even_legendre(np.sqrt((u + 1) / 2), CURVE_TERMS)[:, 1:]
        powers = np.linalg.solve(np.vander(u, increasing=True), legendre)
        tables = (
            protocol.bvecs[protocol.weighted].T,
            basis.at(basis.radial[0, :ISOTROPIC], bvals),
            powers @ basis.at(basis.curves, bvals),
            basis.curve_mean,
            basis.curve_precision,
        )
        self._tables = _Tables(*(np.ascontiguousarray(table, np.float32) for table in tables))
        self._mean = basis.at(basis.mean, bvals).astype(np.float32)
        self._shell = protocol.shell[protocol.weighted]
        series = np.insert(basis.at(basis.curves, protocol.shell_bvals), 0, 0, axis=1)
        self._series = series.swapaxes(1, 2).astype(np.float32)

    def __call__(
        self,
        signal: np.ndarray,
        noise: np.ndarray,
        count: np.ndarray,
        peaks: np.ndarray,
        widths: np.ndarray,
    ) -> Arrays:
        """The refined `directions`, with the scores of the fit's mean and of each fiber's curve."""
        directions = peaks.copy()
        mean_scores = np.zeros((len(signal), ISOTROPIC), np.float32)
        curve_scores = np.zeros((len(signal), MAX_FIBERS, CURVE_COMPONENTS), np.float32)
        centred = np.ascontiguousarray(signal - self._mean)
        tether = _TETHER * widths
        _refine(centred, noise, count, tether, self._tables, directions, mean_scores, curve_scores)
        return {"directions": directions, "mean_scores": mean_scores, "curve_scores": curve_scores}

    def predict(self, fit: Arrays) -> np.ndarray:
        """The signal of a fit that this refiner made."""
        gradients, isotropic = self._tables.gradients, self._tables.isotropic
        series = np.tensordot(fit["curve_scores"], self._series, 1)
        fibers = evaluate_series(series, fit["directions"], gradients.T, self._shell)
        return self._mean + fit["mean_scores"] @ isotropic + fibers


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
    directions: np.ndarray,
    mean_scores: np.ndarray,
    curve_scores: np.ndarray,
) -> None:
    """Minimise |signal - isotropic part - sum of curves|² / noise², plus the scores' prior and
    the tethers. `signal` is (voxel, volume), centred. The last three arguments are written to."""
    gradients, isotropic, curves, curve_mean, curve_precision = tables
    most = ISOTROPIC + MAX_FIBERS * (CURVE_COMPONENTS + 2)
    rows = np.empty((most + 1, signal.shape[1]), np.float32)
    work = np.empty((4, signal.shape[1]), np.float32)
    tangents = np.empty((MAX_FIBERS, 2, 3), np.float32)
    matrix, solution = np.empty((most, most)), np.empty(most)
    rows[:ISOTROPIC] = isotropic
    for v in range(len(signal)):
        fibers, variance = POPULATIONS[count[v]], noise[v] ** 2
        prior_mean, precision = curve_mean[count[v]], curve_precision[count[v]]
        linear = ISOTROPIC + fibers * CURVE_COMPONENTS
        size = linear + 2 * fibers
        rows[size] = signal[v]
        axes, peaks, scores = directions[v], directions[v].copy(), curve_scores[v]
        # The first pass holds the axes still, because their slopes need the scores.
        for step in range(1 + _STEPS if count[v] else 1):
            for i in range(fibers):
                _tangents(axes[i], tangents[i])
                own, turn = rows[ISOTROPIC + i * CURVE_COMPONENTS :], rows[linear + 2 * i :]
                _fill_fiber(axes[i], tangents[i], scores[i], gradients, curves, own, turn, work)
            products = rows[: size + 1] @ rows[: size + 1].T
            for a in range(size):
                solution[a] = products[size, a]
                for b in range(a + 1):
                    matrix[a, b] = products[a, b]
            for a in range(ISOTROPIC):
                matrix[a, a] += variance
            for i in range(fibers):
                at = ISOTROPIC + i * CURVE_COMPONENTS
                for a in range(CURVE_COMPONENTS):
                    for b in range(CURVE_COMPONENTS):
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
                for a in range(CURVE_COMPONENTS):
                    scores[i, a] = solution[ISOTROPIC + i * CURVE_COMPONENTS + a]
                if step:
                    at = linear + 2 * i
                    _step(axes[i], tangents[i], solution[at], solution[at + 1])
