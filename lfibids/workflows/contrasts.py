"""From the participants' table and their fits to the design of each contrast."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from lfibids.errors import DataError, MissingInputError, UsageError
from lfibids.groups.design import (
    Design,
    covariate_matrix,
    interaction,
    make_design,
    make_one_sample_design,
)
from lfibids.groups.findings import FOCAL
from lfibids.groups.resampling import ALPHA, least_p
from lfibids.io.formats.text import blaming
from lfibids.io.inputs.participants import Participants, is_same_level, plain_level
from lfibids.io.outputs.bundle_features import FEATURES
from lfibids.io.outputs.derivatives import FitFiles
from lfibids.io.outputs.differences import find_strata
from lfibids.io.outputs.group_changes import Study, Term, term_name
from lfibids.io.outputs.group_tracts import fit_keys, session_of
from lfibids.io.outputs.sessions import in_two_sessions
from lfibids.io.outputs.summaries import Fit
from lfibids.reports.omissions import listed

logger = logging.getLogger(__name__)

# A covariate with three to this many whole-number values may well be codes, such as a site's.
_MOST_CODES = 6
# With more levels, the pairs leave each other too little of the error rate.
_MOST_LEVELS = 8


@dataclass(frozen=True)
class Options:
    """What holds for all the contrasts of a run. The first three name columns."""

    covariates: Sequence[str] = ()
    interaction: str | None = None
    blocks: str | None = None
    within: Sequence[str] = ()  # two sessions
    single_cases: bool = False


class _Choice(NamedTuple):
    """A column, and two of its levels unless it is a slope."""

    column: str
    levels: tuple[str, ...]  # as they were asked for
    codes: tuple[str, ...]  # as the table writes them
    cells: dict[str, str]  # by the table's label


def plan_studies(
    fits: list[Fit], model: str, table: Participants, words: Sequence[str], options: Options
) -> list[Study]:
    """All that share one error rate. `words` are a column, alone or with two of its levels.

    With no words, the question is whether people changed between the sessions.
    """
    fitted = _scans_with_features(fits, model)
    if options.within:
        fitted = in_two_sessions(fitted, options.within)
    table = table.in_sessions({subject: list(map(session_of, x)) for subject, x in fitted.items()})
    labels = [label for subject in fitted if fitted[subject] and (label := table.label(subject))]
    alternatives = [_contrast_choices(table, words, labels, options)] if words else []
    if options.interaction:
        alternatives.append(_choices(table, table.column(options.interaction), labels))
    questions = list(product(*alternatives))
    if len({choice.column for choice in questions[0]}) < len(alternatives):
        raise UsageError(f"--interaction needs another column than the contrast's, {words[0]}")
    own_fits = [fit for fit in fits if fit[0].model == model]
    return [_plan(own_fits, fitted, table, x, options, len(questions)) for x in questions]


def _plan(
    fits: list[Fit],
    fitted: dict[str, list[FitFiles]],
    table: Participants,
    choices: Sequence[_Choice],
    options: Options,
    contrasts: int,
) -> Study:
    parts = [term_name(choice.column, choice.levels) for choice in choices]
    sessions = tuple(options.within)
    name = " x ".join([*parts, term_name("session", sessions)] if sessions else parts)
    covariates = {column: table.values(column) for column in map(table.column, options.covariates)}
    labels, left_out = _enrol(fitted, table, choices, covariates, sessions)
    for reason, subjects in left_out.items():
        level = logging.INFO if reason.startswith("another ") else logging.WARNING
        names = listed([f"sub-{subject}" for subject in subjects])
        logger.log(level, "Left out of %s (%s): %s", name, reason, names)
    if not labels:
        raise DataError(
            f"the contrast {name}: nobody is left ({'; '.join(left_out)}). Check the sessions, and "
            f"the labels in {table.path}"
        )

    people = {subject: fitted[subject] for subject in labels}
    terms = [_term(table, choice, list(labels.values())) for choice in choices]
    adjusted = [
        _covariate(table, column, [cells[label] for label in labels.values()])
        for column, cells in covariates.items()
    ]
    strata = find_strata(fits, people, sessions)
    clusters = _clusters(table, options.blocks, list(labels.values())) if options.blocks else None
    if terms:
        # A change of protocol that everyone shares moves no contrast between them.
        strata = {what: kinds for what, kinds in strata.items() if len(set(kinds)) > 1}
    refusal = ""
    try:
        with blaming(f"the contrast {name}"):
            design = _design(len(people), terms, adjusted, strata, clusters, bool(sessions))
            _require_reach(design, contrasts)
    except DataError as error:
        if not options.single_cases:
            raise
        # One patient is no group, and each case's own design is checked when it is tested.
        refusal = str(error)
        matrix = covariate_matrix(len(people), [*adjusted, *strata.values()])
        design = Design(terms[0].values, matrix, clusters, paired=bool(sessions))
    return Study(
        name=name,
        people=people,
        design=design,
        term=terms[0] if terms else None,
        moderator=terms[1] if len(terms) == 2 else None,
        sessions=sessions,
        contrasts=contrasts,
        adjusted_for=[*covariates, *strata],
        blocks=options.blocks,
        left_out=left_out,
        refusal=refusal,
    )


def _design(
    people: int,
    terms: list[Term],
    covariates: list[np.ndarray],
    strata: dict[str, np.ndarray],
    clusters: np.ndarray | None,
    paired: bool,
) -> Design:
    if not terms:
        return make_one_sample_design(people, covariates, strata, clusters=clusters)
    contrast = terms[0].values
    if len(terms) == 2:
        covariates = [*covariates, *(term.values for term in terms)]
        contrast = interaction(terms[0].values, terms[1].values, clusters)
    return make_design(contrast, covariates, strata, clusters=clusters, paired=paired)


def _require_reach(design: Design, contrasts: int) -> None:
    if least_p(design, FOCAL, contrasts) >= ALPHA:
        raise DataError(
            f"it shares its error rate with {contrasts - 1} other pairs, and has too few people or "
            f"blocks ever to reach {ALPHA}. Add people, or name two levels"
        )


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
    choices: Sequence[_Choice],
    covariates: dict[str, dict[str, str]],
    sessions: Sequence[str],
) -> tuple[dict[str, str], dict[str, list[str]]]:
    """The table's label of each subject who takes part, and the others by reason."""
    columns = {choice.column: choice.cells for choice in choices} | covariates
    labels = {subject: table.label(subject) for subject in fitted}
    claimed = Counter(labels.values())
    enrolled, left_out = {}, dict[str, list[str]]()
    for subject, label in labels.items():
        has = set(map(session_of, fitted[subject]))
        if label is None or (claimed[label] > 1 and label != subject):
            reason = f"not in {table.path.name}"
        elif lacking := [name for name, cells in columns.items() if label not in cells]:
            reason = f"no {lacking[0]}"
        elif others := [choice.column for choice in choices if not _is_chosen(choice, label)]:
            reason = f"another {others[0]}"
        elif missed := [f"ses-{session}" for session in sessions if session not in has]:
            reason = f"no fit with bundles in {' or '.join(missed)}"
        elif not fitted[subject]:
            reason = "no bundle in a fit of this model, or one from before lfibids 0.2"
        else:
            enrolled[subject] = label
            continue
        left_out.setdefault(reason, []).append(subject)
    if unfitted := [label for label in table.rows if label not in claimed]:
        left_out["not fitted, or not selected"] = unfitted
    return enrolled, left_out


def _is_chosen(choice: _Choice, label: str) -> bool:
    return not choice.codes or any(is_same_level(choice.cells[label], x) for x in choice.codes)


def _contrast_choices(
    table: Participants, words: Sequence[str], labels: list[str], options: Options
) -> list[_Choice]:
    column, asked = table.column(words[0]), tuple(words[1:])
    cells = table.values(column, asked)
    present = sorted(set(cells.values()))
    if not asked and not options.single_cases:
        choices = _choices(table, column, labels)
        # Of just two levels, only the user can say which is to be taken from which.
        has_more = len(set(map(plain_level, present))) > 2
        if has_more or not choices[0].levels:
            return choices
    codes = [table.code(column, level, present) for level in asked]
    if len(asked) != 2 or None in codes or codes[0] == codes[1]:
        raise UsageError(
            f"--contrast {column} needs two different levels of that column, and {table.path} has "
            f"{listed(present) or 'none'}"
        )
    return [_Choice(column, asked, tuple(map(str, codes)), cells)]


def _choices(table: Participants, column: str, labels: list[str]) -> list[_Choice]:
    """A slope for a column of numbers, or else every pair of the levels that these people have."""
    cells = table.values(column)
    present = [cells[label] for label in labels if label in cells]
    numbers = table.numbers(column, present)
    # Numbers with only two values stay a slope, even if they are declared as codes.
    if numbers is not None and (len(set(numbers)) < 3 or not table.has_levels(column, present)):
        return [_Choice(column, (), (), cells)]
    order = np.unique(table.typed(column, present) if numbers is None else numbers, True)[1]
    levels = [present[index] for index in order]
    if not 2 <= len(levels) <= _MOST_LEVELS:
        raise UsageError(
            f"every pair is compared for a column of 2 to {_MOST_LEVELS} levels, and in "
            f"{table.path} the fitted people have {len(levels)} of {column}: {listed(levels)}. "
            "Name two levels after the contrast's column, or use another"
        )
    pairs = [(later, earlier) for earlier, later in combinations(levels, 2)]
    return [_Choice(column, pair, pair, cells) for pair in pairs]


def _term(table: Participants, choice: _Choice, labels: list[str]) -> Term:
    column, codes = choice.column, choice.codes
    cells = [choice.cells[label] for label in labels]
    if codes:
        first = np.array([is_same_level(cell, codes[0]) for cell in cells])
        sizes = f"{first.sum()} of {codes[0]} against {(~first).sum()} of {codes[1]}"
        logger.info("%s is taken as two levels: %s", column, sizes)
        return Term(column, choice.levels, first.astype(float))
    numbers = np.asarray(table.numbers(column, cells))
    logger.info("%s is taken as a number, from %g to %g", column, numbers.min(), numbers.max())
    return Term(column, (), numbers)


def _clusters(table: Participants, name: str, labels: list[str]) -> np.ndarray:
    """(person,) a number for each family. Someone with no value is a family of one."""
    cells = table.values(name)
    keys = [("block", plain_level(cells[x])) if x in cells else ("alone", x) for x in labels]
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    sizes = Counter(keys).values()
    logger.info("%s is taken as %d blocks, of up to %d people", name, len(sizes), max(sizes))
    if alone := [f"sub-{label}" for label in labels if label not in cells]:
        logger.warning("With no %s, each of these is taken as unrelated: %s", name, listed(alone))
    return np.array([numbers[key] for key in keys])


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
