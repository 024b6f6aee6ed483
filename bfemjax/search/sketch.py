"""A sketch: rows in their leading principal axes, where the search runs."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats
from bfemjax.engine.placement import Placed, Reduced
from bfemjax.engine.summary import factor
from bfemjax.engine.threads import in_parallel
from bfemjax.graph.neighbours import Graph, by_angle, neighbours
from bfemjax.search.leftout import Regression
from bfemjax.search.lines import lines
from bfemjax.search.tuning import TUNING

# A view is a number of leading axes, a power of its deviation to divide each by, and whether
# rows are drawn towards unit length.
GRAPHS = {
    "angles": (TUNING.axes, 0.5, True),
    "white_graph": (12, 1, True),
}
# Under this many rows times jobs, threads spend longer passing Python's lock than working.
_THREADED_WORK = 2**14

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Sketch:
    """Rows with weights of mean one, in an order that does not depend on the table's.

    `order` says which of the rows that were given each one is. `spread` is the table's variance.
    If the table has categories, `mixed` holds the same rows as their numbers and their levels.
    `placed` keeps the rows on the devices, by their number of axes.
    """

    rows: Reduced
    order: NDArray[np.int64]
    variances: Floats
    spread: float
    seed: int
    mixed: Reduced | None = None
    placed: dict[int, Placed] = field(default_factory=dict)

    @classmethod
    def of(cls, rows: Reduced, spread: float, seed: int) -> "Sketch":
        """Sketch rows that are given in axes which diagonalise their scatter."""
        x = rows.coordinates
        weights = rows.weights / rows.weights.mean()
        variances = np.einsum("i,ij,ij->j", weights, x, x) / len(x)
        # Signs that follow the data make the search independent of the order of the columns.
        signs = np.where(np.einsum("i,ij,ij,ij->j", weights, x, x, x) < 0, -1.0, 1.0)
        order = np.argsort(x[:, 0] * signs[0], kind="stable")
        basis = None if rows.basis is None else rows.basis * signs
        rows = rows._replace(weights=weights, basis=basis).take(order)
        rows.coordinates[:] *= signs
        return cls(rows, order, variances, spread, seed)

    def thinned(self, index: NDArray[np.int64]) -> "Sketch":
        """Return the sketch of some of these rows, in their own axes."""
        sketch = Sketch.of(in_own_axes(self.rows.take(index)), self.spread, self.seed)
        if self.mixed is None:
            return sketch
        return replace(sketch, mixed=self.mixed.take(index[sketch.order]))

    @cached_property
    def regression(self) -> Regression:
        """The rows, with the F-step's default shrinkage: p rows of isotropic noise."""
        x, _, weights, *_ = self.rows
        return Regression.of(x, weights, self.spread / weights.sum())

    @cached_property
    def lines(self) -> dict[str, Floats]:
        """The rows along the flattest direction and the most skewed."""
        return lines(self.regression, self.variances, self.rows.weights.sum())

    @cached_property
    def graphs(self) -> dict[str, Graph]:
        """The graph of nearest neighbours in each view of `GRAPHS`."""
        views = [self.view(*view) for view in GRAPHS.values()]
        found = in_parallel(lambda x: neighbours(x, self.rows.weights), views)
        return dict(zip(GRAPHS, found, strict=True))

    def leading(self, count: int) -> Reduced:
        """Return the rows in the axes that chains run in.

        The last stands for all the later axes: it is what the flat line draws from them.
        """
        x = self.rows.coordinates
        basis = self.rows.basis
        turn = np.eye(x.shape[1], min(count, x.shape[1]))
        if count < x.shape[1]:
            tail = self.regression.coefficients(self.lines["flat"])[count - 1 :, 0]
            turn[count - 1 :, -1] = tail / (np.linalg.norm(tail) or 1)
        return self.rows._replace(
            coordinates=x @ turn, basis=None if basis is None else basis @ turn
        )

    def view(self, count: int, power: float, angles: bool = False) -> Floats:
        """Return the rows in a view."""
        x = self.rows.coordinates[:, :count] * self.variances[:count] ** (-power / 2)
        return by_angle(x, self.rows.weights, TUNING.softness) if angles else x

    def each(self, function: Callable[[Any], Result], jobs: list[Any]) -> list[Result]:
        """Do jobs on the sketch, in threads if they are large enough for those to help."""
        threaded = len(self.order) * len(jobs) > _THREADED_WORK
        return list((in_parallel if threaded else map)(function, jobs))


def in_own_axes(rows: Reduced) -> Reduced:
    """Turn some of a table's rows to their own principal axes."""
    spectrum, turn, _ = factor((rows.coordinates.T * rows.weights) @ rows.coordinates, float)
    turn = turn[:, spectrum > 0]
    basis = turn if rows.basis is None else rows.basis @ turn
    return rows._replace(coordinates=rows.coordinates @ turn, basis=basis)
