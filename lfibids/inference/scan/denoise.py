"""Optional MP-PCA denoising (Veraart et al., NeuroImage 142, 2016), through DIPY."""

import numpy as np
from threadpoolctl import threadpool_limits

from lfibids.errors import DataError
from lfibids.inference.scan.hidden_noise import PATCH_VOXELS, patch_radii


def denoise(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The masked voxels of a 4-D image, denoised. Those that were not finite stay as they were."""
    from dipy.denoise.localpca import mppca  # slow to import

    radius = patch_radii(mask.shape, max(PATCH_VOXELS, image.shape[3]))
    if radius is None:
        raise DataError("the image has too few voxels for MP-PCA. Use --denoise none")
    finite = np.isfinite(image).all(3)
    # A margin lets patches be centred on the image's edge, which DIPY otherwise leaves at zero.
    margin = [(r, r) for r in radius]
    inner = tuple(slice(r, r + n) for r, n in zip(radius, mask.shape, strict=True))
    padded = np.pad(np.where(finite[..., None], image, 0), [*margin, (0, 0)], mode="wrap")
    # DIPY divides by zero where no patch reaches, and its matrices are too small for threads.
    with np.errstate(invalid="ignore"), threadpool_limits(1):
        denoised = mppca(
            padded, mask=np.pad(mask, margin), patch_radius=radius, suppress_warning=True
        )
    return np.where(finite[mask, None], denoised[inner][mask], image[mask]).astype(np.float32)
