"""`assess`: the test for clusters, their stability in refits, and the valleys between them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bfemjax.inference.assessment import Assessment, markers_of
from bfemjax.inference.null_tests import ROWS, gaussian_p_value, shuffled_p_value
from bfemjax.model.clustered import ClusteredTable, neighbourhoods
from bfemjax.model.density import Density, memberships, standardize
from bfemjax.model.fit import Fit
from bfemjax.model.prediction import blocks_of, coordinates, responsibilities
from bfemjax.numerics.arrays import (
    Floats,
    Levels,
    beside,
    distinct_rows,
    few_of_each,
    leading_axes,
    row_blocks,
    some,
    squared_distances,
)
from bfemjax.numerics.discriminant import Regression, canonical_axes, cluster_means, has_valley
from bfemjax.numerics.partitions import contingency, jaccard_indices
from bfemjax.runtime.machine import in_parallel
from bfemjax.runtime.messages import progress_bar, whole
from bfemjax.runtime.placement import PROJECTED_AXES, reduce
from bfemjax.runtime.session import Runtime
from bfemjax.runtime.tables import Rows, Summary
from bfemjax.search.candidates import cut_trees, part_clusters, sweep_chains
from bfemjax.search.context import build_context
from bfemjax.search.graph import neighbours
from bfemjax.search.models import fit_components
from bfemjax.search.problem import Problem
from bfemjax.search.score import score
from bfemjax.search.subsample import find_steps
from bfemjax.search.vote import vote

# The least rows to draw the refits from, and the least for each cluster.
_ROWS = 1536
_ROWS_IF_LARGE = 9216
_ROWS_PER_CLUSTER = 80
_MIN_ROWS = 4

_FOLDS = 3
_ROUNDS = 4
# A refit's work grows at least as K², so rounds stop once they have fitted this many clusters.
_CLUSTERS = 60

_LEAST_ROWS = 3
# Steps under this share of a column's deviation are as good as none.
_FINE = 0.1
# A path is followed in this many axes, and must keep this share of each cluster's rows in order.
_PATH_AXES = 3
_ORDER = 0.8


class Refit(NamedTuple):
    """A refit's Gaussians, and the matrix that sums their probabilities into its clusters'."""

    density: Density
    members: Floats


class BestMatches(NamedTuple):
    """Each cluster's best Jaccard index in a refit, and its partner among the refit's clusters."""

    jaccard: Floats
    partners: NDArray[np.int64]


def assess(
    fit: Fit,
    Y: Any,
    *,
    sample_weight: ArrayLike | None = None,
    covariates: Any = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Assessment:
    """Say how far a fit's clusters can be believed.

    Args:
        fit: A `Fit`, such as a selection's `best`.
        Y: The table that it was fitted on.
        sample_weight: The weights that it was fitted with.
        covariates: The covariates that it was fitted with.
        seed: Fixes the samples, the refits and the simulations.
        progress: Whether to show a bar. By default, on a terminal or in a notebook.

    Examples:
        >>> Y, classes = bfemjax.datasets.make_subspace(n_samples=120, n_features=6)
        >>> bfemjax.assess(bfemjax.fit(Y, 3), Y).p_value
        0.025
    """
    table = ClusteredTable.of(fit, Y, covariates, sample_weight, whole("seed", seed, 0))
    return assess_table(table, progress)


def assess_table(table: ClusteredTable, progress: bool | None = None) -> Assessment:
    """Assess a table that is already prepared."""
    fit = table.fit
    rng = np.random.default_rng(table.seed)
    k = fit.n_clusters
    is_large = table.is_large
    n_refits = count_refits(k, is_large)
    with Runtime(progress=False) as runtime, progress_bar(progress, "Assessing") as bar:
        bar.total = n_refits * (k > 1) + 6
        problem, index = _refit_problem(table, runtime)
        bar.update()

        p_value = _p_value(table, problem, index, rng)
        bar.update(4)

        stability = np.ones(k)
        confidence = np.ones(len(table.labels))
        if k > 1:
            found = []
            for refit in run_refits(problem, rng, is_large):
                found += [refit] if refit else []
                bar.update()
            jaccards, staying = _agreement(table, problem, index, found)
            # A refit that failed outright counts as one in which nothing came back.
            stability = jaccards / n_refits
            confidence = staying / n_refits

        placed = _left_out(table.numeric)
        has_gap = _has_density_valley(table.numeric, placed, index, rng)
        bar.update()
    return Assessment(
        p_value=p_value,
        stability=stability,
        confidence=confidence,
        coordinates=placed,
        has_gap=has_gap,
        markers=markers_of(table),
    )


def _has_density_valley(
    table: ClusteredTable, placed: Floats, distinct: NDArray[np.int64], rng: np.random.Generator
) -> bool:
    """Tell whether some two clusters, or their nearest components, have a valley between them."""
    fit = table.fit
    shown = table.sample.index
    steps = standardize(fit, table.values[distinct[:: len(distinct) // _ROWS + 1]])
    errors = rounding(fit, steps, len(shown), rng)
    if _any_valley(placed[shown] + errors, table.labels[shown], table.sample.principal):
        return True
    if fit.parts is None:
        return False
    x = coordinates(fit.parts, table.sample.values)
    x += rounding(fit.parts, steps, len(x), rng)
    components = responsibilities(fit.parts, table.sample.values).argmax(1)
    return _any_valley_between_components(x, components, fit.part_clusters)


def _refit_problem(table: ClusteredTable, runtime: Runtime) -> tuple[Problem, NDArray[np.int64]]:
    """Return the problem of clustering a sample's distinct rows afresh, and their positions."""
    fit = table.fit
    k = table.fit.n_clusters
    size = max(_ROWS_IF_LARGE if table.is_large else _ROWS, _ROWS_PER_CLUSTER * k)
    favoured = few_of_each(table.labels, table.weights, table.seed)
    sample = runtime.draw(Rows(table.values, None, table.weights), size, table.seed, favoured)
    values = sample.rows.values
    levels = some(table.levels, sample.index)
    first, inverse = distinct_rows(beside(values, levels))
    if len(first) < max(_MIN_ROWS, k):
        raise ValueError(f"Y has {len(first)} distinct rows, too few to assess {k} clusters.")
    distinct = values[first]
    weights = np.bincount(inverse, sample.rows.weights)
    rows = Rows(_searched(table, table.filled(distinct)), None, weights.astype(float))
    rows = replace(rows, levels=some(levels, first))
    steps = None
    if levels is None and table.axes is None:
        steps = find_steps(distinct[:: len(distinct) // _ROWS + 1]) / fit.scale
    summary = runtime.summarize(rows, False)
    if fit.noise_shape is not None and levels is None:
        summary = summary.with_correlated_noise(None)
    problem = Problem(
        runtime=runtime, rows=rows, summary=summary, counts=(k,), seed=table.seed, steps=steps
    )
    return problem, sample.index[first]


def _p_value(
    table: ClusteredTable, problem: Problem, index: NDArray[np.int64], rng: np.random.Generator
) -> float:
    """Test some of the sample against one Gaussian."""
    fit = table.fit
    rows = problem.rows
    distinct = np.asarray(table.values[index])
    if fit.gaps is not None:
        # Rows filled with means would be less spread than the rest, and so not Gaussian.
        rows = replace(
            rows, values=_searched(table, standardize(fit, fit.gaps.draw(distinct, rng)))
        )
    if rows.levels is not None:
        return shuffled_p_value(replace(problem, rows=rows), rng)
    tested = rows.take(rng.permutation(len(distinct))[:ROWS])
    return gaussian_p_value(
        problem, reduce(tested, problem.summary, PROJECTED_AXES).coordinates, rng
    )


def _agreement(
    table: ClusteredTable, problem: Problem, index: NDArray[np.int64], found: list[Refit]
) -> tuple[Floats, Floats]:
    """Add up, over the refits, each cluster's Jaccard index and each row's chance of staying."""
    k = table.fit.n_clusters
    rows = problem.rows
    summary = problem.summary
    taus = _probabilities(found, summary.standardize(rows.values), rows.levels)
    alike = [best_matches(table.labels[index], tau.argmax(1), rows.weights, k) for tau in taus]
    staying = _staying(table, summary, found, [own.partners for own in alike])
    return sum((own.jaccard for own in alike), np.zeros(k)), staying


def _probabilities(found: list[Refit], rows: Floats, levels: Levels | None) -> list[Floats]:
    taus = memberships([refit.density for refit in found], rows, levels)
    return [tau @ refit.members for tau, refit in zip(taus, found, strict=True)]


def _searched(table: ClusteredTable, rows: Floats) -> Floats:
    """Return standardised rows in the axes that refits see."""
    return rows if table.axes is None else rows @ table.axes


def _staying(
    table: ClusteredTable, summary: Summary, found: list[Refit], partners: list[Any]
) -> Floats:
    """Add up, over the refits, each row's probability for the partner of its cluster."""

    def visit(block: slice) -> Floats:
        rows = summary.standardize(_searched(table, table.filled(table.values[block])))
        own = table.labels[block]
        total = np.zeros(len(own))
        taus = _probabilities(found, rows, some(table.levels, block))
        for tau, partner in zip(taus, partners, strict=True):
            total += tau[np.arange(len(own)), partner[own]]
        return total

    return np.concatenate(list(in_parallel(visit, blocks_of(table.fit, len(table.labels)))))


def _left_out(table: ClusteredTable) -> Floats:
    """Place a sample exactly. Each other row moves as its cluster did in the sample."""
    fit = table.fit
    sample = table.sample
    usable = table.weights > 0
    x = coordinates(fit, table.values)
    own = table.labels[sample.index]
    placed = sample.place(fit, own)
    x[usable] += cluster_means(placed - x[sample.index], own, fit.n_clusters)[table.labels[usable]]
    x[sample.index] = placed
    return x


def count_refits(k: int, is_large: bool) -> int:
    """Return the number of refits. Those of a large table have many rows, and differ less."""
    return _FOLDS * (1 if is_large else min(_ROUNDS, -(-_CLUSTERS // k)))


def run_refits(
    problem: Problem, rng: np.random.Generator, is_large: bool
) -> Iterator[Refit | None]:
    """Search afresh on two thirds of some distinct rows, leaving each row out equally often.

    A refit that fails outright is None.
    """
    (k,) = problem.counts
    n = len(problem.rows.weights)
    # A refit needs at least two rows for each cluster.
    size = min(max(n - n // _FOLDS, 2 * k), n)
    problems = []
    for _ in range(count_refits(k, is_large) // _FOLDS):
        order = rng.permutation(n)
        for fold in range(_FOLDS):
            weights = np.zeros(n)
            kept = np.roll(order, fold * n // _FOLDS)[:size]
            weights[kept] = problem.rows.weights[kept]
            rows = replace(problem.rows, weights=weights)
            problems.append(replace(problem, rows=rows, seed=int(rng.integers(2**31))))
    return in_parallel(_search, problems)


def _search(problem: Problem) -> Refit | None:
    """Return the model of the vote's winner. It only has to label rows, so it is not finished."""
    context = build_context(problem, lambda *_: None)
    candidates = sweep_chains(problem, context)
    if problem.allows_components:
        candidates += cut_trees(problem, context)
    winner = candidates[vote(problem, context, candidates, score(context, candidates)).answers[0]]
    members = np.eye(winner.n_clusters)
    outcome = winner.outcome
    if winner.tree is not None:
        outcome = fit_components(problem, context, winner.tree)
        members = members[part_clusters(winner, context)]
    if outcome is None or not outcome.usable:
        return None
    density = Density(outcome, problem.summary.n_features, concentrations=outcome.concentrations)
    return Refit(density, members)


def best_matches(labels: Any, others: Any, weights: Floats, n_clusters: int) -> BestMatches:
    """Compare a partition with a refit's partition of the same rows."""
    from scipy.optimize import linear_sum_assignment

    jaccard = jaccard_indices(contingency(labels, others, weights, (n_clusters, n_clusters)))
    return BestMatches(jaccard.max(1), linear_sum_assignment(jaccard, maximize=True)[1])


def rounding(fit: Fit, rows: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Draw `count` errors that rounding to the steps of these standardised rows makes in x.

    Five-point answers have an empty stretch between any two points, which is not a density valley.
    """
    steps = np.diff(np.sort(rows, axis=0), axis=0)
    steps = np.where(steps > 0, steps, np.inf).min(0)
    coarse = np.flatnonzero(np.isfinite(steps) & (steps > _FINE * np.nan_to_num(rows).std(0)))
    errors = np.zeros((count, fit.latent_dim))
    for block in row_blocks(len(coarse), count):
        loadings = fit.subspace[coarse[block]] * steps[coarse[block], None]
        errors += rng.uniform(-0.5, 0.5, (count, len(loadings))) @ loadings
    return errors


def _any_valley(x: Floats, labels: NDArray[np.int64], rows: Floats) -> bool:
    """Tell whether some cluster has a valley before its neighbour, in left-out coordinates.

    `rows` are the same rows in their leading axes, where a curve is not folded.
    """
    if not x.shape[1] or labels.min() == labels.max():
        return False
    pairs = {(min(k, near[1]), max(k, near[1])) for k, near in neighbourhoods(x, labels).items()}
    sides = ((labels == a, labels == b) for a, b in pairs)
    return any(_has_valley_between(x, *pair) and not _on_one_path(rows, *pair) for pair in sides)


def _any_valley_between_components(x: Floats, components: NDArray[np.int64], clusters: Any) -> bool:
    """Tell whether some cluster has a valley before its neighbour, at their nearest components."""
    present = np.flatnonzero(np.bincount(components) >= _LEAST_ROWS)
    means = cluster_means(x @ canonical_axes(x, components)[0], components, len(clusters))[present]
    own = clusters[present]
    distances = np.where(own[:, None] == own, np.inf, squared_distances(means, means))
    for cluster in np.unique(own):
        nearest = np.where((own == cluster)[:, None], distances, np.inf).argmin()
        a, b = present[list(divmod(nearest, len(present)))]
        if _has_valley_between(x, components == a, components == b):
            return True
    return False


def _has_valley_between(x: Floats, first: NDArray[np.bool_], second: NDArray[np.bool_]) -> bool:
    """Tell whether the density falls between two clusters, along their discriminant axis.

    Other clusters' rows count too if they lie as near the line between the two as their own do.
    Otherwise any two of many slices would seem to have a valley, which a third one fills.
    """
    if min(first.sum(), second.sum()) < _LEAST_ROWS:
        return False
    pair = first | second
    own = first[pair]
    x = x - x[pair].mean(0)
    regression = Regression.whitening(x[pair], np.ones(len(own)), len(own))
    places = regression.left_out((own - own.mean())[:, None])[:, 0]

    # In the regression's own axes, its prediction is a product with one direction.
    white = x @ np.linalg.lstsq(x[pair], regression.x)[0]
    line = regression.coefficients((own - own.mean())[:, None])[:, 0]
    along = white @ line
    across = np.square(white).sum(1) - along**2 / (line @ line or 1)
    between = ~pair & (across <= np.median(across[pair]))
    return has_valley(places, own, along[between])


def _on_one_path(rows: Floats, first: NDArray[np.bool_], second: NDArray[np.bool_]) -> bool:
    """Tell whether two clusters are stretches of one path, with no valley along it.

    Seen along a straight line, an even curve piles up wherever it runs across that line.
    """
    from scipy.sparse.csgraph import dijkstra

    own = first[first | second]
    x = rows[first | second]
    x = x - x.mean(0)
    x = x @ leading_axes(x, _PATH_AXES)
    edges = neighbours(x, np.ones(len(x))).adjacency.tocoo()
    edges.data = np.linalg.norm(x[edges.row] - x[edges.col], axis=1) + 1e-12
    one_end = dijkstra(edges, indices=int(own.argmin()))
    if np.isinf(one_end).any():
        return False
    from_first = dijkstra(edges, indices=int(np.where(own, one_end, 0).argmax()))
    from_second = dijkstra(edges, indices=int(np.where(own, 0, from_first).argmax()))
    places = from_second - from_first
    in_order = (places > np.quantile(places, 1 - own.mean())) == own
    return bool(min(in_order[own].mean(), in_order[~own].mean()) > _ORDER) and not has_valley(
        places, own
    )
