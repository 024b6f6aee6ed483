"""Runs many chains through one compiled program.

A batch is a fixed number of slots under `vmap`. The program returns as soon as a lane ends, and
the next lane takes its slot, so no time goes to chains that have already converged.
"""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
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
_FLOPS_PER_CALL = 2e10

_unstarted = jax.jit(unstarted)


class Lane(NamedTuple):
    """One chain to run. `start` is the position of its partition among those for its K."""

    n_clusters: int
    model: str
    sparsity: float
    start: int
    max_iter: int


_IDLE = Lane(1, core.MODELS[0], 0.0, 0, 0)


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

    def going(carry: tuple) -> Array:
        ended = slots.active & (carry[0].status != Status.RUNNING)
        return slots.active.any() & ~ended.any() & (carry[2] < slots.limit[0])

    def iterate(carry: tuple) -> tuple:
        state, history, count = carry
        state = jax.vmap(core.step, (None, 0, 0))(data, state, config)
        return state, history.at[:, count].set(state.elbo), count + 1

    state = jax.vmap(load)(state, config, partitions, slots)
    history = jnp.zeros((len(partitions), _HISTORY), state.elbo.dtype)
    return lax.while_loop(going, iterate, (state, history, 0))[:2]


def _evaluate(data: Data, state: State, config: Config) -> Criteria:
    return jax.vmap(core.criteria, (None, 0, 0))(data, state, config)


@dataclass
class _Running:
    """A lane in a slot, with its bound at the start and after each iteration so far."""

    lane: Lane
    history: list[float] = field(default_factory=list)
    state: Any = None


class Batch:
    """Up to `width` slots for lanes of up to `size` clusters."""

    def __init__(self, problem: Problem, size: int, width: int) -> None:
        self.problem, self.size, self.width = problem, size, width
        self.layout, self.data = layout, data = problem.layout, problem.data
        # With the default shrinkage filled in, another value needs no new program.
        counts = data._replace(total=np.asarray(data.total), n_features=np.asarray(data.n_features))  # type: ignore[arg-type]
        self.config = jax.device_get(resolve(problem.options.config(size), counts))
        self.soft = problem.rows.start is not None and problem.rows.start.ndim == 2
        self.partition_spec = layout.lanes_by_rows(2 + self.soft)
        self.advance = layout.compile(
            _advance,
            (layout.data, layout.state, layout.lanes, self.partition_spec, layout.lanes),
            (layout.state, layout.lanes),
            large=problem.large,
            donate_argnums=1,
        )
        self.evaluate = layout.compile(
            _evaluate, (layout.data, layout.lanes, layout.lanes), layout.lanes
        )
        flops = 4 * data.table.values.size * size * width
        self.limit = int(np.clip(_FLOPS_PER_CALL // flops, 1, _HISTORY))
        # When one iteration takes about as long as compiling, idle slots cost more than programs.
        self.slow = self.limit == 1

    def empty_state(self, width: int, with_rows: bool) -> Any:
        """Return zeroed states on the host, with or without τ."""
        memberships = jax.ShapeDtypeStruct((self.size, len(self.data.norms)), self.data.norms.dtype)
        whole = self.data._replace(table=replace(self.data.table, axis_name=None))
        shapes = _unstarted.eval_shape(whole, memberships, None, self.config)
        local = jax.ShapeDtypeStruct((self.size, self.problem.n_padded), memberships.dtype)
        shapes = shapes._replace(memberships=local if with_rows else None)
        return jax.tree.map(lambda leaf: np.zeros((width, *leaf.shape), leaf.dtype), shapes)

    def compile_advance(self) -> None:
        """Compile the stepping program ahead of need."""
        arguments = self._arguments([None] * self.width, {})
        self.advance.lower(self.data, self.empty_state(self.width, True), *arguments).compile()

    def compile_evaluate(self) -> None:
        """Compile the judging program ahead of need."""
        configs = self._configs([None] * self.width)
        self.evaluate.lower(self.data, self.empty_state(self.width, False), configs).compile()

    def run(
        self,
        lanes: Sequence[Lane],
        partition_of: Callable[[Lane], NDArray[Any]],
        report: Callable[[Lane, Outcome], None],
        tick: Callable[[int], Any],
        cancelled: threading.Event,
    ) -> None:
        """Run the lanes in order, calling `report` for each and `tick` with iterations done."""
        waiting = deque(lanes)
        slots: list[_Running | None] = [None] * self._width_for(len(lanes))
        ended: list[_Running] = []
        state = self.layout.put(self.empty_state(len(slots), True), self.layout.state)
        while (waiting or any(slots)) and not cancelled.is_set():
            fresh = {}
            for index in [index for index, slot in enumerate(slots) if not slot][: len(waiting)]:
                lane = waiting.popleft()
                slots[index], fresh[index] = _Running(lane), partition_of(lane)
            state, history = self.advance(self.data, state, *self._arguments(slots, fresh))
            ended += self._harvest(slots, state, history, tick)
            if not waiting:
                slots, state = self._narrow(slots, state)
            # A checkpoint of slow lanes should not wait for a full batch to judge.
            patient = (waiting or any(slots)) and not (
                self.slow and self.problem.options.checkpoint
            )
            while len(ended) >= (self.width if patient else 1):
                self._judge(ended[: self.width], report)
                del ended[: self.width]

    def _width_for(self, n_lanes: int) -> int:
        """Return the narrowest of a few widths that holds the lanes."""
        width, unit = self.width, self.layout.lane_devices
        while self.slow and n_lanes <= (narrower := 2 * width // (3 * unit) * unit) and narrower:
            width = narrower
        return width

    def _narrow(
        self, slots: list[_Running | None], state: Any
    ) -> tuple[list[_Running | None], Any]:
        order = sorted(range(len(slots)), key=lambda index: slots[index] is None)
        order = order[: self._width_for(sum(map(bool, slots)))]
        if len(order) == len(slots) or not any(slots):
            return slots, state
        kept = jax.tree.map(lambda leaf: leaf[order], self.layout.get(state))
        return [slots[index] for index in order], self.layout.put(kept, self.layout.state)

    def _configs(self, slots: Sequence[_Running | None]) -> Any:
        lanes = [slot.lane if slot else _IDLE for slot in slots]
        config = replace(
            jax.tree.map(lambda leaf: np.repeat([leaf], len(lanes), axis=0), self.config),
            model=np.array([core.MODELS.index(lane.model) for lane in lanes]),
            sparsity=np.array([lane.sparsity for lane in lanes]),
            max_iter=np.array([lane.max_iter for lane in lanes]),
        )
        return self.layout.put(config, self.layout.lanes)

    def _arguments(
        self, slots: Sequence[_Running | None], fresh: dict[int, NDArray[Any]]
    ) -> tuple[Any, Any, Any]:
        """Return what `_advance` takes after the state. `fresh` maps slots to new partitions."""
        width, n_rows = len(slots), self.problem.n_padded
        if self.soft:
            partitions = np.zeros((width, self.size, n_rows), self.problem.options.dtype)
        else:
            partitions = np.zeros((width, n_rows), np.int16)
        for index, partition in fresh.items():
            partitions[index] = partition
        counts = np.array([slot.lane.n_clusters if slot else 0 for slot in slots])
        orders = Slots(
            active=counts > 0,
            fresh=np.array([index in fresh for index in range(width)]),
            clusters=np.arange(self.size) < counts[:, None],
            limit=np.full(width, self.limit),
        )
        put = self.layout.put
        return (
            self._configs(slots),
            put(partitions, self.partition_spec),
            put(orders, self.layout.lanes),
        )

    def _harvest(
        self, slots: list[_Running | None], state: State, history: Array, tick: Callable[[int], Any]
    ) -> list[_Running]:
        """Record the new iterations, and take the lanes that ended out of their slots."""
        host, bounds = self.layout.get((state._replace(memberships=None), history))  # type: ignore[arg-type]
        ended = []
        for index, slot in enumerate(slots):
            if slot is None:
                continue
            done = int(host.n_iter[index]) + 1 - len(slot.history)
            slot.history.extend(bounds[index, :done])
            if host.status[index] != Status.RUNNING:
                slot.state, slots[index] = _pick(host, index), None
                ended.append(slot)
                done += slot.lane.max_iter + 1 - len(slot.history)
            tick(done)
        return ended

    def _judge(self, ended: list[_Running], report: Callable[[Lane, Outcome], None]) -> None:
        filled = ended + ended[:1] * (self._width_for(len(ended)) - len(ended))
        states = jax.tree.map(lambda *leaves: np.stack(leaves), *(slot.state for slot in filled))
        states = self.layout.put(states, self.layout.lanes)
        criteria = self.layout.get(self.evaluate(self.data, states, self._configs(filled)))
        for index, slot in enumerate(ended):
            report(
                slot.lane, Outcome(slot.state, _pick(criteria, index), np.array(slot.history[1:]))
            )


def _pick(batch: Any, slot: int) -> Any:
    return jax.tree.map(lambda leaf: np.array(leaf[slot]), batch)
