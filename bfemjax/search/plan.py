"""The search from end to end. docs/search.md has the reasons."""

from bfemjax.search.answers import fit_answers
from bfemjax.search.candidates import cut_trees, sweep_chains, warm_chains, widen
from bfemjax.search.named import search_from_named_starts
from bfemjax.search.parts import warm_parts
from bfemjax.search.problem import Problem
from bfemjax.search.records import Choice
from bfemjax.search.scene import set_scene
from bfemjax.search.score import score
from bfemjax.search.vote import vote


def search(problem: Problem) -> Choice:
    """Propose partitions, score them, let them vote, and fit the answers."""
    if problem.init != "auto":
        return search_from_named_starts(problem)
    problem.engine.stage("Linking neighbours")
    scene = set_scene(problem, warm_chains)
    problem = widen(problem, scene)
    warm_parts(problem, scene)

    problem.engine.stage("Trying starts")
    candidates = sweep_chains(problem, scene) + cut_trees(problem, scene)

    problem.engine.stage("Comparing candidates")
    verdict = vote(problem, scene, candidates, score(scene, candidates))

    problem.engine.stage("Finishing")
    return fit_answers(problem, scene, candidates, verdict)
