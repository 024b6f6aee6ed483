"""The axes in which the survey's neighbours are sought. The F-step learns them."""

import numpy as np

from bfemjax.basics.blocks import Floats
from bfemjax.basics.partitions import Labels
from bfemjax.graph.neighbours import Graph, by_angle, neighbours
from bfemjax.search.tuning import TUNING

# Fisher's axes are sought among this many principal ones, and a graph takes half as many.
WIDTH = 128
_GRAPH_AXES = WIDTH // 2


def link(x: Floats, weights: Floats) -> Graph:
    """Join rows to their neighbours in the first axes.

    In many dimensions, the rows near the centre are everyone's neighbours, so all are drawn towards
    unit length. In few, a row's length is its place, as on one ring inside another.
    """
    x = x[:, :_GRAPH_AXES]
    softness = (TUNING.few_axes / spread_of(x, weights)) ** 2 + 0.1
    return neighbours(by_angle(x, weights, softness), weights)


def spread_of(x: Floats, weights: Floats) -> float:
    """Return the number of axes over which centred rows spread: their participation ratio."""
    variances = weights @ np.square(x)
    return float(variances.sum() ** 2 / (variances @ variances))


def fisher_axes(x: Floats, weights: Floats, parts: Labels) -> Floats:
    """Return centred rows in Fisher's axes for some parts, the most telling first.

    Each axis is in the parts' own deviations, times the root of the share of its variance that
    lies between parts, so an axis of noise fades.
    """
    from scipy.sparse import csr_array

    # With more axes than the rows can bear, any parts could be told apart.
    x = x[:, : np.clip(len(x) // TUNING.rows_per_axis, 2, WIDTH)]
    shares = weights / weights.sum()
    members = csr_array((shares, (parts, np.arange(len(x)))))
    between = members @ x / np.sqrt(members.sum(1))[:, None]
    total = (x.T * shares) @ x
    within = total - between.T @ between
    within += (within.trace() / _GRAPH_AXES + 1e-10 * total.trace()) * np.eye(len(within))
    white = np.linalg.inv(np.linalg.cholesky(within)).T
    ratios, turn = np.linalg.eigh(white.T @ between.T @ between @ white)
    ratios = ratios[::-1][:_GRAPH_AXES].clip(1e-9)
    axes = white @ turn[:, ::-1][:, :_GRAPH_AXES]
    return np.asarray(x @ (axes * np.sqrt(ratios / (1 + ratios))))
