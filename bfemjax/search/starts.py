"""The partitions of the sketch from which chains start."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bfemjax.basics.blocks import Floats
from bfemjax.engine.kmeans import Labels, Points, best_kmeans, match_known, renumber
from bfemjax.search.problem import USUAL_CLUSTERS, Problem
from bfemjax.search.sketch import AXES, Sketch
from bfemjax.search.views import MOST_LEVELS

_KMEANS_RUNS = 4


class Start(NamedTuple):
    """A partition, and the name of the function that made it.

    One that is `held` gets a single iteration: the model is fitted to it, but does not move it.
    One that was made on the whole survey has that partition in `surveyed`.
    """

    name: str
    n_clusters: int
    labels: Labels
    held: bool = False
    surveyed: Labels | None = None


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


def _tree(survey: Sketch, order: Order) -> Labels:
    """Cut the survey's tree of groups."""
    return _numbered(survey, survey.tree.cut(order.k), order.k)


def _gaussians(survey: Sketch, order: Order) -> Labels:
    """Merge small pieces of the survey's communities by likelihood."""
    return _numbered(survey, survey.gaussians(max(AXES, order.k), order.k), order.k)


STARTS: dict[str, Callable[[Sketch, Order], Labels]] = {
    "angles": partial(_spectral, "angles"),
    "kmeans": _leading,
    "white_graph": partial(_spectral, "white_graph"),
    "flat": partial(_along, "flat"),
    "skewed": partial(_along, "skewed"),
    "tree": _tree,
    "gaussians": _gaussians,
}
# The starts that run k-means on the table as a whole, and not along one line.
BROAD = ("angles", "kmeans", "white_graph")
_LINES = ("flat", "skewed")
# These are made on the whole survey. On a large table they are held, since a long chain would
# leave the tree's curved groups for Gaussian ones, and the other's are Gaussian already.
_SURVEYED = ("tree", "gaussians")


def propose(problem: Problem, sketch: Sketch) -> list[Start]:
    """Return every start for every K."""

    def make(job: tuple[str, Order]) -> Start:
        name, order = job
        held = _is_held(problem, sketch, name, order.k)
        if name not in _SURVEYED:
            return Start(name, order.k, STARTS[name](sketch, order), held)
        labels = STARTS[name](sketch.survey, order)
        return Start(name, order.k, labels[sketch.within], held, labels)

    sketch.prepare()
    return sketch.each(make, [job for k in problem.counts for job in _jobs(problem, sketch, k)])


def _is_held(problem: Problem, sketch: Sketch, name: str, k: int) -> bool:
    if problem.brief(k) or not sketch.is_large:
        return problem.brief(k)
    return name in _SURVEYED or (name in BROAD and len(problem.counts) > 1)


def _jobs(problem: Problem, sketch: Sketch, k: int) -> list[tuple[str, Order]]:
    """Return one K's starts. An `n_init` above their number repeats the broad ones."""
    order, names = Order(k, problem.counts[-1]), _names(problem, sketch, k)
    wanted = len(names) if problem.brief(k) else problem.n_init or len(names)
    jobs = [(name, order) for name in names[:wanted]]
    for index in range(wanted - len(names)):
        seed = 1000 * (problem.seed + 1) + index
        jobs.append((BROAD[index % len(BROAD)], order._replace(seed=seed)))
    return jobs


def _names(problem: Problem, sketch: Sketch, k: int) -> list[str]:
    """Return the starts that are worth their time. On a large table the tree mostly wins."""
    if problem.criterion == "distinct":
        return ["tree"]
    if not sketch.is_large:
        return ["tree", *BROAD[:2]] if problem.brief(k) else [*BROAD, *_LINES, "tree"]
    if k > USUAL_CLUSTERS and problem.alone:
        return ["gaussians", "tree", "angles"]
    if k > USUAL_CLUSTERS:
        return ["gaussians", "tree"] if sketch.survey.n_gaussians else ["tree"]
    return [
        *(BROAD if problem.alone else ["kmeans"]),
        *(_LINES if k <= MOST_LEVELS else ()),
        "tree",
    ]
