"""An acquisition: each volume's encoding and direction, and the shells that they form."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from lfibids.errors import DataError
from lfibids.physics.encoding import Encoding
from lfibids.physics.sphere import even_legendre, hemisphere, unit
from lfibids.settings import B0_THRESHOLD

MAX_SHELLS = 32
MIN_WEIGHTED_VOLUMES = 24
UNWEIGHTED = 20.0  # s/mm²: below this a vector or a shape is whatever the scanner chose to write
SHAPE_TOLERANCE = 0.03
# In ms. Scanners round, and shift it between runs. White matter loses under 3% in this time.
ECHO_TOLERANCE = 2.001
SAME_B = 0.015  # ms/µm²: tissue's signal differs by about 1% between b-values this far apart


@dataclass(frozen=True, eq=False)
class Protocol:
    """Each volume's b-value, unit vector, shell, shape and echo time, in the units of `Encoding`.

    A shell's volumes are alike in b, shape and echo time. Shell 0 is the reference that the others
    are divided by: the b=0 volumes, at the shortest echo time that has any. Without `shapes` and
    `echoes`, the encoding is linear at one echo time.
    """

    bvals: np.ndarray
    bvecs: np.ndarray
    shell: np.ndarray
    shapes: np.ndarray = field(default_factory=lambda: np.ones(1))
    echoes: np.ndarray = field(default_factory=lambda: np.zeros(1))

    def __post_init__(self) -> None:
        for name in ("shapes", "echoes"):
            object.__setattr__(self, name, getattr(self, name) + np.zeros(len(self.bvals)))

    @classmethod
    def from_table(
        cls,
        bvals: np.ndarray,
        bvecs: np.ndarray,
        *,
        b0_threshold: float = B0_THRESHOLD,
        shapes: np.ndarray | float = 1.0,
        echoes: np.ndarray | float = 0.0,
    ) -> "Protocol":
        """Find the shells of a gradient table in s/mm², and refuse one that cannot be fitted."""
        bvals = np.asarray(bvals, float)
        bvecs = unit(np.nan_to_num(np.asarray(bvecs, float), posinf=0, neginf=0))
        shapes = _settled(np.where(bvals < UNWEIGHTED, 1.0, shapes), SHAPE_TOLERANCE, (1, 0, -0.5))
        echoes = _settled(echoes + np.zeros(len(bvals)), ECHO_TOLERANCE, ())
        echoes *= np.ptp(echoes) > 0
        shell = _shells_of(bvals, shapes, echoes, b0_threshold)
        protocol = cls(bvals / 1000, bvecs, shell, shapes, echoes)
        _check(protocol, b0_threshold)
        return protocol

    @classmethod
    def from_shells(
        cls,
        bvals: Sequence[float],
        sizes: Sequence[int],
        shapes: Sequence[float] = (1.0,),
        echoes: Sequence[float] = (0.0,),
    ) -> "Protocol":
        """Evenly spread directions on each shell, the first being b=0. `bvals` is in s/mm²."""
        turns = Rotation.from_euler("zyz", np.outer(np.arange(len(sizes)), [1.0, 0.7, 0.4]))
        bvecs = [hemisphere(n) @ turn for n, turn in zip(sizes, turns.as_matrix(), strict=True)]
        bvecs[0] *= 0
        shell = np.repeat(np.arange(len(sizes)), sizes)
        others = (np.broadcast_to(values, len(sizes))[shell] for values in (shapes, echoes))
        return cls(np.asarray(bvals)[shell] / 1000, np.concatenate(bvecs), shell, *others)

    def take(self, volumes: np.ndarray) -> "Protocol":
        """Some of the volumes. A shell that loses all of its own goes, but never the first."""
        shell = np.unique(np.r_[0, self.shell[volumes]], return_inverse=True)[1][1:]
        bvals, shapes, echoes = self.encoding.take(volumes)
        return Protocol(bvals, self.bvecs[volumes], shell, shapes, echoes)

    def __len__(self) -> int:
        return len(self.bvals)

    def __str__(self) -> str:
        return ", ".join(
            f"{size} at b={1000 * b:.0f}"
            + f" shape {shape:.2g}" * bool(shape != 1)
            + f" TE {echo:.4g}" * bool(echo)
            for size, b, shape, echo in zip(self.shell_sizes, *self.shells, strict=True)
        )

    @property
    def encoding(self) -> Encoding:
        return Encoding(self.bvals, self.shapes, self.echoes)

    @cached_property
    def shells(self) -> Encoding:
        first = np.unique(self.shell, return_index=True)[1]
        return Encoding(self.shell_bvals, self.shapes[first], self.echoes[first])

    @property
    def relaxes(self) -> bool:
        """Whether there are several echo times."""
        return bool(self.echoes.any())

    @property
    def ordinary(self) -> bool:
        """Whether all encoding is linear, at one echo time."""
        return bool((self.shapes == 1).all()) and not self.relaxes

    @cached_property
    def weighted(self) -> np.ndarray:
        """Which volumes are not the reference. With one echo time, all are diffusion-weighted."""
        return self.shell > 0

    @cached_property
    def directional(self) -> np.ndarray:
        """Which of those depend on their vector."""
        return self.weighted & (self.shapes != 0) & (1000 * self.bvals >= UNWEIGHTED)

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
        shells = (
            self.bvecs[self.directional & (self.shell == s)]
            for s in range(1, len(self.shell_sizes))
        )
        power = [even_legendre(x @ x.T, 3).sum((0, 1))[1:] / max(1, len(x)) ** 2 for x in shells]
        return np.sqrt(np.maximum(power, 0))


def find_shells(bvals: np.ndarray, b0_threshold: float) -> np.ndarray:
    """Label b-values in s/mm² by shell, cutting at every gap too wide to be scanner jitter."""
    levels = np.unique(bvals[bvals > b0_threshold])
    starts = levels[np.diff(levels, prepend=-np.inf) > np.maximum(70, 0.02 * levels)]
    return np.searchsorted(starts, bvals, side="right")


def _settled(values: np.ndarray, tolerance: float, usual: Sequence[float]) -> np.ndarray:
    """Values that differ only by rounding, made the same: a `usual` one, or else their median."""
    # A group spans no more than the tolerance, so that a ladder of small steps is not one value.
    starts = [values.min()]
    for level in np.unique(values):
        if level > starts[-1] + tolerance:
            starts.append(level)
    group = np.searchsorted(starts[1:], values, side="right")
    centres = np.array([np.median(values[group == g]) for g in range(group.max() + 1)])
    for value in usual:
        centres[np.abs(centres - value) <= tolerance] = value
    return centres[group]


def _shells_of(
    bvals: np.ndarray, shapes: np.ndarray, echoes: np.ndarray, b0_threshold: float
) -> np.ndarray:
    low = bvals <= b0_threshold
    if not low.any() or ((shapes == 1).all() and not echoes.any()):
        return find_shells(bvals, b0_threshold)
    # Such protocols have shells at b=100 on purpose, so the reference takes only the lowest b.
    low &= echoes == echoes[low].min()
    low[low] = find_shells(bvals[low], -1) == 1
    kinds, counts = np.unique(shapes[low], return_counts=True)
    low &= shapes == kinds[counts.argmax()]
    keys = np.column_stack([np.where(low, -1, echoes), -shapes, np.zeros(len(bvals))])
    for family in np.unique(keys[~low], axis=0):
        own = (keys == family).all(1)
        keys[own, 2] = find_shells(bvals[own], -1)
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel()


def _check(protocol: Protocol, b0_threshold: float) -> None:
    weighted = protocol.weighted
    if weighted.all():
        raise DataError(
            f"no volume has b <= {b0_threshold:g}, so the signal cannot be normalised. "
            f"The lowest b-value is {1000 * protocol.bvals.min():g}; if that is the reference "
            "volume, raise --b0-threshold"
        )
    if (directional := protocol.directional.sum()) < MIN_WEIGHTED_VOLUMES:
        raise DataError(
            f"{directional} volumes are diffusion-weighted along a direction, and fibers cannot "
            f"be told from noise with fewer than {MIN_WEIGHTED_VOLUMES}. Use a longer series"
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
    axes = protocol.bvecs[protocol.directional]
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
