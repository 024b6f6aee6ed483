"""Each K's best chain starts every cell on the table itself, and the winner is finished."""

from dataclasses import replace
from typing import Any

import numpy as np

from bfemjax.engine.lanes import Outcome
from bfemjax.engine.placement import REDUCED_AXES, reduce
from bfemjax.engine.sampling import Rows
from bfemjax.engine.threads import in_parallel
from bfemjax.inputs import row_blocks
from bfemjax.prediction import memberships
from bfemjax.search.chains import leader
from bfemjax.search.choice import has_drifted, reserves
from bfemjax.search.kmeans import Labels
from bfemjax.search.problem import NO_START, Problem
from bfemjax.search.records import Candidate, Chain, Choice
from bfemjax.search.sketch import Sketch
from bfemjax.search.standing import judge_all, with_agreement
from bfemjax.search.starts import BROAD

# The least rows on which candidates are compared, and the least for each cluster.
_ROWS, _ROWS_PER_CLUSTER = 4096, 100
# Candidates start where the sketch's chain ended, so a few iterations tell them apart.
_TRIAL_ITERATIONS = 10


def warm(problem: Problem, survey: Sketch) -> None:
    """Start to load the programs that will run on the table, while the sketch is searched."""
    if len(problem.cells) == 1 or not _needs_a_sample(problem, survey):
        problem.engine.warm([problem.lane(problem.table, cell, NO_START) for cell in problem.cells])


def compare(problem: Problem, sketch: Sketch, chains: dict[int, list[Chain]]) -> list[Candidate]:
    """Fit every cell from the best chain of its K: on the table, or on a sample of a large one."""
    leaders = {k: leader(own) for k, own in chains.items()}
    candidates = [
        Candidate(cell, chains[cell.n_clusters], leaders[cell.n_clusters]) for cell in problem.cells
    ]
    if len(candidates) == 1:
        return candidates
    best = [chains[k][index] for k, index in leaders.items()]
    survey, largest = sketch.survey, problem.counts[-1]
    sampled = _needs_a_sample(problem, survey)
    if sampled:
        index = survey.some_of_each_group(max(_ROWS, _ROWS_PER_CLUSTER * largest))
        reduced = reduce(survey.originals(index), problem.summary, max(REDUCED_AXES, 2 * largest))
        table = problem.engine.place_reduced("sample", reduced, problem.summary)
        starts = dict(zip(leaders, _on_sample(problem, survey, best, index), strict=True))
    else:
        table = problem.table
        starts = dict(zip(leaders, _on_table(problem, survey, best), strict=True))
    lanes = [
        problem.lane(table, c.cell, starts[c.cell.n_clusters], max_iter=_trial(problem, c))
        for c in candidates
    ]
    outcomes = problem.engine.run(lanes)
    if sampled:
        partitions = _assign(problem, outcomes, sketch.originals())
    else:
        partitions = [sketch.gather(outcome.labels) for outcome in outcomes]
    compared = _continued(sketch, candidates, outcomes, partitions)
    return [candidate._replace(sampled=sampled) for candidate in compared]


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
    table, k, full = problem.table, candidate.cell.n_clusters, problem.config.max_iter
    if table.sizes:
        table = replace(table, sizes={k: k})
    (start,) = _on_table(problem, sketch.survey, [candidate.chain])
    # With no tolerance the user asks for exactly `max_iter`, and criteria need a chain's end.
    guarded = problem.config.tol > 0 and (problem.scored or len(problem.cells) == 1)
    limits = [limit for limit in (1, _TRIAL_ITERATIONS) if limit < full and guarded] + [full]
    kept: list[Candidate] = []
    for limit in limits:
        lane = problem.lane(table, candidate.cell, start, max_iter=limit)
        (outcome,) = problem.engine.run([lane])
        (longer,) = _continued(sketch, [candidate], [outcome], [sketch.gather(outcome.labels)])
        if has_drifted(longer.standing, [earlier.standing for earlier in kept]):
            return kept[-1]._replace(held=True)
        kept.append(longer._replace(sampled=False))
        if outcome.n_iter < limit:
            break
    return kept[-1]


def _needs_a_sample(problem: Problem, survey: Sketch) -> bool:
    """Tell whether the table is too long or too wide to compare candidates on."""
    wide = problem.table.n_columns > max(REDUCED_AXES, 2 * problem.counts[-1])
    return not problem.exact and (wide or problem.table.large or not survey.complete)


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
        starts = _assign(problem, [chain.outcome for chain in chains], problem.rows)
    for start, chain in zip(starts, chains, strict=True):
        if chain.surveyed is not None:
            start[survey.sample.index] = chain.surveyed[survey.inverse[survey.sample.mine]]
    return starts


def _on_sample(problem: Problem, survey: Sketch, chains: list[Chain], index: Any) -> list[Labels]:
    """Carry chains over to some of the survey's rows."""
    assigned = _assign(problem, [chain.outcome for chain in chains], survey.originals(index))
    return [
        labels if chain.surveyed is None else chain.surveyed[index]
        for chain, labels in zip(chains, assigned, strict=True)
    ]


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
