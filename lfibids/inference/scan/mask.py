"""A brain mask from the diffusion signal, for scans that come without one."""

import numpy as np
from scipy import ndimage


def brain_mask(b0: np.ndarray, weighted: np.ndarray) -> np.ndarray:
    """From the mean b=0 and the mean diffusion-weighted volume."""
    from dipy.segment.threshold import otsu  # slow to import, and most scans have a mask

    # CSF is bright in one and dark in the other, so their product parts brain from background
    # rather than tissue from tissue.
    b0, weighted = (np.nan_to_num(mean, posinf=0, neginf=0).clip(0) for mean in (b0, weighted))
    image = np.sqrt(b0 * weighted)
    signal = image > 0
    image = ndimage.median_filter(image, 3)
    image = np.minimum(image, np.percentile(image, 99.5))
    if image.min() == image.max():
        return signal
    bright = image > otsu(image)
    if np.median(image[~bright]) > 0.4 * np.median(image[bright]):
        return signal  # a crop from inside the brain has no background to remove
    labels = ndimage.label(bright)[0]
    sizes = np.bincount(labels[bright])
    mask = ndimage.binary_dilation((sizes > 0.1 * sizes.max())[labels])
    for axis in range(3):
        # Ventricles that a thin slab cuts open are still holes within a slice.
        in_plane = np.expand_dims(ndimage.generate_binary_structure(2, 1), axis)
        mask = ndimage.binary_fill_holes(mask, in_plane)
    return mask & signal
