"""Which change explains a difference, and how large it is.

The difference d of a stretch's features is normal about amount × response. Each candidate's
probability is its marginal likelihood under a normal prior on the amount. It competes with no
change, a change in the crossing bundle, pairs of changes, and any difference at all, which together
are "none of these alone". The idea is that of BENCH (Rafipoor et al., NeuroImage 260, 2022).
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp
from scipy.stats import t as student

from lfibids.groups.changes import AWF_DEPERP, TISSUE_SCALES
from lfibids.groups.design import Design
from lfibids.groups.windows import Windows

NONE = "none"
# The prior probability of each kind of explanation, which its members share.
_PRIOR = {
    "own": 0.5,
    "shared": 0.1,
    "pair": 0.15,
    "crossing": 0.1,
    "nothing": 0.1,
    "anything": 0.05,
}
# Within a kind, a change that disease is known to make is this many times as likely as another.
_COMMON, _COMMON_WEIGHT = ("awf", AWF_DEPERP, "da", "loss"), 3.0
# A response is an average over the posterior, so it is only about right. Its size errs by this
# share.
_SIZE_ERROR = 0.2
# Its direction errs in one of these ways: by a share of its length in any direction, and by a share
# of its amount in each other parameter, as when it was taken at slightly wrong values of those.
_DIRECTION_ERRORS = ((0.1, 0.0), (0.1, 0.08), (0.25, 0.08))
_KERNEL = ("da", "depar", "deperp", "awf", "odi", "fan", "fw")
# In prior standard deviations. A hypothesis that needs more gains no further slack by that.
_LARGEST_AMOUNT = 2.0


class Candidate(NamedTuple):
    """`effect` and its 95% interval are for a unit of the contrast, if this is the change."""

    parameter: str
    probability: float
    effect: float = np.nan
    low: float = np.nan
    high: float = np.nan


class Explanation(NamedTuple):
    candidates: list[Candidate]  # by falling probability
    change: str  # the likeliest that has a name
    values: np.ndarray  # (person,) each one's amount of that change, adjusted; NaN if they lack it


class _Hypothesis(NamedTuple):
    kind: str
    name: str
    changes: list[tuple[str, np.ndarray]]  # each one's name and response


def explain(window: Windows, design: Design, people: np.ndarray) -> Explanation:
    """`window` holds one window: the stretch's core. `people` marks those who have any of it."""
    responses = window.responses.map(lambda x: x[0])
    own, shared, crossing = responses.own, responses.shared, responses.crossing
    singles = [change for change in own.items() if change[0] != AWF_DEPERP]
    hypotheses = [
        *(_Hypothesis("own", name, [(name, x)]) for name, x in own.items()),
        *(_Hypothesis("shared", name, [(name, x)]) for name, x in shared.items()),
        *(_Hypothesis("pair", NONE, list(pair)) for pair in combinations(singles, 2)),
        *(_Hypothesis("pair", NONE, [a, b]) for a in singles for b in crossing.items()),
        *(_Hypothesis("crossing", NONE, [change]) for change in crossing.items()),
        _Hypothesis("nothing", NONE, []),
        _Hypothesis("anything", NONE, []),
    ]
    logs = _log_priors(hypotheses) + _log_likelihoods(
        hypotheses, own, window.difference[0], design.degrees
    )
    probabilities = np.exp(logs - logsumexp(logs))

    names = np.array([hypothesis.name for hypothesis in hypotheses])
    candidates = [Candidate(NONE, float(probabilities[names == NONE].sum()))]
    values = {}
    for name in (name for name in own if own[name].any()):
        likelier = hypotheses[np.where(names == name, logs, -np.inf).argmax()]
        response = likelier.changes[0][1]
        values[name] = window.features[0] @ response / (response @ response)
        probability = float(probabilities[names == name].sum())
        candidates.append(
            Candidate(name, probability, *amount_of(values[name][people], design.take(people)))
        )
    candidates.sort(key=lambda candidate: -candidate.probability)
    best = next(candidate.parameter for candidate in candidates if candidate.parameter != NONE)
    return Explanation(candidates, best, np.where(people, values[best], np.nan))


def explain_by_anatomy(window: Windows, people: np.ndarray) -> Explanation:
    """It names no parameter. The values are of the anatomical change that fits best."""
    responses = {name: x[0] for name, x in window.responses.anatomy.items() if x.any()}
    name = max(
        responses,
        key=lambda x: abs(responses[x] @ window.difference[0]) / np.linalg.norm(responses[x]),
    )
    values = window.features[0] @ responses[name] / (responses[name] @ responses[name])
    return Explanation([Candidate(NONE, 1.0)], name, np.where(people, values, np.nan))


def _log_priors(hypotheses: list[_Hypothesis]) -> np.ndarray:
    kinds = np.array([hypothesis.kind for hypothesis in hypotheses])
    shares = np.where([hypothesis.name in _COMMON for hypothesis in hypotheses], _COMMON_WEIGHT, 1)
    of_kind = np.array([_PRIOR[kind] / shares[kinds == kind].sum() for kind in kinds])
    return np.log(shares * of_kind)


def _log_likelihoods(
    hypotheses: list[_Hypothesis], own: dict[str, np.ndarray], difference: np.ndarray, degrees: int
) -> np.ndarray:
    """Of a multivariate t, since the whitening was estimated from the same people."""
    size, power = len(difference), difference @ difference
    from_changes = np.array([_prior_covariance(x.changes, size) for x in hypotheses])
    # The square of the amount that each hypothesis needs, in prior standard deviations.
    prior_power = np.trace(from_changes, axis1=1, axis2=2)
    amounts = np.minimum(power / prior_power.clip(1e-9), _LARGEST_AMOUNT**2)
    amounts[prior_power == 0] = 0
    in_others = amounts[:, None, None] * _prior_covariance(
        [x for x in own.items() if x[0] in _KERNEL], size
    )
    is_anything = np.array([x.kind == "anything" for x in hypotheses])

    logs = []
    for anywhere, in_parameters in _DIRECTION_ERRORS:
        variances = 1 + (anywhere**2 + is_anything) * power / size
        covariances = (
            from_changes + variances[:, None, None] * np.eye(size) + in_parameters**2 * in_others
        )
        distances = np.linalg.solve(covariances, difference) @ difference
        log_determinants = np.linalg.slogdet(covariances).logabsdet
        logs.append(-log_determinants / 2 - (degrees + size) / 2 * np.log1p(distances / degrees))
    return logsumexp(logs, axis=0)


def _prior_covariance(changes: list[tuple[str, np.ndarray]], size: int) -> np.ndarray:
    scaled = np.reshape([TISSUE_SCALES[name] * response for name, response in changes], (-1, size))
    return scaled.T @ scaled


def amount_of(values: np.ndarray, design: Design) -> tuple[float, float, float]:
    """The contrast's effect on people's `values`, with its 95% interval."""
    regressor = design.regressor
    information = regressor @ regressor
    effect = regressor @ values / information
    residuals = values - effect * regressor
    if design.single_case:
        # One person shows no variance, so they are taken to have the controls'.
        variance = residuals @ residuals / design.degrees / information
    else:
        terms = design.by_cluster(regressor * residuals)
        sandwich = terms @ terms / information**2
        variance = sandwich * max(len(values) / design.degrees, len(terms) / (len(terms) - 1))
    error = np.sqrt(variance + (_SIZE_ERROR * effect) ** 2)
    reach = student.ppf(0.975, design.independent_degrees) * error
    return float(effect), float(effect - reach), float(effect + reach)
