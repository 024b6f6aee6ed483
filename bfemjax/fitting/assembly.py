"""From finished chains to a `Selection` and its fits."""

from dataclasses import replace
from typing import Any

import numpy as np

from bfemjax.engine.lanes import Outcome
from bfemjax.engine.sampling import Rows
from bfemjax.engine.threads import in_parallel
from bfemjax.fitting import notes
from bfemjax.fitting.admission import Table, warn
from bfemjax.fitting.options import Options
from bfemjax.prediction import block_responsibilities, blocks_of
from bfemjax.results import Fit, Floats, Selection, as_records
from bfemjax.search.problem import Problem
from bfemjax.search.records import Candidate, Choice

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
    if problem.scored or found.criterion == "distinct":
        for row, candidate in zip(rows, found.candidates, strict=True):
            row |= {"score": candidate.standing.score, "gain": candidate.standing.gain}
    if found.criterion == "distinct":
        for row in rows:
            row["distinct"] = row["n_clusters"] * (row["n_clusters"] <= found.n_distinct)
    records = as_records(rows)
    records.flags.writeable = False
    winners = {count: found.candidates[index] for count, index in found.by_k.items()}
    models = [model_of(c, problem, table, options) for c in (winners | {k: found.best}).values()]
    remarks = notes.on_rows(table)
    by_k = {
        fit.n_clusters: replace(fit, outliers=table.wild.rows, notes=remarks)
        for fit in _label(models, table, problem)
    }
    more = notes.on_finish(found.best, by_k[k], table, problem)
    by_k[k] = replace(by_k[k], notes=remarks + more)
    if by_k[k].status == "collapsed":
        warn(notes.on_collapse(by_k[k], problem))
    return Selection(
        best=by_k[k],
        table=records,
        criterion=found.criterion,
        by_k=by_k,
        notes=notes.on_choice(found, records, problem),
    )


def _summary(outcome: Outcome, *names: str) -> dict[str, Any]:
    return {name: getattr(outcome, name) for name in (*names, "n_iter", "status")}


def model_of(candidate: Candidate, problem: Problem, table: Table, options: Options) -> Fit:
    """Return a candidate's chain with its axes in order, and no rows yet."""
    chain, summary, k = candidate.outcome, problem.summary, candidate.cell.n_clusters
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
        gaps=table.gaps,
        **_summary(chain, "elbo", "icl", "bic", "aic", "n_parameters"),
    )


def _label(models: list[Fit], table: Table, problem: Problem) -> list[Fit]:
    """Add the rows' labels to each model, in one pass over them."""
    rows = table.everything
    taus = [np.empty((len(rows.weights), model.n_clusters)) for model in models]

    def visit(block: slice) -> None:
        for tau, part in zip(taus, block_responsibilities(models, rows.values[block]), strict=True):
            tau[block] = part

    list(in_parallel(visit, blocks_of(models[-1], len(rows.weights))))
    if table.gapped is not None:
        weights = rows.weights * ~table.wild.rows
        models = [_recounted(*pair, weights, problem) for pair in zip(models, taus, strict=True)]
    return [_numbered(model, tau, rows, problem) for model, tau in zip(models, taus, strict=True)]


def _recounted(model: Fit, tau: Floats, weights: Floats, problem: Problem) -> Fit:
    """Give rows with gaps their full weight in π, and update τ in place to match."""
    counts, old = problem.engine.total(weights @ tau), model.proportions
    proportions = np.where(counts > 0, counts / counts.sum(), old)
    tau *= np.divide(proportions, old, out=np.ones_like(old), where=old > 0)
    tau /= tau.sum(1, keepdims=True)
    return replace(model, proportions=proportions)


def _numbered(model: Fit, tau: Floats, rows: Rows, problem: Problem) -> Fit:
    """Number the clusters by size, unless known labels number them."""
    order = np.arange(model.n_clusters)
    if rows.known is not None and (known := rows.known >= 0).any():
        tau[known] = rows.known[known, None] == order
    sizes = np.bincount(tau.argmax(1), rows.weights, model.n_clusters)
    fixed = np.zeros(model.n_clusters) if rows.known is None else np.isin(order, rows.known) * 1.0
    sizes, fixed = problem.engine.total([sizes, fixed])
    free = np.flatnonzero(fixed == 0)
    # Equal sizes go by position along the first axis, which no numbering of the start affects.
    position = model.latent_means[free, :1].sum(1)
    order[free] = free[np.lexsort((position, -model.proportions[free].round(9), -sizes[free]))]
    tau[:] = tau[:, order]
    renumbered = {name: getattr(model, name)[order] for name in _PER_CLUSTER}
    return replace(model, labels=tau.argmax(1), responsibilities=tau, **renumbered)
