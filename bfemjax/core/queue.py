"""The one scheduler: a queue of chains, of which a few at a time are stepped under `vmap`.

A slot whose chain has stopped takes the next one, so no chain waits for a slower one.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from bfemjax.core.backend import default_device
from bfemjax.core.config import Config
from bfemjax.core.data import Data, with_noise
from bfemjax.core.evaluation import Criteria, criteria
from bfemjax.core.loop import initialized, step, unstarted
from bfemjax.core.rows import WHOLE_TABLE_ENTRIES
from bfemjax.core.state import State, Status

Tree = TypeVar("Tree")

_EMPTY = -1
_CPU_WIDTH = 8
_ACCELERATOR_WIDTH = 64
# The slots' rows times K², about the size of their features φ, should stay under this.
_CACHED_FEATURES = 2**15


class WaitingChain(NamedTuple):
    """A chain that has not started.

    Attributes:
        partition: Each row's label, or its memberships with rows last.
        clusters: Which clusters are not padding.
        options: The fields of `Config` in which it differs from the other chains.
    """

    partition: Array
    clusters: Bool[Array, "cluster"]
    options: dict[str, Any]


class FinishedChain(NamedTuple):
    """A chain that has stopped. `trace` has the bound after each iteration, and then NaN."""

    state: State
    labels: Int[Array, "row"]
    criteria: Criteria
    trace: Float[Array, "iteration"]


class _Slot(NamedTuple):
    """A running chain, with its number in the queue."""

    number: Int[Array, ""]
    state: State
    options: dict[str, Any]
    trace: Float[Array, "iteration"]


def run_queue(
    data: Data,
    config: Config,
    n_chains: ArrayLike,
    chain_at: Callable[[Array], WaitingChain],
    keep: Callable[[FinishedChain], Tree],
    n_results: int,
    *,
    width: int,
    trace_length: int,
    record: Callable[[Tree, Array, Tree], Tree] | None = None,
) -> Tree:
    """Run chains 0 to `n_chains` − 1, `width` at a time, and return what is kept of them.

    Args:
        data: The table that the chains share.
        config: The options that they share.
        n_chains: Their number, which may be traced.
        chain_at: Gives a chain's start from its number.
        keep: Gives what is wanted of a finished chain.
        n_results: The length of the first axis of the results, which start as zeros.
        width: The number of slots.
        trace_length: The number of iterations whose bound is recorded. Zero is only for chains
            with a `max_iter` of 0, whose program then leaves out the other stages.
        record: Gives the new results from the old, a chain's number and what is kept of it. Chains
            finish in any order. By default each is put at its number.
    """
    data = with_noise(data, config)

    @jax.jit
    def begin(number: Array) -> _Slot:
        partition, clusters, options = chain_at(number)
        if partition.ndim == 1:
            partition = partition == jnp.arange(len(clusters))[:, None]
        own = replace(config, **options)
        state = unstarted(data, partition.astype(data.norms.dtype), clusters, own)
        if config.update is not None:
            state = initialized(data, state, own)
        return _Slot(number, state, options, jnp.full(trace_length, jnp.nan, data.total.dtype))

    def advance(slot: _Slot) -> _Slot:
        move = step if trace_length else initialized
        state = move(data, slot.state, replace(config, **slot.options))
        is_latest = jnp.arange(1, trace_length + 1) == state.n_iter
        return slot._replace(state=state, trace=jnp.where(is_latest, state.elbo, slot.trace))

    @jax.jit
    def finish(slot: _Slot) -> Tree:
        labels = slot.state.memberships.argmax(0).astype(jnp.int32)
        found = criteria(data, slot.state, replace(config, **slot.options))
        return keep(FinishedChain(slot.state, labels, found, slot.trace))

    def fill_one(queue: tuple[_Slot, Array]) -> tuple[_Slot, Array]:
        slots, n_started = queue
        place = (slots.number == _EMPTY).argmax()
        return put(slots, place, begin(n_started)), n_started + 1

    def can_fill(queue: tuple[_Slot, Array]) -> Array:
        slots, n_started = queue
        return (slots.number == _EMPTY).any() & (n_started < n_chains)

    def finish_one(_: Array, carry: tuple[_Slot, Array, Tree]) -> tuple[_Slot, Array, Tree]:
        slots, n_started, results = carry
        slots, n_started = lax.while_loop(can_fill, fill_one, (slots, n_started))
        slots = lax.while_loop(lambda slots: ~_has_stopped(slots).any(), _over(advance), slots)
        place = _has_stopped(slots).argmax()
        slot = take(slots, place)
        results = (record or put)(results, slot.number, finish(slot))
        return slots._replace(number=slots.number.at[place].set(_EMPTY)), n_started, results

    first = jax.eval_shape(begin, jnp.int32(0))
    results = blank(jax.eval_shape(finish, first), n_results)
    slots = blank(first, width)._replace(number=jnp.full(width, _EMPTY, jnp.int32))
    return lax.fori_loop(0, n_chains, finish_one, (slots, jnp.int32(0), results))[2]


def usual_width(data: Data, n_clusters: int) -> int:
    """Return how many chains are worth stepping at once on this table.

    On a CPU, chains on a tiny table share the overhead of each kernel, and those on a large one
    share the reading of its rows. In between, one chain alone stays in the cache.
    """
    if default_device().platform != "cpu":
        return _ACCELERATOR_WIDTH
    if data.table.values.size > WHOLE_TABLE_ENTRIES:
        return _CPU_WIDTH
    return min(max(_CACHED_FEATURES // (len(data.norms) * n_clusters**2), 1), _CPU_WIDTH)


def _has_stopped(slots: _Slot) -> Bool[Array, "slot"]:
    return (slots.number != _EMPTY) & (slots.state.status != Status.RUNNING)


def _over(advance: Callable[[_Slot], _Slot]) -> Callable[[_Slot], _Slot]:
    """Return a function that advances every slot. A lone one compiles sooner without `vmap`."""

    def advance_all(slots: _Slot) -> _Slot:
        if len(slots.number) > 1:
            return jax.vmap(advance)(slots)
        return jax.tree.map(lambda leaf: leaf[None], advance(take(slots, 0)))

    return advance_all


def blank(like: Tree, count: int) -> Tree:
    """Return zeros for `count` pytrees like this one, stacked along a new first axis."""
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), like)


def take(stack: Tree, place: ArrayLike) -> Tree:
    """Return one of a stack of pytrees."""
    return jax.tree.map(lambda leaf: _entry(leaf, place), stack)


def put(stack: Tree, place: ArrayLike, entry: Tree) -> Tree:
    """Return a stack of pytrees with one of them replaced."""
    return jax.tree.map(lambda leaf, new: _with_entry(leaf, place, new), stack, entry)


def _entry(array: Array, place: ArrayLike) -> Array:
    if len(array) == 1:
        return array[0]
    return lax.dynamic_index_in_dim(array, place, keepdims=False, allow_negative_indices=False)


def _with_entry(array: Array, place: ArrayLike, new: Array) -> Array:
    if len(array) == 1:
        return new[None]
    return lax.dynamic_update_index_in_dim(array, new, place, 0, allow_negative_indices=False)
