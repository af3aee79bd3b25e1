"""A linear model over people: one contrast, and what is adjusted for."""

from typing import NamedTuple

import numpy as np

from lfibids.errors import DataError

FEWEST_DEGREES = 4  # of freedom, left for the residuals
_FEWEST_A_LEVEL = 3
_CONFOUNDED = 0.8  # the share of the contrast's variance that other columns may not reach


class Design(NamedTuple):
    contrast: np.ndarray  # (person,) 1 and 0 for two levels, or a number
    covariates: np.ndarray  # (person, column), with the constant

    def take(self, people: np.ndarray) -> "Design":
        return Design(self.contrast[people], self.covariates[people])

    def adjusted(self, values: np.ndarray) -> np.ndarray:
        """(person, ...) less what the covariates explain."""
        flat = values.reshape(len(values), -1)
        return (flat - self.covariates @ (np.linalg.pinv(self.covariates) @ flat)).reshape(
            values.shape
        )

    @property
    def degrees(self) -> int:
        return len(self.contrast) - int(np.linalg.matrix_rank(self.covariates)) - 1

    @property
    def fault(self) -> str | None:
        """Why the contrast cannot be estimated, if it cannot."""
        levels, sizes = np.unique(self.contrast, return_counts=True)
        if len(levels) < 2:
            return "it has the same value for everyone who is left"
        if len(levels) == 2 and sizes.min() < _FEWEST_A_LEVEL:
            return f"one level has only {sizes.min()} people, and each needs {_FEWEST_A_LEVEL}"
        if self.degrees < FEWEST_DEGREES:
            people, columns = self.covariates.shape
            return f"{people} people are too few for {columns + 1} columns"
        if _explained(self.contrast, self.covariates) > 0.999:
            return "the covariates determine it"
        return None


def make_design(
    contrast: np.ndarray, covariates: list[np.ndarray], strata: dict[str, np.ndarray]
) -> Design:
    """Columns of text become indicators. `strata` are how the fits were made, by name: they are
    adjusted for like covariates, unless the contrast largely follows one."""
    constant = np.ones((len(contrast), 1))
    for name, labels in strata.items():
        if (
            np.ptp(contrast)
            and _explained(contrast, np.hstack([constant, _columns(labels)])) > _CONFOUNDED
        ):
            raise DataError(
                f"it is confounded with the fits' {name}, so a difference could come from that "
                "alone. Fit everyone alike, or compare people who were scanned alike"
            )
    design = Design(
        contrast, np.hstack([constant, *map(_columns, [*covariates, *strata.values()])])
    )
    if fault := design.fault:
        raise DataError(f"it cannot be estimated: {fault}. Add people, or adjust for less")
    return design


def _columns(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "f":
        return ((values - values.mean()) / (values.std() or 1))[:, None]
    return (values[:, None] == np.unique(values)[1:]).astype(float)


def _explained(contrast: np.ndarray, columns: np.ndarray) -> float:
    return float(1 - Design(contrast, columns).adjusted(contrast).var() / contrast.var())
