"""k-means in NumPy, many runs at once. It follows `core.starts.kmeans`, and compiles nothing."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.core.starts import LLOYD_TOLERANCE, SEED_TRIALS
from bfemjax.numerics.arrays import Floats
from bfemjax.numerics.partitions import Labels

_MAX_ITER = 100
_BATCH_ENTRIES = 2**22


class WeightedRows(NamedTuple):
    """Weighted points, a row each. `known` holds a cluster for some, and −1 for the rest."""

    coordinates: Floats
    weights: Floats
    known: NDArray[np.int32] | None = None


class KMeansRun(NamedTuple):
    """The result of one run. Each label names the nearest centre."""

    labels: Labels
    centers: Floats
    inertia: float


def kmeans(points: WeightedRows, n_clusters: int, seed: int, runs: range) -> list[KMeansRun]:
    """Run k-means from k-means++ once for each number in `runs`, which with `seed` fixes it."""
    draws = np.stack(
        [np.random.default_rng([seed, run]).random((n_clusters, SEED_TRIALS)) for run in runs]
    )
    size = max(_BATCH_ENTRIES // (len(points.weights) * n_clusters), 1)
    batches = (draws[first : first + size] for first in range(0, len(draws), size))
    return [found for batch in batches for found in lloyd(points, _seed(points, batch))]


def best_kmeans(points: WeightedRows, n_clusters: int, seed: int, runs: int) -> Labels:
    """Return the labels of the tightest of several runs."""
    return min(kmeans(points, n_clusters, seed, range(runs)), key=lambda run: run.inertia).labels


def lloyd(points: WeightedRows, centers: Floats) -> list[KMeansRun]:
    """Iterate from each set of centres, runs × clusters × axes, until it stops improving."""
    x, weights, known = points
    spread = weights @ np.einsum("ij,ij->i", x, x)
    clusters = np.arange(centers.shape[1])[:, None]
    ones = np.ones(len(x), x.dtype)
    columns = np.vstack([-2 * x.T, ones])
    weighted = np.c_[x, ones] * weights[:, None]
    active = np.arange(len(centers))
    last = np.full(len(centers), np.inf)
    found: dict[int, KMeansRun] = {}
    for count in range(1, _MAX_ITER + 1):
        rows = np.concatenate([centers, (centers**2).sum(2, keepdims=True)], axis=2)
        distances = (rows.reshape(-1, len(columns)) @ columns).reshape(*centers.shape[:2], -1)
        if known is not None:
            distances[:, (known >= 0) & (known != clusters)] = np.inf
        nearest = distances.min(1)
        inertia = nearest @ weights + spread
        going = (last - inertia > LLOYD_TOLERANCE * inertia) & (count < _MAX_ITER)
        for run in np.flatnonzero(~going):
            found[active[run]] = KMeansRun(distances[run].argmin(0), centers[run], inertia[run])
        if not going.any():
            break
        members = (distances == nearest[:, None])[going]
        if np.count_nonzero(members) > len(members) * len(x):
            members = distances[going].argmin(1)[:, None] == clusters
        sums = (members.reshape(-1, len(x)) @ weighted).reshape(*members.shape[:2], -1)
        centers = np.divide(
            sums[..., :-1], sums[..., -1:], centers[going], where=sums[..., -1:] > 0
        )
        active = active[going]
        last = inertia[going]
    return [found[run] for run in sorted(found)]


def _seed(points: WeightedRows, draws: Floats) -> Floats:
    """Draw centres by greedy k-means++. A cluster with known rows starts at their mean."""
    x, weights, known = points
    norms = np.einsum("ij,ij->i", x, x)
    runs = np.arange(len(draws))
    nearest = np.full((len(draws), len(x)), np.inf, x.dtype)
    centers = []
    for cluster, draw in enumerate(draws.swapaxes(0, 1)):
        # Inverting the cumulative weight treats a weight of two like two copies of the row.
        mass = np.cumsum(weights * (nearest if cluster else np.ones_like(nearest)), axis=1)
        rows = [np.searchsorted(m, u * m[-1], "right") for m, u in zip(mass, draw, strict=True)]
        trials = x[np.minimum(rows, len(x) - 1)]
        if known is not None and (shares := (known == cluster) * weights).any():
            trials[:] = shares @ x / shares.sum()
        products = (trials.reshape(-1, x.shape[1]) @ x.T).reshape(*draw.shape, -1)
        distances = norms - 2 * products + (trials**2).sum(2, keepdims=True)
        distances = np.minimum(np.maximum(distances, 0), nearest[:, None])
        best = (distances @ weights).argmin(1) if cluster else 0 * runs
        nearest = distances[runs, best]
        centers.append(trials[runs, best])
    return np.stack(centers, axis=1)
