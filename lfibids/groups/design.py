"""A linear model over people: one contrast, and what is adjusted for."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lfibids.errors import DataError

# Of freedom, left for the residuals. Fewer give no variance worth the name.
FEWEST_DEGREES = 4
FEWEST_A_LEVEL = 3
# Each cluster takes one sign in the bootstrap. With fewer, no pattern of signs is rarer than 0.05.
FEWEST_CLUSTERS = 6
# The label of a stratum in which a person's two sessions were made alike.
ALIKE = ""
# The share of the contrast's variance that the way people were scanned may not reach.
_CONFOUNDED = 0.8
# With less than this share of the contrast left, the covariates determine it.
_LEAST_LEFT = 0.001


class Design(NamedTuple):
    """value = effect × contrast + covariates @ coefficients + error

    A `paired` design's values are each person's difference between two sessions. Its contrast may
    be 1 for everyone, which asks whether they changed. The covariates then lack the constant.
    """

    contrast: np.ndarray  # (person,) 1 and 0 for two levels, or a number
    covariates: np.ndarray  # (person, column), with the constant
    clusters: np.ndarray | None = None  # (person,) the same label for relatives
    paired: bool = False
    single_case: bool = False  # the contrast marks one person, and all others are controls

    def take(self, people: np.ndarray) -> "Design":
        return self._replace(
            contrast=self.contrast[people],
            covariates=self.covariates[people],
            clusters=None if self.clusters is None else self.clusters[people],
        )

    def adjusted(self, values: np.ndarray) -> np.ndarray:
        """(person, ...) less what the covariates explain."""
        flat = values.reshape(len(values), -1)
        explained = self.covariates @ (np.linalg.pinv(self.covariates) @ flat)
        return (flat - explained).reshape(values.shape)

    def by_cluster(self, values: np.ndarray) -> np.ndarray:
        """(cluster, ...) sums of (person, ...) `values`. Without clusters, each person is one."""
        if self.clusters is None:
            return values
        members = np.unique(self.clusters)[:, None] == self.clusters
        return np.tensordot(members, values, 1)

    @property
    def cluster(self) -> np.ndarray:
        """(person,) each one's row in `by_cluster`."""
        if self.clusters is None:
            return np.arange(len(self.contrast))
        return np.unique(self.clusters, return_inverse=True)[1]

    @property
    def regressor(self) -> np.ndarray:
        """The adjusted contrast. By the Frisch-Waugh-Lovell theorem, it alone gives the effect."""
        return self.adjusted(self.contrast)

    @property
    def is_one_sample(self) -> bool:
        return self.paired and bool((self.contrast == 1).all())

    def partial_residuals(self, values: np.ndarray) -> np.ndarray:
        """(person,) adjusted `values` with the whole of the contrast's effect put back.

        Adjusting takes out as much of the effect as goes with the covariates. Zero is what the
        model gives where the contrast is zero.
        """
        known = np.isfinite(values)
        regressor = self.take(known).regressor
        effect = regressor @ values[known] / (regressor @ regressor)
        whole = values.copy()
        whole[known] += effect * (self.contrast[known] - regressor)
        return whole

    @property
    def span(self) -> float:
        """The step in the contrast that counts as one difference between groups."""
        if self.is_one_sample:
            return 1.0
        if len(np.unique(self.contrast)) == 2:
            return float(np.ptp(self.contrast))
        return float(2 * self.contrast.std())

    @property
    def degrees(self) -> int:
        rank = int(np.linalg.matrix_rank(self.covariates)) if self.covariates.size else 0
        return len(self.contrast) - rank - 1

    @property
    def independent_degrees(self) -> int:
        """Those of a variance that is taken over clusters."""
        return min(self.degrees, int(self.cluster.max()))

    @property
    def fault(self) -> str | None:
        """Why the contrast cannot be estimated, if it cannot."""
        levels, level = np.unique(self.contrast, return_inverse=True)
        unit = "people" if self.clusters is None else "blocks"
        if len(levels) < 2 and not self.is_one_sample:
            return "it has the same value for everyone who is left"
        if len(levels) == 2 and not self.single_case:
            smaller = min(len(set(self.cluster[level == number])) for number in (0, 1))
            if smaller < FEWEST_A_LEVEL:
                return (
                    f"one level has only {smaller} {unit}, and no test of fewer than "
                    f"{FEWEST_A_LEVEL} can be trusted to reach 0.05"
                )
        if self.degrees < FEWEST_DEGREES:
            people, columns = self.covariates.shape
            return f"{people} people are too few for {columns + 1} columns"
        if (clusters := self.cluster.max() + 1) < FEWEST_CLUSTERS:
            return f"{clusters} {unit} can never reach 0.05, which takes {FEWEST_CLUSTERS}"
        if _share_left(self) < _LEAST_LEFT:
            return "the covariates determine it"
        return None


def make_design(
    contrast: np.ndarray,
    covariates: Sequence[np.ndarray],
    strata: Mapping[str, np.ndarray],
    *,
    clusters: np.ndarray | None = None,
    paired: bool = False,
) -> Design:
    """Columns of text become indicators. `strata` are how the fits were made, by name: they are
    adjusted for like covariates, unless the contrast largely follows one."""
    constant = np.ones((len(contrast), 1))
    if paired and (contrast == 1).all():
        # The change is that of people of average covariates, whose two sessions were made alike.
        constant = constant[:, :0]
        of_strata = [_indicators(labels, ALIKE) for labels in strata.values()]
    else:
        of_strata = [covariate_columns(labels) for labels in strata.values()]
    for name, columns in zip(strata, of_strata, strict=True):
        within_strata = Design(contrast, np.hstack([constant, columns]), paired=paired)
        if contrast.any() and _share_left(within_strata) < 1 - _CONFOUNDED:
            raise DataError(
                f"it is confounded with the fits' {name}, so a difference could come from that "
                "alone. Fit everyone alike, or compare people who were scanned alike"
            )
    columns = np.hstack([constant, *map(covariate_columns, covariates), *of_strata])
    design = Design(contrast, columns, clusters, paired)
    if fault := design.fault:
        raise DataError(f"it cannot be estimated: {fault}. Add people, or adjust for less")
    return design


def interaction(contrast: np.ndarray, moderator: np.ndarray) -> np.ndarray:
    """(person,) the product whose effect is how the contrast's depends on the `moderator`.

    Both must then be among the covariates. A term of two levels is 1 and 0, and a number is taken
    from its mean.
    """
    product = np.ones(len(contrast))
    cells = [np.ones(len(contrast), bool)]  # who has each combination of levels
    for term in (contrast, moderator):
        if len(levels := np.unique(term)) == 2:
            cells = [cell & (term == level) for cell in cells for level in levels]
            product *= term - levels[0]
        else:
            product *= term - term.mean()
    if (smallest := min(cell.sum() for cell in cells)) < FEWEST_A_LEVEL:
        raise DataError(
            f"it cannot be estimated: one combination of levels has only {smallest} people, and "
            f"each needs {FEWEST_A_LEVEL}. Add people"
        )
    return product


def covariate_columns(values: np.ndarray) -> np.ndarray:
    """(person, column) with means of zero: a number in standard deviations, or indicators."""
    if values.dtype.kind == "f":
        return ((values - values.mean()) / (values.std() or 1))[:, None]
    indicators = _indicators(values, min(values))
    return indicators - indicators.mean(0)


def _indicators(labels: np.ndarray, reference: str) -> np.ndarray:
    return (labels[:, None] == np.setdiff1d(labels, [reference])).astype(float)


def _share_left(design: Design) -> float:
    """Of the contrast's sum of squares, once the covariates are taken out."""
    whole = 1.0 if design.is_one_sample else design.contrast.var()
    return float(np.mean(design.regressor**2) / whole) if whole else 1.0
