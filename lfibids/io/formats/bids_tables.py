"""BIDS tables, each with a JSON file that describes its columns."""

import csv
import io
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from lfibids.atomic import write_text
from lfibids.io.formats.text import read_text, sidecar_of, write_json


def write_tsv(path: Path, columns: Mapping[str, str], rows: Iterable[Mapping[str, Any]]) -> Path:
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([_cell(row.get(name)) for name in columns] for row in rows)
    write_json(sidecar_of(path), {name: {"Description": text} for name, text in columns.items()})
    return write_text(path, text.getvalue())


def read_tsv(path: Path) -> list[dict[str, str]]:
    return list(csv.DictReader(io.StringIO(read_text(path)), delimiter="\t"))


def _cell(value: Any) -> str:
    if isinstance(value, str):
        # A spreadsheet would run a cell that starts like a formula.
        is_formula = value.startswith(("=", "+", "@", "-")) and not value[1:2].isdigit()
        return "'" * is_formula + " ".join(value.split()) or "n/a"
    return "n/a" if value is None or not math.isfinite(value) else f"{value:.7g}"
