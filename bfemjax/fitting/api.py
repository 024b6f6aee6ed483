"""`fit`, `select` and `subdivide`."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from bfemjax.core import MODELS, Config
from bfemjax.fitting.assembly import assemble, best_model
from bfemjax.fitting.cross_validation import cross_validate
from bfemjax.fitting.diagnostics import without_uninformative_rows
from bfemjax.fitting.method import with_subdivision
from bfemjax.fitting.options import COMMON_NOISE_MODELS, Options
from bfemjax.fitting.validation import (
    ROWS_PER_CLUSTER,
    all_columns,
    make_problem,
    prepare,
    to_fit,
    validate,
)
from bfemjax.model.clustered import ClusteredTable
from bfemjax.model.fit import Components, Fit
from bfemjax.model.selection import Selection
from bfemjax.numerics.arrays import GROUP_ROWS, count_distinct, some
from bfemjax.preprocessing.containers import some_rows
from bfemjax.preprocessing.pipeline import PreparedTable
from bfemjax.preprocessing.steps import Steps
from bfemjax.runtime.machine import refuse_tracing
from bfemjax.runtime.messages import one_of, several, whole
from bfemjax.runtime.session import Runtime
from bfemjax.runtime.tables import Rows
from bfemjax.search.problem import Problem, SearchResult
from bfemjax.search.stages import search


def fit(
    Y: Any,
    n_clusters: int,
    *,
    model: str = "DkB",
    noise: str = "auto",
    f_step: str | Callable[..., jax.Array] = "svd",
    shrinkage: float | None = None,
    sparsity: float | Sequence[float] | None = None,
    latent_dim: int | None = None,
    bayesian: bool = True,
    prior_mean: ArrayLike | None = None,
    prior_variance: float | None = None,
    init: str | ArrayLike = "auto",
    n_init: int | None = None,
    max_iter: int = 100,
    tol: float = 1e-5,
    stop: str = "aitken",
    ve_max_iter: int = 1,
    ve_tol: float = 1e-6,
    seed: int = 0,
    scale: bool = False,
    dtype: Any = "float64",
    sample_weight: ArrayLike | None = None,
    known_labels: ArrayLike | None = None,
    covariates: Any = None,
    transform: str | None = None,
    normalize: str | None = None,
    categories: str | Sequence[str | int] | None = None,
    missing: str = "error",
    subsample: int | float | None = None,
    memory_budget: float | None = None,
    mesh: jax.sharding.Mesh | None = None,
    shard: str = "lanes",
    progress: bool | None = None,
    recipe: str | None = None,
) -> Fit:
    """Cluster the rows of Y with Bayesian Fisher-EM.

    Args:
        Y: An n × p array, memory map, list of rows, data frame (pandas, polars or Arrow), sparse
            matrix or AnnData object, of which `X` is used. If a data frame has a column of vectors,
            those are the table. Y is not changed.
        n_clusters: K.
        model: One of the twelve submodels, by R's name.
        noise: What lies outside the subspace: "isotropic" as in the paper, or "correlated" as the
            columns are. With a common β this changes the density and the criteria, but not how rows
            are labelled. "auto" is correlated if `init` is "auto" and p is at most n and 2,048.
        f_step: "svd", "odv", "trace_ratio", "sparse", "likelihood", or your own function.
        shrinkage: How far the correlations between columns are discounted in finding the subspace,
            from 0 to 1: the total scatter is pulled that far towards a multiple of the identity.
            By default p / (n + p).
        sparsity: The sparse step's penalty, from 0 up to 1, or several to choose from. ICL
            chooses, and with init="auto" only among those that separate the rows about as well as
            the best. By default 0.05, 0.1, 0.2, 0.3 and 0.5.
        latent_dim: d. By default K − 1, or the data's rank if that is less. With init="auto" that
            is 64 at most, and components have 32 if the table does. `select` also takes
            several to choose from, and there a Fisher step caps them at each K − 1.
        bayesian: False runs the frequentist Fisher-EM.
        prior_mean: A fixed ν: one number, or d, which keeps the axes in the F-step's order. By
            default, empirical Bayes.
        prior_variance: A fixed λ. By default, empirical Bayes.
        init: "kmeans", "random" or "ward" keeps the highest bound among such starts, and labels or
            responsibilities run one chain. With "auto", graphs and k-means propose partitions,
            short chains refine them, and they vote. If you change `model`, `f_step`, `bayesian`,
            `latent_dim`, `shrinkage` or a prior, the winner only starts the chain that you name.
        n_init: The number of starts: by default 6 for "auto", and otherwise 10. Ward's
            method and a given partition run one.
        max_iter: The limit on iterations.
        tol: The stopping tolerance. 0 runs exactly `max_iter` iterations.
        stop: "aitken" (on the bound, in nats a row) or "fisher" (relative change).
        ve_max_iter: The limit on the VE-step's cycles.
        ve_tol: The VE-step's tolerance, in nats a row.
        seed: Fixes the starts, and the rows of a `subsample`.
        scale: Whether to divide each column by its standard deviation.
        dtype: "float64" or "float32", for the work on rows. Parameters are always float64.
        sample_weight: How many times each row counts: 2 is a repeated row, and 0 a removed one.
            That is exact from a given start. The default search takes weights over their mean, so
            they add no evidence for clusters. Ward's merges ignore the weights' sizes.
        known_labels: Each row's cluster, or −1 where unknown. Known rows keep their cluster.
        covariates: Nuisances whose effect is taken out: a column, array or data frame of numbers
            and categories, with a row for each of Y's. Prediction then needs them too.
        transform: "log" for counts, or "asinh" for skewed values of either sign.
        normalize: Takes out each row's brightness or length: "length" scales it to unit length,
            "mean" to a mean of one, and "snv" to a mean of zero and unit deviation.
        categories: The columns to model as categories: names or positions, or "all" for every
            text, categorical and boolean one. Those of an AnnData object are in its `obs`.
        missing: "error" refuses NaN, nulls and masked cells. "model" integrates over them.
        subsample: Fit on this many rows, or this share of them, and label them all.
        memory_budget: Bytes for the chains that run at once on a device.
        mesh: Devices to spread the work over.
        shard: What the mesh splits: "lanes" (chains) or "rows".
        progress: Whether to show a bar. By default, on a terminal or in a notebook.
        recipe: "paper" runs the paper's algorithm alone, as it reproduces the paper's table: no
            shrinkage, and one chain from the tightest of `n_init` k-means runs. `select` then
            compares DkB models by ICL. Any option that you name beside it wins.

    Raises:
        ValueError: If Y or an option is unusable. The message names the cause. Also under
            `jax.jit`, `vmap` or `grad`, where `core.run_grid` serves.
        MemoryError: If the work cannot fit in memory, before any is allocated.

    Examples:
        >>> Y, classes = bfemjax.datasets.make_subspace(n_samples=120, n_features=6)
        >>> fit = bfemjax.fit(Y, 3)
        >>> fit.labels.shape, fit.subspace.shape
        ((120,), (6, 2))
    """
    options = dict(locals())
    refuse_tracing()
    del options["Y"], options["model"]
    one_of("model", model, MODELS)
    if isinstance(n_clusters, Iterable) and not isinstance(n_clusters, str):
        raise ValueError("fit takes one n_clusters. To choose among several, use select.")
    if isinstance(latent_dim, Iterable) and not isinstance(latent_dim, str):
        raise ValueError("fit takes one latent_dim. To choose among several, use select.")
    whole("n_clusters", n_clusters, 1)
    checked = Options(models=(model,), criterion="auto", checkpoint=None, **options)
    return _solve(Y, checked).best


def select(
    Y: Any,
    n_clusters: int | Iterable[int] | None = None,
    *,
    models: str | Iterable[str] | None = None,
    criterion: str = "auto",
    checkpoint: str | PathLike[str] | None = None,
    **options: Any,
) -> Selection:
    """Fit every K and submodel, and keep the best by a criterion.

    Args:
        Y: As for `fit`.
        n_clusters: The values of K to try. By default 2 to 15, as far as clusters average five
            rows, and more if the table has more distinct groups. With categories it starts at 1.
            For "icl", "bic" and "aic", 2 to 7, and for "cv", 1 to 7.
        models: Submodel names. None is the six with a common β, and "all" is the twelve.
        criterion: "icl", "bic", "aic", or "auto": a vote among all the partitions that were tried,
            unless the clusters are evident or there are none. "cv" is the log-likelihood of
            held-out rows in five folds, each of which has a search of its own.
            "distinct" gives every group that stands apart from its neighbours, and coarser cuts.
        checkpoint: A folder that keeps finished chains. The same call resumes from it.
        **options: Any option of `fit` but `model`.

    Examples:
        >>> Y, classes = bfemjax.datasets.make_subspace(n_samples=120, n_features=6)
        >>> selection = bfemjax.select(Y, range(2, 5))
        >>> selection.best.n_clusters, sorted(selection.by_k)
        (3, [2, 3, 4])
    """
    refuse_tracing()
    return _solve(Y, selecting(n_clusters, models, criterion, checkpoint, **options))


def selecting(
    n_clusters: Any = None,
    models: Any = None,
    criterion: str = "auto",
    checkpoint: Any = None,
    **options: Any,
) -> Options:
    """Check the options of `select`."""
    defaults = dict(fit.__kwdefaults__ or {})
    del defaults["model"]
    if unknown := sorted(options.keys() - defaults.keys()):
        hint = " It takes models=." if "model" in unknown else ""
        raise TypeError(f"select has no option {unknown[0]!r}.{hint}")
    if options.get("recipe") == "paper":
        models = Config.model if models is None else models
        criterion = "icl" if criterion == "auto" else criterion
    if models is None:
        models = COMMON_NOISE_MODELS
    elif isinstance(models, str) and models == "all":
        models = MODELS
    grid: dict[str, Any] = {"n_clusters": n_clusters, "models": models}
    return Options(criterion=criterion, checkpoint=checkpoint, **grid | defaults | options)


def _solve(Y: Any, options: Options) -> Selection:
    with runtime_for(options) as runtime:
        return cluster(prepare(validate(Y, options, runtime), options, runtime), options, runtime)


def runtime_for(options: Options) -> Runtime:
    """Return the share of the machine that the options ask for."""
    return Runtime(
        options.dtype, options.mesh, options.shard, options.memory_budget, options.progress
    )


def cluster(table: PreparedTable, options: Options, runtime: Runtime) -> Selection:
    """Search a prepared table, and label its rows."""
    problem, found = _search(table, options, runtime)
    # Categories are never filled, so a row that has them stays informative.
    if table.incomplete is not None and table.fitted.levels is None:
        model = best_model(found, problem, table, options)
        if informative := without_uninformative_rows(table, model, runtime, options.seed):
            problem, found = _search(informative, options, runtime, again=True)
    return assemble(found, problem, table, options)


def _search(
    table: PreparedTable, options: Options, runtime: Runtime, again: bool = False
) -> tuple[Problem, SearchResult]:
    problem = make_problem(table, options, runtime, again)
    if options.criterion == "cv":
        problem = replace(problem, held_out=cross_validate(problem, table, options))
    return problem, search(problem)


def subdivide(fit: Fit, Y: Any, clusters: int | Iterable[int] | None = None, **options: Any) -> Fit:
    """Run `select` inside each cluster, in a subspace of its own.

    K = 1 is always in the range, so a homogeneous cluster stays whole. So does one of under ten
    rows. The default range ends where sub-clusters would average under twenty rows, but not below
    2. The rows are prepared exactly as they were for `fit`, and are scaled afresh if they were
    scaled.

    Args:
        fit: A `Fit`, such as a selection's `best`.
        Y: The table that it was fitted on.
        clusters: The clusters to look inside. By default, all.
        **options: Those of `select`. Give the `covariates` and `sample_weight` of the fit again.

    Returns:
        The same fit, with `children` for the clusters that split, and so with longer `paths`.

    Examples:
        >>> means = np.repeat([[30, 0, 0], [30, 0, 9], [0, 30, 0]], 50, axis=0)
        >>> Y = means + np.random.default_rng(0).normal(size=means.shape)
        >>> fit = bfemjax.subdivide(bfemjax.fit(Y, 2), Y, n_clusters=range(1, 5))
        >>> sorted(set(fit.paths.tolist()))
        ['0.0', '0.1', '1']
    """
    covariates = options.pop("covariates", None)
    weights = options.pop("sample_weight", None)
    table = ClusteredTable.of(fit, Y, covariates, weights)
    if not table.was_fitted:
        raise ValueError("subdivide needs the rows that were fitted, in the same order.")
    return subdivide_table(table, clusters, options)


def subdivide_table(table: ClusteredTable, clusters: Any, options: dict[str, Any]) -> Fit:
    """Subdivide the fit of a table that is already prepared."""
    fit = table.fit
    children = dict(table.fit.children)
    chosen = range(fit.n_clusters) if clusters is None else several("clusters", clusters)
    if odd := [k for k in chosen if not isinstance(k, Integral) or k not in range(fit.n_clusters)]:
        raise ValueError(f"clusters has {odd[0]!r}, but they are 0 to {fit.n_clusters - 1}.")
    options = {"scale": bool((fit.scale != 1).any())} | options
    _check_inherited(fit, selecting(**options))
    for k in map(int, chosen):
        children.pop(k, None)
        child = _split(table, k, selecting(**options))
        if child is not None and child.n_clusters > 1:
            children[k] = child
    children = dict(sorted(children.items()))
    return replace(fit, children=children, method=with_subdivision(fit.method, children))


def _check_inherited(fit: Fit, options: Options) -> None:
    """Refuse options that would prepare the rows in another way than the fit did."""
    logged = fit.log_total is not None
    kind = fit.normalization and fit.normalization.kind
    own = {"transform": "log" if logged else None if fit.cofactors is None else "asinh"}
    for name, value in (own | {"normalize": kind}).items():
        if getattr(options, name) not in (None, value):
            raise ValueError(f"Sub-clusters are prepared as the fit was, with {name}={value!r}.")
    if options.categories is not None and not fit.categories:
        raise ValueError("Sub-clusters have the columns of the fit, which has no categories.")
    if options.known_labels is not None or options.init_name == "given":
        raise ValueError(
            "subdivide takes no known_labels or partition, since K differs by cluster."
        )


def _split(table: ClusteredTable, k: int, options: Options) -> Fit | None:
    """Return the best fit of one cluster's rows, or None if they are too few."""
    fit = table.fit
    index = np.flatnonzero(table.labels == k)
    values = some_rows(table.values, index)
    levels = some(table.levels, index)
    rows = Rows(values, fit.feature_names, table.weights[index], levels=levels)
    cells = all_columns(values, levels)
    enough = ROWS_PER_CLUSTER * options.n_clusters[-1]
    room = min(count_distinct(cells, rows.weights, enough), rows.weights.sum()) // ROWS_PER_CLUSTER
    if options.open_range:
        # Among many sub-clusters of a few rows each, some look apart by chance.
        room = min(room, max(len(index) // GROUP_ROWS, 2))
    options.n_clusters = (1, *(count for count in options.n_clusters if 1 < count <= room))
    if len(options.n_clusters) == 1:
        return None
    if options.checkpoint is not None:
        options.checkpoint = Path(options.checkpoint) / f"cluster-{k}"
    with runtime_for(options) as runtime, warnings.catch_warnings():
        # Inside one cluster, many columns are constant.
        warnings.filterwarnings("ignore", "The model leaves out")
        runtime.check_size(cells, len(index), options.n_clusters, options.config)
        ready = to_fit(rows, options, runtime, allow_missing=fit.gaps is not None)
        child = cluster(ready, options, runtime).best
    # With its parent's steps, a child takes rows as they are given.
    inherited: dict[str, Any] = Steps.of(fit)._asdict() | {"bad_cells": fit.bad_cells[index]}
    inherited["column_order"] = fit.column_order
    components = child.parts and Components(**vars(child.parts) | inherited)
    return replace(child, parts=components, **inherited)
