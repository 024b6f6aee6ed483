"""The search from end to end: try on the sketch, compare the candidates, finish the winner."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bfemjax.engine.placement import REDUCED_AXES, Placed, reduce
from bfemjax.engine.rows import Rows, Sample
from bfemjax.search.chains import assign, run_trials, spread
from bfemjax.search.choice import Standing, icl_holds, judge
from bfemjax.search.kmeans import Labels
from bfemjax.search.problem import NO_START, Candidate, Problem
from bfemjax.search.ranking import Ranking, automatically, by_criterion
from bfemjax.search.sketch import Sketch
from bfemjax.search.starting import from_named_starts

# The least rows of a sample, and the least for each cluster.
_SKETCH_ROWS = 2048, 40
_COMPARED_ROWS = 4096, 100
# The sketch's rows times the number of K. Few K leave time for a larger, steadier sample.
_SKETCH_WORK = 8192
# Candidates start where the sketch's chain ended, so a few iterations tell them apart.
_TRIAL_ITERATIONS = 10
_RESERVES = 3


class Found(NamedTuple):
    """The candidates as they were compared, and the best as it was finished on all the rows."""

    candidates: list[Candidate]
    standings: list[Standing] | None
    ranking: Ranking
    best: Candidate
    n_compared: float


def search(problem: Problem) -> Found:
    """Fit every candidate, and rank them."""
    scored = problem.criterion == "auto" and len(problem.cells) > 1
    if problem.init == "auto":
        return _from_the_sketch(problem, scored)
    candidates, standings, total = from_named_starts(problem), None, problem.summary.total
    if scored:
        sample, sketch = _sketch(problem)
        standings = []
        for candidate in candidates:
            found = [sketch.gather(sample.pick(o.labels)) for o in candidate.outcomes]
            own, k = found.pop(candidate.chosen), candidate.cell.n_clusters
            standings.append(judge(sketch, own, k, candidate.outcome.sound, found))
        isotropic = icl_holds(problem.summary, standings)
        ranking = automatically(candidates, standings, isotropic, sketch.rows.weights.sum(), total)
    else:
        ranking = by_criterion(candidates, _named(problem), total)
    return Found(candidates, standings, ranking, candidates[ranking.best], total)


def _named(problem: Problem) -> str:
    return "icl" if problem.criterion == "auto" else problem.criterion


def _size(problem: Problem, rule: tuple[int, int]) -> int:
    return max(rule[0], rule[1] * problem.counts[-1])


def _sketch(problem: Problem) -> tuple[Sample, Sketch]:
    size = max(_size(problem, _SKETCH_ROWS), _SKETCH_WORK // len(problem.counts))
    sample = problem.engine.draw(problem.rows, size, problem.seed)
    return sample, Sketch.of(sample, problem.summary, problem.counts[-1], problem.seed)


def _arena(problem: Problem) -> tuple[Placed, Rows]:
    """Return the table on which candidates are compared: the whole, or for a large one a sample."""
    engine, size = problem.engine, _size(problem, _COMPARED_ROWS)
    long = engine.total(np.count_nonzero(problem.rows.weights)) > 2 * size
    wide = problem.table.n_columns > max(REDUCED_AXES, 2 * problem.counts[-1])
    if len(problem.cells) == 1 or problem.exact or not (long or wide or problem.table.large):
        return problem.table, problem.rows
    rows = engine.draw(problem.rows, size, problem.seed).rows
    reduced = reduce(rows, problem.summary, max(REDUCED_AXES, 2 * problem.counts[-1]))
    return engine.place_reduced("sample", reduced, problem.summary), rows


def _from_the_sketch(problem: Problem, scored: bool) -> Found:
    engine, cells, (table, rows) = problem.engine, problem.cells, _arena(problem)
    later = [problem.lane(table, cell, NO_START) for cell in cells]
    sample, sketch = _sketch(problem)
    if rows is problem.rows:
        # Only the sample's places are needed from here, and a copy of wide rows is large.
        sample = replace(sample, rows=sample.rows.take(sample.index[:0]))
    trials = run_trials(problem, sketch, later)
    winners = [trial.outcomes[trial.chosen] for trial in trials.values()]
    starts = dict(zip(trials, spread(problem, winners, rows, sample, sketch), strict=True))
    candidates = [Candidate(cell, *trials[cell.n_clusters][:3]) for cell in cells]
    standings = [trials[cell.n_clusters].standing for cell in cells]
    isotropic, total = icl_holds(problem.summary, standings), float(np.asarray(table.data.total))

    def on_sketch(candidate: Candidate) -> Labels:
        outcome = candidate.outcome
        if rows is problem.rows:
            return sketch.gather(sample.pick(outcome.labels))
        return sketch.gather(assign(problem, [outcome], sample.rows)[0])

    full = problem.config.max_iter
    brief = min(full, _TRIAL_ITERATIONS) if scored else full
    limits = dict.fromkeys(range(len(cells)), brief)
    done: set[int] = set()
    while limits:
        lanes = [
            problem.lane(table, cells[index], starts[cells[index].n_clusters], max_iter=limit)
            for index, limit in limits.items()
        ]
        for index, outcome in zip(limits, engine.run(lanes), strict=True):
            candidates[index], k = candidates[index].continued(outcome), cells[index].n_clusters
            if scored:
                labels = on_sketch(candidates[index])
                standings[index] = judge(sketch, labels, k, outcome.sound, trials[k].rivals)
        if scored:
            ranking = automatically(
                candidates, standings, isotropic, sketch.rows.weights.sum(), total
            )
        else:
            ranking = by_criterion(candidates, _named(problem), total)
        done |= {index for index, limit in limits.items() if limit == full}
        leader = ranking.best
        ended = leader in done or candidates[leader].outcome.n_iter < brief
        limits = {} if ended or table is not problem.table else {leader: full}
    best = candidates[ranking.best]
    if len(cells) == 1 and not best.outcome.sound:
        # A cluster that barely held on the sketch can empty on the table.
        (trial,) = trials.values()
        for index in trial.reserves[:_RESERVES]:
            (start,) = spread(problem, [trial.outcomes[index]], rows, sample, sketch)
            if (outcome := engine.run([problem.lane(table, best.cell, start)])[0]).sound:
                candidates[0] = best = best._replace(chosen=index).continued(outcome)
                break
    if table is not problem.table:
        whole = problem.table
        if whole.sizes:
            whole = replace(whole, sizes={best.cell.n_clusters: best.cell.n_clusters})
        (start,) = assign(problem, [best.outcome], problem.rows)
        best = best.continued(engine.run([problem.lane(whole, best.cell, start)])[0])
    return Found(candidates, standings if scored else None, ranking, best, total)
