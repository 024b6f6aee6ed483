"""The first stage: the survey, its graph and trees, and the sample on which partitions compete."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats
from bfemjax.basics.partitions import Labels
from bfemjax.engine.threads import in_parallel
from bfemjax.graph.metric import fisher_axes, link
from bfemjax.graph.neighbours import Graph
from bfemjax.graph.tree import MOST_PARTS, Tree, cut_finely, grow_tree
from bfemjax.search.problem import USUAL_CLUSTERS, Problem
from bfemjax.search.rare import STRANGE_ROWS, find_rare
from bfemjax.search.sketch import Sketch
from bfemjax.search.survey import Survey, take_survey
from bfemjax.search.tuning import TUNING

_SURVEY_ROWS = 2**15 - STRANGE_ROWS
_SAMPLE_ROWS = 2048
_ROWS_PER_CLUSTER = 40


class Scene(NamedTuple):
    """All that the later stages know of the rows.

    Attributes:
        survey: The rows of the graph and the trees.
        x: Those rows in the axes that were learnt for the graph.
        graph: Their links to their nearest neighbours there.
        trees: That graph's trees, from several seeds.
        sample: The rows on which chains run and candidates are scored.
        places: Their places in the survey.
    """

    survey: Survey
    x: Floats
    graph: Graph
    trees: list[Tree]
    sample: Survey
    places: NDArray[np.int64]

    @property
    def n_pieces(self) -> int:
        """The number of the graph's pieces, or 0 unless most trees have some."""
        return self.trees[0].n_pieces if _have_pieces(self.trees) else 0

    @property
    def n_distinct(self) -> int:
        """The number of groups that stand apart: the pieces, or the middle of the trees' counts."""
        return self.n_pieces or int(np.median([tree.n_distinct for tree in self.trees]))


def set_scene(problem: Problem, warm: Callable[[Problem, Sketch], None]) -> Scene:
    """Survey the table and grow its trees. `warm` is first shown a sample of the final shape."""
    needed = _ROWS_PER_CLUSTER * problem.counts[-1]
    # Categories have no parts, so nothing would use more rows than the sample's.
    most = _SURVEY_ROWS if problem.rows.levels is None else _SAMPLE_ROWS
    survey = take_survey(problem, max(most, needed))
    size = _SAMPLE_ROWS if problem.allows_parts else max(_SAMPLE_ROWS, needed)
    warm(problem, survey.thinned(np.zeros(len(survey.sources), int), size)[0].sketch)

    parts = _first_parts(survey)
    if not survey.complete and problem.rows.levels is None:
        rare = find_rare(problem, survey.given, parts)
        if problem.engine.total(rare.sum()):
            survey = take_survey(problem, max(most, needed), rare)
            parts = _first_parts(survey)

    rows = survey.sketch.rows
    x = fisher_axes(rows.coordinates, rows.weights, parts)
    graph = link(x, rows.weights)
    # Finer parts would harm the coarse cuts, so they are made only for a K that gets no chains.
    needs_cuts = problem.counts[-1] > USUAL_CLUSTERS and len(x) > size
    least = min(problem.counts[-1], MOST_PARTS) if needs_cuts else 1

    def grow(number: int) -> Tree:
        seed = TUNING.trees * problem.seed + number
        return grow_tree(x, rows.weights, graph, seed, least, rows.known)

    trees = list(in_parallel(grow, range(TUNING.trees)))
    if _have_pieces(trees):
        # A tree can lose a small piece among its parts, so the one with the most goes first.
        trees.sort(key=lambda tree: -tree.n_pieces)
    groups = trees[0].cut(min(trees[0].n_distinct, USUAL_CLUSTERS))
    return Scene(survey, x, graph, trees, *survey.thinned(groups, size))


def _have_pieces(trees: list[Tree]) -> bool:
    return 2 * sum(tree.n_pieces > 0 for tree in trees) > len(trees)


def _first_parts(survey: Survey) -> Labels:
    """Return the small communities of the graph in the leading axes."""
    rows = survey.sketch.rows
    return cut_finely(rows.coordinates, link(rows.coordinates, rows.weights), seed=0)
