"""The last stage: a model for the winner, for each alternative and for each K.

A model has one Gaussian a cluster if that keeps the candidate's partition, and otherwise has
several components a cluster.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from bfemjax.core import MODELS, Status
from bfemjax.core.evaluation import best_model_index
from bfemjax.model.selection import LIKELIHOOD_CRITERIA
from bfemjax.numerics.partitions import Labels
from bfemjax.runtime.chains import Outcome
from bfemjax.runtime.tables import Summary
from bfemjax.search.candidates import part_clusters
from bfemjax.search.context import SearchContext
from bfemjax.search.models import (
    fit_components,
    fit_on_sample,
    fit_to_convergence,
    fullest_model,
    keeps_partition,
    may_keep_partition,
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


def fit_answers(
    problem: Problem, context: SearchContext, candidates: list[Candidate], verdict: VoteResult
) -> SearchResult:
    """Fit the winner to its end, and the alternatives and the best of each other K briefly."""
    fitter = _Fitter(problem, context, candidates, verdict)
    winner, *others = verdict.answers
    k = candidates[winner].n_clusters
    # Categories split any graph into isolated groups, and Gaussian clusters that are apart are the
    # groups.
    is_gaussian = verdict.reason == "gaussian" and problem.open_range
    is_counted = problem.rows.levels is not None or is_gaussian
    n_distinct = k if is_counted else context.n_distinct
    n_distinct = 1 if verdict.reason == "none" else n_distinct

    if problem.criterion in LIKELIHOOD_CRITERIA and len(problem.specs) > 1:
        choice = fitter.by_criterion(problem.criterion)
    elif problem.criterion == "distinct":
        leaders = fitter.leaders(prefer_cuts=False)
        most = max((count for count in leaders if count <= n_distinct), default=min(leaders))
        choice = fitter.by_vote(winner if most == k else leaders[most], [], "distinct")
    elif fitter.suits_icl():
        choice = fitter.by_criterion("icl")
        # ICL's price for an axis, p log n / 2, can outweigh a small cluster that is evident.
        if verdict.reason != "vote" and choice.answers[0].spec.n_clusters != k:
            choice = fitter.by_vote(winner, others, "score")
    else:
        choice = fitter.by_vote(winner, others, "score" if problem.scored else "icl")
    n_replicated = len(context.subsample.sources) * context.subsample.replicated
    return choice._replace(reason=verdict.reason, n_distinct=n_distinct, n_replicated=n_replicated)


class _Fitter:
    """Fits models from candidates, which it takes by their positions."""

    def __init__(
        self,
        problem: Problem,
        context: SearchContext,
        candidates: list[Candidate],
        verdict: VoteResult,
    ) -> None:
        self.problem = problem
        self.context = context
        self.candidates = candidates
        self.verdict = verdict
        self.evident = verdict.reason == "connected"

    def suits_icl(self) -> bool:
        """Tell whether the table is as the paper assumes: measured finely, in isotropic noise."""
        problem = self.problem
        winner = self.candidates[self.verdict.answers[0]]
        is_fine = problem.steps is not None and not problem.steps.any()
        is_gaussian = winner.tree is None and self.verdict.reason != "none"
        if not (problem.scored and is_fine and is_gaussian) or self.context.subsample.replicated:
            return False
        return noise_is_isotropic(problem.summary, winner.n_clusters)

    def by_criterion(self, criterion: str) -> SearchResult:
        """Fit every specification from the leader of its K, and take the highest criterion."""
        leaders = self.leaders(prefer_cuts=False)
        leaders = {k: i for k, i in leaders.items() if not self._uses_components(i)}
        winner = self.verdict.answers[0]
        if self.candidates[winner].n_clusters in leaders and not self._uses_components(winner):
            leaders[self.candidates[winner].n_clusters] = winner
        compared = self._compare(list(leaders.values()), TUNING.iterations // 2)
        table = [model for _, models in compared for model in models]
        choice = by_criterion(table, criterion, self.problem.held_out)
        (best,) = choice.answers
        if best.sampled or self.problem.scored:
            best = self._finish(leaders[best.spec.n_clusters], best.spec)
        return _with_best(choice, best)

    def by_vote(self, winner: int, others: list[int], criterion: str) -> SearchResult:
        """Fit the vote's answers, and the leader of every other K."""
        best, table = self._fit_winner(winner)
        leaders = self.leaders(prefer_cuts=best.part_clusters is not None)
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
        return _with_best(SearchResult(table, criterion, by_k, [best, *alternatives]), best)

    def leaders(self, prefer_cuts: bool) -> dict[int, int]:
        """Return the candidate that wins among those of each K: a chain if there is one."""
        leaders = {}
        for k in self.problem.counts:
            own = [i for i, candidate in enumerate(self.candidates) if candidate.n_clusters == k]
            chains = [i for i in own if self.candidates[i].tree is None]
            cuts = [i for i in own if self.candidates[i].tree is self._tree]
            if (
                not self.problem.allows_components
                and k > USUAL_CLUSTERS
                and self.problem.open_range
            ):
                cuts = []
            if rivals := (cuts or chains) if prefer_cuts else (chains or cuts):
                leaders[k] = max(rivals, key=lambda i: self.verdict.ranks[i].round(9))
        return leaders

    @cached_property
    def _tree(self) -> Tree:
        """The tree whose components are fitted: that of an answer, or else of the best cut."""
        ranked = [*self.verdict.answers, *np.argsort(-self.verdict.supports, kind="stable")]
        trees = (self.candidates[position].tree for position in ranked)
        return next((tree for tree in trees if tree is not None), self.context.trees[0])

    @cached_property
    def _components(self) -> Outcome:
        return fit_components(self.problem, self.context, self._tree)

    def _uses_components(self, position: int) -> bool:
        return self.problem.allows_components and self.candidates[position].tree is not None

    def _fit_winner(self, position: int) -> tuple[FittedModel, list[FittedModel]]:
        """Return the winner's model, and the models of its K that were compared."""
        candidate = self.candidates[position]
        is_doubtful = self._uses_components(position) and self.verdict.reason != "gaussian"
        if is_doubtful and not may_keep_partition(self.context, candidate, self.evident):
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
        if candidate.tree is not None and candidate.n_clusters > USUAL_CLUSTERS:
            models = (fullest_model(self.problem),)
        return self.problem.specs_of(candidate.n_clusters, models)

    def _compare(
        self, positions: list[int], limit: int
    ) -> list[tuple[FittedModel, list[FittedModel]]]:
        """Return each candidate's best model, and its models for all its specifications.

        The best has the highest ICL among those that hold the partition, or else the best merit.
        """
        problem = self.problem
        max_iter = problem.config.max_iter
        iterations = min(max_iter, limit) if problem.scored else max_iter
        jobs = [(self.candidates[i], spec) for i in positions for spec in self._specs(i)]
        results = iter(fit_on_sample(problem, self.context, jobs, iterations))
        sampled = needs_a_sample(problem, self.context)
        pcs = self.context.sample.pcs

        def choose(
            job: tuple[int, list[tuple[Outcome, Labels]]],
        ) -> tuple[FittedModel, list[FittedModel]]:
            position, own = job
            specs = self._specs(position)
            models = [self._fitted(position, c, o) for c, (o, _) in zip(specs, own, strict=True)]
            models = [model._replace(sampled=sampled) for model in models]
            # Submodels often end in the same partition, which is scored once.
            partitions = {labels.tobytes(): labels for o, labels in own if o.sound}
            scored = {key: merit(pcs, labels) for key, labels in partitions.items()}
            merits = np.array([scored[z.tobytes()] if o.sound else -np.inf for o, z in own])
            alike = np.flatnonzero(merits >= merits.max() - TUNING.same_merit)
            usable = [models[index] for index in alike if models[index].outcome.usable]
            return highest(usable, "icl") if usable else models[0], models

        return pcs.each(choose, [(i, [next(results) for _ in self._specs(i)]) for i in positions])

    def _finish(self, position: int, spec: ModelSpec) -> FittedModel:
        """Run a chain to its end. If it leaves the partition, use components, or one iteration."""
        problem = self.problem
        candidate = self.candidates[position]
        max_iter = problem.config.max_iter
        outcome, labels, sampled, stopped = fit_to_convergence(
            problem, self.context, candidate, spec, max_iter
        )
        is_trusted = problem.strict or self.verdict.reason == "gaussian" or max_iter <= 1
        holds = outcome.sound and (
            is_trusted or keeps_partition(self.context, candidate, labels, self.evident)
        )
        if not holds and self._uses_components(position):
            return self._of_components(position)
        if not (holds or problem.strict):
            early = fit_to_convergence(problem, self.context, candidate, spec, min(max_iter, 1))[0]
            if early.sound or not outcome.usable:
                outcome = early
                stopped = "drift"
        fitted = self._fitted(position, spec, outcome)._replace(sampled=sampled, stopped=stopped)
        return highest([fitted], "icl")

    def _of_components(self, position: int) -> FittedModel:
        candidate = self.candidates[position]
        clusters = part_clusters(candidate._replace(tree=self._tree), self.context)
        outcome = self._components
        if not np.bincount(clusters, outcome.sizes).all():
            outcome = outcome._replace(code=Status.COLLAPSED)
        spec = ModelSpec(candidate.n_clusters, fullest_model(self.problem))
        fitted = self._fitted(position, spec, outcome)
        return fitted._replace(sampled=not self.context.subsample.complete, part_clusters=clusters)

    def _fitted(self, position: int, spec: ModelSpec, outcome: Outcome) -> FittedModel:
        """Return a model, which takes its candidate's place among the chains of its K."""
        candidate = self.candidates[position]
        own = [c for c in self.candidates if c.n_clusters == spec.n_clusters and c.outcome]
        own += [candidate] if candidate.outcome is None else []
        starts = [(c.name, outcome if c is candidate else c.outcome or outcome) for c in own]
        chosen = [c is candidate for c in own].index(True)
        support = float(self.verdict.supports[position])
        return FittedModel(
            spec, outcome, starts, chosen, support, float(self.verdict.log_ratios[position])
        )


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


def noise_is_isotropic(summary: Summary, n_clusters: int) -> bool:
    """Tell whether the noise beside the axes of K clusters is the same in every direction.

    Otherwise each further cluster brings an axis that absorbs correlated noise, and ICL runs away.
    """
    d = n_clusters - 1
    rest = summary.spectrum[d:]
    noise_dim = summary.n_features - d
    n_rows = int(np.count_nonzero(summary.norms))
    # Too few directions of noise look isotropic whatever they hold.
    # With more of them than rows, ICL's price for an axis outweighs what any cluster adds to the
    # likelihood.
    if np.count_nonzero(rest) < max(d, 3) or noise_dim > n_rows:
        return False
    edge = rest.sum() / noise_dim * (1 + np.sqrt(noise_dim / max(n_rows - d, 1))) ** 2
    return bool(rest[0] < TUNING.isotropy * edge)
