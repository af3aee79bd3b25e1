"""One contrast over all bundles: where they differ, and in what."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from lfibids.groups.design import Design
from lfibids.groups.explanation import Candidate, explain
from lfibids.groups.stretches import PERMUTATIONS, distinct, p_values, permuted, weigh
from lfibids.groups.windows import Cohort, windows
from lfibids.tracts.features import BLOCK

ALPHA = 0.05


class Finding(NamedTuple):
    bundle: str
    first_node: int
    last_node: int
    p: float
    candidates: list[Candidate]


def compare(
    cohorts: Mapping[str, Cohort],
    design: Design,
    *,
    seed: int = 0,
    permutations: int = PERMUTATIONS,
) -> list[Finding]:
    """Each bundle's best stretch and any other with p below `ALPHA`. A bundle that too few people
    have is passed over."""
    contrasts, tested = permuted(design.adjusted(design.contrast), seed, permutations), {}
    for bundle, cohort in cohorts.items():
        people = np.isfinite(cohort.features).any((1, 2))
        own = design.take(people)
        if not own.fault and (
            found := list(windows(cohort._replace(features=cohort.features[people]), own))
        ):
            tested[bundle] = found, own, weigh(found, own, contrasts[people])
    largest = np.max(
        [np.zeros(permutations), *(evidence.largest for *_, evidence in tested.values())], 0
    )

    findings = []
    for bundle, (found, own, evidence) in tested.items():
        p = p_values(evidence.observed, largest)
        for window, own_p in distinct(found, evidence, p, ALPHA):
            nodes = BLOCK * window.first, BLOCK * (window.last + 1) - 1
            findings.append(Finding(bundle, *nodes, own_p, explain(window, own)))
    return findings
