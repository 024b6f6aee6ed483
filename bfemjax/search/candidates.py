"""The second stage: short chains and the trees' cuts, as partitions of one sample of rows."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from bfemjax.basics.partitions import Labels, match_known
from bfemjax.core import Config
from bfemjax.engine.lanes import Lane, Outcome
from bfemjax.graph.tree import Tree
from bfemjax.search.lines import MOST_LEVELS
from bfemjax.search.problem import NO_START, USUAL_CLUSTERS, Cell, Problem
from bfemjax.search.records import Candidate
from bfemjax.search.scene import Scene
from bfemjax.search.sketch import Sketch
from bfemjax.search.starts import Start, propose
from bfemjax.search.tuning import TUNING

# Past the usual range, each K that is tried is about this many times the last.
_STEP = 1.2
_COARSER_CUTS = 12


def widen(problem: Problem, scene: Scene) -> Problem:
    """Fit a range of K that the user left open to the groups that the trees have."""
    if not problem.open_range or problem.rows.levels is not None:
        return problem
    first = problem.counts[0]
    last = problem.counts[-1]
    if problem.criterion == "distinct":
        # A few clusters may lie along a line that the graph does not see.
        most = max(scene.n_distinct, first, min(MOST_LEVELS, last))
        return replace(problem, counts=ladder(first, most, _COARSER_CUTS))
    most = max(min(scene.trees[0].n_clear, 3 * scene.n_distinct), last)
    further = {*ladder(last, most, 1 + math.ceil(math.log(most / last, _STEP)))}
    further |= {k for tree in scene.trees for k in (tree.n_pieces, scene.n_distinct) if k > last}
    return replace(problem, counts=tuple(sorted({*problem.counts, *further})))


def ladder(low: int, high: int, count: int) -> tuple[int, ...]:
    """Return up to `count` whole numbers from `low` to `high`, in even ratios where they can be."""
    rungs = [low]
    while rungs[-1] < high:
        ratio = (high / rungs[-1]) ** (1 / (count - len(rungs)))
        rungs.append(max(round(rungs[-1] * ratio), rungs[-1] + 1))
    return tuple(rungs)


def cut_trees(problem: Problem, scene: Scene) -> list[Candidate]:
    """Return each tree's cut for each K that it reaches. An open range can end in one cluster.

    With categories there are none: rows with equal answers make islands in any graph.
    """
    if problem.rows.levels is not None:
        return []
    counts = sorted({1, *problem.counts}) if problem.may_find_none else problem.counts
    return [
        Candidate("tree", k, _numbered(tree, k, scene)[tree.parts[scene.places]], tree=tree)
        for tree in scene.trees
        for k in counts
        if k <= len(tree.cuts)
    ]


def part_clusters(candidate: Candidate, scene: Scene) -> Labels:
    """Return the cluster of each part of a cut's tree."""
    assert candidate.tree is not None
    return _numbered(candidate.tree, candidate.n_clusters, scene)


def _numbered(tree: Tree, k: int, scene: Scene) -> Labels:
    """Return each part's cluster, among K that are numbered as any known rows have them."""
    cut = tree.cuts[k - 1]
    rows = scene.survey.sketch.rows
    if rows.known is None:
        return cut
    numbered = np.empty_like(cut)
    numbered[tree.parts] = match_known(cut[tree.parts], rows.known, rows.weights, k)
    return numbered


def sweep_chains(problem: Problem, scene: Scene) -> list[Candidate]:
    """Run a short chain from each start, for each K that the sample has the rows for."""
    sketch = scene.sample.sketch
    needs_many = not problem.open_range and (
        scene.sample is scene.survey or not problem.allows_parts
    )
    counts = [k for k in problem.counts if k <= USUAL_CLUSTERS or needs_many]
    if not counts and problem.counts[0] > len(scene.trees[0].cuts):
        counts = list(problem.counts)
    starts = propose(sketch, counts, problem.n_init, scene.trees[0].among(scene.places))
    outcomes = _run(problem.joint, sketch, starts)
    if sketch.mixed is not None:
        # So far the categories were numbers. The chains now go on with their own model.
        starts = [s._replace(labels=o.labels) for s, o in zip(starts, outcomes, strict=True)]
        outcomes = _run(problem, sketch, starts)
    return [
        Candidate(start.name, start.n_clusters, outcome.labels, outcome)
        for start, outcome in zip(starts, outcomes, strict=True)
    ]


def _run(problem: Problem, sketch: Sketch, starts: list[Start]) -> list[Outcome]:
    """Run a short chain from each start. Equal starts share a lane, and so run once."""
    lanes = {(k, labels.tobytes()): _lane(problem, sketch, k, labels) for _, k, labels in starts}
    return problem.engine.run([lanes[k, labels.tobytes()] for _, k, labels in starts])


def warm_chains(problem: Problem, sketch: Sketch) -> None:
    """Start to compile the chains' programs, which depend only on the sample's shape."""
    counts = [k for k in problem.counts if k <= USUAL_CLUSTERS]
    problem.engine.warm([_lane(problem.joint, sketch, k, NO_START) for k in counts])


def _lane(problem: Problem, sketch: Sketch, k: int, start: Labels) -> Lane:
    """Return a short chain. It only has to find a partition, whatever model is then fitted."""
    # It runs in at least twice as many axes as it keeps. Rows with categories have all of theirs.
    width = -(-2 * k // TUNING.axes) * TUNING.axes if problem.rows.levels is None else 0
    if width not in sketch.placed:
        rows: Any = sketch.leading(width) if width else sketch.mixed
        table = problem.engine.place_reduced("sketch", rows, problem.summary)
        sketch.placed[width] = problem.in_one_size(table)
    searching = replace(problem, config=Config(max_iter=TUNING.iterations))
    return searching.lane(sketch.placed[width], Cell(k), start)
