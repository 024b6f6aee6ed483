"""The starting partitions of each `init`.

They are found on a sample of the rows, in a few views of the data, and then extended to every
row by the nearest centre.
"""

from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from bfemjax.core.data import Data
from bfemjax.core.starts import SEED_TRIALS, Partition, Points, kmeans
from bfemjax.core.statistics import project
from bfemjax.engine.devices import EVERYWHERE, program
from bfemjax.fitting.options import Options
from bfemjax.fitting.problem import Problem, sample_rows
from bfemjax.search.views import LINES, views

# The starts of "auto", and how many k-means runs each is the best of. The first is the anchor.
_AUTO = {"kmeans": 20, "flat": 2, "skewed": 2, "first_pc": 2, "half_whitened": 4}
_DEFAULT_COUNTS = {"auto": len(_AUTO), "kmeans": 10, "random": 10, "ward": 1}
_AUTO_AXES = 32
_SAMPLE_ROWS = {"auto": 2048, "kmeans": 8192, "ward": 4096}
_MAX_SAMPLE_ENTRIES = 2**22
_MAX_SAMPLE_ROWS = 32_768
_KMEANS_BATCH_ENTRIES = 2**23


class Start(NamedTuple):
    """A named partition: labels, or responsibilities with rows last. Equal keys mean twins."""

    name: str
    key: Any
    partition: NDArray[Any]


def count_starts(options: Options) -> int:
    """Return the number of starts for each K and submodel."""
    if not isinstance(options.init, str) or options.init == "ward":
        return 1
    return options.n_init or _DEFAULT_COUNTS[options.init]


class Starter:
    """Makes the starts for each K, sharing the work that does not depend on K."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.options = problem, problem.options
        self.size = self.options.n_clusters[-1]

    def __call__(self, n_clusters: int) -> list[Start]:
        """Return the starts for one K. They do not depend on which other K are tried."""
        rows = self.problem.rows
        if rows.start is not None:
            return [Start("given", 0, self.problem.pad(rows.start))]
        if self.options.init == "random":
            return [self._random(n_clusters, index) for index in range(count_starts(self.options))]
        method = self._ward if self.options.init == "ward" else self._kmeans
        return [self._extend(*found, n_clusters) for found in method(n_clusters)]

    def _everyone(self, local: NDArray[Any]) -> tuple[NDArray[Any], slice]:
        """Join a per-row array over the processes, and say where this one's rows are."""
        layout = self.problem.layout
        counts = layout.gather(np.array(len(local)))
        parts = layout.gather(np.pad(local, (0, counts.max() - len(local))))
        first = counts[: layout.rank].sum()
        joined = np.concatenate([part[:count] for part, count in zip(parts, counts, strict=True)])
        return joined, slice(first, first + len(local))

    def _random(self, n_clusters: int, index: int) -> Start:
        weights, mine = self._everyone(self.problem.rows.weights)
        rng = np.random.default_rng([self.options.seed, index])
        labels = np.zeros(len(weights), np.int16)
        labels[weights > 0] = rng.permutation(np.count_nonzero(weights)) % n_clusters
        return Start("random", index, self.problem.pad(labels[mine]))

    @cached_property
    def _sample(self) -> tuple[Points, NDArray[np.float64], NDArray[np.int64] | None]:
        """The sampled points, the views' directions, and each row's point if all have one."""
        rows, data, layout = self.problem.rows, self.problem.data, self.problem.layout
        weights, mine = self._everyone(rows.weights)
        known = None if rows.known is None else self._everyone(rows.known)[0]
        size = max(_SAMPLE_ROWS[self.options.init], 100 * self.size)
        if self.options.init != "ward":
            room = min(_MAX_SAMPLE_ENTRIES // rows.values.shape[1], _MAX_SAMPLE_ROWS)
            size = max(size, min(int(np.count_nonzero(weights)) // 16, room))
        index = np.arange(len(weights))
        if len(weights) > size:
            index = sample_rows(weights, known, size, np.random.default_rng(self.options.seed))

        center, scale, variances, scatter = layout.get(
            (data.center, data.scale, data.column_variances, data.scatter)
        )
        held = np.flatnonzero((mine.start <= index) & (index < mine.stop))
        # Padded as the table is, with no weight, so that k-means shares programs in the same way.
        padding = 0 if layout.by_rows else max(min(self.problem.n_padded, size) - len(index), 0)
        values = np.zeros((len(index) + padding, len(center)))
        values[held] = (rows.values[index[held] - mine.start] - center) * ((variances > 0) / scale)
        if layout.split_over_processes:
            values = layout.gather(values).sum(0)
        n_axes = len(scatter.variances)
        if self.options.init == "auto":
            n_axes = min(n_axes, max(_AUTO_AXES, 2 * self.size))
        shares = np.pad(weights[index], (0, padding))
        directions, coordinates = views(values, shares, scatter, n_axes)
        # In order along the first principal axis, k-means++ does not see the order of the rows.
        order = np.argsort(coordinates[len(LINES)], kind="stable")
        if known is not None:
            known = np.pad(known[index], (0, padding), constant_values=-1)[order]
        points: Any = coordinates[:, order], shares[order], known
        complete = len(index) == len(weights) and not layout.split_over_processes
        return Points(*points), directions, np.argsort(order)[: len(index)] if complete else None

    def _metric(self, name: str, n_clusters: int) -> NDArray[np.float64]:
        """Weigh the views: the lines, then the principal axes."""
        views = np.arange(len(self._sample[0].coordinates)) - len(LINES)
        if name in LINES:
            return (views == LINES.index(name) - len(LINES)).astype(float)
        variances = np.asarray(self.problem.data.scatter.variances)[np.maximum(views, 0)]
        used = (views >= 0) & (variances > 0)
        if self.options.init == "auto":
            used &= views < max(_AUTO_AXES, 2 * n_clusters)
        return used * np.where(used, variances, 1) ** (-0.5 if name == "half_whitened" else 0)

    def _kmeans(self, n_clusters: int) -> list[tuple[str, Partition, NDArray[np.float64]]]:
        points, count = self._sample[0], count_starts(self.options)
        plan = list(_AUTO.items())[:count] if self.options.init == "auto" else []
        plan += [("kmeans", 1)] * (count - len(plan))
        metrics = np.concatenate([[self._metric(name, n_clusters)] * runs for name, runs in plan])
        draws = np.stack(
            [
                np.random.default_rng([self.options.seed, run]).random((self.size, SEED_TRIALS))
                for run in range(len(metrics))
            ]
        )
        batch = max(_KMEANS_BATCH_ENTRIES // (len(points.weights) * self.size), 1)
        found = jax.device_get(
            program(_kmeans_runs, static_argnums=4)(
                points, metrics, draws, np.arange(self.size) < n_clusters, batch
            )
        )
        starts, first = [], 0
        for name, runs in plan:
            best = first + found.inertia[first : first + runs].argmin()
            starts.append((name, Partition(*(part[best] for part in found)), metrics[best]))
            first += runs
        return starts

    @cached_property
    def _tree(self) -> NDArray[np.float64]:
        from scipy.cluster.hierarchy import ward

        points: Any = self._sample[0]
        return np.asarray(ward(points.coordinates[len(LINES) :, points.weights > 0].T))

    def _ward(self, n_clusters: int) -> list[tuple[str, Partition, NDArray[np.float64]]]:
        from scipy.cluster.hierarchy import fcluster
        from scipy.optimize import linear_sum_assignment

        points: Any = self._sample[0]
        labels: Any = np.zeros(len(points.weights), int)
        # Cutting by merge order, not height, gives exactly K groups even when heights tie.
        ranked = np.c_[self._tree[:, :2], np.arange(len(self._tree)), self._tree[:, 3]]
        labels[points.weights > 0] = fcluster(ranked, n_clusters, "maxclust") - 1
        members = (labels == np.arange(self.size)[:, None]) * points.weights
        if points.known is not None:
            overlap = (points.known == np.arange(n_clusters)[:, None]) @ members[:n_clusters].T
            order = linear_sum_assignment(overlap, maximize=True)[1]
            labels, members[:n_clusters] = np.argsort(order)[labels], members[order]
        sizes = members.sum(1, keepdims=True)
        centers = members @ points.coordinates.T / np.where(sizes > 0, sizes, 1)
        return [("ward", Partition(labels, centers, labels[:0]), self._metric("ward", n_clusters))]

    def _extend(
        self, name: str, found: Partition, metric: NDArray[np.float64], n_clusters: int
    ) -> Start:
        points, directions, index = self._sample
        labels: Any = found.labels
        if index is None:
            layout, scaled = self.problem.layout, found.centers * metric
            offsets = np.where(
                np.arange(self.size) < n_clusters, (scaled * found.centers).sum(1), np.inf
            )
            arguments = layout.put(
                (np.einsum("pv,kv->pk", directions, scaled), offsets), EVERYWHERE
            )
            compiled = layout.compile(
                _nearest, (layout.data, EVERYWHERE, EVERYWHERE), layout.table.weights
            )
            partition = layout.get(compiled(self.problem.data, *arguments))
        else:
            partition = self.problem.pad(labels[index].astype(np.int16))
        labels = labels[points.weights > 0]
        if points.known is None:
            # Numbered by first appearance, equal partitions have equal labels.
            _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
            labels = np.argsort(np.argsort(first))[inverse]
        return Start(name, labels.tobytes(), partition)


def _kmeans_runs(
    points: Points, metrics: Array, draws: Array, live: Array, batch: int
) -> Partition:
    def run(item: tuple[Array, Array]) -> Partition:
        return kmeans(points, *item, live)

    if batch >= len(metrics):
        return jax.vmap(run)((metrics, draws))
    return jax.lax.map(run, (metrics, draws))


def _nearest(data: Data, pulls: Array, offsets: Array) -> Array:
    distances = offsets[:, None] - 2 * project(data, pulls).coordinates
    return distances.argmin(0).astype(jnp.int16)
