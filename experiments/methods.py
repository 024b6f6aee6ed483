"""The methods that the studies compare. Each maps a stack of tables to a stack of labels."""

import time
from collections.abc import Callable, Sequence
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import bfemjax
from bfemjax import core
from bfemjax.engine.programs import jit
from bfemjax.engine.threads import serial_blas
from experiments.common import Labelled

Method = Callable[[np.ndarray, int], np.ndarray]

_STARTS = 10
_TABLES_AT_ONCE = 5


def _best_of_ten(tables: jax.Array, seeds: jax.Array, config: core.Config, k: int) -> jax.Array:
    """The paper's recipe, vmapped over data sets and starts: ten k-means, the highest bound."""

    def one_table(Y: jax.Array, seed: jax.Array) -> jax.Array:
        data = core.prepare(Y)

        def one_chain(key: jax.Array) -> core.State:
            return core.run(data, core.init(data, core.kmeans_start(data, key, k), config), config)

        states = jax.vmap(one_chain)(jax.random.split(jax.random.key(seed), _STARTS))
        sound = states.status != core.Status.COLLAPSED
        return states.memberships[jnp.where(sound, states.elbo, -jnp.inf).argmax()].argmax(0)

    return jax.vmap(one_table)(tables, seeds)


@cache
def _compiled() -> Callable[..., jax.Array]:
    return jit(_best_of_ten, static_argnums=3)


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
    compiled, size = _compiled(), min(_TABLES_AT_ONCE, len(tables))
    batches = np.resize(np.arange(len(tables)), (-(-len(tables) // size), size))
    with jax.enable_x64(True), serial_blas:
        serial_blas.cover_lapack()
        return np.concatenate(
            [np.asarray(compiled(tables[seeds], seeds, config, k)) for seeds in batches]
        )[: len(tables)]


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
