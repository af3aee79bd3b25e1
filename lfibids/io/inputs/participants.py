"""A table of participants, as people save it."""

import csv
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from lfibids.errors import DataError, UsageError
from lfibids.io.formats.text import read_text

SESSION = "session_id"

_IDS = ("participantid", "subjectid", "participant", "subject", "subid", "subj", "sub", "id")
_SESSIONS = ("sessionid", "session", "ses")
_MISSING = {"", "n/a", "na", "nan", "#n/a", "null", "-", "?", "."}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)


@dataclass(frozen=True)
class Participants:
    """`rows` maps each label, without sub-, to its rows. Cells are trimmed text."""

    path: Path
    columns: list[str]
    rows: dict[str, list[dict[str, str]]]
    # By column in lower case, the levels that a sidecar declares, and what it calls each.
    levels: dict[str, dict[str, str]] = field(default_factory=dict)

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

    def in_sessions(self, sessions: Mapping[str, Sequence[str]]) -> "Participants":
        """Without the rows of other sessions than these of each subject."""
        rows = dict(self.rows)
        for subject, names in sessions.items():
            wanted = {_plain_session(name) for name in names if name}
            if wanted and (label := self.label(subject)):
                own = [row for row in rows[label] if row.get(SESSION)]
                kept = [row for row in own if _plain_session(row[SESSION]) in wanted]
                # A person's only row holds for all their scans, whichever session it names.
                if len(own) > 1:
                    rows[label] = [row for row in rows[label] if row not in own] + kept
        return replace(self, rows=rows)

    def values(self, name: str, asked: Sequence[str] = ()) -> dict[str, str]:
        """Each label's value in a column, for those that have one.

        A level that is `asked` for, or declared, is never taken for a missing value.
        """
        column, found = self.column(name), dict[str, str]()
        declared = {code.casefold() for code in self._declared(column)} - {"n/a"}
        missing = (_MISSING - declared - {level.casefold() for level in asked}) | {""}
        for label, rows in self.rows.items():
            known = [row for row in rows if row.get(column, "").casefold() not in missing]
            cells = [row[column] for row in known]
            if all(is_same_level(cell, cells[0]) for cell in cells):
                found |= {label: cells[0]} if cells else {}
                continue
            # A person's scans are averaged, and so are the numbers of their sessions.
            by_session = len({row.get(SESSION) for row in known}) == len(known)
            if asked or not by_session or (numbers := self.typed(column, cells)).dtype.kind != "f":
                raise DataError(
                    f"{self.path}: sub-{label} has several values of {column} "
                    f"({', '.join(sorted(set(cells)))}). People are compared, not scans: give each "
                    "one value, and choose sessions with --session-label"
                )
            found[label] = str(numbers.mean())
        return found

    def code(self, column: str, level: str, present: Sequence[str]) -> str | None:
        """Which of the `present` cells a level is, by itself or by what the sidecar calls it."""
        meanings = self._declared(column).items()
        names = [level, *(code for code, meaning in meanings if is_same_level(meaning, level))]
        return next((cell for name in names for cell in present if is_same_level(cell, name)), None)

    def has_levels(self, column: str, cells: Sequence[str]) -> bool:
        """Whether the sidecar declares most of these. It may declare only 89+ among ages."""
        codes = self._declared(column)
        declared = [any(is_same_level(cell, code) for code in codes) for cell in set(cells)]
        return sum(declared) > len(declared) / 2

    def typed(self, name: str, cells: list[str]) -> np.ndarray:
        """Numbers if all the cells are and are not declared as levels, or else plain text."""
        numbers = None if self.has_levels(name, cells) else self.numbers(name, cells)
        return np.array([plain_level(cell) for cell in cells]) if numbers is None else numbers

    def numbers(self, name: str, cells: list[str]) -> np.ndarray | None:
        """None for a column of words."""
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
        return None

    def _declared(self, column: str) -> dict[str, str]:
        return self.levels.get(column.casefold(), {})


def is_same_level(first: str, second: str) -> bool:
    return plain_level(first) == plain_level(second)


def read_participants(path: Path, subject: str | None = None) -> Participants:
    """CSV or TSV, under any title, with labels that may start with sub-.

    One `subject`'s table of sessions needs no column of labels.
    """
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
            at = _find(header, _SESSIONS if subject else _IDS)
            is_whole = sum(map(bool, header)) > 1 or header in (["participant_id"], [SESSION])
            if at is not None and is_whole:
                rows = _rows(path, header, table[start + 1 :], start + 2)
                return _by_label(path, header, [(subject or row[at], row) for row in rows])
    raise DataError(
        f"{path} has no {SESSION if subject else 'participant_id'} column beside others. Give a "
        "header line, with tabs or commas between the columns"
    )


def _find(header: list[str], names: Sequence[str]) -> int | None:
    """The column with the first of these names, however it is spelled."""
    keys = [re.sub(r"[\W_]", "", cell).casefold() for cell in header]
    return next((keys.index(name) for name in names if name in keys), None)


def _rows(path: Path, header: list[str], lines: list[list[str]], first: int) -> list[list[str]]:
    """Each as long as the header. `first` is the first one's line in the file."""
    for number, cells in enumerate(lines, first):
        if any(cells[len(header) :]):
            raise DataError(
                f"{path}, line {number}: there are more cells than columns. Put quotes around a "
                "cell that holds the separator"
            )
    rows = [(cells + [""] * len(header))[: len(header)] for cells in lines]
    return [row for row in rows if row != header]


def _by_label(path: Path, header: list[str], named: list[tuple[str, list[str]]]) -> Participants:
    rows: dict[str, list[dict[str, str]]] = {}
    session = _find(header, _SESSIONS)
    for name, cells in named:
        row = dict(zip(header, cells, strict=True))
        row |= {} if session is None else {SESSION: cells[session]}
        if label := re.sub(r"(?i)^sub-", "", name):
            rows.setdefault(label, []).append(row)
    return Participants(path, [name for name in header if name], rows)


def _plain(label: str) -> str:
    return re.sub(r"[.,]0$", "", label).casefold().lstrip("0")


def _plain_session(name: str) -> str:
    return _plain(re.sub(r"(?i)^ses-", "", name))


def plain_level(text: str) -> str:
    """A spreadsheet may write 1 as 1.0."""
    return re.sub(r"[.,]0+$", "", unicodedata.normalize("NFKC", text).casefold())
