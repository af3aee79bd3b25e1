"""Tables of numbers in text files."""

import re
from pathlib import Path

import numpy as np

from lfibids.errors import DataError
from lfibids.io.formats.text import read_text

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf)", re.IGNORECASE | re.ASCII)
_PLAIN = str.maketrans({"−": "-", "–": "-", '"': " ", "'": " ", "[": " ", "]": " "})


def read_table(path: Path) -> np.ndarray:
    """A 2-D array from rows of numbers parted by blanks, commas or semicolons."""
    lines = [
        re.split("[#%]", line)[0].strip() for line in read_text(path).translate(_PLAIN).split("\n")
    ]
    if any(re.search(r"\d,\d", line) and re.search(r"\d[;\s]+[-+\d]", line) for line in lines):
        lines = _with_decimal_points(path, lines)
    rows: list[list[float]] = []
    for number, line in enumerate(lines, 1):
        line = line.strip(",; \t")
        cells = re.split(r"\s*[,;]\s*|\s+", line) if line else []
        wrong = [cell for cell in cells if not _NUMBER.fullmatch(cell)]
        if wrong and not rows and not _NUMBER.fullmatch(cells[0]) and len(wrong) >= len(cells) / 2:
            continue  # a title, or the columns' names
        if wrong:
            raise DataError(f"{path}, line {number}: {wrong[0][:20]!r} is not a number. Correct it")
        if cells and rows and len(cells) != len(rows[0]):
            raise DataError(
                f"{path}, line {number}: {len(cells)} numbers, where the first row has "
                f"{len(rows[0])}. Give every row the same length"
            )
        if cells:
            rows.append([float(cell) for cell in cells])
    if not rows:
        raise DataError(f"{path} holds no numbers. Export it again")
    return np.array(rows)


def _with_decimal_points(path: Path, lines: list[str]) -> list[str]:
    """Commas inside numbers that something else parts are decimal commas, if that is certain."""
    inside = re.findall(r"\d+,\d+", " ".join(lines))
    if all(re.fullmatch(r"[1-9]\d{0,2},\d{3}", number) for number in inside):
        raise DataError(
            f"{path}: the comma in {inside[0]!r} may mark decimals or thousands. Write numbers "
            "with a decimal point and no grouping"
        )
    return [re.sub(r"(?<=\d),(?=\d)", ".", line) for line in lines]
