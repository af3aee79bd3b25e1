"""From the participants' table and their fits to the findings of one contrast."""

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lfibids.errors import DataError, MissingInputError, UsageError
from lfibids.groups.design import Design, make_design
from lfibids.groups.windows import Cohort
from lfibids.io.formats.text import blaming
from lfibids.io.inputs.participants import Participants
from lfibids.io.outputs.bundle_features import FEATURES, read_features
from lfibids.io.outputs.derivatives import FitFiles
from lfibids.io.outputs.group_tracts import fit_keys
from lfibids.reports.group import Group, find_differences

logger = logging.getLogger(__name__)

_STRATA = ("protocol", "model revision", "prior")
_LISTED = 20


class Study(NamedTuple):
    """Those who take part in one contrast, in the order of `design`."""

    name: str
    levels: tuple[str, ...]  # none for a slope
    people: dict[str, list[FitFiles]]
    design: Design
    adjusted_for: list[str]
    left_out: dict[str, list[str]]  # by reason


def plan_study(
    group: Group, model: str, table: Participants, words: Sequence[str], covariates: Sequence[str]
) -> Study:
    """`words` are a column and, unless it is a slope, two of its levels."""
    fitted: dict[str, list[FitFiles]] = {}
    for files, _ in group.fits:
        fitted.setdefault(fit_keys(files)["participant_id"][4:], []).extend(
            [files] * (files.model == model)
        )
    _require_features(fitted, model)
    column, covariates = table.column(words[0]), list(dict.fromkeys(map(table.column, covariates)))
    values = {name: table.values(name) for name in (column, *covariates)}
    levels = _levels(table, column, words[1:], values[column])
    labels, people = {subject: table.label(subject) for subject in fitted}, {}
    claimed, left_out = Counter(labels.values()), dict[str, list[str]]()
    for subject, label in labels.items():
        scans = [files for files in fitted[subject] if files.bundles(FEATURES)]
        if label is None or (claimed[label] > 1 and label != subject):
            reason = f"not in {table.path.name}"
        elif lacking := [name for name, known in values.items() if label not in known]:
            reason = f"no {lacking[0]}"
        elif levels and not any(_same(values[column][label], level) for level in levels):
            reason = f"another {column}"
        elif not scans:
            reason = f"no bundle in a fit of {model}, or one from before lfibids 0.2"
        else:
            people[subject] = scans
            continue
        left_out.setdefault(reason, []).append(subject)
    if unfitted := [label for label in table.rows if label not in claimed]:
        left_out["not fitted, or not selected"] = unfitted
    name = " ".join([column, *levels[:1], *["-"] * bool(levels), *levels[1:]])
    for reason, subjects in left_out.items():
        listed = ", ".join(f"sub-{x}" for x in subjects[:_LISTED]) + ", …" * (
            len(subjects) > _LISTED
        )
        level = logging.INFO if reason == f"another {column}" else logging.WARNING
        logger.log(level, "Left out of %s (%s): %s", name, reason, listed)

    cells = {
        key: [known[str(labels[subject])] for subject in people] for key, known in values.items()
    }
    contrast = (
        np.array([_same(x, levels[0]) for x in cells[column]], float)
        if levels
        else table.typed(column, cells[column])
    )
    differences = find_differences([fit for fit in group.fits if fit[0].model == model])
    strata = {what: _stratum(differences[what], people) for what in _STRATA if what in differences}
    strata = {what: labels for what, labels in strata.items() if len(set(labels)) > 1}
    adjusted = [table.typed(key, cells[key]) for key in covariates]
    with blaming(f"the contrast {name}"):
        if not people:
            raise DataError(f"nobody is left. Check the labels in {table.path}")
        design = make_design(contrast, adjusted, strata)
    return Study(name, levels, people, design, [*covariates, *strata], left_out)


def read_cohorts(study: Study, spans: dict[str, np.ndarray]) -> dict[str, Cohort]:
    """Each bundle's features. A person's scans are averaged, so that everyone counts once."""
    cohorts = {}
    for bundle, span in spans.items():
        features: dict[int, list[np.ndarray]] = {}
        total: _Total | None = None
        for person, scans in enumerate(study.people.values()):
            paths = [path for files in scans if (path := files.tract(bundle, FEATURES)).exists()]
            for own, direction in map(read_features, paths):
                turn = np.s_[:: 1 if direction @ span >= 0 else -1]
                total = total or _Total(own.features.shape)
                if own.features.shape != total.shape:
                    raise DataError(
                        f"{paths[0]} is of another kind of encoding than other fits of {bundle}. "
                        "Choose people who were scanned alike, with --participant-label"
                    )
                features.setdefault(person, []).append(own.features[turn])
                total.add(
                    dict(zip(own.changes, own.responses[turn].swapaxes(0, 1), strict=True))
                    | {"": own.crossing[turn, None]}
                )
        if total:
            stacked = np.full((len(study.people), *total.shape), np.nan)
            for person, each in features.items():
                stacked[person] = np.ma.masked_invalid(each).mean(0).filled(np.nan)
            means = total.means()
            crossing = means.pop("")[:, 0]
            cohorts[bundle] = Cohort(
                stacked, np.stack(list(means.values()), 1), list(map(str, means)), crossing
            )
    return cohorts


class _Total:
    """Running means of named (block, ...) arrays, over those that have each block."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self._sums: dict[str, np.ndarray] = {}

    def add(self, arrays: dict[str, np.ndarray]) -> None:
        for name, array in arrays.items():
            known = np.isfinite(array)
            self._sums[name] = self._sums.get(name, 0) + np.array(
                [np.where(known, array, 0), known], float
            )

    def means(self) -> dict[str, np.ndarray]:
        return {name: total / np.maximum(count, 1) for name, (total, count) in self._sums.items()}


def _require_features(fitted: dict[str, list[FitFiles]], model: str) -> None:
    if not any(files.bundles(FEATURES) for scans in fitted.values() for files in scans):
        raise MissingInputError(
            "a contrast needs the bundles' features, which lfibids writes since 0.2, and no fit "
            f"of {model} has any. Run the participant level again with --tracts or --atlas; "
            "--model-revision 1 keeps the maps of 0.1.0"
        )


def _levels(
    table: Participants, column: str, asked: Sequence[str], values: dict[str, str]
) -> tuple[str, ...]:
    present = sorted(set(values.values()))
    if not asked and table.typed(column, present).dtype.kind == "f":
        return ()
    if (
        len(asked) != 2
        or _same(*asked)
        or not all(any(_same(x, y) for y in present) for x in asked)
    ):
        raise UsageError(
            f"--contrast {column} needs two different levels of that column, and {table.path} has "
            f"{', '.join(present[:_LISTED]) or 'none'}"
        )
    return tuple(asked)


def _same(first: str, second: str) -> bool:
    """A spreadsheet may write 1 as 1.0."""
    plain = (unicodedata.normalize("NFKC", text).casefold() for text in (first, second))
    return len({re.sub(r"[.,]0+$", "", text) for text in plain}) == 1


def _stratum(sources_of: dict[str, list[str]], people: dict[str, list[FitFiles]]) -> np.ndarray:
    kinds = {source: kind for kind, sources in sources_of.items() for source in sources}
    return np.array(
        [str(sorted({kinds.get(x.source, "") for x in scans})) for scans in people.values()]
    )
