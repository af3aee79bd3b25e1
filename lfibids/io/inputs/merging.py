"""Joining series that were acquired apart."""

from dataclasses import replace

from lfibids.io.inputs.scans import Scan, format_entities, without


def merge_runs(scans: list[Scan]) -> list[Scan]:
    """One scan from each group that differs only in `acq`, `dir`, `run` and `echo`."""
    groups: dict[str, list[Scan]] = {}
    for scan in scans:
        shared = format_entities(without(scan.entities, "acq", "dir", "run", "echo"))
        groups.setdefault(shared, []).append(scan)
    return [_merged(group) if len(group) > 1 else group[0] for group in groups.values()]


def _merged(scans: list[Scan]) -> Scan:
    first = scans[0]
    series = tuple(one for scan in scans for one in scan.series)
    notes = [note for scan in scans for note in scan.notes]
    encodings = {str(one.metadata.get("PhaseEncodingDirection")) for one in series}
    if len(encodings) > 1 and not first.preprocessed:
        notes.append("The merged series are distorted in different phase-encoding directions")
    if len({scan.grad_dev for scan in scans}) > 1:
        used = f"only {first.grad_dev.name}" if first.grad_dev else "none"
        notes.append(
            f"The merged series have their own maps of gradient non-linearity; {used} was used"
        )
    entities = {
        k: v for k, v in first.entities.items() if all(s.entities.get(k) == v for s in scans)
    }
    mask = next((scan.mask for scan in scans if scan.mask), None)
    return replace(first, entities=entities, series=series, mask=mask, notes=tuple(notes))
