"""Everyone's value in a finding, laid out as the study's design asks."""

from itertools import product

import numpy as np
from matplotlib.axes import Axes

from lfibids.io.outputs.group_changes import Study, Term

_COLOURS = ("#d55e00", "#0072b2")  # of a first level, and of a second
_LONGEST_LABEL = 20


def draw_people(plot: Axes, values: np.ndarray, study: Study, label: str) -> None:
    """`values` are (person,), and NaN for those who lack the stretch."""
    plot.axhline(0, color="0.8", zorder=0)
    plot.set_ylabel(label, parse_math=False, fontsize=9)
    terms = [term for term in (study.term, study.moderator) if term]
    numbers = [term for term in terms if not term.levels]
    if numbers:
        others = [term for term in terms if term is not numbers[0]]
        _draw_slopes(plot, values, numbers[0], others[0] if others else None)
    elif terms:
        _draw_columns(plot, values, terms)
    else:
        everyone = ("{} - {}".format(*study.sessions),)
        _draw_columns(plot, values, [Term("", everyone, np.ones(len(values)))])
    if study.design.single_case:
        controls = values[study.design.contrast == 0]
        plot.axhspan(np.nanmin(controls), np.nanmax(controls), color="0.92", zorder=-1)


def _draw_columns(plot: Axes, values: np.ndarray, terms: list[Term]) -> None:
    """One for each combination of levels, in the colours of the first term's."""
    names = []
    for place, cell in enumerate(product(*(_sides(term).items() for term in terms))):
        levels, members = zip(*cell, strict=True)
        own = values[np.all(members, axis=0) & np.isfinite(values)]
        colour = _COLOURS[terms[0].levels.index(levels[0])]
        jitter = np.random.default_rng(0).uniform(-0.2, 0.2, len(own))
        plot.scatter(place + jitter, own, _dot_size(values), colour)
        if len(own) > 1:
            plot.hlines(own.mean(), place - 0.32, place + 0.32, "k")
        count = f" ({len(own)})" if len(own) != 1 else ""
        names.append("\n".join(level[:_LONGEST_LABEL] for level in levels) + count)
    plot.set_xticks(range(len(names)), names, parse_math=False)
    plot.set_xlim(-0.5, len(names) - 0.5)


def _draw_slopes(plot: Axes, values: np.ndarray, number: Term, other: Term | None) -> None:
    plot.set_xlabel(number.column, parse_math=False)
    if other is None:
        plot.scatter(number.values, values, _dot_size(values), _COLOURS[1])
        return
    sides = _sides(other)
    dots = [
        plot.scatter(number.values[members], values[members], _dot_size(values), colour)
        for members, colour in zip(sides.values(), _COLOURS, strict=True)
    ]
    legend = plot.legend(dots, [name[:_LONGEST_LABEL] for name in sides], fontsize=8)
    for text in legend.get_texts():
        text.set_parse_math(False)


def _sides(term: Term) -> dict[str, np.ndarray]:
    """By name, (person,) who has each level, or who is above and below a number's mean."""
    if term.levels:
        return {level: term.values == 1 - place for place, level in enumerate(term.levels)}
    is_high = term.values > term.values.mean()
    return {f"high {term.column}": is_high, f"low {term.column}": ~is_high}


def _dot_size(values: np.ndarray) -> float:
    return float(np.clip(900 / len(values), 4, 22))
