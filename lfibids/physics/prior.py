"""The ranges that a study may change."""

from dataclasses import dataclass, fields
from numbers import Real

import numpy as np

from lfibids.errors import DataError

Range = tuple[float, float]

MIN_WEIGHT = 0.2
MIN_ZIN = 0.1

_LIMITS = {
    "da": (0.01, 4.0),
    "depar": (0.01, 4.0),
    "deperp_ratio": (0.0, 1.0),
    "awf": (0.0, 1.0),
    "odi": (0.005, 1.0),
    "fan": (0.0, 0.8),
    "t2in": (5.0, 2000.0),
    "t2ex": (5.0, 2000.0),
}
_UNITS = {"da": " µm²/ms", "depar": " µm²/ms", "t2in": " ms", "t2ex": " ms"}


@dataclass(frozen=True)
class Prior:
    """Ranges of each fiber's parameters, with diffusivities in µm²/ms and T2 in ms.

    The defaults suit the adult brain in vivo. `deperp_ratio` is deperp / depar.
    """

    da: Range = (0.2, 3.0)
    depar: Range = (0.2, 3.0)
    deperp_ratio: Range = (0.0, 0.8)
    awf: Range = (0.1, 0.9)
    odi: Range = (0.01, 0.3)
    free_water_diffusivity: float = 3.0
    fan: Range = (0.0, 0.4)
    t2in: Range = (40.0, 160.0)
    t2ex: Range = (30.0, 130.0)

    def __post_init__(self) -> None:
        for field in fields(self):
            check = _checked_range if field.name in _LIMITS else _checked_diffusivity
            object.__setattr__(self, field.name, check(field.name, getattr(self, field.name)))

    @property
    def max_diffusivity(self) -> float:
        return max(self.da[1], self.depar[1])

    @property
    def fiberless_depar(self) -> Range:
        """For tissue with no fiber: slower than the fastest fiber, so it is not taken for water."""
        low, high = self.depar
        return low, low + 0.6 * (high - low)

    def least_awf(self, weights: np.ndarray) -> np.ndarray:
        """The awf that leaves a fiber of this weight with enough zin to be one."""
        low, high = self.awf
        # Under a prior with little axonal water, the floor on zin drops so that weak fibers exist.
        floor = min(MIN_ZIN, 0.6 * MIN_WEIGHT * high)
        return np.maximum(low, floor / weights)


def within(bounds: Range, coordinate: np.ndarray) -> np.ndarray:
    """The point of a range at a coordinate from 0 to 1."""
    return bounds[0] + (bounds[1] - bounds[0]) * coordinate


def coordinate_of(bounds: Range, value: np.ndarray) -> np.ndarray:
    """The inverse of `within`."""
    return ((value - bounds[0]) / (bounds[1] - bounds[0])).clip(0, 1)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _checked_range(name: str, value: Range) -> Range:
    low, high = _LIMITS[name]
    if not (isinstance(value, list | tuple) and len(value) == 2 and all(map(_is_number, value))):
        raise DataError(f"{name} is {value!r}. Give two numbers, as in [{low}, {high}]")
    if not low <= value[0] < value[1] <= high:
        raise DataError(
            f"{name} is {list(value)}. Give a lower and then a higher bound, from {low} to {high}"
            + _UNITS.get(name, "")
        )
    return float(value[0]), float(value[1])


def _checked_diffusivity(name: str, value: float) -> float:
    if not (_is_number(value) and 0.1 <= value <= 4):
        raise DataError(f"{name} is {value!r}. Give one number from 0.1 to 4 µm²/ms")
    return float(value)
