"""A sketch: a sample's distinct rows in the leading principal axes, where the search runs."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats, distinct_rows, some_of_each
from bfemjax.engine.kmeans import Labels
from bfemjax.engine.placement import Reduced, reduce
from bfemjax.engine.sampling import Rows, Sample
from bfemjax.engine.summary import Summary, factor
from bfemjax.engine.threads import in_parallel
from bfemjax.search.coded import without_codes
from bfemjax.search.evidence import Evidence, is_gaussian, weigh
from bfemjax.search.gaussians import regroup
from bfemjax.search.groups import Tree, grow_tree
from bfemjax.search.leftout import Regression
from bfemjax.search.neighbours import Graph, neighbours
from bfemjax.search.problem import Problem
from bfemjax.search.views import lines

# The axes in which chains and neighbours run, and those that the regression sees.
AXES = 32
ALL_AXES = 256
ROWS_PER_CLUSTER = 40
# From this many rows, a graph is a better witness of groups than a Gaussian model is.
LARGE = 2000

# A view is a number of leading axes, a power of its deviation to divide each by, and whether
# rows are drawn towards unit length, which makes their direction count for more than their size.
GRAPHS = {
    "angles": (AXES, 0.5, True),
    "white_graph": (12, 1, True),
    # This one gives no start. In the score, it keeps minor axes from outvoting the leading ones.
    "plain": (AXES, 0, False),
}
_SOFTNESS = 0.3
_LEAST_COPIES = 5
# The least rows to run chains on.
_ROWS = 2048
# Under this many rows times clusters, threads spend longer passing Python's lock than working.
_THREADED_WORK = 2**14

Result = TypeVar("Result")


def draw_sketch(problem: Problem, size: int, favoured: Any = None) -> "Sketch":
    """Sample `size` rows and any that are `favoured`, and sketch the distinct ones."""
    sample = problem.engine.draw(problem.rows, size, problem.seed, favoured)
    taken = sample.rows
    tagged = taken.values if taken.known is None else np.c_[taken.values, taken.known]
    first, inverse = distinct_rows(tagged)
    weights = np.bincount(inverse, taken.weights).astype(float)
    rows = searchable(problem, replace(taken.take(first), weights=weights))
    pieces = _pieces(rows)
    index = np.repeat(np.arange(len(first)), pieces)
    rows = rows._replace(weights=weights / pieces).take(index)
    whole = sample.complete and not len(problem.coded) and weights.sum() == problem.summary.total
    sketch = Sketch(rows if whole else in_own_axes(rows), problem.summary, problem.seed)
    sketch.sample, sketch.complete = sample, sample.complete
    sketch.sources = first[index][sketch.order]
    sketch.inverse = np.argsort(sketch.order)[np.searchsorted(index, inverse)]
    return sketch


def narrow(problem: Problem, survey: "Sketch") -> "Sketch":
    """Return as much of the survey as chains have time for."""
    size = max(_ROWS, ROWS_PER_CLUSTER * problem.counts[-1])
    if size >= len(survey.sources) or problem.criterion == "distinct":
        return survey
    return survey.part(survey.some_of_each_group(size), problem.summary)


def searchable(problem: Problem, rows: Rows) -> Reduced:
    """Return rows in the table's leading axes, with coded columns as the others predict them."""
    reduced = reduce(rows, problem.summary, max(ALL_AXES, 2 * problem.counts[-1]))
    if reduced.basis is None or not len(problem.coded):
        return reduced
    basis = without_codes(reduced.basis, problem.summary, problem.coded)
    before, x = reduced.coordinates, problem.summary.standardize(rows.values) @ basis
    # What was taken out of the columns stays in the norms, as noise.
    norms = reduced.norms + (x**2 - before**2 + (before - x) ** 2).sum(1)
    return reduced._replace(coordinates=x, norms=norms, basis=basis)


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
    """Distinct rows, in an order that depends neither on the table's nor on repeats.

    Attributes:
        order: Which of the rows that were given each one is.
        sample, sources: The sample that they came from, and which of its rows each one is.
        complete, inverse: Whether they are the whole table, and each sampled row's place here.
        within: Their places in the survey.
        is_large: Whether they stand for a large table.
    """

    sample: Sample
    sources: NDArray[np.int64]
    inverse: NDArray[np.int64]
    complete = False

    def __init__(self, rows: Reduced, summary: Summary, seed: int) -> None:
        """Take distinct rows, in axes that diagonalise their scatter."""
        x, weights = rows.coordinates, rows.weights
        # Signs that follow the data make the starts independent of the order of the columns.
        squares = x * x
        self.variances = weights @ squares / weights.sum()
        signs = np.where(weights @ (squares * x) < 0, -1.0, 1.0)
        self.order = np.argsort(x[:, 0] * signs[0], kind="stable")
        basis = None if rows.basis is None else rows.basis * signs
        self.rows = rows._replace(coordinates=x * signs, basis=basis).take(self.order)
        self.seed, self.size, self.is_large = seed, len(x), len(x) >= LARGE
        self._parent: Sketch | None = None
        self.within = np.arange(len(x))
        # The F-step's default shrinkage: p rows of isotropic noise.
        ridge = summary.variances.sum() / weights.sum()
        self.regression = Regression.of(self.rows.coordinates, self.rows.weights, ridge)
        self._graphs: dict[str, Graph] = {}

    def part(self, index: NDArray[np.int64], summary: Summary) -> "Sketch":
        """Return a sketch of some of these rows."""
        part = Sketch(in_own_axes(self.rows.take(index)), summary, self.seed)
        part._parent, part.within = self, index[part.order]
        part.sample, part.sources = self.sample, self.sources[part.within]
        return part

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

    def graph(self, name: str) -> Graph:
        """Return the graph of nearest neighbours in one of the views of `GRAPHS`."""
        if name not in self._graphs:
            self._graphs[name] = neighbours(self.view(*GRAPHS[name]), self.rows.weights)
        return self._graphs[name]

    def prepare(self) -> None:
        """Build the lines and the graphs side by side, before several threads need them."""
        jobs = [lambda: self.lines, *(partial(self.graph, name) for name in GRAPHS)]
        list(in_parallel(lambda job: job(), jobs))

    def cohesion(self, labels: Labels) -> float:
        """Return a partition's mean cohesion over the graphs."""
        return float(np.mean([self.graph(name).cohesion(labels) for name in GRAPHS]))

    @cached_property
    def lines(self) -> dict[str, Floats]:
        """The rows along the flattest direction and the most skewed."""
        return lines(self.regression, self.variances, self.rows.weights.sum())

    @cached_property
    def tree(self) -> Tree:
        """The rows' groups, as the survey found them."""
        if self._parent:
            tree = self.survey.tree
            return tree._replace(cuts=[labels[self.within] for labels in tree.cuts])
        return grow_tree(self.view(AXES, 0), self.rows.weights, self.graph("angles"), self.seed)

    def gaussians(self, axes: int, k: int = 0) -> Labels:
        """Return `k` Gaussian groups in the leading axes, or without it as many as there are."""
        return regroup(self.view(axes, 0), self.rows.weights, self.tree.cuts[-1], self.seed, k)

    @cached_property
    def n_gaussians(self) -> int:
        """How many groups a large table has by likelihood, or 0 if they are not Gaussian."""
        if not self.is_large:
            return 0
        labels = self.gaussians(AXES)
        return int(labels.max() + 1) * is_gaussian(self.view(AXES, 0), labels, self.rows.weights)

    @property
    def survey(self) -> "Sketch":
        """The larger sketch that this one is a part of, or else itself."""
        return self._parent or self

    @cached_property
    def distinct_evidence(self) -> Evidence:
        """The evidence for the distinct groups, which must be two or more."""
        return weigh(self.regression, self.tree.cut(self.tree.n_distinct), self.rows.weights.sum())

    def some_of_each_group(self, size: int) -> NDArray[np.int64]:
        """Draw `size` rows, with enough of every distinct group among them."""
        return some_of_each(self.tree.cut(self.tree.n_distinct), size, self.seed)

    def originals(self, index: Any = slice(None)) -> Rows:
        """Return some of these rows in the table's own columns."""
        rows = self.sample.rows.take(self.sources[index])
        return replace(rows, weights=self.rows.weights[index])

    def gather(self, labels: Labels) -> Labels:
        """Return labels of the table's rows as labels of the sketch's."""
        return self.sample.pick(labels)[self.sources]

    def each(self, function: Callable[[Any], Result], jobs: list[Any]) -> list[Result]:
        """Do jobs on the sketch, in threads if they are large enough for those to help."""
        threaded = self.size * len(jobs) > _THREADED_WORK
        return list((in_parallel if threaded else map)(function, jobs))
