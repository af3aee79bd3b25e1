"""A contrast's findings, in a sentence and a picture each."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lfibids.groups.comparison import ALPHA, Finding
from lfibids.groups.explanation import NONE
from lfibids.reports.page import units

_LIKELY = 0.7
_OTHERS = {"share": {"description": "share of the voxel", "units": "1"}}
_COLOURS = ("#d55e00", "#0072b2")


def sentence(
    finding: Finding, column: str, levels: Sequence[str], quantities: Mapping[str, Any]
) -> str:
    where = f"nodes {finding.first_node} to {finding.last_node}"
    if finding.p >= ALPHA:
        return f"{finding.bundle} shows no difference of its own (p = {finding.p:.2f} at best)."
    how = f"differs between {levels[0]} and {levels[1]}" if levels else f"varies with {column}"
    text = f"{finding.bundle} {how} in {where} (p = {finding.p:.2g}). "
    best, second = finding.candidates[:2]
    if best.parameter == NONE:
        return text + f"Most likely no single change explains it ({best.probability:.0%})."
    quantity = {**_OTHERS, **quantities}[best.parameter]
    unit = "" if quantity["units"] == "1" else f" {units(quantity)}"
    text += (
        f"The likeliest change ({best.probability:.0%}) is in {best.parameter}, the "
        f"{quantity['description'].split(',')[0]}: {best.effect:+.2g}{unit} "
        f"{f'in {levels[0]}' if levels else f'for each unit of {column}'} (95% interval "
        f"{best.low:+.2g} to {best.high:+.2g})."
    )
    if best.probability < _LIKELY:
        rival = "no single change" if second.parameter == NONE else second.parameter
        text += f" The data do not tell it well from {rival} ({second.probability:.0%})."
    return text


def profile_figure(
    findings: list[Finding],
    profiles: Mapping[str, np.ndarray],
    first: np.ndarray,
    labels: Sequence[str],
    quantities: Mapping[str, Any],
) -> Figure:
    """One bundle's (person, node) `profiles` in two groups, of which `first` marks one."""
    named = [c.parameter for c in findings[0].candidates if c.parameter in profiles]
    shown = list(dict.fromkeys([*named[:2], "awf", "da", "zin"]))[:3]
    figure = Figure((13, 3.9 if findings[0].p < ALPHA else 3.1), layout="constrained")
    *plots, bars = figure.subplots(1, 4, width_ratios=[1, 1, 1, 0.7])
    for plot, name in zip(plots, shown, strict=True):
        for members, label, colour in zip((first, ~first), labels, _COLOURS, strict=True):
            values = np.ma.masked_invalid(profiles[name][members])
            mean, error = (
                values.mean(0),
                values.std(0) / np.sqrt(np.maximum(values.count(0) - 1, 1)),
            )
            plot.plot(mean, color=colour, label=label.replace("$", r"\$"))
            plot.fill_between(
                np.arange(len(mean)),
                mean - error,
                mean + error,
                color=colour,
                alpha=0.25,
                linewidth=0,
            )
        for finding in (x for x in findings if x.p < ALPHA):
            plot.axvspan(finding.first_node - 0.5, finding.last_node + 0.5, color="0.9", zorder=0)
        plot.set(xlabel="node", ylabel=f"{name} ({units(quantities[name])})")
    plots[0].legend(plots[0].lines, [x.get_label() for x in plots[0].lines], frameon=False)
    if findings[0].p < ALPHA:
        candidates = findings[0].candidates[::-1]
        bars.barh(
            [c.parameter for c in candidates], [c.probability for c in candidates], color="0.35"
        )
        bars.set(xlim=(0, 1), xlabel="probability of each change")
    else:
        bars.axis("off")
    return figure
