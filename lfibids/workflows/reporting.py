"""Writing the reports. They read only derivatives, so a failure here costs no map."""

import logging
from collections.abc import Sequence
from pathlib import Path

from lfibids.errors import NothingMatchedError, explain
from lfibids.io.outputs.summaries import fitted_subjects

logger = logging.getLogger(__name__)


def write_reports(output: Path, subjects: Sequence[str]) -> int:
    """Returns an exit code."""
    code = 0
    for subject in subjects:
        try:
            from lfibids.reports.subject import write_report  # matplotlib is slow to import

            logger.info("The report is %s", write_report(output, subject))
        except Exception as error:
            known = explain(error)
            logger.error(
                "The maps of sub-%s are complete, but its report failed: %s. Rebuild it with "
                "--reports-only",
                subject,
                known or repr(error),
            )
            logger.debug("Where it failed", exc_info=error)
            code = code or (known.exit_code if known else 1)
    return code


def rebuild_reports(output: Path, labels: Sequence[str]) -> int:
    return write_reports(output, require_fitted(output, labels))


def require_fitted(output: Path, labels: Sequence[str]) -> list[str]:
    subjects = fitted_subjects(output, labels)
    if (absent := sorted(set(labels) - set(subjects))) or not subjects:
        whose = f" of sub-{absent[0]}" if absent else ""
        raise NothingMatchedError(f"{output} holds no fit{whose}. Run the participant level first")
    return subjects
