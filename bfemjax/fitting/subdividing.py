"""`subdivide`."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from bfemjax.assessment.clustered import Clustered
from bfemjax.basics.blocks import GROUP_ROWS, count_distinct
from bfemjax.basics.levels import some
from bfemjax.engine.sampling import Rows
from bfemjax.fitting.admission import ROWS_PER_CLUSTER, all_cells, to_fit
from bfemjax.fitting.api import cluster, engine_for, selecting
from bfemjax.fitting.options import Options, several
from bfemjax.model.results import Fit, Parts
from bfemjax.preparing.steps import Steps
from bfemjax.preparing.views import some_rows


def subdivide(fit: Fit, Y: Any, clusters: int | Iterable[int] | None = None, **options: Any) -> Fit:
    """Run `select` inside each cluster, in a subspace of its own.

    K = 1 is always in the range, so a plain cluster stays whole. So does one of under ten rows.
    The default range ends where sub-clusters would average under twenty rows, but not below 2.
    The rows are prepared exactly as they were for `fit`, and are scaled afresh if they were scaled.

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
    covariates, weights = options.pop("covariates", None), options.pop("sample_weight", None)
    table = Clustered.of(fit, Y, covariates, weights)
    if not table.was_fitted:
        raise ValueError("subdivide needs the rows that were fitted, in the same order.")
    return subdivide_table(table, clusters, options)


def subdivide_table(table: Clustered, clusters: Any, options: dict[str, Any]) -> Fit:
    """Subdivide the fit of a table that is already prepared."""
    fit, children = table.fit, dict(table.fit.children)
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
    return replace(fit, children=dict(sorted(children.items())))


def _check_inherited(fit: Fit, options: Options) -> None:
    """Refuse options that would prepare the rows in another way than the fit did."""
    logged, kind = fit.log_total is not None, fit.normalization and fit.normalization.kind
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


def _split(table: Clustered, k: int, options: Options) -> Fit | None:
    """Return the best fit of one cluster's rows, or None if they are too few."""
    fit, index = table.fit, np.flatnonzero(table.labels == k)
    values, levels = some_rows(table.values, index), some(table.levels, index)
    rows = Rows(values, fit.feature_names, table.weights[index], levels=levels)
    cells, enough = all_cells(values, levels), ROWS_PER_CLUSTER * options.n_clusters[-1]
    room = min(count_distinct(cells, rows.weights, enough), rows.weights.sum()) // ROWS_PER_CLUSTER
    if options.open_range:
        # Among many sub-clusters of a few rows each, some look apart by chance.
        room = min(room, max(len(index) // GROUP_ROWS, 2))
    options.n_clusters = (1, *(count for count in options.n_clusters if 1 < count <= room))
    if len(options.n_clusters) == 1:
        return None
    if options.checkpoint is not None:
        options.checkpoint = Path(options.checkpoint) / f"cluster-{k}"
    with engine_for(options) as engine, warnings.catch_warnings():
        # Inside one cluster, many columns are constant.
        warnings.filterwarnings("ignore", "The model leaves out")
        engine.admit(cells, len(index), options.n_clusters, options.config)
        ready = to_fit(rows, options, engine, gaps=fit.gaps is not None)
        child = cluster(ready, options, engine).best
    # With its parent's steps, a child takes rows as they are given.
    inherited: dict[str, Any] = Steps.of(fit)._asdict() | {"bad_cells": fit.bad_cells[index]}
    parts = child.parts and Parts(**vars(child.parts) | inherited)
    return replace(child, parts=parts, **inherited)
