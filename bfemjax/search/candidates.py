"""The search on a small table: chains from several starts for each K, compared as candidates."""

from dataclasses import replace
from functools import partial

from bfemjax.basics.partitions import Labels
from bfemjax.core import Status
from bfemjax.engine.lanes import Outcome
from bfemjax.engine.placement import REDUCED_AXES
from bfemjax.search.chains import TRIAL_ITERATIONS, leader, refine
from bfemjax.search.choice import choose, has_drifted, reserves
from bfemjax.search.problem import NO_START, Problem, widen
from bfemjax.search.records import Candidate, Chain, Choice
from bfemjax.search.sketch import Sketch
from bfemjax.search.standing import judge_all, with_agreement
from bfemjax.search.starts import BROAD, propose
from bfemjax.search.survey import Survey, carry_over


def search_by_chains(problem: Problem, survey: Survey, n_groups: int) -> Choice:
    """Run every cell from the best of several starts, choose one, and finish it on all the rows."""
    sketch = survey.sketch
    problem.engine.stage("Trying starts")
    if problem.open_range:
        problem = widen(problem, n_groups)
    if len(problem.cells) == 1 or not _needs_a_sample(problem, survey):
        problem.engine.warm([problem.lane(problem.table, cell, NO_START) for cell in problem.cells])
    chains = refine(problem, sketch, propose(problem, sketch))
    problem.engine.stage("Comparing candidates")
    choice = choose(problem, _compare(problem, survey, chains), n_groups)
    problem.engine.stage("Finishing")
    return _finish(problem, survey, choice, chains[choice.best.cell.n_clusters])


def _compare(problem: Problem, survey: Survey, chains: dict[int, list[Chain]]) -> list[Candidate]:
    """Fit every cell from the best chain of its K: on the table, or on the survey's rows."""
    leaders = {k: leader(own) for k, own in chains.items()}
    candidates = [
        Candidate(cell, chains[cell.n_clusters], leaders[cell.n_clusters]) for cell in problem.cells
    ]
    if len(candidates) == 1:
        return candidates
    best = [chains[k][index].outcome for k, index in leaders.items()]
    if sampled := _needs_a_sample(problem, survey):
        table = problem.engine.place_reduced("sample", survey.given, problem.summary)
        starts: dict[int, Labels] = {k: o.labels for k, o in zip(leaders, best, strict=True)}
    else:
        table = problem.table
        starts = dict(zip(leaders, carry_over(problem, survey, best), strict=True))
    lanes = [
        problem.lane(
            table, cell, starts[cell.n_clusters], max_iter=_trial(problem, cell.n_clusters)
        )
        for cell in problem.cells
    ]
    outcomes = problem.engine.run(lanes)
    partitions = [o.labels if sampled else survey.gather(o.labels) for o in outcomes]
    compared = _continued(survey.sketch, candidates, outcomes, partitions)
    return [candidate._replace(sampled=sampled) for candidate in compared]


def _finish(problem: Problem, survey: Survey, choice: Choice, chains: list[Chain]) -> Choice:
    """Run the winner on all the rows. If it is alone and collapses there, others take its place."""
    winner, alone = choice.best, len(choice.candidates) == 1
    if not (alone or problem.scored or winner.sampled):
        return choice
    best = _run_to_the_end(problem, survey, winner, chains[winner.chosen])
    for index in reserves(winner) if alone and not best.outcome.sound else ():
        other = _run_to_the_end(problem, survey, winner._replace(chosen=index), chains[index])
        if other.outcome.sound:
            best = other
            break
    candidates = [best if c is winner and not c.sampled else c for c in choice.candidates]
    return choice._replace(candidates=candidates, best=best)


def _run_to_the_end(
    problem: Problem, survey: Survey, candidate: Candidate, source: Chain
) -> Candidate:
    """Run ever longer chains from one on the sketch, and stop before the first that has drifted."""
    (start,) = carry_over(problem, survey, [source.outcome])
    run_for = partial(_run_on_table, problem, survey, candidate, start)
    full = problem.config.max_iter
    # With no tolerance the user asks for exactly `max_iter`, and criteria need a chain's end.
    if problem.config.tol == 0 or not (problem.scored or len(problem.cells) == 1):
        return run_for(full)
    last = min(full, problem.affordable(candidate.cell.n_clusters))
    shorter: list[Candidate] = []
    for limit in sorted({min(last, 1), min(last, TRIAL_ITERATIONS), last}):
        best = run_for(limit)
        if has_drifted(best.standing, [chain.standing for chain in shorter]):
            return shorter[-1]._replace(held=True)
        if best.outcome.n_iter < limit:
            break
        shorter.append(best)
    return best._replace(cut_short=last < full and best.outcome.code == Status.MAX_ITER)


def _run_on_table(
    problem: Problem, survey: Survey, candidate: Candidate, start: Labels, limit: int
) -> Candidate:
    """Run a candidate on all the rows for up to `limit` iterations, and judge it."""
    table, k = problem.table, candidate.cell.n_clusters
    if table.sizes:
        table = replace(table, sizes={k: k})
    (outcome,) = problem.engine.run([problem.lane(table, candidate.cell, start, max_iter=limit)])
    (finished,) = _continued(survey.sketch, [candidate], [outcome], [survey.gather(outcome.labels)])
    return finished._replace(sampled=False)


def _needs_a_sample(problem: Problem, survey: Survey) -> bool:
    """Tell whether the table is too long or too wide to compare candidates on."""
    wide = problem.table.n_columns > max(REDUCED_AXES, 2 * problem.counts[-1])
    return not problem.exact and (wide or problem.table.large or not survey.complete)


def _trial(problem: Problem, k: int) -> int:
    """Return a candidate's iterations."""
    if not problem.scored:
        return int(problem.config.max_iter)
    return min(1 if problem.holds(k) else TRIAL_ITERATIONS, int(problem.config.max_iter))


def _continued(
    sketch: Sketch, candidates: list[Candidate], outcomes: list[Outcome], partitions: list[Labels]
) -> list[Candidate]:
    """Give candidates their new outcomes, judged beside what the other broad starts led to."""
    continued, standings = [], judge_all(sketch, outcomes, partitions)
    for index, candidate in enumerate(candidates):
        others = (chain for chain in candidate.chains if chain is not candidate.chain)
        rivals = [chain.outcome.labels for chain in others if chain.name in BROAD]
        standing = with_agreement(sketch, standings[index], partitions[index], rivals)
        continued.append(candidate.continued(outcomes[index], standing))
    return continued
