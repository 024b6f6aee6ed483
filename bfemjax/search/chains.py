"""The search of `init="auto"`: many short chains on the sketch, and the best of each K goes on."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import count, islice
from typing import Any, NamedTuple

import numpy as np

from bfemjax.core import Config
from bfemjax.core.loop import exceeds_fisher
from bfemjax.engine.lanes import Lane, Outcome
from bfemjax.engine.rows import Rows, Sample
from bfemjax.engine.threads import in_parallel
from bfemjax.inputs import row_blocks
from bfemjax.prediction import memberships
from bfemjax.search.choice import Standing, judge, prefer
from bfemjax.search.kmeans import Labels, renumber
from bfemjax.search.problem import NO_START, Cell, Problem, Request
from bfemjax.search.sketch import AXES, BROAD, MOVES, STARTS, Sketch

_ITERATIONS = 20
# Under this many rows times clusters, threads spend longer passing Python's lock than working.
_THREADED_WORK = 2**14


class Trial(NamedTuple):
    """One K's chains on the sketch. `rivals` are the partitions that the others' starts led to.

    `reserves` are the other sound chains, the best first.
    """

    names: list[str]
    outcomes: list[Outcome]
    chosen: int
    standing: Standing
    rivals: Sequence[Labels]
    reserves: list[int]


def run_trials(problem: Request, sketch: Sketch, later: list[Lane]) -> dict[int, Trial]:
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
    engine.warm(later)
    sketch.prepare()
    widths = {k: max(AXES, -(-2 * k // AXES) * AXES) for k in problem.counts}
    tables = {
        width: engine.place_reduced("sketch", sketch.leading(width), problem.summary)
        for width in set(widths.values())
    }

    def lane(k: int, partition: Labels) -> Lane:
        return searching.lane(tables[widths[k]], Cell(k, Config.model, 0.0), partition)

    engine.warm([lane(k, NO_START) for k in problem.counts])
    n_starts = problem.n_init or len(STARTS + MOVES)
    plan, moves = _plan(n_starts, problem.seed), MOVES[: max(n_starts - len(STARTS), 0)]
    each = in_parallel if len(sketch.sources) * sum(problem.counts) > _THREADED_WORK else map
    lanes: dict[tuple[int, bytes], Lane] = {}
    standings: dict[tuple[int, bool, bytes], Standing] = {}
    ended: dict[Lane, tuple[Outcome, Standing]] = {}
    chains: dict[int, list[tuple[Outcome, Standing]]] = {k: [] for k in problem.counts}

    def record(chain: tuple[Lane, Outcome]) -> tuple[Lane, tuple[Outcome, Standing]]:
        """Judge a chain. Those that reach one partition get exactly one standing."""
        own, outcome = chain
        labels = renumber(outcome.labels)
        if (key := (own.n_clusters, outcome.sound, labels.tobytes())) not in standings:
            standings[key] = judge(sketch, labels, own.n_clusters, outcome.sound, [])
        return own, (outcome, standings[key])

    def run(jobs: list[Any], start: Callable[[Any], Labels]) -> None:
        """Add a chain for each job, whose first item is its K. Equal starts run once."""
        listed = []

        def fresh() -> Iterator[Lane]:
            for job, labels in zip(jobs, each(start, jobs), strict=True):
                if (key := (job[0], labels.tobytes())) not in lanes:
                    lanes[key] = lane(job[0], labels)
                    yield lanes[key]
                listed.append(lanes[key])

        ended.update(each(record, engine.run_as_made(fresh())))
        for own in listed:
            chains[own.n_clusters].append(ended[own])

    def leader(k: int) -> int:
        return prefer([standing for _, standing in chains[k]], sketch.rows.weights.sum())

    run([(k, *start) for k in chains for start in plan], lambda job: sketch.start(*job))
    leaders = {k: chains[k][leader(k)][0].labels for k in chains}
    run(
        [(k, name) for k in chains for name in moves],
        lambda job: sketch.move(leaders[job[0]], *job),
    )

    names, trials = [name for name, _ in plan] + list(moves), {}
    for k, found in chains.items():
        outcomes, chosen = [outcome for outcome, _ in found], leader(k)
        rivals = [o.labels for i, o in enumerate(outcomes) if i != chosen and names[i] in BROAD]
        scores = {own.score: i for i, (_, own) in enumerate(found) if own.sound}
        scores.pop(found[chosen][1].score, None)
        reserves = [scores[score] for score in sorted(scores, reverse=True)]
        trials[k] = Trial(names, outcomes, chosen, found[chosen][1], rivals, reserves)
    return trials


def _plan(n_starts: int, seed: int) -> list[tuple[str, int | None]]:
    """Return each start's name. Past the usual ones, the broad ones come again with other seeds."""
    more = ((BROAD[index % len(BROAD)], 1000 * (seed + 1) + index) for index in count())
    usual: list[tuple[str, int | None]] = [(name, None) for name in STARTS]
    return usual[:n_starts] + list(islice(more, max(n_starts - len(STARTS + MOVES), 0)))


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
