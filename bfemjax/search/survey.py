"""The survey: a large sample's distinct rows, and the way from those back to the table."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats, distinct_rows, row_blocks, some_of_each
from bfemjax.basics.levels import some
from bfemjax.basics.partitions import Labels
from bfemjax.engine.lanes import Outcome
from bfemjax.engine.placement import REDUCED_AXES, Reduced, project_rows, reduce
from bfemjax.engine.sampling import Sample
from bfemjax.engine.summary import Summary
from bfemjax.engine.threads import in_parallel
from bfemjax.graph.tree import AXES
from bfemjax.model.density import Density, memberships
from bfemjax.search.coded import without_codes
from bfemjax.search.problem import Problem
from bfemjax.search.sketch import Sketch, in_own_axes

ROWS_PER_CLUSTER = 40
_LEAST_COPIES = 5


class Survey(NamedTuple):
    """A sample of the table, ready to be searched.

    Attributes:
        sketch: Its distinct rows, with coded columns as the others predict them.
        given: The same rows as they are, for a model to be fitted to.
        sources: Which of the sample's rows each one is.
        inverse: Each sampled row's place in the sketch, unless some have none.
    """

    sketch: Sketch
    given: Reduced
    sample: Sample
    sources: NDArray[np.int64]
    inverse: NDArray[np.int64] | None

    @property
    def complete(self) -> bool:
        """Whether every row of the table is in the sketch."""
        return self.sample.complete and self.inverse is not None

    def gather(self, labels: Labels) -> Labels:
        """Return labels of the table's rows as labels of the sketch's."""
        return self.sample.pick(labels)[self.sources]

    def thinned(self, groups: Labels, size: int, summary: Summary) -> "Survey":
        """Return a survey of about `size` of these rows, with some of every group."""
        if size >= len(groups):
            return self
        index = some_of_each(groups, size, self.sketch.seed)
        sketch = self.sketch.thinned(index, summary, self.sketch.seed)
        index = index[sketch.order]
        return Survey(sketch, self.given.take(index), self.sample, self.sources[index], None)


@dataclass(frozen=True)
class _Projected:
    """A table whose rows are read as their norms and coordinates, so that a sample is small."""

    values: Any
    summary: Summary
    basis: Floats

    def __getitem__(self, index: NDArray[np.int64]) -> Floats:
        return project_rows(self.values, index, self.summary, self.basis)


def take_survey(problem: Problem, size: int, favoured: Any = None) -> Survey:
    """Sample `size` rows and any that are `favoured`, and sketch the distinct ones."""
    if problem.rows.levels is not None:
        return _with_categories(problem, take_survey(problem.joint, size, favoured))
    summary, coded = problem.summary, len(problem.coded) > 0
    basis = summary.leading(max(REDUCED_AXES, 2 * problem.counts[-1]))
    bases = [basis, without_codes(basis, summary, problem.coded)] if coded else [basis]
    table = replace(problem.rows, values=_Projected(problem.rows.values, summary, np.hstack(bases)))
    sample = problem.engine.draw(table, size, problem.seed, favoured)
    values, known = sample.rows.values, sample.rows.known
    # Copies of a row can be rounded differently as they are projected, but only in the last digits.
    coarse = (values[:, 1 : 1 + AXES] / summary.variances.sum() ** 0.5).astype(np.float32)
    first, inverse = distinct_rows(coarse if known is None else np.c_[coarse, known])
    weights = np.bincount(inverse, sample.rows.weights).astype(float)
    coordinates = np.hsplit(values[:, 1:], len(bases))
    points = _points(coordinates[-1][first, :AXES], weights)
    index = np.repeat(np.arange(len(first)), points)
    given = Reduced(coordinates[0], values[:, 0], sample.rows.weights, known, basis)
    given = given.take(first[index])._replace(weights=(weights / points)[index])
    rows = with_coordinates(given, coordinates[1][first[index]], bases[1]) if coded else given
    # The sample is kept only to say which rows it has.
    sample = replace(sample, rows=replace(sample.rows, values=None))
    del values, coordinates
    whole = sample.complete and not coded and weights.sum() == summary.total
    sketch = Sketch.of(rows if whole else in_own_axes(rows), summary, problem.seed)
    places = np.argsort(sketch.order)[np.searchsorted(index, inverse)]
    return Survey(sketch, given.take(sketch.order), sample, first[index][sketch.order], places)


def _with_categories(problem: Problem, joint: Survey) -> Survey:
    """Return a survey of the joint view, whose `given` rows are the numbers and the levels."""
    rows = problem.rows.take(joint.sample.index[joint.sources])
    rows = replace(rows, weights=joint.given.weights)
    given = reduce(rows, problem.summary, REDUCED_AXES)
    return joint._replace(sketch=replace(joint.sketch, mixed=given), given=given)


def with_coordinates(rows: Reduced, x: Floats, basis: Floats) -> Reduced:
    """Return rows with other coordinates. What those leave out stays in the norms, as noise."""
    before = rows.coordinates
    norms = rows.norms + (x**2 - before**2 + (before - x) ** 2).sum(1)
    return rows._replace(coordinates=x, norms=norms, basis=basis)


def _points(x: Floats, weights: Floats) -> Labels:
    """Say how many points each distinct row makes: one, but several for copies far from the rest.

    Those are a cluster, and as one point they would have no neighbour, nor hold when left out.
    """
    copies, norms = weights / np.median(weights), np.einsum("ij,ij->i", x, x)
    heavy = np.flatnonzero(copies >= _LEAST_COPIES)[:REDUCED_AXES]
    squares = norms[heavy, None] + norms - 2 * x[heavy] @ x.T
    squares[np.arange(len(heavy)), heavy] = np.inf
    apart, points = heavy[squares.min(1) > 4 * np.median(norms)], np.ones(len(x), int)
    points[apart] = np.minimum(copies[apart], 2 * _LEAST_COPIES)
    return points


def density_of_chain(outcome: Outcome, summary: Summary) -> Density:
    """Return the density that a chain ended with."""
    return Density(outcome, summary.n_features, concentrations=outcome.concentrations)


def carry_over(problem: Problem, survey: Survey, outcomes: list[Outcome]) -> list[Labels]:
    """Return the partition of all the rows that each chain on the survey stands for."""
    rows, summary, sample = problem.rows, problem.summary, survey.sample
    labels = np.zeros((len(outcomes), len(rows.weights)), np.int16)
    if survey.complete and survey.inverse is not None:
        labels[:, sample.index] = [o.labels[survey.inverse[sample.mine]] for o in outcomes]
        return list(labels)
    usable = [index for index, outcome in enumerate(outcomes) if outcome.usable]
    densities = [density_of_chain(outcomes[index], summary) for index in usable]

    def visit(block: slice) -> None:
        taus = memberships(
            densities, summary.standardize(rows.values[block]), some(rows.levels, block)
        )
        for index, tau in zip(usable, taus, strict=True):
            labels[index, block] = tau.argmax(1)

    list(in_parallel(visit, row_blocks(*problem.joint.rows.values.shape)))
    return list(labels)
