"""From finished chains to a `Selection` and its best `Fit`."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from bfemjax.engine.lanes import Outcome
from bfemjax.fitting.problem import USER_CODE, Problem, Rows
from bfemjax.inputs import listing
from bfemjax.prediction import responsibilities
from bfemjax.results import Fit, Selection
from bfemjax.search.chains import Candidate, status, usable

# Nats by which two chains that found the same clusters can differ.
_TIE = 1.0

_PER_CLUSTER = (
    "proportions",
    "latent_means",
    "latent_mean_covariances",
    "latent_covariances",
    "noise_variances",
    "collapsed",
)


def assemble(candidates: list[Candidate], problem: Problem, everything: Rows) -> Selection:
    """Pick the best candidate and label all the rows with it."""
    criterion = problem.options.criterion
    table = _records(
        [
            {"n_clusters": c.n_clusters, "model": c.model, "sparsity": c.sparsity}
            | _summary(c.outcome, "icl", "bic", "aic", "elbo", "n_parameters")
            | {"chosen": False}
            for c in candidates
        ]
    )
    finite = np.flatnonzero([usable(c.outcome) for c in candidates])
    if not len(finite):
        raise ValueError(
            "No start gave a finite fit. Try scale=True, more shrinkage or a smaller K."
        )
    sound = finite[table.status[finite] != "collapsed"]
    # If all collapsed, their criteria mean nothing, and the smallest K is the least harmed.
    index = sound[table[criterion][sound].argmax()] if len(sound) else finite[0]
    index = _same_family(table, int(index), criterion, problem)
    table.chosen[index] = True
    table.flags.writeable = False
    best = _label(_model(candidates[index], problem), everything, problem)
    if best.status == "collapsed":
        clusters = listing(np.flatnonzero(best.collapsed).tolist())
        cause = f"These clusters emptied or lost their variance: {clusters}"
        warnings.warn(
            f"The fit with K = {best.n_clusters} collapsed. "
            f"{cause if clusters else 'An iteration was not finite'}. Its criteria cannot be "
            'compared with others. Try a smaller K, or a pooled model such as "DB".',
            stacklevel=USER_CODE,
        )
    return Selection(best=best, table=table, criterion=criterion)


def _same_family(table: np.recarray, index: int, criterion: str, problem: Problem) -> int:
    """Prefer DB to AjB, and DBk to AjBk, unless the diagonal one fits better outright.

    Turning U within its span makes a shared Σ diagonal, so each pair is one family of densities.
    The paper counts that turn twice for D. The SVD step's axes often leave Σ nearly diagonal, and
    Aj would then win by the double count alone.
    """
    top = table[index]
    twins = np.flatnonzero(
        (table.model == {"AjB": "DB", "AjBk": "DBk"}.get(top.model, ""))
        & (table.n_clusters == top.n_clusters)
        & (table.sparsity == top.sparsity)
        & (table.status != "collapsed")
    )
    if not len(twins):
        return index
    twin = table[twins[0]]
    price = 1 if criterion == "aic" else np.log(np.asarray(problem.data.total)) / 2
    refund = price * (twin.n_parameters - top.n_parameters)
    return int(twins[0]) if twin[criterion] + refund + _TIE >= top[criterion] else index


def _summary(outcome: Outcome, *names: str) -> dict[str, Any]:
    values = {name: getattr(outcome.criteria, name).item() for name in names}
    return values | {"n_iter": int(outcome.state.n_iter), "status": status(outcome)}


def _records(rows: list[dict[str, Any]]) -> np.recarray:
    dtype = [(name, np.array([row[name] for row in rows]).dtype) for name in rows[0]]
    return np.array([tuple(row.values()) for row in rows], dtype).view(np.recarray)


def _model(candidate: Candidate, problem: Problem) -> Fit:
    """Return the chosen chain without its padding, its axes in order, and no rows yet."""
    state, criteria, history = candidate.outcome
    options, data, k = problem.options, problem.data, candidate.n_clusters
    center, scale, variances = problem.layout.get((data.center, data.scale, data.column_variances))
    axes = np.arange(state.live.axes.sum())
    if np.ndim(options.prior_mean) == 0:
        axes = np.argsort(-criteria.fisher_ratios[axes], kind="stable")
    square = np.ix_(np.arange(k), axes, axes)
    starts = [
        {"name": name}
        | _summary(outcome, "elbo", "icl", "separation", "kurtosis")
        | {"chosen": index == candidate.chosen}
        for index, (name, outcome) in enumerate(
            zip(candidate.names, candidate.outcomes, strict=True)
        )
    ]
    return Fit(
        labels=np.zeros(0, int),
        responsibilities=np.zeros((0, k)),
        center=np.array(center),
        scale=np.array(scale),
        constant=variances == 0,
        feature_names=problem.rows.names,
        subspace=np.where(variances[:, None] > 0, state.subspace[:, axes], 0),
        fisher_ratios=criteria.fisher_ratios[axes],
        proportions=state.mixture.proportions[:k],
        latent_means=state.posterior.means[:k, axes],
        latent_mean_covariances=state.posterior.covariances[square],
        latent_covariances=state.mixture.covariances[square],
        noise_variances=state.mixture.noise_variances[:k],
        prior_mean=state.prior.mean[axes],
        prior_variance=float(state.prior.variance),
        # The last iteration ends with the update of τ that gives the labels.
        elbo_history=np.append(history[:-1], criteria.elbo) if len(history) else history,
        model=candidate.model,
        f_step=options.f_step_name,
        sparsity=candidate.sparsity,
        bayesian=bool(options.bayesian),
        collapsed=criteria.collapsed[:k],
        starts=_records(starts),
        **_summary(candidate.outcome, "elbo", "icl", "bic", "aic", "n_parameters"),
    )


def _label(model: Fit, rows: Rows, problem: Problem) -> Fit:
    """Add the rows' labels, and number the clusters by size unless known labels number them."""
    tau, order = responsibilities(model, rows.values), np.arange(model.n_clusters)
    if rows.known is not None and (known := rows.known >= 0).any():
        tau[known] = rows.known[known, None] == order
    sizes = np.bincount(tau.argmax(1), rows.weights, model.n_clusters)
    fixed = np.zeros(model.n_clusters) if rows.known is None else np.isin(order, rows.known) * 1.0
    sizes, fixed = problem.layout.gather(np.stack([sizes, fixed])).sum(0)
    free = np.flatnonzero(fixed == 0)
    # Equal sizes go by position along the first axis, which no numbering of the start affects.
    position = model.latent_means[free, :1].sum(1)
    order[free] = free[np.lexsort((position, -model.proportions[free].round(9), -sizes[free]))]
    tau = tau[:, order]
    renumbered = {name: getattr(model, name)[order] for name in _PER_CLUSTER}
    return replace(model, labels=tau.argmax(1), responsibilities=tau, **renumbered)
