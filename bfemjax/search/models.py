"""The two kinds of model that can be fitted from a candidate's partition.

One has a Gaussian for each cluster. The other has a Gaussian for each component of a tree, so that
a cluster, as a sum of components, can have any shape.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bfemjax.core import Config, Status
from bfemjax.model.density import Density, memberships
from bfemjax.numerics.arrays import row_blocks, some
from bfemjax.numerics.partitions import Labels
from bfemjax.runtime.chains import Chain, Outcome
from bfemjax.runtime.machine import in_parallel
from bfemjax.runtime.placement import PROJECTED_AXES, ProjectedRows
from bfemjax.search.context import SearchContext
from bfemjax.search.graph import WIDTH
from bfemjax.search.problem import USUAL_CLUSTERS, Candidate, ModelSpec, Problem
from bfemjax.search.score import on_subsample
from bfemjax.search.tree import MAX_COMPONENTS, Tree, moments_of
from bfemjax.search.tuning import TUNING

# A chain seldom converges in fewer.
_LEAST_ITERATIONS = 5
# An iteration costs K d², so a model with many clusters keeps only this many axes.
MOST_AXES = 64

# The few shapes to which the fit is padded, so that most tables share one program.
_LEAST_ROWS = 4096
_WIDTHS = (8, 16, WIDTH)
_SIZES = (128, 192, MAX_COMPONENTS)


class Ending(NamedTuple):
    """A chain's outcome and its partition of the sample, with two fields of `FittedModel`."""

    outcome: Outcome
    labels: Labels
    sampled: bool = False
    stopped: str = ""


def by_linear_rule(context: SearchContext, candidate: Candidate) -> Labels:
    """Return the sample's partition under the linear rule that imitates a candidate."""
    weights = context.subsample.pcs.rows.weights
    pulls, offsets = moments_of(context.x, weights, on_subsample(context, candidate)).linear_rule()
    return np.asarray((context.x[context.places] @ pulls + offsets).argmax(1))


def needs_a_sample(problem: Problem, context: SearchContext) -> bool:
    """Tell whether the table is too long or too wide to compare every specification on."""
    n_rows, n_columns = problem.rows.values.shape
    is_wide = min(n_rows, n_columns) > max(PROJECTED_AXES, 2 * problem.counts[-1])
    return not problem.exact and (is_wide or not context.sample.complete)


def fit_on_sample(
    problem: Problem,
    context: SearchContext,
    jobs: list[tuple[Candidate, ModelSpec]],
    iterations: int,
) -> list[tuple[Outcome, Labels]]:
    """Fit each specification from its candidate. Return the outcomes and the sample's labels."""
    if not jobs:
        return []
    sampled = needs_a_sample(problem, context)
    if sampled:
        table = problem.runtime.place_projected(
            "sample", _sample_rows(problem, context), problem.summary, rough=not problem.strict
        )
        table = problem.in_one_size(table)
        starts = {id(candidate): candidate.labels for candidate, _ in jobs}
    else:
        table = problem.table
        candidates = {id(candidate): candidate for candidate, _ in jobs}
        starts = {key: on_table(problem, context, own) for key, own in candidates.items()}
    chains = [
        problem.chain(table, spec, starts[id(own)], max_iter=iterations) for own, spec in jobs
    ]
    outcomes = problem.runtime.run(chains)
    return [(o, o.labels if sampled else context.sample.gather(o.labels)) for o in outcomes]


def _sample_rows(problem: Problem, context: SearchContext) -> ProjectedRows:
    """Return the sample as it was recorded. For the vote, it is in the chains' own few axes."""
    rows = context.sample.given
    if problem.strict or rows.levels is not None or rows.basis is None:
        return rows
    basis: Any = context.sample.pcs.leading(TUNING.axes).basis
    return rows._replace(coordinates=rows.coordinates @ (rows.basis.T @ basis), basis=basis)


def fit_to_convergence(
    problem: Problem, context: SearchContext, candidate: Candidate, spec: ModelSpec, max_iter: int
) -> Ending:
    """Fit a specification fully: on all the rows if there is time, or else on the subsample."""
    k = spec.n_clusters
    # Asked first, since the limit on the axes would look like an option that the user had named.
    is_literal = problem.is_literal
    if k - 1 > MOST_AXES and problem.config.latent_dim is None:
        problem = replace(problem, config=replace(problem.config, latent_dim=MOST_AXES))
    limit = max_iter if is_literal else problem.affordable(k)
    if limit < min(_LEAST_ITERATIONS, max_iter):
        rows = context.subsample.given.leading(WIDTH)
        table = problem.runtime.place_projected("subsample", rows, problem.summary)
        chain = problem.chain(table, spec, on_subsample(context, candidate), max_iter=max_iter)
        (outcome,) = problem.runtime.run([chain])
        return Ending(outcome, outcome.labels[context.places], sampled=True)
    table = problem.table
    if table.large or problem.exact:
        table = replace(table, sizes={k: k})
    start = on_table(problem, context, candidate)
    (outcome,) = problem.runtime.run(
        [problem.chain(table, spec, start, max_iter=min(limit, max_iter))]
    )
    is_cut_short = limit < max_iter and outcome.code == Status.MAX_ITER
    return Ending(outcome, context.sample.gather(outcome.labels), stopped="time" * is_cut_short)


def on_table(problem: Problem, context: SearchContext, candidate: Candidate) -> Labels:
    """Return the partition of all the rows that a candidate stands for."""
    subsample = context.subsample
    labels = np.zeros(len(problem.rows.weights), np.int16)
    has_density = candidate.outcome is not None and candidate.outcome.usable
    if (
        subsample.complete
        and subsample.inverse is not None
        and (context.sample is subsample or not has_density)
    ):
        labels[subsample.drawn.index] = on_subsample(context, candidate)[
            subsample.inverse[subsample.drawn.mine]
        ]
        return labels

    if candidate.outcome is not None and has_density:
        concentrations = candidate.outcome.concentrations
        density = Density(candidate.outcome, problem.summary.n_features, False, concentrations)

        def classify(block: slice) -> Labels:
            rows = problem.summary.standardize(problem.rows.values[block])
            return memberships([density], rows, some(problem.rows.levels, block))[0].argmax(1)
    else:
        x, _, weights, _, basis, _ = subsample.pcs.rows.leading(WIDTH)
        pulls, offsets = moments_of(x, weights, on_subsample(context, candidate)).linear_rule()
        pulls = np.asarray(basis) @ pulls

        def classify(block: slice) -> Labels:
            rows = problem.joint.summary.standardize(problem.joint.rows.values[block])
            return np.asarray((rows @ pulls + offsets).argmax(1))

    blocks = list(row_blocks(*problem.joint.rows.values.shape))
    for block, found in zip(blocks, in_parallel(classify, blocks), strict=True):
        labels[block] = found
    return labels


def _components_chain(problem: Problem, context: SearchContext, tree: Tree) -> Chain:
    """Return a chain that estimates each component from its own rows, and does not iterate.

    Iterations would draw the components away from the graph's borders.
    """
    rows = context.subsample.given.leading(WIDTH)._replace(known=None)
    n_components = len(tree.cuts)
    n_rows, n_axes = rows.coordinates.shape
    height = max(1 << (n_rows - 1).bit_length(), _LEAST_ROWS)
    width = next(width for width in _WIDTHS if n_axes <= width)
    table = problem.runtime.place_projected("parts", rows, problem.summary, (height, width))
    table = replace(
        table, sizes={n_components: next(size for size in _SIZES if n_components <= size)}
    )
    config = Config(
        shrinkage=TUNING.component_shrinkage,
        latent_dim=TUNING.axes,
        covariance_prior=min(TUNING.axes, n_components - 1, problem.summary.max_dim) + 2,
        max_iter=0,
    )
    return Chain(table, config, n_components, tree.components)


def warm_components(problem: Problem, context: SearchContext) -> None:
    """Start to compile the components' program, if some K is sure to need it."""
    if problem.allows_components and problem.counts[-1] > USUAL_CLUSTERS:
        problem.runtime.warm([_components_chain(problem, context, context.trees[0])])


def fit_components(problem: Problem, context: SearchContext, tree: Tree) -> Outcome:
    """Fit the components. Their rows are fixed, so the estimates are final. Some may be empty."""
    (components,) = problem.runtime.run([_components_chain(problem, context, tree)])
    return components._replace(code=Status.CONVERGED, collapsed=np.zeros(len(tree.cuts), bool))
