"""What a measurement is apart from its direction: a b-value, a b-tensor shape and an echo time."""

from typing import NamedTuple

import numpy as np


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
