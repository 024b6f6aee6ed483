"""A traceable spectral start: k-means on the leading eigenvectors of a neighbour graph."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from bfemjax.core.data import Data, prepare
from bfemjax.core.linalg import divide, eigh, orthonormalize, safe_sqrt
from bfemjax.core.starts import kmeans_labels, kmeans_view
from bfemjax.core.statistics import project

_AXES = 32
_NEIGHBOURS = 10
# Rows are drawn towards unit length, but those nearer the centre than this share stay short.
_SOFTNESS = 0.3
# The share of the mean degree that each row spreads over all rows, so that the graph is connected.
_LEAK = 0.01
# Distances are held for this many rows at a time.
_BLOCK_ROWS = 128
# Orthogonal iteration: the number of rounds, and the steps of the random walk in each.
_ROUNDS, _STEPS = 32, 8
# Further vectors that are iterated, since a long, thin group has many eigenvalues near 1.
_SPARE = 12


class Embedding(NamedTuple):
    """Orthonormal vectors that span the leading eigenvectors, and the random walk among them."""

    basis: Float[Array, "row vector"]
    walk: Float[Array, "vector vector"]


@partial(jax.jit, static_argnames="n_clusters")
def graph_start(data: Data, key: Array, n_clusters: int) -> Float[Array, "row cluster"]:
    """Return the responsibilities of spectral clustering on ten neighbours.

    Memory grows as n, and time as n².
    """
    labels = graph_labels(data, embed(data, n_clusters), key, jnp.ones(n_clusters, bool))
    return jax.nn.one_hot(labels, n_clusters, dtype=data.norms.dtype)


def graph_labels(data: Data, embedding: Embedding, key: Array, live: Array) -> Int[Array, "row"]:
    """Run k-means on one eigenvector for each live cluster, with each row at unit length."""
    used = jnp.arange(len(embedding.walk)) < live.sum() + _SPARE
    _, turn = eigh(embedding.walk * jnp.outer(used, used))
    vectors = embedding.basis @ turn[:, : len(live)] * live
    lengths = safe_sqrt((vectors**2).sum(1, keepdims=True))
    return kmeans_labels(data, divide(vectors, lengths, lengths > 0), key, live)


def embed(data: Data, n_clusters: int) -> Embedding:
    """Return the graph's embedding. That for a smaller K is its first vectors."""
    data = lax.stop_gradient(data)
    weights = data.table.weights
    if data.table.indicators is not None:
        data = prepare(kmeans_view(data), sample_weight=weights)
    nearest = _nearest(_view(data), weights > 0)
    return _iterate(nearest, weights / weights.mean(), min(n_clusters + _SPARE, len(weights)))


def _view(data: Data) -> Float[Array, "row axis"]:
    """Return the leading principal components, half whitened, and drawn towards unit length."""
    variances = data.scatter.variances[:_AXES]
    axes = data.scatter.axes[:, :_AXES] * divide(1.0, variances**0.25, variances > 0)
    x = project(data, axes).coordinates.T
    squares = (x**2).sum(1)
    typical = jnp.average(squares, weights=data.table.weights)
    # In two or three axes a row's length is too much of its place to give up: rings would merge.
    by_angle = (variances > 0).sum() > 3
    return x / jnp.sqrt(by_angle * squares + _SOFTNESS * typical)[:, None]


def _nearest(x: Float[Array, "row axis"], present: Array) -> Int[Array, "row neighbour"]:
    """Return each row's nearest other rows among those that are present."""
    rows = jnp.arange(len(x))
    count = min(_NEIGHBOURS, max(len(x) // 5, 2), len(x) - 1)
    offsets = jnp.where(present, (x**2).sum(1), jnp.inf)

    def of_row(row: Array) -> Array:
        closeness = jnp.where(rows == row, -jnp.inf, 2 * x @ x[row] - offsets)
        # XLA's CPU kernel for the largest few takes only float32.
        return lax.top_k(closeness.astype(jnp.float32), count)[1]

    return lax.map(of_row, rows, batch_size=min(_BLOCK_ROWS, len(x)))


def _iterate(nearest: Array, weights: Array, count: int) -> Embedding:
    """Approach the leading eigenvectors of D^-½ A D^-½, where A links each row with its nearest."""
    strengths = jnp.minimum(weights[:, None], weights[nearest])[..., None]
    leak = _LEAK * 2 * nearest.shape[1] * weights[:, None]

    def adjacency_times(x: Array) -> Array:
        gathered = (strengths * x[nearest]).sum(1)
        both_ways = gathered.at[nearest].add(strengths * x[:, None])
        return both_ways + leak * (weights @ x) / len(x)

    degrees = adjacency_times(jnp.ones_like(weights)[:, None])
    factors = divide(1.0, safe_sqrt(degrees), degrees > 0)

    def walk(_: int, x: Array) -> Array:
        # Staying put half the time makes every eigenvalue positive.
        return (x + factors * adjacency_times(factors * x)) / 2

    def one_round(_: int, x: Array) -> Array:
        return orthonormalize(lax.fori_loop(0, _STEPS, walk, x))

    def column(index: Array) -> Array:
        return jax.random.normal(jax.random.key(index), weights.shape, weights.dtype)

    start = jax.vmap(column, out_axes=1)(jnp.arange(count))
    start = start.at[:, 0].set(1) * safe_sqrt(degrees)
    basis = lax.fori_loop(0, _ROUNDS, one_round, start)
    return Embedding(basis, basis.T @ walk(0, basis))
