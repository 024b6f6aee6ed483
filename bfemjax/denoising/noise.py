"""Estimating the standard deviation of an image's noise."""

import numpy as np

from bfemjax.denoising.patches import Image, sample_patches

_PATCH = 7
_COUNT = 100_000


def estimate_sigma(image: Image, rng: np.random.Generator) -> float:
    """Return σ from the eigenvalues of the covariance of the smoother half of the patches.

    The picture fills a few directions, and white noise adds σ² to all. So the noise's eigenvalues
    are what is left once the large ones are dropped and the mean no longer exceeds the median.
    """
    size, channels = min(_PATCH, max(min(image.shape[:2]) // 3, 2)), image.shape[2]
    patches = np.concatenate(
        [sample_patches(image[..., [c]], size, _COUNT // channels, rng) for c in range(channels)]
    )
    # Constant patches are saturated or padded areas, which hold no noise.
    patches = patches[np.ptp(patches, axis=1) > 0]
    if len(patches) <= size**2:
        return 0.0
    patches -= patches.mean(1, keepdims=True)
    if len(patches) > 200 * size**2:
        # Ranking by the strongest directions alone leaves the noise in the others unselected.
        strongest = np.linalg.eigh(patches.T @ patches)[1][:, -(size**2) // 5 :]
        texture = ((patches @ strongest) ** 2).sum(1)
        patches = patches[texture <= np.median(texture)]
        patches -= patches @ strongest @ strongest.T
        spent = 1 + strongest.shape[1]
    else:
        spent = 1
    values = np.linalg.eigvalsh(patches.T @ patches / len(patches))[spent:]
    while len(values) > size**2 // 3 and values.mean() > np.median(values):
        values = values[:-1]
    return float(np.sqrt(max(values.mean(), 0)))
