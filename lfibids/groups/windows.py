"""A bundle's features over people, averaged over each stretch that is tested, and whitened."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lfibids.groups.design import Design

_WIDTHS = (1, 2, 3, 4, 6, 8, 11, 15, 20)  # in blocks
_PRESENT = 0.8  # the share of the people who must have a block for it to be tested
_CROSSED = 0.1  # the share of a stretch's points with a second fiber, from which that can change
_SHRINKAGE = 4.0
_PATTERNS = 2


class Cohort(NamedTuple):
    """One bundle. `features` are NaN where a person has none; the rest are means over people."""

    features: np.ndarray  # (person, block, feature)
    responses: np.ndarray  # (block, change, feature)
    changes: list[str]
    crossing: np.ndarray  # (block,)


class Window(NamedTuple):
    """Features are adjusted for the covariates, in units of their variation along the bundle."""

    first: int
    last: int
    features: np.ndarray  # (person, feature)
    own: dict[str, np.ndarray]  # the response to each change that is this bundle's
    other: dict[str, np.ndarray]  # and to each in what crosses it

    def covariance(self, residuals: np.ndarray, degrees: int) -> np.ndarray:
        """Between people, drawn towards the variation along the bundle, which is known far better.

        A few dozen people cannot show the weak directions of a dozen features by themselves.
        """
        sample, size = residuals.T @ residuals / degrees, residuals.shape[1]
        usual = np.median(np.linalg.eigvalsh(sample)[-min(size, degrees) :])
        return sample + _SHRINKAGE * size / degrees * usual * np.eye(size)


def windows(cohort: Cohort, design: Design) -> Iterator[Window]:
    """`design` is that of the people in `cohort`. Nothing here knows their contrast."""
    present = np.isfinite(cohort.features).all(2)
    tested = present.mean(0) >= _PRESENT
    # A person who lacks a block counts as typical there.
    residuals = np.zeros(cohort.features.shape)
    for block in np.flatnonzero(tested):
        rows = present[:, block]
        residuals[rows, block] = design.take(rows).adjusted(cohort.features[rows, block])
    # Neighbouring blocks share voxels, so variation is taken between next but one.
    steps = (residuals[:, 2:] - residuals[:, :-2]) * (tested[2:] & tested[:-2])[:, None]
    steps = _without_patterns(steps)
    variation = np.einsum("nbi,nbj->bij", steps, steps)
    floor = 1e-3 * np.einsum("nbi,nbj->ij", residuals, residuals) / len(tested)

    for width in _WIDTHS:
        for first in range(len(tested) - width + 1):
            if not tested[span := slice(first, first + width)].all():
                continue
            power, axes = np.linalg.eigh(
                variation[max(first - 2, 0) : first + width].sum(0) + floor
            )
            kept = power > 1e-7 * power[-1]
            if not kept.any():
                continue
            whiten = axes[:, kept] / np.sqrt(power[kept])
            responses = dict(
                zip(cohort.changes, cohort.responses[span].mean(0) @ whiten, strict=True)
            )
            crossed = cohort.crossing[span].mean() > _CROSSED
            own = {k: x for k, x in responses.items() if not k.startswith("other_") and x.any()}
            other = {
                k[6:]: x
                for k, x in responses.items()
                if k.startswith("other_") and x.any() and crossed
            }
            yield Window(first, first + width - 1, residuals[:, span].mean(1) @ whiten, own, other)


def _without_patterns(steps: np.ndarray) -> np.ndarray:
    """(person, block, feature) less the strongest ways in which people differ.

    A large difference between groups is one. Left in, it would pass for variation and hide itself.
    """
    power, axes = np.linalg.eigh(np.einsum("nbi,nbj->ij", steps, steps))
    kept = power > 1e-7 * power[-1]
    white = (steps @ (axes[:, kept] / np.sqrt(power[kept]))).reshape(len(steps), -1)
    patterns = np.linalg.svd(white, full_matrices=False)[0][:, :_PATTERNS]
    return steps - np.tensordot(patterns, np.tensordot(patterns.T, steps, 1), 1)
