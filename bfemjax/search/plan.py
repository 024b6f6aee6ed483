"""The search from end to end: the choice between its strategies. docs/search.md has the reasons."""

from dataclasses import replace

from bfemjax.graph import levels
from bfemjax.search.candidates import search_by_chains
from bfemjax.search.named import search_from_named_starts
from bfemjax.search.parts import group, search_by_parts, with_rare_groups
from bfemjax.search.problem import Problem
from bfemjax.search.rare import STRANGE_ROWS
from bfemjax.search.records import Choice
from bfemjax.search.starts import gain_along_lines
from bfemjax.search.survey import ROWS_PER_CLUSTER, take_survey

# From this many distinct rows, a graph is a better witness of groups than a Gaussian model is.
LARGE = 1400
_SURVEY_ROWS, _CHAIN_ROWS = 2**15 - STRANGE_ROWS, 2048


def search(problem: Problem) -> Choice:
    """Fit every cell of a problem, and choose among them."""
    if problem.init != "auto":
        return search_from_named_starts(problem)
    rows_needed = ROWS_PER_CLUSTER * problem.counts[-1]
    mixed = problem.rows.levels is not None
    survey = take_survey(problem, max(_CHAIN_ROWS if mixed else _SURVEY_ROWS, rows_needed))
    if mixed or len(survey.sources) < LARGE:
        return search_by_chains(problem, survey, levels.n_distinct(survey.sketch.tree))

    problem.engine.stage("Linking neighbours")
    survey, parts = with_rare_groups(problem, survey)
    grouped = group(survey.sketch.rows, parts, problem.seed, problem.counts[-1])
    tree, n_groups = grouped.tree, levels.n_distinct(grouped.tree)
    possible = problem.allows_parts and n_groups > 1 and problem.counts[0] <= len(tree.cuts)
    # Groups that gain nothing as Gaussians are curved, and a line would only slice them.
    if possible and (gain := tree.gains[n_groups - 1]) <= 0:
        return search_by_parts(problem, survey, grouped)
    few = survey.thinned(tree.cut(n_groups), max(_CHAIN_ROWS, rows_needed), problem.summary)
    if possible and gain_along_lines(few.sketch) <= gain:
        return search_by_parts(problem, survey, grouped)
    if n_groups == 1 and problem.open_range:
        problem = replace(problem, counts=tuple(sorted({1, *problem.counts})))
    return search_by_chains(problem, few, n_groups)
