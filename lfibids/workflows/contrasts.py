"""From the participants' table and their fits to the design of one contrast."""

import logging
from collections import Counter
from collections.abc import Sequence

import numpy as np

from lfibids.errors import DataError, MissingInputError, UsageError
from lfibids.groups.design import make_design
from lfibids.io.formats.text import blaming
from lfibids.io.inputs.participants import Participants, is_same_level
from lfibids.io.outputs.bundle_features import FEATURES
from lfibids.io.outputs.derivatives import FitFiles
from lfibids.io.outputs.differences import find_differences
from lfibids.io.outputs.group_changes import Study
from lfibids.io.outputs.group_tracts import fit_keys
from lfibids.io.outputs.summaries import Fit
from lfibids.reports.omissions import listed

logger = logging.getLogger(__name__)

# The ways of scanning and fitting that move the features, and so are adjusted for.
_STRATA = ("protocol", "model revision", "prior", "format", "atlas")
# A covariate with three to this many whole-number values may well be codes, such as a site's.
_MOST_CODES = 6


def plan_study(
    fits: list[Fit],
    model: str,
    table: Participants,
    words: Sequence[str],
    covariates: Sequence[str],
) -> Study:
    """`words` are a column and, unless it is a slope, two of its levels."""
    fitted = _scans_with_features(fits, model)
    table = table.in_sessions(
        {subject: [fit_keys(x)["session_id"] for x in scans] for subject, scans in fitted.items()}
    )
    column, covariates = table.column(words[0]), list(dict.fromkeys(map(table.column, covariates)))
    values = {name: table.values(name) for name in covariates}
    values = {column: {}} | values | {column: table.values(column, words[1:])}
    codes = _codes(table, column, words[1:], values[column])
    name = f"{column} {words[1]} - {words[2]}" if codes else column
    labels, left_out = _enrol(fitted, table, values, codes)
    for reason, subjects in left_out.items():
        level = logging.INFO if reason == f"another {column}" else logging.WARNING
        names = listed([f"sub-{subject}" for subject in subjects])
        logger.log(level, "Left out of %s (%s): %s", name, reason, names)
    if not labels:
        raise DataError(f"the contrast {name}: nobody is left. Check the labels in {table.path}")

    cells = {key: [known[label] for label in labels.values()] for key, known in values.items()}
    contrast = _contrast(table, column, cells[column], codes)
    adjusted = [_covariate(table, key, cells[key]) for key in covariates]
    people = {subject: fitted[subject] for subject in labels}
    strata = _strata([fit for fit in fits if fit[0].model == model], people)
    with blaming(f"the contrast {name}"):
        design = make_design(contrast, adjusted, strata)
    return Study(name, tuple(words[1:]), people, design, [*covariates, *strata], left_out)


def _scans_with_features(fits: list[Fit], model: str) -> dict[str, list[FitFiles]]:
    """For each fitted subject, even one that has none."""
    fitted: dict[str, list[FitFiles]] = {}
    for files, _ in fits:
        scans = fitted.setdefault(fit_keys(files)["participant_id"].removeprefix("sub-"), [])
        if files.model == model and files.bundles(FEATURES):
            scans.append(files)
    if not any(fitted.values()):
        raise MissingInputError(
            "a contrast needs the bundles' features, which lfibids writes since 0.2, and no fit "
            f"of {model} has any. Run the participant level again with --tracts or --atlas; "
            "--model-revision 1 keeps the maps of 0.1.0"
        )
    return fitted


def _enrol(
    fitted: dict[str, list[FitFiles]],
    table: Participants,
    values: dict[str, dict[str, str]],
    codes: Sequence[str],
) -> tuple[dict[str, str], dict[str, list[str]]]:
    """The table's label of each subject who takes part, and the others by reason.

    `values` are each column's by label, and the contrast's column comes first.
    """
    column = next(iter(values))
    labels = {subject: table.label(subject) for subject in fitted}
    claimed = Counter(labels.values())
    enrolled, left_out = {}, dict[str, list[str]]()
    for subject, label in labels.items():
        if label is None or (claimed[label] > 1 and label != subject):
            reason = f"not in {table.path.name}"
        elif lacking := [name for name, known in values.items() if label not in known]:
            reason = f"no {lacking[0]}"
        elif codes and not any(is_same_level(values[column][label], code) for code in codes):
            reason = f"another {column}"
        elif not fitted[subject]:
            reason = "no bundle in a fit of this model, or one from before lfibids 0.2"
        else:
            enrolled[subject] = label
            continue
        left_out.setdefault(reason, []).append(subject)
    if unfitted := [label for label in table.rows if label not in claimed]:
        left_out["not fitted, or not selected"] = unfitted
    return enrolled, left_out


def _codes(
    table: Participants, column: str, asked: Sequence[str], values: dict[str, str]
) -> list[str]:
    """The two levels that were asked for, as the table writes them. A slope has none."""
    present = sorted(set(values.values()))
    if not asked and table.numbers(column, present) is not None:
        return []
    codes = [table.code(column, level, present) for level in asked]
    if len(asked) != 2 or None in codes or codes[0] == codes[1]:
        raise UsageError(
            f"--contrast {column} needs two different levels of that column, and {table.path} has "
            f"{listed(present) or 'none'}"
        )
    return [str(code) for code in codes]


def _contrast(table: Participants, column: str, cells: list[str], codes: list[str]) -> np.ndarray:
    if codes:
        first = np.array([is_same_level(cell, codes[0]) for cell in cells])
        sizes = f"{first.sum()} of {codes[0]} against {(~first).sum()} of {codes[1]}"
        logger.info("%s is taken as two levels: %s", column, sizes)
        return first.astype(float)
    numbers = np.asarray(table.numbers(column, cells))
    logger.info("%s is taken as a number, from %g to %g", column, numbers.min(), numbers.max())
    if table.has_levels(column, cells) and len(set(numbers)) > 2:
        logger.warning(
            "%s is declared to have Levels, and is tested as a slope over their codes. To compare "
            "two of them, name them after the column",
            column,
        )
    return numbers


def _covariate(table: Participants, column: str, cells: list[str]) -> np.ndarray:
    typed = table.typed(column, cells)
    distinct = np.unique(typed)
    if typed.dtype.kind != "f":
        logger.info("%s is taken as levels: %s", column, listed(list(distinct)))
        return typed
    logger.info("%s is taken as a number, from %g to %g", column, distinct[0], distinct[-1])
    if 2 < len(distinct) <= min(_MOST_CODES, len(cells) / 2) and not (distinct % 1).any():
        logger.warning(
            "%s has only the values %s, and is adjusted for as a straight line. If they are codes, "
            "as for sites, write them as words or declare their Levels in %s",
            column,
            listed([f"{value:g}" for value in distinct]),
            table.path.with_suffix(".json").name,
        )
    return typed


def _strata(fits: list[Fit], people: dict[str, list[FitFiles]]) -> dict[str, np.ndarray]:
    """(person,) labels for each of `_STRATA` in which these people differ."""
    strata = {}
    for what, sources_of in find_differences(fits).items():
        kinds = {source: kind for kind, sources in sources_of.items() for source in sources}
        labels = [str(sorted({kinds.get(x.source, "") for x in own})) for own in people.values()]
        if what in _STRATA and len(set(labels)) > 1:
            strata[what] = np.array(labels)
    return strata
