"""Every K, submodel and start as one program."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial, reduce
from math import prod
from numbers import Integral
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from bfemjax.core.backend import Effort, jit, usable_cores
from bfemjax.core.config import Config
from bfemjax.core.data import Data, check_known_labels
from bfemjax.core.evaluation import Criteria, best_model_index
from bfemjax.core.linalg import precise
from bfemjax.core.loop import choose
from bfemjax.core.queue import (
    FinishedChain,
    WaitingChain,
    put,
    run_queue,
    take,
    usual_width,
)
from bfemjax.core.starts import Starts, checked_starts, drawer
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
        states: The best chain of each model specification, with leading axes K and model.
        criteria: Those chains' criteria.
        sound: Whether that chain is sound. It is not only if all the model specification's starts
            collapsed.
        best: The sound chain of highest ICL, or the first if none is sound. As in `select`, DB
            stands for AjB and DBk for AjBk, which are the same families of densities.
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
    n_queues: int
    width: int
    trace_length: int = 1

    @property
    def shape(self) -> tuple[int, int, int]:
        """The grid's axes: K, model and start."""
        return len(self.counts), self.n_models, self.n_init


class _Inputs(NamedTuple):
    """The arrays that a grid's chains are made from. `models` are indices in `MODELS`."""

    data: Data
    key: Array
    config: Config
    models: Int[Array, "model"]
    starts: Starts


class _Leader(NamedTuple):
    """The best chain so far of one K and submodel. `rank` is higher for an earlier start."""

    state: State
    criteria: Criteria
    sound: Bool[Array, ""]
    rank: Int[Array, ""]


def run_grid(
    data: Data,
    key: Array,
    n_clusters: int | Iterable[int],
    models: str | Iterable[str] | None = None,
    n_init: int | None = None,
    *,
    config: Config | None = None,
    start: str | Iterable[str] | ArrayLike = "kmeans",
    chunk_size: int | None = None,
) -> Grid:
    """Run a chain for every K, submodel and start, and return them all.

    Outside a trace, on a CPU, the chains are shared among the cores.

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
        chunk_size: How many chains are stepped at once. Apart from the result, memory grows with
            it alone. By default it follows the table's shape.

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
    inputs, plan = _planned(data, key, n_clusters, models, n_init, config, start, chunk_size)
    max_iter = inputs.config.max_iter
    is_traced = isinstance(max_iter, jax.core.Tracer)
    plan = plan._replace(trace_length=int(Config.max_iter if is_traced else max_iter))
    return _as_grid(_run_queues(_grid_queue, inputs, plan), plan)


def _grid_queue(inputs: _Inputs, queue: Array, plan: _Plan) -> Grid:
    def keep(chain: FinishedChain) -> Grid:
        status = jnp.where(_is_sound(chain), chain.state.status, jnp.int32(Status.COLLAPSED))
        return Grid(chain.labels, chain.criteria, status, chain.state.n_iter, chain.trace)

    return _run_share(inputs, queue, plan, keep, -(-prod(plan.shape) // plan.n_queues))


@partial(jax.jit, static_argnames="plan")
def _as_grid(shares: list[Grid], plan: _Plan) -> Grid:
    def join(*leaves: Array) -> Array:
        chains = lax.collapse(jnp.stack(leaves, axis=1), 0, 2)[: prod(plan.shape)]
        return chains.reshape(*plan.shape, *chains.shape[1:])

    return jax.tree.map(join, *shares)


def sweep(
    data: Data,
    key: Array,
    n_clusters: int | Iterable[int],
    models: str | Iterable[str] | None = None,
    n_init: int = 8,
    *,
    config: Config | None = None,
    start: str = "graph",
    chunk_size: int | None = None,
) -> Sweep:
    """Run the chains of `run_grid`, and keep the state of highest bound for each K and submodel.

    The arguments are those of `run_grid`, but the default start is "graph". Memory does not grow
    with `n_init`.
    """
    inputs, plan = _planned(data, key, n_clusters, models, n_init, config, start, chunk_size)
    return _as_sweep(_run_queues(_sweep_queue, inputs, plan), inputs, plan)


def _sweep_queue(inputs: _Inputs, queue: Array, plan: _Plan) -> _Leader:
    def keep(chain: FinishedChain) -> _Leader:
        return _Leader(chain.state, chain.criteria, _is_sound(chain), jnp.int32(0))

    def record(leaders: _Leader, number: Array, chain: _Leader) -> _Leader:
        place, start = jnp.divmod(number * plan.n_queues + queue, plan.n_init)
        chain = chain._replace(rank=plan.n_init - start)
        return put(leaders, place, _better(take(leaders, place), chain))

    return _run_share(inputs, queue, plan, keep, len(plan.counts) * plan.n_models, record)


def _better(one: _Leader, other: _Leader) -> _Leader:
    """Return the sound chain of higher bound, or in a tie that of the earlier start."""
    first, second = (jnp.where(own.sound, own.criteria.elbo, -jnp.inf) for own in (one, other))
    return choose((first > second) | ((first == second) & (one.rank > other.rank)), one, other)


@partial(jax.jit, static_argnames="plan")
def _as_sweep(shares: list[_Leader], inputs: _Inputs, plan: _Plan) -> Sweep:
    states, found, sound, _ = reduce(jax.vmap(_better), shares)
    k, model = jnp.divmod(jnp.arange(len(sound)), plan.n_models)
    icl = jnp.where(sound, found.icl, -jnp.inf)
    price = jnp.log(inputs.data.total) / 2
    best = best_model_index(icl, found.n_parameters, price, inputs.models[model], k)

    def by_k_and_model(leaf: Array) -> Array:
        return leaf.reshape(*plan.shape[:2], *leaf.shape[1:])

    winner = take(states, best)
    states, found, sound = jax.tree.map(by_k_and_model, (states, found, sound))
    return Sweep(states, found, sound, winner, (k[best], model[best]))


@precise
def _run_share(
    inputs: _Inputs, queue: Array, plan: _Plan, keep: Any, n_results: int, record: Any = None
) -> Any:
    """Run one queue's chains. The flattened grid is dealt out to the queues in turn."""
    data, key, config, models, starts = inputs
    size = max(plan.counts)
    draw = drawer(data, key, starts)

    def chain_at(number: Array) -> WaitingChain:
        k, model, start = jnp.unravel_index(number * plan.n_queues + queue, plan.shape)
        clusters = jnp.arange(size) < jnp.array(plan.counts)[k]
        return WaitingChain(draw(k, start, clusters), clusters, {"model": models[model]})

    n_chains = (prod(plan.shape) - queue - 1) // plan.n_queues + 1
    options = {"width": plan.width, "trace_length": plan.trace_length, "record": record}
    return run_queue(data, config, n_chains, chain_at, keep, n_results, **options)


def _run_queues(function: Any, inputs: _Inputs, plan: _Plan) -> list[Any]:
    """Run each queue's share of the grid. Several queues get a thread each."""
    if _is_traced(inputs):
        return [jax.jit(function, static_argnames="plan")(inputs, np.int32(0), plan)]
    program = _program(function, inputs.data.table.shift is not None)
    if plan.n_queues == 1:
        return [program(inputs, np.int32(0), plan)]
    compiled = program.lower(inputs, np.int32(0), plan).compile()
    is_x64 = jax.config.values["jax_enable_x64"]

    def run(queue: int) -> Any:
        # JAX's settings belong to a thread, so a new one does not have the caller's.
        with jax.enable_x64(is_x64):
            return jax.block_until_ready(compiled(inputs, np.int32(queue)))

    with ThreadPoolExecutor(plan.n_queues) as threads:
        return list(threads.map(run, range(plan.n_queues)))


@cache
def _program(function: Any, large: bool) -> Any:
    """Return a queue's function with options for XLA, which only an outermost `jit` may have."""
    return jit(function, Effort.for_table(large), static_argnames="plan")


def _is_traced(inputs: _Inputs) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(inputs))


def _is_sound(chain: FinishedChain) -> Bool[Array, ""]:
    """Tell whether a chain's criteria mean something."""
    is_whole = ~chain.criteria.collapsed.any()
    return is_whole & (chain.state.status != Status.COLLAPSED) & jnp.isfinite(chain.criteria.icl)


def _planned(
    data: Data,
    key: Array,
    n_clusters: Any,
    models: Any,
    n_init: int | None,
    config: Config | None,
    start: Any,
    chunk_size: int | None,
) -> tuple[_Inputs, _Plan]:
    """Check the arguments of `run_grid` or `sweep`, and decide how its chains will run."""
    config = config or Config()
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
    check_known_labels(data, min(counts))
    starts, n_init = checked_starts(start, data, counts, n_init)
    _check_whole(n_init, 1 if chunk_size is None else chunk_size)
    # Under `jit` this gives a tracer even if no argument is one, which is how a trace is told.
    inputs = _Inputs(data, key, config, jax.device_put(jnp.array(indices)), starts)

    n_chains = len(counts) * len(indices) * n_init
    n_queues = min(_count_cores(inputs), n_chains, chunk_size or n_chains)
    width = chunk_size // n_queues if chunk_size else usual_width(data, max(counts))
    width = min(width, -(-n_chains // n_queues))
    return inputs, _Plan(counts, len(indices), n_init, n_queues, width)


def _count_cores(inputs: _Inputs) -> int:
    """Return how many queues can run at once: one in a trace, on a GPU or on several devices."""
    if _is_traced(inputs):
        return 1
    arrays = [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array)]
    first, *others = set().union(*(array.devices() for array in arrays))
    return 1 if others or first.platform != "cpu" else usable_cores()


def _check_whole(*values: Any) -> None:
    for value in values:
        if not isinstance(value, Integral) or int(value) < 1:
            raise ValueError(
                f"n_clusters, n_init and chunk_size take whole numbers from 1, not {value!r}."
            )
