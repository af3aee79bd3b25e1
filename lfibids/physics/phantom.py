"""A slab with two crossing bundles, grey matter around them, and a ventricle."""

from typing import NamedTuple

import numpy as np

from lfibids.physics.model import MAX_FIBERS, Parameters
from lfibids.physics.protocol import Protocol
from lfibids.physics.simulation import model_signal
from lfibids.physics.smwatson import SmWatson


class Bundle(NamedTuple):
    """A straight bundle through the slab's centre, at `degrees` from the first axis."""

    degrees: float
    da: float
    depar: float
    deperp: float
    awf: float
    odi: float

    @property
    def axis(self) -> np.ndarray:
        return np.array([np.cos(np.radians(self.degrees)), np.sin(np.radians(self.degrees)), 0])


# Two shells determine these two in a crossing, which is not true of every pair. They are listed by
# falling zin, as the maps order fibers.
BUNDLES = {
    "slow": Bundle(degrees=85, da=1.4, depar=1.0, deperp=0.3, awf=0.7, odi=0.04),
    "fast": Bundle(degrees=10, da=2.4, depar=2.0, deperp=0.4, awf=0.45, odi=0.04),
}
HALF_WIDTH, RADIUS = 0.12, 0.47  # of a bundle and of the slab, as shares of the grid's side
_GREY = Bundle(degrees=0, da=1.6, depar=1.3, deperp=0.8, awf=0.3, odi=1.0)
_S0 = {"white": 1000.0, "grey": 1300.0, "csf": 2400.0}


class Phantom(NamedTuple):
    """Arrays over the voxels of `mask`. `truth` is keyed as the maps are."""

    mask: np.ndarray
    signal: np.ndarray
    truth: dict[str, np.ndarray]


def make_phantom(protocol: Protocol, size: int, slices: int, *, parallel: bool = False) -> Phantom:
    """With `parallel`, there are only the bundles, with no dispersion and no free water."""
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
        name: np.tile([getattr(tissue, name) for tissue in tissues], (len(count), 1))
        for name in Bundle._fields[1:]
    }
    parameters["odi"] = parameters["odi"] * (not parallel)
    parameters["fw"] = np.where(csf, 0.98, 0.05) * (not parallel)
    weights = weights * (1 - parameters["fw"][:, None])
    parameters["zin"], parameters["zex"] = (
        weights * parameters["awf"],
        weights * (1 - parameters["awf"]),
    )
    axes = np.tile([tissue.axis for tissue in tissues], (len(count), 1, 1))
    s0 = np.select([count > 0, csf], [_S0["white"], _S0["csf"]], _S0["grey"])
    signal = s0[:, None] * model_signal(SmWatson(), protocol, parameters, axes)

    order = np.argsort(-np.column_stack([inside, np.zeros(len(count))]), axis=1, kind="stable")
    rows, absent = np.arange(len(count))[:, None], np.arange(MAX_FIBERS) >= count[:, None]
    truth = {"nfibers": count.astype(np.uint8), "s0": s0, "fw": parameters.pop("fw")}
    truth |= {name: np.where(absent, np.nan, x[rows, order]) for name, x in parameters.items()}
    truth["dir"] = np.where(absent[..., None], np.nan, axes[rows, order]).reshape(len(count), -1)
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
