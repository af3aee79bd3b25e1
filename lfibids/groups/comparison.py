"""One contrast over all bundles: where people differ, in what, and whether anatomy would explain
it.

1. `profiles.py` adjusts each bundle's features for the covariates.
2. `levels.py` parts what a person's bundles have in common from what is focal.
3. `bundle_test.py` tests both, in windows of all widths, for each change that could be.
4. `explanation.py` names the change in each stretch that differs.
5. `findings.py` joins the stretches that have one cause.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from lfibids.groups.anatomy import scales_within_people
from lfibids.groups.bundle_test import BundleTest
from lfibids.groups.changes import ANATOMY_SCALES
from lfibids.groups.design import Design
from lfibids.groups.findings import (
    ANATOMY,
    DIFFUSE,
    FOCAL,
    Finding,
    Stretch,
    anatomy_findings,
    focal_findings,
)
from lfibids.groups.levels import overall_response, separate_levels
from lfibids.groups.profiles import Cohort, Profiles, adjust, block_amounts, effect_of
from lfibids.groups.resampling import ALPHA, Null, WildBootstrap, replicates_for
from lfibids.groups.stretches import Span
from lfibids.tracts.geometry import NODES

ALL = "all"
# With fewer bundles, the others say too little of a person's level, and would only add their noise.
FEWEST_FOR_LEVELS = 4
# A difference is diffuse if the first share of all blocks shows at least the second share of it.
_MOST_BLOCKS, _ALIKE = 0.7, 1 / 3
# The changes whose detectable size is given, and the width in blocks of a typical lesion.
_REPORTED = ("awf", "da")
_LESION_BLOCKS = 4


class Comparison(NamedTuple):
    findings: list[Finding]
    others: list[Stretch]  # the best stretch of each tested bundle that is in no finding
    tested: dict[str, np.ndarray]  # each bundle's (block,)
    # By kind and change, the difference between groups that would be found four times in five.
    detectable: dict[str, dict[str, float]]


def compare(
    cohorts: Mapping[str, Cohort],
    design: Design,
    *,
    seed: int = 0,
    replicates: int | None = None,
    contrasts: int = 1,
) -> Comparison:
    """So many `contrasts` share one error rate equally (Bonferroni), and this is one of them."""
    bootstrap = WildBootstrap(design, seed, replicates or replicates_for(contrasts), contrasts)
    return compare_under(bootstrap, cohorts, design)


def compare_under(null: Null, cohorts: Mapping[str, Cohort], design: Design) -> Comparison:
    adjusted = {name: adjust(cohort, design) for name, cohort in cohorts.items()}
    tested = {name: profiles.tested for name, profiles in adjusted.items()}
    bundles = {name: profiles for name, profiles in adjusted.items() if tested[name].any()}
    if not bundles:
        return Comparison([], [], tested, {})
    findings: list[Finding] = []
    detectable = {}
    levels, scales = separate_levels(bundles, design), ANATOMY_SCALES
    if design.paired and not design.single_case:
        scales = scales_within_people(levels.overall, design)
    # Taking out levels whose difference could never be found would hide it altogether.
    if len(bundles) >= FEWEST_FOR_LEVELS and null.can_find(DIFFUSE):
        overall = BundleTest(ALL, levels.overall, design, null)
        family = null.family(DIFFUSE, [overall.tissue])
        (p,) = family.p_values(overall.tissue.observed)
        level = overall.tissue_stretch(Span(0, 0), p)
        is_diffuse = p < ALPHA and _is_widespread(level, bundles, design)
        findings = [_everywhere(DIFFUSE, level)] if is_diffuse else []
        of_anatomy = null.family(ANATOMY, [overall.anatomy])
        findings += [_everywhere(ANATOMY, x) for x in overall.anatomy_stretches(of_anatomy)]
        detectable[DIFFUSE] = {x: overall.detectable(x, 1, family)[0] for x in _REPORTED}
        # Disease in half the bundles moves the levels too. Taking those out would hide it there.
        if is_diffuse or p >= ALPHA:
            bundles = levels.focal

    tests = [BundleTest(name, profiles, design, null, scales) for name, profiles in bundles.items()]
    family = null.family(FOCAL, [test.tissue for test in tests])
    stretches = [stretch for test in tests for stretch in test.tissue_stretches(family)]
    curves = {name: cohort.curves for name, cohort in cohorts.items()}
    focal = [stretch for stretch in stretches if stretch.p < ALPHA]
    joined, echoes = focal_findings(focal, curves)
    findings += joined
    # Where the whole brain's anatomy differs, its many local signs say no more.
    if not any(finding.kind == ANATOMY for finding in findings):
        of_anatomy = null.family(ANATOMY, [test.anatomy for test in tests])
        places = [stretch for test in tests for stretch in test.anatomy_stretches(of_anatomy)]
        findings += anatomy_findings(places, focal, curves)
    findings.sort(key=lambda finding: (finding.kind == ANATOMY, finding.stretches[0].p))

    named = {stretch.bundle for finding in findings for stretch in finding.stretches}
    # An echo's p is withheld, so that it is not read as a finding.
    rest = [x for x in stretches if x.p >= ALPHA] + [x._replace(p=1.0) for x in echoes]
    others = {x.bundle: x for x in rest if x.bundle not in named}
    sizes = {
        x: np.concatenate([test.detectable(x, _LESION_BLOCKS, family) for test in tests])
        for x in _REPORTED
    }
    detectable[FOCAL] = {name: float(np.median(x)) for name, x in sizes.items() if len(x)}
    return Comparison(findings, sorted(others.values(), key=lambda x: x.p), tested, detectable)


def _everywhere(kind: str, level: Stretch) -> Finding:
    return Finding(kind, [level._replace(last_node=NODES - 1)])


def _is_widespread(stretch: Stretch, bundles: Mapping[str, Profiles], design: Design) -> bool:
    """A few large lesions also move the levels, and are not diffuse."""
    shown = []
    for profiles in bundles.values():
        amounts = block_amounts(
            profiles, overall_response(profiles.responses, stretch.change), design
        )
        shown.append(amounts[profiles.tested] / effect_of(stretch.values, design))
    return bool(np.mean(np.concatenate(shown) > _ALIKE) >= _MOST_BLOCKS)
