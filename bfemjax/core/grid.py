"""Every start, K and submodel as one program."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from bfemjax.core.config import Config
from bfemjax.core.data import Data
from bfemjax.core.evaluation import Criteria, criteria
from bfemjax.core.graph import embed, graph_labels
from bfemjax.core.loop import choose, init, run
from bfemjax.core.starts import kmeans_labels, kmeans_view, random_labels
from bfemjax.core.state import State, Status

STARTS = ("graph", "kmeans", "random")


class Sweep(NamedTuple):
    """What `sweep` returns. Clusters and axes are padded to those of the largest K.

    Attributes:
        states: The best chain of each cell, with leading axes K and model.
        criteria: Those chains' criteria.
        sound: Whether that chain is sound. It is not only if all the cell's starts collapsed.
        best: The sound chain of highest ICL, or the first cell's if none is sound.
        best_index: Its positions in `n_clusters` and in `models`.
    """

    states: State
    criteria: Criteria
    sound: Bool[Array, "k model"]
    best: State
    best_index: tuple[Int[Array, ""], ...]


class _Chain(NamedTuple):
    state: State
    criteria: Criteria
    sound: Bool[Array, ""]

    @property
    def merit(self) -> Float[Array, ""]:
        """The bound, which means nothing once a chain has collapsed."""
        return jnp.where(self.sound, self.criteria.elbo, -jnp.inf)


def sweep(
    data: Data,
    key: Array,
    n_clusters: int | Iterable[int],
    models: str | Iterable[str] | None = None,
    n_init: int = 8,
    *,
    config: Config | None = None,
    start: str = "graph",
    chunk_size: int = 8,
) -> Sweep:
    """Run a chain for every start, K and submodel, and keep each cell's highest bound.

    Args:
        data: From `prepare`.
        key: Start number i is drawn with `jax.random.fold_in(key, i)`.
        n_clusters: The values of K. Like every later argument but `config`, it cannot be traced.
        models: The submodels' names. By default, that of `config`.
        n_init: The number of starts.
        config: Every chain's other options.
        start: "graph", "kmeans" or "random".
        chunk_size: How many starts run at once. Memory grows with it, and not with `n_init`.
    """
    config = config or Config()
    counts: tuple[Any, ...] = (*n_clusters,) if isinstance(n_clusters, Iterable) else (n_clusters,)
    names = (config.model,) if models is None else (models,) if isinstance(models, str) else models
    indices = [Config(model=name).model for name in names]
    if not (counts and indices):
        raise ValueError("n_clusters and models each need at least one value.")
    if start not in STARTS:
        raise ValueError(f"Unknown start {start!r}. Use one of {', '.join(STARTS)}.")
    for value in (*counts, n_init, chunk_size):
        if not isinstance(value, Integral) or int(value) < 1:
            raise ValueError(
                f"n_clusters, n_init and chunk_size take whole numbers from 1, not {value!r}."
            )
    if max(counts) > len(data.norms):
        raise ValueError(f"n_clusters={max(counts)} is above the {len(data.norms)} rows. Lower it.")
    return _sweep(data, key, config, jnp.array(indices), counts, n_init, start, chunk_size)


@partial(jax.jit, static_argnums=(4, 5, 6, 7))
def _sweep(
    data: Data,
    key: Array,
    config: Config,
    models: Int[Array, "model"],
    counts: tuple[int, ...],
    n_init: int,
    start: str,
    chunk_size: int,
) -> Sweep:
    size = max(counts)
    draw = _drawer(data, start, size)
    # The last chunk is filled up with the last start.
    n_chunks = -(-n_init // chunk_size)
    numbers = jnp.minimum(jnp.arange(n_chunks * -(-n_init // n_chunks)), n_init - 1)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)
    chunks = keys.reshape(n_chunks, -1, *keys.shape[1:])

    def row_of_cells(count: Array) -> _Chain:
        return _best_of_starts(data, config, models, draw, jnp.arange(size) < count, chunks)

    states, found, sound = lax.map(row_of_cells, jnp.array(counts))
    index = jnp.unravel_index(jnp.where(sound, found.icl, -jnp.inf).argmax(), sound.shape)
    return Sweep(states, found, sound, _take(states, index), index)


def _drawer(data: Data, start: str, size: int) -> Callable[[Array, Array], Array]:
    """Return a function from a key and the live clusters to labels. A graph is built only once."""
    if start == "graph":
        return partial(graph_labels, data, embed(data, size))
    if start == "kmeans":
        return partial(kmeans_labels, data, kmeans_view(data))
    return partial(random_labels, data)


def _best_of_starts(
    data: Data,
    config: Config,
    models: Int[Array, "model"],
    draw: Callable[[Array, Array], Array],
    live: Bool[Array, "cluster"],
    chunks: Array,
) -> _Chain:
    """Return each submodel's best chain for one K, going through the starts a chunk at a time."""

    def best_of_chunk(keys: Array) -> _Chain:
        labels = jax.vmap(draw, (0, None))(keys, live)

        def best_of_model(model: Array) -> _Chain:
            chains = jax.vmap(_chain, (None, None, 0, None))(
                data, replace(config, model=model), labels, live
            )
            return _take(chains, chains.merit.argmax())

        return lax.map(best_of_model, models)

    def keep_better(index: Array, kept: _Chain) -> _Chain:
        new = best_of_chunk(chunks[index])
        return jax.vmap(choose)((index == 0) | (new.merit > kept.merit), new, kept)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(best_of_chunk, chunks[0]))
    return lax.fori_loop(0, len(chunks), keep_better, blank)


def _chain(data: Data, config: Config, labels: Array, live: Bool[Array, "cluster"]) -> _Chain:
    state = init(data, jax.nn.one_hot(labels, len(live), dtype=data.norms.dtype), config)
    state = run(data, state, config)
    found = criteria(data, state, config)
    # A cluster that the start left empty would pass for padding.
    whole = (state.live.clusters == live).all() & ~found.collapsed.any()
    sound = whole & (state.status != Status.COLLAPSED) & jnp.isfinite(found.icl)
    return _Chain(state, found, sound)


def _take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)
