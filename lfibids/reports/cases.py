"""A page for each single case, and their overview for the group's page."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lfibids.groups.cases import FEWEST_CONTROLS
from lfibids.groups.resampling import ALPHA
from lfibids.io.outputs.group_changes import CaseSeries
from lfibids.reports.changes import section
from lfibids.reports.page import write_page

logger = logging.getLogger(__name__)

PAGES = "group_cases"
RESEARCH_ONLY = "This is for research, and is no diagnosis."
# A control whose largest statistic is this many times the median one is no chance extreme.
_ODD_CONTROL = 2.0


def report_cases(
    output: Path, all_series: Sequence[CaseSeries], quantities: Mapping[str, Any], *, pages: bool
) -> list[dict[str, Any]]:
    """Log the findings and write the pages. Gives each series' section of the group's page."""
    # An earlier run's page must not outlive the table that it came with.
    for earlier in (output / PAGES).glob("sub-*.html"):
        earlier.unlink()
    overviews, sections = [], dict[str, list[dict[str, Any]]]()
    for series in all_series:
        about = {"calibration": _calibration(series), "doubts": _doubts(series)}
        logger.info("%s: %s %s", series.study.name, about["calibration"], RESEARCH_ONLY)
        for doubt in about["doubts"]:
            logger.warning("%s: %s", series.study.name, doubt)
        people = {}
        for subject, result in series.cases:
            told = people[subject] = section(result, quantities, draw=pages)
            _log(subject, told)
            doubts = [*told["doubts"], *_odd_controls(series)]
            sections.setdefault(subject, []).append(told | about | {"doubts": doubts})
        overviews.append(about | {"study": series.study, "people": people})
    for subject, own in sections.items() if pages else ():
        path = output / PAGES / f"sub-{subject}.html"
        write_page(path, "case.html", subject=subject, contrasts=own, caution=RESEARCH_ONLY)
    return overviews


def _log(subject: str, told: Mapping[str, Any]) -> None:
    for doubt in told["doubts"]:
        logger.warning("sub-%s: %s", subject, doubt)
    for finding in told["findings"]:
        logger.info("sub-%s, %s: %s", subject, finding["kind"], finding["sentence"])
    if told["no_finding"]:
        logger.info("sub-%s: no bundle differs in its tissue", subject)


def _calibration(series: CaseSeries) -> str:
    count = len(series.controls)
    # p = (1 + the controls who reach as far) / (1 + count) is below ALPHA for this many ranks.
    ranks = int(np.ceil(ALPHA * (count + 1))) - 1
    return (
        f"Each of {count} controls was left out and tested as a case, and a person's p is their "
        f"rank among those. So it is at least {1 / (count + 1):.2g}, and on average "
        f"{ranks / (count + 1):.1%} of healthy people get a finding in the tissue. All cases share "
        "these controls, so in one study that share can be three times as large. It takes "
        f"{FEWEST_CONTROLS} controls to get below {ALPHA}, and 99 to reach 0.01."
    )


def _doubts(series: CaseSeries) -> list[str]:
    untested = [f"sub-{x} was not tested: {reason}." for x, reason in series.untested.items()]
    return untested + _odd_controls(series)


def _odd_controls(series: CaseSeries) -> list[str]:
    usual = np.median(list(series.controls.values()))
    return [
        f"The control sub-{subject} stands far from the others (t = {t:.1f}, where {usual:.1f} is "
        "usual), which can hide a case's lesion. Look at their report: the cause may be the "
        "registration, the scan or disease."
        for subject, t in series.controls.items()
        if t > _ODD_CONTROL * usual
    ]
