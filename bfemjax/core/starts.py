"""Starting partitions that can be traced: k-means, spectral clustering and random ones."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from bfemjax.core.data import Data, prepare
from bfemjax.core.linalg import divide, eigh, orthonormalize, precise, safe_sqrt
from bfemjax.core.rows import Block
from bfemjax.core.statistics import project

LLOYD_TOLERANCE = 1e-4
# Greedy k-means++ keeps the best of this many draws for each centre.
SEED_TRIALS = 3

_AXES = 32
_NEIGHBOURS = 10
# Rows are drawn towards unit length, but those nearer the centre than this share stay short.
_SOFTNESS = 0.3
# The share of the mean degree that each row spreads over all rows, so that the graph is connected.
_LEAK = 0.01
# Distances are held for this many rows at a time.
_BLOCK_ROWS = 128
# Orthogonal iteration: the number of rounds, and the steps of the random walk in each.
_ROUNDS = 32
_STEPS = 8
# Further vectors that are iterated, since a long, thin group has many eigenvalues near 1.
_SPARE = 12

NAMES = ("graph", "kmeans", "random")
_USUAL_STARTS = 8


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
@precise
def kmeans_start(data: Data, key: Array, n_clusters: int) -> Float[Array, "row cluster"]:
    """Return the responsibilities of one k-means run, seeded by k-means++."""
    values = kmeans_view(data)
    labels = kmeans_labels(data, values, key, jnp.ones(n_clusters, bool))
    return jax.nn.one_hot(labels, n_clusters, dtype=values.dtype)


@partial(jax.jit, static_argnames="n_clusters")
@precise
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
    return kmeans(points, draws, live).labels


def random_labels(data: Data, key: Array, live: Bool[Array, "cluster"]) -> Int[Array, "row"]:
    """Deal the rows out among the clusters that are live."""
    return jax.random.permutation(key, len(data.norms)) % live.sum()


def kmeans(
    points: Points,
    draws: Float[Array, "cluster trial"],
    live: Bool[Array, "cluster"],
    max_iter: int = 100,
) -> Partition:
    """Run k-means. `draws` are the uniform numbers that k-means++ consumes."""
    x, weights, known = points
    clusters = jnp.arange(len(live), dtype=jnp.int32)[:, None]

    def assign(centers: Array) -> tuple[Array, Array]:
        offsets = jnp.where(live, (centers**2).sum(1), jnp.inf)
        distances = offsets[:, None] - 2 * centers @ x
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

    def goes_on(carry: tuple) -> Array:
        *_, improving, count = carry
        return improving & (count < max_iter)

    spread = (x**2 @ weights).sum()
    centers = _seed(points, draws)
    start = Partition(jnp.zeros(len(weights), jnp.int32), centers, jnp.full((), jnp.inf, x.dtype))
    return lax.while_loop(goes_on, iterate, (start, centers, True, 0))[0]


def _centers(points: Points, members: Array, fallback: Array) -> Array:
    weighted = members * points.weights
    counts = weighted.sum(1, keepdims=True)
    return jnp.where(
        counts > 0, divide(weighted @ points.coordinates.T, counts, counts > 0), fallback
    )


def _seed(points: Points, draws: Array) -> Float[Array, "cluster axis"]:
    """Draw centres by k-means++. A cluster with known rows starts at their mean."""
    x, weights, known = points
    norms = (x**2).sum(0)

    def add(nearest: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        cluster, draw = item
        # Inverting the cumulative weight treats a weight of two like two copies of the row.
        mass = jnp.cumsum(weights * jnp.where(cluster == 0, 1, nearest))
        rows = (mass <= draw[:, None] * mass[-1]).sum(1)
        trials = x[:, jnp.minimum(rows, len(mass) - 1)].T
        if known is not None:
            trials = _centers(points, (known == cluster)[None], trials)
        distances = norms - 2 * trials @ x + (trials**2).sum(1, keepdims=True)
        distances = jnp.clip(distances, 0, nearest)
        best = jnp.where(cluster == 0, 0, (distances @ weights).argmin())
        return distances[best], trials[best]

    return lax.scan(add, jnp.full_like(weights, jnp.inf), (jnp.arange(len(draws)), draws))[1]


class Embedding(NamedTuple):
    """Orthonormal vectors that span the leading eigenvectors, and the random walk among them."""

    basis: Float[Array, "row vector"]
    walk: Float[Array, "vector vector"]


@partial(jax.jit, static_argnames="n_clusters")
@precise
def graph_start(data: Data, key: Array, n_clusters: int) -> Float[Array, "row cluster"]:
    """Return the responsibilities of spectral clustering on ten neighbours.

    Memory grows as n, and time as n².
    """
    labels = graph_labels(data, embed(data, n_clusters), key, jnp.ones(n_clusters, bool))
    return jax.nn.one_hot(labels, n_clusters, dtype=data.norms.dtype)


def graph_labels(data: Data, embedding: Embedding, key: Array, live: Array) -> Int[Array, "row"]:
    """Run k-means on one eigenvector for each live cluster, with each row at unit length."""
    used = jnp.arange(len(embedding.walk)) < live.sum() + _SPARE
    _, rotation = eigh(embedding.walk * jnp.outer(used, used))
    vectors = embedding.basis @ rotation[:, : len(live)] * live
    lengths = safe_sqrt((vectors**2).sum(1, keepdims=True))
    return kmeans_labels(data, divide(vectors, lengths, lengths > 0), key, live)


@partial(jax.jit, static_argnames="n_clusters")
@precise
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
    x = project(data, axes, variances > 0).coordinates.T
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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Starts:
    """The names that the starts use in turn, or else their partitions.

    Those have the axes K and start, and then the rows' labels, or their memberships with rows last.
    `embedding` is the neighbour graph's, which all the graph starts share.
    """

    names: tuple[str, ...] = field(default=(), metadata={"static": True})
    partitions: Array | None = None
    embedding: Embedding | None = None


def checked_starts(
    start: Any, data: Data, counts: tuple[int, ...], n_init: int | None
) -> tuple[Starts, int]:
    """Return the starts that `run_grid` was given, and their number."""
    if not hasattr(start, "shape"):
        start = (
            list(start) if isinstance(start, Iterable) and not isinstance(start, str) else [start]
        )
        if not start or any(isinstance(name, str) or name is None for name in start):
            return _named(start, data, max(counts)), _USUAL_STARTS if n_init is None else n_init
    partitions = _given(start, counts, len(data.norms))
    if n_init not in (None, partitions.shape[1]):
        raise ValueError(f"n_init is {n_init}, but start has {partitions.shape[1]} for each K.")
    return Starts(partitions=partitions), partitions.shape[1]


def _named(names: list[Any], data: Data, size: int) -> Starts:
    for name in names or [""]:
        if name not in NAMES:
            raise ValueError(f"Unknown start {name!r}. Use one of {', '.join(NAMES)}.")
    return Starts(tuple(names), embedding=embed(data, size) if "graph" in names else None)


def _given(start: Any, counts: tuple[int, ...], n_rows: int) -> Array:
    """Return the caller's partitions with both leading axes."""
    partitions = jnp.asarray(start)
    is_labels = jnp.issubdtype(partitions.dtype, jnp.integer)
    own = (n_rows,) if is_labels else (n_rows, max(counts))
    leading = partitions.shape[: -len(own)]
    if partitions.shape[-len(own) :] != own or leading[:-1] not in ((), (len(counts),)):
        raise ValueError(
            f"start has shape {partitions.shape}. Give integer labels of shape ({len(counts)}, "
            f"starts, {n_rows}), or responsibilities with a last axis of {max(counts)} clusters."
        )
    shape = len(counts), leading[-1] if leading else 1, *own
    if is_labels and not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(start)):
        for k, labels in zip(counts, np.broadcast_to(start, shape), strict=True):
            if labels.min() < 0 or labels.max() >= k:
                raise ValueError(f"start has labels outside 0 to {k - 1}, for K = {k}.")
    partitions = jnp.broadcast_to(partitions, shape)
    return partitions if is_labels else partitions.mT


def drawer(data: Data, key: Array, starts: Starts) -> Callable[..., Array]:
    """Return a function from K's position, a start's number and its clusters to a partition."""
    if (partitions := starts.partitions) is not None:
        return lambda k, number, clusters: partitions[k, number]
    distinct = sorted(set(starts.names))
    methods = [_method(data, name, starts.embedding) for name in distinct]
    order = jnp.array([distinct.index(name) for name in starts.names])

    def draw(k: Array, number: Array, clusters: Array) -> Array:
        method = order[number % len(order)]
        return lax.switch(method, methods, jax.random.fold_in(key, number), clusters)

    return draw


def _method(data: Data, name: str, embedding: Any) -> Callable[[Array, Array], Array]:
    """Return a function from a key and the live clusters to labels."""
    if name == "graph":
        method = partial(graph_labels, data, embedding)
    elif name == "kmeans":
        method = partial(kmeans_labels, data, kmeans_view(data))
    else:
        method = partial(random_labels, data)
    return lambda key, clusters: method(key, clusters).astype(jnp.int32)
