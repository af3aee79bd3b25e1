"""A slab with two crossing bundles, grey matter around them, and a ventricle."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from lfibids.physics.model import MAX_FIBERS, Parameters
from lfibids.physics.protocol import Protocol
from lfibids.physics.smbingham import SmBingham


class Bundle(NamedTuple):
    """A straight bundle through the slab's centre, at `degrees` from the first axis. It fans
    within the slab's plane."""

    degrees: float
    da: float
    depar: float
    deperp: float
    awf: float
    odi: float
    fan: float
    t2in: float = 85.0
    t2ex: float = 65.0

    @property
    def axis(self) -> np.ndarray:
        return np.array([np.cos(np.radians(self.degrees)), np.sin(np.radians(self.degrees)), 0])


# Two shells determine these two in a crossing, which is not true of every pair. They are listed by
# falling zin, as the maps order fibers.
BUNDLES = {
    "slow": Bundle(
        degrees=85, da=1.4, depar=1.0, deperp=0.3, awf=0.7, odi=0.05, fan=0.05, t2in=100
    ),
    "fast": Bundle(
        degrees=10, da=2.4, depar=2.0, deperp=0.4, awf=0.45, odi=0.06, fan=0.12, t2ex=55
    ),
}
HALF_WIDTH, RADIUS = 0.12, 0.47  # of a bundle and of the slab, as shares of the grid's side
_GREY = Bundle(degrees=0, da=1.6, depar=0.97, deperp=0.97, awf=0.3, odi=1.0, fan=0, t2ex=75)
_BETWEEN_PEOPLE, _BETWEEN_VOXELS = 0.03, 0.04  # relative standard deviations
_S0 = {"white": 1000.0, "grey": 1300.0, "csf": 2400.0}


class Phantom(NamedTuple):
    """Arrays over the voxels of `mask`. `truth` is keyed as the maps are."""

    mask: np.ndarray
    signal: np.ndarray
    truth: dict[str, np.ndarray]


def make_phantom(
    protocol: Protocol,
    size: int,
    slices: int,
    *,
    parallel: bool = False,
    rng: np.random.Generator | None = None,
    change: Mapping[str, float] | None = None,
) -> Phantom:
    """With `parallel`, there are only the bundles, with no dispersion and no free water.

    With `rng`, the tissue is one person's: it varies, as a whole and from voxel to voxel. `change`
    is added to the fast bundle's parameters, where it crosses the slow one.
    """
    position = (np.indices((size, size, slices)).reshape(3, -1).T - (size - 1) / 2) / size
    position[:, 2] = 0
    offsets = [
        np.linalg.norm(np.cross(position, bundle.axis), axis=1) for bundle in BUNDLES.values()
    ]
    inside = np.stack(offsets, 1) < HALF_WIDTH
    mask = (np.linalg.norm(position, axis=1) < RADIUS) & (inside.any(1) | (not parallel))
    inside, position = inside[mask], position[mask]
    count = inside.sum(1)
    csf = (np.linalg.norm(position - [-0.23, 0.19, 0], axis=1) < 0.1) & (count == 0)

    tissues = [*BUNDLES.values(), _GREY]
    weights = np.column_stack([inside, count == 0]) / np.maximum(count, 1)[:, None]
    parameters: Parameters = {
        name: np.tile([getattr(tissue, name) for tissue in tissues], (len(count), 1)).astype(float)
        for name in Bundle._fields[1:]
    }
    for name, values in parameters.items():
        if rng:
            values *= rng.normal(1, _BETWEEN_PEOPLE, len(tissues)) * rng.normal(
                1, _BETWEEN_VOXELS, values.shape
            )
        values[count == 2, list(BUNDLES).index("fast")] += (change or {}).get(name, 0)
    parameters["deperp"] = np.minimum(parameters["deperp"], parameters["depar"])
    parameters |= {name: parameters[name] * (not parallel) for name in ("odi", "fan")}
    parameters["fw"] = np.where(csf, 0.98, 0.05) * (not parallel)
    weights = weights * (1 - parameters["fw"][:, None])
    parameters["zin"], parameters["zex"] = (
        weights * parameters["awf"],
        weights * (1 - parameters["awf"]),
    )
    axes = np.tile([tissue.axis for tissue in tissues], (len(count), 1, 1))
    s0 = np.select([count > 0, csf], [_S0["white"], _S0["csf"]], _S0["grey"])
    fan_axes = np.cross([0, 0, 1], axes)
    signal = s0[:, None] * SmBingham().signal(protocol, parameters, axes, fan_axes)

    order = np.argsort(-np.column_stack([inside, np.zeros(len(count))]), axis=1, kind="stable")
    rows, absent = np.arange(len(count))[:, None], np.arange(MAX_FIBERS) >= count[:, None]
    truth = {"nfibers": count.astype(np.uint8), "s0": s0, "fw": parameters.pop("fw")}
    truth |= {"rest": weights[:, -1], "zstick": parameters["zin"].sum(1)}
    for name in () if protocol.relaxes else ("t2in", "t2ex"):
        del parameters[name]
    truth |= {name: np.where(absent, np.nan, x[rows, order]) for name, x in parameters.items()}
    for name, own in (("dir", axes), ("fandir", fan_axes)):
        truth[name] = np.where(absent[..., None], np.nan, own[rows, order]).reshape(len(count), -1)
    return Phantom(mask.reshape(size, size, slices), signal, truth)


def bundle_streamlines(bundle: Bundle, size: int, slices: int) -> list[np.ndarray]:
    """Parallel lines that fill the bundle's core, in voxel coordinates."""
    along = np.linspace(-0.42, 0.42, 2 * size)[:, None] * size * bundle.axis
    across = np.cross([0, 0, 1], bundle.axis) * (HALF_WIDTH * size - 1.5)
    centre = (size - 1) / 2
    return [
        np.array([centre, centre, height]) + offset * across + along
        for offset in np.linspace(-1, 1, 9)
        for height in np.linspace(0, slices - 1, 5)
    ]
