"""Many short chains on the sketch, each judged by the partition that it ends in."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bfemjax.core import Config
from bfemjax.core.loop import exceeds_fisher
from bfemjax.engine.lanes import Lane
from bfemjax.engine.placement import LEAST_MIXED, Placed
from bfemjax.graph.tree import AXES
from bfemjax.search.choice import prefer
from bfemjax.search.problem import Cell, Problem
from bfemjax.search.records import Chain
from bfemjax.search.sketch import Sketch
from bfemjax.search.standing import judge_all
from bfemjax.search.starts import LINES, Start

_ITERATIONS = 20
# A chain that starts where the sketch's ended needs only a few to show its worth.
TRIAL_ITERATIONS = 10


def refine(problem: Problem, sketch: Sketch, starts: list[Start]) -> dict[int, list[Chain]]:
    """Run a short chain from each start, and return each K's chains with their standings.

    Categories are numbers to that chain, so a shorter one goes on from it with their own model.
    """
    outcomes = problem.engine.run(_lanes(problem.joint, _tables(problem.joint, sketch), starts))
    if sketch.mixed is not None:
        table = problem.engine.place_reduced("mixed", sketch.mixed, problem.summary)
        starts = [s._replace(labels=o.labels) for s, o in zip(starts, outcomes, strict=True)]
        tables = dict.fromkeys(problem.counts, table)
        outcomes = problem.engine.run(_lanes(problem, tables, starts, TRIAL_ITERATIONS))
    standings = judge_all(sketch, outcomes, [outcome.labels for outcome in outcomes])
    chains: dict[int, list[Chain]] = {start.n_clusters: [] for start in starts}
    for start, outcome, standing in zip(starts, outcomes, standings, strict=True):
        chains[start.n_clusters].append(Chain(start.name, outcome, standing))
    return chains


def leader(chains: Sequence[Chain]) -> int:
    """Return the position of one K's best chain. One from a line counts only if it is plain.

    A loss against one Gaussian says that a cloud was cut, but not where it is best cut.
    """
    standings = []
    for name, _, standing in chains:
        counts = name not in LINES or standing.plain
        score = max(standing.score, standing.cohesion) if counts else -np.inf
        standings.append(standing._replace(score=score))
    return prefer(standings)


def _width(problem: Problem, k: int) -> int:
    """Return how many of the sketch's axes a chain runs in: at least twice as many as it keeps."""
    return -(-2 * min(k, problem.config.latent_dim or k) // AXES) * AXES


def _tables(problem: Problem, sketch: Sketch) -> dict[int, Placed]:
    """Place the sketch for each K."""
    widths = {k: _width(problem, k) for k in problem.counts}
    placed = {
        count: problem.engine.place_reduced("sketch", sketch.leading(count), problem.summary)
        for count in set(widths.values())
    }
    if sketch.mixed is not None:
        placed = {
            count: replace(table, sizes={k: table.size(max(k, LEAST_MIXED)) for k in widths})
            for count, table in placed.items()
        }
    return {k: placed[count] for k, count in widths.items()}


def _lanes(
    problem: Problem, tables: dict[int, Placed], starts: list[Start], iterations: int = _ITERATIONS
) -> list[Lane]:
    """Return a lane for each start. Equal starts share one, and so run once."""
    # The search only has to find partitions, so it is the same whatever is then fitted.
    config = Config(
        shrinkage=problem.config.shrinkage,
        latent_dim=None if exceeds_fisher(problem.config) else problem.config.latent_dim,
    )
    searching = replace(problem, config=config)
    lanes: dict[tuple[int, bytes], Lane] = {}
    for _, k, labels in starts:
        limit = min(problem.config.max_iter, 1 if problem.holds(k) else iterations)
        lanes[k, labels.tobytes()] = searching.lane(tables[k], Cell(k), labels, max_iter=limit)
    return [lanes[k, labels.tobytes()] for _, k, labels in starts]
