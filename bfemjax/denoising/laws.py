"""Noise whose variance grows with brightness, and the transform that makes it white."""

import functools
from typing import NamedTuple

import numpy as np

from bfemjax.basics.blocks import Floats

_SHIFT = 3 / 8
# Past this many photons, the transform's mean is 2 √(λ + 1/8) to four digits.
_FEW = 30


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
    rates, counts = np.linspace(1e-4, _FEW**0.5, 400) ** 2, np.arange(4 * _FEW)
    log_factorials = np.cumsum(np.log(np.maximum(counts, 1)))
    chances = np.exp(np.log(rates)[:, None] * counts - rates[:, None] - log_factorials)
    return chances @ (2 * np.sqrt(counts + _SHIFT)), rates
