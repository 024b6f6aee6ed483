"""The last stage: a model for the winner, for each alternative and for each K.

A model has one Gaussian a cluster if that keeps the candidate's partition, and otherwise has
several components a cluster.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from bfemjax.core import MODELS, Config, Status
from bfemjax.core.evaluation import best_model_index
from bfemjax.model.selection import LIKELIHOOD_CRITERIA
from bfemjax.numerics.partitions import Labels, agreement
from bfemjax.runtime.chains import Outcome
from bfemjax.search.candidates import part_clusters
from bfemjax.search.context import SearchContext
from bfemjax.search.models import (
    by_linear_rule,
    fit_components,
    fit_on_sample,
    fit_to_convergence,
    needs_a_sample,
)
from bfemjax.search.problem import (
    USUAL_CLUSTERS,
    Candidate,
    FittedModel,
    ModelSpec,
    Problem,
    SearchResult,
    VoteResult,
)
from bfemjax.search.score import merit
from bfemjax.search.tree import Tree
from bfemjax.search.tuning import TUNING
from bfemjax.search.vote import support


def fit_answers(
    problem: Problem, context: SearchContext, candidates: list[Candidate], verdict: VoteResult
) -> SearchResult:
    """Fit the vote's answer, unless the call names a criterion that is to choose instead."""
    fitter = _Fitter(problem, context, candidates, verdict)
    if problem.criterion in LIKELIHOOD_CRITERIA and len(problem.specs) > 1:
        choice = fitter.by_criterion()
    else:
        choice = fitter.by_vote()
    n_replicated = len(context.subsample.sources) * context.subsample.replicated
    return choice._replace(verdict=verdict, n_replicated=n_replicated)


@dataclass(frozen=True)
class _Fitter:
    """Fits models from candidates, which it takes by their positions."""

    problem: Problem
    context: SearchContext
    candidates: list[Candidate]
    verdict: VoteResult

    def by_criterion(self) -> SearchResult:
        """Fit every specification from the leader of its K, and take the highest criterion."""
        problem = self.problem
        answer = self.verdict.answers[0]
        leaders = self._leaders(prefer_cuts=False) | {self.candidates[answer].n_clusters: answer}
        compared = self._compare(list(leaders.values()), problem.config.max_iter)
        table = [model for _, models in compared for model in models]
        choice = by_criterion(table, problem.criterion, problem.held_out)
        (best,) = choice.answers
        if best.sampled:
            best = self._finish(leaders[best.spec.n_clusters], best.spec)
        return _with_best(choice, best)

    def by_vote(self) -> SearchResult:
        """Fit the answer to its end, and its alternatives and each other K's leader briefly."""
        answer, *others = self.verdict.answers
        best, table = self._fit_answer(answer)
        leaders = self._leaders(prefer_cuts=best.part_clusters is not None)
        leaders.pop(best.spec.n_clusters, None)
        positions = list(dict.fromkeys([*leaders.values(), *others]))
        by_components = [position for position in positions if self._uses_components(position)]
        compared = [position for position in positions if position not in by_components]
        # These decide nothing, and start where a chain ended, so they get the fewest iterations.
        fitted = dict(zip(compared, self._compare(compared, TUNING.iterations // 4), strict=True))
        fitted |= {i: (model := self._of_components(i), [model]) for i in by_components}

        table += [model for position in leaders.values() for model in fitted[position][1]]
        table.sort(key=lambda model: model.spec.n_clusters)
        by_k = {k: fitted[position][0] for k, position in leaders.items()}
        by_k = {k: model for k, model in by_k.items() if model.outcome.usable}
        alternatives = [fitted[i][0] for i in others if fitted[i][0].outcome.sound]
        choice = SearchResult(table, self.problem.deciding_column, by_k, [best, *alternatives])
        return _with_best(choice, best)

    def _leaders(self, prefer_cuts: bool) -> dict[int, int]:
        """Return the candidate that ranks first among those of each K: a chain if there is one."""
        problem = self.problem
        leaders = {}
        for k in problem.counts:
            own = [i for i, candidate in enumerate(self.candidates) if candidate.n_clusters == k]
            chains = [i for i in own if self.candidates[i].tree is None]
            cuts = [i for i in own if self.candidates[i].tree is self._tree]
            # A model of its own for each of many clusters is slow, so it must be asked for.
            if k > USUAL_CLUSTERS and problem.open_range and not problem.allows_components:
                cuts = []
            if rivals := (cuts or chains) if prefer_cuts else (chains or cuts):
                leaders[k] = max(rivals, key=lambda i: self.verdict.ranks[i].round(9))
        return leaders

    @cached_property
    def _tree(self) -> Tree:
        """The tree whose components are fitted: that of an answer, or else of the best cut."""
        ranked = [*self.verdict.answers, *np.argsort(-self.verdict.scores, kind="stable")]
        trees = (self.candidates[position].tree for position in ranked)
        return next((tree for tree in trees if tree is not None), self.context.trees[0])

    @cached_property
    def _components(self) -> Outcome:
        return fit_components(self.problem, self.context, self._tree)

    def _uses_components(self, position: int) -> bool:
        return self.problem.allows_components and self.candidates[position].tree is not None

    def _fit_answer(self, position: int) -> tuple[FittedModel, list[FittedModel]]:
        """Return the answer's model, and the models of its K that were compared."""
        if self._uses_components(position):
            # If a linear rule does not reproduce a cut, a chain will not either.
            linear = by_linear_rule(self.context, self.candidates[position])
            if not self._accepts(position, linear):
                return (best := self._of_components(position)), [best]
        spec, *rivals = self._specs(position)
        models: list[FittedModel] = []
        if rivals:
            ((chosen, models),) = self._compare([position], TUNING.iterations // 2)
            spec = chosen.spec
        best = self._finish(position, spec)
        return best, models if models and best.part_clusters is None else [best]

    def _specs(self, position: int) -> list[ModelSpec]:
        """Return the specifications to fit from a candidate. Many clusters get one submodel."""
        candidate = self.candidates[position]
        models = self.problem.models
        if self._uses_components(position) and candidate.n_clusters > USUAL_CLUSTERS:
            models = (Config.model,)
        return self.problem.specs_of(candidate.n_clusters, models)

    def _compare(
        self, positions: list[int], max_iter: int
    ) -> list[tuple[FittedModel, list[FittedModel]]]:
        """Return each candidate's best model, and its models for all its specifications.

        The best has the highest ICL among those whose partitions have about the best merit.
        """
        problem = self.problem
        jobs = [(self.candidates[i], spec) for i in positions for spec in self._specs(i)]
        iterations = min(max_iter, problem.config.max_iter)
        results = iter(fit_on_sample(problem, self.context, jobs, iterations))
        sampled = needs_a_sample(problem, self.context)
        pcs = self.context.sample.pcs

        def choose(
            job: tuple[int, list[tuple[Outcome, Labels]]],
        ) -> tuple[FittedModel, list[FittedModel]]:
            position, own = job
            # Submodels often end in the same partition, which is judged once.
            partitions = {labels.tobytes(): labels for _, labels in own}
            merits = {key: merit(pcs, labels) for key, labels in partitions.items()}
            supports = {key: self._support(position, z) for key, z in partitions.items()}
            models = [
                self._fitted(position, spec, outcome, supports[labels.tobytes()], sampled=sampled)
                for spec, (outcome, labels) in zip(self._specs(position), own, strict=True)
            ]
            values = np.array([merits[z.tobytes()] if o.sound else -np.inf for o, z in own])
            alike = np.flatnonzero(values >= values.max() - TUNING.same_merit)
            usable = [models[index] for index in alike if models[index].outcome.usable]
            return highest(usable, "icl") if usable else models[0], models

        return pcs.each(choose, [(i, [next(results) for _ in self._specs(i)]) for i in positions])

    def _finish(self, position: int, spec: ModelSpec) -> FittedModel:
        """Run a chain to its end. If it leaves the partition, use components, or one iteration."""
        problem = self.problem
        run = partial(fit_to_convergence, problem, self.context, self.candidates[position], spec)
        end = run(problem.config.max_iter)
        if not (problem.is_literal or (end.outcome.sound and self._accepts(position, end.labels))):
            if self._uses_components(position):
                return self._of_components(position)
            early = run(min(problem.config.max_iter, 1))
            if early.outcome.sound or not end.outcome.usable:
                end = early._replace(stopped="drift")
        fitted = self._fitted(
            position,
            spec,
            end.outcome,
            self._support(position, end.labels),
            sampled=end.sampled,
            stopped=end.stopped,
        )
        return highest([fitted], "icl")

    def _accepts(self, position: int, labels: Labels) -> bool:
        """Tell whether a model's partition may stand for a candidate's.

        The likelihood is trusted for Gaussian clusters and with categories. Elsewhere Fisher-EM can
        drift: on digits, a chain that starts from the true classes leaves them.
        """
        problem = self.problem
        reason = self.verdict.reason
        if reason == "gaussian" or problem.rows.levels is not None or problem.config.max_iter <= 1:
            return True
        candidate = self.candidates[position]
        pcs = self.context.sample.pcs
        if agreement(candidate.labels, labels, pcs.rows.weights) > TUNING.held:
            return True
        # A cut can fall back on components, so only a chain is allowed the score's sampling error.
        error = TUNING.cohesion * len(labels) ** -0.5 * (candidate.tree is None)
        return reason != "connected" and merit(pcs, labels) + error >= merit(pcs, candidate.labels)

    def _of_components(self, position: int) -> FittedModel:
        candidate = self.candidates[position]
        clusters = part_clusters(candidate._replace(tree=self._tree), self.context)
        outcome = self._components
        if not np.bincount(clusters, outcome.sizes).all():
            outcome = outcome._replace(code=Status.COLLAPSED)
        return self._fitted(
            position,
            ModelSpec(candidate.n_clusters),
            outcome,
            self._support(position, clusters[outcome.labels[self.context.places]]),
            sampled=not self.context.subsample.complete,
            part_clusters=clusters,
        )

    def _support(self, position: int, labels: Labels) -> float | None:
        return support(self.context, self.candidates, self.verdict, position, labels)

    def _fitted(
        self, position: int, spec: ModelSpec, outcome: Outcome, support: float | None, **fields: Any
    ) -> FittedModel:
        """Return a model, which takes its candidate's place among the chains of its K."""
        candidate = self.candidates[position]
        own = [c for c in self.candidates if c.n_clusters == spec.n_clusters and c.outcome]
        own += [candidate] if candidate.outcome is None else []
        starts = [(c.name, outcome if c is candidate else c.outcome or outcome) for c in own]
        chosen = [c is candidate for c in own].index(True)
        log_ratio = float(self.verdict.log_ratios[position])
        return FittedModel(spec, outcome, starts, chosen, support, log_ratio, **fields)


def _with_best(choice: SearchResult, best: FittedModel) -> SearchResult:
    """Put the finished winner in its places. A table of models on a sample stays as it is."""
    table = [best if f.spec == best.spec and not f.sampled else f for f in choice.table]
    by_k = dict(sorted((choice.by_k | {best.spec.n_clusters: best}).items()))
    return choice._replace(table=table, by_k=by_k, answers=[best, *choice.answers[1:]])


def by_criterion(
    table: list[FittedModel], criterion: str, held_out: Mapping[ModelSpec, float]
) -> SearchResult:
    """Choose the best of each K, and the best of all. `held_out` has the values of "cv"."""
    usable = [fitted for fitted in table if fitted.outcome.usable]
    best = highest(usable, criterion, held_out)
    by_k = {}
    for k in sorted({fitted.spec.n_clusters for fitted in usable}):
        by_k[k] = highest([f for f in usable if f.spec.n_clusters == k], criterion, held_out)
    return SearchResult(table, criterion, by_k | {best.spec.n_clusters: best}, [best])


def highest(
    models: Sequence[FittedModel], criterion: str, held_out: Mapping[ModelSpec, float] = {}
) -> FittedModel:
    """Return the sound model of highest criterion, with DB for AjB and DBk for AjBk."""
    usable = [fitted for fitted in models if fitted.outcome.usable]
    if not usable:
        raise ValueError(
            "No start gave a finite fit. Try scale=True, more shrinkage or a smaller K."
        )
    sound = [fitted for fitted in usable if fitted.outcome.sound]
    # If all collapsed, their criteria mean nothing, and the smallest K is the least harmed.
    if not sound:
        return usable[0]
    if criterion == "cv":
        values = np.array([held_out[fitted.spec] for fitted in sound])
    else:
        values = np.array([getattr(fitted.outcome, criterion) for fitted in sound])
    n_parameters = np.array([fitted.outcome.n_parameters for fitted in sound])
    price = {"cv": 0, "aic": 1}.get(criterion, np.log(sound[0].outcome.sizes.sum()) / 2)
    indices = np.array([MODELS.index(fitted.spec.model) for fitted in sound])
    others = [fitted.spec._replace(model="") for fitted in sound]
    groups = np.array([others.index(spec) for spec in others])
    return sound[best_model_index(values, n_parameters, price, indices, groups)]
