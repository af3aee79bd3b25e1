"""What a series' files say of its b-tensor shapes and echo times."""

import logging
import re
from dataclasses import replace
from typing import Any

from lfibids.errors import LfibidsError
from lfibids.io.formats.text import beside, read_json
from lfibids.io.inputs.scans import Series

_DESCRIBING = (
    *("SeriesDescription", "ProtocolName", "SequenceName", "PulseSequenceName"),
    *("PulseSequenceDetails", "ImageComments"),
)
_ABBREVIATIONS = "PTE|STE|FWF|QTI"
_HINT = re.compile(
    rf"(?<![A-Z])({_ABBREVIATIONS})(?![A-Z])|(?i:(?<![a-z])({_ABBREVIATIONS})(?![a-z])"
    r"|(?<!echo)(?<!echo.)planar|spherical|free.?wave|(?<![a-z])b.?tensor)"
)


def with_companions(series: Series) -> Series:
    """A loose series with the sidecar, shapes and echo times beside it, where none were given."""
    files, metadata = (series.bval, series.bvec, series.dwi), {}
    if sidecar := beside(".json", series.dwi):
        try:
            metadata = read_json(sidecar)
        except LfibidsError as error:
            logging.getLogger(__name__).warning("Not using the sidecar: %s", error)
    bshape = beside(".bshape", *files) if series.bshape is None else series.bshape
    echo_time = series.echo_time or beside(".echotime", *files) or stated_echo(metadata)
    return replace(series, metadata=metadata, bshape=bshape, echo_time=echo_time)


def stated_echo(metadata: dict[str, Any]) -> float | None:
    """A sidecar's EchoTime. One that cannot be right is as good as none."""
    echo = metadata.get("EchoTime")
    if isinstance(echo, str) and re.fullmatch(r"\s*\d*\.?\d+\s*", echo):
        echo = float(echo)
    return float(echo) if isinstance(echo, int | float) and 0.001 <= echo < 1000 else None


def unstated_shape(series: Series) -> str | None:
    """A warning, if the series looks like other than linear encoding and no shape is given."""
    texts = {"name": re.sub(r"(sub|ses)-[^_]*", "", series.dwi.name)}
    texts |= {key: str(series.metadata[key]) for key in _DESCRIBING if key in series.metadata}
    for where, text in texts.items() if series.bshape is None else ():
        if hint := _HINT.search(text):
            return (
                f"{series.dwi.name} was fitted as linear encoding, but its {where} says "
                f"{hint[0]!r}. If it is not linear, every map is wrong. Give its shape (1 linear, "
                f"0 spherical, -0.5 planar) in {series.bval.stem}.bshape beside the table, or to "
                "lfibids-fit with --bshape"
            )
    return None
