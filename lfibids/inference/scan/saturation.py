"""Signals that were clipped at the top of their range."""

import numpy as np

_FEWEST = 5  # voxels of one volume
_PLATEAU = 4  # how many times more often than the next values a ceiling occurs
_NEXT = 5


def saturated(signal: np.ndarray) -> np.ndarray:
    """Which of (voxel, volume) `signal`'s voxels reach a value at which many others stop."""
    found = np.zeros(len(signal), bool)
    tops = np.fmax.reduce(signal, axis=0)
    # Runs that were scaled apart have a ceiling each, and only the brightest volumes reach one.
    brightest = tops[np.isfinite(tops)]
    for ceiling in np.unique(brightest[brightest > 0.5 * brightest.max(initial=0)]):
        own = signal[:, tops == ceiling]
        reached = own == ceiling
        counts = np.unique(own[own > 0.7 * ceiling], return_counts=True)[1]
        plateau = len(counts) > 1 and counts[-1] >= _PLATEAU * counts[-1 - _NEXT : -1].mean()
        if plateau and reached.sum(0).max() >= _FEWEST:
            found |= reached.any(1)
    return found
