"""`criterion="cv"`: the log-likelihood of rows under models that were fitted without them."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bfemjax.fitting.assembly import model_of
from bfemjax.fitting.options import Options
from bfemjax.fitting.validation import make_problem
from bfemjax.model.density import log_densities
from bfemjax.model.fit import Fit
from bfemjax.model.prediction import blocks_of
from bfemjax.numerics.arrays import Floats, some
from bfemjax.preprocessing.pipeline import PreparedTable
from bfemjax.runtime.machine import in_parallel
from bfemjax.runtime.tables import Rows
from bfemjax.search.problem import ModelSpec, Problem
from bfemjax.search.stages import search

FOLDS = 5


def cross_validate(
    problem: Problem, table: PreparedTable, options: Options
) -> dict[ModelSpec, float]:
    """Return each specification's held-out log-likelihood, or −∞ if it collapsed in some fold.

    Each fold has a whole search of its own, so neither its starts nor S_T see the held-out rows.
    """
    rows = table.fitted
    runtime = problem.runtime
    folds = _deal(problem, rows)
    totals = dict.fromkeys(problem.specs, 0.0)
    for fold in range(FOLDS):
        runtime.part(f"Fold {fold + 1} of {FOLDS}")
        training = replace(table, fitted=replace(rows, weights=rows.weights * (folds != fold)))
        own = replace(make_problem(training, options, runtime, again=True), criterion="icl")
        sound = [fitted for fitted in search(own).table if fitted.outcome.sound]
        models = [model_of(fitted, own, training, options) for fitted in sound]
        values = runtime.total(_log_likelihoods(models, rows, np.flatnonzero(folds == fold)))
        found = {fitted.spec: value for fitted, value in zip(sound, values, strict=True)}
        totals = {spec: total + found.get(spec, -np.inf) for spec, total in totals.items()}
    runtime.part("")
    return totals


def _deal(problem: Problem, rows: Rows) -> NDArray[np.int64]:
    """Return each row's fold, or −1 if it has no weight."""
    weights, mine = problem.runtime.join(rows.weights)
    count = np.count_nonzero(weights)
    if count < 2 * FOLDS:
        raise ValueError(f'criterion="cv" needs {2 * FOLDS} rows for its folds, and Y has {count}.')
    folds = np.full(len(weights), -1)
    folds[weights > 0] = np.random.default_rng(problem.seed).permutation(count) % FOLDS
    return folds[mine]


def _log_likelihoods(models: list[Fit], rows: Rows, index: NDArray[np.int64]) -> Floats:
    """Return the weighted log-likelihood of some rows under each model of one table."""
    if not models:
        return np.zeros(0)

    def visit(block: slice) -> Floats:
        own = index[block]
        return log_densities(models, rows.values[own], some(rows.levels, own)) @ rows.weights[own]

    return sum(in_parallel(visit, blocks_of(models[0], len(index))), np.zeros(len(models)))
