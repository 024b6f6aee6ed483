"""The last stage: a model for the winner, for each alternative and for each K.

A model is plain Gaussians where those hold a candidate's partition, and parts otherwise.
"""

from functools import cached_property

import numpy as np

from bfemjax.basics.partitions import Labels
from bfemjax.core import Status
from bfemjax.engine.lanes import Outcome
from bfemjax.graph.tree import Tree
from bfemjax.search import plain
from bfemjax.search.candidates import part_clusters
from bfemjax.search.criteria import NAMED, by_criterion, highest, noise_is_isotropic
from bfemjax.search.parts import fit_parts, fullest_model
from bfemjax.search.problem import USUAL_CLUSTERS, Cell, Problem
from bfemjax.search.records import Candidate, Choice, Fitted, Verdict
from bfemjax.search.scene import Scene
from bfemjax.search.score import merit
from bfemjax.search.tuning import TUNING


def fit_answers(
    problem: Problem, scene: Scene, candidates: list[Candidate], verdict: Verdict
) -> Choice:
    """Fit the winner to its end, and the alternatives and the best of each other K briefly."""
    fitter = _Fitter(problem, scene, candidates, verdict)
    winner, *others = verdict.answers
    k = candidates[winner].n_clusters
    # Categories make islands in any graph, and Gaussian clusters that are apart are the groups.
    is_gaussian = verdict.reason == "gaussian" and problem.open_range
    is_counted = problem.rows.levels is not None or is_gaussian
    n_distinct = k if is_counted else scene.n_distinct
    n_distinct = 1 if verdict.reason == "none" else n_distinct

    if problem.criterion in NAMED and len(problem.cells) > 1:
        choice = fitter.by_criterion(problem.criterion)
    elif problem.criterion == "distinct":
        leaders = fitter.leaders(prefer_cuts=False)
        most = max((count for count in leaders if count <= n_distinct), default=min(leaders))
        choice = fitter.by_vote(winner if most == k else leaders[most], [], "distinct")
    elif fitter.suits_icl():
        choice = fitter.by_criterion("icl")
        # ICL's price for an axis, p log n / 2, can outweigh a small cluster that is evident.
        if verdict.reason != "vote" and choice.answers[0].cell.n_clusters != k:
            choice = fitter.by_vote(winner, others, "score")
    else:
        choice = fitter.by_vote(winner, others, "score" if problem.scored else "icl")
    n_replicated = len(scene.survey.sources) * scene.survey.replicated
    return choice._replace(reason=verdict.reason, n_distinct=n_distinct, n_replicated=n_replicated)


class _Fitter:
    """Fits models from candidates, which it takes by their positions."""

    def __init__(
        self, problem: Problem, scene: Scene, candidates: list[Candidate], verdict: Verdict
    ) -> None:
        self.problem = problem
        self.scene = scene
        self.candidates = candidates
        self.verdict = verdict
        self.evident = verdict.reason == "pieces"

    def suits_icl(self) -> bool:
        """Tell whether the table is as the paper assumes: measured finely, in isotropic noise."""
        problem = self.problem
        winner = self.candidates[self.verdict.answers[0]]
        is_fine = problem.steps is not None and not problem.steps.any()
        is_gaussian = winner.tree is None and self.verdict.reason != "none"
        if not (problem.scored and is_fine and is_gaussian) or self.scene.survey.replicated:
            return False
        return noise_is_isotropic(problem.summary, winner.n_clusters)

    def by_criterion(self, criterion: str) -> Choice:
        """Fit every cell from the leader of its K, and take the highest ICL, BIC or AIC."""
        leaders = self.leaders(prefer_cuts=False)
        leaders = {k: i for k, i in leaders.items() if not self._takes_parts(i)}
        winner = self.verdict.answers[0]
        if self.candidates[winner].n_clusters in leaders and not self._takes_parts(winner):
            leaders[self.candidates[winner].n_clusters] = winner
        table = [model for _, models in self._compare(list(leaders.values())) for model in models]
        choice = by_criterion(table, criterion)
        (best,) = choice.answers
        if best.sampled or self.problem.scored:
            best = self._finish(leaders[best.cell.n_clusters], best.cell)
        return _with_best(choice, best)

    def by_vote(self, winner: int, others: list[int], criterion: str) -> Choice:
        """Fit the vote's answers, and the leader of every other K."""
        best, table = self._fit_winner(winner)
        leaders = self.leaders(prefer_cuts=best.part_clusters is not None)
        leaders.pop(best.cell.n_clusters, None)
        positions = list(dict.fromkeys([*leaders.values(), *others]))
        by_parts = [position for position in positions if self._takes_parts(position)]
        compared = [position for position in positions if position not in by_parts]
        fitted = dict(zip(compared, self._compare(compared), strict=True))
        fitted |= {i: (model := self._of_parts(i), [model]) for i in by_parts}

        table += [model for position in leaders.values() for model in fitted[position][1]]
        table.sort(key=lambda model: model.cell.n_clusters)
        by_k = {k: fitted[position][0] for k, position in leaders.items()}
        by_k = {k: model for k, model in by_k.items() if model.outcome.usable}
        alternatives = [fitted[i][0] for i in others if fitted[i][0].outcome.sound]
        return _with_best(Choice(table, criterion, by_k, [best, *alternatives]), best)

    def leaders(self, prefer_cuts: bool) -> dict[int, int]:
        """Return the candidate that wins among those of each K: a chain if there is one."""
        leaders = {}
        for k in self.problem.counts:
            own = [i for i, candidate in enumerate(self.candidates) if candidate.n_clusters == k]
            chains = [i for i in own if self.candidates[i].tree is None]
            cuts = [i for i in own if self.candidates[i].tree is self._tree]
            if not self.problem.allows_parts and k > USUAL_CLUSTERS and self.problem.open_range:
                cuts = []
            if rivals := (cuts or chains) if prefer_cuts else (chains or cuts):
                leaders[k] = max(rivals, key=lambda i: self.verdict.ranks[i].round(9))
        return leaders

    @cached_property
    def _tree(self) -> Tree:
        """The tree whose parts are fitted: that of an answer, or else that of the best cut."""
        ranked = [*self.verdict.answers, *np.argsort(-self.verdict.supports, kind="stable")]
        trees = (self.candidates[position].tree for position in ranked)
        return next((tree for tree in trees if tree is not None), self.scene.trees[0])

    @cached_property
    def _parts(self) -> Outcome:
        return fit_parts(self.problem, self.scene, self._tree)

    def _takes_parts(self, position: int) -> bool:
        return self.problem.allows_parts and self.candidates[position].tree is not None

    def _fit_winner(self, position: int) -> tuple[Fitted, list[Fitted]]:
        """Return the winner's model, and the models of its K that were compared."""
        candidate = self.candidates[position]
        is_doubtful = self._takes_parts(position) and self.verdict.reason != "gaussian"
        if is_doubtful and not plain.may_hold(self.scene, candidate, self.evident):
            return (best := self._of_parts(position)), [best]
        cell, *rivals = self._cells(position)
        models: list[Fitted] = []
        if rivals:
            ((chosen, models),) = self._compare([position])
            cell = chosen.cell
        best = self._finish(position, cell)
        return best, models if models and best.part_clusters is None else [best]

    def _cells(self, position: int) -> list[Cell]:
        """Return the cells to fit from a candidate. Many clusters get only one submodel."""
        candidate = self.candidates[position]
        models = self.problem.models
        if candidate.tree is not None and candidate.n_clusters > USUAL_CLUSTERS:
            models = (fullest_model(self.problem),)
        return [Cell(candidate.n_clusters, m, s) for m in models for s in self.problem.sparsities]

    def _compare(self, positions: list[int]) -> list[tuple[Fitted, list[Fitted]]]:
        """Return each candidate's best model, and its models for all its cells.

        The best has the highest ICL among those that hold the partition, or else the best merit.
        """
        problem = self.problem
        iterations = problem.config.max_iter
        if problem.scored:
            iterations = min(iterations, TUNING.iterations // 2)
        jobs = [(self.candidates[i], cell) for i in positions for cell in self._cells(i)]
        results = iter(plain.compare(problem, self.scene, jobs, iterations))
        sampled = plain.needs_a_sample(problem, self.scene)
        sketch = self.scene.sample.sketch

        def choose(job: tuple[int, list[tuple[Outcome, Labels]]]) -> tuple[Fitted, list[Fitted]]:
            position, own = job
            cells = self._cells(position)
            models = [self._fitted(position, c, o) for c, (o, _) in zip(cells, own, strict=True)]
            models = [model._replace(sampled=sampled) for model in models]
            merits = np.array([merit(sketch, labels) if o.sound else -np.inf for o, labels in own])
            alike = np.flatnonzero(merits >= merits.max() - TUNING.same_merit)
            usable = [models[index] for index in alike if models[index].outcome.usable]
            return highest(usable, "icl") if usable else models[0], models

        return sketch.each(
            choose, [(i, [next(results) for _ in self._cells(i)]) for i in positions]
        )

    def _finish(self, position: int, cell: Cell) -> Fitted:
        """Run a cell to its end. If it then leaves the partition, take parts, or one iteration."""
        problem = self.problem
        candidate = self.candidates[position]
        max_iter = problem.config.max_iter
        outcome, labels, sampled, stopped = plain.finish(
            problem, self.scene, candidate, cell, max_iter
        )
        is_trusted = problem.strict or self.verdict.reason == "gaussian" or max_iter <= 1
        holds = outcome.sound and (
            is_trusted or plain.holds(self.scene, candidate, labels, self.evident)
        )
        if not holds and self._takes_parts(position):
            return self._of_parts(position)
        if not (holds or problem.strict):
            early = plain.finish(problem, self.scene, candidate, cell, min(max_iter, 1))[0]
            if early.sound or not outcome.usable:
                outcome = early
                stopped = "drift"
        fitted = self._fitted(position, cell, outcome)._replace(sampled=sampled, stopped=stopped)
        return highest([fitted], "icl")

    def _of_parts(self, position: int) -> Fitted:
        candidate = self.candidates[position]
        clusters = part_clusters(candidate._replace(tree=self._tree), self.scene)
        outcome = self._parts
        if not np.bincount(clusters, outcome.sizes).all():
            outcome = outcome._replace(code=Status.COLLAPSED)
        cell = Cell(candidate.n_clusters, fullest_model(self.problem))
        fitted = self._fitted(position, cell, outcome)
        return fitted._replace(sampled=not self.scene.survey.complete, part_clusters=clusters)

    def _fitted(self, position: int, cell: Cell, outcome: Outcome) -> Fitted:
        """Return a model, which takes its candidate's place among the chains of its K."""
        candidate = self.candidates[position]
        own = [c for c in self.candidates if c.n_clusters == cell.n_clusters and c.outcome]
        own += [candidate] if candidate.outcome is None else []
        starts = [(c.name, outcome if c is candidate else c.outcome or outcome) for c in own]
        chosen = [c is candidate for c in own].index(True)
        support = float(self.verdict.supports[position])
        return Fitted(cell, outcome, starts, chosen, support, float(self.verdict.gains[position]))


def _with_best(choice: Choice, best: Fitted) -> Choice:
    """Put the finished winner in its places. A table of models on a sample stays as it is."""
    table = [best if f.cell == best.cell and not f.sampled else f for f in choice.table]
    by_k = dict(sorted((choice.by_k | {best.cell.n_clusters: best}).items()))
    return choice._replace(table=table, by_k=by_k, answers=[best, *choice.answers[1:]])
