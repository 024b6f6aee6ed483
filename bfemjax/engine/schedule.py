"""`Engine`: places tables, and keeps the cores or devices busy with lanes."""

import threading
from collections import defaultdict
from collections.abc import Iterable, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.progress import progress_bar
from bfemjax.core import Config
from bfemjax.engine import memory, placement
from bfemjax.engine.batches import Batch
from bfemjax.engine.checkpoint import Checkpoint
from bfemjax.engine.devices import Layout
from bfemjax.engine.lanes import Lane, Outcome
from bfemjax.engine.limits import available_bytes, device_bytes
from bfemjax.engine.placement import Placed, Reduced
from bfemjax.engine.programs import default_device
from bfemjax.engine.sampling import Rows, Sample, draw, sample_rows
from bfemjax.engine.summary import Summary, summarize, summarize_columns
from bfemjax.engine.threads import Workers, jax_settings, recent_cores, serial_blas
from bfemjax.engine.turning import Turn

# A table of up to this many entries stays in a core's cache, so lanes gain nothing from sharing
# its products. They then run one to a program, which serves any number of them.
_CACHED_ENTRIES = 2**20
# Between that and a table read in blocks, wider batches gain nothing and idle longer at the end.
_CPU_WIDTH = 4


class Engine:
    """One call's share of the machine. Use it in a `with` statement.

    When several processes hold the rows, every method speaks of all of them, so callers can be
    written as if there were one.
    """

    def __init__(
        self,
        dtype: Any = float,
        mesh: Any = None,
        shard: str = "lanes",
        memory_budget: float | None = None,
        progress: bool | None = None,
        task: str = "Fitting",
    ) -> None:
        self._layout, self._dtype = Layout.of(mesh, shard), np.dtype(dtype)
        self._budget, self._default_budget = memory_budget, 1e9
        self._checkpoint: Checkpoint | None = None
        self._cancelled, self._progress, self._task = threading.Event(), progress, task

    def __enter__(self) -> "Engine":
        with ExitStack() as stack:
            stack.enter_context(jax_settings())
            stack.enter_context(serial_blas)
            recent_cores.cache_clear()
            self._cores = recent_cores()
            self._pool = stack.enter_context(Workers(self._cores))
            self._bar = stack.enter_context(progress_bar(self._progress, self._task))
            stack.callback(self._cancelled.set)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.close()

    def stage(self, name: str) -> None:
        """Name on the progress bar what is being done."""
        self._bar.set_description_str(name, refresh=False)
        self._bar.update(0)

    def total(self, local: Any) -> NDArray[Any]:
        """Add up a sum over rows."""
        return np.asarray(self._layout.gather(np.asarray(local)).sum(0))

    def join(self, local: NDArray[Any]) -> tuple[NDArray[Any], slice]:
        """Return an array over rows for the whole table, and where the caller's part lies in it."""
        joined, first = self._layout.join(local)
        return joined, slice(first, first + len(local))

    def draw(self, rows: Rows, size: int, seed: int, favoured: Any = None) -> Sample:
        """Draw up to `size` rows of the whole table, and add any that `favoured` marks."""
        return draw(rows, size, seed, self._layout, favoured)

    def thin(self, rows: Rows, size: int, seed: int) -> Rows:
        """Keep up to `size` of the caller's own rows."""
        rng = np.random.default_rng([seed, self._layout.rank])
        return rows.take(sample_rows(rows.weights, rows.known, size, rng))

    def admit(self, values: Any, n_fitted: int, counts: Sequence[int], config: Config) -> None:
        """Refuse a job that is too large, and set the default budget by its table."""
        memory.check_size(values, n_fitted, counts, config, self._dtype, self._layout)
        self._default_budget = memory.default_budget(values)

    def summarize(self, rows: Rows, scale: bool) -> Summary:
        """Return the table's centre and scatter."""
        return summarize(rows, scale, self._dtype, self._layout)

    def turn(self, rows: Rows, scale: bool) -> Turn | None:
        """Turn a table to its principal axes if it is sparse and wide, to keep it from filling."""
        n_rows, n_columns = rows.values.shape
        if not getattr(rows.values, "sparse", False) or n_rows >= n_columns or self._layout.by_rows:
            return None
        return Turn(rows, summarize_columns(rows, scale, self._dtype, self._layout), self._dtype)

    def place(self, rows: Rows, summary: Summary, counts: Iterable[int], exact: bool) -> Placed:
        """Place the whole table, for lanes with these K."""
        return placement.place(rows, summary, list(counts), exact, self._dtype, self._layout)

    def place_reduced(
        self, name: str, rows: Reduced, whole: Summary, shape: tuple[int, int] | None = None
    ) -> Placed:
        """Place a sample that stands for the table. `name` tells its lanes from others."""
        layout = Layout() if self._layout.by_rows else self._layout
        return placement.place_reduced(name, rows, whole, self._dtype, layout, shape)

    def keep(self, folder: Any, rows: Rows, settings: dict[str, str]) -> None:
        """Keep finished lanes in a folder, and take those that it has."""
        if self._layout.mesh is not None and self._layout.mesh.is_multi_process:
            raise ValueError("checkpoint= works within one process, and this mesh spans several.")
        self._checkpoint = Checkpoint(Path(folder), rows, settings)

    def warm(self, lanes: Iterable[Lane]) -> None:
        """Start to load or compile the programs that these lanes need, whatever their starts."""
        batches = [batch for batch, _ in self._batches(lanes)]
        for job in (job for batch in batches for job in batch.warmers()):
            self._pool.submit(job)
        serial_blas.cover_lapack()

    def run(self, lanes: Sequence[Lane]) -> list[Outcome]:
        """Return each lane's outcome. A lane that is listed twice runs once."""
        outcomes: dict[Lane, Outcome] = {}
        _finish(self._launch(lanes, outcomes))
        return [outcomes[lane] for lane in lanes]

    def _launch(self, lanes: Sequence[Lane], outcomes: dict[Lane, Outcome]) -> list[Future[None]]:
        """Start the lanes. `outcomes` has them all once the returned futures are done."""
        serial_blas.cover_lapack()
        if self._checkpoint:
            stored = {lane: self._checkpoint.read(lane) for lane in lanes}
            outcomes.update({lane: found for lane, found in stored.items() if found})
        waiting = [lane for lane in dict.fromkeys(lanes) if lane not in outcomes]
        self._bar.total += sum(lane.config.max_iter + 1 for lane in waiting)

        def report(lane: Lane, outcome: Outcome) -> None:
            outcomes[lane] = outcome
            if self._checkpoint:
                self._checkpoint.write(lane, outcome)

        arguments = report, self._bar.update, self._cancelled, bool(self._checkpoint)
        futures = []
        for batch, members in self._batches(waiting):
            if not batch.layout.lone_cpu:
                batch.run(members, *arguments)
            elif batch.table.large:
                # XLA spreads large products over the cores by itself.
                self._pool.submit(batch.run, members, *arguments).result()
            else:
                count = len(members) if batch.width == 1 else self._workers(batch.table)
                shares = filter(None, (members[first::count] for first in range(count)))
                futures += [self._pool.submit(batch.run, share, *arguments) for share in shares]
        return futures

    def _workers(self, table: Placed) -> int:
        return self._cores if table.layout.lone_cpu and not table.large else 1

    def _batches(self, lanes: Iterable[Lane]) -> list[tuple[Batch, list[Lane]]]:
        """Group lanes by their program, with the longest first."""
        groups = defaultdict(list)
        for lane in sorted(lanes, key=lambda lane: (-lane.n_clusters, -lane.config.max_iter)):
            config, size = lane.config, lane.table.size(lane.n_clusters)
            groups[lane.table, size, config.f_step, config.latent_dim].append(lane)
        return [(Batch(group[0], self._width(group)), group) for group in groups.values()]

    def _width(self, lanes: list[Lane]) -> int:
        table, layout, workers = (
            lanes[0].table,
            lanes[0].table.layout,
            self._workers(lanes[0].table),
        )
        if _runs_alone(table):
            return 1
        shape = table.n_padded // layout.row_devices, len(table.data.center)
        budget = self._budget or self._default_budget
        if layout.mesh is None:
            # Processes that share a mesh must agree on widths, so only a lone one may look.
            budget = min(budget, available_bytes() / 2, device_bytes(default_device()) / 2)
        budget = layout.gather(np.array(float(budget))).min()
        each = memory.lane_bytes(
            *shape, table.size(lanes[0].n_clusters), lanes[0].config, self._dtype
        )
        room = max(int(budget / workers // each), 1)
        room = min(room, _CPU_WIDTH) if layout.lone_cpu and not table.large else room
        count = -(-len(lanes) // (workers * layout.lane_devices))
        # The narrowest batch that needs no more rounds.
        return -(-count // -(-count // room)) * layout.lane_devices


def _runs_alone(table: Placed) -> bool:
    return table.layout.lone_cpu and table.n_padded * len(table.data.center) <= _CACHED_ENTRIES


def _finish(futures: list[Future[None]]) -> None:
    for future in wait(futures, return_when=FIRST_EXCEPTION).done:
        future.result()
