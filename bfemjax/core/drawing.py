"""The starts of a grid: drawn by name, or given by the caller."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from bfemjax.core.data import Data
from bfemjax.core.graph import embed, graph_labels
from bfemjax.core.starts import kmeans_labels, kmeans_view, random_labels

NAMES = ("graph", "kmeans", "random")
_USUAL_STARTS = 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Starts:
    """The names that the starts use in turn, or else their partitions.

    Those have the axes K and start, and then the rows' labels, or their memberships with rows last.
    """

    names: tuple[str, ...] = field(default=(), metadata={"static": True})
    partitions: Array | None = None


def checked_starts(
    start: Any, counts: tuple[int, ...], n_init: int | None, n_rows: int
) -> tuple[Starts, int]:
    """Return the starts that `run_grid` was given, and their number."""
    if not hasattr(start, "shape"):
        start = (
            list(start) if isinstance(start, Iterable) and not isinstance(start, str) else [start]
        )
        if not start or any(isinstance(name, str) or name is None for name in start):
            return _named(start), _USUAL_STARTS if n_init is None else n_init
    partitions = _given(start, counts, n_rows)
    if n_init not in (None, partitions.shape[1]):
        raise ValueError(f"n_init is {n_init}, but start has {partitions.shape[1]} for each K.")
    return Starts(partitions=partitions), partitions.shape[1]


def _named(names: list[Any]) -> Starts:
    for name in names or [""]:
        if name not in NAMES:
            raise ValueError(f"Unknown start {name!r}. Use one of {', '.join(NAMES)}.")
    return Starts(tuple(names))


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


def drawer(data: Data, key: Array, starts: Starts, size: int) -> Callable[..., Array]:
    """Return a function from K's position, a start's number and the live clusters to a partition.

    What all the starts share, such as a graph, is computed here, once.
    """
    if (partitions := starts.partitions) is not None:
        return lambda k, number, clusters: partitions[k, number]
    distinct = sorted(set(starts.names))
    methods = [_method(data, name, size) for name in distinct]
    turns = jnp.array([distinct.index(name) for name in starts.names])

    def draw(k: Array, number: Array, clusters: Array) -> Array:
        turn = turns[number % len(turns)]
        return lax.switch(turn, methods, jax.random.fold_in(key, number), clusters)

    return draw


def _method(data: Data, name: str, size: int) -> Callable[[Array, Array], Array]:
    """Return a function from a key and the live clusters to labels."""
    if name == "graph":
        method = partial(graph_labels, data, embed(data, size))
    elif name == "kmeans":
        method = partial(kmeans_labels, data, kmeans_view(data))
    else:
        method = partial(random_labels, data)
    return lambda key, clusters: method(key, clusters).astype(jnp.int32)
