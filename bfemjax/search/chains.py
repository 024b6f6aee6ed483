"""Which chains to run for each candidate model, and which of them to keep."""

from itertools import product
from typing import NamedTuple

import numpy as np

from bfemjax.core import Status
from bfemjax.engine.lanes import Lane, Outcome
from bfemjax.engine.schedule import Scheduler
from bfemjax.fitting.problem import Problem
from bfemjax.search.starting import Starter, count_starts

# The rule of init="auto". docs/options.md gives the reasons.
_TRIAL_ITERATIONS = 10
_MARGIN = 0.4
_MAX_KURTOSIS = 1.3


class Candidate(NamedTuple):
    """One K, submodel and sparsity, with the outcome of each of its starts."""

    n_clusters: int
    model: str
    sparsity: float
    names: list[str]
    outcomes: list[Outcome]
    chosen: int

    @property
    def outcome(self) -> Outcome:
        """The chain that stands for this candidate."""
        return self.outcomes[self.chosen]


def status(outcome: Outcome) -> str:
    """Say how a chain ended, counting a cluster that no row is assigned to as collapsed."""
    return (
        "collapsed"
        if outcome.criteria.collapsed.any()
        else Status(int(outcome.state.status)).name.lower()
    )


def usable(outcome: Outcome) -> bool:
    """Tell whether a chain ever reached a finite state."""
    return bool(outcome.state.n_iter >= 0 and np.isfinite(outcome.criteria.icl))


def _sound(outcome: Outcome) -> bool:
    return usable(outcome) and status(outcome) != "collapsed"


def search(problem: Problem) -> list[Candidate]:
    """Run every candidate from its starts."""
    options = problem.options
    guarded = problem.rows.start is None and options.init == "auto"
    trial = min(options.max_iter, _TRIAL_ITERATIONS) if guarded else options.max_iter
    cells: list[tuple[int, str, float]] = list(
        product(options.n_clusters, options.models, options.sparsity)
    )
    load = 1 + round((count_starts(options) - 1) * (trial + 1) / (options.max_iter + 1))

    with Scheduler(problem, load * len(cells) // len(options.n_clusters)) as scheduler:
        starter = Starter(problem)
        starts = {k: starter(k) for k in options.n_clusters}

        def run(plan: list[list[Lane]]) -> list[list[Outcome]]:
            everything = [lane for lanes in plan for lane in lanes]
            scheduler.run(everything, lambda lane: starts[lane.n_clusters][lane.start].partition)
            return [[scheduler.outcomes[lane] for lane in lanes] for lanes in plan]

        plan = []
        for cell in cells:
            keys = [start.key for start in starts[cell[0]]]
            # Equal starts become equal lanes, which run once.
            plan.append(
                [
                    Lane(*cell, first, trial if first else options.max_iter)
                    for first in map(keys.index, keys)
                ]
            )
        results = run(plan)
        if guarded:
            for lanes, outcomes in zip(plan, results, strict=True):
                for index in _challengers(outcomes, _MARGIN / 2):
                    if outcomes[index].state.n_iter >= trial:
                        lanes[index] = lanes[index]._replace(max_iter=options.max_iter)
            results = run(plan)

    choose = _choose_guarded if guarded else _choose_highest
    return [
        Candidate(*cell, [start.name for start in starts[cell[0]]], outcomes, choose(outcomes))
        for cell, outcomes in zip(cells, results, strict=True)
    ]


def _choose_highest(outcomes: list[Outcome]) -> int:
    """Follow the paper: the highest bound. A collapsed chain's bound means nothing."""

    def merit(index: int) -> tuple[bool, bool, float]:
        outcome = outcomes[index]
        value = outcome.criteria.elbo if _sound(outcome) else outcome.criteria.separation
        return _sound(outcome), usable(outcome), float(value)

    return max(range(len(outcomes)), key=merit)


def _choose_guarded(outcomes: list[Outcome]) -> int:
    """Keep the anchor, the chain from the best k-means, unless another is clearly better."""
    if challengers := _challengers(outcomes, _MARGIN):
        return max(challengers, key=lambda index: float(outcomes[index].criteria.icl))
    return 0 if usable(outcomes[0]) else _choose_highest(outcomes)


def _challengers(outcomes: list[Outcome], margin: float) -> list[int]:
    """Return the chains that beat the anchor, with a separation more than `margin` higher."""
    anchor = outcomes[0].criteria

    def beats(outcome: Outcome) -> bool:
        rival = outcome.criteria
        if not _sound(outcome) or not usable(outcomes[0]):
            return _sound(outcome)
        if not _sound(outcomes[0]):
            return bool(rival.separation > anchor.separation - (_MARGIN - margin))
        return bool(
            rival.icl > anchor.icl
            and rival.separation > anchor.separation + margin
            and rival.kurtosis < max(_MAX_KURTOSIS, anchor.kurtosis)
        )

    return [index for index, outcome in enumerate(outcomes) if index and beats(outcome)]
