"""The rotation-equivariant network from a voxel's harmonics to its fiber ODF and fiber count."""

from functools import cache
from typing import NamedTuple

import numpy as np

from lfibids.inference.core.harmonics import BLOCKS, ISOTROPIC, STARTS
from lfibids.inference.core.mlp import Mlp
from lfibids.inference.fibers.frames import from_own_frame, to_own_frame
from lfibids.physics.model import MAX_FIBERS
from lfibids.physics.sphere import hemisphere, real_harmonics

GRID = hemisphere(400).astype(np.float32)
ODF_DEGREE = 20
CONDITIONS = len(BLOCKS) + 4


class Odf(NamedTuple):
    """`mass` (voxel, point) lies on `GRID` in each voxel's own frame, and sums to one."""

    mass: np.ndarray
    frames: np.ndarray
    count_probability: np.ndarray


def odf_network() -> Mlp:
    return Mlp(int(STARTS[-1]) + 1 + CONDITIONS, len(GRID) + MAX_FIBERS + 1, width=256, depth=4)


def odf_features(scores: np.ndarray, conditions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The network's input, which no rotation of the signal changes, and the voxels' frames."""
    scores, frames = to_own_frame(scores)
    # Shape and size go in apart, so that a faint pattern at high SNR is as legible as a strong one.
    pattern = scores[:, ISOTROPIC:]
    size = np.sqrt(np.einsum("vi,vi->v", pattern, pattern))[:, None] + 0.01
    pattern /= size
    return np.hstack([scores, np.log(size), conditions]), frames


def estimate_odf(network: Mlp, scores: np.ndarray, conditions: np.ndarray) -> Odf:
    features, frames = odf_features(scores, conditions)
    logits = network.evaluate(features)
    mass, counts = logits[:, : len(GRID)].softmax(1), logits[:, len(GRID) :].softmax(1)
    return Odf(mass.cpu().numpy(), frames, counts.cpu().numpy())


def odf_harmonics(odf: Odf) -> np.ndarray:
    """(voxel, 231) coefficients of the density, in MRtrix's basis and the gradients' frame."""
    return from_own_frame(odf.mass @ _projection(), odf.frames, ODF_DEGREE)


@cache
def _projection() -> np.ndarray:
    # The lobes are sharper than degree 20 can hold; a taper keeps the cut from ringing.
    degrees = range(0, ODF_DEGREE + 1, 2)
    tapered = [real_harmonics(GRID, d) * np.exp(-((d / ODF_DEGREE) ** 4)) for d in degrees]
    return np.hstack(tapered).astype(np.float32)
