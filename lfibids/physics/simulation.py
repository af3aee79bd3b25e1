"""Random directions and noise."""

import numpy as np

from lfibids.physics.sphere import unit


def draw_directions(rng: np.random.Generator, fibers: int, size: int, degrees: float) -> np.ndarray:
    """(size, fibers, 3) uniform axes, no closer to each other than `degrees`."""
    first, second = np.triu_indices(fibers, 1)
    limit = np.cos(np.radians(degrees))
    axes = np.empty((size, fibers, 3), np.float32)
    pending = np.arange(size)
    while len(pending):
        axes[pending] = drawn = unit(rng.normal(size=(len(pending), fibers, 3)))
        pending = pending[(np.abs((drawn[:, first] * drawn[:, second]).sum(-1)) > limit).any(1)]
    return axes


def draw_across(rng: np.random.Generator, axes: np.ndarray) -> np.ndarray:
    """A uniform axis at right angles to each of `axes`."""
    return unit(np.cross(axes, rng.standard_normal(axes.shape, np.float32)))


def add_noise(
    rng: np.random.Generator, signal: np.ndarray, sigma: np.ndarray | float, rician: bool
) -> np.ndarray:
    noisy = signal + sigma * rng.standard_normal(signal.shape, np.float32)
    if rician:
        noisy = np.sqrt(noisy**2 + (sigma * rng.standard_normal(signal.shape, np.float32)) ** 2)
    return noisy
