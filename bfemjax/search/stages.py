"""The search from end to end. docs/search.md gives the reasons.

By default, candidates are proposed and scored, they vote, and the winners are fitted. With a named
`init` it is the paper's search instead: several starts, and the highest bound.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.numerics.arrays import Floats, row_blocks
from bfemjax.numerics.kmeans import KMeansRun, WeightedRows, kmeans
from bfemjax.numerics.partitions import Labels, by_appearance, match_known
from bfemjax.runtime.machine import in_parallel
from bfemjax.runtime.tables import Sample
from bfemjax.search.candidates import cut_trees, sweep_chains, warm_chains, widen
from bfemjax.search.context import build_context
from bfemjax.search.final_fit import by_criterion, fit_answers
from bfemjax.search.models import warm_components
from bfemjax.search.problem import Candidate, FittedModel, Problem, SearchResult
from bfemjax.search.score import score
from bfemjax.search.vote import support, vote

DEFAULT_N_INIT = 10
_SAMPLE_ROWS = {"kmeans": 8192, "paper": 8192, "ward": 4096}
_MAX_SAMPLE_ENTRIES = 2**22
_MAX_SAMPLE_ROWS = 32_768


def search(problem: Problem) -> SearchResult:
    """Propose partitions, score them, let them vote, and fit the answers."""
    if problem.init != "auto":
        return search_from_named_starts(problem)
    problem.runtime.stage("Linking neighbours")
    context = build_context(problem, warm_chains)
    problem = widen(problem, context)
    warm_components(problem, context)

    problem.runtime.stage("Trying starts")
    candidates = sweep_chains(problem, context) + cut_trees(problem, context)

    problem.runtime.stage("Comparing candidates")
    verdict = vote(problem, context, candidates, score(context, candidates))

    problem.runtime.stage("Finishing")
    return fit_answers(problem, context, candidates, verdict)


def search_from_named_starts(problem: Problem) -> SearchResult:
    """Choose among specifications, each of which has its chain of highest bound."""
    if not problem.judged:
        criterion = "icl" if problem.criterion == "auto" else problem.criterion
        return by_criterion(_fit_specs(problem), criterion, problem.held_out)
    context = build_context(problem, lambda *_: None)
    problem = widen(problem, context) if problem.criterion == "distinct" else problem
    choice = by_criterion(_fit_specs(problem), "icl", {})
    candidates = [
        Candidate(problem.init, k, context.sample.gather(fitted.outcome.labels), fitted.outcome)
        for k, fitted in choice.by_k.items()
    ]
    verdict = vote(problem, context, candidates, score(context, candidates))
    by_k = {
        k: fitted._replace(
            support=support(context, candidates, verdict, position, candidates[position].labels),
            log_ratio=verdict.log_ratios[position],
        )
        for position, (k, fitted) in enumerate(choice.by_k.items())
    }
    answers = [by_k[candidates[position].n_clusters] for position in verdict.answers]
    return SearchResult(choice.table, problem.deciding_column, by_k, answers, verdict)


def _fit_specs(problem: Problem) -> list[FittedModel]:
    """Run every specification from every start, and keep its sound chain of highest bound."""
    starter = _Starter(problem.joint)
    starts = {k: starter(k) for k in problem.counts}
    plan = []
    for spec in problem.specs:
        # Equal starts are one array, and so one chain.
        chains = {id(s): problem.chain(problem.table, spec, s) for s in starts[spec.n_clusters]}
        plan.append([chains[id(start)] for start in starts[spec.n_clusters]])
    finished = iter(problem.runtime.run([chain for chains in plan for chain in chains]))
    name = "kmeans" if problem.init == "paper" else problem.init
    models = []
    for spec, own in zip(problem.specs, plan, strict=True):
        outcomes = [next(finished) for _ in own]
        merits = [(o.sound, o.usable, o.elbo if o.sound else o.separation) for o in outcomes]
        best = max(range(len(merits)), key=merits.__getitem__)
        models.append(FittedModel(spec, outcomes[best], [(name, o) for o in outcomes], best))
    return models


class _Starter:
    """Makes the starts for each K, sharing the work that does not depend on K.

    k-means and Ward's method run on a sample, and every row then goes to its nearest centre.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.count = problem.n_init or DEFAULT_N_INIT
        self.weights, self.mine = problem.runtime.join(problem.rows.weights)

    def __call__(self, n_clusters: int) -> list[NDArray[Any]]:
        """Return labels, or responsibilities with rows last. Other K have no effect on them."""
        problem = self.problem
        if problem.rows.start is not None:
            return [problem.rows.start]
        if problem.init == "random":
            return [self._random(n_clusters, index) for index in range(self.count)]
        points = self._sample[1]
        if problem.init == "ward":
            found = [self._ward(n_clusters)]
        else:
            found = kmeans(points, n_clusters, problem.seed, range(self.count))
        if problem.init == "paper":
            found = [min(found, key=lambda run: run.inertia)]
        keys = [
            (by_appearance(f.labels) if points.known is None else f.labels).tobytes() for f in found
        ]
        distinct = {key: found[keys.index(key)] for key in keys}
        starts = dict(zip(distinct, self._extend(list(distinct.values())), strict=True))
        return [starts[key] for key in keys]

    def _random(self, n_clusters: int, index: int) -> Labels:
        rng = np.random.default_rng([self.problem.seed, index])
        labels = np.zeros(len(self.weights), np.int16)
        labels[self.weights > 0] = rng.permutation(np.count_nonzero(self.weights)) % n_clusters
        return labels[self.mine]

    @cached_property
    def _size(self) -> int:
        size = max(_SAMPLE_ROWS[self.problem.init], 100 * self.problem.counts[-1])
        room = min(_MAX_SAMPLE_ENTRIES // len(self.problem.summary.center), _MAX_SAMPLE_ROWS)
        wanted = min(int(np.count_nonzero(self.weights)) // 16, room)
        return size if self.problem.init == "ward" else max(size, wanted)

    @cached_property
    def _axes(self) -> Floats:
        return self.problem.summary.axes[:, : self.problem.summary.rank]

    @cached_property
    def _sample(self) -> tuple[Sample, WeightedRows, NDArray[np.int64]]:
        """The sample, its points, and each sampled row's place among them."""
        problem = self.problem
        sample = problem.runtime.draw(problem.rows, self._size, problem.seed)
        x = problem.summary.standardize(sample.rows.values) @ self._axes
        weights = sample.rows.weights
        # In order along the first axis, oriented by its skewness, k-means++ does not see the order
        # of the rows or of the columns.
        order = np.argsort(x[:, 0] * (-1 if weights @ x[:, 0] ** 3 < 0 else 1), kind="stable")
        known = None if sample.rows.known is None else sample.rows.known[order]
        return sample, WeightedRows(x[order], weights[order], known), np.argsort(order)

    @cached_property
    def _tree(self) -> Floats:
        from scipy.cluster.hierarchy import ward

        return np.asarray(ward(self._sample[1].coordinates))

    def _ward(self, n_clusters: int) -> KMeansRun:
        from scipy.cluster.hierarchy import fcluster

        points = self._sample[1]
        # Cutting by merge order, not height, gives exactly K groups even when heights tie.
        ranked = np.c_[self._tree[:, :2], np.arange(len(self._tree)), self._tree[:, 3]]
        labels = fcluster(ranked, n_clusters, "maxclust") - 1
        if points.known is not None:
            labels = match_known(labels, points.known, points.weights, n_clusters)
        members = (labels == np.arange(n_clusters)[:, None]) * points.weights
        sizes = members.sum(1, keepdims=True)
        return KMeansRun(labels, members @ points.coordinates / np.where(sizes > 0, sizes, 1), 0.0)

    def _extend(self, found: list[KMeansRun]) -> list[Labels]:
        rows = self.problem.rows
        sample, _, places = self._sample
        labels = np.zeros((len(found), len(rows.weights)), np.int16)
        if len(rows.weights) == len(self.weights) <= self._size:
            labels[:, sample.index] = [partition.labels[places] for partition in found]
            return list(labels)
        centers = np.stack([partition.centers for partition in found])
        pulls = self._axes @ centers.reshape(-1, centers.shape[2]).T

        def visit(block: slice) -> None:
            products = self.problem.summary.standardize(rows.values[block]) @ pulls
            distances = (centers**2).sum(2) - 2 * products.reshape(-1, *centers.shape[:2])
            labels[:, block] = distances.argmin(2).T

        list(in_parallel(visit, row_blocks(len(rows.weights), max(pulls.shape))))
        return list(labels)
