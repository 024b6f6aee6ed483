"""Estimating an image's noise: its strength, and whether it grows with brightness.

In a patch the picture fills a few directions, and white noise adds σ² to all. NaN marks pixels
that were not measured.
"""

import functools
from typing import NamedTuple

import numpy as np

from bfemjax.denoising.patches import Image, sample_patches
from bfemjax.numerics.arrays import Floats

_SHIFT = 3 / 8
# Past this many photons, the transform's mean is 2 √(λ + 1/8) to four digits.
_FEW = 30

_PATCH = 7
_COUNT = 100_000
# A patch with this many times the usual energy in the noise's directions holds a hot pixel.
_HOT = 20
_BINS = 16
_PATCHES_PER_BIN = 400
# The gain matters if the variance is this many times larger in bright areas than in dark ones.
_MATTERS = 1.5
# Noise is not white if even the flattest tenth of the patches vary this many times as much.
_COARSE = 1.4


class Law(NamedTuple):
    """variance = gain × signal + floor. Then variance / gain² is like a count of photons."""

    gain: float
    floor: float

    def stabilize(self, image: Floats) -> Floats:
        """Return the generalised Anscombe transform, whose noise has a variance of about 1."""
        photons = image / self.gain + self.floor / self.gain**2
        return np.asarray(2 * np.sqrt(np.maximum(photons + _SHIFT, 0)))

    def invert(self, means: Floats) -> Floats:
        """Return the signal whose transformed pixels have these means.

        The plain inverse would come out too dark, by a quarter of a photon (Mäkitalo and Foi).
        """
        expected, rates = _means()
        few = np.interp(means, expected, rates)
        photons = np.where(means < expected[-1], few, means**2 / 4 - 1 / 8)
        return np.asarray(photons * self.gain - self.floor / self.gain)


@functools.cache
def _means() -> tuple[Floats, Floats]:
    """Return the transform's mean for Poisson counts of several rates, and those rates."""
    rates = np.linspace(1e-4, _FEW**0.5, 400) ** 2
    counts = np.arange(4 * _FEW)
    log_factorials = np.cumsum(np.log(np.maximum(counts, 1)))
    chances = np.exp(np.log(rates)[:, None] * counts - rates[:, None] - log_factorials)
    return chances @ (2 * np.sqrt(counts + _SHIFT)), rates


class _Patches(NamedTuple):
    """Patches without their means, which are `levels`, and each one's texture and noise energy."""

    values: Floats
    levels: Floats
    textures: Floats
    energies: Floats
    strongest: Floats


def _measure_patches(image: Image, rng: np.random.Generator) -> _Patches | None:
    size = min(_PATCH, max(min(image.shape[:2]) // 3, 2))
    channels = image.shape[2]
    values = np.concatenate(
        [sample_patches(image[..., [c]], size, _COUNT // channels, rng) for c in range(channels)]
    )
    # Constant patches are saturated or padded areas, which hold no noise.
    values = values[np.ptp(values, axis=1) > 0]
    if len(values) <= size**2:
        return None
    levels = values.mean(1)
    values -= levels[:, None]
    totals = np.einsum("ij,ij->i", values, values)
    usual = totals <= np.quantile(totals, 0.9)
    # Ranking by the strongest directions alone leaves the noise in the others unselected.
    strongest = np.linalg.eigh((part := values[usual]).T @ part)[1][:, -(size**2) // 5 :]
    textures = np.square(values @ strongest).sum(1)
    energies = (totals - textures) / (size**2 - 1 - strongest.shape[1])
    kept = energies <= _HOT * np.quantile(energies, 0.75)
    # Strong texture has such energy too, but more still in the strongest directions.
    kept |= textures > 2 * energies * strongest.shape[1]
    return _Patches(values[kept], levels[kept], textures[kept], energies[kept], strongest)


def estimate_sigma(image: Image, rng: np.random.Generator) -> float:
    """Return σ from the eigenvalues of the covariance of the smoother half of the patches.

    The noise's eigenvalues are what is left once the large ones are dropped and the mean no longer
    exceeds the median.
    """
    if (found := _measure_patches(image, rng)) is None:
        return 0.0
    patches = found.values
    spent = 1
    if len(patches) > 200 * patches.shape[1]:
        patches = patches[found.textures <= np.median(found.textures)]
        patches -= patches @ found.strongest @ found.strongest.T
        spent += found.strongest.shape[1]
    else:
        patches = patches[found.energies <= _HOT * np.quantile(found.energies, 0.75)]
    values = np.linalg.eigvalsh(patches.T @ patches / len(patches))[spent:]
    while len(values) > patches.shape[1] // 3 and values.mean() > np.median(values):
        values = values[:-1]
    return float(np.sqrt(max(values.mean(), 0)))


def estimate_law(image: Image, rng: np.random.Generator, insist: bool) -> Law | None:
    """Fit variance = gain × signal + floor. Unless `insist`, the gain must matter."""
    top = np.nanmax(image)
    # Pixels that pile up at the top are saturated, and have lost part of their noise.
    found = _measure_patches(np.where(image == top, np.nan, image), rng)
    if found is None or len(found.levels) < 3 * _PATCHES_PER_BIN:
        return None
    levels, variances = _curve(found)
    first, second = np.triu_indices(len(levels), 1)
    if not (apart := levels[second] > levels[first]).any() or not variances.all():
        return None
    first = first[apart]
    second = second[apart]
    # The line of least absolute relative error passes through two of the points. It is not led
    # astray by a few levels at which there is fine texture or clipping.
    gains = (variances[second] - variances[first]) / (levels[second] - levels[first])
    floors = variances[first] - gains * levels[first]
    errors = np.abs((gains[:, None] * levels + floors[:, None]) / variances - 1).sum(1)
    best = errors.argmin()
    law = Law(float(gains[best]), float(floors[best]))
    relative_error = np.inf
    if not insist:
        relative_error = np.abs(variances[:, None] / variances - 1).sum(1).min()
        low, high = law.gain * levels[[0, -1]] + law.floor
        if high < _MATTERS * low:
            return None
    return law if law.gain > 0 and 2 * errors[best] < relative_error else None


def _curve(found: _Patches) -> tuple[Floats, Floats]:
    """Return the mean level and the noise's variance in groups of patches of like brightness."""
    order = np.argsort(found.levels, kind="stable")
    count = min(_BINS, len(order) // _PATCHES_PER_BIN)
    # Halfway between groups of equal size and of equal width, since a micrograph is mostly dark.
    ordered = found.levels[order]
    low, high = ordered[[_PATCHES_PER_BIN // 2, -_PATCHES_PER_BIN // 2]]
    places = np.linspace(0, 1, len(order)) + ((ordered - low) / max(high - low, 1e-300)).clip(0, 1)
    points = []
    for group in np.split(order, np.searchsorted(places, np.arange(1, count) * 2 / count)):
        if len(group) >= _PATCHES_PER_BIN // 4:
            smooth = group[found.textures[group] <= np.median(found.textures[group])]
            points.append((found.levels[smooth].mean(), found.energies[smooth].mean()))
    return tuple(np.array(points).T)


def coarser_sigma(image: Image, sigma: float, rng: np.random.Generator) -> float | None:
    """Return how much the flattest patches vary, if that is more than white noise of σ explains."""
    found = _measure_patches(image, rng)
    if found is None or len(found.levels) < 3 * _PATCHES_PER_BIN:
        return None
    coarse = float(np.quantile(found.values.std(1), 0.1))
    return coarse if coarse > _COARSE * sigma else None
