"""Putting a measured table into its place in the docs."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from lfibids.atomic import write_text

DOCS = (Path(__file__).parents[1] / "docs").resolve()


def publish(page: str, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print the table, and put it into its place on a page of docs/validation."""
    replace_block(DOCS / "validation" / page, name, table_of(header, rows))


def table_of(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def replace_block(path: Path, name: str, block: str) -> None:
    """Print the text, and put it between the file's `<!-- name -->` and `<!-- end -->`."""
    print(f"\n{name}\n{block}", flush=True)
    text, places = re.subn(
        rf"(<!-- {name} -->\n).*?(<!-- end -->)",
        lambda match: match[1] + block + match[2],
        path.read_text(encoding="utf-8"),
        flags=re.DOTALL,
    )
    if places != 1:
        raise LookupError(f"{path} must have one place for {name!r}")
    write_text(path, text)


def figures(values: Iterable[float], digits: int = 3) -> list[str]:
    return [f"{value:.{digits}f}" if value == value else "–" for value in values]
