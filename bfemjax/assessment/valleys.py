"""Whether there is a gap between any two neighbouring clusters, or they are slices of a cloud."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.assessment.placing import canonical, cluster_means, neighbourhoods
from bfemjax.basics.blocks import Floats, row_blocks, squared_distances
from bfemjax.model.results import Fit
from bfemjax.search.evidence import fisher_line

ROWS = 8192

_LEAST_ROWS = 3
# Steps under this share of a column's deviation are as good as none.
_FINE = 0.1
# Windows on the line between two clusters' medians, as shares of that distance.
_WIDTHS = (1 / 6, 1 / 3, 2 / 3)
_PLACES = np.linspace(0, 1, 13)
# A valley has at most this share of the lower peak's rows, and is this many deviations under it.
_DEPTH, _DEVIATIONS = 0.75, 3.0


def rounding(fit: Fit, rows: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Draw `count` errors that rounding to the steps of these standardised rows makes in x.

    Five-point answers have an empty stretch between any two points, which is no gap in the cloud.
    """
    steps = np.diff(np.sort(rows, axis=0), axis=0)
    steps = np.where(steps > 0, steps, np.inf).min(0)
    coarse = np.flatnonzero(np.isfinite(steps) & (steps > _FINE * np.nan_to_num(rows).std(0)))
    errors = np.zeros((count, fit.latent_dim))
    for block in row_blocks(len(coarse), count):
        loadings = fit.subspace[coarse[block]] * steps[coarse[block], None]
        errors += rng.uniform(-0.5, 0.5, (count, len(loadings))) @ loadings
    return errors


def any_gap(x: Floats, labels: NDArray[np.int64]) -> bool:
    """Tell whether some cluster is parted from its neighbour, in left-out coordinates."""
    if not x.shape[1] or labels.min() == labels.max():
        return False
    pairs = {(min(k, near[1]), max(k, near[1])) for k, near in neighbourhoods(x, labels).items()}
    return any(_parted(x, labels == a, labels == b) for a, b in pairs)


def any_gap_between_parts(x: Floats, parts: NDArray[np.int64], clusters: Any) -> bool:
    """Tell whether some cluster is parted from its neighbour where their parts are nearest."""
    present = np.flatnonzero(np.bincount(parts) >= _LEAST_ROWS)
    means = cluster_means(x @ canonical(x, parts)[0], parts, len(clusters))[present]
    own = clusters[present]
    distances = np.where(own[:, None] == own, np.inf, squared_distances(means, means))
    for cluster in np.unique(own):
        nearest = np.where((own == cluster)[:, None], distances, np.inf).argmin()
        a, b = present[list(divmod(nearest, len(present)))]
        if _parted(x, parts == a, parts == b):
            return True
    return False


def _parted(x: Floats, first: NDArray[np.bool_], second: NDArray[np.bool_]) -> bool:
    """Tell whether two clusters' rows thin out between them, along the line that parts them."""
    if min(first.sum(), second.sum()) < _LEAST_ROWS:
        return False
    own = first[first | second]
    places = fisher_line(x[first | second], np.ones(len(own)), own)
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
