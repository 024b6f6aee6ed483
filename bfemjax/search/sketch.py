"""The sketch: a sample's distinct rows in the leading principal axes, where the search runs."""

from functools import cached_property
from typing import Any

import numpy as np

from bfemjax.engine.placement import Reduced, reduce
from bfemjax.engine.rows import Sample
from bfemjax.engine.summary import Summary, factor
from bfemjax.engine.threads import in_parallel
from bfemjax.inputs import distinct_rows
from bfemjax.results import Floats
from bfemjax.search.kmeans import Labels, Points, best_kmeans, match_known, renumber
from bfemjax.search.leftout import Regression
from bfemjax.search.neighbours import Graph, neighbours
from bfemjax.search.views import lines

# The axes in which chains and neighbours run, and those that the regression sees.
AXES = 32
ALL_AXES = 256

# A view is a number of leading axes, a power of its deviation to divide each by, and whether
# rows are drawn towards unit length, which makes their direction count for more than their size.
_GRAPHS = {
    "angles": (AXES, 0.5, True),
    "graph": (AXES, 0.5, False),
    "white_graph": (12, 1, True),
    # This one gives no start. In the score, it keeps minor axes from outvoting the leading ones.
    "plain": (AXES, 0, False),
}
_SOFTNESS = 0.3
_LEAST_COPIES = 5
_KMEANS_RUNS = 4
# The starts that see the table as a whole, and those that each look along one line.
BROAD = ("angles", "kmeans", "whitened", "graph", "white_graph")
STARTS = (*BROAD, "flat", "skewed")
# These rearrange the best chain so far, by splitting its largest cluster and its second.
MOVES = ("split_first", "split_second")


def in_own_axes(rows: Reduced) -> Reduced:
    """Turn some of a table's rows to their own principal axes."""
    spectrum, turn, _ = factor((rows.coordinates.T * rows.weights) @ rows.coordinates, float)
    turn = turn[:, spectrum > 0]
    basis = turn if rows.basis is None else rows.basis @ turn
    return rows._replace(coordinates=rows.coordinates @ turn, basis=basis)


def _pieces(rows: Reduced) -> Labels:
    """Say how many points each distinct row makes: one, but several for copies far from the rest.

    Those are a cluster, and as one point they would have no neighbour, nor hold when left out.
    """
    x, copies = rows.coordinates[:, :AXES], rows.weights / np.median(rows.weights)
    norms, heavy = np.einsum("ij,ij->i", x, x), np.flatnonzero(copies >= _LEAST_COPIES)[:ALL_AXES]
    squares = norms[heavy, None] + norms - 2 * x[heavy] @ x.T
    squares[np.arange(len(heavy)), heavy] = np.inf
    apart, pieces = heavy[squares.min(1) > 4 * np.median(norms)], np.ones(len(x), int)
    pieces[apart] = np.minimum(copies[apart], 2 * _LEAST_COPIES)
    return pieces


class Sketch:
    """`rows` are in an order that depends neither on the table's nor on repeats.

    `sources` says which sampled row each one is, and `inverse` each sampled row's place among them.
    """

    def __init__(
        self,
        rows: Reduced,
        summary: Summary,
        largest: int,
        seed: int,
        places: tuple[Labels, Labels] | None = None,
    ) -> None:
        """Take distinct rows, in axes that diagonalise their scatter."""
        x, weights = rows.coordinates, rows.weights
        # Signs that follow the data make the starts independent of the order of the columns.
        powers = x * x
        self.variances = weights @ powers / weights.sum()
        signs = np.where(weights @ np.multiply(powers, x, out=powers) < 0, -1.0, 1.0)
        order = np.argsort(x[:, 0] * signs[0], kind="stable")
        self.rows = Reduced(
            np.multiply(x[order], signs, out=powers),
            rows.norms[order],
            weights[order],
            None if rows.known is None else rows.known[order],
            None if rows.basis is None else rows.basis * signs,
        )
        sources, inverse = places or (np.arange(len(x)),) * 2
        self.sources, self.inverse = sources[order], np.argsort(order)[inverse]
        self.largest, self.seed = largest, seed
        # The F-step's default shrinkage: p rows of isotropic noise.
        ridge = summary.variances.sum() / weights.sum()
        self.regression = Regression.of(self.rows.coordinates, self.rows.weights, ridge)

    @classmethod
    def of(cls, sample: Sample, summary: Summary, largest: int, seed: int) -> "Sketch":
        """Sketch a sample, for up to `largest` clusters."""
        taken = sample.rows
        tagged = taken.values if taken.known is None else np.c_[taken.values, taken.known]
        first, inverse = distinct_rows(tagged)
        rows = reduce(taken.take(first), summary, max(ALL_AXES, 2 * largest))
        rows = rows._replace(weights=np.bincount(inverse, taken.weights).astype(float))
        pieces = _pieces(rows)
        index = np.repeat(np.arange(len(first)), pieces)
        known = None if rows.known is None else rows.known[index]
        weights = (rows.weights / pieces)[index]
        rows = Reduced(rows.coordinates[index], rows.norms[index], weights, known, rows.basis)
        places = first[index], np.searchsorted(index, inverse)
        return cls(rows if sample.complete else in_own_axes(rows), summary, largest, seed, places)

    def leading(self, count: int) -> Reduced:
        """Return the rows in the axes that chains run in.

        The last stands for all the later axes: it is what the flat line draws from them.
        """
        x, *_, basis = self.rows
        turn = np.eye(x.shape[1], min(count, x.shape[1]))
        if count < x.shape[1]:
            tail = self.regression.coefficients(self._lines["flat"])[count - 1 :, 0]
            turn[count - 1 :, -1] = tail / (np.linalg.norm(tail) or 1)
        return self.rows._replace(
            coordinates=x @ turn, basis=None if basis is None else basis @ turn
        )

    def view(self, count: int, power: float, by_angle: bool = False) -> Floats:
        """Return the rows in a view."""
        x = self.rows.coordinates[:, :count] * self.variances[:count] ** (-power / 2)
        if by_angle:
            squares = np.einsum("ij,ij->i", x, x)
            x /= np.sqrt(squares + _SOFTNESS * self.regression.shares @ squares)[:, None]
        return np.asarray(x)

    @cached_property
    def _spectral(self) -> dict[str, tuple[Graph, Any]]:
        def build(name: str) -> tuple[Graph, Any]:
            graph = neighbours(self.view(*_GRAPHS[name]), self.rows.weights)
            return graph, graph.embedding(self.largest) if name in STARTS else None

        return dict(zip(_GRAPHS, in_parallel(build, _GRAPHS), strict=True))

    @cached_property
    def _lines(self) -> dict[str, Floats]:
        return lines(self.regression, self.variances, self.rows.weights.sum())

    def prepare(self) -> None:
        """Build the lines and the graphs side by side, before several threads need them."""
        list(in_parallel(lambda part: part(), (lambda: self._lines, lambda: self._spectral)))

    def gather(self, labels: Labels) -> Labels:
        """Return labels of the sampled rows as labels of the sketch's."""
        return labels[self.sources]

    def cohesion(self, labels: Labels) -> float:
        """Return a partition's mean cohesion over the graphs."""
        return float(np.mean([graph.cohesion(labels) for graph, _ in self._spectral.values()]))

    def move(self, labels: Labels, n_clusters: int, name: str) -> Labels:
        """Split one cluster in two, then merge the other pair whose loss costs least cohesion."""
        weights, known = self.rows.weights, self.rows.known
        sizes = np.bincount(labels, weights, n_clusters)
        split = np.argsort(-sizes, kind="stable")[min(MOVES.index(name), n_clusters - 1)]
        members, moved = np.flatnonzero(labels == split), labels.copy()
        if n_clusters < 2 or len(members) < 2:
            return labels
        points = Points(self.view(*_GRAPHS["graph"])[members], weights[members])
        moved[members[best_kmeans(points, 2, self.seed, _KMEANS_RUNS) > 0]] = n_clusters
        if moved.max() < n_clusters:
            return labels
        merits = sum(graph.cohesion_after_merging(moved) for graph, _ in self._spectral.values())
        merits = np.where(np.tri(n_clusters + 1, k=-1, dtype=bool), merits, -np.inf)
        merits[n_clusters, split] = -np.inf
        gone, kept = np.unravel_index(merits.argmax(), merits.shape)
        # A cluster that had emptied makes room without a merge.
        moved = renumber(np.where((moved == gone) & sizes.all(), kept, moved))
        return (
            moved
            if known is None
            else match_known(moved, Points(weights, weights, known), n_clusters)
        )

    def start(self, n_clusters: int, name: str, seed: int | None = None) -> Labels:
        """Return the partition of one of `STARTS`."""
        if name in _GRAPHS:
            x = self._spectral[name][1][:, :n_clusters]
            x = x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-300)
        elif name == "kmeans":
            x = self.view(max(AXES, 2 * n_clusters), 0)
        elif name == "whitened":
            x = self.view(n_clusters + 2, 1)
        else:
            x = self._lines[name]
        runs = _KMEANS_RUNS if seed is None else 1
        points = Points(x, self.rows.weights, self.rows.known)
        labels = best_kmeans(points, n_clusters, self.seed if seed is None else seed, runs)
        return renumber(labels) if points.known is None else labels.astype(np.int16)
