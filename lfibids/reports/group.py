"""The group level: tables over all fits, and a page that shows which stand apart."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lfibids.io.formats.bids_tables import read_tsv, write_tsv
from lfibids.io.inputs.scans import parse_name
from lfibids.io.outputs.derivatives import FitFiles
from lfibids.io.outputs.summaries import read_summaries
from lfibids.io.outputs.tables import PROFILE_COLUMNS
from lfibids.reports.page import png, units, write_page
from lfibids.reports.verdict import concerns
from lfibids.tracts.geometry import NODES
from lfibids.training.protocols import Signature

logger = logging.getLogger(__name__)

Fit = tuple[FitFiles, dict[str, Any]]
Row = dict[str, Any]

_KEYS = {
    "participant_id": "The subject",
    "session_id": "The session",
    "scan": "The scan's entities",
    "model": "The tissue model",
}
_MEASURES = {
    "snr": "Median S0 over sigma in white matter",
    "misfit": "Median residual RMS over sigma in white matter",
    "flagged": "The share of masked voxels with any flag",
    "crossing": "The share of white-matter voxels with two or more fibers",
    "white_matter_voxels": "Voxels whose intra-axonal signal fraction is above 0.25",
}
_OTHERS = {
    "protocol": "Volumes and b-value of each shell",
    "noise_model": "The noise's distribution",
    "outlier_in": "The measures in which this fit stands far from the others of its model",
    "warnings": "The warnings at the top of the subject's report",
}
_FEWEST_FOR_OUTLIERS = 5
_OUTLYING = 3.5  # robust standard deviations


def write_group(
    output: Path, subjects: Sequence[str], sessions: Sequence[str], *, page: bool
) -> int:
    """Write the tables, and the page if asked. Returns the number of fits."""
    fits = [fit for subject in subjects for fit in _slim(read_summaries(output, subject))]
    fits = [fit for fit in fits if not sessions or _keys(fit[0])["session_id"][4:] in sessions]
    if not fits:
        return 0
    described = {
        name: f"The median {quantity['description']} in unflagged white matter ({units(quantity)})"
        for _, summary in fits
        for name, quantity in summary["Quantities"].items()
    }
    rows = [_row(*fit) for fit in fits]
    _mark_outliers(rows, [*_MEASURES, *described])
    write_tsv(output / "group_quality.tsv", _KEYS | _MEASURES | _OTHERS, rows)
    write_tsv(output / "group_whitematter.tsv", _KEYS | described, rows)
    write_tsv(output / "group_tracts.tsv", _KEYS | PROFILE_COLUMNS, _profiles(fits))
    differences = _differences(fits)
    for what in differences:
        logger.warning("The fits differ in %s, so their values are not comparable", what)
    if page:
        plot = png(_strips(rows, [*_MEASURES, *described]))
        write_page(
            output / "group.html", "group.html", rows=rows, differences=differences, plot=plot
        )
    return len(fits)


def _slim(fits: list[Fit]) -> list[Fit]:
    return [(files, summary | {"Examples": []}) for files, summary in fits]


def _keys(files: FitFiles) -> Row:
    entities = parse_name(f"{files.source}_dwi")[0]
    session = f"ses-{entities['ses']}" if "ses" in entities else ""
    return dict(
        zip(_KEYS, (f"sub-{entities['sub']}", session, files.source, files.model), strict=True)
    )


def _row(files: FitFiles, summary: dict[str, Any]) -> Row:
    return (
        _keys(files)
        | summary["WhiteMatter"]
        | {
            "snr": summary["SNR"],
            "misfit": summary["Misfit"],
            "flagged": summary["Flagged"],
            "crossing": sum(summary["Counts"][2:]),
            "white_matter_voxels": summary["WhiteMatterVoxels"],
            "protocol": summary["Protocol"]["text"],
            "noise_model": summary["Model"]["Parameters"]["NoiseModel"],
            "warnings": ". ".join(concerns(summary)),
        }
    )


def _mark_outliers(rows: list[Row], measures: list[str]) -> None:
    for row in rows:
        row["outliers"] = []
    for model in {row["model"] for row in rows}:
        for name in measures:
            own = [row for row in rows if row["model"] == model and row.get(name) is not None]
            if len(own) < _FEWEST_FOR_OUTLIERS:
                continue
            values = np.array([row[name] for row in own])
            distance = np.abs(values - np.median(values))
            # The floor keeps a very uniform group from making outliers of trifles.
            spread = max(1.48 * np.median(distance), 0.02 * abs(np.median(values)), 0.005)
            for row, far in zip(own, distance > _OUTLYING * spread, strict=True):
                row["outliers"] += [name] * bool(far)
    for row in rows:
        row["outlier_in"] = ", ".join(row["outliers"])


def _differences(fits: list[Fit]) -> dict[str, dict[str, list[str]]]:
    """For each setting that is not the same everywhere, the scans that have each of its values."""
    protocols: list[tuple[Signature, str]] = []
    groups: dict[str, dict[str, list[str]]] = {}
    for files, summary in fits:
        described, parameters = dict(summary["Protocol"]), summary["Model"]["Parameters"]
        text = described.pop("text")
        if not (
            alike := [name for known, name in protocols if known.covers(Signature(**described))]
        ):
            alike = [f"{len(protocols) + 1}: {text}"]
            protocols.append((Signature(**described), alike[0]))
        settings = {
            "protocol": alike[0],
            "model": files.model,
            "model revision": parameters["Revision"] if files.model == "smwatson" else None,
            "prior": parameters["Prior"],
            "noise model": parameters["NoiseModel"],
            "denoising": parameters["Denoise"],
            "preprocessing": {True: "done", False: "none", None: "unknown"}[
                summary["Preprocessed"]
            ],
        }
        for what, value in settings.items():
            if value is not None:
                groups.setdefault(what, {}).setdefault(str(value), []).append(files.source)
    return {what: values for what, values in groups.items() if len(values) > 1}


def _profiles(fits: list[Fit]) -> Iterator[Row]:
    """Every profile, turned round where it runs against the first of its bundle."""
    spans: dict[str, np.ndarray] = {}
    for files, _ in fits:
        for bundle in files.bundles("profile.tsv"):
            rows = read_tsv(files.tract(bundle, "profile.tsv"))
            span = np.array([float(rows[NODES - 1][axis]) - float(rows[0][axis]) for axis in "xyz"])
            backwards = spans.setdefault(bundle, span) @ span < 0
            for row in rows:
                node = NODES - 1 - int(row["node"]) if backwards else int(row["node"])
                yield _keys(files) | row | {"node": node}


def _strips(rows: list[Row], measures: list[str]) -> Figure:
    figure = Figure((13, 1.5 * -(-len(measures) // 3)), layout="constrained")
    heights = np.random.default_rng(0).random(len(rows))
    for number, name in enumerate(measures, 1):
        plot = figure.add_subplot(
            -(-len(measures) // 3), 3, number, xlabel=name, yticks=[], ylim=(-0.3, 1.5)
        )
        plot.margins(x=0.12)
        values = np.array([row.get(name) for row in rows], float)
        far = np.array([name in row["outliers"] for row in rows])
        plot.scatter(values, heights, 14, np.where(far, "#d55e00", "#0072b2"))
        for i in np.flatnonzero(far)[:8]:
            plot.annotate(
                rows[i]["participant_id"],
                (values[i], heights[i] + 0.1),
                ha="center",
                parse_math=False,
            )
    return figure
