"""The search from end to end. docs/search.md gives the reasons."""

from bfemjax.search.candidates import compare, finish, settle
from bfemjax.search.chains import refine
from bfemjax.search.choice import choose
from bfemjax.search.named import from_named_starts
from bfemjax.search.problem import Problem
from bfemjax.search.records import Choice
from bfemjax.search.sketch import draw_sketch
from bfemjax.search.starts import propose


def search(problem: Problem) -> Choice:
    """Fit every cell of a problem, and choose among them."""
    if problem.init != "auto":
        return choose(problem, from_named_starts(problem), problem.summary.total)
    sketch = draw_sketch(problem)
    starts = propose(problem, sketch)
    chains = refine(problem, sketch, starts)
    arena, candidates = compare(problem, sketch, chains)
    choice = settle(problem, sketch, arena, candidates)
    return finish(problem, sketch, arena, choice)
