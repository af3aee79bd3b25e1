"""All that a dataset says of its people: participants.tsv, sessions.tsv and their sidecars."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from lfibids.errors import LfibidsError
from lfibids.io.formats.text import read_json
from lfibids.io.inputs.participants import SESSION, Participants, read_participants

logger = logging.getLogger(__name__)


def read_study_tables(path: Path, dataset: Path, wanted: Sequence[str]) -> Participants:
    """The sessions' tables are read only if the one at `path` lacks a `wanted` column."""
    table = replace(read_participants(path), levels=_declared_levels([path]))
    known = {column.casefold() for column in table.columns}
    lacking = {column.casefold() for column in wanted} - known
    paths = [*dataset.glob("sessions.tsv"), *sorted(dataset.glob("sub-*/sub-*_sessions.tsv"))]
    if not lacking or not paths:
        return table

    added: dict[str, str] = {}  # each further column, as it is first spelled
    rows = {label: list(own) for label, own in table.rows.items()}
    for sessions in paths:
        owner = None if sessions.parent == dataset else sessions.parent.name
        for subject, own in read_participants(sessions, owner).rows.items():
            for row in own:
                names = [name for name in row if name.casefold() in lacking]
                cells = {added.setdefault(name.casefold(), name): row[name] for name in names}
                cells[SESSION] = row.get(SESSION, "")
                rows.setdefault(table.label(subject) or subject, []).append(cells)
    if added:
        logger.info("Read from the sessions' tables: %s", ", ".join(added.values()))
    levels = _declared_levels([dataset / "sessions.tsv", *paths]) | table.levels
    return Participants(path, [*table.columns, *added.values()], rows, levels)


def _declared_levels(tables: list[Path]) -> dict[str, dict[str, str]]:
    """For each column with `Levels` in a sidecar, what each level is called there."""
    levels: dict[str, dict[str, str]] = {}
    for sidecar in (path for table in tables if (path := table.with_suffix(".json")).exists()):
        try:
            described = read_json(sidecar)
        except LfibidsError as error:
            logger.warning("No Levels are taken from the sidecar: %s", error)
            continue
        for column, about in described.items():
            declared = about.get("Levels") if isinstance(about, dict) else None
            if isinstance(declared, list):
                declared = dict.fromkeys(map(str, declared), "")
            for code, meaning in declared.items() if isinstance(declared, dict) else ():
                name = meaning.get("Description", "") if isinstance(meaning, dict) else meaning
                levels.setdefault(column.casefold(), {})[code] = str(name)
    return levels
