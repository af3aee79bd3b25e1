"""A linear model over people: one contrast, and what is adjusted for."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lfibids.errors import DataError

# Of freedom, left for the residuals. Fewer give no variance worth the name.
FEWEST_DEGREES = 4
FEWEST_A_LEVEL = 3
# Each cluster takes one sign in the bootstrap, so p is at least 2 / 2^clusters. That is 0.06 for
# five.
FEWEST_CLUSTERS = 6
# The label of a stratum in which a person's two sessions were made alike.
ALIKE = ""
# The share of the contrast's variance that the way people were scanned may not reach.
_CONFOUNDED = 0.8
# With less than this share of the contrast left, the covariates determine it.
_LEAST_LEFT = 0.001


class Design(NamedTuple):
    """value = effect × contrast + covariates @ coefficients + error

    A `paired` design's values are each person's difference between two sessions. A `one_sample`
    one asks whether they changed: its contrast is 1 for everyone, and its covariates lack the
    constant.
    """

    contrast: np.ndarray  # (person,) 1 and 0 for two levels, or a number
    covariates: np.ndarray  # (person, column), with the constant
    clusters: np.ndarray | None = None  # (person,) the same label for relatives
    paired: bool = False
    one_sample: bool = False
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
    def informative_clusters(self) -> int:
        """How many say anything on the contrast. A covariate may account for some wholly."""
        squares = self.by_cluster(self.regressor**2)
        return int((squares > _LEAST_LEFT * squares.mean()).sum())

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
        if self.one_sample:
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
        if len(levels) < 2 and not self.one_sample:
            return "it has the same value for everyone who is left"
        if len(levels) == 2 and not self.single_case:
            smaller = min(len(set(self.cluster[level == number])) for number in (0, 1))
            if smaller < FEWEST_A_LEVEL:
                return (
                    f"one level has only {smaller} of the {unit}, and no test of fewer than "
                    f"{FEWEST_A_LEVEL} can be trusted to reach 0.05"
                )
        if self.degrees < FEWEST_DEGREES:
            people, columns = self.covariates.shape
            return f"{people} people are too few for {columns + 1} columns"
        if _share_left(self) < _LEAST_LEFT:
            return "the covariates determine it"
        if (clusters := self.informative_clusters) < FEWEST_CLUSTERS and not self.single_case:
            return f"{clusters} {unit} can never reach 0.05, which takes {FEWEST_CLUSTERS}"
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
    for name, labels in strata.items():
        within_strata = Design(contrast, covariate_matrix(len(contrast), [labels]))
        if np.ptp(contrast) and _share_left(within_strata) < 1 - _CONFOUNDED:
            raise _confounded(name)
    columns = covariate_matrix(len(contrast), [*covariates, *strata.values()])
    return _checked(Design(contrast, columns, clusters, paired))


def make_one_sample_design(
    people: int,
    covariates: Sequence[np.ndarray],
    strata: Mapping[str, np.ndarray],
    *,
    clusters: np.ndarray | None = None,
) -> Design:
    """Its effect is the change in those of average `covariates`, whose `strata` are all `ALIKE`."""
    for name, labels in strata.items():
        if np.mean(labels == ALIKE) < 0.5:
            raise _confounded(name)
    centred = covariate_matrix(people, covariates)[:, 1:]
    columns = np.hstack([centred, *(_indicators(labels, ALIKE) for labels in strata.values())])
    return _checked(Design(np.ones(people), columns, clusters, paired=True, one_sample=True))


def _confounded(stratum: str) -> DataError:
    return DataError(
        f"it is confounded with the fits' {stratum}, so a difference could come from that alone. "
        "Fit everyone alike, or compare people who were scanned alike"
    )


def _checked(design: Design) -> Design:
    if fault := design.fault:
        raise DataError(f"it cannot be estimated: {fault}. Add people, or adjust for less")
    return design


def interaction(
    contrast: np.ndarray, moderator: np.ndarray, clusters: np.ndarray | None = None
) -> np.ndarray:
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
    families = np.arange(len(contrast)) if clusters is None else clusters
    if (smallest := min(len(set(families[cell])) for cell in cells)) < FEWEST_A_LEVEL:
        raise DataError(
            f"it cannot be estimated: one combination of levels has only {smallest} of the "
            f"{'people' if clusters is None else 'blocks'}, and each needs {FEWEST_A_LEVEL}. Add "
            "people"
        )
    return product


def covariate_matrix(people: int, covariates: Sequence[np.ndarray]) -> np.ndarray:
    """(person, column) the constant, and then columns whose means are zero."""
    return np.hstack([np.ones((people, 1)), *map(_columns, covariates)])


def _columns(values: np.ndarray) -> np.ndarray:
    """(person, column) with means of zero: a number in standard deviations, or indicators."""
    if values.dtype.kind == "f":
        return ((values - values.mean()) / (values.std() or 1))[:, None]
    indicators = _indicators(values, min(values))
    return indicators - indicators.mean(0)


def _indicators(labels: np.ndarray, reference: str) -> np.ndarray:
    return (labels[:, None] == np.setdiff1d(labels, [reference])).astype(float)


def _share_left(design: Design) -> float:
    """Of the contrast's sum of squares, once the covariates are taken out."""
    whole = 1.0 if design.one_sample else design.contrast.var()
    return float(np.mean(design.regressor**2) / whole)
