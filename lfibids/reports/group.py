"""The group level: tables over all fits, and a page that shows which stand apart."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import median_abs_deviation

from lfibids.io.formats.bids_tables import write_tsv
from lfibids.io.outputs.derivatives import FitFiles
from lfibids.io.outputs.differences import find_differences
from lfibids.io.outputs.group_tracts import CAUTION, fit_keys, session_of, write_profiles
from lfibids.io.outputs.summaries import Fit, read_summaries
from lfibids.io.outputs.tables import BUNDLE_COLUMNS, FIT_COLUMNS
from lfibids.reports.page import png, units, write_page
from lfibids.reports.verdict import concerns

logger = logging.getLogger(__name__)

Row = dict[str, Any]

_MEASURES = {
    "snr": "Median S0 over sigma in white matter",
    "misfit": "Median residual RMS over sigma in white matter",
    "flagged": "The share of masked voxels with any flag",
    "crossing": "The share of white-matter voxels with two or more fibers",
    "white_matter_voxels": "Voxels whose intra-axonal signal fraction is above 0.25",
    "bundles_followed": "The share of the median bundle's points that a fiber follows",
}
_OTHERS = {
    "protocol": "Volumes and b-value of each shell",
    "noise_model": "The noise's distribution",
    "outlier_in": "The measures in which this fit stands far from the others of its model",
    "warnings": "The warnings at the top of the subject's report",
}
_BUNDLE_OUTLIER = {"outlier": "Whether either share is far below those of the other fits"}
# A small bundle's shares differ by about this much between sound registrations.
_LEAST_SHARE_SPREAD = 0.06
_FEWEST_FOR_OUTLIERS = 5
_OUTLYING = 3.5  # robust standard deviations


class Group(NamedTuple):
    """All fits, and what the page says of them."""

    fits: list[Fit]
    rows: list[Row]
    measures: list[str]
    differences: dict[str, dict[str, list[str]]]
    spans: dict[str, np.ndarray]
    odd_bundles: dict[str, list[str]]  # for each scan, the bundles in which it stands out


def gather(output: Path, subjects: Sequence[str], sessions: Sequence[str]) -> Group | None:
    """Write the tables of all fits, if there are any."""
    fits = [fit for subject in subjects for fit in _slim(read_summaries(output, subject))]
    fits = [fit for fit in fits if not sessions or session_of(fit[0]) in sessions]
    if not fits:
        return None
    quantities = {k: x for _, summary in fits for k, x in summary["Quantities"].items()}
    described, along = (
        {name: text.format(q["description"], units(q)) for name, q in quantities.items()}
        for text in ("The median {} in unflagged white matter ({})", "The mean {} ({})")
    )
    rows = [_row(*fit) for fit in fits]
    _mark_outliers(rows, [*_MEASURES, *described])
    write_tsv(output / "group_quality.tsv", FIT_COLUMNS | _MEASURES | _OTHERS, rows)
    write_tsv(output / "group_whitematter.tsv", FIT_COLUMNS | described, rows)
    spans = write_profiles(output, [files for files, _ in fits], along)
    differences = find_differences(fits)
    for what in differences:
        logger.warning("The fits differ in %s, so their values are not comparable", what)
    measures = [
        name
        for name in (*_MEASURES, *described)
        if any(row[name] is not None for row in rows if name in row)
    ]
    return Group(fits, rows, measures, differences, spans, _compare_bundles(output, fits))


def _compare_bundles(output: Path, fits: list[Fit]) -> dict[str, list[str]]:
    """Write every fit's bundles to one table, and say which fit far worse than in the others."""
    rows: dict[str, list[Row]] = {}
    for files, summary in fits:
        for fit in summary["Bundles"]:
            rows.setdefault(fit.bundle, []).append(fit_keys(files) | fit._asdict())
    odd: dict[str, list[str]] = {}
    for bundle, own in rows.items():
        # A bundle that was skipped counts as neither inside nor followed.
        shares = np.nan_to_num([[row["inside"], row["followed"]] for row in own])
        is_low = [_outlying(x, _LEAST_SHARE_SPREAD) & (x < np.median(x)) for x in shares.T]
        for row, low in zip(own, np.any(is_low, axis=0), strict=True):
            row["outlier"] = "yes" if low else "no"
            if low:
                odd.setdefault(row["scan"], []).append(bundle)
    if rows:
        columns = FIT_COLUMNS | BUNDLE_COLUMNS | _BUNDLE_OUTLIER
        write_tsv(output / "group_bundles.tsv", columns, (x for own in rows.values() for x in own))
    return odd


def write_group_page(
    output: Path, group: Group, contrasts: list[dict[str, Any]], cases: list[dict[str, Any]]
) -> None:
    content = {"rows": group.rows, "differences": group.differences, "contrasts": contrasts}
    content |= {"odd_bundles": group.odd_bundles, "case_series": cases}
    plot, caution = png(_strips(group.rows, group.measures)), CAUTION if group.spans else ""
    write_page(output / "group.html", "group.html", plot=plot, caution=caution, **content)


def _slim(fits: list[Fit]) -> list[Fit]:
    return [(files, summary | {"Examples": [], "Volumes": {}}) for files, summary in fits]


def _row(files: FitFiles, summary: dict[str, Any]) -> Row:
    return (
        fit_keys(files)
        | summary["WhiteMatter"]
        | {
            "snr": summary["SNR"],
            "misfit": summary["Misfit"],
            "flagged": summary["Flagged"],
            "crossing": sum(summary["Counts"][2:]),
            "white_matter_voxels": summary["WhiteMatterVoxels"],
            "bundles_followed": _median_followed(summary),
            "protocol": summary["Protocol"]["text"],
            "noise_model": summary["Model"]["Parameters"]["NoiseModel"],
            "warnings": ". ".join(concerns(summary)),
        }
    )


def _median_followed(summary: dict[str, Any]) -> float | None:
    shares = [fit.followed for fit in summary["Bundles"] if np.isfinite(fit.followed)]
    return float(np.median(shares)) if shares else None


def _outlying(values: np.ndarray, least_spread: float) -> np.ndarray:
    """`least_spread` keeps a very uniform group from making outliers of trifles."""
    spread = max(median_abs_deviation(values, scale="normal"), least_spread)
    is_far = np.abs(values - np.median(values)) > _OUTLYING * spread
    return is_far & (len(values) >= _FEWEST_FOR_OUTLIERS)


def _mark_outliers(rows: list[Row], measures: list[str]) -> None:
    for row in rows:
        row["outliers"] = []
    for model in {row["model"] for row in rows}:
        for name in measures:
            own = [row for row in rows if row["model"] == model and row.get(name) is not None]
            if not own:
                continue
            values = np.array([row[name] for row in own])
            least_spread = max(0.02 * abs(np.median(values)), 0.005)
            for row, far in zip(own, _outlying(values, least_spread), strict=True):
                row["outliers"] += [name] * bool(far)
    for row in rows:
        row["outlier_in"] = ", ".join(row["outliers"])


def _strips(rows: list[Row], measures: list[str]) -> Figure:
    figure = Figure((13, 1.5 * -(-len(measures) // 3)), layout="constrained")
    heights = np.random.default_rng(0).random(len(rows))
    for number, name in enumerate(measures, 1):
        plot = figure.add_subplot(
            -(-len(measures) // 3), 3, number, xlabel=name, yticks=[], ylim=(-0.3, 1.5)
        )
        plot.margins(x=0.12)
        plot.locator_params(axis="x", nbins=4)
        plot.ticklabel_format(axis="x", useOffset=False)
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
