"""Whether there is a gap between any two neighbouring clusters, or they are slices of a cloud."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.assessment.placing import canonical, cluster_means, neighbourhoods
from bfemjax.basics.blocks import Floats, leading_axes, row_blocks, squared_distances
from bfemjax.basics.valleys import has_valley
from bfemjax.graph.neighbours import neighbours
from bfemjax.model.results import Fit
from bfemjax.search.leftout import Regression

_LEAST_ROWS = 3
# Steps under this share of a column's deviation are as good as none.
_FINE = 0.1
# A path is followed in this many axes, and must keep this share of each cluster's rows in order.
_PATH_AXES, _ORDER = 3, 0.8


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


def any_gap(x: Floats, labels: NDArray[np.int64], rows: Floats) -> bool:
    """Tell whether some cluster is parted from its neighbour, in left-out coordinates.

    `rows` are the same rows in their leading axes, where a curve is not folded.
    """
    if not x.shape[1] or labels.min() == labels.max():
        return False
    pairs = {(min(k, near[1]), max(k, near[1])) for k, near in neighbourhoods(x, labels).items()}
    sides = ((labels == a, labels == b) for a, b in pairs)
    return any(_parted(x, *pair) and not _on_one_path(rows, *pair) for pair in sides)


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
    x = x[first | second]
    regression = Regression.whitening(x - x.mean(0), np.ones(len(x)), len(x))
    return has_valley(regression.left_out((own - own.mean())[:, None])[:, 0], own)


def _on_one_path(rows: Floats, first: NDArray[np.bool_], second: NDArray[np.bool_]) -> bool:
    """Tell whether two clusters are stretches of one path, with no valley along it.

    Seen along a straight line, an even curve piles up wherever it runs across that line.
    """
    from scipy.sparse.csgraph import dijkstra

    own, x = first[first | second], rows[first | second]
    x = x - x.mean(0)
    x = x @ leading_axes(x, _PATH_AXES)
    edges = neighbours(x, np.ones(len(x))).adjacency.tocoo()
    edges.data = np.linalg.norm(x[edges.row] - x[edges.col], axis=1) + 1e-12
    one_end = dijkstra(edges, indices=int(own.argmin()))
    if np.isinf(one_end).any():
        return False
    from_first = dijkstra(edges, indices=int(np.where(own, one_end, 0).argmax()))
    from_second = dijkstra(edges, indices=int(np.where(own, 0, from_first).argmax()))
    places = from_second - from_first
    in_order = (places > np.quantile(places, 1 - own.mean())) == own
    return bool(min(in_order[own].mean(), in_order[~own].mean()) > _ORDER) and not has_valley(
        places, own
    )
