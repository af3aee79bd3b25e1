"""The changes that could explain a difference, and how large each is likely to be."""

from collections.abc import Callable, Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np

# Demyelination and axonal loss widen the space between axons, so `awf` falls as `deperp` rises.
AWF_DEPERP = "awf_deperp"
DEPERP_FOR_AWF = -1.5  # µm²/ms for a unit of `awf`, as tortuosity has it in white matter

# The prior's standard deviation of a difference between groups: about a seventh of each range.
TISSUE_SCALES = {
    **{"da": 0.4, "depar": 0.4, "deperp": 0.2, "awf": 0.1, "odi": 0.04, "fan": 0.06},
    **{"t2in": 15.0, "t2ex": 15.0, "share": 0.1, "fw": 0.07, AWF_DEPERP: 0.1, "loss": 0.1},
}
# The same for anatomy: mm by which grey matter or CSF advance, mm² of blur, mm of misregistration
# along each axis, and blocks by which the nodes slide along a subject's own streamlines.
ANATOMY_SCALES = {"grey": 0.6, "csf": 0.7, "blur": 0.6, "i": 0.3, "j": 0.3, "k": 0.3, "slide": 0.7}
# Those that can have an overall level. A shift has no one sign over a brain.
OVERALL_ANATOMY = ("grey", "csf", "blur")

# Disease seldom changes just one of these, and two may hide each other from either's filter.
_PAIRED = ("da", "depar", "deperp", "awf")

# The standard deviations by which healthy people's bundles differ, beyond their overall level.
_USUAL_TISSUE = {
    "da": 0.03,
    "depar": 0.036,
    "deperp": 0.015,
    "awf": 0.012,
    "odi": 0.004,
    "fan": 0.006,
}
_USUAL_TISSUE |= {"t2in": 1.2, "t2ex": 1.0, "share": 0.025, "fw": 0.006}
_USUAL_ANATOMY = {"i": 0.9, "j": 0.9, "k": 0.9, "slide": 0.3}
# One person's two sessions differ by these shares of that: in the tissue, and in the anatomy.
_WITHIN_A_PERSON = (0.25, 0.5)


class Responses(NamedTuple):
    """By name, (..., feature) what a unit of each change does to the features."""

    own: dict[str, np.ndarray]  # a change in the bundle's own fibers, or in free water
    crossing: dict[str, np.ndarray]  # the same change in the fibers that cross it
    anatomy: dict[str, np.ndarray]
    removed: dict[str, np.ndarray]  # no response, but the difference of levels that was taken out

    @classmethod
    def from_stored(cls, stored: Mapping[str, np.ndarray]) -> "Responses":
        """From the names that a fit keeps them under, such as `other_awf` and `anatomy_blur`."""
        kinds: dict[str, dict[str, np.ndarray]] = {"": {}, "other": {}, "anatomy": {}}
        for name, response in stored.items():
            kind, _, change = name.rpartition("_")
            kinds[kind][change] = np.nan_to_num(response).astype(float)
        for tissue in (kinds[""], kinds["other"]):
            if {"awf", "deperp"} <= set(tissue):
                tissue[AWF_DEPERP] = tissue["awf"] + DEPERP_FOR_AWF * tissue["deperp"]
        return cls(kinds[""], kinds["other"], kinds["anatomy"], {})

    @property
    def shared(self) -> dict[str, np.ndarray]:
        """Changes that involve what crosses the bundle too.

        Most lesions change both alike. And a bundle may lose its `share` mostly to those fibers.
        Its own response gives that share to all else in the voxel, and a negative amount of their
        `loss` hands the isotropic part of it on to them.
        """
        shared = {name: self.own[name] + x for name, x in self.crossing.items() if name in self.own}
        if "loss" in shared:
            shared["share"] = self.own["share"] + self.crossing["loss"]
        return shared

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Responses":
        return Responses(*({name: function(x) for name, x in kind.items()} for kind in self))


def pairs(responses: Mapping[str, np.ndarray]) -> list[np.ndarray]:
    """The responses to two changes at once, each of its prior's size, with like or unlike signs."""
    scaled = [TISSUE_SCALES[name] * responses[name] for name in _PAIRED if name in responses]
    return [a + sign * b for a, b in combinations(scaled, 2) for sign in (1, -1)]


def usual_variation(responses: Responses, *, paired: bool) -> np.ndarray:
    """(..., change, feature) one standard deviation of each way in which healthy people differ,
    from each other or, if `paired`, from themselves."""
    of_tissue, of_anatomy = _WITHIN_A_PERSON if paired else (1, 1)
    kinds = (
        (responses.own, _USUAL_TISSUE, of_tissue),
        (responses.crossing, _USUAL_TISSUE, of_tissue),
        (responses.anatomy, _USUAL_ANATOMY, of_anatomy),
    )
    scaled = [
        share * usual[name] * response
        for changes, usual, share in kinds
        for name, response in changes.items()
        if name in usual
    ]
    return np.stack(scaled, axis=-2)


def with_slide(responses: Responses, mean_features: np.ndarray) -> Responses:
    """Add the response to nodes that lie further along, from the (block, feature) mean profile.

    A subject's own streamlines end where tracking stopped, and every node moves with their ends.
    """
    return responses._replace(
        anatomy=responses.anatomy | {"slide": np.nan_to_num(np.gradient(mean_features, axis=0))}
    )
