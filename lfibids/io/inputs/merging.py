"""Joining series that were acquired apart."""

from dataclasses import replace

from lfibids.errors import DataError
from lfibids.io.inputs.scans import Scan, format_entities, without

_ECHO_TOLERANCE = 2e-4  # seconds; scanners round


def merge_runs(scans: list[Scan]) -> list[Scan]:
    """One scan from each group that differs only in `acq`, `dir` and `run`."""
    groups: dict[str, list[Scan]] = {}
    for scan in scans:
        shared = format_entities(without(scan.entities, "acq", "dir", "run"))
        groups.setdefault(shared, []).append(scan)
    return [_merged(group) if len(group) > 1 else group[0] for group in groups.values()]


def _merged(scans: list[Scan]) -> Scan:
    first = scans[0]
    series = tuple(one for scan in scans for one in scan.series)
    notes = [note for scan in scans for note in scan.notes]
    echoes = {one.dwi: one.metadata.get("EchoTime") for one in series}
    known = {path: echo for path, echo in echoes.items() if isinstance(echo, int | float)}
    if known and max(known.values()) - min(known.values()) > _ECHO_TOLERANCE:
        low, high = (pick(known, key=known.__getitem__) for pick in (min, max))
        raise DataError(
            f"{low} and {high.name} have different echo times ({known[low]} and {known[high]} s), "
            "so their compartments are weighted differently. Leave out --merge-runs, or choose "
            "series with --bids-filter-file"
        )
    if len(known) < len(series):
        notes.append("Series were merged without EchoTime in every sidecar to show that they match")
    encodings = {str(one.metadata.get("PhaseEncodingDirection")) for one in series}
    if len(encodings) > 1 and not first.preprocessed:
        notes.append("The merged series are distorted in different phase-encoding directions")
    entities = {
        k: v for k, v in first.entities.items() if all(s.entities.get(k) == v for s in scans)
    }
    mask = next((scan.mask for scan in scans if scan.mask), None)
    return replace(first, entities=entities, series=series, mask=mask, notes=tuple(notes))
