"""Validating the user's table, preprocessing it, and posing the search's problem."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.core.loop import latent_size
from bfemjax.fitting.options import Options
from bfemjax.numerics.arrays import Levels, beside, count_distinct, distinct_rows
from bfemjax.preprocessing import inputs
from bfemjax.preprocessing.categories import order_of_columns, split
from bfemjax.preprocessing.columns import aligned
from bfemjax.preprocessing.containers import Changed, column_names, columns_beside, of_vectors
from bfemjax.preprocessing.outliers import Outliers, find_outliers
from bfemjax.preprocessing.pipeline import PreparedTable, Preparer, fill
from bfemjax.preprocessing.steps import Steps
from bfemjax.runtime.checkpoint import fingerprint
from bfemjax.runtime.messages import column_label, listing, warn
from bfemjax.runtime.session import Runtime
from bfemjax.runtime.tables import Rows
from bfemjax.search.problem import NO_START, Problem, needs_columns
from bfemjax.search.subsample import find_steps

# The default range of K ends where a cluster would have fewer rows than this, on average.
ROWS_PER_CLUSTER = 5
# Enough rows to tell a column with few values from one with many.
_SAMPLE_ROWS = 512
# A fit with correlated noise keeps a p × p matrix, which is 34 MB at this size.
MAX_CORRELATED_COLUMNS = 2048


def validate(Y: Any, options: Options, runtime: Runtime) -> Rows:
    """Check the table, and what goes with its rows."""
    numbers = of_vectors(Y)
    levels = None
    if options.categories is not None:
        numbers, levels = split(numbers, options.categories, _roles(options))
    elif numbers is not Y and (others := [repr(name) for name in columns_beside(numbers)]):
        warn(f"Y's vectors are the table, so the model leaves out {listing(others)}.")
    values, names = inputs.as_matrix(numbers)
    n_rows, n_features = values.shape
    if levels is not None and runtime.total(n_rows) != n_rows:
        raise ValueError("categories= works within one process, and this mesh spans several.")
    if levels is None and n_features < 2:
        raise ValueError(
            f"Y has {'only one column' if n_features else 'no columns'}. "
            "A discriminative subspace needs at least two."
        )
    columns = all_columns(values, levels)
    runtime.check_size(columns, _n_fitted(n_rows, options), options.n_clusters, options.config)
    inputs.check_finite(values, names, allow_missing=options.missing == "model")

    for name in ("sample_weight", "known_labels", "covariates", "init"):
        setattr(options, name, aligned(getattr(options, name), Y))
    known = start = None
    if options.known_labels is not None:
        # With no K given, the known classes set the least that can be tried.
        limit = options.n_clusters[-1 if options.open_range else 0]
        known = inputs.as_labels(options.known_labels, "known_labels", n_rows, -1, limit)
        least = runtime.join(known)[0].max() + 1
        options.n_clusters = tuple(k for k in options.n_clusters if k >= least)
    if not isinstance(options.init, str):
        start = inputs.as_partition(options.init, n_rows, options.n_clusters[0])
    weights = inputs.as_weights(options.sample_weight, n_rows)
    if levels is not None:
        options.column_order = order_of_columns(Y, {*(names or ()), *levels.columns})
    return Rows(values, names, weights, known, start, levels)


def _roles(options: Options) -> set[str]:
    """Return the names of the columns that were given as weights, known labels or covariates."""
    given = options.sample_weight, options.known_labels, options.covariates
    names = {str(column.name) for column in given if isinstance(getattr(column, "name", 0), str)}
    if isinstance(options.covariates, Mapping):
        return names | set(map(str, options.covariates))
    return names | set(column_names(options.covariates) or ())


def all_columns(values: Any, levels: Levels | None) -> Any:
    """Return a table's numbers beside any levels, joined a block of rows at a time."""
    if levels is None:
        return values
    shape = len(values), values.shape[1] + sum(levels.sizes)
    return Changed(values, lambda block, rows: beside(block, levels.take(rows)), shape)


def _n_fitted(n_rows: int, options: Options) -> int:
    size = options.subsample or n_rows
    return min(int(size) if isinstance(size, Integral) else round(size * n_rows), n_rows)


def prepare(rows: Rows, options: Options, runtime: Runtime) -> PreparedTable:
    """Run every step before the model. A named `init` keeps bad cells and outliers."""
    if not rows.values.shape[1]:
        for name in ("covariates", "transform", "normalize"):
            if getattr(options, name) is not None:
                raise ValueError(f"{name} applies to the columns of numbers, and Y has none.")
        return to_fit(rows, options, runtime, allow_missing=False)
    preparer = Preparer(rows, runtime, options.seed)
    cleaning = options.init_name == "auto"
    if cleaning:
        preparer.blank_codes()
    preparer.transform(options.transform)
    if cleaning:
        preparer.blank_spikes()
    preparer.normalize(options.normalize)
    preparer.advise()
    adjustment = None
    if options.covariates is not None:
        tame = _without_outliers(preparer.rows, options, runtime)[0]
        adjustment = preparer.adjust(options.covariates, tame.weights, options.scale)
    steps = preparer.steps
    allow_missing = options.missing == "model" or bool(steps.codes or steps.spikes)
    return replace(
        to_fit(preparer.finished(options.dtype), options, runtime, allow_missing),
        steps=steps,
        notes=tuple(preparer.notes),
        adjustment=adjustment,
        bad_cells=preparer.bad_cells,
    )


def to_fit(rows: Rows, options: Options, runtime: Runtime, allow_missing: bool) -> PreparedTable:
    """Choose the rows to fit among prepared ones, and fill any missing values in them."""
    fitted, outliers = _without_outliers(rows, options, runtime)
    if (size := _n_fitted(len(rows.weights), options)) < len(rows.weights):
        fitted = runtime.thin(fitted, size, options.seed)
    table = PreparedTable(
        rows, fitted, outliers, Steps(), (), None, np.zeros(len(rows.weights), int)
    )
    return fill(table, runtime, options.scale, options.seed) if allow_missing else table


def _without_outliers(rows: Rows, options: Options, runtime: Runtime) -> tuple[Rows, Outliers]:
    if options.init_name == "auto" and rows.values.shape[1]:
        outliers = find_outliers(runtime, rows, options.scale, options.seed)
        tame = replace(rows, weights=np.where(outliers.rows, 0, rows.weights))
        if min(_room(tame, options, runtime)) >= max(options.n_clusters[-1], 2):
            return tame, outliers
    return rows, Outliers(np.zeros(len(rows.weights), bool))


def _room(rows: Rows, options: Options, runtime: Runtime) -> tuple[float, float]:
    """Return the number of distinct rows, counted only as far as is needed, and their weight."""
    enough = max(options.n_clusters[-1] * (ROWS_PER_CLUSTER if options.open_range else 1), 2)
    distinct = count_distinct(all_columns(rows.values, rows.levels), rows.weights, enough)
    return tuple(runtime.total([distinct, rows.weights.sum()]))


def _check_room(rows: Rows, options: Options, runtime: Runtime) -> None:
    distinct, total = _room(rows, options, runtime)
    if options.open_range:
        most = max(min(distinct, total // ROWS_PER_CLUSTER), options.n_clusters[0])
        options.n_clusters = tuple(k for k in options.n_clusters if k <= most)
    n_clusters = options.n_clusters[-1]
    n_features = rows.values.shape[1]
    if distinct < 2:
        raise ValueError(
            "Y has only one distinct row: all rows are equal. There is nothing to cluster."
        )
    if distinct < n_clusters:
        raise ValueError(
            f"n_clusters={n_clusters} is above the {distinct:.0f} distinct rows to fit. Lower it."
        )
    if total < max(n_clusters, 2):
        raise ValueError(
            f"sample_weight sums to {total:g}, too little for K = {n_clusters}. A weight counts "
            "copies of its row, so scale the weights to sum to about the number of rows."
        )
    if options.latent_dim and options.latent_dim > n_features:
        raise ValueError(f"latent_dim={options.latent_dim} is above Y's {n_features} columns.")
    if options.prior_mean is not None and options.prior_mean.ndim:
        rank = min(int(runtime.total(len(rows.weights))), n_features)
        d = latent_size(n_clusters, rank, options.config)
        if len(options.n_clusters) > 1 or options.latent_dims or len(options.prior_mean) != d:
            raise ValueError(f"prior_mean must be one number, or d = {d} numbers for a single K.")


def make_problem(
    table: PreparedTable, options: Options, runtime: Runtime, again: bool = False
) -> Problem:
    """Centre the rows, and factor their scatter.

    `again` is for a second search of one table, with other weights.
    """
    rows = table.fitted
    _check_room(rows, options, runtime)
    rotation = None if needs_columns(options.config) else runtime.rotate(rows, options.scale)
    steps = None
    if rotation is None:
        summary = columns = runtime.summarize(rows, options.scale)
        if rows.levels is None:
            steps = find_steps(_some_values(table, runtime))
    else:
        rows = rotation.rows
        columns = rotation.columns
        summary = runtime.summarize(rows, False)
        summary = replace(summary, unseen=columns.n_features - summary.n_features)
    if not again:
        _review(columns.variances == 0, summary.max_dim, table, options)
    if options.noise == "auto":
        n_rows = int(runtime.total(len(rows.weights)))
        is_estimable = summary.n_features <= min(n_rows, MAX_CORRELATED_COLUMNS)
        options.noise = (
            "correlated" if options.init_name == "auto" and is_estimable else "isotropic"
        )
    if not summary.n_features:
        options.noise = "isotropic"
    if options.noise == "correlated":
        summary = summary.with_correlated_noise(options.shrinkage)
    problem = Problem(
        runtime=runtime,
        rows=rows,
        summary=summary,
        config=options.config,
        counts=options.n_clusters,
        models=options.models,
        sparsities=options.sparsity,
        latent_dims=options.latent_dims,
        init=options.init_name,
        n_init=options.n_init,
        criterion=options.criterion,
        open_range=options.open_range,
        steps=steps,
        rotation=rotation,
        seed=options.seed,
    )
    if options.checkpoint is not None and not again:
        settings = options.described()
        if callable(problem.config.f_step):
            like = problem.chain(problem.table, problem.specs[-1], NO_START)
            settings["f_step"] = fingerprint(like)
        runtime.keep(options.checkpoint, table.everything, settings)
    return problem


def _some_values(table: PreparedTable, runtime: Runtime) -> NDArray[Any]:
    """Return some of the distinct rows to fit, with their missing values."""
    values = runtime.draw(table.incomplete or table.fitted, _SAMPLE_ROWS, seed=0).rows.values
    return np.asarray(values[distinct_rows(values)[0]])


def _review(
    constant: NDArray[np.bool_], max_dim: int, table: PreparedTable, options: Options
) -> None:
    names = table.fitted.names
    empty = np.zeros_like(constant) if table.gaps is None else table.gaps.empty
    for kind, columns in (("constant", constant & ~empty), ("empty", empty)):
        if labels := [column_label(names, int(j)) for j in np.flatnonzero(columns)]:
            plural = "s" * (len(labels) > 1)
            warn(f"The model leaves out {kind} column{plural} {listing(labels)}.")
    if options.latent_dim and options.latent_dim > max_dim:
        raise ValueError(
            f"latent_dim={options.latent_dim} is above {max_dim}, which Y's rank allows."
        )
