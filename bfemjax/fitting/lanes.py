"""Runs many chains through one compiled program.

A batch is a fixed number of slots under `vmap`. The program returns as soon as a lane ends, and
the next lane takes its slot, so no time goes to chains that have already converged.
"""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from bfemjax import core
from bfemjax.core import Config, Criteria, Data, State, Status
from bfemjax.core.loop import choose, resolve, unstarted
from bfemjax.fitting.problem import Problem

_HISTORY = 128
# Arithmetic for one call of the program. The progress bar and Ctrl-C act between calls.
_FLOPS_PER_CALL = 1e10


class Lane(NamedTuple):
    """One chain to run. `start` is the position of its partition among those for its K."""

    n_clusters: int
    model: str
    sparsity: float
    start: int
    max_iter: int


class Outcome(NamedTuple):
    """A finished lane, on the host. Its state holds nothing row-sized."""

    state: Any
    criteria: Any
    history: NDArray[np.float64]


class Slots(NamedTuple):
    """What the host tells each slot: whether it is in use, and whether it starts anew."""

    active: Any
    fresh: Any
    clusters: Any
    limit: Any


def _advance(
    data: Data, state: State, config: Config, partitions: Array, slots: Slots
) -> tuple[State, Array]:
    """Load fresh lanes, then step every slot until a lane ends or the limit is reached."""

    def load(state: State, config: Config, partition: Array, slot: Slots) -> State:
        if partition.ndim == 1:
            partition = partition == jnp.arange(len(slot.clusters))[:, None]
        fresh = unstarted(data, partition.astype(data.norms.dtype), slot.clusters, config)
        return choose(slot.fresh, fresh, state)

    def going(carry: tuple[State, Array, Array]) -> Array:
        ended = slots.active & (carry[0].status != Status.RUNNING)
        return slots.active.any() & ~ended.any() & (carry[2] < slots.limit[0])

    def iterate(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, history, count = carry
        state = jax.vmap(core.step, (None, 0, 0))(data, state, config)
        return state, history.at[:, count].set(state.elbo), count + 1

    state = jax.vmap(load)(state, config, partitions, slots)
    history = jnp.zeros((len(partitions), _HISTORY), state.elbo.dtype)
    return lax.while_loop(going, iterate, (state, history, 0))[:2]


def _evaluate(data: Data, state: State, config: Config) -> Criteria:
    return jax.vmap(core.criteria, (None, 0, 0))(data, state, config)


class Batch:
    """`width` slots for lanes of up to `size` clusters."""

    def __init__(self, problem: Problem, size: int, width: int) -> None:
        self.problem, self.size, self.width = problem, size, width
        # With the default shrinkage filled in, another value needs no new program.
        counts = jax.device_get(problem.data._replace(table=None, norms=None, scatter=None))  # type: ignore[arg-type]
        self.config = jax.device_get(resolve(problem.options.config(size), counts))
        layout, start = problem.layout, problem.rows.start
        soft = start is not None and start.ndim == 2
        self.partition_shape = (width, size, problem.n_padded) if soft else (width, problem.n_padded)
        self.partition_dtype = problem.options.dtype if soft else np.int16
        self.partition_spec = layout.lanes_by_rows(len(self.partition_shape))
        self.advance = layout.compile(
            _advance,
            (layout.data, layout.state, layout.lanes, self.partition_spec, layout.lanes),
            (layout.state, layout.lanes),
            donate_argnums=1,
        )
        self.evaluate = layout.compile(_evaluate, (layout.data, layout.lanes, layout.lanes), layout.lanes)
        flops = 4 * problem.data.table.values.size * size * width
        self.limit = int(np.clip(_FLOPS_PER_CALL // flops, 1, _HISTORY))

    def empty_state(self, n_rows: int | None = None) -> Any:
        """Return a batch of zeroed states on the host, with τ only if `n_rows` is given."""
        data = self.problem.data
        shapes = _state_shapes(data, self.size, self.config)._replace(memberships=None)
        state = jax.tree.map(lambda leaf: np.zeros((self.width, *leaf.shape), leaf.dtype), shapes)
        if n_rows is None:
            return state
        return state._replace(memberships=np.zeros((self.width, self.size, n_rows), data.norms.dtype))

    def _configs(self, lanes: Sequence[Lane | None]) -> Config:
        lanes = [lane or Lane(1, core.MODELS[0], 0.0, 0, 0) for lane in lanes]
        filled: list[Any] = list(lanes)
        config = replace(
            jax.tree.map(lambda leaf: np.repeat([leaf], self.width, axis=0), self.config),
            model=np.array([core.MODELS.index(lane.model) for lane in filled]),
            sparsity=np.array([lane.sparsity for lane in filled]),
            max_iter=np.array([lane.max_iter for lane in filled]),
        )
        return self.problem.layout.put(config, self.problem.layout.lanes)  # type: ignore[no-any-return]

    def compile_advance(self) -> None:
        """Compile the stepping program ahead of need."""
        state = self.empty_state(self.problem.n_padded)
        partitions = np.zeros(self.partition_shape, self.partition_dtype)
        lanes = [None] * self.width
        self.advance.lower(self.problem.data, state, self._configs(lanes), partitions, self._slots(lanes, [])).compile()

    def compile_evaluate(self) -> None:
        """Compile the judging program ahead of need."""
        self.evaluate.lower(self.problem.data, self.empty_state(), self._configs([None] * self.width)).compile()

    def _slots(self, lanes: Sequence[Lane | None], fresh: list[int]) -> Slots:
        counts = np.array([lane.n_clusters if lane else 0 for lane in lanes])
        starting = np.zeros(self.width, bool)
        starting[fresh] = True
        slots = Slots(counts > 0, starting, np.arange(self.size) < counts[:, None], np.full(self.width, self.limit))
        return self.problem.layout.put(slots, self.problem.layout.lanes)  # type: ignore[no-any-return]

    def run(
        self,
        lanes: Sequence[Lane],
        partition_of: Callable[[Lane], NDArray[Any]],
        report: Callable[[Lane, Outcome], None],
        tick: Callable[[int], Any],
        cancelled: threading.Event,
    ) -> None:
        """Run the lanes in order, calling `report` for each and `tick` with iterations done."""
        layout, data = self.problem.layout, self.problem.data
        waiting = deque(lanes)
        running: list[Lane | None] = [None] * self.width
        histories: list[list[float]] = [[] for _ in running]
        ended: list[tuple[Lane, State, list[float]]] = []
        state = layout.put(self.empty_state(self.problem.n_padded), layout.state)
        while (waiting or any(running)) and not cancelled.is_set():
            fresh = [slot for slot, lane in enumerate(running) if lane is None][: len(waiting)]
            partitions = np.zeros(self.partition_shape, self.partition_dtype)
            for slot in fresh:
                running[slot] = lane = waiting.popleft()
                partitions[slot], histories[slot] = partition_of(lane), []
            state, history = self.advance(
                data, state, self._configs(running), layout.put(partitions, self.partition_spec), self._slots(running, fresh)
            )
            # Copies, because the next call overwrites the state's buffers.
            host, history = jax.tree.map(np.array, layout.get((state._replace(memberships=None), history)))
            for slot, current in enumerate(running):
                if current is None:
                    continue
                done = host.n_iter[slot] + 1 - len(histories[slot])
                histories[slot].extend(history[slot, :done])
                if host.status[slot] != Status.RUNNING:
                    ended.append((current, _pick(host, slot), histories[slot]))
                    running[slot] = None
                    done += current.max_iter + 1 - len(histories[slot])
                tick(int(done))
            # When iterations are slow, judge at once, so that a checkpoint loses little.
            urgent = self.limit == 1 and self.problem.options.checkpoint is not None
            while len(ended) >= (self.width if (waiting or any(running)) and not urgent else 1):
                self._judge(ended[: self.width], report)
                del ended[: self.width]

    def _judge(self, ended: list[tuple[Lane, State, list[float]]], report: Callable[[Lane, Outcome], None]) -> None:
        layout = self.problem.layout
        lanes, states, _ = zip(*ended, *[ended[0]] * (self.width - len(ended)), strict=True)
        stacked = layout.put(jax.tree.map(lambda *leaves: np.stack(leaves), *states), layout.lanes)
        criteria = layout.get(self.evaluate(self.problem.data, stacked, self._configs(lanes)))
        for slot, (lane, state, history) in enumerate(ended):
            # The first entry is the bound at the start, before any iteration.
            report(lane, Outcome(state, _pick(criteria, slot), np.array(history[1:])))


def _pick(batch: Any, slot: int) -> Any:
    return jax.tree.map(lambda leaf: np.array(leaf[slot]), batch)


def _state_shapes(data: Data, size: int, config: Config) -> Any:
    memberships = jax.ShapeDtypeStruct((size, len(data.norms)), data.norms.dtype)
    whole = data._replace(table=replace(data.table, axis_name=None))
    return _unstarted.eval_shape(whole, memberships, None, config)


_unstarted = jax.jit(unstarted)
