"""The partitions of the sketch from which chains start."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from bfemjax.results import Floats
from bfemjax.search.kmeans import Labels, Points, best_kmeans, match_known, renumber
from bfemjax.search.problem import Problem
from bfemjax.search.sketch import AXES, Sketch

_KMEANS_RUNS = 4


class Start(NamedTuple):
    """A partition, and the name of the function that made it."""

    name: str
    n_clusters: int
    labels: Labels


def _kmeans(sketch: Sketch, x: Floats, k: int, seed: int | None) -> Labels:
    """Run k-means: a few times with the sketch's seed, or once with another."""
    points = Points(x, sketch.rows.weights, sketch.rows.known)
    if seed is None:
        labels = best_kmeans(points, k, sketch.seed, _KMEANS_RUNS)
    else:
        labels = best_kmeans(points, k, seed, 1)
    return renumber(labels) if points.known is None else labels.astype(np.int16)


def _spectral(graph: str, sketch: Sketch, k: int, seed: int | None) -> Labels:
    """Cluster a graph's leading eigenvectors, with each row at unit length."""
    x = sketch.embeddings[graph][:, :k]
    lengths = np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-300)
    return _kmeans(sketch, x / lengths, k, seed)


def _leading(sketch: Sketch, k: int, seed: int | None) -> Labels:
    """Cluster the leading axes as they are."""
    return _kmeans(sketch, sketch.view(max(AXES, 2 * k), 0), k, seed)


def _whitened(sketch: Sketch, k: int, seed: int | None) -> Labels:
    """Cluster a few leading axes, each at unit variance."""
    return _kmeans(sketch, sketch.view(k + 2, 1), k, seed)


def _along(line: str, sketch: Sketch, k: int, seed: int | None) -> Labels:
    """Cluster the rows' places along one line."""
    return _kmeans(sketch, sketch.lines[line], k, seed)


STARTS: dict[str, Callable[[Sketch, int, int | None], Labels]] = {
    "angles": partial(_spectral, "angles"),
    "kmeans": _leading,
    "whitened": _whitened,
    "graph": partial(_spectral, "graph"),
    "white_graph": partial(_spectral, "white_graph"),
    "flat": partial(_along, "flat"),
    "skewed": partial(_along, "skewed"),
}
# The starts that see the table as a whole, and not along one line.
BROAD = ("angles", "kmeans", "whitened", "graph", "white_graph")
# These rearrange the best chain so far, by splitting its largest cluster and its second.
MOVES = ("split_first", "split_second")


def propose(problem: Problem, sketch: Sketch) -> list[Start]:
    """Return every start for every K. Past the usual ones, the broad ones get other seeds."""
    usual = len(STARTS) + len(MOVES)
    wanted = problem.n_init or usual
    recipes: list[tuple[str, int | None]] = [(name, None) for name in list(STARTS)[:wanted]]
    for index in range(wanted - usual):
        recipes.append((BROAD[index % len(BROAD)], 1000 * (problem.seed + 1) + index))

    def make(job: tuple[str, int | None, int]) -> Start:
        name, seed, k = job
        return Start(name, k, STARTS[name](sketch, k, seed))

    sketch.prepare()
    return sketch.each(make, [(*recipe, k) for k in problem.counts for recipe in recipes])


def rearrange(problem: Problem, sketch: Sketch, leaders: Mapping[int, Labels]) -> list[Start]:
    """Return the starts that each K's best partition leads to."""
    names = MOVES[: max(problem.n_init - len(STARTS), 0)] if problem.n_init else MOVES

    def make(job: tuple[str, int]) -> Start:
        name, k = job
        return Start(name, k, _split_and_merge(sketch, leaders[k], k, MOVES.index(name)))

    return sketch.each(make, [(name, k) for k in leaders for name in names])


def _split_and_merge(sketch: Sketch, labels: Labels, k: int, rank: int) -> Labels:
    """Split the cluster of this rank in size, then merge the pair that costs least cohesion."""
    weights, known = sketch.rows.weights, sketch.rows.known
    sizes = np.bincount(labels, weights, k)
    split = np.argsort(-sizes, kind="stable")[min(rank, k - 1)]
    members, moved = np.flatnonzero(labels == split), labels.copy()
    if k < 2 or len(members) < 2:
        return labels
    points = Points(sketch.view(AXES, 0.5)[members], weights[members])
    moved[members[best_kmeans(points, 2, sketch.seed, _KMEANS_RUNS) > 0]] = k
    if moved.max() < k:
        return labels
    merits = sum(graph.cohesion_after_merging(moved) for graph in sketch.graphs.values())
    merits = np.where(np.tri(k + 1, k=-1, dtype=bool), merits, -np.inf)
    merits[k, split] = -np.inf
    gone, kept = np.unravel_index(merits.argmax(), merits.shape)
    # A cluster that had emptied makes room without a merge.
    moved = renumber(np.where((moved == gone) & sizes.all(), kept, moved))
    return moved if known is None else match_known(moved, Points(weights, weights, known), k)
