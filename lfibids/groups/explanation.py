"""Which change explains a difference, and how large it is.

The difference d of a window's features is normal about amount × response. Each candidate's
probability is its marginal likelihood under a normal prior on the amount. It competes with no
change, a change in the crossing bundle, pairs of changes, and any difference at all, which together
are "none of these alone". The idea is that of BENCH (Rafipoor et al., NeuroImage 260, 2022).
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp
from scipy.stats import t as student

from lfibids.groups.design import Design
from lfibids.groups.windows import Window

NONE = "none"
# The prior's standard deviation of a difference between groups: about a seventh of each range.
SCALES = {"da": 0.4, "depar": 0.4, "deperp": 0.2, "awf": 0.1, "odi": 0.04, "fan": 0.06}
SCALES |= {"t2in": 15.0, "t2ex": 15.0, "share": 0.1, "fw": 0.07}
_PRIOR = {"one": 0.5, "both": 0.1, "pair": 0.15, "other": 0.1, "nothing": 0.1, "anything": 0.05}
# A response is an average over the posterior, so its size and its direction are only about right.
SIZE_ERROR, DIRECTION_ERROR = 0.15, 0.1


class Candidate(NamedTuple):
    """`effect` and its 95% interval are for a unit of the contrast, if this is the change."""

    parameter: str
    probability: float
    effect: float
    low: float
    high: float


def explain(window: Window, design: Design) -> list[Candidate]:
    """By falling probability."""
    contrast, degrees = design.adjusted(design.contrast), design.degrees
    difference = contrast @ window.features / (contrast @ contrast)
    residuals = window.features - np.outer(contrast, difference)
    root = np.linalg.cholesky(window.covariance(residuals, degrees) / (contrast @ contrast))
    scatter = np.linalg.solve(root, residuals.T) / np.sqrt(degrees * contrast @ contrast)
    # From here on the difference has unit covariance.
    difference = np.linalg.solve(root, difference)
    own, other = (
        {k: np.linalg.solve(root, x) for k, x in each.items()}
        for each in (window.own, window.other)
    )
    size, power = len(difference), difference @ difference
    span = 2 * design.contrast.std()  # 1 for two equal groups

    def likelihood(*changes: tuple[str, np.ndarray], spread: float = 0) -> float:
        covariance = np.eye(size) * (1 + (DIRECTION_ERROR**2 + spread) * power / size)
        for name, response in changes:
            covariance += np.outer(response, response) * (SCALES[name] / span) ** 2
        distance = difference @ np.linalg.solve(covariance, difference)
        return -np.linalg.slogdet(covariance)[1] / 2 - (degrees + size) / 2 * np.log1p(
            distance / degrees
        )

    both = {name: own[name] + x for name, x in other.items() if name in own}
    pairs = [*combinations(own.items(), 2), *((a, b) for a in own.items() for b in other.items())]
    kinds = {
        "one": [(name, likelihood((name, x))) for name, x in own.items()],
        "both": [(name, likelihood((name, x))) for name, x in both.items()],
        "pair": [(NONE, likelihood(*pair)) for pair in pairs],
        "other": [(NONE, likelihood(change)) for change in other.items()],
        "nothing": [(NONE, likelihood())],
        "anything": [(NONE, likelihood(spread=1))],
    }
    weighed = {
        kind: [(name, x + np.log(_PRIOR[kind] / len(each))) for name, x in each]
        for kind, each in kinds.items()
    }
    names, logs = map(
        np.array, zip(*(item for each in weighed.values() for item in each), strict=True)
    )
    chances = np.exp(logs - logsumexp(logs))

    candidates = [Candidate(NONE, chances[names == NONE].sum(), np.nan, np.nan, np.nan)]
    for name, response in own.items():
        if dict(weighed["both"]).get(name, -np.inf) > dict(weighed["one"])[name]:
            response = both[name]
        effect = response @ difference / (response @ response)
        error = np.linalg.norm(response @ scatter) / (response @ response)
        # The covariance was estimated from these same people, and flatters the direction it picks.
        error /= 1 - min((scatter**2).sum() / degrees, 0.9)
        reach = student.ppf(0.975, degrees) * np.hypot(error, SIZE_ERROR * effect)
        candidates.append(
            Candidate(name, chances[names == name].sum(), effect, effect - reach, effect + reach)
        )
    return sorted(candidates, key=lambda candidate: -candidate.probability)
