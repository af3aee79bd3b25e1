"""Putting a measured table into its place in the docs."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from lfibids.atomic import write_text

DOCS = Path(__file__).parents[1] / "docs"


def publish(page: str, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print the table, and put it between the page's `<!-- name -->` and `<!-- end -->`."""
    lines = [header, ["---"] * len(header), *rows]
    table = "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)
    print(f"\n{name}\n{table}", flush=True)
    text = (DOCS / page).read_text(encoding="utf-8")
    text, found = re.subn(
        rf"(<!-- {name} -->\n).*?(<!-- end -->)",
        lambda match: match[1] + table + match[2],
        text,
        flags=re.DOTALL,
    )
    if found != 1:
        raise LookupError(f"{page} must have one place for the table {name!r}")
    write_text(DOCS / page, text)


def figures(values: Iterable[float], digits: int = 3) -> list[str]:
    return [f"{value:.{digits}f}" if value == value else "–" for value in values]
