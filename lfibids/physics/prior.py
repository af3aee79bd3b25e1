"""The ranges of the prior, which a study may change.

The defaults of `da`, `depar`, `deperp_ratio` and `awf`, and the floors on a fiber's weight and
`zin`, reproduce the tables of Consagra, Ning and Rathi, Medical Image Analysis, 2025. Each model
says how it spreads its prior over the ranges.
"""

from dataclasses import dataclass, fields
from numbers import Real

import numpy as np

from lfibids.errors import DataError

Range = tuple[float, float]

# To count as a fiber, a population needs this share of the tissue, and this much `zin`.
MIN_WEIGHT = 0.2
MIN_ZIN = 0.1
# The floor on zin is at most this share of the largest zin that the weakest fiber can have. Under a
# prior with little axonal water the floor then drops, so that weak fibers still exist.
_LARGEST_ZIN_FLOOR_SHARE = 0.6
# Tissue with no fiber takes this lower share of depar's range, so that it is not taken for water.
_FIBERLESS_DEPAR_SHARE = 0.6

# The widest range that a user may give for each setting. These also catch values in other units.
_WIDEST_RANGES = {
    "da": (0.01, 4.0),
    "depar": (0.01, 4.0),
    "deperp_ratio": (0.0, 1.0),
    "awf": (0.0, 1.0),
    "odi": (0.005, 1.0),
    "fan": (0.0, 0.8),
    "t2in": (5.0, 2000.0),
    "t2ex": (5.0, 2000.0),
}
_FREE_WATER_DIFFUSIVITY_LIMITS = (0.1, 4)
_UNIT_SUFFIXES = {"da": " µm²/ms", "depar": " µm²/ms", "t2in": " ms", "t2ex": " ms"}


class UnsetRange(tuple[float, float]):
    """A default range, marked so that a model can tell it from the same range given on purpose."""


@dataclass(frozen=True)
class Prior:
    """The range (low, high) of each fiber's parameters. The defaults suit the adult brain in vivo.

    Parameters
    ----------
    da
        The diffusivity along the axons, inside them, in µm²/ms.
    depar
        The diffusivity along the axons, outside them, in µm²/ms.
    deperp_ratio
        deperp / depar, where deperp is the diffusivity across the axons, outside them.
    awf
        The axonal water fraction: the intra-axonal share of a fiber's signal. If it is not given,
        the default model widens it to (0.05, 0.9).
    odi
        The orientation dispersion index, from 0 for parallel axons to 1 for uniform ones.
    free_water_diffusivity
        One number, in µm²/ms.
    fan
        The dispersion index in the plane of a fiber's fan, less that across it.
    t2in, t2ex
        T2 inside and outside the axons, in ms. They matter only with several echo times.
    """

    # The names and the order of these fields are hashed into stored networks' file names.
    da: Range = (0.2, 3.0)
    depar: Range = (0.2, 3.0)
    deperp_ratio: Range = (0.0, 0.8)
    awf: Range = UnsetRange((0.1, 0.9))
    odi: Range = (0.01, 0.3)
    free_water_diffusivity: float = 3.0
    fan: Range = (0.0, 0.4)
    t2in: Range = (40.0, 160.0)
    t2ex: Range = (30.0, 130.0)

    def __post_init__(self) -> None:
        for field in fields(self):
            check = _checked_range if field.name in _WIDEST_RANGES else _checked_diffusivity
            checked = check(field.name, getattr(self, field.name))
            object.__setattr__(self, field.name, checked)

    @property
    def max_diffusivity(self) -> float:
        """The largest diffusivity that a fiber may have."""
        return max(self.da[1], self.depar[1])

    @property
    def fiberless_depar(self) -> Range:
        """The range of depar in tissue with no fiber, which is slower than the fastest fiber."""
        low, high = self.depar
        return low, low + _FIBERLESS_DEPAR_SHARE * (high - low)

    def least_awf(self, weights: np.ndarray) -> np.ndarray:
        """The least awf at which a population of each weight has enough zin to be a fiber."""
        low, high = self.awf
        least_zin = min(MIN_ZIN, _LARGEST_ZIN_FLOOR_SHARE * MIN_WEIGHT * high)
        return np.maximum(low, least_zin / weights)


def within(bounds: Range, coordinate: np.ndarray) -> np.ndarray:
    """The point of a range at a coordinate from 0 to 1."""
    low, high = bounds
    return low + (high - low) * coordinate


def coordinate_of(bounds: Range, value: np.ndarray) -> np.ndarray:
    """The coordinate of a value in a range, clipped to [0, 1]: the inverse of `within`."""
    low, high = bounds
    return ((value - low) / (high - low)).clip(0, 1)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _checked_range(name: str, value: Range) -> Range:
    if isinstance(value, UnsetRange):
        return value
    low, high = _WIDEST_RANGES[name]
    is_pair = isinstance(value, list | tuple) and len(value) == 2
    if not (is_pair and all(map(_is_number, value))):
        raise DataError(f"{name} is {value!r}. Give two numbers, as in [{low}, {high}]")
    if not low <= value[0] < value[1] <= high:
        raise DataError(
            f"{name} is {list(value)}. Give a lower and then a higher bound, from {low} to {high}"
            + _UNIT_SUFFIXES.get(name, "")
        )
    return float(value[0]), float(value[1])


def _checked_diffusivity(name: str, value: float) -> float:
    low, high = _FREE_WATER_DIFFUSIVITY_LIMITS
    if not (_is_number(value) and low <= value <= high):
        raise DataError(f"{name} is {value!r}. Give one number from {low} to {high} µm²/ms")
    return float(value)
