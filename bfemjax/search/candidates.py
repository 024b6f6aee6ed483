"""Each K's best chain starts every cell on the table itself, and the winner is finished."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bfemjax.engine.lanes import Outcome
from bfemjax.engine.placement import REDUCED_AXES, Placed, reduce
from bfemjax.engine.sampling import Rows
from bfemjax.engine.threads import in_parallel
from bfemjax.inputs import row_blocks
from bfemjax.prediction import memberships
from bfemjax.search.chains import leader
from bfemjax.search.choice import choose
from bfemjax.search.kmeans import Labels
from bfemjax.search.problem import Problem
from bfemjax.search.records import Candidate, Chain, Choice
from bfemjax.search.sketch import Sketch
from bfemjax.search.standing import judge
from bfemjax.search.starts import BROAD

# The least rows on which candidates are compared, and the least for each cluster.
_ROWS, _ROWS_PER_CLUSTER = 4096, 100
# Candidates start where the sketch's chain ended, so a few iterations tell them apart.
_TRIAL_ITERATIONS = 10
_RESERVES = 3


class Arena(NamedTuple):
    """The rows on which candidates are compared: all of them, or for a large table a sample."""

    table: Placed
    rows: Rows


def _arena(problem: Problem) -> Arena:
    engine, size = problem.engine, max(_ROWS, _ROWS_PER_CLUSTER * problem.counts[-1])
    axes = max(REDUCED_AXES, 2 * problem.counts[-1])
    long = engine.total(np.count_nonzero(problem.rows.weights)) > 2 * size
    wide = problem.table.n_columns > axes
    if len(problem.cells) == 1 or problem.exact or not (long or wide or problem.table.large):
        return Arena(problem.table, problem.rows)
    rows = engine.draw(problem.rows, size, problem.seed).rows
    reduced = reduce(rows, problem.summary, axes)
    return Arena(engine.place_reduced("sample", reduced, problem.summary), rows)


def compare(
    problem: Problem, sketch: Sketch, chains: dict[int, list[Chain]]
) -> tuple[Arena, list[Candidate]]:
    """Fit every cell from the best chain of its K."""
    arena, leaders = _arena(problem), {k: leader(own) for k, own in chains.items()}
    candidates = [
        Candidate(cell, chains[cell.n_clusters], leaders[cell.n_clusters]) for cell in problem.cells
    ]
    return arena, candidates


def _limit(problem: Problem) -> int:
    full = problem.config.max_iter
    return min(full, _TRIAL_ITERATIONS) if problem.scored else full


def _go_on(
    problem: Problem, sketch: Sketch, arena: Arena, candidates: list[Candidate], max_iter: int
) -> list[Candidate]:
    """Run candidates in the arena, from where their chains on the sketch ended."""
    ends = {candidate.cell.n_clusters: candidate.outcome for candidate in candidates}
    starts = dict(zip(ends, _spread(problem, sketch, list(ends.values()), arena.rows), strict=True))
    lanes = [
        problem.lane(arena.table, cell, starts[cell.n_clusters], max_iter=max_iter)
        for cell, _, _ in candidates
    ]
    continued = []
    for candidate, outcome in zip(candidates, problem.engine.run(lanes), strict=True):
        standing = candidate.standing
        if problem.scored:
            labels = _on_sketch(problem, sketch, arena, outcome)
            k = candidate.cell.n_clusters
            standing = judge(sketch, labels, k, outcome.sound, _rivals(candidate))
        continued.append(candidate.continued(outcome, standing))
    return continued


def settle(problem: Problem, sketch: Sketch, arena: Arena, waiting: list[Candidate]) -> Choice:
    """Choose after a brief trial. A leader that was cut short runs to its end, and may lose."""
    brief, full = _limit(problem), problem.config.max_iter
    total = float(np.asarray(arena.table.data.total))
    candidates, ended = _go_on(problem, sketch, arena, waiting, brief), set()
    while True:
        choice = choose(problem, candidates, total)
        index = choice.by_k[choice.best.cell.n_clusters]
        cut_short = brief < full and choice.best.outcome.n_iter >= brief and index not in ended
        if not cut_short or arena.table is not problem.table:
            break
        (candidates[index],) = _go_on(problem, sketch, arena, [waiting[index]], full)
        ended.add(index)
    if len(candidates) == 1 and not choice.best.outcome.sound:
        # A cluster that barely held on the sketch can empty on the table.
        for reserve in _reserves(waiting[0]):
            (other,) = _go_on(problem, sketch, arena, [waiting[0]._replace(chosen=reserve)], full)
            if other.outcome.sound:
                best = choice.best._replace(chosen=reserve).continued(*other.chains[reserve][1:])
                choice = choice._replace(candidates=[best], best=best)
                break
    return choice._replace(sampled=total < problem.summary.total)


def finish(problem: Problem, sketch: Sketch, arena: Arena, choice: Choice) -> Choice:
    """Run the winner on all the rows, if it has only seen a sample."""
    best, whole = choice.best, problem.table
    if arena.table is whole:
        return choice
    if whole.sizes:
        whole = replace(whole, sizes={best.cell.n_clusters: best.cell.n_clusters})
    (start,) = _assign(problem, [best.outcome], problem.rows)
    (outcome,) = problem.engine.run([problem.lane(whole, best.cell, start)])
    return choice._replace(best=best.continued(outcome, best.standing))


def _rivals(candidate: Candidate) -> list[Labels]:
    """Return the partitions that the other broad starts led to."""
    others = (chain for index, chain in enumerate(candidate.chains) if index != candidate.chosen)
    return [chain.outcome.labels for chain in others if chain.name in BROAD]


def _reserves(candidate: Candidate) -> list[int]:
    """Return the positions of the next best sound chains, one for each partition."""
    scores = {c.standing.score: i for i, c in enumerate(candidate.chains) if c.standing.sound}
    scores.pop(candidate.standing.score, None)
    return [scores[score] for score in sorted(scores, reverse=True)[:_RESERVES]]


def _on_sketch(problem: Problem, sketch: Sketch, arena: Arena, outcome: Outcome) -> Labels:
    if arena.rows is problem.rows:
        return sketch.gather(sketch.sample.pick(outcome.labels))
    return sketch.gather(_assign(problem, [outcome], sketch.sample.rows)[0])


def _spread(problem: Problem, sketch: Sketch, outcomes: list[Outcome], rows: Rows) -> list[Labels]:
    """Carry chains on the sketch over to some rows: as they are, if the sketch has them all."""
    sample = sketch.sample
    if not (sample.complete and rows is problem.rows):
        return _assign(problem, outcomes, rows)
    labels = np.zeros((len(outcomes), len(rows.weights)), np.int16)
    labels[:, sample.index] = [o.labels[sketch.inverse[sample.mine]] for o in outcomes]
    return list(labels)


def _assign(problem: Problem, outcomes: list[Outcome], rows: Rows) -> list[Labels]:
    """Return each row's most probable cluster under each chain."""
    labels, summary = np.zeros((len(outcomes), len(rows.weights)), np.int16), problem.summary

    def visit(block: slice) -> None:
        values = summary.standardize(rows.values[block])
        for index, outcome in enumerate(outcomes):
            if outcome.usable:
                labels[index, block] = memberships(outcome, values, summary.n_features).argmax(1)

    list(in_parallel(visit, row_blocks(*rows.values.shape)))
    return list(labels)
