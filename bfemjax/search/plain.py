"""Plain models, with one Gaussian a cluster, fitted from a candidate's partition."""

from dataclasses import replace
from typing import Any

import numpy as np

from bfemjax.basics.blocks import row_blocks
from bfemjax.basics.levels import some
from bfemjax.basics.partitions import Labels, agreements
from bfemjax.core import Status
from bfemjax.engine.lanes import Outcome
from bfemjax.engine.placement import REDUCED_AXES, Reduced
from bfemjax.engine.threads import in_parallel
from bfemjax.graph.metric import WIDTH
from bfemjax.graph.moments import moments_of
from bfemjax.model.density import Density, memberships
from bfemjax.search.problem import Cell, Problem
from bfemjax.search.records import Candidate
from bfemjax.search.scene import Scene
from bfemjax.search.score import merit, on_survey
from bfemjax.search.tuning import TUNING

# A chain seldom converges in fewer.
_LEAST_ITERATIONS = 5
# An iteration costs K d², so a model with many clusters keeps only this many axes.
MOST_AXES = 64


def holds(scene: Scene, candidate: Candidate, labels: Labels, evident: bool) -> bool:
    """Tell whether a model's partition of the sample is a candidate's, or is as good.

    Fisher-EM can drift: on digits, a chain that starts from the true classes leaves them.
    """
    sketch = scene.sample.sketch
    if agreements([candidate.labels, labels], sketch.rows.weights)[0, 1] > TUNING.held:
        return True
    # A cut has the parts to fall back on, so only a chain is allowed the score's sampling error.
    error = TUNING.cohesion * len(labels) ** -0.5 if candidate.tree is None else 0
    return not evident and merit(sketch, labels) + error >= merit(sketch, candidate.labels)


def may_hold(scene: Scene, candidate: Candidate, evident: bool) -> bool:
    """Tell whether Gaussians of one shape hold a cut. If not, a chain is not worth its time."""
    rows = scene.survey.sketch.rows
    pulls, offsets = moments_of(scene.x, rows.weights, on_survey(scene, candidate)).linear_rule()
    return holds(scene, candidate, (scene.x[scene.places] @ pulls + offsets).argmax(1), evident)


def needs_a_sample(problem: Problem, scene: Scene) -> bool:
    """Tell whether the table is too long or too wide to compare every cell on."""
    n_rows, n_columns = problem.rows.values.shape
    is_wide = min(n_rows, n_columns) > max(REDUCED_AXES, 2 * problem.counts[-1])
    return not problem.exact and (is_wide or not scene.sample.complete)


def compare(
    problem: Problem, scene: Scene, jobs: list[tuple[Candidate, Cell]], iterations: int
) -> list[tuple[Outcome, Labels]]:
    """Fit each cell from its candidate. Return the outcomes, and their partitions of the sample."""
    if not jobs:
        return []
    sampled = needs_a_sample(problem, scene)
    if sampled:
        table = problem.engine.place_reduced(
            "sample", _sample_rows(problem, scene), problem.summary
        )
        table = problem.in_one_size(table)
        starts = {id(candidate): candidate.labels for candidate, _ in jobs}
    else:
        table = problem.table
        candidates = {id(candidate): candidate for candidate, _ in jobs}
        starts = {key: on_table(problem, scene, own) for key, own in candidates.items()}
    lanes = [problem.lane(table, cell, starts[id(own)], max_iter=iterations) for own, cell in jobs]
    outcomes = problem.engine.run(lanes)
    return [(o, o.labels if sampled else scene.sample.gather(o.labels)) for o in outcomes]


def _sample_rows(problem: Problem, scene: Scene) -> Reduced:
    """Return the sample as it was recorded. For the vote, it is in the chains' own few axes."""
    rows = scene.sample.given
    if problem.strict or rows.levels is not None or rows.basis is None:
        return rows
    basis: Any = scene.sample.sketch.leading(TUNING.axes).basis
    return rows._replace(coordinates=rows.coordinates @ (rows.basis.T @ basis), basis=basis)


def finish(
    problem: Problem, scene: Scene, candidate: Candidate, cell: Cell, max_iter: int
) -> tuple[Outcome, Labels, bool, str]:
    """Run a cell to its end: on all the rows if there is time, or else on the survey.

    Return the outcome, its partition of the sample, whether it ran on the survey, and "time" if
    that cut it short.
    """
    k = cell.n_clusters
    if k - 1 > MOST_AXES and problem.config.latent_dim is None:
        problem = replace(problem, config=replace(problem.config, latent_dim=MOST_AXES))
    limit = max_iter if problem.strict or problem.exact else problem.affordable(k)
    if limit < min(_LEAST_ITERATIONS, max_iter):
        rows = scene.survey.given.leading(WIDTH)
        table = problem.engine.place_reduced("survey", rows, problem.summary)
        lane = problem.lane(table, cell, on_survey(scene, candidate), max_iter=max_iter)
        (outcome,) = problem.engine.run([lane])
        return outcome, outcome.labels[scene.places], True, ""
    table = (
        replace(problem.table, sizes={k: k})
        if problem.table.large or problem.exact
        else problem.table
    )
    start = on_table(problem, scene, candidate)
    (outcome,) = problem.engine.run(
        [problem.lane(table, cell, start, max_iter=min(limit, max_iter))]
    )
    is_cut_short = limit < max_iter and outcome.code == Status.MAX_ITER
    return outcome, scene.sample.gather(outcome.labels), False, "time" * is_cut_short


def on_table(problem: Problem, scene: Scene, candidate: Candidate) -> Labels:
    """Return the partition of all the rows that a candidate stands for."""
    survey = scene.survey
    labels = np.zeros(len(problem.rows.weights), np.int16)
    has_density = candidate.outcome is not None and candidate.outcome.usable
    if (
        survey.complete
        and survey.inverse is not None
        and (scene.sample is survey or not has_density)
    ):
        labels[survey.drawn.index] = on_survey(scene, candidate)[survey.inverse[survey.drawn.mine]]
        return labels

    if candidate.outcome is not None and has_density:
        concentrations = candidate.outcome.concentrations
        density = Density(candidate.outcome, problem.summary.n_features, False, concentrations)

        def classify(block: slice) -> Labels:
            rows = problem.summary.standardize(problem.rows.values[block])
            return memberships([density], rows, some(problem.rows.levels, block))[0].argmax(1)
    else:
        x, _, weights, _, basis, _ = survey.sketch.rows.leading(WIDTH)
        pulls, offsets = moments_of(x, weights, on_survey(scene, candidate)).linear_rule()
        pulls = np.asarray(basis) @ pulls

        def classify(block: slice) -> Labels:
            rows = problem.joint.summary.standardize(problem.joint.rows.values[block])
            return np.asarray((rows @ pulls + offsets).argmax(1))

    blocks = list(row_blocks(*problem.joint.rows.values.shape))
    for block, found in zip(blocks, in_parallel(classify, blocks), strict=True):
        labels[block] = found
    return labels
