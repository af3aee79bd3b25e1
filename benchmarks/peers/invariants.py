"""Our re-implementation of polynomial regression on rotational invariants, in the manner of SMI
(Reisert et al., NeuroImage 147, 2017). It serves one fiber, and is trained on the true prior."""

from itertools import combinations_with_replacement

import numpy as np

from benchmarks.cases import PARAMETERS
from lfibids.inference.core.batches import Arrays
from lfibids.physics.model import Model
from lfibids.physics.protocol import Protocol
from lfibids.physics.simulation import add_noise
from lfibids.physics.sphere import real_harmonics


def regress(model: Model, protocol: Protocol, signal: np.ndarray, noise: float) -> Arrays:
    rng = np.random.default_rng(0)
    voxels = model.simulate(rng, protocol, 1, 100_000)
    design = _cubic(protocol, add_noise(rng, voxels.signal, noise, False))
    targets = np.hstack([voxels.parameters[name] for name in PARAMETERS])
    estimates = _cubic(protocol, signal) @ np.linalg.lstsq(design, targets, rcond=None)[0]
    return {
        f"{name}_mean": np.tile(x[:, None], 3)
        for name, x in zip(PARAMETERS, estimates.T, strict=True)
    }


def _cubic(protocol: Protocol, signal: np.ndarray) -> np.ndarray:
    relative = signal / signal[:, ~protocol.weighted].mean(1, keepdims=True)
    invariants = [np.ones(len(signal))]
    for shell in range(1, len(protocol.shell_sizes)):
        own = protocol.shell == shell
        basis = np.hstack([real_harmonics(protocol.bvecs[own], d) for d in (0, 2, 4, 6)])
        blocks = np.split(np.linalg.pinv(basis) @ relative[:, own].T, [1, 6, 15])
        invariants += [np.linalg.norm(block, axis=0) for block in blocks[:3]]
    return np.column_stack([a * b * c for a, b, c in combinations_with_replacement(invariants, 3)])
