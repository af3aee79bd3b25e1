"""Each person's overall level: what all their bundles have in common.

People differ mostly in all their bundles at once. A person's level is the amount of each change, in
the tissue and in the anatomy, that best explains all their blocks, by generalised least squares:

    level = (Σ_b R_b C_b⁻¹ R_bᵀ + prior)⁻¹ Σ_b R_b C_b⁻¹ y_b

for block b's responses R, covariance C and features y. A *diffuse* difference is one of levels.
Taking the level out leaves what is *focal*, with far less variation between people.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from lfibids.groups.changes import (
    ANATOMY_SCALES,
    AWF_DEPERP,
    OVERALL_ANATOMY,
    TISSUE_SCALES,
    Responses,
)
from lfibids.groups.design import Design
from lfibids.groups.profiles import Profiles, effect_of, plainness, pooled_covariance, variation_of

# No bundle can gain a share from all the others, and a sum of changes needs no level of its own.
_NO_LEVEL = ("share", AWF_DEPERP)
# Neighbouring blocks share voxels and tissue, so about this many count as one measurement.
_BLOCKS_AS_ONE = 10
# Lesions are found against the levels and then weighted down in them, this many times over.
_ROUNDS = 2


class Levels(NamedTuple):
    overall: Profiles  # the levels as the features of one block
    focal: dict[str, Profiles]  # each bundle, less the levels that the other bundles give


class _Sums(NamedTuple):
    """One bundle's terms in the equation above."""

    information: np.ndarray  # (person, change, change)
    score: np.ndarray  # (person, change)


def separate_levels(bundles: Mapping[str, Profiles], design: Design) -> Levels:
    changes = {name: _overall_changes(own.responses) for name, own in bundles.items()}
    names = [
        name
        for name in (*TISSUE_SCALES, *OVERALL_ANATOMY)
        if all(name in x for x in changes.values())
    ]
    scales = np.array([(TISSUE_SCALES | ANATOMY_SCALES)[name] for name in names])
    prior = np.diag(_BLOCKS_AS_ONE / scales**2)
    responses = {name: np.stack([own[x] for x in names], 1) for name, own in changes.items()}
    filters = {name: _filters(own, responses[name], design) for name, own in bundles.items()}

    weights = {name: np.ones(len(own.tested)) for name, own in bundles.items()}
    for remaining in reversed(range(_ROUNDS + 1)):
        sums = {
            name: _sums(own, responses[name], weights[name][:, None, None] * filters[name])
            for name, own in bundles.items()
        }
        total = _Sums(*(np.sum(parts, axis=0) for parts in zip(*sums.values(), strict=True)))
        focal = {}
        for name, own in bundles.items():
            others = _Sums(*(whole - part for whole, part in zip(total, sums[name], strict=True)))
            explained = np.tensordot(_solve(others, prior), responses[name], (1, 1))
            residuals = design.adjusted(own.residuals - explained * own.present[..., None])
            removed = {"level": design.span * effect_of(explained, design)}
            focal[name] = Profiles(
                residuals * own.present[..., None],
                own.present,
                own.responses._replace(removed=removed),
            )
            if remaining:
                # The square makes a block's pull on the level fall as its effect grows.
                weights[name] = np.maximum(plainness(focal[name].residuals, design), 1) ** -2.0

    # The prior shrinks a level, and this is what a unit of each change then shows as.
    information = total.information.mean(0)
    shown = dict(
        zip(names, np.linalg.solve(information + prior, information).T[:, None], strict=True)
    )
    stored = {
        (f"anatomy_{name}" if name in ANATOMY_SCALES else name): x for name, x in shown.items()
    }
    levels = design.adjusted(_solve(total, prior))[:, None]
    present = np.ones((len(levels), 1), bool)
    return Levels(Profiles(levels, present, Responses.from_stored(stored)), focal)


def overall_response(responses: Responses, name: str) -> np.ndarray:
    """To a change in every fiber of the voxels."""
    return responses.shared.get(name, responses.own[name])


def _overall_changes(responses: Responses) -> dict[str, np.ndarray]:
    tissue = {
        name: overall_response(responses, name) for name in responses.own if name not in _NO_LEVEL
    }
    return tissue | responses.anatomy


def _filters(profiles: Profiles, responses: np.ndarray, design: Design) -> np.ndarray:
    """(block, change, feature) R C⁻¹. Each block's C is half its own, and half the bundle's."""
    blocks = len(profiles.tested)
    weights = np.eye(blocks) + profiles.tested / blocks
    covariance = pooled_covariance(variation_of(profiles, design), weights, design.degrees)
    return np.linalg.solve(covariance, responses.swapaxes(1, 2)).swapaxes(1, 2)


def _sums(profiles: Profiles, responses: np.ndarray, filters: np.ndarray) -> _Sums:
    information = np.tensordot(profiles.present, filters @ responses.swapaxes(1, 2), 1)
    return _Sums(information, np.tensordot(profiles.residuals, filters, ((1, 2), (0, 2))))


def _solve(sums: _Sums, prior: np.ndarray) -> np.ndarray:
    return np.linalg.solve(sums.information + prior, sums.score[..., None])[..., 0]
