"""The search from end to end. docs/search.md gives the reasons."""

from bfemjax.search.candidates import compare, finish, warm
from bfemjax.search.chains import refine
from bfemjax.search.choice import choose
from bfemjax.search.named import search_from_named_starts
from bfemjax.search.problem import Problem
from bfemjax.search.records import Choice
from bfemjax.search.sketch import narrow
from bfemjax.search.starts import propose
from bfemjax.search.survey import drop_idle_axes, take_survey, widen


def search(problem: Problem) -> Choice:
    """Fit every cell of a problem, and choose among them."""
    if problem.init != "auto":
        return search_from_named_starts(problem)
    survey = take_survey(problem)  # a large sample, with its groups
    problem = widen(problem, survey)  # more K, if it has many groups
    problem = drop_idle_axes(problem, survey)  # a smaller d, if many groups lie in few axes
    warm(problem, survey)  # programs load meanwhile
    sketch = narrow(problem, survey)  # the rows to try things on
    starts = propose(problem, sketch)  # partitions for each K
    chains = refine(problem, sketch, starts)  # a short chain from each, judged
    candidates = compare(problem, sketch, chains)  # every submodel, from each K's best
    choice = choose(problem, candidates, survey.tree.n_distinct)  # the one place with rules
    return finish(problem, sketch, choice)  # the winner, on all the rows
