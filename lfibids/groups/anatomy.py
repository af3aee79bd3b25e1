"""How much the anatomy differs over the whole brain, and what the tests must allow for."""

import numpy as np

from lfibids.groups.changes import ANATOMY_SCALES, OVERALL_ANATOMY, TISSUE_SCALES
from lfibids.groups.design import Design
from lfibids.groups.profiles import Profiles
from lfibids.groups.windows import Whitener, Windows

# Real grey matter is not the model's, so a difference of anatomy also moves each tissue parameter.
# In units of their priors, it does so by about this share of its own size.
_LEAK = 0.15
# Between one person's sessions, these shares of `ANATOMY_SCALES` are always allowed for: partial
# volume or blur, and a shift.
_LEAST_WITHIN, _SHIFT_WITHIN = 0.15, 0.3
# The overall level understates the largest local differences about this many times.
_LOCAL_OVER_OVERALL = 4.0


def overall_size(levels: Windows) -> float:
    """The length of the groups' difference in anatomy, in units of `ANATOMY_SCALES`.

    It is fitted by least squares, and what noise would add to its square is taken off.
    """
    scaled = [ANATOMY_SCALES[name] * x[0] for name, x in levels.responses.anatomy.items()]
    if not scaled:
        return 0.0
    estimators = np.linalg.pinv(np.transpose(scaled))  # (change, feature)
    amounts = estimators @ levels.difference[0]
    return float(np.sqrt(max(amounts @ amounts - (estimators**2).sum(), 0)))


def leak_covariance(levels: Windows) -> np.ndarray:
    """(feature, feature) of what that difference does to the levels of the tissue.

    A whole brain has so little noise that this would otherwise pass for a diffuse change.
    """
    tissue = np.array([TISSUE_SCALES[name] * x[0] for name, x in levels.responses.own.items()])
    return (_LEAK * overall_size(levels)) ** 2 * tissue.T @ tissue


def scales_within_people(levels: Profiles, design: Design) -> dict[str, float]:
    """In place of `ANATOMY_SCALES`, for differences between two sessions.

    A person's anatomy changes far less than two groups' may differ, and allowing for as much would
    hide a small lesion. Atrophy and blur are widespread, so the overall level shows how much to
    allow for. Streamlines are tracked anew in each session, and keep their whole `slide`.
    """
    size = overall_size(Whitener(levels, design)(np.array([[0, 0]])))
    share = float(np.clip(_LOCAL_OVER_OVERALL * size, _LEAST_WITHIN, 1))
    shares = dict.fromkeys(OVERALL_ANATOMY, share) | dict.fromkeys("ijk", max(share, _SHIFT_WITHIN))
    return {name: shares.get(name, 1) * scale for name, scale in ANATOMY_SCALES.items()}
