"""The second stage: short chains and the trees' cuts, as partitions of one sample of rows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bfemjax.core import Config
from bfemjax.numerics.arrays import Floats
from bfemjax.numerics.kmeans import WeightedRows, best_kmeans
from bfemjax.numerics.partitions import Labels, by_appearance, match_known
from bfemjax.runtime.chains import Chain, Outcome
from bfemjax.search.context import SearchContext
from bfemjax.search.principal_components import MAX_ON_ONE_AXIS, PrincipalComponents
from bfemjax.search.problem import NO_START, USUAL_CLUSTERS, Candidate, ModelSpec, Problem
from bfemjax.search.tree import Tree
from bfemjax.search.tuning import TUNING

# Past the usual range, each K that is tried is about this many times the last.
_STEP = 1.2
_COARSER_CUTS = 12


class Start(NamedTuple):
    """A partition, and the name of the way in which it was made."""

    name: str
    n_clusters: int
    labels: Labels


def kmeans_on(pcs: PrincipalComponents, x: Floats, k: int, seed: int, runs: int = 4) -> Labels:
    """Return the tightest of a few k-means runs. With many clusters runs differ less, so of one."""
    # A start needs few digits. In units of the largest entry, its squares fit in float32.
    rough: Any = (x / (np.abs(x).max() or 1)).astype(np.float32)
    points = WeightedRows(rough, pcs.rows.weights.astype(rough.dtype), pcs.rows.known)
    labels = best_kmeans(points, k, seed, runs if k <= TUNING.axes else 1)
    return by_appearance(labels) if points.known is None else labels.astype(np.int16)


def _spectral(graph: str, pcs: PrincipalComponents, k: int) -> Floats:
    """Return a graph's leading eigenvectors, with each row at unit length."""
    x = pcs.graphs[graph].embedding(-(-k // 16) * 16)[:, :k]
    return np.asarray(x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-300))


# For each start but the tree's, the coordinates on which k-means runs for a K.
VIEWS: dict[str, Callable[[PrincipalComponents, int], Floats]] = {
    "angles": partial(_spectral, "angles"),
    "kmeans": lambda pcs, k: pcs.view(max(TUNING.axes, 2 * k), 0),
    "white_graph": partial(_spectral, "white_graph"),
    "flat": lambda pcs, k: pcs.pursuit["flat"],
    "skewed": lambda pcs, k: pcs.pursuit["skewed"],
}

STARTS = (*VIEWS, "tree")


def propose(
    pcs: PrincipalComponents, counts: Sequence[int], n_init: int | None, tree: Tree
) -> list[Start]:
    """Return `n_init` starts for each K. They take the names in turn, newly seeded each round."""

    def make(job: tuple[int, int]) -> Start:
        k, number = job
        repeat, position = divmod(number, len(STARTS))
        name = STARTS[position]
        if name != "tree":
            seed = pcs.seed + 1000 * repeat
            return Start(name, k, kmeans_on(pcs, VIEWS[name](pcs, k), k, seed))
        labels = by_appearance(tree.cut(k))
        if pcs.rows.known is not None:
            labels = match_known(labels, pcs.rows.known, pcs.rows.weights, k)
        return Start(name, k, labels)

    if counts:
        # What the starts share is built side by side, before several threads need it.
        pcs.each(partial(getattr, pcs), ["graphs", "pursuit"])
        pcs.each(lambda name: VIEWS[name](pcs, counts[0]), list(pcs.graphs))
    return pcs.each(make, [(k, n) for k in counts for n in range(n_init or len(STARTS))])


def widen(problem: Problem, context: SearchContext) -> Problem:
    """Extend a range of K that the user left open, to cover the groups that the trees find."""
    if not problem.open_range or problem.rows.levels is not None:
        return problem
    first = problem.counts[0]
    last = problem.counts[-1]
    if problem.criterion == "distinct":
        # A few clusters may lie along one direction that the graph does not see.
        most = max(context.n_distinct, first, min(MAX_ON_ONE_AXIS, last))
        return replace(problem, counts=ladder(first, most, _COARSER_CUTS))
    most = max(min(context.trees[0].n_clear, 3 * context.n_distinct), last)
    further = {*ladder(last, most, 1 + math.ceil(math.log(most / last, _STEP)))}
    further |= {
        k for tree in context.trees for k in (tree.n_connected, context.n_distinct) if k > last
    }
    return replace(problem, counts=tuple(sorted({*problem.counts, *further})))


def ladder(low: int, high: int, count: int) -> tuple[int, ...]:
    """Return up to `count` whole numbers from `low` to `high`, in even ratios where they can be."""
    rungs = [low]
    while rungs[-1] < high:
        ratio = (high / rungs[-1]) ** (1 / (count - len(rungs)))
        rungs.append(max(round(rungs[-1] * ratio), rungs[-1] + 1))
    return tuple(rungs)


def cut_trees(problem: Problem, context: SearchContext) -> list[Candidate]:
    """Return each tree's cut for each K that it reaches. An open range also includes K = 1.

    With categories there are none: rows with equal answers form isolated groups in any graph.
    """
    if problem.rows.levels is not None:
        return []
    counts = sorted({1, *problem.counts}) if problem.may_find_none else problem.counts
    return [
        Candidate(
            "tree", k, _numbered(tree, k, context)[tree.components[context.places]], tree=tree
        )
        for tree in context.trees
        for k in counts
        if k <= len(tree.cuts)
    ]


def part_clusters(candidate: Candidate, context: SearchContext) -> Labels:
    """Return the cluster of each component of a cut's tree."""
    assert candidate.tree is not None
    return _numbered(candidate.tree, candidate.n_clusters, context)


def _numbered(tree: Tree, k: int, context: SearchContext) -> Labels:
    """Return each component's cluster, among K that are numbered as any known rows have them."""
    cut = tree.cuts[k - 1]
    rows = context.subsample.pcs.rows
    if rows.known is None:
        return cut
    numbered = np.empty_like(cut)
    numbered[tree.components] = match_known(cut[tree.components], rows.known, rows.weights, k)
    return numbered


def sweep_chains(problem: Problem, context: SearchContext) -> list[Candidate]:
    """Run a short chain from each start, for each K that the sample has enough rows for."""
    pcs = context.sample.pcs
    needs_many = not problem.open_range and (
        context.sample is context.subsample or not problem.allows_components
    )
    counts = [k for k in problem.counts if k <= USUAL_CLUSTERS or needs_many]
    if not counts and problem.counts[0] > len(context.trees[0].cuts):
        counts = list(problem.counts)
    starts = propose(pcs, counts, problem.n_init, context.trees[0].among(context.places))
    outcomes = _run(problem.joint, pcs, starts)
    if pcs.mixed is not None:
        # So far the categories were numbers. The chains now go on with their own model.
        starts = [s._replace(labels=o.labels) for s, o in zip(starts, outcomes, strict=True)]
        outcomes = _run(problem, pcs, starts)
    return [
        Candidate(start.name, start.n_clusters, outcome.labels, outcome)
        for start, outcome in zip(starts, outcomes, strict=True)
    ]


def _run(problem: Problem, pcs: PrincipalComponents, starts: list[Start]) -> list[Outcome]:
    """Run a short chain from each start. Equal starts run only once."""
    chains = {
        (k, labels.tobytes()): _short_chain(problem, pcs, k, labels) for _, k, labels in starts
    }
    return problem.runtime.run([chains[k, labels.tobytes()] for _, k, labels in starts])


def warm_chains(problem: Problem, pcs: PrincipalComponents) -> None:
    """Start to compile the chains' programs, which depend only on the sample's shape."""
    counts = [k for k in problem.counts if k <= USUAL_CLUSTERS]
    problem.runtime.warm([_short_chain(problem.joint, pcs, k, NO_START) for k in counts])


def _short_chain(problem: Problem, pcs: PrincipalComponents, k: int, start: Labels) -> Chain:
    """Return a short chain. It only has to find a partition, whatever model is then fitted."""
    # It runs in at least twice as many axes as it keeps. Rows with categories have all of theirs.
    width = -(-2 * k // TUNING.axes) * TUNING.axes if problem.rows.levels is None else 0
    if width not in pcs.placed:
        rows: Any = pcs.leading(width) if width else pcs.mixed
        table = problem.runtime.place_projected("candidates", rows, problem.summary, rough=True)
        pcs.placed[width] = problem.in_one_size(table)
    searching = replace(problem, config=Config(max_iter=TUNING.iterations))
    return searching.chain(pcs.placed[width], ModelSpec(k), start)
