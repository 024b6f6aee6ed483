"""Every K, submodel and start as one program."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from math import prod
from numbers import Integral
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from bfemjax.core.config import Config
from bfemjax.core.data import Data
from bfemjax.core.drawing import Starts, checked_starts, drawer
from bfemjax.core.evaluation import Criteria
from bfemjax.core.lanes import Chain, run_lanes
from bfemjax.core.state import State, Status


class Grid(NamedTuple):
    """What `run_grid` returns. Every array has the leading axes K, model and start."""

    labels: Int[Array, "k model start row"]
    criteria: Criteria
    status: Int[Array, "k model start"]
    n_iter: Int[Array, "k model start"]
    trace: Float[Array, "k model start iteration"]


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


class _Plan(NamedTuple):
    """All that shapes a grid's program. The submodels' indices are traced, so it counts them."""

    counts: tuple[int, ...]
    n_models: int
    n_init: int
    chunk_size: int
    trace_length: int = 1

    @property
    def shape(self) -> tuple[int, int, int]:
        """The grid's axes: K, model and start."""
        return len(self.counts), self.n_models, self.n_init


def run_grid(
    data: Data,
    key: Array,
    n_clusters: int | Iterable[int],
    models: str | Iterable[str] | None = None,
    n_init: int | None = None,
    *,
    config: Config | None = None,
    start: str | Iterable[str] | ArrayLike = "kmeans",
    chunk_size: int = 8,
) -> Grid:
    """Run a chain for every K, submodel and start, and return them all.

    Args:
        data: From `prepare`.
        key: Start number i is drawn with `jax.random.fold_in(key, i)`.
        n_clusters: The values of K. Of the later arguments, only `config` and the partitions in
            `start` can be traced.
        models: The submodels' names. By default, that of `config`.
        n_init: The number of starts. By default 8, or as many as there are partitions in `start`.
        config: Every chain's other options.
        start: "kmeans", "graph" or "random"; several of those, which the starts use in turn; or
            your own partitions. Those are integer labels with axes (K, start, row), or
            responsibilities with axes (K, start, row, cluster). Leading axes may be left out.
        chunk_size: How many chains run at once. Apart from the result, memory grows with it alone.

    Returns:
        A named tuple whose arrays have the leading axes K, model and start. `labels` has each
        row's cluster, `criteria` is what `criteria` gives, and `n_iter` counts the iterations.
        `status` is `Status.COLLAPSED` wherever the criteria mean nothing. `trace` has the bound
        after each iteration, and then NaN. Its length is `config.max_iter`, or 100 if that is
        traced.

    Examples:
        >>> import jax
        >>> Y, classes = bfemjax.datasets.make_subspace(n_samples=120, n_features=6)
        >>> data = bfemjax.core.prepare(Y)
        >>> bfemjax.core.run_grid(data, jax.random.key(0), (2, 3), "DB", 4).labels.shape
        (2, 1, 4, 120)
    """
    config = config or Config()
    counts, indices = _checked_cells(data, n_clusters, models, config)
    starts, n_init = checked_starts(start, counts, n_init, len(data.norms))
    _check_whole(n_init, chunk_size)
    is_traced = isinstance(config.max_iter, jax.core.Tracer)
    length = int(Config.max_iter if is_traced else config.max_iter)
    plan = _Plan(counts, len(indices), n_init, chunk_size, length)
    return _run_grid(data, key, config, indices, starts, plan)


@partial(jax.jit, static_argnames="plan")
def _run_grid(
    data: Data, key: Array, config: Config, models: Array, starts: Starts, plan: _Plan
) -> Grid:
    run_chunk = _chunk_runner(data, key, config, models, starts, plan)

    def report(number: Array) -> Grid:
        _, chains = run_chunk(number)
        status = jnp.where(_is_sound(chains), chains.state.status, jnp.int32(Status.COLLAPSED))
        return Grid(chains.labels, chains.criteria, status, chains.state.n_iter, chains.trace)

    def as_grid(chunks: Array) -> Array:
        lanes = lax.collapse(chunks, 0, 2)[: prod(plan.shape)]
        return lanes.reshape(*plan.shape, *lanes.shape[1:])

    return jax.tree.map(as_grid, lax.map(report, jnp.arange(_chunks(plan)[0])))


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
    """Run the chains of `run_grid`, and keep the whole state of each cell's highest bound.

    The arguments are those of `run_grid`, but the default start is "graph". Memory does not grow
    with `n_init`.
    """
    config = config or Config()
    counts, indices = _checked_cells(data, n_clusters, models, config)
    starts, n_init = checked_starts(start, counts, n_init, len(data.norms))
    _check_whole(n_init, chunk_size)
    plan = _Plan(counts, len(indices), n_init, chunk_size)
    return _sweep(data, key, config, indices, starts, plan)


@partial(jax.jit, static_argnames="plan")
def _sweep(
    data: Data, key: Array, config: Config, models: Array, starts: Starts, plan: _Plan
) -> Sweep:
    run_chunk = _chunk_runner(data, key, config, models, starts, plan)
    n_cells = len(plan.counts) * plan.n_models

    def contenders(number: Array) -> tuple[Array, Array, Any]:
        """Return a chunk's cells and merits, and what is kept of a winner."""
        lanes, chains = run_chunk(number)
        sound = _is_sound(chains)
        # A cell takes its first start even if that collapsed, and then only a better one.
        merits = jnp.where(sound, chains.criteria.elbo, jnp.finfo(chains.trace.dtype).min)
        return lanes // plan.n_init, merits, (chains.state, chains.criteria, sound)

    # Each winner is kept as one vector, which compiles far sooner than its forty arrays.
    shapes = jax.eval_shape(contenders, 0)[2]
    blank, unravel = ravel_pytree(jax.tree.map(lambda s: jnp.zeros(s.shape[1:], s.dtype), shapes))

    def keep_winners(number: Array, kept: tuple[Array, Array]) -> tuple[Array, Array]:
        cells, merits, records = contenders(number)
        vectors = jax.vmap(lambda record: ravel_pytree(record)[0])(records)
        by_cell = jnp.where(cells == jnp.arange(n_cells)[:, None], merits, -jnp.inf)
        is_better = by_cell.max(1) > kept[0]
        winners = jnp.where(is_better[:, None], vectors[by_cell.argmax(1)], kept[1])
        return jnp.maximum(by_cell.max(1), kept[0]), winners

    nothing = jnp.full(n_cells, -jnp.inf, data.total.dtype), jnp.tile(blank, (n_cells, 1))
    _, winners = lax.fori_loop(0, _chunks(plan)[0], keep_winners, nothing)
    winners = winners.reshape(*plan.shape[:2], -1)
    states, found, sound = jax.vmap(jax.vmap(unravel))(winners)
    index = jnp.unravel_index(jnp.where(sound, found.icl, -jnp.inf).argmax(), sound.shape)
    return Sweep(states, found, sound, unravel(winners[index])[0], index)


def _chunks(plan: _Plan) -> tuple[int, int]:
    """Return the number of chunks, and the least width that needs no more of them."""
    n_lanes = prod(plan.shape)
    n_chunks = -(-n_lanes // plan.chunk_size)
    return n_chunks, -(-n_lanes // n_chunks)


def _chunk_runner(
    data: Data, key: Array, config: Config, models: Array, starts: Starts, plan: _Plan
) -> Any:
    """Return a function that runs a chunk of the flattened grid, given its number.

    That function returns the lanes' places in the flattened grid, and their chains.
    """
    size = max(plan.counts)
    width = _chunks(plan)[1]
    draw = drawer(data, key, starts, size)
    configs = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (width, *jnp.shape(leaf))), config)

    def run_chunk(number: Array) -> tuple[Array, Chain]:
        # The last chunk is filled up with the last lane.
        lanes = jnp.minimum(number * width + jnp.arange(width), prod(plan.shape) - 1)
        k, model, start = jnp.unravel_index(lanes, plan.shape)
        clusters = jnp.arange(size) < jnp.array(plan.counts)[k, None]
        partitions = jax.vmap(draw)(k, start, clusters)
        own = replace(configs, model=models[model])
        return lanes, run_lanes(data, partitions, clusters, own, plan.trace_length)

    return run_chunk


def _is_sound(chains: Chain) -> Bool[Array, "lane"]:
    """Tell which chains have criteria that mean something."""
    is_whole = ~chains.criteria.collapsed.any(1)
    return is_whole & (chains.state.status != Status.COLLAPSED) & jnp.isfinite(chains.criteria.icl)


def _checked_cells(
    data: Data, n_clusters: Any, models: Any, config: Config
) -> tuple[tuple[int, ...], Int[Array, "model"]]:
    """Return the values of K, and the submodels' indices."""
    counts = tuple(n_clusters) if isinstance(n_clusters, Iterable) else (n_clusters,)
    if models is None:
        models = [config.model]
    elif isinstance(models, str):
        models = [models]
    indices = [Config(model=name).model for name in models]
    if not (counts and indices):
        raise ValueError("n_clusters and models each need at least one value.")
    _check_whole(*counts)
    if max(counts) > len(data.norms):
        raise ValueError(f"n_clusters={max(counts)} is above the {len(data.norms)} rows. Lower it.")
    return counts, jnp.array(indices)


def _check_whole(*values: Any) -> None:
    for value in values:
        if not isinstance(value, Integral) or int(value) < 1:
            raise ValueError(
                f"n_clusters, n_init and chunk_size take whole numbers from 1, not {value!r}."
            )
