"""Counting a deconvolution's peaks."""

import numpy as np

from lfibids.inference.core.batches import Arrays
from lfibids.physics.sphere import unit


def best_threshold(peaks: np.ndarray, true_count: np.ndarray) -> Arrays:
    """Keep the (voxel, peak, 3) vectors above the share of the top one that counts best.

    The share is chosen with the truth in hand, which favours the peer.
    """
    peaks = np.nan_to_num(peaks)
    height = np.linalg.norm(peaks, axis=2)
    counts = [(height > share * height[:, :1]).sum(1) for share in np.arange(0.05, 0.8, 0.025)]
    count = max(counts, key=lambda count: (count == true_count).mean())
    return {"nfibers": count, "dir": unit(peaks[:, :3]).reshape(len(peaks), -1)}
