"""The partitions of the sketch from which chains start."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bfemjax.results import Floats
from bfemjax.search.kmeans import Labels, Points, best_kmeans, match_known, renumber
from bfemjax.search.problem import Problem
from bfemjax.search.sketch import AXES, Sketch

_KMEANS_RUNS = 4


class Start(NamedTuple):
    """A partition, and the name of the function that made it.

    One that is `held` gets a single iteration: the model is fitted to it, but does not move it.
    """

    name: str
    n_clusters: int
    labels: Labels
    held: bool = False


class Order(NamedTuple):
    """What a start is made for: K, the largest K of the search, and a seed if it is a repeat."""

    k: int
    largest: int
    seed: int | None = None


def kmeans_on(sketch: Sketch, x: Floats, order: Order) -> Labels:
    """Run k-means: a few times with the sketch's seed, or once with another."""
    points = Points(x, sketch.rows.weights, sketch.rows.known)
    if order.seed is None:
        labels = best_kmeans(points, order.k, sketch.seed, _KMEANS_RUNS)
    else:
        labels = best_kmeans(points, order.k, order.seed, 1)
    return renumber(labels) if points.known is None else labels.astype(np.int16)


def _numbered(sketch: Sketch, labels: Labels, k: int) -> Labels:
    """Number clusters by first appearance, or as the known rows have them."""
    weights, known = sketch.rows.weights, sketch.rows.known
    labels = renumber(labels)
    return labels if known is None else match_known(labels, Points(weights, weights, known), k)


def _spectral(graph: str, sketch: Sketch, order: Order) -> Labels:
    """Cluster a graph's leading eigenvectors, with each row at unit length."""
    x = sketch.graph(graph).embedding(order.largest)[:, : order.k]
    lengths = np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-300)
    return kmeans_on(sketch, x / lengths, order)


def _leading(sketch: Sketch, order: Order) -> Labels:
    """Cluster the leading axes as they are."""
    return kmeans_on(sketch, sketch.view(max(AXES, 2 * order.k), 0), order)


def _along(line: str, sketch: Sketch, order: Order) -> Labels:
    """Cluster the rows' places along one line."""
    return kmeans_on(sketch, sketch.lines[line], order)


def _tree(sketch: Sketch, order: Order) -> Labels:
    """Cut the survey's tree of groups."""
    return cut_tree(sketch.survey, order.k)[sketch.within]


def cut_tree(survey: Sketch, k: int) -> Labels:
    """Return the survey's partition into K groups."""
    return _numbered(survey, survey.tree.cut(k), k)


STARTS: dict[str, Callable[[Sketch, Order], Labels]] = {
    "angles": partial(_spectral, "angles"),
    "kmeans": _leading,
    "white_graph": partial(_spectral, "white_graph"),
    "flat": partial(_along, "flat"),
    "skewed": partial(_along, "skewed"),
    "tree": _tree,
}
# The starts that run k-means on the table as a whole, and not along one line.
BROAD = ("angles", "kmeans", "white_graph")


def propose(problem: Problem, sketch: Sketch) -> list[Start]:
    """Return every start for every K."""

    def make(job: tuple[str, Order]) -> Start:
        name, order = job
        # The tree follows curved groups, which a long chain would leave for Gaussian ones.
        held = (name == "tree" and sketch.is_large) or problem.added(order.k)
        return Start(name, order.k, STARTS[name](sketch, order), held)

    sketch.prepare()
    return sketch.each(make, [job for k in problem.counts for job in _jobs(problem, k)])


def _jobs(problem: Problem, k: int) -> list[tuple[str, Order]]:
    """Return one K's starts. Past the usual number, the broad ones get other seeds."""
    order, usual = Order(k, problem.counts[-1]), len(STARTS)
    if problem.criterion == "distinct":
        return [("tree", order)]
    if problem.added(k):
        return [(name, order) for name in ("tree", *BROAD[:2])]
    wanted = problem.n_init or usual
    jobs = [(name, order) for name in list(STARTS)[:wanted]]
    for index in range(wanted - usual):
        seed = 1000 * (problem.seed + 1) + index
        jobs.append((BROAD[index % len(BROAD)], order._replace(seed=seed)))
    return jobs
