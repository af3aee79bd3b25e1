"""Each fiber's own parameters along a bundle."""

from typing import NamedTuple

import numpy as np
from nibabel.affines import apply_affine

from lfibids.errors import DataError
from lfibids.inference.core.batches import Arrays, take
from lfibids.inference.core.flags import UNUSABLE, doubtful, judge_noise
from lfibids.inference.maps import fiber_order
from lfibids.inference.stages import Stages
from lfibids.physics.model import MAX_FIBERS
from lfibids.physics.sphere import axial_angle, unit
from lfibids.tracts.features import BundleFeatures, bundle_features
from lfibids.tracts.geometry import most_central
from lfibids.tracts.interpolation import heaviest, trilinear_weights

MAX_ANGLE = 35.0  # degrees between the tangent and a fiber that may stand for the bundle
SUMMARIES = ("mean", "hdrlow", "hdrhigh")


class AlongTract(NamedTuple):
    """`points` are (streamline, node), NaN where no fiber follows the tangent. `central` holds the
    (node, sample) posterior of each parameter on the most central streamline."""

    points: Arrays
    central: Arrays
    central_index: int
    voxels: np.ndarray  # how many different voxels each node's values come from
    features: BundleFeatures | None  # none if no point can be trusted


def check_inside(curves: np.ndarray, known: np.ndarray, affine: np.ndarray) -> None:
    position = apply_affine(np.linalg.inv(affine), curves.reshape(-1, 3))
    share = trilinear_weights(known, position)[1].mean()
    if share < 0.5:
        raise DataError(
            f"{1 - share:.0%} of the bundle lies outside the diffusion image or its mask. Give "
            "streamlines in this subject's diffusion space, in scanner millimetres"
        )


def interpolate_along(
    stages: Stages, voxels: Arrays, mask: np.ndarray, affine: np.ndarray, curves: np.ndarray
) -> tuple[Arrays, np.ndarray, np.ndarray]:
    """The noise stage's arrays at the nodes in the mask; all nodes' places; which are in it."""
    usable, known = np.flatnonzero(voxels["noise_flags"] & UNUSABLE == 0), np.zeros_like(mask)
    known[mask] = voxels["noise_flags"] & UNUSABLE == 0
    check_inside(curves, known, affine)
    position = apply_affine(np.linalg.inv(affine), curves.reshape(-1, 3))
    matrix, inside = trilinear_weights(known, position)
    touched = np.unique(matrix.indices)
    # σ is interpolated, not reduced: neighbours' noise is correlated after preprocessing, and
    # averaging magnitudes does not lower their noise floor.
    near = take(voxels, usable[touched])
    allowed = np.maximum(near["noise"] * near["reference"], near["sigma"])
    signal, sigma, gain = (matrix[:, touched] @ x for x in (near["signal"], allowed, near["gain"]))
    points = {"signal": signal} | judge_noise(stages.protocol, signal, sigma, gain)
    if "damage" in voxels:
        points["damage"] = voxels["damage"][usable[heaviest(matrix)]]
    return points, position, inside


def following_fiber(
    points: Arrays, curves: np.ndarray, inside: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """At each node inside, the fiber nearest the tangent, and its angle in degrees."""
    tangent = unit(np.gradient(curves, axis=1)).reshape(-1, 1, 3)[inside]
    angles = np.degrees(axial_angle(points["directions"], tangent))
    angles[np.arange(MAX_FIBERS) >= points["count"][:, None]] = np.inf
    return angles.argmin(1), angles.min(1)


def infer_along(
    stages: Stages,
    voxels: Arrays,
    mask: np.ndarray,
    affine: np.ndarray,
    curves: np.ndarray,
    threads: int = 1,
) -> AlongTract:
    """Interpolate the signal at every node, infer, and keep the fiber nearest the tangent."""
    fitted, position, inside = interpolate_along(stages, voxels, mask, affine, curves)
    fitted = stages.run(fitted, threads=threads)
    maps, rows = stages.maps(fitted), np.arange(len(fitted["count"]))
    unordered, angles = following_fiber(fitted, curves, inside)
    fiber, follows = (fiber_order(fitted) == unordered[:, None]).argmax(1), angles <= MAX_ANGLE

    def on_curves(values: np.ndarray) -> np.ndarray:
        full = np.full(len(position), np.nan, np.float32)
        full[inside] = np.where(
            follows, values[rows, fiber] if values.ndim == 2 else values, np.nan
        )
        return full.reshape(curves.shape[:2])

    model = stages.model
    names = [f"{p}_{d}" for p in model.quantities for d in SUMMARIES]
    names += [f"{p}_voxel" for p in model.fiber_quantities] + ["nfibers", "flags", "misfit"]
    points = {name: on_curves(maps[name]) for name in names}
    points |= {"angle": on_curves(angles), "doubtful": on_curves(doubtful(fitted))}

    centre = most_central(curves)
    streamline, node = np.divmod(np.flatnonzero(inside), curves.shape[1])
    own = np.flatnonzero((streamline == centre) & follows)
    drawn, central = stages.samples(take(fitted, own)), {}
    for name in model.fiber_quantities:
        central[name] = np.full((curves.shape[1], stages.method.samples), np.nan, np.float32)
        central[name][node[own]] = drawn[f"{name}_samples"][np.arange(len(own)), fiber[own]]
    visits = np.unique(np.column_stack([node, position[inside].round()])[follows], axis=0)
    visited, features = np.bincount(visits[:, 0].astype(int), minlength=curves.shape[1]), None
    if (trusted := follows & ~doubtful(fitted)).any():
        features = bundle_features(
            stages, take(fitted, trusted), unordered[trusted], node[trusted], threads
        )
    return AlongTract(points, central, centre, visited, features)


def profile(points: Arrays, name: str) -> Arrays:
    """One parameter's mean over streamlines at each node, with its interval.

    The bounds are averaged, as if all points erred together. They largely do: they share voxels,
    and the prior pulls alike on all. So more streamlines never narrow the interval.
    """
    present = np.isfinite(points[f"{name}_mean"]) & (points["doubtful"] == 0)
    result = {"streamlines": present.sum(0)}
    for desc in (*SUMMARIES, "voxel"):
        values = points.get(f"{name}_{desc}", points[f"{name}_mean"])
        with np.errstate(invalid="ignore"):
            result[desc] = np.where(present, values, 0).sum(0) / present.sum(0)
    return result
