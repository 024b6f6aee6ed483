"""Many short chains on the sketch, each judged by the partition that it ends in."""

from collections.abc import Sequence
from dataclasses import replace

from bfemjax.core import Config
from bfemjax.core.loop import exceeds_fisher
from bfemjax.engine.lanes import Lane, Outcome
from bfemjax.search.choice import prefer
from bfemjax.search.kmeans import renumber
from bfemjax.search.problem import Cell, Problem
from bfemjax.search.records import Chain, Standing
from bfemjax.search.sketch import AXES, Sketch
from bfemjax.search.standing import judge
from bfemjax.search.starts import Start, rearrange

_ITERATIONS = 20


def refine(problem: Problem, sketch: Sketch, starts: list[Start]) -> dict[int, list[Chain]]:
    """Return each K's chains: those from the starts, then those from rearranging the best."""
    chains = _run(problem, sketch, starts)
    leaders = {k: own[leader(own)].outcome.labels for k, own in chains.items()}
    for k, more in _run(problem, sketch, rearrange(problem, sketch, leaders)).items():
        chains[k] += more
    return chains


def leader(chains: Sequence[Chain]) -> int:
    """Return the position of the best chain."""
    return prefer([chain.standing for chain in chains])


def _run(problem: Problem, sketch: Sketch, starts: list[Start]) -> dict[int, list[Chain]]:
    outcomes = problem.engine.run(_lanes(problem, sketch, starts))
    standings = _standings(sketch, outcomes)
    chains: dict[int, list[Chain]] = {start.n_clusters: [] for start in starts}
    for start, outcome, standing in zip(starts, outcomes, standings, strict=True):
        chains[start.n_clusters].append(Chain(start.name, outcome, standing))
    return chains


def _lanes(problem: Problem, sketch: Sketch, starts: list[Start]) -> list[Lane]:
    """Return a lane for each start. Equal starts share one, and so run once."""
    # The search only has to find partitions, so it is the same whatever is then fitted.
    config = Config(
        shrinkage=problem.config.shrinkage,
        latent_dim=None if exceeds_fisher(problem.config) else problem.config.latent_dim,
        max_iter=min(problem.config.max_iter, _ITERATIONS),
    )
    searching = replace(problem, config=config)
    widths = {k: max(AXES, -(-2 * k // AXES) * AXES) for k in problem.counts}
    tables = {
        width: problem.engine.place_reduced("sketch", sketch.leading(width), problem.summary)
        for width in set(widths.values())
    }
    lanes = {
        (k, labels.tobytes()): searching.lane(tables[widths[k]], Cell(k), labels)
        for _, k, labels in starts
    }
    return [lanes[k, labels.tobytes()] for _, k, labels in starts]


def _standings(sketch: Sketch, outcomes: list[Outcome]) -> list[Standing]:
    """Judge each outcome. Those that reach one partition get exactly one standing."""

    def standing(outcome: Outcome) -> Standing:
        return judge(sketch, renumber(outcome.labels), len(outcome.sizes), outcome.sound)

    keys = [(len(o.sizes), o.sound, renumber(o.labels).tobytes()) for o in outcomes]
    distinct = dict(zip(keys, outcomes, strict=True))
    judged = dict(zip(distinct, sketch.each(standing, list(distinct.values())), strict=True))
    return [judged[key] for key in keys]
