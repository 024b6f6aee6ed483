"""From finished chains to a `Selection` and its fits."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats, distinct_rows, few_of_each, row_blocks
from bfemjax.basics.levels import beside, some
from bfemjax.basics.messages import warn
from bfemjax.basics.partitions import Labels
from bfemjax.engine.lanes import Outcome
from bfemjax.engine.sampling import Rows
from bfemjax.engine.threads import in_parallel
from bfemjax.fitting import notes, record
from bfemjax.fitting.options import Options
from bfemjax.fitting.shortcuts import on_shortcuts
from bfemjax.model.categories import categories_of
from bfemjax.model.cuts import Cuts, made_of
from bfemjax.model.density import density_of
from bfemjax.model.familiar import Familiar, learn_familiar, sample_size
from bfemjax.model.packed import NEGLIGIBLE, Packed, PackedFits, pack, unpack
from bfemjax.model.prediction import as_compared, block_responsibilities, blocks_of
from bfemjax.model.results import Fit, Parts, Selection, as_records, in_order
from bfemjax.preparing.table import Table
from bfemjax.search.problem import Problem
from bfemjax.search.records import Choice, Fitted
from bfemjax.search.tuning import TUNING

# Up to this many responsibilities over all K, 8 MB, a selection keeps them as they are.
_DENSE_ENTRIES = 2**20


def assemble(found: Choice, problem: Problem, table: Table, options: Options) -> Selection:
    """Label all the rows with each answer, and with the best model of each K."""
    best = found.answers[0]
    models = [
        best,
        *{id(m): m for m in [*found.answers, *found.by_k.values()] if m is not best}.values(),
    ]
    plain = [model for model in models if model.part_clusters is None]
    cuts = [model for model in models if model.part_clusters is not None]
    rows = table.everything
    is_large = len(plain) > 1 and len(rows.weights) * sum(found.by_k) > _DENSE_ENTRIES
    by_k = PackedFits()
    fits: Iterator[tuple[Fitted, Fit]] = _plain_fits(
        plain, found, is_large, problem, table, options
    )
    if cuts:
        by_k = Cuts(_labelled_parts(cuts[0], problem, table, options), rows.known)
        summed = ((model, _cut(model, by_k, found, problem, table, options)) for model in cuts)
        # The best comes first, since its clusters say what is familiar to all.
        fits = itertools.chain(*((fits, summed) if best.part_clusters is None else (summed, fits)))

    answers: dict[int, Fit] = {}
    for model, fit in fits:
        if model is best:
            fit = _as_best(fit, found, problem, table, options)
        else:
            fit = replace(fit, notes=fit.notes + notes.on_other(model, problem))
        fit = replace(
            _recorded(fit, found, problem, options),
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


def _records(found: Choice, problem: Problem) -> np.recarray:
    """Return the selection's table."""
    rows = []
    for model in found.table:
        row = model.cell._asdict()
        row |= _summary(model.outcome, "icl", "bic", "aic", "elbo", "n_parameters")
        row["chosen"] = model.cell == found.answers[0].cell
        if problem.judged:
            row |= {"score": model.support, "gain": model.gain}
        if found.criterion == "distinct":
            row["distinct"] = row["n_clusters"] * (row["n_clusters"] <= found.n_distinct)
        rows.append(row)
    records = as_records(rows)
    records.flags.writeable = False
    return records


def _plain_fits(
    models: list[Fitted],
    found: Choice,
    is_large: bool,
    problem: Problem,
    table: Table,
    options: Options,
) -> Iterator[tuple[Fitted, Fit]]:
    """Yield plain models with their rows, from one pass. If large, those that wait are packed."""
    if not models:
        return
    fits = [model_of(model, problem, table, options) for model in models]
    packed = [is_large and model is not found.answers[0] for model in models]
    for model, fit, tau in zip(models, fits, _label(fits, packed, table.everything), strict=True):
        yield model, _with_rows(fit, tau, problem, table)


def _cut(
    model: Fitted, cuts: Any, found: Choice, problem: Problem, table: Table, options: Options
) -> Fit:
    """Return a sum of the parts, with its clusters in order. Only an answer gets its rows now."""
    clusters: Any = model.part_clusters
    d = problem.latent_dim(model.cell.n_clusters)
    order = _by_size(
        made_of(cuts.parts, clusters, d), cuts.labels(clusters), table.everything, problem
    )
    fit = made_of(cuts.parts, np.argsort(order)[clusters], d)
    fit = replace(fit, status=model.outcome.status, starts=_starts(model), support=model.support)
    return cuts.with_rows(fit) if any(model is answer for answer in found.answers) else fit


def _recorded(fit: Fit, found: Choice, problem: Problem, options: Options) -> Fit:
    """Add how a fit was made."""
    shrinkage = options.shrinkage
    if shrinkage is None and fit.parts is not None:
        shrinkage = TUNING.parts_shrinkage
    resolved = record.resolved_options(fit, problem, options, shrinkage)
    method = record.method_of(fit, resolved, problem.init, found.criterion)
    return replace(fit, options=resolved, method=method)


def best_model(found: Choice, problem: Problem, table: Table, options: Options) -> Fit:
    """Return the winner with any parts, but with no rows."""
    best = found.answers[0]
    model = model_of(best, problem, table, options)
    if best.part_clusters is None:
        return model
    return made_of(
        Parts(**vars(model)), best.part_clusters, problem.latent_dim(best.cell.n_clusters)
    )


def _labelled_parts(cut: Fitted, problem: Problem, table: Table, options: Options) -> Parts:
    """Return the parts with their rows, from one pass that never holds all of τ."""
    from scipy.sparse import csr_array, vstack

    model = replace(model_of(cut, problem, table, options), status="converged", support=None)
    rows = table.everything
    densities = [density_of(Parts(**vars(model)))]

    def visit(block: slice) -> Any:
        (tau,) = block_responsibilities(densities, rows.values[block])
        return csr_array(tau * (tau > NEGLIGIBLE))

    tau = vstack(list(in_parallel(visit, blocks_of(model, len(rows.weights)))), "csr")
    if table.gapped is not None:
        model, factors = _recounted(model, tau, problem, table)
        tau = csr_array(tau * factors / (tau @ factors)[:, None])
    # SciPy's own argmax visits a row at a time.
    labels = np.concatenate([tau[block].toarray().argmax(1) for block in row_blocks(*tau.shape)])
    fields = {"labels": labels, "responsibilities": tau, "outliers": table.wild.rows}
    parts = Parts(**vars(model) | fields)
    learnt: dict[str, Any] = {"familiar": _familiar(parts, table, problem)}
    return Parts(**vars(parts) | learnt)


def _with_rows(model: Fit, tau: Floats, problem: Problem, table: Table) -> Fit:
    """Return a model with its rows, and its clusters in order. τ is changed in place."""
    rows = table.everything
    if table.gapped is not None:
        model, factors = _recounted(model, tau, problem, table)
        tau *= factors
        tau /= tau.sum(1, keepdims=True)
    if rows.known is not None and (known := rows.known >= 0).any():
        tau[known] = rows.known[known, None] == np.arange(model.n_clusters)
    order = _by_size(model, tau.argmax(1), rows, problem)
    for block in row_blocks(*tau.shape):
        tau[block] = tau[block, order]
    fields = {"labels": tau.argmax(1), "responsibilities": tau, "outliers": table.wild.rows}
    return replace(in_order(model, order), **fields)


def _as_best(fit: Fit, found: Choice, problem: Problem, table: Table, options: Options) -> Fit:
    """Add what only the chosen fit is worth the time for."""
    own = notes.on_covariates(fit, table) + notes.on_finish(found, fit)
    own += on_shortcuts(fit, table)
    own += notes.on_idle_options(fit, options)
    familiar = fit.familiar or _familiar(fit, table, problem)
    return replace(fit, notes=fit.notes + own, familiar=familiar)


def _familiar(fit: Fit, table: Table, problem: Problem) -> Familiar:
    """Learn what is familiar from a sample that has some rows of every cluster."""
    weights = table.everything.weights * ~fit.outliers
    favoured = few_of_each(fit.labels, weights, problem.seed)
    size = sample_size(len(fit.center))
    sample = problem.engine.draw(
        Rows(table.everything.values, None, weights), size, problem.seed, favoured
    )
    rows, levels = sample.rows.values, some(table.everything.levels, sample.index)
    first = distinct_rows(beside(rows, levels))[0]
    rows = rows[first]
    if fit.gaps is not None:
        # Filled with means, they would lie nearer than complete rows do.
        rows = fit.gaps.draw(rows, np.random.default_rng(problem.seed))
    rows = as_compared(fit, rows, some(levels, first))
    scale = fit.scale if levels is None else np.ones(rows.shape[1])
    return learn_familiar(rows, sample.pick(fit.labels)[first], scale)


def _summary(outcome: Outcome, *names: str) -> dict[str, Any]:
    return {name: getattr(outcome, name) for name in (*names, "n_iter", "status")}


def _starts(model: Fitted) -> np.recarray:
    names = "elbo", "icl", "separation", "kurtosis"
    return as_records(
        [
            {"name": name} | _summary(outcome, *names) | {"chosen": index == model.chosen}
            for index, (name, outcome) in enumerate(model.starts)
        ]
    )


def model_of(candidate: Fitted, problem: Problem, table: Table, options: Options) -> Fit:
    """Return a chain's own Gaussians with their axes in order, and no rows yet."""
    chain = candidate.outcome
    summary = problem.summary
    k = len(chain.proportions)
    if problem.turn:
        chain, summary = chain.within(problem.turn.back(chain.subspace)), problem.turn.columns
    chain = chain.completed(summary.variances > 0)
    axes = np.arange(len(chain.fisher_ratios))
    if np.ndim(options.prior_mean) == 0:
        axes = np.argsort(-chain.fisher_ratios, kind="stable")
    square = np.ix_(np.arange(k), axes, axes)
    return Fit(
        labels=np.zeros(0, int),
        responsibilities=np.zeros((0, k)),
        center=summary.center,
        scale=summary.scale,
        constant=summary.variances == 0,
        feature_names=problem.rows.names,
        subspace=chain.subspace[:, axes],
        fisher_ratios=chain.fisher_ratios[axes],
        proportions=chain.proportions,
        latent_means=chain.latent_means[:, axes],
        latent_mean_covariances=chain.latent_mean_covariances[square],
        latent_covariances=chain.latent_covariances[square],
        noise_variances=chain.noise_variances,
        prior_mean=chain.prior_mean[axes],
        prior_variance=chain.prior_variance,
        # The last iteration ends with the update of τ that gives the labels.
        elbo_history=np.append(chain.history[:-1], chain.elbo)[: len(chain.history)],
        model=candidate.cell.model,
        f_step=options.f_step_name,
        sparsity=candidate.cell.sparsity,
        bayesian=bool(options.bayesian),
        collapsed=chain.collapsed,
        starts=_starts(candidate),
        support=candidate.support,
        notes=notes.on_rows(table),
        gaps=table.gaps,
        bad_cells=table.bad_cells,
        categories=categories_of(table.everything.levels, chain.concentrations),
        **table.steps._asdict(),
        **_summary(chain, "elbo", "icl", "bic", "aic", "n_parameters"),
    )


def _label(models: list[Fit], packed: list[bool], rows: Rows) -> Iterator[Floats]:
    """Yield τ under each model, from one pass over the rows. Those that wait may be `packed`."""
    densities, n_rows = [density_of(model) for model in models], len(rows.weights)
    dense = {i: np.empty((n_rows, m.n_clusters)) for i, m in enumerate(models) if not packed[i]}

    def visit(block: slice) -> dict[int, Packed]:
        taus = block_responsibilities(densities, rows.values[block], some(rows.levels, block))
        for index, tau in dense.items():
            tau[block] = taus[index]
        return {index: pack(tau) for index, tau in enumerate(taus) if packed[index]}

    width = sum(model.n_clusters for model in models)
    parts = list(in_parallel(visit, blocks_of(models[0], n_rows, width)))
    for index in range(len(models)):
        yield unpack([part.pop(index) for part in parts]) if packed[index] else dense[index]


def _recounted(model: Fit, tau: Any, problem: Problem, table: Table) -> tuple[Fit, Floats]:
    """Give rows with gaps their full weight in π. Return the factor by which each share grew."""
    weights, old = table.everything.weights * ~table.wild.rows, model.proportions
    counts = problem.engine.total(weights @ tau)
    proportions = np.where(counts > 0, counts / counts.sum(), old)
    factors = np.divide(proportions, old, out=np.ones_like(old), where=old > 0)
    return replace(model, proportions=proportions), factors


def _by_size(model: Fit, labels: Labels, rows: Rows, problem: Problem) -> NDArray[np.int64]:
    """Return the clusters by decreasing size. Those that known labels number keep their places."""
    order = np.arange(model.n_clusters)
    sizes = np.bincount(labels, rows.weights, model.n_clusters)
    fixed = np.zeros(model.n_clusters) if rows.known is None else np.isin(order, rows.known) * 1.0
    sizes, fixed = problem.engine.total([sizes, fixed])
    free = np.flatnonzero(fixed == 0)
    # Equal sizes go by position along the first axis, which no numbering of the start affects.
    position = model.latent_means[free, :1].sum(1)
    order[free] = free[np.lexsort((position, -model.proportions[free].round(9), -sizes[free]))]
    return order
