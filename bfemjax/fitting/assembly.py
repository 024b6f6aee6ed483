"""From finished chains to a `Selection` and its fits."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.fitting import notes
from bfemjax.fitting.diagnostics import on_trivial_clusters
from bfemjax.fitting.method import how_it_was_found, method_of, resolved_options
from bfemjax.fitting.options import Options
from bfemjax.model.density import density_of
from bfemjax.model.fit import Components, Fit, as_records, categories_of, in_order
from bfemjax.model.novelty import NoveltyDetector, fit_novelty_detector, sample_size
from bfemjax.model.prediction import as_compared, block_responsibilities, blocks_of
from bfemjax.model.selection import (
    NEGLIGIBLE,
    Cuts,
    Packed,
    PackedFits,
    Selection,
    pack,
    sum_components,
    unpack,
)
from bfemjax.numerics.arrays import (
    Floats,
    Levels,
    beside,
    distinct_rows,
    few_of_each,
    row_blocks,
    some,
)
from bfemjax.numerics.partitions import Labels
from bfemjax.preprocessing.pipeline import PreparedTable
from bfemjax.runtime.chains import Outcome
from bfemjax.runtime.machine import in_parallel
from bfemjax.runtime.messages import warn
from bfemjax.runtime.tables import Rows
from bfemjax.search.problem import FittedModel, Problem, SearchResult
from bfemjax.search.tuning import TUNING

# Up to this many responsibilities over all K, 8 MB, a selection keeps them as they are.
_DENSE_ENTRIES = 2**20
_CRITERIA = ("icl", "bic", "aic", "elbo", "n_parameters")
PARAMETERS = (
    "subspace", "proportions", "latent_means", "latent_mean_covariances", "latent_covariances",
    "noise_variances", "prior_mean", "prior_variance",
)  # fmt: skip


def assemble(
    found: SearchResult, problem: Problem, table: PreparedTable, options: Options
) -> Selection:
    """Label all the rows with each answer, and with the best model of each K."""
    best = found.answers[0]
    models = [
        best,
        *{id(m): m for m in [*found.answers, *found.by_k.values()] if m is not best}.values(),
    ]
    gaussian = [model for model in models if model.part_clusters is None]
    cuts = [model for model in models if model.part_clusters is not None]
    rows = table.everything
    is_large = len(gaussian) > 1 and len(rows.weights) * sum(found.by_k) > _DENSE_ENTRIES
    by_k = PackedFits()
    fits: Iterator[tuple[FittedModel, Fit]] = _gaussian_fits(
        gaussian, found, is_large, problem, table, options
    )
    if cuts:
        by_k = Cuts(_labelled_components(cuts[0], problem, table, options), rows.known)
        summed = ((model, _cut(model, by_k, found, problem, table, options)) for model in cuts)
        # The best comes first, since all the others share its novelty detector.
        fits = itertools.chain(*((fits, summed) if best.part_clusters is None else (summed, fits)))

    answers: dict[int, Fit] = {}
    for model, fit in fits:
        if model is best:
            fit = _as_best(fit, found, problem, table, options)
        else:
            fit = replace(fit, notes=fit.notes + notes.on_other(model, problem))
        fit = replace(
            _recorded(fit, model, found, problem, options),
            familiar=fit.familiar or answers[id(best)].familiar,
        )
        is_answer = any(model is answer for answer in found.answers)
        if is_answer:
            answers[id(model)] = fit
        if found.by_k.get(fit.n_clusters) is model:
            by_k.add(fit, packed=is_large and fit.parts is None and not is_answer)

    records = _records(found, problem)
    alternatives = tuple(answers[id(model)] for model in found.answers)
    if alternatives[0].status == "collapsed":
        warn(notes.on_collapse(alternatives[0], problem))
    return Selection(
        best=alternatives[0],
        table=records,
        criterion=found.criterion,
        by_k=by_k if is_large or cuts else dict(by_k),
        notes=notes.on_choice(found, records, problem),
        alternatives=alternatives,
    )


def _records(found: SearchResult, problem: Problem) -> np.recarray:
    """Return the selection's table."""
    rows = []
    for model in found.table:
        row = model.spec._asdict()
        if not problem.latent_dims:
            del row["latent_dim"]
        if problem.held_out:
            row["cv"] = problem.held_out[model.spec]
        row |= _summary(model.outcome, *_CRITERIA)
        row["chosen"] = model.spec == found.answers[0].spec
        if problem.judged:
            leader = found.by_k.get(model.spec.n_clusters, model)
            row |= {"score": leader.support or 0.0, "gain": leader.log_ratio}
        if found.criterion == "distinct":
            row["distinct"] = row["n_clusters"] * (row["n_clusters"] <= found.verdict.n_distinct)
        rows.append(row)
    records = as_records(rows)
    records.flags.writeable = False
    return records


def _gaussian_fits(
    models: list[FittedModel],
    found: SearchResult,
    is_large: bool,
    problem: Problem,
    table: PreparedTable,
    options: Options,
) -> Iterator[tuple[FittedModel, Fit]]:
    """Yield models of one Gaussian a cluster, with their rows. Large ones wait in packed form."""
    if not models:
        return
    fits = [model_of(model, problem, table, options) for model in models]
    packed = [is_large and model is not found.answers[0] for model in models]
    for model, fit, tau in zip(models, fits, _label(fits, packed, table.everything), strict=True):
        yield model, _with_rows(fit, tau, problem, table)


def _cut(
    model: FittedModel,
    cuts: Any,
    found: SearchResult,
    problem: Problem,
    table: PreparedTable,
    options: Options,
) -> Fit:
    """Return a sum of components, with its clusters in order. Only an answer gets its rows now."""
    clusters: Any = model.part_clusters
    d = problem.latent_dim(model.spec.n_clusters)
    labels = cuts.labels(clusters)
    order = _by_size(
        sum_components(cuts.components, clusters, d), labels, table.everything, problem
    )
    fit = sum_components(cuts.components, np.argsort(order)[clusters], d)
    is_empty = np.bincount(labels, minlength=len(order))[order] == 0
    status = "collapsed" if is_empty.any() else model.outcome.status
    starts = start_records(model.starts, model.chosen)
    fit = replace(fit, status=status, collapsed=is_empty, starts=starts, support=model.support)
    return cuts.with_rows(fit) if any(model is answer for answer in found.answers) else fit


def _recorded(
    fit: Fit, model: FittedModel, found: SearchResult, problem: Problem, options: Options
) -> Fit:
    """Add how a fit was made."""
    shrinkage = options.shrinkage if fit.parts is None else TUNING.component_shrinkage
    resolved = resolved_options(fit, problem, options, shrinkage)
    method = method_of(fit, resolved, how_it_was_found(model, found, problem, resolved))
    return replace(fit, options=resolved, method=method)


def best_model(
    found: SearchResult, problem: Problem, table: PreparedTable, options: Options
) -> Fit:
    """Return the winner with any components, but with no rows."""
    best = found.answers[0]
    model = model_of(best, problem, table, options)
    if best.part_clusters is None:
        return model
    return sum_components(
        Components(**vars(model)), best.part_clusters, problem.latent_dim(best.spec.n_clusters)
    )


def _labelled_components(
    cut: FittedModel, problem: Problem, table: PreparedTable, options: Options
) -> Components:
    """Return the components with their rows, from one pass that never holds all of τ."""
    from scipy.sparse import csr_array, vstack

    model = replace(model_of(cut, problem, table, options), status="converged", support=None)
    rows = table.everything
    densities = [density_of(Components(**vars(model)))]

    def visit(block: slice) -> Any:
        (tau,) = block_responsibilities(densities, rows.values[block])
        return csr_array(tau * (tau > NEGLIGIBLE))

    tau = vstack(list(in_parallel(visit, blocks_of(model, len(rows.weights)))), "csr")
    if table.incomplete is not None:
        model, factors = _recounted(model, tau, problem, table)
        tau = csr_array(tau * factors / (tau @ factors)[:, None])
    # SciPy's own argmax visits a row at a time.
    labels = np.concatenate([tau[block].toarray().argmax(1) for block in row_blocks(*tau.shape)])
    fields = {"labels": labels, "responsibilities": tau, "outliers": table.outliers.rows}
    components = Components(**vars(model) | fields)
    learnt: dict[str, Any] = {"familiar": _novelty_detector(components, table, problem)}
    return Components(**vars(components) | learnt)


def _with_rows(model: Fit, tau: Floats, problem: Problem, table: PreparedTable) -> Fit:
    """Return a model with its rows, and its clusters in order. τ is changed in place."""
    rows = table.everything
    if table.incomplete is not None:
        model, factors = _recounted(model, tau, problem, table)
        tau *= factors
        tau /= tau.sum(1, keepdims=True)
    if rows.known is not None and (known := rows.known >= 0).any():
        tau[known] = rows.known[known, None] == np.arange(model.n_clusters)
    order = _by_size(model, tau.argmax(1), rows, problem)
    for block in row_blocks(*tau.shape):
        tau[block] = tau[block, order]
    fields = {"labels": tau.argmax(1), "responsibilities": tau, "outliers": table.outliers.rows}
    return replace(in_order(model, order), **fields)


def _as_best(
    fit: Fit, found: SearchResult, problem: Problem, table: PreparedTable, options: Options
) -> Fit:
    """Add the notes and the novelty detector, which only the chosen fit gets."""
    own = notes.on_covariates(fit, table) + notes.on_finish(found, fit)
    own += on_trivial_clusters(fit, table)
    own += notes.on_idle_options(fit, options)
    detector = fit.familiar or _novelty_detector(fit, table, problem)
    return replace(fit, notes=fit.notes + own, familiar=detector)


def _novelty_detector(fit: Fit, table: PreparedTable, problem: Problem) -> NoveltyDetector:
    """Fit the novelty detector on a sample that has some rows of every cluster."""
    weights = table.everything.weights * ~fit.outliers
    favoured = few_of_each(fit.labels, weights, problem.seed)
    size = sample_size(len(fit.center))
    sample = problem.runtime.draw(
        Rows(table.everything.values, None, weights), size, problem.seed, favoured
    )
    rows = sample.rows.values
    levels = some(table.everything.levels, sample.index)
    first = distinct_rows(beside(rows, levels))[0]
    rows = rows[first]
    if fit.gaps is not None:
        # Filled with means, they would lie nearer than complete rows do.
        rows = fit.gaps.draw(rows, np.random.default_rng(problem.seed))
    rows = as_compared(fit, rows, some(levels, first))
    scale = fit.scale if levels is None else np.ones(rows.shape[1])
    return fit_novelty_detector(rows, sample.pick(fit.labels)[first], scale)


def _summary(outcome: Outcome, *names: str) -> dict[str, Any]:
    return {name: getattr(outcome, name) for name in (*names, "n_iter", "status")}


def start_records(starts: list[tuple[str, Outcome]], chosen: int) -> np.recarray:
    """Return `Fit.starts`, from each start's name and outcome."""
    names = "elbo", "icl", "separation", "kurtosis"
    return as_records(
        [
            {"name": name} | _summary(outcome, *names) | {"chosen": index == chosen}
            for index, (name, outcome) in enumerate(starts)
        ]
    )


def fit_of(outcome: Outcome, levels: Levels | None, **fields: Any) -> Fit:
    """Return a chain's parameters and criteria as a `Fit` with no rows. `fields` are the rest."""
    return Fit(
        labels=np.zeros(0, int),
        responsibilities=np.zeros((0, len(outcome.proportions))),
        # The last iteration ends with the update of τ that gives the labels.
        elbo_history=np.append(outcome.history[:-1], outcome.elbo)[: len(outcome.history)],
        categories=categories_of(levels, outcome.concentrations),
        **_summary(outcome, *PARAMETERS, *_CRITERIA, "fisher_ratios", "collapsed"),
        **fields,
    )


def model_of(fitted: FittedModel, problem: Problem, table: PreparedTable, options: Options) -> Fit:
    """Return a chain's own Gaussians in the table's columns, with their axes in order."""
    outcome = fitted.outcome
    summary = problem.summary
    if problem.rotation:
        outcome = outcome.within(problem.rotation.back(outcome.subspace))
        summary = problem.rotation.columns
    outcome = outcome.completed(summary.variances > 0)
    if np.ndim(options.prior_mean) == 0:
        outcome = outcome.by_fisher_ratio()
    return fit_of(
        outcome,
        table.everything.levels,
        center=summary.center,
        scale=summary.scale,
        constant=summary.variances == 0,
        feature_names=problem.rows.names,
        model=fitted.spec.model,
        f_step=options.f_step_name,
        sparsity=fitted.spec.sparsity,
        bayesian=bool(options.bayesian),
        starts=start_records(fitted.starts, fitted.chosen),
        support=fitted.support,
        notes=notes.on_rows(table),
        noise_shape=problem.noise_shape,
        column_order=options.column_order,
        gaps=table.gaps,
        bad_cells=table.bad_cells,
        **table.steps._asdict(),
    )


def _label(models: list[Fit], packed: list[bool], rows: Rows) -> Iterator[Floats]:
    """Yield τ under each model, from one pass over the rows. Those that wait may be `packed`."""
    densities = [density_of(model) for model in models]
    n_rows = len(rows.weights)
    dense = {i: np.empty((n_rows, m.n_clusters)) for i, m in enumerate(models) if not packed[i]}

    def visit(block: slice) -> dict[int, Packed]:
        taus = block_responsibilities(densities, rows.values[block], some(rows.levels, block))
        for index, tau in dense.items():
            tau[block] = taus[index]
        return {index: pack(tau) for index, tau in enumerate(taus) if packed[index]}

    width = sum(model.n_clusters for model in models)
    components = list(in_parallel(visit, blocks_of(models[0], n_rows, width)))
    for index in range(len(models)):
        yield unpack([part.pop(index) for part in components]) if packed[index] else dense[index]


def _recounted(model: Fit, tau: Any, problem: Problem, table: PreparedTable) -> tuple[Fit, Floats]:
    """Give incomplete rows their full weight in π. Return the factor by which each share grew."""
    weights = table.everything.weights * ~table.outliers.rows
    old = model.proportions
    counts = problem.runtime.total(weights @ tau)
    proportions = np.where(counts > 0, counts / counts.sum(), old)
    factors = np.divide(proportions, old, out=np.ones_like(old), where=old > 0)
    return replace(model, proportions=proportions), factors


def _by_size(model: Fit, labels: Labels, rows: Rows, problem: Problem) -> NDArray[np.int64]:
    """Return the clusters by decreasing size. Those that known labels number keep their places."""
    order = np.arange(model.n_clusters)
    sizes = np.bincount(labels, rows.weights, model.n_clusters)
    fixed = np.zeros(model.n_clusters) if rows.known is None else np.isin(order, rows.known) * 1.0
    sizes, fixed = problem.runtime.total([sizes, fixed])
    free = np.flatnonzero(fixed == 0)
    # Equal sizes go by position along the first axis, which no numbering of the start affects.
    position = model.latent_means[free, :1].sum(1)
    order[free] = free[np.lexsort((position, -model.proportions[free].round(9), -sizes[free]))]
    return order
