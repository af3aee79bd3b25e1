"""Sentences on what a contrast could not test, since silence would pass for no difference."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.ndimage import find_objects, label

from lfibids.groups.comparison import FEWEST_FOR_LEVELS, Comparison
from lfibids.groups.design import Design
from lfibids.groups.findings import DIFFUSE
from lfibids.groups.profiles import Cohort
from lfibids.io.outputs.group_changes import Study
from lfibids.tracts.features import BLOCK

_LISTED = 20
# With fewer people in a level, the bootstrap has so few signs that little can reach 0.05.
_SMALL_LEVEL = 5


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more


def is_small(study: Study) -> bool:
    """Relatives count as one."""
    design = study.design
    if design.single_case:
        return False
    if design.informative_clusters < 2 * _SMALL_LEVEL:
        return True
    if not (study.term and study.levels):
        return False
    sides = [design.cluster[study.term.values == level] for level in (0, 1)]
    return min(len(set(side)) for side in sides) < _SMALL_LEVEL


def omissions(
    study: Study, cohorts: Mapping[str, Cohort], tested: Mapping[str, np.ndarray]
) -> list[str]:
    """`tested` is each bundle's (block,)."""
    sentences = []
    if is_small(study):
        size = f"{2 * _SMALL_LEVEL} {'families' if study.blocks else 'people'}"
        size += f", or under {_SMALL_LEVEL} a side" if study.levels else ""
        sentences.append(
            f"With under {size}, even a large change may not reach 0.05. The lack of a finding "
            "says little."
        )
    if gaps := [f"{name} ({_gaps(own)})" for name, own in tested.items() if not own.all()]:
        who = "too few people have a usable signal there"
        if study.design.single_case:
            who = "this person, or many controls, have no usable signal there"
        when = " in both sessions" if study.sessions else ""
        sentences.append(f"Not tested, since {who}{when}: {', '.join(gaps)}.")
    subjects = np.array([f"sub-{subject}" for subject in study.people])
    lacking: dict[str, list[str]] = {}
    for name, cohort in cohorts.items():
        if len(without := subjects[np.isnan(cohort.features).all((1, 2))]):
            lacking.setdefault(", ".join(without), []).append(name)
    sentences += [
        f"Left out of {', '.join(bundles)}, which they lack: {people}."
        for people, bundles in lacking.items()
    ]
    if study.design.single_case and _is_beyond_controls(study.design):
        sentences.append(
            f"This person lies outside the controls' range in {' or '.join(study.adjusted_for)}, "
            "so what is normal for them is extrapolated."
        )
    if study.sessions and any("slide" in cohort.responses.anatomy for cohort in cohorts.values()):
        sentences.append(
            "The bundles are from --tracts, so two sessions' nodes match only as well as their "
            "streamlines do. With --atlas, the same points serve both."
        )
    if not any("blur" in cohort.responses.anatomy for cohort in cohorts.values()):
        sentences.append(
            "These fits are from lfibids 0.2, which kept no response to anatomy. So thinner "
            "bundles or blur can pass for a change in the tissue. Fit them again to rule that out."
        )
    return sentences


def _is_beyond_controls(design: Design) -> bool:
    (case,) = design.covariates[design.contrast == 1]
    controls = design.covariates[design.contrast == 0]
    return bool(((case < controls.min(0)) | (case > controls.max(0))).any())


def scope(comparison: Comparison) -> str:
    count = sum(own.any() for own in comparison.tested.values())
    if DIFFUSE in comparison.detectable:
        return f"{count} bundles were tested."
    few = (
        f"fewer than {FEWEST_FOR_LEVELS} bundles" if count < FEWEST_FOR_LEVELS else "so few people"
    )
    return f"With {few}, a focal difference cannot be told from one of the whole brain."


def _gaps(tested: np.ndarray) -> str:
    if not tested.any():
        return "all of it"
    runs = [run for (run,) in find_objects(label(~tested)[0])]
    return "nodes " + " and ".join(f"{BLOCK * x.start} to {BLOCK * x.stop - 1}" for x in runs)
