"""The protocols that one training covers."""

from dataclasses import dataclass, field, replace

import numpy as np

from lfibids.physics.protocol import MIN_WEIGHTED_VOLUMES, SHAPE_TOLERANCE, Protocol
from lfibids.physics.sphere import unit

DEMO = Protocol.from_shells([0, 1000, 3000], [12, 60, 60])

_B_TOLERANCE = 0.03
_B0_TOLERANCE = 0.012
_ECHO_TOLERANCE = 0.25  # ms; training does not vary the echo times
_SIZE_TOLERANCE = 0.06
_UNEVENNESS_TOLERANCE = 0.1


@dataclass(frozen=True)
class Signature:
    """What stays of a protocol when its vectors are rotated or reordered."""

    bvals: list[float]
    sizes: list[int]
    unevenness: list[list[float]]
    # Each shell's, and empty for an ordinary protocol.
    shapes: list[float] = field(default_factory=list)
    echoes: list[float] = field(default_factory=list)

    @classmethod
    def of(cls, protocol: Protocol) -> "Signature":
        bvals, unevenness = protocol.shell_bvals.round(4), protocol.unevenness.round(3)
        others = () if protocol.ordinary else (x.round(3).tolist() for x in protocol.shells[1:])
        return cls(bvals.tolist(), protocol.shell_sizes.tolist(), unevenness.tolist(), *others)

    def covers(self, other: "Signature") -> bool:
        """Whether `other` lies among the variations that training on this protocol has seen."""
        return (
            len(other.sizes) == len(self.sizes)
            and len(other.shapes) == len(self.shapes)
            and np.allclose(other.shapes, self.shapes, rtol=0, atol=SHAPE_TOLERANCE)
            and np.allclose(other.echoes, self.echoes, rtol=0, atol=_ECHO_TOLERANCE)
            and abs(other.bvals[0] - self.bvals[0]) <= _B0_TOLERANCE
            and np.allclose(other.bvals[1:], self.bvals[1:], rtol=_B_TOLERANCE, atol=0.005)
            and np.allclose(other.sizes, self.sizes, rtol=_SIZE_TOLERANCE, atol=0)
            and np.allclose(other.unevenness, self.unevenness, rtol=0, atol=_UNEVENNESS_TOLERANCE)
        )


def vary(rng: np.random.Generator, protocol: Protocol) -> Protocol:
    """The protocol as another subject might have it: moved vectors, other b, a lost volume."""
    bvals = protocol.shell_bvals * (
        1 + _B_TOLERANCE * rng.uniform(-1, 1, len(protocol.shell_sizes))
    )
    bvals[0] = abs(bvals[0] + _B0_TOLERANCE * rng.uniform(-1, 1) * rng.integers(2))
    moved = unit(protocol.bvecs + 0.03 * rng.normal(size=protocol.bvecs.shape))
    bvecs = moved * protocol.bvecs.any(1, keepdims=True)
    kept = np.ones(len(protocol), bool)
    for shell, size in enumerate(protocol.shell_sizes):
        lost = rng.integers(2) * rng.integers(int(_SIZE_TOLERANCE * size) + 1)
        kept[rng.choice(np.flatnonzero(protocol.shell == shell), lost, replace=False)] = False
    return replace(protocol, bvals=bvals[protocol.shell], bvecs=bvecs).take(kept)


def any_protocol(rng: np.random.Generator) -> Protocol:
    """A protocol of the kind that people acquire, for the networks that training starts from."""
    shells = rng.choice([1, 2, 3, 4, 6, 11, 17], p=[0.08, 0.42, 0.29, 0.11, 0.04, 0.03, 0.03])
    if shells == 1:
        bvals = rng.choice([700, 1000, 1000, 2000, 3000], 1)
    else:
        lowest = rng.uniform(700, 1600) if shells == 2 else rng.uniform(300, 1100)
        highest = rng.uniform(1900, 3300) if rng.random() < 0.85 else rng.uniform(3300, 7000)
        bvals = lowest + (highest - lowest) * np.linspace(0, 1, shells) ** rng.uniform(1, 1.8)
    volumes = np.exp(rng.normal(np.log(115), 0.55)).clip(MIN_WEIGHTED_VOLUMES, 340)
    share = bvals ** rng.uniform(0, 1.1) * rng.uniform(0.8, 1.25, shells)
    sizes = np.maximum(3, volumes * share / share.sum()).astype(int)
    reference = rng.choice([0, 0, 0, 0, 5, 5, 5, rng.uniform(10, 100)])
    even = Protocol.from_shells([reference, *bvals], [int(30 ** rng.random() ** 0.7), *sizes])
    # Part of a scheme, as an interrupted scan leaves, is spread less evenly.
    moved = rng.uniform(0, 0.3) * (rng.random() < 0.3) * rng.normal(size=even.bvecs.shape)
    return replace(even, bvecs=unit(even.bvecs + moved * even.weighted[:, None]))
