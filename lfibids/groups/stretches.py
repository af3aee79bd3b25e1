"""From a bundle's many overlapping windows to a few stretches that do not touch."""

from typing import NamedTuple

import numpy as np

from lfibids.groups.evidence import tissue_responses
from lfibids.groups.windows import Windows

# A stretch reaches as far as the blocks show this share of its best window's change. That window
# is often narrower than the change, for it leaves out the parts that would dilute it.
_EDGE = 0.3


class Span(NamedTuple):
    first: int  # block
    last: int


def peaks(spans: np.ndarray, strength: np.ndarray) -> list[int]:
    """The strongest window, then the strongest that does not overlap it, and so on."""
    chosen = []
    free = np.ones(len(spans), bool)
    while free.any():
        best = int(np.where(free, strength, -np.inf).argmax())
        chosen.append(best)
        free &= (spans[:, 0] > spans[best, 1]) | (spans[:, 1] < spans[best, 0])
    return chosen


def extent(peak: Span, change: int, blocks: Windows, tested: np.ndarray) -> Span:
    """How far a change reaches from the window that shows it best.

    `blocks` has a window for each tested block, and `change` counts in its `tissue_responses`. Each
    edge is the maximum-likelihood change point of a step that is twice `_EDGE` times the peak's
    amount in height.
    """
    response = tissue_responses(blocks)[:, change]
    information = np.zeros(len(tested))
    score = np.zeros(len(tested))
    information[tested] = (response**2).sum(1)
    score[tested] = (response * blocks.difference).sum(1)
    inside = slice(peak.first, peak.last + 1)
    amount = score[inside].sum() / information[inside].sum()
    # No stretch can pay for a block that was not tested.
    gains = amount * (score - _EDGE * amount * information)
    gains[~tested] = -np.abs(gains).sum() - 1
    totals = np.r_[0, gains.cumsum()]
    first, last = np.triu_indices(len(tested))
    overlaps = (first <= peak.last) & (last >= peak.first)
    best = np.where(overlaps, totals[last + 1] - totals[first], -np.inf).argmax()
    return Span(int(first[best]), int(last[best]))


def join_adjoining(
    stretches: list[tuple[Span, float]], tested: np.ndarray
) -> list[tuple[Span, float]]:
    """Stretches with their p-values. Those at most one block apart become one, with the lesser
    p."""
    joined: list[tuple[Span, float]] = []
    for span, p in sorted(stretches):
        if joined and span.first <= joined[-1][0].last + 2 and tested[span.first - 1]:
            earlier, earlier_p = joined.pop()
            span, p = Span(earlier.first, max(earlier.last, span.last)), min(p, earlier_p)
        joined.append((span, p))
    return joined
