"""Finds, from their summaries, the ways in which a study's fits were not made alike.

The group report warns of every such difference. Those that move the features also divide the people
into *strata*, for which a contrast is adjusted.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lfibids.groups.design import ALIKE
from lfibids.io.inputs.encodings import stated_echo
from lfibids.io.outputs.derivatives import FitFiles
from lfibids.io.outputs.group_tracts import session_of
from lfibids.io.outputs.summaries import Fit
from lfibids.physics.encoding import checked_echoes
from lfibids.physics.protocol import ECHO_TOLERANCE
from lfibids.training.protocols import Signature

# The ways of scanning and fitting that move the features, and so are adjusted for.
_ADJUSTED_SETTINGS = (
    "protocol",
    "model revision",
    "prior",
    "gradient correction",
    "format",
    "atlas",
    "atlas placement",
)
# Volumes are lost to motion. A shell stays the same shell if it has lost no more than this share of
# its volumes, or this number of them, whichever is more.
_MOST_LOST_SHARE = 0.15
_MOST_LOST_VOLUMES = 3

_PREPROCESSING_LABELS = {True: "done", False: "none", None: "unknown"}


class _AcquiredProtocol(NamedTuple):
    """A fit's protocol, as far as it decides whether fits are comparable."""

    signature: Signature
    echo_time: float | None  # in ms, if the scan's sidecar gives it

    def is_like(self, other: "_AcquiredProtocol") -> bool:
        """Whether the two have the same shells and echo time, but for a few lost volumes."""
        sizes = self.signature.sizes
        other_sizes = other.signature.sizes
        # `covers` is to compare only the shells' encodings. The sizes have a wider tolerance below,
        # and how evenly the directions are spread is ignored.
        other_shells = replace(other.signature, sizes=sizes, unevenness=self.signature.unevenness)
        if not self.signature.covers(other_shells):
            return False

        lost = np.abs(np.subtract(sizes, other_sizes))
        allowed = np.maximum(_MOST_LOST_SHARE * np.maximum(sizes, other_sizes), _MOST_LOST_VOLUMES)
        if not (lost <= allowed).all():
            return False

        # Each compartment relaxes at its own rate, so the fractions change with the echo time.
        if self.echo_time and other.echo_time:
            return abs(self.echo_time - other.echo_time) <= ECHO_TOLERANCE
        return True


def find_differences(fits: list[Fit]) -> dict[str, dict[str, list[str]]]:
    """Return, for each setting that is not the same in all fits, the scans that have each value.

    The result is {setting: {value: [scan]}}, where a scan is named by its `FitFiles.source`.
    """
    by_setting: dict[str, dict[str, list[str]]] = {}
    for (files, summary), protocol in zip(fits, _protocol_names(fits), strict=True):
        settings = {"protocol": protocol} | _settings(files.model, summary)
        for setting, value in settings.items():
            if value is not None:
                scans_by_value = by_setting.setdefault(setting, {})
                scans_by_value.setdefault(str(value), []).append(files.source)
    return {setting: by_value for setting, by_value in by_setting.items() if len(by_value) > 1}


def find_strata(
    fits: list[Fit], people: Mapping[str, Sequence[FitFiles]], sessions: Sequence[str]
) -> dict[str, np.ndarray]:
    """Return each person's stratum, for each setting that could move these people's contrast.

    Parameters
    ----------
    fits : list of Fit
        The study's fits, with their summaries.
    people : mapping of sequences of FitFiles
        Each subject's scans.
    sessions : sequence of str
        The two sessions whose difference is tested, or none. With two, what matters is how the one
        was made unlike the other, even if that is the same in everyone.

    Returns
    -------
    dict of (person,) str
        The labels of the strata, by setting.
    """
    strata = {}
    for setting, scans_by_value in find_differences(fits).items():
        if setting not in _ADJUSTED_SETTINGS:
            continue
        value_of = {scan: value for value, scans in scans_by_value.items() for scan in scans}
        if sessions:
            labels = [_change_label(scans, value_of, sessions) for scans in people.values()]
            could_move_contrast = set(labels) != {ALIKE}
        else:
            labels = [_values_label(scans, value_of) for scans in people.values()]
            could_move_contrast = len(set(labels)) > 1
        if could_move_contrast:
            strata[setting] = np.array(labels)
    return strata


def _values_label(scans: Sequence[FitFiles], value_of: Mapping[str, str]) -> str:
    """Return a label for the set of values that a setting has in these scans."""
    values = {value_of.get(files.source, "") for files in scans}
    return str(sorted(values))


def _change_label(
    scans: Sequence[FitFiles], value_of: Mapping[str, str], sessions: Sequence[str]
) -> str:
    """Return a label for how a setting differs between one person's two sessions."""
    labels = []
    for session in sessions:
        session_scans = [files for files in scans if session_of(files) == session]
        labels.append(_values_label(session_scans, value_of))
    first, second = labels
    return ALIKE if first == second else f"{first} less {second}"


def _settings(model: str, summary: dict[str, Any]) -> dict[str, Any]:
    """Return a fit's settings, by the names that the user sees; None where one does not apply."""
    parameters = summary["Model"]["Parameters"]
    atlas = parameters.get("Atlas") or {}
    was_moved = summary["Placement"] and summary["Placement"].moved is not None
    placement = "moved onto the fibers" if was_moved else "as registered"
    return {
        "model": model,
        "model revision": parameters["Revision"] if model == "smwatson" else None,
        "prior": parameters["Prior"],
        "noise model": parameters["NoiseModel"],
        "gradient correction": "done" if parameters.get("GradDev") else "none",
        "denoising": parameters["Denoise"],
        "preprocessing": _PREPROCESSING_LABELS[summary["Preprocessed"]],
        "format": summary["FormatVersion"],
        "atlas": atlas.get("Name", "none"),
        # Before lfibids 0.4, an atlas stayed where the transform put it.
        "atlas placement": placement if atlas and summary["Bundles"] else None,
    }


def _protocol_names(fits: list[Fit]) -> list[str]:
    """Return a name for each fit's protocol. Alike protocols share the name of the first."""
    representatives: dict[str, _AcquiredProtocol] = {}
    names = []
    for _, summary in fits:
        signature_fields = dict(summary["Protocol"])
        description = signature_fields.pop("text")
        protocol = _AcquiredProtocol(Signature(**signature_fields), _single_echo_time(summary))

        name = _name_of_alike(representatives, protocol)
        if name is None:
            name = f"{len(representatives) + 1}: {description}"
            if protocol.echo_time:
                name += f", TE {protocol.echo_time:g} ms"
            representatives[name] = protocol
        elif not representatives[name].echo_time:
            # Later fits are compared with the first that states its echo time.
            representatives[name] = protocol
        names.append(name)
    return names


def _name_of_alike(
    representatives: Mapping[str, _AcquiredProtocol], protocol: _AcquiredProtocol
) -> str | None:
    """Return the name of the first representative that is like `protocol`, if any is."""
    for name, representative in representatives.items():
        if representative.is_like(protocol):
            return name
    return None


def _single_echo_time(summary: dict[str, Any]) -> float | None:
    """Return the echo time that the scan's sidecar states, in ms.

    It is None if there is none, and for a protocol with several, whose signature has them.
    """
    stated = stated_echo(summary.get("Acquisition", {}))
    if stated is None or any(summary["Protocol"].get("echoes", ())):
        return None
    # BIDS asks for seconds, and some converters write milliseconds. This takes either.
    return checked_echoes(np.array([stated]), 1).item()
