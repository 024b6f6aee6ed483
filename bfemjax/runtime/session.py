"""`Runtime`: places tables and runs chains on them, within the limits of memory."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from math import ceil
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.core import Config
from bfemjax.core.backend import default_device
from bfemjax.core.loop import exceeds_fisher
from bfemjax.core.queue import usual_width
from bfemjax.runtime import placement
from bfemjax.runtime.chains import Batch, Chain, Outcome, program_key
from bfemjax.runtime.checkpoint import Checkpoint
from bfemjax.runtime.devices import DeviceLayout
from bfemjax.runtime.machine import (
    Workers,
    available_bytes,
    device_bytes,
    jax_settings,
    recent_cores,
    serial_blas,
)
from bfemjax.runtime.messages import progress_bar
from bfemjax.runtime.placement import (
    PROJECTED_AXES,
    DeviceTable,
    ProjectedRows,
    shares_memory,
    used_in_place,
)
from bfemjax.runtime.tables import (
    Rotation,
    Rows,
    Sample,
    Summary,
    draw,
    sample_rows,
    summarize,
    summarize_columns,
)

MAX_ROWS = 2_000_000_000
# LAPACK's eigensolver indexes its workspace of 2 m² entries with 32 bits.
MAX_RANK = 30_000
MAX_CLUSTERS = 10_000
MAX_COUNTS = 500
MAX_RESAMPLES = 100_000
# The arithmetic of all the resamples, which would take two cores many hours.
MAX_OPERATIONS = 1e15

# A batch on a small table has room for this many clusters in all its chains.
_BATCH_CLUSTERS = 128
_BATCHES_PER_CORE = 4
_CHAINS_PER_SLOT = 4


class Runtime:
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
        self._layout = DeviceLayout.of(mesh, shard)
        self._dtype = np.dtype(dtype)
        self._budget = memory_budget
        self._default_budget = 1e9
        self._checkpoint: Checkpoint | None = None
        self._progress = progress
        self._part = ""

    def __enter__(self) -> "Runtime":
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

    def part(self, name: str) -> None:
        """Name on the progress bar the part of the job that the next stages belong to."""
        self._part = name
        self.stage("Fitting")

    def stage(self, name: str) -> None:
        """Name on the progress bar what is being done."""
        name = f"{self._part}: {name}" if self._part else name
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

    def check_size(self, values: Any, n_fitted: int, counts: Sequence[int], config: Config) -> None:
        """Refuse a job that is too large, and set the default budget by its table."""
        _check_size(values, n_fitted, counts, config, self._dtype, self._layout)
        self._default_budget = default_budget(values)

    def summarize(self, rows: Rows, scale: bool) -> Summary:
        """Return the table's centre and scatter."""
        return summarize(rows, scale, self._dtype, self._layout)

    def rotate(self, rows: Rows, scale: bool) -> Rotation | None:
        """Rotate a wide sparse table to its principal axes, so that it is never made dense."""
        n_rows, n_columns = rows.values.shape
        if not getattr(rows.values, "sparse", False) or n_rows >= n_columns or self._layout.by_rows:
            return None
        return Rotation(
            rows, summarize_columns(rows, scale, self._dtype, self._layout), self._dtype
        )

    def place(
        self, rows: Rows, summary: Summary, counts: Iterable[int], exact: bool, own_noise: bool
    ) -> DeviceTable:
        """Place the whole table, for chains with these K."""
        counts = list(counts)
        return placement.place(rows, summary, counts, exact, own_noise, self._dtype, self._layout)

    def place_projected(
        self,
        name: str,
        rows: ProjectedRows,
        whole: Summary,
        shape: tuple[int, int] | None = None,
        rough: bool = False,
    ) -> DeviceTable:
        """Place a sample that stands for the table. `name` tells its chains from others.

        `rough` allows float32, for chains that only have to find a partition.
        """
        layout = DeviceLayout() if self._layout.by_rows else self._layout
        dtype = np.dtype(np.float32) if rough and placement.suits_float32(rows) else self._dtype
        return placement.place_projected(name, rows, whole, dtype, layout, shape)

    def keep(self, folder: Any, rows: Rows, settings: dict[str, str]) -> None:
        """Keep finished chains in a folder, and take those that it has."""
        if self._layout.mesh is not None and self._layout.mesh.is_multi_process:
            raise ValueError("checkpoint= works within one process, and this mesh spans several.")
        self._checkpoint = Checkpoint(Path(folder), rows, settings)

    def warm(self, chains: Sequence[Chain]) -> None:
        """Start to load or compile the programs that these chains need, whatever their starts."""
        for group in _by_program(chains):
            self._pool.submit(self._batches(group)[0].warm)

    def run(self, chains: Sequence[Chain]) -> list[Outcome]:
        """Return each chain's outcome. A chain that is listed twice runs once."""
        outcomes = {chain: self._checkpoint and self._checkpoint.read(chain) for chain in chains}
        waiting = [chain for chain, found in outcomes.items() if found is None]
        self._bar.total += len(waiting)

        def finish(batch: Batch) -> None:
            for chain, found in zip(batch.chains, batch.run(), strict=True):
                outcomes[chain] = found
                if self._checkpoint:
                    self._checkpoint.write(chain, found)
            self._bar.update(len(batch.chains))

        running = []
        for group in _by_program(waiting):
            for batch in self._batches(group):
                running.append(self._pool.submit(finish, batch))
                if not group[0].table.fits_one_core:
                    running[-1].result()
        for future in running:
            future.result()
        return [found for chain in chains if (found := outcomes[chain])]

    def _batches(self, chains: list[Chain]) -> list[Batch]:
        """Split one program's chains. Progress, Ctrl-C and checkpoints act between batches."""
        table = chains[0].table
        size = table.size(chains[0].n_clusters)
        if table.fits_one_core:
            # Compiling takes longer than these chains do, so the program must not depend on their
            # number. Each core gets several batches, so that all finish at about the same time.
            width = 1
            capacity = max(_BATCH_CLUSTERS // size, 1) if chains[0].partition.ndim == 1 else 1
            length = min(capacity, ceil(len(chains) / (_BATCHES_PER_CORE * recent_cores())))
        else:
            on_each_device = ceil(len(chains) / table.layout.chain_devices)
            width = min(usual_width(table.data, size), self._room_for(chains[0]), on_each_device)
            capacity = ceil(on_each_device / ceil(on_each_device / (_CHAINS_PER_SLOT * width)))
            length = capacity * table.layout.chain_devices
        firsts = range(0, len(chains), length)
        return [Batch(chains[first : first + length], width, capacity) for first in firsts]

    def _room_for(self, chain: Chain) -> int:
        """Return how many chains like this one fit in the memory budget of each device."""
        table = chain.table
        layout = table.layout
        budget = self._budget or self._default_budget
        if layout.mesh is None:
            # Processes that share a mesh must agree on widths, so only a lone one may look.
            budget = min(budget, available_bytes() / 2, device_bytes(default_device()) / 2)
        budget = layout.gather(np.array(float(budget))).min()
        shape = table.n_padded // layout.row_devices, len(table.data.center)
        size = table.size(chain.n_clusters)
        return max(int(budget // chain_bytes(*shape, size, chain.config, self._dtype)), 1)


def _by_program(chains: Sequence[Chain]) -> list[list[Chain]]:
    """Group chains by their program, with the longest first."""
    groups = defaultdict(list)
    for chain in sorted(chains, key=lambda chain: (-chain.n_clusters, -chain.config.max_iter)):
        groups[program_key(chain)].append(chain)
    return list(groups.values())


def default_budget(values: Any) -> float:
    """Return the bytes that running chains may take, so the peak stays under twice Y plus 1 GB."""
    if isinstance(values, np.memmap):
        return 1e9
    return 3e8 + (0.75 * values.nbytes if used_in_place(values) else 0)


def chain_bytes(n_rows: int, n_features: int, n_clusters: int, config: Config, dtype: Any) -> int:
    """Estimate one running chain's memory: copies of τ and x, of H and U, and of Σ."""
    d = config.latent_dim or n_clusters - 1
    d = min(d if exceeds_fisher(config) else min(d, n_clusters - 1), n_rows, n_features)
    by_rows = n_rows * (3 * n_clusters + d + 4) * dtype.itemsize
    by_block = min(n_rows * d * d, 2**19) + 256 * d * d
    return int(by_rows + 8 * (by_block + 12 * n_features * n_clusters + 24 * n_clusters * d * d))


def _check_size(
    values: Any,
    n_fitted: int,
    counts: Sequence[int],
    config: Config,
    dtype: Any,
    layout: DeviceLayout,
) -> None:
    """Refuse work that is past a limit or cannot fit in memory, before anything is allocated."""
    n_rows, n_features = values.shape
    n_clusters = max(counts)
    rank = n_features if layout.by_rows else min(n_fitted, n_features)
    for size, limit, what in (
        (n_rows, MAX_ROWS, "rows"),
        (rank, MAX_RANK, "for the smaller of the rows fitted and the columns"),
        (n_clusters, MAX_CLUSTERS, "clusters"),
        (len(counts), MAX_COUNTS, "values of K in one range"),
    ):
        if size > limit:
            raise ValueError(f"The limit is {limit:,} {what}, and this job has {size:,}.")

    copy = n_fitted * n_features * values.dtype.itemsize
    if sparse := getattr(values, "sparse", False) and n_fitted == n_rows and not layout.by_rows:
        copy = 3 * 8 * n_rows * min(PROJECTED_AXES, n_features)
    elif shares_memory(values, layout) and n_fitted == n_rows:
        copy = 0
    elif layout.mesh is not None and not layout.by_rows:
        copy *= len(layout.mesh.local_devices)
    parts = {
        "a copy of Y": copy,
        "the scatter matrix": 5 * 8 * rank * (rank if sparse else n_features),
        "one chain": chain_bytes(n_fitted, n_features, n_clusters, config, dtype),
        "the result": 8 * n_rows * (2 * n_clusters + len(counts)),
    }
    job = f"Fitting {n_rows:,} × {n_features:,} with K = {n_clusters}"
    _check_room(job, parts, "memory", available_bytes())
    if layout.mesh is None:
        held = {name: parts[name] for name in ("a copy of Y", "one chain")}
        _check_room(job, held, "the device's memory", device_bytes(default_device()))


def check_replicates(n_resamples: int, shape: tuple[int, int], n_steps: int) -> None:
    """Refuse replicates that would not finish. `n_steps` adds up K over each one's iterations."""
    if n_resamples > MAX_RESAMPLES:
        raise ValueError(f"The limit is {MAX_RESAMPLES:,} resamples, not {n_resamples:,}.")
    n_rows, n_features = shape
    rank = min(shape)
    each = 2.0 * n_rows * n_features * (rank + 2 * n_steps) + 10.0 * rank**3
    if n_resamples * each > MAX_OPERATIONS:
        raise ValueError(
            f"The limit is {MAX_OPERATIONS:.0e} operations, and {n_resamples:,} resamples of "
            f"{n_rows:,} × {n_features:,} may take {n_resamples * each:.0e}. Use fewer resamples, "
            "or fit a sample of the rows."
        )


def _check_room(job: str, parts: dict[str, int], place: str, available: float) -> None:
    if (needed := sum(parts.values())) > available:
        raise MemoryError(
            f"{job} needs about {needed / 1e9:,.1f} GB of {place}, most of it for "
            f"{max(parts, key=parts.__getitem__)}, but {available / 1e9:,.1f} GB is free. "
            'Use subsample=, dtype="float32", a memory-mapped .npy or a smaller K.'
        )
