"""`Engine`: places tables, and keeps the cores or devices busy with lanes."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from math import ceil
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.basics.progress import progress_bar
from bfemjax.core import Config
from bfemjax.engine import memory, placement
from bfemjax.engine.checkpoint import Checkpoint
from bfemjax.engine.chunks import program_key, run_chunk, warm_chunk
from bfemjax.engine.devices import Layout
from bfemjax.engine.lanes import Lane, Outcome
from bfemjax.engine.limits import available_bytes, device_bytes
from bfemjax.engine.placement import Placed, Reduced
from bfemjax.engine.programs import default_device
from bfemjax.engine.sampling import Rows, Sample, draw, sample_rows
from bfemjax.engine.summary import Summary, summarize, summarize_columns
from bfemjax.engine.threads import Workers, jax_settings, recent_cores, serial_blas
from bfemjax.engine.turning import Turn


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
    ) -> None:
        self._layout, self._dtype = Layout.of(mesh, shard), np.dtype(dtype)
        self._budget, self._default_budget = memory_budget, 1e9
        self._checkpoint: Checkpoint | None = None
        self._progress = progress

    def __enter__(self) -> "Engine":
        with ExitStack() as stack:
            stack.enter_context(jax_settings())
            stack.enter_context(serial_blas)
            recent_cores.cache_clear()
            self._pool = stack.enter_context(Workers(recent_cores()))
            self._bar = stack.enter_context(progress_bar(self._progress, "Fitting"))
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

    def warm(self, lanes: Sequence[Lane]) -> None:
        """Start to load or compile the programs that these lanes need, whatever their starts."""
        for group, width in self._groups(lanes):
            self._pool.submit(warm_chunk, group[:1], width)

    def run(self, lanes: Sequence[Lane]) -> list[Outcome]:
        """Return each lane's outcome. A lane that is listed twice runs once."""
        outcomes = {lane: self._checkpoint and self._checkpoint.read(lane) for lane in lanes}
        waiting = [lane for lane, found in outcomes.items() if found is None]
        self._bar.total += len(waiting)

        def finish(chunk: list[Lane], width: int) -> None:
            for lane, found in zip(chunk, run_chunk(chunk, width), strict=True):
                outcomes[lane] = found
                if self._checkpoint:
                    self._checkpoint.write(lane, found)
            self._bar.update(len(chunk))

        running = []
        for group, width in self._groups(waiting):
            for first in range(0, len(group), width):
                running.append(self._pool.submit(finish, group[first : first + width], width))
                if not _one_to_a_core(group[0].table):
                    running[-1].result()
        for future in running:
            future.result()
        return [found for lane in lanes if (found := outcomes[lane])]

    def _groups(self, lanes: Sequence[Lane]) -> list[tuple[list[Lane], int]]:
        """Group lanes by their program, the longest first, and give each group's chunk a width."""
        groups = defaultdict(list)
        for lane in sorted(lanes, key=lambda lane: (-lane.n_clusters, -lane.config.max_iter)):
            groups[program_key(lane)].append(lane)
        return [(group, self._width(group)) for group in groups.values()]

    def _width(self, lanes: list[Lane]) -> int:
        """Return the least width that needs no more chunks than memory makes necessary."""
        table = lanes[0].table
        layout = table.layout
        if _one_to_a_core(table):
            return 1
        budget = self._budget or self._default_budget
        if layout.mesh is None:
            # Processes that share a mesh must agree on widths, so only a lone one may look.
            budget = min(budget, available_bytes() / 2, device_bytes(default_device()) / 2)
        budget = layout.gather(np.array(float(budget))).min()
        shape = table.n_padded // layout.row_devices, len(table.data.center)
        size = table.size(lanes[0].n_clusters)
        room = max(budget // memory.lane_bytes(*shape, size, lanes[0].config, self._dtype), 1)
        on_each_device = ceil(len(lanes) / layout.lane_devices)
        return ceil(on_each_device / ceil(on_each_device / room)) * layout.lane_devices


def _one_to_a_core(table: Placed) -> bool:
    """Tell whether lanes run one to a chunk, and a chunk on each core.

    Then none waits for a slower one, and one program serves any number of them. On a large table,
    lanes gain more by sharing its products, which XLA spreads over the cores.
    """
    return table.layout.lone_cpu and not table.large
