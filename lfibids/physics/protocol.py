"""An acquisition: b-values, gradient directions and the shells that they form."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from lfibids.errors import DataError
from lfibids.physics.sphere import even_legendre, hemisphere, unit
from lfibids.settings import B0_THRESHOLD

MAX_SHELLS = 32
MIN_WEIGHTED_VOLUMES = 24


@dataclass(frozen=True, eq=False)
class Protocol:
    """b-values in ms/µm², unit vectors, and each volume's shell. Shell 0 holds the b=0 volumes."""

    bvals: np.ndarray
    bvecs: np.ndarray
    shell: np.ndarray

    @classmethod
    def from_table(
        cls, bvals: np.ndarray, bvecs: np.ndarray, *, b0_threshold: float = B0_THRESHOLD
    ) -> "Protocol":
        """Find the shells of a gradient table in s/mm², and refuse one that cannot be fitted."""
        bvals = np.asarray(bvals, float)
        bvecs = unit(np.nan_to_num(np.asarray(bvecs, float), posinf=0, neginf=0))
        protocol = cls(bvals / 1000, bvecs, find_shells(bvals, b0_threshold))
        _check(protocol, b0_threshold)
        return protocol

    @classmethod
    def from_shells(cls, bvals: Sequence[float], sizes: Sequence[int]) -> "Protocol":
        """Evenly spread directions on each shell, the first being b=0. `bvals` is in s/mm²."""
        turns = Rotation.from_euler("zyz", np.outer(np.arange(len(sizes)), [1.0, 0.7, 0.4]))
        bvecs = [hemisphere(n) @ turn for n, turn in zip(sizes, turns.as_matrix(), strict=True)]
        bvecs[0] *= 0
        shell = np.repeat(np.arange(len(sizes)), sizes)
        return cls(np.asarray(bvals)[shell] / 1000, np.concatenate(bvecs), shell)

    def __len__(self) -> int:
        return len(self.bvals)

    def __str__(self) -> str:
        shells = zip(self.shell_sizes, self.shell_bvals, strict=True)
        return ", ".join(f"{size} at b={1000 * b:.0f}" for size, b in shells)

    @cached_property
    def weighted(self) -> np.ndarray:
        """Which volumes are diffusion-weighted."""
        return self.shell > 0

    @cached_property
    def shell_sizes(self) -> np.ndarray:
        return np.bincount(self.shell)

    @cached_property
    def shell_bvals(self) -> np.ndarray:
        return np.bincount(self.shell, self.bvals) / self.shell_sizes

    @cached_property
    def unevenness(self) -> np.ndarray:
        """Degree-2 and degree-4 power of each weighted shell's directions, which no rotation
        changes: 0 if they cover the sphere evenly, 1 if they coincide."""
        shells = (self.bvecs[self.shell == s] for s in range(1, len(self.shell_sizes)))
        power = [even_legendre(axes @ axes.T, 3).mean((0, 1))[1:] for axes in shells]
        return np.sqrt(np.maximum(power, 0))


def find_shells(bvals: np.ndarray, b0_threshold: float) -> np.ndarray:
    """Label b-values in s/mm² by shell, cutting at every gap too wide to be scanner jitter."""
    levels = np.unique(bvals[bvals > b0_threshold])
    starts = levels[np.diff(levels, prepend=-np.inf) > np.maximum(70, 0.02 * levels)]
    return np.searchsorted(starts, bvals, side="right")


def _check(protocol: Protocol, b0_threshold: float) -> None:
    weighted = protocol.weighted
    if weighted.all():
        raise DataError(
            f"no volume has b <= {b0_threshold:g}, so the signal cannot be normalised. "
            f"The lowest b-value is {1000 * protocol.bvals.min():g}; if that is the reference "
            "volume, raise --b0-threshold"
        )
    if weighted.sum() < MIN_WEIGHTED_VOLUMES:
        raise DataError(
            f"{weighted.sum()} volumes are diffusion-weighted, and fibers cannot be told from "
            f"noise with fewer than {MIN_WEIGHTED_VOLUMES}. Use a longer series, or --merge-runs"
        )
    if len(protocol.shell_sizes) - 1 > MAX_SHELLS:
        raise DataError(
            f"the b-values form {len(protocol.shell_sizes) - 1} levels, and at most {MAX_SHELLS} "
            "can serve as shells. Choose some with --shells"
        )
    for shell, mean in enumerate(protocol.shell_bvals[1:], 1):
        members = protocol.bvals[protocol.shell == shell]
        if members.std() > 0.015 + 0.03 * mean:
            raise DataError(
                f"b-values run from {1000 * members.min():.0f} to {1000 * members.max():.0f} "
                "with no gap, so they do not form shells. Only shelled protocols can be fitted"
            )
    axes = protocol.bvecs[weighted]
    if not axes.any(1).all():
        raise DataError(
            "some diffusion-weighted volumes have a zero gradient vector. Remove them from the "
            "series and the table"
        )
    if np.linalg.eigvalsh(even_legendre(axes @ axes.T, 2).sum(-1))[-6] < 0.02 * len(axes):
        raise DataError(
            "the gradient directions do not span the sphere, so no fiber direction can be found. "
            "Check that the vectors belong to this scan"
        )
