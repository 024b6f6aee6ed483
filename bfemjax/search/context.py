"""The first stage: the subsample, its graph and trees, and the sample that scores candidates."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.numerics.arrays import GROUP_ROWS, Floats, row_blocks, squared_distances
from bfemjax.numerics.partitions import Labels
from bfemjax.runtime.machine import in_parallel
from bfemjax.runtime.placement import ProjectedRows
from bfemjax.search.graph import Graph, discriminant_coordinates, link
from bfemjax.search.principal_components import PrincipalComponents
from bfemjax.search.problem import USUAL_CLUSTERS, Problem
from bfemjax.search.subsample import Subsample, draw_subsample
from bfemjax.search.tree import MAX_COMPONENTS, Tree, find_components, grow_tree
from bfemjax.search.tuning import TUNING

RARE_SEARCH_ROWS = 1024
_SUBSAMPLE_ROWS = 2**15 - RARE_SEARCH_ROWS
_SAMPLE_ROWS = 2048
_ROWS_PER_CLUSTER = 40


class SearchContext(NamedTuple):
    """All that the later stages know of the rows.

    Attributes:
        subsample: The rows of the graph and the trees.
        x: Those rows in the axes that were learnt for the graph.
        graph: Their links to their nearest neighbours there.
        trees: That graph's trees, from several seeds.
        sample: The rows on which chains run and candidates are scored.
        places: Their places in the subsample.
    """

    subsample: Subsample
    x: Floats
    graph: Graph
    trees: list[Tree]
    sample: Subsample
    places: NDArray[np.int64]

    @property
    def n_connected(self) -> int:
        """The number of the graph's connected groups, or 0 unless most trees find some."""
        return self.trees[0].n_connected if _have_connected_groups(self.trees) else 0

    @property
    def n_distinct(self) -> int:
        """The number of groups that stand apart: the connected ones, or the trees' median count."""
        return self.n_connected or int(np.median([tree.n_distinct for tree in self.trees]))


def build_context(
    problem: Problem, warm: Callable[[Problem, PrincipalComponents], None]
) -> SearchContext:
    """Subsample the table and grow its trees. `warm` gets an early sample, to start compiling."""
    needed = _ROWS_PER_CLUSTER * problem.counts[-1]
    # Categories have no components, so nothing would use more rows than the sample's.
    most = _SUBSAMPLE_ROWS if problem.rows.levels is None else _SAMPLE_ROWS
    subsample = draw_subsample(problem, max(most, needed))
    size = _SAMPLE_ROWS if problem.allows_components else max(_SAMPLE_ROWS, needed)
    warm(problem, subsample.thinned(np.zeros(len(subsample.sources), int), size)[0].pcs)

    components = _first_components(subsample)
    if not subsample.complete and problem.rows.levels is None:
        rare = find_rare(problem, subsample.given, components)
        if problem.runtime.total(rare.sum()):
            subsample = draw_subsample(problem, max(most, needed), rare)
            components = _first_components(subsample)

    rows = subsample.pcs.rows
    x = discriminant_coordinates(rows.coordinates, rows.weights, components)
    graph = link(x, rows.weights)
    # Finer components would harm the coarse cuts, so they are made only for a K that gets no
    # chains.
    needs_cuts = problem.counts[-1] > USUAL_CLUSTERS and len(x) > size
    least = min(problem.counts[-1], MAX_COMPONENTS) if needs_cuts else 1

    def grow(number: int) -> Tree:
        seed = TUNING.trees * problem.seed + number
        return grow_tree(x, rows.weights, graph, seed, least, rows.known)

    trees = list(in_parallel(grow, range(TUNING.trees)))
    if _have_connected_groups(trees):
        # A tree can lose a small connected group among its components, so the one with the most
        # goes first.
        trees.sort(key=lambda tree: -tree.n_connected)
    groups = trees[0].cut(min(trees[0].n_distinct, USUAL_CLUSTERS))
    return SearchContext(subsample, x, graph, trees, *subsample.thinned(groups, size))


def _have_connected_groups(trees: list[Tree]) -> bool:
    return 2 * sum(tree.n_connected > 0 for tree in trees) > len(trees)


def _first_components(subsample: Subsample) -> Labels:
    """Return the small communities of the graph in the leading axes."""
    rows = subsample.pcs.rows
    return find_components(rows.coordinates, link(rows.coordinates, rows.weights), seed=0)


def find_rare(problem: Problem, sample: ProjectedRows, components: Labels) -> NDArray[np.bool_]:
    """Mark some rows of each group that is too rare to show among a subsample's components.

    The rows furthest from any component are clustered on their own. Most are tails of larger
    groups.
    """
    rows = problem.rows
    rare = np.zeros(len(problem.rows.weights), bool)
    own = _relative_distances(problem, sample, components)
    distances = problem.runtime.join(own)[0]
    cutoff = np.partition(distances, -RARE_SEARCH_ROWS - 1)[-RARE_SEARCH_ROWS - 1]
    if np.count_nonzero(distances > cutoff) < GROUP_ROWS:
        return rare
    distant = replace(rows, weights=(own > cutoff) * 1.0, known=None)
    subsample = draw_subsample(replace(problem, rows=distant), RARE_SEARCH_ROWS)
    if len(subsample.sources) < GROUP_ROWS:
        return rare
    x, _, weights, *_ = subsample.pcs.rows
    tree = grow_tree(x, weights, subsample.pcs.graphs["angles"], seed=0)
    groups = tree.cut(tree.n_distinct)[subsample.inverse]
    excess = subsample.drawn.pick(own) - cutoff
    taken = np.zeros(len(groups), bool)
    for group in np.unique(groups):
        members = np.flatnonzero(groups == group)
        # A tail is densest where it was cut off. A group lies clear of that point.
        lower, upper = np.quantile(excess[members], [0.25, 0.75])
        if lower > upper - lower:
            taken[members[: 2 * GROUP_ROWS]] = True
    rare[subsample.drawn.index] = taken[subsample.drawn.mine]
    return rare


def _relative_distances(problem: Problem, sample: ProjectedRows, components: Labels) -> Floats:
    """Return each row's distance from the nearest component, over that component's radius."""
    summary = problem.summary
    rows = problem.rows
    centers, spreads = _cores(sample, components)
    centers = centers @ np.asarray(sample.basis).T
    spreads = np.maximum(spreads, 1e-9 * summary.variances.sum())

    def visit(block: slice) -> Floats:
        with np.errstate(all="ignore"):
            squares = squared_distances(summary.standardize(rows.values[block]), centers)
            return np.sqrt(squares.min(1) / spreads[squares.argmin(1)])

    blocks = row_blocks(len(rows.weights), max(centers.shape))
    return np.where(rows.weights > 0, np.concatenate(list(in_parallel(visit, blocks))), 0)


def _cores(sample: ProjectedRows, components: Labels) -> tuple[Floats, Floats]:
    """Return the centre and the squared radius of each component that is not itself rare.

    Both come from its inner half, since the few sampled rows of a rare group end up in one.
    """
    sizes = np.bincount(components)
    centers = []
    spreads = []
    for component in np.flatnonzero(sizes >= min(GROUP_ROWS, sizes.max())):
        x = sample.coordinates[components == component]
        norms = sample.norms[components == component]
        squares = norms - 2 * x @ x.mean(0)
        center = x[squares <= np.median(squares)].mean(0)
        centers.append(center)
        spreads.append(np.median(norms - 2 * x @ center) + center @ center)
    return np.array(centers), np.array(spreads)
