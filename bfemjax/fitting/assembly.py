"""From finished chains to a `Selection` and its fits."""

from collections.abc import Iterator, Mapping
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
from bfemjax.model.categories import categories_of
from bfemjax.model.cuts import Cuts
from bfemjax.model.density import density_of
from bfemjax.model.familiar import Familiar, learn_familiar, sample_size
from bfemjax.model.packed import NEGLIGIBLE, Packed, PackedFits, pack, unpack
from bfemjax.model.prediction import as_compared, block_responsibilities, blocks_of
from bfemjax.model.results import Fit, Parts, Selection, as_records, made_of
from bfemjax.preparing.table import Table
from bfemjax.search.parts import CONFIG as PARTS_CONFIG
from bfemjax.search.problem import Problem
from bfemjax.search.records import Candidate, Choice

# Up to this many responsibilities over all K, 8 MB, a selection keeps them as they are.
_DENSE_ENTRIES = 2**20
_PER_CLUSTER = (
    "proportions",
    "latent_means",
    "latent_mean_covariances",
    "latent_covariances",
    "noise_variances",
    "collapsed",
)


def assemble(found: Choice, problem: Problem, table: Table, options: Options) -> Selection:
    """Label all the rows with each K's best candidate."""
    k = found.best.cell.n_clusters
    rows = [
        candidate.cell._asdict()
        | _summary(candidate.outcome, "icl", "bic", "aic", "elbo", "n_parameters")
        | {"chosen": candidate.cell == found.best.cell}
        for candidate in found.candidates
    ]
    if problem.judged:
        for row, candidate in zip(rows, found.candidates, strict=True):
            row |= {"score": candidate.standing.score, "gain": candidate.standing.gain}
    if found.criterion == "distinct":
        for row in rows:
            row["distinct"] = row["n_clusters"] * (row["n_clusters"] <= found.n_distinct)
    records = as_records(rows)
    records.flags.writeable = False
    if found.parts is None or (len(found.by_k) == 1 and found.best.part_clusters is None):
        by_k = _fits(found, problem, table, options)
    else:
        by_k = _cuts(found, found.parts, problem, table, options)
    if by_k[k].status == "collapsed":
        warn(notes.on_collapse(by_k[k], problem))
    return Selection(
        best=by_k[k],
        table=records,
        criterion=found.criterion,
        by_k=by_k,
        notes=notes.on_choice(found, records, problem),
    )


def _fits(found: Choice, problem: Problem, table: Table, options: Options) -> Mapping[int, Fit]:
    """Return each K's fit with its rows. If those are many, all but the best are packed."""
    k, rows = found.best.cell.n_clusters, table.everything
    # The best comes first, since its clusters say what is familiar to all.
    winners = [found.best, *(found.candidates[i] for count, i in found.by_k.items() if count != k)]
    models = [model_of(candidate, problem, table, options) for candidate in winners]
    large = len(models) > 1 and len(rows.weights) * sum(found.by_k) > _DENSE_ENTRIES
    packed = [large and model.n_clusters != k for model in models]
    fits = PackedFits()
    for model, tau in zip(models, _label(models, packed, rows), strict=True):
        fit = _with_rows(model, tau, problem, table)
        if fit.n_clusters == k:
            fit = best = _as_best(fit, found.best, problem, table)
        fit = _recorded(fit, found, problem, options)
        fits.add(replace(fit, familiar=best.familiar), large and fit.n_clusters != k)
    return fits if large else dict(fits)


def _cuts(
    found: Choice, fitted: Candidate, problem: Problem, table: Table, options: Options
) -> Cuts:
    """Label the rows by the parts, and return each K's fit as a sum of those."""
    rows = table.everything
    parts = _labelled_parts(model_of(fitted, problem, table, options), problem, table)
    cuts = Cuts(parts, rows.known)
    for index in found.by_k.values():
        candidate = found.candidates[index]
        model = model_of(candidate, problem, table, options)
        if candidate.part_clusters is not None:
            order = _by_size(model, cuts.labels(candidate.part_clusters), rows, problem)
            model = made_of(
                parts, _renumbered(model, order), np.argsort(order)[candidate.part_clusters]
            )
        if candidate is found.best:
            model = (
                cuts.with_rows(model)
                if model.parts
                else _with_rows(model, next(_label([model], [False], rows)), problem, table)
            )
            model = _as_best(model, candidate, problem, table)
        cuts.add(_recorded(model, found, problem, options), packed=False)
    return cuts


def _recorded(fit: Fit, found: Choice, problem: Problem, options: Options) -> Fit:
    """Add how a fit was made."""
    shrinkage = options.shrinkage
    if shrinkage is None and fit.parts is not None:
        shrinkage = PARTS_CONFIG.shrinkage
    resolved = record.resolved_options(fit, problem, options, shrinkage)
    method = record.method_of(fit, resolved, problem.init, found.criterion)
    return replace(fit, options=resolved, method=method)


def best_model(found: Choice, problem: Problem, table: Table, options: Options) -> Fit:
    """Return the winner with any parts, but with no rows."""
    model = model_of(found.best, problem, table, options)
    if found.parts is None or found.best.part_clusters is None:
        return model
    parts = Parts(**vars(model_of(found.parts, problem, table, options)))
    return made_of(parts, model, found.best.part_clusters)


def _labelled_parts(model: Fit, problem: Problem, table: Table) -> Parts:
    """Return the parts with their rows, from one pass that never holds all of τ."""
    from scipy.sparse import csr_array, vstack

    rows, densities = table.everything, [density_of(Parts(**vars(model)))]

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
    return replace(_renumbered(model, order), **fields)


def _as_best(fit: Fit, candidate: Candidate, problem: Problem, table: Table) -> Fit:
    """Add what only the chosen fit is worth the time for."""
    own = notes.on_covariates(fit, table) + notes.on_finish(candidate, fit, table, problem)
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


def model_of(candidate: Candidate, problem: Problem, table: Table, options: Options) -> Fit:
    """Return a candidate's chain with its axes in order, and no rows yet."""
    chain, summary, k = candidate.outcome, problem.summary, candidate.cell.n_clusters
    if problem.turn:
        chain, summary = chain.within(problem.turn.back(chain.subspace)), problem.turn.columns
    axes = np.arange(len(chain.fisher_ratios))
    if np.ndim(options.prior_mean) == 0:
        axes = np.argsort(-chain.fisher_ratios, kind="stable")
    square = np.ix_(np.arange(k), axes, axes)
    starts = [
        {"name": name}
        | _summary(outcome, "elbo", "icl", "separation", "kurtosis")
        | {"chosen": index == candidate.chosen}
        for index, (name, outcome, *_) in enumerate(candidate.chains)
    ]
    return Fit(
        labels=np.zeros(0, int),
        responsibilities=np.zeros((0, k)),
        center=summary.center,
        scale=summary.scale,
        constant=summary.variances == 0,
        feature_names=problem.rows.names,
        subspace=np.where(summary.variances[:, None] > 0, chain.subspace[:, axes], 0),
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
        starts=as_records(starts),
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


def _renumbered(model: Fit, order: NDArray[np.int64]) -> Fit:
    categories = {name: own.of_clusters(order) for name, own in model.categories.items()}
    arrays = {name: getattr(model, name)[order] for name in _PER_CLUSTER}
    return replace(model, categories=categories, **arrays)
