"""A table of participants, as people save it."""

import csv
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lfibids.errors import DataError, UsageError
from lfibids.io.formats.text import read_text

_IDS = ("participantid", "subjectid", "participant", "subject", "subid", "subj", "sub", "id")
_MISSING = {"", "n/a", "na", "nan", "#n/a", "null", "-", "?", "."}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)


@dataclass(frozen=True)
class Participants:
    """`rows` maps each label, without sub-, to its rows. Cells are trimmed text."""

    path: Path
    columns: list[str]
    rows: dict[str, list[dict[str, str]]]

    def label(self, subject: str) -> str | None:
        """The table's label for a subject. A spreadsheet drops leading zeros, or changes case."""
        if subject in self.rows:
            return subject
        alike = [label for label in self.rows if _plain(label) == _plain(subject)]
        return alike[0] if len(alike) == 1 else None

    def column(self, name: str) -> str:
        alike = [column for column in self.columns if column.casefold() == name.casefold()]
        if self.columns.count(name) != 1 and len(alike) != 1:
            raise UsageError(
                f"{self.path} has no single column {name!r}. Use one of {', '.join(self.columns)}"
            )
        return name if name in self.columns else alike[0]

    def values(self, name: str) -> dict[str, str]:
        """Each label's value in a column, for those that have one."""
        column, found = self.column(name), dict[str, str]()
        for label, rows in self.rows.items():
            given = {row[column] for row in rows if row[column].casefold() not in _MISSING}
            if len(given) > 1:
                raise DataError(
                    f"{self.path}: sub-{label} has several values of {column} "
                    f"({', '.join(sorted(given))}). People are compared, not scans: give each one "
                    "value, and choose sessions with --session-label"
                )
            if given:
                found[label] = given.pop()
        return found

    def typed(self, name: str, cells: list[str]) -> np.ndarray:
        """Numbers if all the cells are, or else text whose case does not matter."""
        plain = [cell.replace("−", "-") for cell in cells]
        words = [cell for cell in plain if not _NUMBER.fullmatch(cell)]
        if not words:
            commas = [cell for cell in plain if "," in cell]
            if commas and all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell) for cell in commas):
                raise DataError(
                    f"{self.path}: the comma in {name}'s {commas[0]!r} may mark decimals or "
                    "thousands. Write numbers with a decimal point and no grouping"
                )
            return np.array([float(cell.replace(",", ".")) for cell in plain])
        # One stray word must not turn ages into forty categories.
        if len(set(plain) - set(words)) > 3:
            raise DataError(
                f"{self.path}: {name} holds numbers, and also {words[0]!r}. Correct that cell"
            )
        return np.array([cell.casefold() for cell in cells])


def read_participants(path: Path) -> Participants:
    """CSV or TSV, under any title, with labels that may start with sub-."""
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise DataError(f"{path} is a spreadsheet. Save it as CSV or TSV")
    text = unicodedata.normalize("NFKC", read_text(path)).replace("\0", "")
    for delimiter in "\t,;|":
        try:
            lines = csv.reader(
                text.splitlines(keepends=True), delimiter=delimiter, skipinitialspace=True
            )
            table = [[" ".join(cell.split()) for cell in line] for line in lines]
        except csv.Error:
            continue
        for start, header in enumerate(table):
            keys = [re.sub(r"[\W_]", "", cell).casefold() for cell in header]
            if (key := next((key for key in _IDS if key in keys), None)) and sum(
                map(bool, header)
            ) > 1:
                return _parsed(path, header, keys.index(key), table[start + 1 :], start + 2)
    raise DataError(
        f"{path} has no participant_id column beside others. Give a header line, with tabs or "
        "commas between the columns"
    )


def _parsed(
    path: Path, header: list[str], at: int, lines: list[list[str]], first: int
) -> Participants:
    rows: dict[str, list[dict[str, str]]] = {}
    for number, cells in enumerate(lines, first):
        if any(cells[len(header) :]):
            raise DataError(
                f"{path}, line {number}: there are more cells than columns. Put quotes around a "
                "cell that holds the separator"
            )
        cells = (cells + [""] * len(header))[: len(header)]
        if (label := re.sub(r"(?i)^sub-", "", cells[at])) and cells != header:
            rows.setdefault(label, []).append(dict(zip(header, cells, strict=True)))
    return Participants(path, [name for name in header if name], rows)


def _plain(label: str) -> str:
    return re.sub(r"[.,]0$", "", label).casefold().lstrip("0")
