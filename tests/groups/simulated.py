"""Cohorts of features whose responses are known exactly."""

import numpy as np

from lfibids.groups.changes import Responses
from lfibids.groups.comparison import compare
from lfibids.groups.design import make_design
from lfibids.groups.profiles import Cohort

FEATURES = 10
# The length of each response, for features whose noise is 1 in a block.
_LENGTHS = {"da": 9, "depar": 9, "awf": 36, "other_da": 9, "other_awf": 36, "anatomy_csf": 8}
_DIRECTIONS = np.linalg.qr(np.random.default_rng(1).normal(size=(FEATURES, FEATURES)))[0]
_AXES = dict(zip([*_LENGTHS, "unknown"], _DIRECTIONS, strict=False))
# As in a scan, what crosses a bundle and what borders it both look somewhat like its own awf.
for _name in ("other_awf", "anatomy_csf"):
    _AXES[_name] = 0.6 * _AXES["awf"] + 0.8 * _AXES[_name]
RESPONSES = {name: length * _AXES[name] for name, length in _LENGTHS.items()}
UNKNOWN = _AXES["unknown"]  # a direction that no response has
STRETCH = slice(8, 12)  # blocks, which are nodes 40 to 59
WHOLE = slice(0, 20)


def groups(first=15, second=None):
    return np.repeat([1.0, 0], [first, second or first])


PATIENT = groups()


def line(axis=0, height=0.0):
    """One streamline of 100 mm through (0, 0, height)."""
    return (np.linspace(-50, 50, 100)[:, None] * np.eye(3)[axis] + [0, 0, height])[None]


def cohort(rng, weights=PATIENT, where=STRETCH, curves=None, responses=RESPONSES, **changes):
    """Each person has their weight times each change, `where` it lies."""
    features = rng.normal(size=(len(weights), 20, FEATURES))
    features += 0.3 * rng.normal(size=(len(weights), 1, FEATURES))
    for name, amount in changes.items():
        features[:, where] += amount * weights[:, None, None] * responses[name]
    stored = {name: np.tile(x, (20, 1)) for name, x in responses.items()}
    curves = line(height=rng.uniform(-1e5, 1e5)) if curves is None else curves
    return Cohort(features, Responses.from_stored(stored), curves)


def study(cohorts, contrast=PATIENT, covariates=(), seed=0):
    design = make_design(contrast, list(covariates), {})
    return compare(cohorts, design, seed=seed, replicates=600)


def claims(comparison):
    """The stretches that are said to differ in their tissue."""
    return [x for own in comparison.findings if own.kind != "anatomy" for x in own.stretches]


def kinds(comparison):
    return [(own.kind, *(x.bundle for x in own.stretches)) for own in comparison.findings]
