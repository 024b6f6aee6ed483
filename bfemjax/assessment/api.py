"""`assess`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bfemjax.assessment import gaussian, refits, valleys
from bfemjax.assessment.markers import markers, profiles
from bfemjax.assessment.placing import LeftOut, cluster_means, same_rows
from bfemjax.assessment.result import Assessment
from bfemjax.blocks import Floats, distinct_rows, few_of_each, some_of_each
from bfemjax.core import Config
from bfemjax.engine.placement import reduce
from bfemjax.engine.sampling import Rows
from bfemjax.engine.schedule import Engine
from bfemjax.engine.summary import Summary
from bfemjax.engine.threads import in_parallel, serial_blas
from bfemjax.fitting.options import whole
from bfemjax.model.density import Density, memberships
from bfemjax.model.prediction import blocks_of, coordinates, prepared, standardize
from bfemjax.model.results import Fit
from bfemjax.preparing.inputs import as_weights
from bfemjax.progress import progress_bar
from bfemjax.search.coded import find_coded
from bfemjax.search.problem import Problem
from bfemjax.search.sketch import ALL_AXES, AXES, LARGE, searchable

# The least rows to draw the refits from, and the least for each cluster.
_ROWS, _ROWS_PER_CLUSTER = 1536, 80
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
    """
    values, rng = prepared(fit, Y, covariates), np.random.default_rng(whole("seed", seed, 0))
    labels, wild = same_rows(fit, values)
    weights = as_weights(sample_weight, len(labels)) * ~wild
    k, is_large = fit.n_clusters, int(np.count_nonzero(weights)) >= LARGE
    n_refits = refits.count(k, is_large)
    with Engine(progress=False) as engine, progress_bar(progress, "Assessing") as bar:
        bar.total = n_refits * (k > 1) + 6
        size = max(_ROWS, _ROWS_PER_CLUSTER * k)
        favoured = few_of_each(labels, weights, seed)
        sample = engine.draw(Rows(values, None, weights), size, seed, favoured)
        first, inverse = distinct_rows(sample.rows.values)
        if len(first) < max(_MIN_ROWS, k):
            raise ValueError(f"Y has {len(first)} distinct rows, too few to assess {k} clusters.")
        distinct, index = sample.rows.values[first], sample.index[first]
        rows = Rows(
            _filled(fit, distinct), None, np.bincount(inverse, sample.rows.weights).astype(float)
        )
        summary = engine.summarize(rows, False)
        problem = Problem(
            engine=engine,
            rows=rows,
            summary=summary,
            counts=(k,),
            seed=seed,
            coded=find_coded(distinct),
            refitting=True,
            config=Config(latent_dim=fit.latent_dim if AXES <= fit.latent_dim < k - 1 else None),
        )
        reduced = searchable(problem, rows)
        bar.update()

        # Rows filled with means would be less spread than the rest, and so not Gaussian.
        drawn = (
            rows
            if fit.gaps is None
            else Rows(standardize(fit, fit.gaps.draw(distinct, rng)), None, rows.weights)
        )
        tested = drawn.take(rng.permutation(len(first))[: gaussian.ROWS])
        p_value = gaussian.p_value(problem, reduce(tested, summary, ALL_AXES).coordinates, rng)
        bar.update(4)

        stability, confidence = np.ones(k), np.ones(len(labels))
        if k > 1:
            densities = []
            for chain in refits.refit(problem, reduced, rng, is_large):
                densities += [Density(chain, summary.n_features)] if chain.usable else []
                bar.update()
            taus = memberships(densities, summary.standardize(rows.values))
            found = [refits.likeness(labels[index], tau.argmax(1), rows.weights, k) for tau in taus]
            # A refit that failed outright counts as one in which nothing came back.
            stability = sum((f.jaccard for f in found), np.zeros(k)) / n_refits
            partners = [f.partners for f in found]
            confidence = _staying(fit, values, labels, summary, densities, partners) / n_refits
        placed = _left_out(fit, values, labels, weights > 0, seed)
        shown = some_of_each(np.where(weights > 0, labels, -1), valleys.ROWS, seed)
        errors = valleys.rounding(fit, standardize(fit, distinct), len(shown), rng)
        has_gap = valleys.any_gap(placed[shown] + errors, labels[shown])
        bar.update()
    return Assessment(
        p_value=p_value,
        stability=stability,
        confidence=confidence,
        coordinates=placed,
        has_gap=has_gap,
        markers=markers(fit, profiles([fit], [labels], values, weights)[0]),
    )


def _filled(fit: Fit, block: NDArray[Any]) -> Floats:
    """Return standardised rows, filled without a look at the fit's clusters."""
    return standardize(fit, block if fit.gaps is None else fit.gaps.fill(block))


def _staying(
    fit: Fit,
    values: Any,
    labels: Any,
    summary: Summary,
    densities: list[Density],
    partners: list[Any],
) -> Floats:
    """Add up, over the refits, each row's probability for the partner of its cluster."""

    def visit(block: slice) -> Floats:
        rows, own = summary.standardize(_filled(fit, values[block])), labels[block]
        total = np.zeros(len(own))
        for tau, partner in zip(memberships(densities, rows), partners, strict=True):
            total += tau[np.arange(len(own)), partner[own]]
        return total

    return np.concatenate(list(in_parallel(visit, blocks_of(fit, len(labels)))))


def _left_out(fit: Fit, values: Any, labels: Any, usable: NDArray[np.bool_], seed: int) -> Floats:
    """Place a sample exactly. Each other row moves as its cluster did in the sample."""
    x = coordinates(fit, values)
    with serial_blas.lifted():
        sample = LeftOut(fit, values, np.where(usable, labels, -1), seed)
    own = labels[sample.index]
    placed = sample.place(fit, own)
    x[usable] += cluster_means(placed - x[sample.index], own, fit.n_clusters)[labels[usable]]
    x[sample.index] = placed
    return x
