"""Fiber-specific microstructure, with uncertainty, from multi-shell diffusion MRI."""

from importlib import import_module
from typing import TYPE_CHECKING

from lfibids.errors import LfibidsError
from lfibids.version import __version__

if TYPE_CHECKING:
    from lfibids.api import MultiFiberFit, MultiFiberModel, Prior

__all__ = ["LfibidsError", "MultiFiberFit", "MultiFiberModel", "Prior", "__version__"]


def __getattr__(name: str) -> object:
    # The API brings in torch, which `lfibids --help` should not wait for.
    if name in __all__:
        return getattr(import_module("lfibids.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
