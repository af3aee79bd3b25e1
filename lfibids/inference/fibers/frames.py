"""Each voxel's own frame, in which a plain network becomes rotation-equivariant.

The axes are the eigenvectors of the degree-2 harmonics, and two degree-4 coefficients fix their
signs. Turning the signal turns the frame with it and leaves the coefficients in that frame alone.
"""

from functools import cache

import numpy as np

from lfibids.inference.core.harmonics import DEGREES, STARTS
from lfibids.physics.jit import compiled
from lfibids.physics.sphere import hemisphere, real_harmonics

_DEGREE_2 = int(STARTS[list(DEGREES).index(2)])
_DEGREE_4 = int(STARTS[list(DEGREES).index(4)])


def to_own_frame(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Harmonic scores in each voxel's frame, and the frames (voxel, 3, 3), one axis a row.

    The last axis is the one along which the signal is lowest: a lone fiber's direction.
    """
    scores = np.array(scores, np.float32, order="C")
    frames = _eigenframes(scores)
    _rotate(scores, frames, DEGREES, _quarter_turns(int(DEGREES.max())))
    _fix_signs(scores, frames, _parities())
    return scores, frames


def from_own_frame(coefficients: np.ndarray, frames: np.ndarray, degree: int) -> np.ndarray:
    """Turn a full even series up to `degree` from each voxel's frame into the gradients' frame."""
    coefficients = np.array(coefficients, np.float32, order="C")
    inverse = np.ascontiguousarray(frames.swapaxes(1, 2))
    _rotate(coefficients, inverse, np.arange(0, degree + 1, 2), _quarter_turns(degree))
    return coefficients


@cache
def _quarter_turns(top: int) -> np.ndarray:
    """For each even degree, the matrix that swaps a function's y and z axes."""
    points = hemisphere(400)
    turns = np.zeros((top // 2 + 1, 2 * top + 1, 2 * top + 1), np.float32)
    for k in range(top // 2 + 1):
        plain, swapped = real_harmonics(points, 2 * k), real_harmonics(points[:, [0, 2, 1]], 2 * k)
        turns[k, : 4 * k + 1, : 4 * k + 1] = np.linalg.lstsq(plain, swapped, rcond=None)[0]
    return turns


@cache
def _parities() -> np.ndarray:
    """(4, score) the sign each score takes when x, y, both or neither are reversed."""
    points = np.array([[1, 1, 1], [-1, 1, 1], [1, -1, 1], [-1, -1, 1]]) * [0.48, 0.6, 0.64]
    values = np.hstack([real_harmonics(points, degree) for degree in DEGREES])
    return np.sign(values / values[0]).astype(np.float32)


@compiled
def _eigenframes(scores: np.ndarray) -> np.ndarray:
    """(voxel, 3, 3) the eigenvectors, as rows by rising eigenvalue, of the tensor that the first
    degree-2 block of `scores` (voxel, score) stands for."""
    frames = np.empty((len(scores), 3, 3), np.float32)
    tensor, axes = np.empty((3, 3)), np.empty((3, 3))
    for v in range(len(scores)):
        c = scores[v, _DEGREE_2 : _DEGREE_2 + 5]
        axial = c[2] / np.sqrt(3)
        tensor[0, 0], tensor[1, 1], tensor[2, 2] = c[4] - axial, -c[4] - axial, 2 * axial
        tensor[0, 1] = tensor[1, 0] = c[0]
        tensor[1, 2] = tensor[2, 1] = -c[1]
        tensor[0, 2] = tensor[2, 0] = -c[3]
        axes[:] = 0
        axes[0, 0] = axes[1, 1] = axes[2, 2] = 1
        for sweep in range(12):  # Jacobi rotations
            p, q = sweep % 3, (sweep + 1) % 3
            if abs(tensor[p, q]) < 1e-9 * (abs(tensor[p, p]) + abs(tensor[q, q])) + 1e-30:
                continue
            ratio = (tensor[q, q] - tensor[p, p]) / (2 * tensor[p, q])
            tangent = np.copysign(1, ratio) / (abs(ratio) + np.sqrt(ratio**2 + 1))
            cos = 1 / np.sqrt(tangent**2 + 1)
            for matrix in (tensor, axes):
                _mix_rows(matrix, p, q, cos, cos * tangent)
            _mix_rows(tensor.T, p, q, cos, cos * tangent)
        # Scores are positive along a fiber, because its radial function carries the minus sign.
        high = low = 0
        for i in range(1, 3):
            high = i if tensor[i, i] >= tensor[high, high] else high
            low = i if tensor[i, i] < tensor[low, low] else low
        for i in range(3):
            frames[v, 0, i], frames[v, 2, i] = axes[low, i], axes[high, i]
            frames[v, 1, i] = axes[3 - low - high, i]
    return frames


@compiled
def _mix_rows(matrix: np.ndarray, p: int, q: int, cos: float, sin: float) -> None:
    """Turn rows p and q of a 3×3 matrix into each other: one Jacobi rotation."""
    for i in range(3):
        first, second = matrix[p, i], matrix[q, i]
        matrix[p, i], matrix[q, i] = cos * first - sin * second, sin * first + cos * second


@compiled
def _euler_angles(frame: np.ndarray, phases: np.ndarray) -> None:
    """Unit complex numbers for the turns about z, y and z that carry x, y, z onto the frame."""
    x, y, z = frame[0], frame[1], frame[2]
    handed = np.sign(
        z[0] * (x[1] * y[2] - x[2] * y[1])
        + z[1] * (x[2] * y[0] - x[0] * y[2])
        + z[2] * (x[0] * y[1] - x[1] * y[0])
    )  # the functions are even, so a mirrored frame may be negated into a rotation
    tilt = np.sqrt(z[0] ** 2 + z[1] ** 2)
    azimuth = handed * complex(z[0], z[1]) / tilt if tilt > 1e-12 else 1 + 0j
    polar = complex(handed * z[2], tilt)
    level = complex(x[0], x[1]) * azimuth.conjugate()
    phases[0], phases[1] = azimuth, polar
    phases[2] = handed * complex(polar.real * level.real - polar.imag * x[2], level.imag)


@compiled
def _rotate(series: np.ndarray, frames: np.ndarray, degrees: np.ndarray, swaps: np.ndarray) -> None:
    """Turn `series` (voxel, blocks of `degrees`) in place, so that new(frame @ g) = old(g).

    A turn about y is one about z between two `swaps` of the axes.
    """
    voxels = len(series)
    phases = np.empty((voxels, 3), np.complex128)
    for v in range(voxels):
        _euler_angles(frames[v], phases[v])
    top = degrees.max()
    cos, sin = np.ones((3, top + 1, voxels), np.float32), np.zeros((3, top + 1, voxels), np.float32)
    for turn in range(3):
        cos[turn, 1] = phases[:, turn].real
        sin[turn, 1] = phases[:, turn].imag * (-1 if turn == 1 else 1)
        c, s = cos[turn], sin[turn]
        for m in range(2, top + 1):
            for v in range(voxels):
                c[m, v] = c[m - 1, v] * c[1, v] - s[m - 1, v] * s[1, v]
                s[m, v] = s[m - 1, v] * c[1, v] + c[m - 1, v] * s[1, v]
    start = 0
    for degree in degrees:
        width = 2 * degree + 1
        if degree:
            block = np.ascontiguousarray(series[:, start : start + width].T)
            swap = np.ascontiguousarray(swaps[degree // 2, :width, :width])
            for turn in range(3):
                for m in range(1, degree + 1):
                    even, odd, c, s = block[degree + m], block[degree - m], cos[turn], sin[turn]
                    for v in range(voxels):
                        a, b = even[v], odd[v]
                        even[v], odd[v] = c[m, v] * a + s[m, v] * b, c[m, v] * b - s[m, v] * a
                if turn < 2:
                    block = swap @ block
            for v in range(voxels):
                for m in range(width):
                    series[v, start + m] = block[m, v]
        start += width


@compiled
def _fix_signs(scores: np.ndarray, frames: np.ndarray, parities: np.ndarray) -> None:
    """Reverse each frame's x and y, in place and with its scores, until the degree-4 scores of
    orders 1 and -1 are positive."""
    for v in range(len(scores)):
        flip_x, flip_y = scores[v, _DEGREE_4 + 5] < 0, scores[v, _DEGREE_4 + 3] < 0
        parity = parities[int(flip_x) + 2 * int(flip_y)]
        for i in range(scores.shape[1]):
            scores[v, i] *= parity[i]
        for i in range(3):
            frames[v, 0, i] *= -1 if flip_x else 1
            frames[v, 1, i] *= -1 if flip_y else 1
