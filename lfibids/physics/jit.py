"""The one way that loops over voxels are compiled."""

import logging
from collections.abc import Callable
from typing import TypeVar

import numba
from numba.core import event

F = TypeVar("F", bound=Callable)

# Everything that lets sums vectorise, without the flags that assume there is no NaN.
_FASTMATH = {"reassoc", "contract", "arcp", "nsz", "afn"}


class _Notice(event.Listener):
    """Says once that code is being compiled. Code from the cache raises no event."""

    given = False

    def on_start(self, started: event.Event) -> None:
        if not self.given and started.data["dispatcher"].__module__.startswith("lfibids"):
            self.given = True
            logging.getLogger(__name__).info(
                "Compiling for this machine. That takes up to a minute over the first run, and "
                "later runs reuse it"
            )

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())


def compiled(function: F) -> F:
    """Compile `function` so that it releases the GIL, and cache it if anywhere is writable."""
    options: dict = {"nogil": True, "fastmath": _FASTMATH, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)
