"""A solver for the small systems inside compiled loops, where LAPACK's overhead would dominate."""

import numpy as np

from lfibids.physics.jit import compiled


@compiled
def solve_in_place(matrix: np.ndarray, vector: np.ndarray, size: int) -> None:
    """Solve the leading positive-definite `size` block. `vector` becomes the solution, and the
    lower triangle of `matrix`, the only part read, is overwritten."""
    for i in range(size):
        row = matrix[i]
        for j in range(i + 1):
            total, other = row[j], matrix[j]
            for k in range(j):
                total -= row[k] * other[k]
            row[j] = total * other[j] if j < i else 1 / np.sqrt(max(total, 1e-12))
        total = vector[i]
        for k in range(i):
            total -= row[k] * vector[k]
        vector[i] = total * row[i]
    for i in range(size - 1, -1, -1):
        row = matrix[i]
        solved = vector[i] * row[i]
        vector[i] = solved
        for k in range(i):
            vector[k] -= row[k] * solved
