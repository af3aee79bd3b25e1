"""The ranges that a study may change."""

from dataclasses import dataclass, fields
from numbers import Real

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
}


@dataclass(frozen=True)
class Prior:
    """Uniform ranges of each fiber's parameters, with diffusivities in µm²/ms.

    The defaults suit the adult brain in vivo. `deperp_ratio` is deperp / depar.
    """

    da: Range = (0.2, 3.0)
    depar: Range = (0.2, 3.0)
    deperp_ratio: Range = (0.0, 0.8)
    awf: Range = (0.1, 0.9)
    odi: Range = (0.01, 0.3)
    free_water_diffusivity: float = 3.0

    def __post_init__(self) -> None:
        for field in fields(self):
            check = _checked_range if field.name in _LIMITS else _checked_diffusivity
            object.__setattr__(self, field.name, check(field.name, getattr(self, field.name)))

    @property
    def max_diffusivity(self) -> float:
        return max(self.da[1], self.depar[1])


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _checked_range(name: str, value: Range) -> Range:
    low, high = _LIMITS[name]
    if not (isinstance(value, list | tuple) and len(value) == 2 and all(map(_is_number, value))):
        raise DataError(f"{name} is {value!r}. Give two numbers, as in [{low}, {high}]")
    if not low <= value[0] < value[1] <= high:
        raise DataError(
            f"{name} is {list(value)}. Give a lower and then a higher bound, from {low} to {high}"
            + (" µm²/ms" if high > 1 else "")
        )
    return float(value[0]), float(value[1])


def _checked_diffusivity(name: str, value: float) -> float:
    if not (_is_number(value) and 0.1 <= value <= 4):
        raise DataError(f"{name} is {value!r}. Give one number from 0.1 to 4 µm²/ms")
    return float(value)
