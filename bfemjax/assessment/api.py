"""`assess`."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bfemjax.assessment import gaussian, refits, shuffling, valleys
from bfemjax.assessment.clustered import Clustered
from bfemjax.assessment.markers import markers_of
from bfemjax.assessment.placing import cluster_means
from bfemjax.assessment.result import Assessment
from bfemjax.basics.blocks import Floats, distinct_rows, few_of_each
from bfemjax.basics.levels import Levels, beside, some
from bfemjax.basics.progress import progress_bar
from bfemjax.engine.placement import REDUCED_AXES, reduce
from bfemjax.engine.sampling import Rows
from bfemjax.engine.schedule import Engine
from bfemjax.engine.summary import Summary
from bfemjax.engine.threads import in_parallel
from bfemjax.fitting.options import whole
from bfemjax.model.density import memberships
from bfemjax.model.prediction import blocks_of, coordinates, responsibilities, standardize
from bfemjax.model.results import Fit
from bfemjax.search.problem import Problem
from bfemjax.search.recording import find_steps

# The least rows to draw the refits from, and the least for each cluster.
_ROWS, _ROWS_IF_LARGE, _ROWS_PER_CLUSTER = 1536, 9216, 80
_MIN_ROWS = 4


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
    table = Clustered.of(fit, Y, covariates, sample_weight, whole("seed", seed, 0))
    return assess_table(table, progress)


def assess_table(table: Clustered, progress: bool | None = None) -> Assessment:
    """Assess a table that is already prepared."""
    fit, rng = table.fit, np.random.default_rng(table.seed)
    k, is_large = fit.n_clusters, table.is_large
    n_refits = refits.count(k, is_large)
    with Engine(progress=False) as engine, progress_bar(progress, "Assessing") as bar:
        bar.total = n_refits * (k > 1) + 6
        problem, index = _pose(table, engine)
        bar.update()

        p_value = _p_value(table, problem, index, rng)
        bar.update(4)

        stability, confidence = np.ones(k), np.ones(len(table.labels))
        if k > 1:
            found = []
            for refit in refits.refit(problem, rng, is_large):
                found += [refit] if refit else []
                bar.update()
            jaccards, staying = _agreement(table, problem, index, found)
            # A refit that failed outright counts as one in which nothing came back.
            stability, confidence = jaccards / n_refits, staying / n_refits

        placed = _left_out(table.pictured)
        has_gap = _has_gap(table.pictured, placed, index, rng)
        bar.update()
    return Assessment(
        p_value=p_value,
        stability=stability,
        confidence=confidence,
        coordinates=placed,
        has_gap=has_gap,
        markers=markers_of(table),
    )


def _has_gap(
    table: Clustered, placed: Floats, distinct: NDArray[np.int64], rng: np.random.Generator
) -> bool:
    """Tell whether some two clusters have a gap: along a line, or where their parts meet."""
    fit, shown = table.fit, table.sample.index
    steps = standardize(fit, table.values[distinct[:: len(distinct) // _ROWS + 1]])
    errors = valleys.rounding(fit, steps, len(shown), rng)
    if valleys.any_gap(placed[shown] + errors, table.labels[shown], table.sample.components):
        return True
    if fit.parts is None:
        return False
    x = coordinates(fit.parts, table.sample.values)
    x += valleys.rounding(fit.parts, steps, len(x), rng)
    parts = responsibilities(fit.parts, table.sample.values).argmax(1)
    return valleys.any_gap_between_parts(x, parts, fit.part_clusters)


def _pose(table: Clustered, engine: Engine) -> tuple[Problem, NDArray[np.int64]]:
    """Return the problem of clustering a sample's distinct rows afresh, and their positions."""
    fit, k = table.fit, table.fit.n_clusters
    size = max(_ROWS_IF_LARGE if table.is_large else _ROWS, _ROWS_PER_CLUSTER * k)
    favoured = few_of_each(table.labels, table.weights, table.seed)
    sample = engine.draw(Rows(table.values, None, table.weights), size, table.seed, favoured)
    cells, levels = sample.rows.values, some(table.levels, sample.index)
    first, inverse = distinct_rows(beside(cells, levels))
    if len(first) < max(_MIN_ROWS, k):
        raise ValueError(f"Y has {len(first)} distinct rows, too few to assess {k} clusters.")
    distinct, weights = cells[first], np.bincount(inverse, sample.rows.weights)
    rows = Rows(_searched(table, table.filled(distinct)), None, weights.astype(float))
    rows = replace(rows, levels=some(levels, first))
    steps = None
    if levels is None and table.axes is None:
        steps = find_steps(distinct[:: len(distinct) // _ROWS + 1]) / fit.scale
    summary = engine.summarize(rows, False)
    problem = Problem(
        engine=engine, rows=rows, summary=summary, counts=(k,), seed=table.seed, steps=steps
    )
    return problem, sample.index[first]


def _p_value(
    table: Clustered, problem: Problem, index: NDArray[np.int64], rng: np.random.Generator
) -> float:
    """Test some of the sample against one Gaussian."""
    fit, rows, distinct = table.fit, problem.rows, np.asarray(table.values[index])
    if fit.gaps is not None:
        # Rows filled with means would be less spread than the rest, and so not Gaussian.
        rows = replace(
            rows, values=_searched(table, standardize(fit, fit.gaps.draw(distinct, rng)))
        )
    if rows.levels is not None:
        return shuffling.p_value(replace(problem, rows=rows), rng)
    tested = rows.take(rng.permutation(len(distinct))[: gaussian.ROWS])
    return gaussian.p_value(problem, reduce(tested, problem.summary, REDUCED_AXES).coordinates, rng)


def _agreement(
    table: Clustered, problem: Problem, index: NDArray[np.int64], found: list[refits.Refit]
) -> tuple[Floats, Floats]:
    """Add up, over the refits, each cluster's Jaccard index and each row's chance of staying."""
    k, rows, summary = table.fit.n_clusters, problem.rows, problem.summary
    taus = _probabilities(found, summary.standardize(rows.values), rows.levels)
    alike = [refits.likeness(table.labels[index], tau.argmax(1), rows.weights, k) for tau in taus]
    staying = _staying(table, summary, found, [own.partners for own in alike])
    return sum((own.jaccard for own in alike), np.zeros(k)), staying


def _probabilities(found: list[refits.Refit], rows: Floats, levels: Levels | None) -> list[Floats]:
    taus = memberships([refit.density for refit in found], rows, levels)
    return [tau @ refit.members for tau, refit in zip(taus, found, strict=True)]


def _searched(table: Clustered, rows: Floats) -> Floats:
    """Return standardised rows in the axes that refits see."""
    return rows if table.axes is None else rows @ table.axes


def _staying(
    table: Clustered, summary: Summary, found: list[refits.Refit], partners: list[Any]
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


def _left_out(table: Clustered) -> Floats:
    """Place a sample exactly. Each other row moves as its cluster did in the sample."""
    fit, sample, usable = table.fit, table.sample, table.weights > 0
    x, own = coordinates(fit, table.values), table.labels[sample.index]
    placed = sample.place(fit, own)
    x[usable] += cluster_means(placed - x[sample.index], own, fit.n_clusters)[table.labels[usable]]
    x[sample.index] = placed
    return x
