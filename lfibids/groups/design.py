"""A linear model over people: one contrast, and what is adjusted for."""

from typing import NamedTuple

import numpy as np

from lfibids.errors import DataError

# Of freedom, left for the residuals. Fewer give no variance worth the name.
FEWEST_DEGREES = 4
_FEWEST_A_LEVEL = 3
# The share of the contrast's variance that the way people were scanned may not reach.
_CONFOUNDED = 0.8
# With less than this share of the contrast left, the covariates determine it.
_LEAST_LEFT = 0.001


class Design(NamedTuple):
    """value = effect × contrast + covariates @ coefficients + error"""

    contrast: np.ndarray  # (person,) 1 and 0 for two levels, or a number
    covariates: np.ndarray  # (person, column), with the constant

    def take(self, people: np.ndarray) -> "Design":
        return Design(self.contrast[people], self.covariates[people])

    def adjusted(self, values: np.ndarray) -> np.ndarray:
        """(person, ...) less what the covariates explain."""
        flat = values.reshape(len(values), -1)
        explained = self.covariates @ (np.linalg.pinv(self.covariates) @ flat)
        return (flat - explained).reshape(values.shape)

    @property
    def regressor(self) -> np.ndarray:
        """The adjusted contrast. By the Frisch-Waugh-Lovell theorem, it alone gives the effect."""
        return self.adjusted(self.contrast)

    def partial_residuals(self, values: np.ndarray) -> np.ndarray:
        """(person,) adjusted `values` with the whole of the contrast's effect put back.

        Adjusting takes out as much of the effect as goes with the covariates. Zero is the mean of
        the second level, or else of everyone.
        """
        known = np.isfinite(values)
        regressor = self.take(known).regressor
        effect = regressor @ values[known] / (regressor @ regressor)
        whole = values.copy()
        whole[known] += effect * (self.contrast[known] - regressor)
        is_binary = np.isin(self.contrast, (0, 1)).all()
        return whole - np.nanmean(whole[self.contrast == 0] if is_binary else whole)

    @property
    def span(self) -> float:
        """The step in the contrast that counts as one difference between groups."""
        if len(np.unique(self.contrast)) == 2:
            return float(np.ptp(self.contrast))
        return float(2 * self.contrast.std())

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
            return (
                f"one level has only {sizes.min()} people, and no test of fewer than "
                f"{_FEWEST_A_LEVEL} can be trusted to reach 0.05"
            )
        if self.degrees < FEWEST_DEGREES:
            people, columns = self.covariates.shape
            return f"{people} people are too few for {columns + 1} columns"
        if _share_left(self) < _LEAST_LEFT:
            return "the covariates determine it"
        return None


def make_design(
    contrast: np.ndarray, covariates: list[np.ndarray], strata: dict[str, np.ndarray]
) -> Design:
    """Columns of text become indicators. `strata` are how the fits were made, by name: they are
    adjusted for like covariates, unless the contrast largely follows one."""
    constant = np.ones((len(contrast), 1))
    for name, labels in strata.items():
        within_strata = Design(contrast, np.hstack([constant, _columns(labels)]))
        if np.ptp(contrast) and _share_left(within_strata) < 1 - _CONFOUNDED:
            raise DataError(
                f"it is confounded with the fits' {name}, so a difference could come from that "
                "alone. Fit everyone alike, or compare people who were scanned alike"
            )
    columns = [_columns(values) for values in (*covariates, *strata.values())]
    design = Design(contrast, np.hstack([constant, *columns]))
    if fault := design.fault:
        raise DataError(f"it cannot be estimated: {fault}. Add people, or adjust for less")
    return design


def _columns(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "f":
        return ((values - values.mean()) / (values.std() or 1))[:, None]
    return (values[:, None] == np.unique(values)[1:]).astype(float)


def _share_left(design: Design) -> float:
    """Of the contrast's variance, once the covariates are taken out."""
    return float(design.regressor.var() / design.contrast.var())
