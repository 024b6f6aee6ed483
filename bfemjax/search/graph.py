"""The nearest-neighbour graph, and the axes in which neighbours are sought."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.numerics.arrays import Floats, row_blocks, squared_distances
from bfemjax.numerics.discriminant import fisher_axes
from bfemjax.numerics.partitions import Labels, by_appearance
from bfemjax.runtime.machine import in_parallel
from bfemjax.search.tuning import TUNING

# A weak edge between every pair, as a share of the mean degree, keeps the graph connected.
_UNIFORM = 0.01
# Up to this many points, a dense eigensolver is quicker than loading a sparse one.
_DENSE_POINTS = 300
_BLOCK_ENTRIES = 2**19
# Without a margin, rounding would choose among tied points, and so would the columns' order.
_TIE = 1e-11
_MOST_CANDIDATES = 4
# Many points are sorted into buckets of about this size, and each is listed in its nearest few.
_BUCKET_POINTS = 256
_LISTINGS = 12

# Fisher's axes are sought among this many principal ones, and a graph takes half as many.
WIDTH = 128
_GRAPH_AXES = WIDTH // 2


class Graph:
    """Edges from each of `size` points to its neighbours, with shares that sum to one."""

    def __init__(self, sources: NDArray[Any], targets: NDArray[Any], shares: Floats) -> None:
        self.sources = sources
        self.targets = targets
        self.shares = shares
        self.size = int(sources.max()) + 1
        self._embeddings: dict[int, Floats] = {}

    @cached_property
    def adjacency(self) -> Any:
        """The shares as a symmetric sparse matrix."""
        from scipy.sparse import csr_array

        half = csr_array((self.shares / 2, (self.sources, self.targets)), (self.size, self.size))
        return half + half.T

    @cached_property
    def degrees(self) -> Floats:
        """The shares of the edges that start or end at each point."""
        ends = self.sources, self.targets
        return np.asarray(sum(np.bincount(end, self.shares, self.size) for end in ends))

    def communities(self, resolution: float, seed: int) -> Labels:
        """Return the partition of high modularity that the Leiden algorithm finds."""
        from graspologic_native import leiden_csr

        edges = self.adjacency
        # In units of about one edge, rounded so that the last digits cannot settle a tie.
        strengths = (edges.data * len(self.shares)).round(6) + 1e-6
        arrays = edges.indptr.astype(np.int64), edges.indices.astype(np.int32), strengths
        found = leiden_csr(*arrays, self.size, resolution, iterations=2, seed=seed % 2**63)[1]
        return by_appearance(np.array([found[point] for point in range(self.size)]))

    def inside(self, labels: Labels) -> float:
        """Return the share of the edges that stay inside a cluster."""
        return float(self.shares @ (labels.take(self.sources) == labels.take(self.targets)))

    def cohesion(self, labels: Labels) -> float:
        """Say how far the share of edges inside clusters, e, exceeds its share by chance, c.

        Modularity, e − c, prefers many clusters, and (e − c) / (1 − c) few. This is their sum.
        """
        chance = np.square(np.bincount(labels, self.degrees) / 2).sum()
        return float((self.inside(labels) - chance) * (1 + 1 / max(1 - chance, 1e-6)))

    def information(self, labels: Labels) -> float:
        """Return KL(e ‖ c), for the shares e and c of `cohesion`, over the entropy of the sizes.

        Unlike cohesion, it keeps rising as many small groups are separated. Half a nat is added to
        the entropy, because otherwise one tiny cluster beside the rest would win.
        """
        sizes = np.bincount(labels, self.degrees) / 2
        sizes = sizes[sizes > 0]
        inside, chance = np.clip([self.inside(labels), sizes @ sizes], 1e-12, 1 - 1e-12)
        divergence = inside * np.log(inside / chance)
        divergence += (1 - inside) * np.log((1 - inside) / (1 - chance))
        return float(divergence / (0.5 - sizes @ np.log(sizes)))

    def links(self, labels: Labels) -> Floats:
        """Return the share of the edges for each pair of clusters, half of it either way."""
        size = int(labels.max()) + 1
        pairs = (labels.astype(int) * size)[self.sources] + labels[self.targets]
        links = np.bincount(pairs, self.shares, size * size).reshape(size, size)
        return np.asarray((links + links.T) / 2)

    def embedding(self, count: int) -> Floats:
        """Return the leading eigenvectors of the normalised adjacency matrix, a column each."""
        if count not in self._embeddings:
            self._embeddings[count] = self._eigenvectors(count)
        return self._embeddings[count]

    def _eigenvectors(self, count: int) -> Floats:
        n = self.size
        degrees = self.degrees
        roots = (degrees + _UNIFORM * degrees.mean()) ** -0.5
        uniform = roots * (_UNIFORM * degrees.mean() / n) ** 0.5
        edges = (2 * self.adjacency * roots * roots[:, None]).tocsr()
        if n <= max(_DENSE_POINTS, 4 * count):
            vectors = np.linalg.eigh(edges.toarray() + np.outer(uniform, uniform))[1]
            return np.asarray(vectors[:, ::-1][:, :count])

        from scipy.sparse.linalg import LinearOperator, eigsh

        operator = LinearOperator(
            (n, n), lambda v: edges @ v + uniform * (uniform @ v), dtype=float
        )
        start = np.cos(np.arange(n))
        room = max(2 * count + 1, 32)
        return np.asarray(
            eigsh(operator, count, which="LA", v0=start, ncv=room, tol=1e-4)[1][:, ::-1]
        )


def by_angle(x: Floats, weights: Floats, softness: float) -> Floats:
    """Shrink rows towards unit length, so that their direction counts for more than their norm.

    A row past twice the mean square keeps its excess, or a small, distant group would join the
    rest.
    """
    squares = np.einsum("ij,ij->i", x, x)
    mean = np.average(squares, weights=weights)
    return np.asarray(x / np.sqrt(np.minimum(squares, 2 * mean) + softness * mean)[:, None])


def neighbours(x: Floats, weights: Floats) -> Graph:
    """Join each point to its ten nearest, and to any that tie with the tenth."""
    n = len(x)
    x = x / (np.sqrt(np.einsum("ij,ij->", x, x) / len(x)) or 1)
    count = min(TUNING.neighbours, max(n // 5, 2), n - 1)
    found = in_parallel(lambda bucket: _nearest(x, bucket[0], bucket[1], count), _buckets(x))
    sources, targets = np.concatenate(list(found), axis=1)
    # A link is as strong as the lighter of its rows, so one heavy row cannot draw a community.
    shares = np.minimum(weights[sources], weights[targets]) / np.bincount(sources)[sources]
    return Graph(sources, targets, shares / shares.sum())


def _buckets(x: Floats) -> list[tuple[NDArray[np.int64], NDArray[np.int64]]]:
    """Return buckets of points, each with the points among which its neighbours are sought."""
    all_points = np.arange(len(x))
    if len(x) <= 2 * _LISTINGS * _BUCKET_POINTS:
        return [
            (all_points[block], all_points) for block in row_blocks(len(x), 1, 4 * _BUCKET_POINTS)
        ]
    points: Any = x.astype(np.float32)
    centers = points[::_BUCKET_POINTS]
    for _ in range(2):
        homes = squared_distances(points, centers).argmin(1)
        centers = np.array([points[homes == bucket].mean(0) for bucket in np.unique(homes)])
    distances = squared_distances(points, centers)
    homes = distances.argmin(1)
    last = min(_LISTINGS, len(centers)) - 1
    listed = (distances <= np.partition(distances, last, axis=1)[:, last, None]).T
    buckets = [
        (all_points[homes == bucket], all_points[listed[bucket]]) for bucket in np.unique(homes)
    ]
    return [(own, pool if len(pool) > _BUCKET_POINTS else all_points) for own, pool in buckets]


def _nearest(x: Floats, own: NDArray[np.int64], pool: NDArray[np.int64], count: int) -> Any:
    """Return the sources and targets of edges from some points to their nearest in a pool."""
    rows = x[pool] - x[own].mean(0)
    places = np.searchsorted(pool, own)
    # float32 is quicker, but blurs the points of a cluster that is tight and far from the centre.
    pairs = _candidates(rows, places, count, np.float32, _MOST_CANDIDATES * count)
    sources, targets = pairs if pairs.size else _candidates(rows, places, count, float, len(pool))
    squares = np.empty(len(sources))
    for part in row_blocks(len(sources), 16 * x.shape[1]):
        steps = rows.take(places[sources[part]], 0) - rows.take(targets[part], 0)
        squares[part] = np.einsum("ij,ij->i", steps, steps)
    ranked = squares[np.lexsort((squares, sources))]
    tenth = ranked[np.searchsorted(sources, np.arange(len(own))) + count - 1]
    kept = squares <= tenth[sources] + _TIE
    return np.array([own[sources[kept]], pool[targets[kept]]])


def _candidates(
    x: Floats, own: NDArray[np.int64], count: int, dtype: Any, most: int
) -> NDArray[np.int64]:
    """Return pairs that include some points' nearest, or none if there are over `most` a point."""
    n = len(x)
    norms = np.einsum("ij,ij->i", x, x)
    # The least of each fold of a row bounds its tenth nearest, at a fraction of a partition's cost.
    folds = max(int((n * count) ** 0.5), count + 1)
    width = -(-n // folds) * folds
    left = np.c_[x[own], norms[own], np.ones(len(own))].astype(dtype)
    right = np.zeros((left.shape[1], width), dtype)
    right[:, :n] = np.vstack([-2 * x.T, np.ones(n), norms])
    right[-1, n:] = 1e30
    # A square errs by at most this times both norms, and a point's norm bounds its neighbour's.
    rounding = 2 * len(right) * np.finfo(dtype).eps
    found = []
    for block in row_blocks(len(own), width, _BLOCK_ENTRIES):
        squares = left[block] @ right
        squares[np.arange(len(squares)), own[block]] = np.inf
        least = squares.reshape(len(squares), -1, folds).min(1)
        bounds = np.partition(least, count - 1)[:, count - 1]
        bounds += rounding * (3 * norms[own[block]] + 2 * np.abs(bounds)) + _TIE
        near = np.flatnonzero(squares <= bounds[:, None])
        if len(near) > most * len(squares):
            return np.zeros((2, 0), int)
        found.append(block.start * width + near)
    return np.array(np.divmod(np.concatenate(found), width))


def link(x: Floats, weights: Floats) -> Graph:
    """Return the nearest-neighbour graph of rows in their first axes.

    In many dimensions the rows near the centre are neighbours of all others, so rows are shrunk
    towards unit length. In few dimensions the norm matters, as when one ring lies inside another.
    """
    x = x[:, :_GRAPH_AXES]
    softness = (TUNING.few_axes / participation_ratio(x, weights)) ** 2 + 0.1
    return neighbours(by_angle(x, weights, softness), weights)


def participation_ratio(x: Floats, weights: Floats) -> float:
    """Return the effective number of axes over which centred rows spread."""
    variances = weights @ np.square(x)
    return float(variances.sum() ** 2 / (variances @ variances))


def discriminant_coordinates(x: Floats, weights: Floats, components: Labels) -> Floats:
    """Return centred rows in Fisher's axes for some components, the most discriminative first.

    Each axis has unit variance within components, and is then multiplied by the root of the share
    of its variance that lies between them, so that an axis of noise has little weight.
    """
    from scipy.sparse import csr_array

    # With more axes than the rows can bear, any components could be told apart.
    x = x[:, : np.clip(len(x) // TUNING.rows_per_axis, 2, WIDTH)]
    shares = weights / weights.sum()
    members = csr_array((shares, (components, np.arange(len(x)))))
    between = members @ x / np.sqrt(members.sum(1))[:, None]
    total = (x.T * shares) @ x
    within = total - between.T @ between
    within += (within.trace() / _GRAPH_AXES + 1e-10 * total.trace()) * np.eye(len(within))
    axes, ratios = fisher_axes(between.T @ between, within)
    ratios = ratios[:_GRAPH_AXES].clip(1e-9)
    return np.asarray(x @ (axes[:, :_GRAPH_AXES] * np.sqrt(ratios / (1 + ratios))))
