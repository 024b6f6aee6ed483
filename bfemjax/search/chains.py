"""The search of `init="auto"`: many short chains on the sketch, and the best of each K goes on."""

from dataclasses import replace
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from bfemjax.core import Config
from bfemjax.core.loop import exceeds_fisher
from bfemjax.engine.lanes import Lane, Outcome
from bfemjax.engine.rows import Rows, Sample
from bfemjax.engine.threads import in_parallel
from bfemjax.inputs import row_blocks
from bfemjax.prediction import memberships
from bfemjax.search.choice import Standing, judge, prefer
from bfemjax.search.kmeans import Labels
from bfemjax.search.problem import NO_START, Cell, Problem
from bfemjax.search.sketch import AXES, BROAD, STARTS, Sketch

_ITERATIONS = 40


class Trial(NamedTuple):
    """One K's chains on the sketch. `rivals` are the partitions that the others' starts led to."""

    names: list[str]
    outcomes: list[Outcome]
    chosen: int
    standing: Standing
    rivals: list[Labels]


def run_trials(problem: Problem, sketch: Sketch, later: list[Lane]) -> dict[int, Trial]:
    """Run every start for every K. The programs of the `later` lanes are got ready meanwhile."""
    engine, config = problem.engine, problem.config
    # The search only has to find partitions, so it is the same whatever is then fitted.
    searching = replace(
        problem,
        config=Config(
            shrinkage=config.shrinkage,
            latent_dim=None if exceeds_fisher(config) else config.latent_dim,
            max_iter=min(config.max_iter, _ITERATIONS),
        ),
    )
    widths = {k: max(AXES, -(-2 * k // AXES) * AXES) for k in problem.counts}
    tables = {
        width: engine.place_reduced("sketch", sketch.leading(width), problem.summary)
        for width in set(widths.values())
    }

    def lane(k: int, partition: Labels) -> Lane:
        return searching.lane(tables[widths[k]], Cell(k, Config.model, 0.0), partition)

    engine.warm([lane(k, NO_START) for k in problem.counts] + later)
    plan = _plan(problem.n_init or len(STARTS), problem.seed)
    jobs = [(k, *start) for k in problem.counts for start in plan]
    sketch.prepare()
    distinct: dict[tuple[int, bytes], Lane] = {}
    lanes = [
        distinct.setdefault((k, partition.tobytes()), lane(k, partition))
        for (k, *_), partition in zip(jobs, in_parallel(lambda job: sketch.start(*job), jobs), strict=True)
    ]
    finished = iter(engine.run(lanes))
    results = [(k, list(islice(finished, len(plan)))) for k in problem.counts]
    names = [name for name, _ in plan]
    return {k: _compare(sketch, k, names, outcomes) for k, outcomes in results}


def _plan(n_starts: int, seed: int) -> list[tuple[str, int | None]]:
    """Return each start's name. Past the usual ones, the broad ones come again with other seeds."""
    more = ((BROAD[index % len(BROAD)], 1000 * (seed + 1) + index) for index in count())
    usual: list[tuple[str, int | None]] = [(name, None) for name in STARTS]
    return usual[:n_starts] + list(islice(more, max(n_starts - len(STARTS), 0)))


def _compare(sketch: Sketch, k: int, names: list[str], outcomes: list[Outcome]) -> Trial:
    standings = [judge(sketch, outcome.labels, k, outcome.sound, []) for outcome in outcomes]
    chosen = prefer(standings, sketch.rows.weights.sum())
    rivals = [o.labels for i, o in enumerate(outcomes) if i != chosen and names[i] in BROAD]
    return Trial(names, outcomes, chosen, standings[chosen], rivals)


def spread(
    problem: Problem, outcomes: list[Outcome], rows: Rows, sample: Sample, sketch: Sketch
) -> list[Labels]:
    """Carry chains on the sketch over to some rows: as they are, if the sketch has them all."""
    if not (sample.complete and rows is problem.rows):
        return assign(problem, outcomes, rows)
    labels = np.zeros((len(outcomes), len(rows.weights)), np.int16)
    labels[:, sample.index] = [o.labels[sketch.inverse[sample.mine]] for o in outcomes]
    return list(labels)


def assign(problem: Problem, outcomes: list[Outcome], rows: Rows) -> list[Labels]:
    """Return each row's most probable cluster under each chain."""
    labels, summary = np.zeros((len(outcomes), len(rows.weights)), np.int16), problem.summary

    def visit(block: slice) -> None:
        values = summary.standardize(rows.values[block])
        for index, outcome in enumerate(outcomes):
            if outcome.usable:
                labels[index, block] = memberships(outcome, values, summary.n_features).argmax(1)

    list(in_parallel(visit, row_blocks(*rows.values.shape)))
    return list(labels)
