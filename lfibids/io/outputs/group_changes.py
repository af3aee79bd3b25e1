"""The tables of a study's findings, and of every person's value in them."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lfibids.groups.comparison import Comparison
from lfibids.groups.design import Design
from lfibids.groups.findings import Stretch
from lfibids.io.formats.bids_tables import write_tsv
from lfibids.io.outputs.cohorts import Example
from lfibids.io.outputs.derivatives import FitFiles
from lfibids.io.outputs.tables import CHANGE_COLUMNS, VALUE_COLUMNS

CHANGES = "group_changes.tsv"
VALUES = "group_values.tsv"


class Study(NamedTuple):
    """Those who take part in one contrast, in the order of `design`."""

    name: str
    levels: tuple[str, ...]  # none for a slope
    people: dict[str, list[FitFiles]]
    design: Design
    adjusted_for: list[str]
    left_out: dict[str, list[str]]  # by reason


class Result(NamedTuple):
    study: Study
    comparison: Comparison
    examples: Mapping[str, Example]
    first_number: int  # findings are numbered through all contrasts
    doubts: list[str]  # sentences on what was not tested

    def place(self, stretch: Stretch) -> dict[str, Any]:
        """The `x`, `y`, `z` and `space` of a stretch's middle. A whole brain has none."""
        if stretch.bundle not in self.examples:
            return {}
        files, geometry = self.examples[stretch.bundle]
        middle = geometry.template_curves[:, stretch.middle].mean(0).astype(float).round(1)
        return dict(zip("xyz", middle, strict=True)) | {"space": geometry.template or files.source}

    def values(self, stretch: Stretch) -> np.ndarray:
        return self.study.design.partial_residuals(stretch.values)


def write_changes(output: Path, results: Sequence[Result]) -> None:
    write_tsv(output / CHANGES, CHANGE_COLUMNS, (row for x in results for row in _changes(x)))
    write_tsv(output / VALUES, VALUE_COLUMNS, (row for x in results for row in _values(x)))


def _stretches(result: Result) -> Iterator[tuple[Stretch, dict[str, Any]]]:
    """Those of the findings, each with the columns that say which it is."""
    for number, finding in enumerate(result.comparison.findings, result.first_number):
        for stretch in finding.stretches:
            yield stretch, {"finding": number, "kind": finding.kind}


def _changes(result: Result) -> Iterator[dict[str, Any]]:
    for stretch, keys in [*_stretches(result), *((x, {}) for x in result.comparison.others)]:
        shared = {"contrast": result.study.name} | stretch._asdict() | keys | result.place(stretch)
        yield from (shared | candidate._asdict() for candidate in stretch.candidates)


def _values(result: Result) -> Iterator[dict[str, Any]]:
    study = result.study
    for stretch, keys in _stretches(result):
        shared = {"contrast": study.name} | stretch._asdict() | keys
        people = zip(study.people, study.design.contrast, result.values(stretch), strict=True)
        for subject, contrast, value in people:
            level = study.levels[int(not contrast)] if study.levels else contrast
            yield shared | {"participant_id": f"sub-{subject}", "level": level, "value": value}
