"""The partitions of the sketch from which chains start."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from bfemjax.basics.blocks import Floats
from bfemjax.basics.kmeans import Points, best_kmeans
from bfemjax.basics.partitions import Labels, by_appearance, match_known
from bfemjax.engine.threads import in_parallel
from bfemjax.graph.tree import AXES
from bfemjax.search.evidence import weigh
from bfemjax.search.lines import MOST_LEVELS
from bfemjax.search.problem import Problem
from bfemjax.search.sketch import Sketch
from bfemjax.search.standing import is_plain

_KMEANS_RUNS = 4


class Start(NamedTuple):
    """A partition, and the name of the function that made it."""

    name: str
    n_clusters: int
    labels: Labels


class Order(NamedTuple):
    """What a start is made for: K, the largest K of the search, and a seed if it is a repeat."""

    k: int
    largest: int
    seed: int | None = None


def kmeans_on(sketch: Sketch, x: Floats, order: Order) -> Labels:
    """Run k-means: a few times with the sketch's seed, or once with another.

    With many clusters the runs differ less and cost more, so there is one.
    """
    points = Points(x, sketch.rows.weights, sketch.rows.known)
    if order.seed is None:
        runs = _KMEANS_RUNS if order.k <= AXES else 1
        labels = best_kmeans(points, order.k, sketch.seed, runs)
    else:
        labels = best_kmeans(points, order.k, order.seed, 1)
    return by_appearance(labels) if points.known is None else labels.astype(np.int16)


def _spectral(graph: str, sketch: Sketch, order: Order) -> Labels:
    """Cluster a graph's leading eigenvectors, with each row at unit length."""
    x = sketch.graphs[graph].embedding(order.largest)[:, : order.k]
    lengths = np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-300)
    return kmeans_on(sketch, x / lengths, order)


def _leading(sketch: Sketch, order: Order) -> Labels:
    """Cluster the leading axes as they are."""
    return kmeans_on(sketch, sketch.view(max(AXES, 2 * order.k), 0), order)


def _along(line: str, sketch: Sketch, order: Order) -> Labels:
    """Cluster the rows' places along one line."""
    return kmeans_on(sketch, sketch.lines[line], order)


def _tree(sketch: Sketch, order: Order) -> Labels:
    """Cut the tree of groups. Its clusters are numbered as any known rows have them."""
    labels, (_, _, weights, known, *_) = by_appearance(sketch.tree.cut(order.k)), sketch.rows
    return labels if known is None else match_known(labels, known, weights, order.k)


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
LINES = ("flat", "skewed")


def propose(problem: Problem, sketch: Sketch) -> list[Start]:
    """Return every start for every K."""

    def make(job: tuple[str, Order]) -> Start:
        name, order = job
        return Start(name, order.k, STARTS[name](sketch, order))

    # Built side by side, before several threads need them.
    list(in_parallel(partial(getattr, sketch), ("lines", "tree")))
    return sketch.each(make, [job for k in problem.counts for job in _jobs(problem, k)])


def _jobs(problem: Problem, k: int) -> list[tuple[str, Order]]:
    """Return one K's starts. An `n_init` above their number repeats the broad ones."""
    order = Order(k, problem.counts[-1])
    if problem.holds(k):
        rivals = () if problem.criterion == "distinct" else BROAD[:2]
        return [(name, order) for name in ("tree", *rivals)]
    jobs = [(name, order) for name in list(STARTS)[: problem.n_init]]
    for index in range((problem.n_init or 0) - len(STARTS)):
        seed = 1000 * (problem.seed + 1) + index
        jobs.append((BROAD[index % len(BROAD)], order._replace(seed=seed)))
    return jobs


def gain_along_lines(sketch: Sketch) -> float:
    """Return the most that plain clusters along one line gain, or 0 if there are none.

    A graph cannot see clusters that differ along a direction of little variance.
    """
    n, gains = sketch.rows.weights.sum(), [0.0]
    for line, k in product(LINES, range(2, MOST_LEVELS + 1)):
        labels = _along(line, sketch, Order(k, k, sketch.seed))
        if labels.min() < labels.max():
            evidence = weigh(sketch.regression, labels, n)
            gains += [evidence.gain] if is_plain(sketch, labels, evidence) else []
    return max(gains)
