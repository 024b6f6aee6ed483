"""The partitions of the sample from which chains start."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bfemjax.basics.blocks import Floats
from bfemjax.basics.kmeans import Points, best_kmeans
from bfemjax.basics.partitions import Labels, by_appearance, match_known
from bfemjax.graph.tree import Tree
from bfemjax.search.sketch import Sketch
from bfemjax.search.tuning import TUNING


class Start(NamedTuple):
    """A partition, and the name of the way in which it was made."""

    name: str
    n_clusters: int
    labels: Labels


def kmeans_on(sketch: Sketch, x: Floats, k: int, seed: int, runs: int = 4) -> Labels:
    """Return the tightest of a few k-means runs. With many clusters runs differ less, so of one."""
    points = Points(x, sketch.rows.weights, sketch.rows.known)
    labels = best_kmeans(points, k, seed, runs if k <= TUNING.axes else 1)
    return by_appearance(labels) if points.known is None else labels.astype(np.int16)


def _spectral(graph: str, sketch: Sketch, k: int) -> Floats:
    """Return a graph's leading eigenvectors, with each row at unit length."""
    x = sketch.graphs[graph].embedding(-(-k // 16) * 16)[:, :k]
    return np.asarray(x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-300))


# For each start but the tree's, the coordinates on which k-means runs for a K.
VIEWS: dict[str, Callable[[Sketch, int], Floats]] = {
    "angles": partial(_spectral, "angles"),
    "kmeans": lambda sketch, k: sketch.view(max(TUNING.axes, 2 * k), 0),
    "white_graph": partial(_spectral, "white_graph"),
    "flat": lambda sketch, k: sketch.lines["flat"],
    "skewed": lambda sketch, k: sketch.lines["skewed"],
}
STARTS = (*VIEWS, "tree")


def propose(sketch: Sketch, counts: Sequence[int], n_init: int | None, tree: Tree) -> list[Start]:
    """Return `n_init` starts for each K. They take the names in turn, newly seeded each round."""

    def make(job: tuple[int, int]) -> Start:
        k, number = job
        repeat, position = divmod(number, len(STARTS))
        name = STARTS[position]
        if name != "tree":
            seed = sketch.seed + 1000 * repeat
            return Start(name, k, kmeans_on(sketch, VIEWS[name](sketch, k), k, seed))
        labels = by_appearance(tree.cut(k))
        if sketch.rows.known is not None:
            labels = match_known(labels, sketch.rows.known, sketch.rows.weights, k)
        return Start(name, k, labels)

    if counts:
        # What the starts share is built side by side, before several threads need it.
        sketch.each(partial(getattr, sketch), ["graphs", "lines"])
        sketch.each(lambda name: VIEWS[name](sketch, counts[0]), list(sketch.graphs))
    return sketch.each(make, [(k, n) for k in counts for n in range(n_init or len(STARTS))])
