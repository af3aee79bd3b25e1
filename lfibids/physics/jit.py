"""The one way that loops over voxels are compiled."""

from collections.abc import Callable
from typing import TypeVar

import numba

F = TypeVar("F", bound=Callable)

# Everything that lets sums vectorise, without the flags that assume there is no NaN.
_FASTMATH = {"reassoc", "contract", "arcp", "nsz", "afn"}


def compiled(function: F) -> F:
    """Compile `function` so that it releases the GIL, and cache it if anywhere is writable."""
    options: dict = {"nogil": True, "fastmath": _FASTMATH, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)
