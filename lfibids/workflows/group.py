"""The group level. It reads only what the participant level wrote, and the participants' table."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lfibids.errors import DataError, NothingMatchedError
from lfibids.groups.comparison import compare
from lfibids.io.inputs.participants import Participants
from lfibids.io.inputs.study_tables import read_study_tables
from lfibids.io.outputs.cohorts import read_cohorts
from lfibids.io.outputs.dataset import write_group_citation
from lfibids.io.outputs.group_changes import CHANGES, Result, Study, write_changes
from lfibids.reports.changes import section
from lfibids.reports.group import Group, gather, write_group_page
from lfibids.reports.omissions import omissions
from lfibids.workflows.contrasts import plan_study
from lfibids.workflows.methods import comparison_text
from lfibids.workflows.reporting import require_fitted

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Questions:
    """Each contrast is a column of `participants`, alone or with two of its levels."""

    contrasts: Sequence[Sequence[str]]
    covariates: Sequence[str]
    participants: Path
    model: str
    seed: int
    dataset: Path  # whose sessions.tsv files may hold further columns


def run_group(
    output: Path,
    labels: Sequence[str],
    sessions: Sequence[str],
    questions: Questions,
    *,
    page: bool,
) -> int:
    columns = [*(words[0] for words in questions.contrasts), *questions.covariates]
    table = (
        read_study_tables(questions.participants, questions.dataset, columns) if columns else None
    )
    if not (group := gather(output, require_fitted(output, labels), sessions)):
        raise NothingMatchedError(f"{output} holds no fit of those sessions. Check --session-label")
    logger.info("Gathered %d fits in %s", len(group.fits), output / "group*")
    sections = []
    if table:
        results = _answer(questions, table, group)
        write_changes(output, results)
        write_group_citation(output, comparison_text(results))
        sections = [_tell(result, group, draw=page) for result in results]
    elif (output / CHANGES).exists():
        logger.warning("%s is from an earlier run: this one has no --contrast", output / CHANGES)
    if page:
        write_group_page(output, group, sections)
    return 0


def _answer(questions: Questions, table: Participants, group: Group) -> list[Result]:
    models = {files.model for files, _ in group.fits}
    model = models.pop() if len(models) == 1 else questions.model
    # Every design is checked before any is tested.
    studies = [
        plan_study(group.fits, model, table, words, questions.covariates)
        for words in questions.contrasts
    ]
    results: list[Result] = []
    for study in studies:
        earlier = sum(len(result.comparison.findings) for result in results)
        results.append(_test(study, group, questions.seed, earlier + 1))
    return results


def _test(study: Study, group: Group, seed: int, first_number: int) -> Result:
    cohorts, examples = read_cohorts(list(study.people.values()), group.spans)
    comparison = compare(cohorts, study.design, seed=seed)
    if not any(blocks.any() for blocks in comparison.tested.values()):
        raise DataError(
            f"the contrast {study.name} cannot be tested: no bundle is shared by enough people. "
            "Give each bundle the same name in all subjects"
        )
    doubts = omissions(study, cohorts, comparison.tested)
    return Result(study, comparison, examples, first_number, doubts)


def _tell(result: Result, group: Group, *, draw: bool) -> dict[str, Any]:
    """Log a contrast's findings, and give its section of the page."""
    quantities = {k: x for _, summary in group.fits for k, x in summary["Quantities"].items()}
    told = section(result, quantities, draw=draw)
    for doubt in result.doubts:
        logger.warning("%s: %s", result.study.name, doubt)
    for finding in told["findings"]:
        logger.info("Finding %d, %s: %s", finding["number"], finding["kind"], finding["sentence"])
    if told["no_finding"]:
        logger.info("%s: %s", result.study.name, told["no_finding"])
    return told
