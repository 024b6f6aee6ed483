"""The methods that the studies compare. Each maps a stack of tables to a stack of labels."""

import time
from collections.abc import Callable, Sequence
from functools import partial

import jax
import numpy as np
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import bfemjax
from bfemjax import core
from bfemjax.core.backend import jit
from bfemjax.runtime.machine import serial_blas
from experiments.common import Labelled

Method = Callable[[np.ndarray, int], np.ndarray]

_STARTS = 10
_TABLES_AT_ONCE = 5


@partial(jit, static_argnums=3)
def _best_of_ten(tables: jax.Array, seeds: jax.Array, config: core.Config, k: int) -> jax.Array:
    """The paper's recipe for each table: ten k-means starts, and the highest bound."""

    def one_table(Y: jax.Array, seed: jax.Array) -> jax.Array:
        data, key = core.prepare(Y), jax.random.key(seed)
        found = core.sweep(data, key, k, n_init=_STARTS, config=config, start="kmeans")
        return found.best.responsibilities.argmax(1)

    return jax.vmap(one_table)(tables, seeds)


def recipe(tables: np.ndarray, k: int, f_step: str, bayesian: bool, model: str) -> np.ndarray:
    """Run the paper's recipe, with its absolute tolerance of 1e-6 and no shrinkage."""
    config = core.Config(
        model=model,
        f_step=f_step,
        bayesian=bayesian,
        shrinkage=0.0,
        tol=1e-6 / tables.shape[1],
        ve_max_iter=3,
    )
    size = min(_TABLES_AT_ONCE, len(tables))
    batches = np.resize(np.arange(len(tables)), (-(-len(tables) // size), size))
    with jax.enable_x64(True), serial_blas:
        return np.concatenate(
            [np.asarray(_best_of_ten(tables[seeds], seeds, config, k)) for seeds in batches]
        )[: len(tables)]


@partial(jit, static_argnums=1)
def _sweep(Y: jax.Array, k: int) -> jax.Array:
    found = core.sweep(core.prepare(Y), jax.random.key(0), k)
    return found.best.responsibilities.argmax(1)


def swept(Y: np.ndarray, k: int) -> np.ndarray:
    """Return the labels of `core.sweep` with its defaults."""
    with jax.enable_x64(True), serial_blas:
        labels = np.asarray(_sweep(Y, k))
    # Each shape of table has its own program, and a process has room for only so many.
    _sweep.clear_cache()
    return labels


def each(cluster: Callable[[np.ndarray, int, int], np.ndarray]) -> Method:
    """Apply a function of (table, K, seed) to each table, with its position as the seed."""
    return lambda tables, k: np.array([cluster(Y, k, seed) for seed, Y in enumerate(tables)])


def ours(**options: object) -> Method:
    """Return `bfemjax.fit` with some options."""
    return each(lambda Y, k, seed: bfemjax.fit(Y, k, seed=seed, progress=False, **options).labels)


def recipes(model: str, f_steps: Sequence[str] = ("odv", "svd")) -> dict[str, Method]:
    """Return BFEM and FEM with each F-step."""
    return {
        f"{name} {f_step.upper()}": partial(
            recipe, f_step=f_step, bayesian=name == "BFEM", model=model
        )
        for name in ("BFEM", "FEM")
        for f_step in f_steps
    }


BASELINES = {
    "k-means": each(lambda Y, k, seed: KMeans(k, n_init=_STARTS, random_state=seed).fit_predict(Y)),
    "GaussianMixture": each(
        lambda Y, k, seed: GaussianMixture(k, random_state=seed).fit_predict(Y)
    ),
}


def score(
    method: Method, sets: Sequence[Labelled], timed: bool = False
) -> tuple[np.ndarray, float]:
    """Return each data set's ARI, and the seconds for one. `timed` compiles before the clock."""
    tables, k = np.array([Y for Y, _ in sets]), int(sets[0][1].max()) + 1
    if timed:
        # A recipe's program depends on the size of its batch.
        method(tables[: _TABLES_AT_ONCE if isinstance(method, partial) else 1], k)
    start = time.perf_counter()
    found = method(tables, k)
    seconds = (time.perf_counter() - start) / len(sets)
    return np.array(
        [adjusted_rand_score(truth, labels) for (_, truth), labels in zip(sets, found, strict=True)]
    ), seconds
