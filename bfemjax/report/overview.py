"""A map of rows in two dimensions, laid out from their neighbour graph as UMAP does it.

Linked rows pull each other together, and rows drawn at random push each other apart. Places are
complex numbers, which halves the arithmetic that has to be written.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.assessment.placing import canonical, cluster_means
from bfemjax.basics.blocks import Floats
from bfemjax.graph.metric import link

# In each round, a row is pushed by this many others: three for each of its links.
_ROUNDS, _PUSHES = 200, 30
# The first map's width, the first round's step for a force of one, and the most force on a row.
_WIDTH, _STEP, _MOST = 10.0, 0.2, 20.0
# A link between two clusters pulls with this share of the strength of one inside a cluster.
_ACROSS = 0.2
# A cluster's first size, as a share of what it has on the straight axes.
_FIRST_SIZE = 0.05


def lay_out(x: Floats, groups: NDArray[np.int64], labels: NDArray[np.int64], seed: int) -> Floats:
    """Return a place for each row. Neighbours are sought in the axes that part the `groups`."""
    mapping, ratios = canonical(x, groups)
    x = (x - x.mean(0)) @ mapping * np.sqrt(ratios + 1e-3)
    graph, rng = link(x, np.ones(len(x))), np.random.default_rng(seed)
    first, second = graph.sources, graph.targets
    strengths = np.where(labels[first] == labels[second], 1, _ACROSS).astype(np.float32)
    places = _first_places(x[:, :2], labels)
    for pace in np.linspace(_STEP, 0, _ROUNDS, endpoint=False, dtype=np.float32):
        steps = places[second] - places[first]
        pulls = strengths * steps / (1 + _squares(steps))
        moves = _sums(first, pulls, len(x)) - _sums(second, pulls, len(x))
        away = places - places[rng.integers(len(x), size=(_PUSHES, len(x)))]
        squares = _squares(away)
        moves += (away / ((0.01 + squares) * (1 + squares))).sum(0)
        places += pace * moves / np.maximum(np.abs(moves) / _MOST, 1)
    return np.c_[places.real, places.imag].astype(float)


def _first_places(x: Floats, labels: NDArray[np.int64]) -> Any:
    """Draw each cluster small and apart from the others, since two that start crossed stay so."""
    centres = cluster_means(x, labels, labels.max() + 1)
    # By rank, clusters keep their order on both axes, and none shares another's place.
    spaced = centres.argsort(0).argsort(0) / len(centres) - 0.5
    start = spaced[labels] + _FIRST_SIZE * (x - centres[labels]) / np.abs(x).max()
    return (_WIDTH * (start[:, 0] + 1j * start[:, 1]) / np.abs(start).max()).astype(np.complex64)


def _squares(steps: Any) -> Any:
    return steps.real**2 + steps.imag**2


def _sums(rows: NDArray[np.int64], forces: Any, count: int) -> Any:
    return np.bincount(rows, forces.real, count) + 1j * np.bincount(rows, forces.imag, count)
