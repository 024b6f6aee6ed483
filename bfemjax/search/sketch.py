"""The sketch: a sample's distinct rows in the leading principal axes, where the search runs."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from bfemjax.engine.placement import Reduced, reduce
from bfemjax.engine.sampling import Sample
from bfemjax.engine.summary import Summary, factor
from bfemjax.engine.threads import in_parallel
from bfemjax.inputs import distinct_rows
from bfemjax.results import Floats
from bfemjax.search.kmeans import Labels
from bfemjax.search.leftout import Regression
from bfemjax.search.neighbours import Graph, neighbours
from bfemjax.search.problem import Problem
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
# The least rows to sample, and the least for each cluster.
_ROWS, _ROWS_PER_CLUSTER = 2048, 40
# The rows times the number of K. Few K leave time for a larger, steadier sample.
_WORK = 8192
# Under this many rows times clusters, threads spend longer passing Python's lock than working.
_THREADED_WORK = 2**14

Result = TypeVar("Result")


def draw_sketch(problem: Problem) -> "Sketch":
    """Sample the rows, and turn the distinct ones to their principal axes."""
    largest, summary = problem.counts[-1], problem.summary
    size = max(_ROWS, _ROWS_PER_CLUSTER * largest, _WORK // len(problem.counts))
    sample = problem.engine.draw(problem.rows, size, problem.seed)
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
    rows = rows if sample.complete else in_own_axes(rows)
    sketch = Sketch(rows, summary, largest, problem.seed, places)
    sketch.sample = sample
    return sketch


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

    sample: Sample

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

    def leading(self, count: int) -> Reduced:
        """Return the rows in the axes that chains run in.

        The last stands for all the later axes: it is what the flat line draws from them.
        """
        x, *_, basis = self.rows
        turn = np.eye(x.shape[1], min(count, x.shape[1]))
        if count < x.shape[1]:
            tail = self.regression.coefficients(self.lines["flat"])[count - 1 :, 0]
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
    def graphs(self) -> dict[str, Graph]:
        """The graph of nearest neighbours in each view."""

        def build(name: str) -> Graph:
            return neighbours(self.view(*_GRAPHS[name]), self.rows.weights)

        return dict(zip(_GRAPHS, in_parallel(build, _GRAPHS), strict=True))

    @cached_property
    def embeddings(self) -> dict[str, Floats]:
        """The leading eigenvectors of each graph that gives a start."""
        graphs = {name: graph for name, graph in self.graphs.items() if name != "plain"}
        found = in_parallel(lambda graph: graph.embedding(self.largest), graphs.values())
        return dict(zip(graphs, found, strict=True))

    @cached_property
    def lines(self) -> dict[str, Floats]:
        """The rows along the flattest direction and the most skewed."""
        return lines(self.regression, self.variances, self.rows.weights.sum())

    def prepare(self) -> None:
        """Build the lines and the graphs side by side, before several threads need them."""
        list(in_parallel(lambda name: getattr(self, name), ("lines", "embeddings")))

    def each(self, function: Callable[[Any], Result], jobs: list[Any]) -> list[Result]:
        """Do jobs on the sketch, in threads if it is large enough for them to help."""
        threaded = len(self.sources) * self.largest > _THREADED_WORK
        return list((in_parallel if threaded else map)(function, jobs))

    def gather(self, labels: Labels) -> Labels:
        """Return labels of the sampled rows as labels of the sketch's."""
        return labels[self.sources]

    def cohesion(self, labels: Labels) -> float:
        """Return a partition's mean cohesion over the graphs."""
        return float(np.mean([graph.cohesion(labels) for graph in self.graphs.values()]))
