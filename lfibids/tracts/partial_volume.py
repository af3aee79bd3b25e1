"""How each voxel's signal would change if the anatomy differed, and no tissue did.

Thinner white matter, larger ventricles, blur and misregistration all move signal between
neighbouring voxels. So they act in proportion to the image's own spatial derivatives: strongly at a
bundle's edges, and hardly at all in its core.
"""

import numpy as np
from nibabel.affines import voxel_sizes

from lfibids.inference.core.batches import Arrays
from lfibids.inference.scan.pooling import pool
from lfibids.physics.changes import free_water_signal, isotropic_tissue_signal
from lfibids.physics.model import Model
from lfibids.physics.protocol import Protocol

# Each is for 1 mm, and the blur for a variance of 1 mm². The shifts are along the image's axes.
ANATOMY = ("grey", "csf", "blur", "i", "j", "k")
# Pure tissue keeps at least this share of the scan's median signal near b=1000. Less is
# taken for CSF.
_TISSUE_SIGNAL = 0.85
# Of S0: the signal's standard deviation over directions, where three bundles cross or two fan.
_WHITE_ANISOTROPY = 0.05
# In voxels. This much smoothing keeps noise from passing for an edge.
_SMOOTHING = 0.5


class PartialVolume:
    """`rows` is the scan's `row_volume`, and `voxels` hold its `signal` and `reference`."""

    def __init__(
        self,
        model: Model,
        protocol: Protocol,
        voxels: Arrays,
        mask: np.ndarray,
        rows: np.ndarray,
        affine: np.ndarray,
    ) -> None:
        self._signal, self._reference = voxels["signal"], voxels["reference"]
        self._weighted = protocol.weighted
        self._spacing = voxel_sizes(affine).astype(np.float32)
        self._neighbours = _neighbours(mask, rows)
        self._grey = isotropic_tissue_signal(model, protocol)[protocol.weighted]
        self._water = free_water_signal(model, protocol)[protocol.weighted]

        usable = rows[mask] >= 0
        # How much of a voxel turns to grey matter, or to CSF, when that boundary moves by 1 mm.
        white, csf = _tissue_shares(protocol, voxels, usable)
        self._to_grey = self._dilation(-pool(white, mask, _SMOOTHING))
        self._to_csf = self._dilation(pool(csf, mask, _SMOOTHING))

    def slopes(self, voxel: np.ndarray) -> np.ndarray:
        """(voxel, change, weighted volume) of S/S0, for these rows and each change of `ANATOMY`."""
        reference = self._reference[voxel, None, None]
        relative = self._signal[voxel, None] / reference
        before, after = (self._signal[side[voxel]] / reference for side in self._neighbours)
        spacing = self._spacing[:, None]
        shifts = (after - before) / (2 * spacing)
        blur = ((after + before - 2 * relative) / (2 * spacing**2)).sum(1, keepdims=True)
        moved = np.concatenate([blur, shifts], axis=1)
        # The reference moves too, and S/S0 follows the quotient rule.
        moved -= relative * moved[..., ~self._weighted].mean(2, keepdims=True)
        tissue = relative[:, 0, self._weighted]
        grey = self._to_grey[voxel, None] * (self._grey - tissue)
        csf = self._to_csf[voxel, None] * (self._water - tissue)
        return np.concatenate([grey[:, None], csf[:, None], moved[..., self._weighted]], axis=1)

    def _dilation(self, values: np.ndarray) -> np.ndarray:
        """(voxel,) the steepest rise to a neighbour, per mm."""
        rises = (values[self._neighbours] - values[:, None]) / self._spacing
        return np.nan_to_num(rises.max((0, 2))).clip(0).astype(np.float32)


def _tissue_shares(
    protocol: Protocol, voxels: Arrays, usable: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(voxel,) rough shares of white matter and CSF, from the signal alone; NaN where not `usable`.

    White matter is where the signal depends on the direction. Its share stops at one, so that no
    change within white matter looks like an edge.
    """
    shells = np.unique(protocol.shell[protocol.directional])
    variance = np.zeros(len(usable))
    with np.errstate(invalid="ignore", over="ignore"):
        for shell in shells:
            in_shell = protocol.shell == shell
            variance += (
                voxels["signal"][:, in_shell].var(1) * in_shell.sum() / protocol.directional.sum()
            )
        nearest_1000 = shells[np.abs(protocol.shell_bvals[shells] - 1).argmin()]
        level = voxels["signal"][:, protocol.shell == nearest_1000].mean(1) / voxels["reference"]
        anisotropy = np.sqrt(
            np.maximum(variance / voxels["reference"] ** 2 - voxels["noise"] ** 2, 0)
        )
        white = anisotropy / _WHITE_ANISOTROPY
        csf = 1 - level / (_TISSUE_SIGNAL * np.median(level[usable]))
    return np.where(usable, white.clip(0, 1), np.nan), np.where(usable, csf.clip(0, 1), np.nan)


def _neighbours(mask: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(side, voxel, axis) the rows before and after each voxel; its own where there is none."""
    padded = np.pad(rows, 1, constant_values=-1)
    steps = np.array([-1, 1])[:, None, None, None] * np.eye(3, dtype=np.int32)
    places = (np.argwhere(mask) + 1).astype(np.int32)[:, None] + steps
    found = padded[tuple(np.moveaxis(places, -1, 0))]
    return np.where(found >= 0, found, np.arange(mask.sum(), dtype=np.int32)[:, None])
