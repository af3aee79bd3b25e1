"""BIDS tables, each with a JSON file that describes its columns."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from lfibids.atomic import atomically
from lfibids.io.formats.text import read_text, sidecar_of, write_json


def write_tsv(path: Path, columns: Mapping[str, str], rows: Iterable[Mapping[str, Any]]) -> Path:
    with writing_table(path, columns) as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerows([_cell(row.get(name)) for name in columns] for row in rows)
    return path


@contextmanager
def writing_table(
    path: Path, columns: Mapping[str, str], delimiter: str = "\t"
) -> Iterator[TextIO]:
    """A file that has its header, for lines to be written as they come."""
    write_json(sidecar_of(path), {name: {"Description": text} for name, text in columns.items()})
    with (
        atomically(path) as partial,
        partial.open("w", encoding="utf-8", errors="backslashreplace") as file,
    ):
        file.write(line(columns, delimiter))
        yield file


def line(cells: Iterable[Any], delimiter: str = "\t") -> str:
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerow(map(_cell, cells))
    return text.getvalue()


def read_tsv(path: Path, holding: str = "") -> list[dict[str, str]]:
    """Only the lines `holding` this text are parsed, which saves time in a long table."""
    lines = io.StringIO(read_text(path)).readlines()
    return list(csv.DictReader(lines[:1] + [x for x in lines[1:] if holding in x], delimiter="\t"))


def _cell(value: Any) -> str:
    if isinstance(value, str):
        # A spreadsheet would run a cell that starts like a formula.
        is_formula = value.startswith(("=", "+", "@", "-")) and not value[1:2].isdigit()
        return "'" * is_formula + " ".join(value.split()) or "n/a"
    return "n/a" if value is None or not math.isfinite(value) else f"{value:.7g}"
