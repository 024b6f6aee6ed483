"""Traceable starting partitions: k-means++ with Lloyd's iterations, and random ones."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from bfemjax.core.data import Data
from bfemjax.core.linalg import divide
from bfemjax.core.rows import Block

LLOYD_TOLERANCE = 1e-4
# Greedy k-means++ keeps the best of this many draws for each centre.
SEED_TRIALS = 3


class Points(NamedTuple):
    """Weighted points, rows last. `known` holds a cluster for some, and −1 for the rest."""

    coordinates: Float[Array, "axis row"]
    weights: Float[Array, "row"]
    known: Int[Array, "row"] | None = None


class Partition(NamedTuple):
    """The result of k-means. Each label names the nearest centre."""

    labels: Int[Array, "row"]
    centers: Float[Array, "cluster axis"]
    inertia: Float[Array, ""]


@partial(jax.jit, static_argnames="n_clusters")
def kmeans_start(data: Data, key: Array, n_clusters: int) -> Float[Array, "row cluster"]:
    """Return the responsibilities of one k-means run, seeded by k-means++."""
    values = kmeans_view(data)
    labels = kmeans_labels(data, values, key, jnp.ones(n_clusters, bool))
    return jax.nn.one_hot(labels, n_clusters, dtype=values.dtype)


@partial(jax.jit, static_argnames="n_clusters")
def random_start(data: Data, key: Array, n_clusters: int) -> Float[Array, "row cluster"]:
    """Return the responsibilities of a random partition into equal parts."""
    labels = random_labels(data, key, jnp.ones(n_clusters, bool))
    return jax.nn.one_hot(labels, n_clusters, dtype=data.norms.dtype)


def kmeans_view(data: Data) -> Float[Array, "row axis"]:
    """Return the rows, beside any indicators of levels in the unit of a typical column."""
    rows = Block(data.table, None, data.table.weights)
    if data.table.indicators is None:
        return rows.values()
    unit = jnp.sqrt(data.scatter.mean_variance).astype(rows.weights.dtype)
    return jnp.concatenate([rows.values(), unit * rows.indicators()], axis=1)


def kmeans_labels(
    data: Data, x: Float[Array, "row axis"], key: Array, live: Bool[Array, "cluster"]
) -> Int[Array, "row"]:
    """Run k-means on some coordinates of the table's rows, for the clusters that are live."""
    points = lax.stop_gradient(Points(x.T, data.table.weights, data.table.known))
    draws = jax.random.uniform(key, (len(live), SEED_TRIALS), x.dtype)
    return kmeans(points, jnp.ones_like(x[0]), draws, live).labels


def random_labels(data: Data, key: Array, live: Bool[Array, "cluster"]) -> Int[Array, "row"]:
    """Deal the rows out among the clusters that are live."""
    return jax.random.permutation(key, len(data.norms)) % live.sum()


def kmeans(
    points: Points,
    metric: Float[Array, "axis"],
    draws: Float[Array, "cluster trial"],
    live: Bool[Array, "cluster"],
    max_iter: int = 100,
) -> Partition:
    """Run k-means with squared distance Σ_j metric_j (x_j − c_j)².

    The metric scales the centres, not the points, so that runs with different metrics share one
    matrix product under `vmap`. `draws` are the uniform numbers that k-means++ consumes.
    """
    x, weights, known = points
    clusters = jnp.arange(len(live), dtype=jnp.int32)[:, None]

    def assign(centers: Array) -> tuple[Array, Array]:
        scaled = centers * metric
        offsets = jnp.where(live, (scaled * centers).sum(1), jnp.inf)
        distances = offsets[:, None] - 2 * scaled @ x
        if known is not None:
            distances = jnp.where((known < 0) | (known == clusters), distances, jnp.inf)
        nearest = distances.min(0)
        # Two plain reductions are several times faster than an argmin on CPU.
        return jnp.where(distances == nearest, clusters, len(live)).min(0), nearest @ weights

    def iterate(carry: tuple) -> tuple:
        old, centers, _, count = carry
        labels, inertia = assign(centers)
        new = Partition(labels, centers, inertia + spread)
        improving = old.inertia - new.inertia > LLOYD_TOLERANCE * new.inertia
        return new, _centers(points, labels == clusters, centers), improving, count + 1

    spread = metric @ (x**2 @ weights)
    centers = _seed(points, metric, draws)
    start = Partition(jnp.zeros(len(weights), jnp.int32), centers, jnp.full((), jnp.inf, x.dtype))
    return lax.while_loop(
        lambda carry: carry[2] & (carry[3] < max_iter), iterate, (start, centers, True, 0)
    )[0]


def _centers(points: Points, members: Array, fallback: Array) -> Array:
    weighted = members * points.weights
    counts = weighted.sum(1, keepdims=True)
    return jnp.where(
        counts > 0, divide(weighted @ points.coordinates.T, counts, counts > 0), fallback
    )


def _seed(points: Points, metric: Array, draws: Array) -> Float[Array, "cluster axis"]:
    """Draw centres by k-means++. A cluster with known rows starts at their mean."""
    x, weights, known = points
    norms = metric @ x**2

    def add(nearest: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        cluster, draw = item
        # Inverting the cumulative weight treats a weight of two like two copies of the row.
        mass = jnp.cumsum(weights * jnp.where(cluster == 0, 1, nearest))
        rows = (mass <= draw[:, None] * mass[-1]).sum(1)
        trials = x[:, jnp.minimum(rows, len(mass) - 1)].T
        if known is not None:
            trials = _centers(points, (known == cluster)[None], trials)
        distances = norms - 2 * (metric * trials) @ x + (trials**2 @ metric)[:, None]
        distances = jnp.clip(distances, 0, nearest)
        best = jnp.where(cluster == 0, 0, (distances @ weights).argmin())
        return distances[best], trials[best]

    return lax.scan(add, jnp.full_like(weights, jnp.inf), (jnp.arange(len(draws)), draws))[1]
