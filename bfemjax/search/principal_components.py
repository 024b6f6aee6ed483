"""The principal components in which the search runs, and projection pursuit among them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from bfemjax.numerics.arrays import Floats
from bfemjax.numerics.discriminant import Regression
from bfemjax.runtime.machine import in_parallel
from bfemjax.runtime.placement import DeviceTable, ProjectedRows
from bfemjax.runtime.tables import factor
from bfemjax.search.graph import Graph, by_angle, neighbours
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

PURSUITS = ("flat", "skewed")
_PURSUIT_AXES = 24
_PURSUIT_STARTS = 8
_PURSUIT_STEPS = 10
_SHARPENING_STEPS = 20
# The most clusters that are sought along one direction.
MAX_ON_ONE_AXIS = 4
_COUNTS = np.arange(2, MAX_ON_ONE_AXIS + 1)


@dataclass(frozen=True, eq=False)
class PrincipalComponents:
    """Rows in their principal axes, with weights of mean one, sorted along the first axis.

    `order` gives each row's position among those that were given, and `spread` is the table's total
    variance. If the table has categories, `mixed` holds the same rows as their numbers and their
    levels. `placed` keeps copies on the devices, by their number of axes.
    """

    rows: ProjectedRows
    order: NDArray[np.int64]
    variances: Floats
    spread: float
    seed: int
    mixed: ProjectedRows | None = None
    placed: dict[int, DeviceTable] = field(default_factory=dict)

    @classmethod
    def of(cls, rows: ProjectedRows, spread: float, seed: int) -> "PrincipalComponents":
        """Build it from rows that are given in axes which diagonalise their scatter."""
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

    def thinned(self, index: NDArray[np.int64]) -> "PrincipalComponents":
        """Return some of these rows, in their own principal axes."""
        pcs = PrincipalComponents.of(in_own_axes(self.rows.take(index)), self.spread, self.seed)
        if self.mixed is None:
            return pcs
        return replace(pcs, mixed=self.mixed.take(index[pcs.order]))

    @property
    def has_numbers(self) -> np.bool_:
        """Whether the table has any column of numbers that varies."""
        return (self.mixed or self.rows).coordinates.any()

    @cached_property
    def regression(self) -> Regression:
        """The rows, with the F-step's default shrinkage: p rows of isotropic noise."""
        x, _, weights, *_ = self.rows
        return Regression.of(x, weights, self.spread / weights.sum())

    @cached_property
    def pursuit(self) -> dict[str, Floats]:
        """The rows along the direction of least kurtosis ("flat"), and of most skewness."""
        return projection_pursuit(self.regression, self.variances, self.rows.weights.sum())

    @cached_property
    def graphs(self) -> dict[str, Graph]:
        """The graph of nearest neighbours in each view of `GRAPHS`."""
        views = [self.view(*view) for view in GRAPHS.values()]
        found = in_parallel(lambda x: neighbours(x, self.rows.weights), views)
        return dict(zip(GRAPHS, found, strict=True))

    def leading(self, count: int) -> ProjectedRows:
        """Return the rows in the `count` axes that chains run in.

        The last axis summarises all the later ones: it is the flat direction's projection on them.
        """
        x = self.rows.coordinates
        basis = self.rows.basis
        rotation = np.eye(x.shape[1], min(count, x.shape[1]))
        if count < x.shape[1]:
            tail = self.regression.coefficients(self.pursuit["flat"])[count - 1 :, 0]
            rotation[count - 1 :, -1] = tail / (np.linalg.norm(tail) or 1)
        return self.rows._replace(
            coordinates=x @ rotation, basis=None if basis is None else basis @ rotation
        )

    def view(self, count: int, power: float, angles: bool = False) -> Floats:
        """Return the first `count` axes, each divided by its deviation to this `power`."""
        x = self.rows.coordinates[:, :count] * self.variances[:count] ** (-power / 2)
        return by_angle(x, self.rows.weights, TUNING.softness) if angles else x

    def each(self, function: Callable[[Any], Result], jobs: list[Any]) -> list[Result]:
        """Map a function over jobs, in threads if the jobs are large enough for those to help."""
        threaded = len(self.order) * len(jobs) > _THREADED_WORK
        return list((in_parallel if threaded else map)(function, jobs))


def in_own_axes(rows: ProjectedRows) -> ProjectedRows:
    """Rotate some of a table's rows to their own principal axes."""
    spectrum, rotation, _ = factor((rows.coordinates.T * rows.weights) @ rows.coordinates, float)
    rotation = rotation[:, spectrum > 0]
    basis = rotation if rows.basis is None else rows.basis @ rotation
    return rows._replace(coordinates=rows.coordinates @ rotation, basis=basis)


def projection_pursuit(
    regression: Regression, variances: Floats, total: float
) -> dict[str, Floats]:
    """Return the rows along the most skewed direction and the flattest, as one column each.

    A small cluster skews the direction that separates it, and clusters of similar sizes lower its
    kurtosis. Neither direction needs to have a large variance, which is all that k-means can see.
    """
    used = min(_PURSUIT_AXES, max(int(total / TUNING.rows_per_axis), 1))
    white = regression.x[:, :used] / np.sqrt(variances[:used])
    skewed, flat = _pursue(white, regression.shares) @ white.T
    flat = _sharpen(regression.in_float32(), np.c_[flat, white[:, 0]].astype(np.float32))
    return {"skewed": skewed[:, None], "flat": flat.astype(float)}


def _pursue(white: Floats, shares: Floats) -> Floats:
    """Maximise E[x³] and E[log cosh 2x] over unit directions, by fixed points as in FastICA."""

    def unit(directions: Floats) -> Floats:
        return np.asarray(directions / (np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300))

    weighted = shares[:, None] * white
    columns = np.ascontiguousarray(white.T)
    flat = np.eye(min(_PURSUIT_STARTS, white.shape[1]), white.shape[1])
    skewed = unit(np.vstack([flat, (white**2).sum(1) @ weighted]))
    for _ in range(_PURSUIT_STEPS):
        skewed = unit((skewed @ columns) ** 2 @ weighted)
        slope = np.tanh(2 * flat @ columns)
        # Four fifths of Newton's correction: the whole of it also settles on peaked directions.
        flat = unit(slope @ weighted - 0.8 * (2 * (1 - slope**2) @ shares)[:, None] * flat)
    x = skewed @ columns
    y = 2 * flat @ columns
    return np.array(
        [skewed[((x * x * x) @ shares).argmax()], flat[(np.logaddexp(y, -y) @ shares).argmax()]]
    )


def _sharpen(regression: Regression, trials: Floats) -> Floats:
    """Refine each trial direction, and return the one that separates its clusters best.

    This alternates a one-dimensional mixture with a regression of its fitted means on all the
    axes. Each row's score leaves that row out. Otherwise, when p is large, a wrongly placed row
    pulls the direction its own way and never moves.
    """
    shares = regression.shares

    def standard(x: Floats) -> Floats:
        return np.ascontiguousarray((x / np.sqrt(shares @ x**2)).T)[:, None]

    def softmax(logits: Floats) -> Floats:
        # The floor keeps out subnormal numbers, which are slow.
        odds = np.exp(np.maximum(logits - logits.max(1, keepdims=True), -50))
        return np.asarray(odds / odds.sum(1, keepdims=True))

    # Each direction is tried with each number of clusters.
    counts = np.tile(_COUNTS, trials.shape[1])[:, None, None].astype(trials.dtype)
    clusters = np.arange(MAX_ON_ONE_AXIS, dtype=trials.dtype)[:, None]
    unused = np.where(clusters < counts, 0, -np.inf).astype(trials.dtype)
    with np.errstate(all="ignore"):
        x = standard(trials.repeat(len(_COUNTS), axis=1))
        memberships = softmax(unused - 20 * (x - 1.2 * (2 * clusters / (counts - 1) - 1)) ** 2)
        for _ in range(_SHARPENING_STEPS):
            sizes = (memberships @ shares + 1e-9)[..., None]
            means = ((memberships * x) @ shares)[..., None] / sizes
            variances = np.maximum(1 - (sizes * means**2).sum(1, keepdims=True), 1e-6)
            memberships = softmax(unused + np.log(sizes) - (x - means) ** 2 / (2 * variances))
            x = standard(regression.left_out((memberships * means).sum(1).T))
        log_ratios = (sizes * np.log(sizes)).sum(1).ravel() - np.log(variances).ravel() / 2
    best = x[np.nan_to_num(log_ratios, nan=-np.inf).argmax()].T
    return np.asarray(best) if np.isfinite(best).all() else trials[:, :1]
