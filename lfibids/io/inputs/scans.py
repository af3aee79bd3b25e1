"""The files that make up one diffusion scan."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

Entities = dict[str, str]


@dataclass(frozen=True)
class Series:
    """One image and its gradient table. `frame` is as for `frame_to_scanner`.

    `bshape` and `echo_time` are each a file or a number, if anything gives them.
    """

    dwi: Path
    bval: Path
    bvec: Path
    frame: str = "fsl"
    metadata: dict[str, Any] = field(default_factory=dict)
    bshape: Path | float | None = None
    echo_time: Path | float | None = None


@dataclass(frozen=True)
class Scan:
    """What is fitted as one: a series, or several on one grid.

    `entities` name the outputs. `preprocessed` is None when nothing says whether it is.
    """

    entities: Entities
    series: tuple[Series, ...]
    mask: Path | None = None
    root: Path | None = None
    preprocessed: bool | None = None
    notes: tuple[str, ...] = ()
    grad_dev: Path | None = None
    link: str = "source"  # what the output's `DatasetLinks` calls `root`
    denoised: str = "auto"  # "yes" or "no", where the dataset tells

    @property
    def name(self) -> str:
        return format_entities(self.entities)

    @property
    def folder(self) -> Path:
        """The outputs' folder, within the output dataset."""
        levels = [f"{key}-{self.entities[key]}" for key in ("sub", "ses") if key in self.entities]
        return Path(*levels, "dwi")

    @property
    def files(self) -> list[Path]:
        given = [x for s in self.series for x in (s.dwi, s.bval, s.bvec, s.bshape, s.echo_time)]
        return list(
            dict.fromkeys(x for x in (*given, self.mask, self.grad_dev) if isinstance(x, Path))
        )


def parse_name(name: str) -> tuple[Entities, str, str]:
    """The entities, suffix and extension of a BIDS file name."""
    stem, dot, extension = name.partition(".")
    *pairs, suffix = stem.split("_")
    matches = [re.fullmatch(r"([a-zA-Z0-9]+)-(.+)", pair) for pair in pairs]
    return {match[1]: match[2] for match in matches if match}, suffix, dot + extension


def format_entities(entities: Entities) -> str:
    return "_".join(f"{key}-{value}" for key, value in entities.items())


def without(entities: Entities, *keys: str) -> Entities:
    return {key: value for key, value in entities.items() if key not in keys}
