"""Splits lanes into batches, and keeps the cores or devices busy with them."""

import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from types import TracebackType
from typing import Any

import jax
from numpy.typing import NDArray

from bfemjax.engine.checkpoint import Checkpoint
from bfemjax.engine.lanes import Batch, Lane, Outcome
from bfemjax.engine.memory import available_bytes, default_budget, lane_bytes
from bfemjax.engine.threads import Workers, cores
from bfemjax.fitting.problem import Problem
from bfemjax.progress import progress_bar

# On a table that fits in cache, wider batches gain nothing and idle longer at the end.
_CPU_WIDTH = 4


def buckets(counts: Iterable[int]) -> dict[int, int]:
    """Map each K to the size it is padded to. Each size costs one compilation."""
    sizes, size = {}, 0
    for count in sorted(counts, reverse=True):
        if not size or (count < 0.6 * size and size > 5):
            size = count
        sizes[count] = size
    return sizes


class Scheduler:
    """Runs lanes for one problem. `load` is how many full-length lanes each K expects."""

    def __init__(self, problem: Problem, load: int) -> None:
        self.problem, options, layout = problem, problem.options, problem.layout
        self.sizes = buckets(options.n_clusters)
        # XLA spreads large products over the cores by itself, but not small ones.
        self.threaded = layout.mesh is None and jax.default_backend() == "cpu"
        small = self.threaded and not problem.large
        self.workers = cores() if small else 1
        budget = options.memory_budget or default_budget(problem.rows.values)
        if layout.mesh is None:
            # Processes that share a mesh must agree on widths, so only a lone one may look.
            budget = min(budget, available_bytes() / 2)
        budget /= self.workers
        self.batches = {}
        for size in sorted(set(self.sizes.values()), reverse=True):
            n_lanes = load * sum(padded == size for padded in self.sizes.values())
            n_lanes = -(-n_lanes // (self.workers * layout.lane_devices))
            shape = problem.n_padded // layout.row_devices, problem.rows.values.shape[1]
            room = max(int(budget // lane_bytes(*shape, size, options)), 1)
            room = min(room, _CPU_WIDTH) if small else room
            # The narrowest batch that needs no more rounds.
            width = -(-n_lanes // -(-n_lanes // room))
            self.batches[size] = Batch(problem, size, width * layout.lane_devices)
        self.checkpoint = None if options.checkpoint is None else Checkpoint(problem)
        self.outcomes: dict[Lane, Outcome] = {}
        self.cancelled = threading.Event()
        self.pool = Workers(self.workers)
        self.bar = progress_bar(options.progress, "Fitting")
        self.compiling: list[Future[None]] = []

    def __enter__(self) -> "Scheduler":
        if self.threaded:
            # These compile while the caller is still finding the starts.
            batches = self.batches.values()
            self.compiling = [self.pool.submit(batch.compile_advance) for batch in batches]
            self.compiling += [self.pool.submit(batch.compile_evaluate) for batch in batches]
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.cancelled.set()
        self.pool.__exit__()
        self.bar.close()

    def run(self, lanes: Sequence[Lane], partition_of: Callable[[Lane], NDArray[Any]]) -> None:
        """Add the lanes' outcomes to `outcomes`."""
        lanes = [lane for lane in dict.fromkeys(lanes) if lane not in self.outcomes]
        if self.checkpoint:
            for lane in lanes:
                like = self.batches[self.sizes[lane.n_clusters]].empty_state(1, False)
                if outcome := self.checkpoint.read(lane, like):
                    self.outcomes[lane] = outcome
            lanes = [lane for lane in lanes if lane not in self.outcomes]
        self.bar.total += sum(lane.max_iter + 1 for lane in lanes)

        jobs = []
        for size, batch in self.batches.items():
            mine = [lane for lane in lanes if self.sizes[lane.n_clusters] == size]
            for share in _share_out(mine, self.workers):
                jobs.append(
                    (batch.run, share, partition_of, self._report, self.bar.update, self.cancelled)
                )
        if self.threaded:
            _finish(self.compiling)
            _finish([self.pool.submit(*job) for job in jobs])
        else:
            for function, *arguments in jobs:
                function(*arguments)  # type: ignore[arg-type]

    def _report(self, lane: Lane, outcome: Outcome) -> None:
        self.outcomes[lane] = outcome
        if self.checkpoint:
            self.checkpoint.write(lane, outcome)


def _finish(futures: list[Future[None]]) -> None:
    for future in wait(futures, return_when=FIRST_EXCEPTION).done:
        future.result()


def _share_out(lanes: list[Lane], workers: int) -> list[list[Lane]]:
    """Deal the longest lanes first, each to the lightest share, the same way on every run."""
    shares: list[list[Lane]] = [[] for _ in range(workers)]
    loads = [0] * workers
    for lane in sorted(lanes, key=lambda lane: (-lane.max_iter, -lane.n_clusters)):
        lightest = loads.index(min(loads))
        shares[lightest].append(lane)
        loads[lightest] += lane.max_iter + 1
    return [share for share in shares if share]
