"""The ways in which fits were not made alike, from their summaries."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lfibids.groups.design import ALIKE
from lfibids.io.inputs.encodings import stated_echo
from lfibids.io.outputs.derivatives import FitFiles
from lfibids.io.outputs.group_tracts import session_of
from lfibids.io.outputs.summaries import Fit
from lfibids.physics.protocol import ECHO_TOLERANCE
from lfibids.training.protocols import Signature

# The ways of scanning and fitting that move the features, and so are adjusted for.
_STRATA = ("protocol", "model revision", "prior", "gradient correction", "format", "atlas")
# A shell may lose this share of its volumes, or this many, to motion and stay the same shell.
_LOST_SHARE, _LOST_VOLUMES = 0.15, 3


class _Acquired(NamedTuple):
    signature: Signature
    echo: float | None  # ms, if the scan's sidecar gives it

    def is_like(self, other: "_Acquired") -> bool:
        own, theirs = self.signature, other.signature
        if not own.covers(replace(theirs, sizes=own.sizes, unevenness=own.unevenness)):
            return False
        allowed = np.maximum(_LOST_SHARE * np.maximum(own.sizes, theirs.sizes), _LOST_VOLUMES)
        # Each compartment relaxes at its own rate, so the fractions change with the echo time.
        echo_gap = abs(self.echo - other.echo) if self.echo and other.echo else 0
        lost = np.abs(np.subtract(own.sizes, theirs.sizes))
        return bool((lost <= allowed).all() and echo_gap <= ECHO_TOLERANCE)


def find_differences(fits: list[Fit]) -> dict[str, dict[str, list[str]]]:
    """For each setting that is not the same everywhere, the scans that have each of its values."""
    groups: dict[str, dict[str, list[str]]] = {}
    for (files, summary), protocol in zip(fits, _protocols(fits), strict=True):
        for what, value in ({"protocol": protocol} | _settings(files.model, summary)).items():
            if value is not None:
                groups.setdefault(what, {}).setdefault(str(value), []).append(files.source)
    return {what: values for what, values in groups.items() if len(values) > 1}


def find_strata(
    fits: list[Fit], people: Mapping[str, Sequence[FitFiles]], sessions: Sequence[str]
) -> dict[str, np.ndarray]:
    """(person,) labels for each of `_STRATA` that could move these people's contrast.

    Between two `sessions`, what matters is how the one was made unlike the other.
    """
    strata = {}
    for what, sources_of in find_differences(fits).items():
        kinds = {source: kind for kind, sources in sources_of.items() for source in sources}
        labels = [_stratum(scans, kinds, sessions) for scans in people.values()]
        matters = set(labels) != {ALIKE} if sessions else len(set(labels)) > 1
        if what in _STRATA and matters:
            strata[what] = np.array(labels)
    return strata


def _stratum(scans: Sequence[FitFiles], kinds: Mapping[str, str], sessions: Sequence[str]) -> str:
    if not sessions:
        return str(sorted({kinds.get(files.source, "") for files in scans}))
    first, second = (
        _stratum([files for files in scans if session_of(files) == session], kinds, ())
        for session in sessions
    )
    return ALIKE if first == second else f"{first} less {second}"


def _settings(model: str, summary: dict[str, Any]) -> dict[str, Any]:
    parameters = summary["Model"]["Parameters"]
    return {
        "model": model,
        "model revision": parameters["Revision"] if model == "smwatson" else None,
        "prior": parameters["Prior"],
        "noise model": parameters["NoiseModel"],
        "gradient correction": "done" if parameters.get("GradDev") else "none",
        "denoising": parameters["Denoise"],
        "preprocessing": {True: "done", False: "none", None: "unknown"}[summary["Preprocessed"]],
        "format": summary["FormatVersion"],
        "atlas": (parameters.get("Atlas") or {}).get("Name", "none"),
    }


def _protocols(fits: list[Fit]) -> list[str]:
    """Each fit's protocol, named after the first fit that has one like it."""
    known: dict[str, _Acquired] = {}
    names = []
    for _, summary in fits:
        described = dict(summary["Protocol"])
        text = described.pop("text")
        own = _Acquired(Signature(**described), _echo(summary))
        name = next((name for name, other in known.items() if other.is_like(own)), None)
        if name is None:
            name = f"{len(known) + 1}: {text}" + (f", TE {own.echo:g} ms" if own.echo else "")
        # The first echo time that is known speaks for the protocol.
        if name not in known or not known[name].echo:
            known[name] = own
        names.append(name)
    return names


def _echo(summary: dict[str, Any]) -> float | None:
    """In ms. A protocol with several has them in its signature."""
    echo = stated_echo(summary.get("Acquisition", {}))
    if echo is None or any(summary["Protocol"].get("echoes", ())):
        return None
    # BIDS asks for seconds, and some converters write milliseconds.
    return 1000 * echo if echo < 1 else echo
