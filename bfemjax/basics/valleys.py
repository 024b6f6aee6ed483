"""Whether rows thin out between two clusters, along one line."""

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats

# Windows on the line between two clusters' medians, as shares of that distance.
_WIDTHS = (1 / 6, 1 / 3, 2 / 3)
_PLACES = np.linspace(0, 1, 13)
# A valley has at most this share of the lower peak's rows, and is this many deviations under it.
_DEPTH, _DEVIATIONS = 0.75, 3.0


def has_valley(places: Floats, own: NDArray[np.bool_]) -> bool:
    """Tell whether rows thin out between the median of those marked and that of the rest."""
    low, high = np.median(places[~own]), np.median(places[own])
    if high <= low:
        return False
    places = (places - low) / (high - low)
    for width in _WIDTHS:
        counts = (np.abs(places[:, None] - _PLACES) < width / 2).sum(0)
        peaks = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
        deep = (counts <= _DEPTH * peaks) & (peaks - counts > _DEVIATIONS * np.sqrt(peaks + counts))
        if deep.any():
            return True
    return False
