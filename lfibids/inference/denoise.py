"""Optional MP-PCA denoising (Veraart et al., NeuroImage 142, 2016), through DIPY."""

import numpy as np

from lfibids.errors import DataError


def denoise(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The masked voxels of a 4-D image, denoised. Those that were not finite stay as they were."""
    from dipy.denoise.localpca import mppca  # slow to import

    most = (np.array(mask.shape) - 1) // 2
    radius = next(
        (
            np.minimum(r, most)
            for r in range(2, 12)
            if np.prod(2 * np.minimum(r, most) + 1) > image.shape[3]
        ),
        None,
    )
    if radius is None:
        raise DataError("the image has too few voxels for MP-PCA. Use --denoise none")
    finite = np.isfinite(image).all(3)
    # A margin lets patches be centred on the image's edge, which DIPY otherwise leaves at zero.
    margin = [(r, r) for r in radius]
    inner = tuple(slice(r, r + n) for r, n in zip(radius, mask.shape, strict=True))
    padded = np.pad(np.where(finite[..., None], image, 0), [*margin, (0, 0)], mode="wrap")
    denoised = mppca(padded, mask=np.pad(mask, margin), patch_radius=radius, suppress_warning=True)
    return np.where(finite[mask, None], denoised[inner][mask], image[mask]).astype(np.float32)
