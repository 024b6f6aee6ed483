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

from bfemjax import core
from bfemjax.core import Config, Criteria, Data, State, Status
from bfemjax.core.loop import choose, exceeds_fisher, latent_size, step_lanes, unstarted
from bfemjax.core.state import Categories, Live, Mixture, Posterior, Prior, Progress, Statistics
from bfemjax.engine.lanes import Lane, Outcome, outcome
from bfemjax.engine.programs import Program

_HISTORY = 128
# Arithmetic for one call of the program. The progress bar and Ctrl-C act between calls.
_FLOPS_PER_CALL = 2e10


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
        state = step_lanes(data, state, config)
        return state, history.at[:, count].set(state.elbo), count + 1

    state = lax.cond(
        slots.fresh.any(),
        lambda state: jax.vmap(load)(state, config, partitions, slots),
        lambda state: state,
        state,
    )
    history = jnp.zeros((len(partitions), _HISTORY), state.elbo.dtype)
    return lax.while_loop(going, iterate, (state, history, 0))[:2]


def _evaluate(data: Data, state: State, config: Config) -> Criteria:
    return jax.vmap(core.criteria, (None, 0, 0))(data, state, config)


def iteration_flops(n_rows: int, n_columns: int, n_clusters: int, latent_dim: int) -> float:
    """Count the arithmetic of one iteration's products over rows."""
    return float(n_rows) * n_clusters * (4 * n_columns + 3 * latent_dim**2)


def traced_config(lane: Lane) -> Config:
    """Return a lane's options with every number as an array of a fixed dtype.

    The default shrinkage is filled in, so that another value needs no new program.
    """
    config, data = lane.config, lane.table.data
    shrinkage, latent_dim = config.shrinkage, config.latent_dim
    if shrinkage is None:
        shrinkage = np.asarray(data.n_features) / (
            np.asarray(data.total) + np.asarray(data.n_features)
        )
    # A limit that does not bind would only make the program another one.
    if not exceeds_fisher(config) and (latent_dim or 0) >= lane.table.size(lane.n_clusters) - 1:
        latent_dim = None
    config = replace(config, shrinkage=shrinkage, latent_dim=latent_dim)
    config = jax.tree.map(lambda leaf: np.asarray(leaf, float), config)
    return replace(config, model=np.int64(config.model), bayesian=np.bool_(config.bayesian))


@dataclass
class _Running:
    """A lane in a slot, with its bound at the start and after each iteration so far."""

    lane: Lane
    config: Config
    history: list[float] = field(default_factory=list)
    state: Any = None
    labels: Any = None


class Batch:
    """Up to `width` slots for lanes that need the same program as `like`."""

    def __init__(self, like: Lane, width: int) -> None:
        self.table, self.width = table, _ = like.table, width
        self.layout, self.data = layout, data = table.layout, table.data
        self.size, self.config = table.size(like.n_clusters), traced_config(like)
        self.soft = like.partition.ndim == 2
        self.partition_spec = layout.lanes_by_rows(2 + self.soft)
        specs = layout.data, layout.state, layout.lanes, self.partition_spec, layout.lanes
        self.advance = layout.compile(
            _advance, (specs, (layout.state, layout.lanes)), table.large, donated=(1,)
        )
        self.evaluate = layout.compile(
            _evaluate, ((layout.data, layout.lanes, layout.lanes), layout.lanes), table.large
        )
        self.latent_dim = latent_size(self.size, len(data.scatter.variances), self.config)
        shape = len(data.norms), len(data.center), self.size, self.latent_dim
        flops = width * iteration_flops(*shape)
        self.limit = int(np.clip(_FLOPS_PER_CALL // flops, 1, _HISTORY))
        # When one iteration takes about as long as compiling, idle slots cost more than programs.
        self.slow = self.limit == 1

    def _empty_state(self, width: int) -> Any:
        """Return zeroed states on the host, without τ. Tracing `unstarted` would take longer."""
        k, d, p = self.size, self.latent_dim, len(self.data.center)

        def zeros(*shape: int, dtype: Any = float) -> Any:
            return np.zeros((width, *shape), dtype)

        owners = self.data.table.owners
        return State(
            None,  # type: ignore[arg-type]
            zeros(),
            zeros(p, k),
            zeros(p, d),
            Statistics(zeros(k), zeros(k), zeros(k, d), zeros(k, d, d)),
            Mixture(zeros(k), zeros(k, d, d), zeros(k), zeros(k, d, d), zeros(k)),
            Posterior(zeros(k, d), zeros(k, d, d), zeros(k)),
            Prior(zeros(d), zeros()),
            Live(zeros(k, dtype=bool), zeros(d, dtype=bool)),
            zeros(k, dtype=bool),
            zeros(),
            Progress(zeros(), zeros(), zeros()),
            zeros(dtype=np.int32),
            zeros(dtype=np.int32),
            None if owners is None else Categories(zeros(k, len(owners)), zeros(k, len(owners))),
        )

    def _first_state(self, width: int) -> Any:
        memberships = np.zeros((width, self.size, self.table.n_padded), self.data.norms.dtype)
        return self._empty_state(width)._replace(memberships=memberships)

    def warmers(self) -> list[Callable[[], Any]]:
        """Return functions that each load or compile one of the programs ahead of need."""
        if not isinstance(self.advance, Program):
            return []
        arguments = self._arguments([None] * self.width, [])
        return [
            lambda: self.advance.ready(self.data, self._first_state(self.width), *arguments),
            lambda: self.evaluate.ready(self.data, self._empty_state(self.width), arguments[0]),
        ]

    def run(
        self,
        lanes: Sequence[Lane],
        report: Callable[[Lane, Outcome], None],
        tick: Callable[[int], Any],
        cancelled: threading.Event,
        eager: bool = False,
    ) -> None:
        """Run the lanes in order, calling `report` for each and `tick` with iterations done.

        With `eager`, slow lanes are reported without waiting for a full batch to judge.
        """
        waiting = deque(lanes)
        slots: list[_Running | None] = [None] * self._width_for(len(lanes))
        ended: list[_Running] = []
        state = self.layout.put(self._first_state(len(slots)), self.layout.state)
        while (waiting or any(slots)) and not cancelled.is_set():
            fresh = [index for index, slot in enumerate(slots) if not slot][: len(waiting)]
            for index in fresh:
                lane = waiting.popleft()
                slots[index] = _Running(lane, traced_config(lane))
            state, history = self.advance(self.data, state, *self._arguments(slots, fresh))
            ended += self._harvest(slots, state, history, tick)
            if not waiting:
                slots, state = self._narrow(slots, state)
            patient = (waiting or any(slots)) and not (self.slow and eager)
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
        configs = [slot.config if slot else self.config for slot in slots]
        return self.layout.put(_stack(configs), self.layout.lanes)

    def _arguments(self, slots: Sequence[Any], fresh: list[int]) -> tuple[Any, Any, Any]:
        """Return what `_advance` takes after the state. The slots in `fresh` have new lanes."""
        width, n_padded = len(slots), self.table.n_padded
        if self.soft:
            partitions = np.zeros((width, self.size, n_padded), self.data.norms.dtype)
        else:
            partitions = np.zeros((width, n_padded), np.int16)
        for index in fresh:
            partition = slots[index].lane.partition
            partitions[index][tuple(map(slice, partition.shape))] = partition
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
        n_iter, status, bounds = self.layout.get((state.n_iter, state.status, history))
        ended, host = [], None
        for index, slot in enumerate(slots):
            if slot is None:
                continue
            done = int(n_iter[index]) + 1 - len(slot.history)
            slot.history.extend(bounds[index, :done])
            if status[index] != Status.RUNNING:
                host = host or self.layout.get(state)
                slot.state, slots[index] = _pick(host._replace(memberships=None), index), None
                slot.labels = host.memberships[index].argmax(0).astype(np.int16)
                ended.append(slot)
                done += slot.lane.config.max_iter + 1 - len(slot.history)
            tick(done)
        return ended

    def _judge(self, ended: list[_Running], report: Callable[[Lane, Outcome], None]) -> None:
        filled = ended + ended[:1] * (self._width_for(len(ended)) - len(ended))
        states = self.layout.put(_stack([slot.state for slot in filled]), self.layout.lanes)
        criteria = self.layout.get(self.evaluate(self.data, states, self._configs(filled)))
        for index, slot in enumerate(ended):
            found = slot.state, _pick(criteria, index), slot.labels, np.array(slot.history[1:])
            report(slot.lane, outcome(slot.lane, *found))


def _stack(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.array(leaves), *trees)


def _pick(batch: Any, slot: int) -> Any:
    return jax.tree.map(lambda leaf: np.array(leaf[slot]), batch)
