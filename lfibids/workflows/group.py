"""The group level. It reads only what the participant level wrote, and the participants' table."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lfibids.errors import DataError, NothingMatchedError
from lfibids.groups.comparison import ALPHA, Finding, compare
from lfibids.io.formats.bids_tables import write_tsv
from lfibids.io.inputs.participants import read_participants
from lfibids.io.outputs.group_tracts import profile_means
from lfibids.io.outputs.tables import CHANGE_COLUMNS
from lfibids.reports.changes import profile_figure, sentence
from lfibids.reports.group import Group, gather, write_group_page
from lfibids.reports.page import png
from lfibids.tracts.geometry import NODES
from lfibids.workflows.contrasts import Study, plan_study, read_cohorts
from lfibids.workflows.reporting import require_fitted

logger = logging.getLogger(__name__)

_MOST_DRAWN = 12  # bundles of a contrast, unless more differ


@dataclass(frozen=True)
class Questions:
    """Each contrast is a column of `participants`, alone or with two of its levels."""

    contrasts: Sequence[Sequence[str]]
    covariates: Sequence[str]
    participants: Path
    model: str
    seed: int


def run_group(
    output: Path,
    labels: Sequence[str],
    sessions: Sequence[str],
    questions: Questions,
    *,
    page: bool,
) -> int:
    table = read_participants(questions.participants) if questions.contrasts else None
    if not (group := gather(output, require_fitted(output, labels), sessions)):
        raise NothingMatchedError(f"{output} holds no fit of those sessions. Check --session-label")
    logger.info("Gathered %d fits in %s", len(group.fits), output / "group*")
    sections, rows, path = [], [], output / "group_changes.tsv"
    if table:
        models = {files.model for files, _ in group.fits}
        model = models.pop() if len(models) == 1 else questions.model
        # Every design is checked before any is tested.
        for study in [
            plan_study(group, model, table, x, questions.covariates) for x in questions.contrasts
        ]:
            findings = _test(study, group, questions.seed)
            sections.append(_section(study, findings, group, page))
            rows += [
                {"contrast": study.name, **finding._asdict(), **candidate._asdict()}
                for finding in findings
                for candidate in finding.candidates
            ]
        write_tsv(path, CHANGE_COLUMNS, rows)
    elif path.exists():
        logger.warning("%s is from an earlier run: this one has no --contrast", path)
    if page:
        write_group_page(output, group, sections)
    return 0


def _test(study: Study, group: Group, seed: int) -> list[Finding]:
    findings = compare(read_cohorts(study, group.spans), study.design, seed=seed)
    if not findings:
        raise DataError(
            f"the contrast {study.name} cannot be tested: no bundle is shared by enough people. "
            "Give each bundle the same name in all subjects"
        )
    if untested := sorted(set(group.spans) - {finding.bundle for finding in findings}):
        logger.warning("Too few people in %s have %s", study.name, ", ".join(untested))
    return sorted(findings, key=lambda finding: finding.p)


def _section(study: Study, findings: list[Finding], group: Group, draw: bool) -> dict[str, Any]:
    quantities = {k: x for _, summary in group.fits for k, x in summary["Quantities"].items()}
    contrast, bundles = study.design.contrast, []
    first = contrast > (0.5 if study.levels else min(np.median(contrast), np.unique(contrast)[-2]))
    labels = study.levels or (f"higher {study.name}", f"lower {study.name}")
    labels = tuple(
        f"{label} ({n})" for label, n in zip(labels, (first.sum(), (~first).sum()), strict=True)
    )
    for number, bundle in enumerate(dict.fromkeys(finding.bundle for finding in findings)):
        own = [finding for finding in findings if finding.bundle == bundle]
        sentences, plot = [sentence(x, study.name, study.levels, quantities) for x in own], None
        if differs := own[0].p < ALPHA:
            logger.info("%s", " ".join(sentences))
        if draw and (differs or number < _MOST_DRAWN):
            plot = png(
                profile_figure(own, _profiles(study, bundle, group), first, labels, quantities)
            )
        bundles.append({"name": bundle, "sentences": sentences, "differs": differs, "plot": plot})
    if not bundles[0]["differs"]:
        logger.info("No bundle differs in %s", study.name)
    return study._asdict() | {"bundles": bundles, "labels": labels}


def _profiles(study: Study, bundle: str, group: Group) -> dict[str, np.ndarray]:
    """(person, node) each parameter's means in a person's first scan."""
    profiles: dict[str, np.ndarray] = {}
    for person, scans in enumerate(study.people.values()):
        files = next((x for x in scans if x.tract(bundle, "profile.tsv").exists()), None)
        for name, means in profile_means(files, bundle, group.spans).items() if files else ():
            if name not in profiles:
                profiles[name] = np.full((len(study.people), NODES), np.nan, np.float32)
            profiles[name][person] = means
    return profiles
