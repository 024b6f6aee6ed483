"""Each K's best chain starts every cell on the table itself, and the winner is finished."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bfemjax.basics.blocks import row_blocks
from bfemjax.core import Status
from bfemjax.engine.batches import iteration_flops
from bfemjax.engine.kmeans import Labels
from bfemjax.engine.lanes import Outcome
from bfemjax.engine.placement import REDUCED_AXES, Placed, project
from bfemjax.engine.threads import in_parallel
from bfemjax.model.density import Density, memberships
from bfemjax.search.chains import leader, width
from bfemjax.search.choice import has_drifted, reserves
from bfemjax.search.problem import NO_START, Problem
from bfemjax.search.records import Candidate, Chain, Choice
from bfemjax.search.sketch import Sketch
from bfemjax.search.standing import judge_all, with_agreement
from bfemjax.search.starts import BROAD

# Candidates start where the sketch's chain ended, so a few iterations tell them apart.
_TRIAL_ITERATIONS = 10
# The arithmetic that a finishing chain may take: a few seconds of one core.
_FINISH_FLOPS = 1e11


def warm(problem: Problem, survey: Sketch) -> None:
    """Start to load the programs that will run on the table, while the sketch is searched."""
    if len(problem.cells) == 1 or not _needs_a_sample(problem, survey):
        problem.engine.warm([problem.lane(problem.table, cell, NO_START) for cell in problem.cells])


def compare(problem: Problem, sketch: Sketch, chains: dict[int, list[Chain]]) -> list[Candidate]:
    """Fit every cell from the best chain of its K: on the table, or on the sketch's rows."""
    leaders = {k: leader(own) for k, own in chains.items()}
    candidates = [
        Candidate(cell, chains[cell.n_clusters], leaders[cell.n_clusters]) for cell in problem.cells
    ]
    if len(candidates) == 1:
        return candidates
    best = {k: chains[k][index] for k, index in leaders.items()}
    sampled = _needs_a_sample(problem, sketch.survey)
    if sampled:
        tables = _samples(problem, sketch)
        starts = {k: _on_sketch(sketch, chain) for k, chain in best.items()}
    else:
        tables = dict.fromkeys(best, problem.table)
        starts = dict(zip(best, _on_table(problem, sketch.survey, [*best.values()]), strict=True))
    lanes = []
    for candidate in candidates:
        k, limit = candidate.cell.n_clusters, _trial(problem, candidate)
        lanes.append(problem.lane(tables[k], candidate.cell, starts[k], max_iter=limit))
    outcomes = problem.engine.run(lanes)
    partitions = [o.labels if sampled else sketch.gather(o.labels) for o in outcomes]
    compared = _continued(sketch, candidates, outcomes, partitions)
    return [candidate._replace(sampled=sampled) for candidate in compared]


def _samples(problem: Problem, sketch: Sketch) -> dict[int, Placed]:
    """Place the sketch's rows for each K, with their coded columns as they are.

    A score hardly changes past the chains' own axes. The other criteria get more of them.
    """
    if problem.scored and sketch.is_large:
        widths = {k: width(problem, k) for k in problem.counts}
        bases: dict[int, Any] = {count: sketch.leading(count).basis for count in {*widths.values()}}
    else:
        count = max(REDUCED_AXES, 2 * problem.counts[-1])
        widths = dict.fromkeys(problem.counts, count)
        bases = {count: problem.summary.leading(count)}
    placed = {}
    for count, basis in bases.items():
        rows = project(sketch.originals(), problem.summary, np.linalg.qr(basis)[0])
        placed[count] = problem.engine.place_reduced("sample", rows, problem.summary)
    return {k: placed[count] for k, count in widths.items()}


def finish(problem: Problem, sketch: Sketch, choice: Choice) -> Choice:
    """Run the winner on all the rows. If it is alone and collapses there, others take its place."""
    winner, alone = choice.best, len(choice.candidates) == 1
    if not (alone or problem.scored or winner.sampled):
        return choice
    best = _run_to_the_end(problem, sketch, winner)
    for index in reserves(winner) if alone and not best.outcome.sound else ():
        other = _run_to_the_end(problem, sketch, winner._replace(chosen=index))
        if other.outcome.sound:
            best = other
            break
    candidates = [best if c is winner and not c.sampled else c for c in choice.candidates]
    return choice._replace(candidates=candidates, best=best)


def _run_to_the_end(problem: Problem, sketch: Sketch, candidate: Candidate) -> Candidate:
    """Run ever longer chains from one start, and stop before the first that has drifted."""
    (start,) = _on_table(problem, sketch.survey, [candidate.chain])
    run_for, full = (
        partial(_run_on_table, problem, sketch, candidate, start),
        problem.config.max_iter,
    )
    # With no tolerance the user asks for exactly `max_iter`, and criteria need a chain's end.
    if problem.config.tol == 0 or not (problem.scored or len(problem.cells) == 1):
        return run_for(full)
    last = min(full, _affordable(problem, candidate.cell.n_clusters))
    best, shorter = run_for(min(last, _TRIAL_ITERATIONS)), []
    # On a large table, a chain that stands as well as it did on the sketch needs no shorter rival.
    in_doubt = not sketch.is_large or has_drifted(best.standing, [candidate.standing])
    if last > 1 and in_doubt:
        single = run_for(1)
        shorter = [single.standing]
        if has_drifted(best.standing, shorter):
            return single._replace(held=True)
    if best.outcome.n_iter == _TRIAL_ITERATIONS < last:
        longest = run_for(last)
        if has_drifted(longest.standing, [*shorter, best.standing]):
            return best._replace(held=True)
        best = longest
    return best._replace(cut_short=last < full and best.outcome.code == Status.MAX_ITER)


def _run_on_table(
    problem: Problem, sketch: Sketch, candidate: Candidate, start: Labels, limit: int
) -> Candidate:
    """Run a candidate on all the rows for up to `limit` iterations, and judge it."""
    table, k = problem.table, candidate.cell.n_clusters
    if table.sizes:
        table = replace(table, sizes={k: k})
    (outcome,) = problem.engine.run([problem.lane(table, candidate.cell, start, max_iter=limit)])
    (finished,) = _continued(sketch, [candidate], [outcome], [sketch.gather(outcome.labels)])
    return finished._replace(sampled=False)


def _affordable(problem: Problem, k: int) -> int:
    """Return how many iterations on all the rows fit in the finish's arithmetic, or else one."""
    n_rows = int(problem.engine.total(len(problem.rows.weights)))
    flops = iteration_flops(n_rows, problem.table.n_columns, k, problem.latent_dim(k))
    return max(int(_FINISH_FLOPS // flops), 1)


def _needs_a_sample(problem: Problem, survey: Sketch) -> bool:
    """Tell whether the table is too long or too wide to compare candidates on."""
    wide = problem.table.n_columns > max(REDUCED_AXES, 2 * problem.counts[-1])
    long = problem.table.large or not survey.complete or (problem.scored and survey.is_large)
    return not problem.exact and (wide or long)


def _trial(problem: Problem, candidate: Candidate) -> int:
    """Return a candidate's iterations. One whose chain on the sketch was held is held too."""
    if not problem.scored:
        return int(problem.config.max_iter)
    held = candidate.outcome.n_iter == 1
    return min(1 if held else _TRIAL_ITERATIONS, int(problem.config.max_iter))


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


def _on_table(problem: Problem, survey: Sketch, chains: list[Chain]) -> list[Labels]:
    """Carry chains over to all the rows. Those of the survey keep any labels that they have."""
    starts: list[Labels]
    if survey.complete and all(chain.surveyed is not None for chain in chains):
        starts = list(np.zeros((len(chains), len(problem.rows.weights)), np.int16))
    else:
        starts = _assign(problem, [chain.outcome for chain in chains])
    for start, chain in zip(starts, chains, strict=True):
        if chain.surveyed is not None:
            start[survey.sample.index] = chain.surveyed[survey.inverse[survey.sample.mine]]
    return starts


def _on_sketch(sketch: Sketch, chain: Chain) -> Labels:
    """Return the partition of the sketch from which a chain goes on."""
    return chain.outcome.labels if chain.surveyed is None else chain.surveyed[sketch.within]


def _assign(problem: Problem, outcomes: list[Outcome]) -> list[Labels]:
    """Return each row's most probable cluster under each chain."""
    rows, summary = problem.rows, problem.summary
    labels = np.zeros((len(outcomes), len(rows.weights)), np.int16)
    usable = [index for index, outcome in enumerate(outcomes) if outcome.usable]
    densities = [Density(outcomes[index], summary.n_features) for index in usable]

    def visit(block: slice) -> None:
        taus = memberships(densities, summary.standardize(rows.values[block]))
        for index, tau in zip(usable, taus, strict=True):
            labels[index, block] = tau.argmax(1)

    list(in_parallel(visit, row_blocks(*rows.values.shape)))
    return list(labels)
