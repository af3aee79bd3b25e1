"""Whether a gradient table agrees with its image (after Aganj, Scientific Reports 8, 2018).

Fibers change little along their own direction. If a flip or swap of the table's axes makes that
clearly truer, the table is probably in the wrong frame.
"""

from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from lfibids.inference.core.flags import screen
from lfibids.physics.protocol import Protocol
from lfibids.physics.sphere import hemisphere

_MOST_VOXELS = 20_000
_FEWEST_VOXELS = 100
_SIGNS = ((1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1))  # two flips are the same as the third
_CLEARLY = 0.92  # the ratio of errors below which another arrangement is better


class Alternative(NamedTuple):
    """`axes` such as "x, -y, z", and its continuity error as a share of the given table's."""

    axes: str
    ratio: float


def better_arrangement(
    protocol: Protocol, signal: np.ndarray, mask: np.ndarray, affine: np.ndarray, frame: np.ndarray
) -> Alternative | None:
    """The arrangement of the table's axes that clearly beats the given one, if any does.

    `protocol` is in scanner space, where the orthogonal `frame` takes the table's own vectors.
    """
    best = min(
        arrangements(protocol, signal, mask, affine, frame), key=lambda a: a.ratio, default=None
    )
    return best if best and best.ratio < _CLEARLY else None


def arrangements(
    protocol: Protocol, signal: np.ndarray, mask: np.ndarray, affine: np.ndarray, frame: np.ndarray
) -> list[Alternative]:
    """All 24 arrangements, or none if the mask is too small to tell."""
    seen = [axis for axis in range(3) if np.count_nonzero(mask.any(_others(axis))) >= 3]
    centres = np.argwhere(mask)
    centres = centres[((centres > 0) & (centres < np.array(mask.shape) - 1))[:, seen].all(1)]
    centres = centres[:: 1 + len(centres) // _MOST_VOXELS]
    if len(seen) < 2 or len(centres) < _FEWEST_VOXELS:
        return []
    index = np.where(mask, np.cumsum(mask).reshape(mask.shape) - 1, -1)
    steps = np.eye(3, dtype=int)[seen]
    pairs = np.array([[index[tuple((centres + s * step).T)] for s in (1, -1)] for step in steps])
    rows, position = np.unique(pairs, return_inverse=True)
    axes = hemisphere(40)
    lobes = _lobes(protocol, np.asarray(signal[rows]), axes @ frame.T) * (rows >= 0)[:, None]
    lobes = lobes[position.reshape(pairs.shape)]
    spacing = np.linalg.norm(affine[:3, seen], axis=0)
    slope = (lobes[:, 0] - lobes[:, 1]) / spacing[:, None, None]
    # Slopes count by their root, so that a few sharp edges do not decide.
    slope /= (slope**2).sum(0) ** 0.25 + 1e-9
    moments = np.einsum("avu,bvu->uab", slope, slope)
    # What the moments would be if they knew nothing of their axis. Dividing by it discounts an
    # image that is simply smoother along one direction, as thick slices and slabs are.
    share = np.einsum("uaa->u", moments)
    blind = moments.sum(0) * (share / (share.sum() + 1e-30))[:, None, None]

    errors = {}
    for order, signs in product(permutations(range(3)), _SIGNS):
        along = (axes[:, order] * signs) @ frame.T @ (affine[:3, seen] / spacing)
        name = ", ".join("-" * (sign < 0) + "xyz"[i] for i, sign in zip(order, signs, strict=True))
        found, expected = (
            np.einsum("ua,uab,ub->", along, m, along) + 1e-30 for m in (moments, blind)
        )
        errors[name] = found / expected
    return [Alternative(name, float(error / errors["x, y, z"])) for name, error in errors.items()]


def _others(axis: int) -> tuple[int, ...]:
    return tuple(other for other in range(3) if other != axis)


def _lobes(protocol: Protocol, signal: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """(voxel, axis) how much faster than average water diffuses along each axis, sharpened."""
    reference, usable = screen(protocol, signal)
    bvals, shapes, _ = protocol.encoding.take(protocol.weighted)
    bvecs = protocol.bvecs[protocol.weighted]
    relative = np.where(usable[:, None], signal[:, protocol.weighted], 1) / reference[:, None]
    shells = np.eye(len(protocol.shell_sizes))[protocol.shell[protocol.weighted]]

    def quadratic(vectors: np.ndarray) -> np.ndarray:
        return (vectors[:, :, None] * vectors[:, None] - np.eye(3) / 3).reshape(-1, 9)

    design = np.hstack([quadratic(bvecs) * (shapes * np.sqrt(bvals))[:, None], shells])
    anisotropy = -relative.clip(0, 1) @ np.linalg.pinv(design, rcond=1e-6)[:9].T
    return np.maximum(anisotropy @ quadratic(axes).T, 0) ** 3
