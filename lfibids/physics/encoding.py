"""What a measurement is apart from its direction: a b-value, a b-tensor shape and an echo time."""

from typing import NamedTuple

import numpy as np

from lfibids.errors import DataError

_ASYMMETRY = 0.04  # of b: imaging gradients leave this much between two equal eigenvalues


class Encoding(NamedTuple):
    """Arrays of one length. b is in ms/µm². A shape is 1 for linear encoding, 0 for spherical and
    -0.5 for planar. Echo times are in ms, and all zero where they do not vary."""

    bvals: np.ndarray
    shapes: np.ndarray
    echoes: np.ndarray

    @classmethod
    def linear(cls, bvals: np.ndarray) -> "Encoding":
        bvals = np.asarray(bvals, float)
        return cls(bvals, np.ones_like(bvals), np.zeros_like(bvals))

    def take(self, rows: np.ndarray | slice) -> "Encoding":
        return Encoding(*(values[rows] for values in self))

    def distinct(self) -> tuple["Encoding", np.ndarray]:
        """The different encodings, by rising b, and which of them each of these is."""
        levels, level = np.unique(np.column_stack(self), axis=0, return_inverse=True)
        return Encoding(*levels.T), level.ravel()


def checked_shapes(values: np.ndarray, volumes: int) -> np.ndarray:
    """Each volume's shape, from one for all or one for each."""
    shapes = _spread(values, volumes, "b-tensor shapes")
    if (wrong := ~((shapes > -0.51) & (shapes < 1.01))).any():
        raise DataError(
            f"{shapes[wrong][0]:g} is not a b-tensor shape. Give 1 for linear encoding, 0 for "
            "spherical, -0.5 for planar, or a number between them"
        )
    return shapes.clip(-0.5, 1)


def checked_echoes(values: np.ndarray, volumes: int) -> np.ndarray:
    """Each volume's echo time in ms, from one for all or one for each, in seconds or in ms."""
    given = _spread(values, volumes, "echo times")
    echoes = given * 1000 if given.max() < 1 else given
    if (wrong := ~((echoes >= 1) & (echoes < 1000))).any():
        raise DataError(
            f"the echo time {given[wrong][0]:g} is not from 1 to 1000 ms. Give all echo times in "
            "seconds, or all in ms"
        )
    return echoes


def from_btensors(btensors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The b-values, axes and shapes of (volume, 3, 3) b-tensors in s/mm²."""
    values, vectors = np.linalg.eigh(np.nan_to_num(btensors))
    bvals, (lower, upper) = values.sum(1), np.diff(values).T
    if (wrong := np.minimum(lower, upper) > _ASYMMETRY * bvals + 5).any():
        first = wrong.argmax()
        raise DataError(
            f"the b-tensor of volume {first} (from 0) has three different eigenvalues "
            f"({', '.join(f'{x:.0f}' for x in values[first])}), and only b-tensors with an axis of "
            "symmetry can be fitted. Leave such volumes out"
        )
    axial = np.where(upper >= lower, 2, 0)
    rows = np.arange(len(bvals))
    shapes = 1.5 * values[rows, axial] / np.maximum(bvals, 1e-9) - 0.5
    return bvals, vectors[rows, :, axial], np.where(bvals > 0, shapes.clip(-0.5, 1), 1)


def _spread(values: np.ndarray, volumes: int, what: str) -> np.ndarray:
    if values.size not in (1, volumes) or values.size != max(values.shape, default=1):
        raise DataError(
            f"there are {values.size} {what} for {volumes} volumes. Give one number, or a row "
            "with one for each volume"
        )
    return values.astype(float).ravel() + np.zeros(volumes)
