"""Limits on size, and how many lanes fit in memory at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bfemjax.core import Config
from bfemjax.core.loop import exceeds_fisher
from bfemjax.engine.devices import Layout
from bfemjax.engine.limits import available_bytes, device_bytes
from bfemjax.engine.placement import REDUCED_AXES, shares_memory, used_in_place
from bfemjax.engine.programs import default_device

MAX_ROWS = 2_000_000_000
# LAPACK's eigensolver indexes its workspace of 2 m² entries with 32 bits.
MAX_RANK = 30_000
MAX_CLUSTERS = 10_000
MAX_COUNTS = 500


def default_budget(values: Any) -> float:
    """Return the bytes that running lanes may take, so the peak stays under twice Y plus 1 GB."""
    if isinstance(values, np.memmap):
        return 1e9
    return 3e8 + (0.75 * values.nbytes if used_in_place(values) else 0)


def lane_bytes(n_rows: int, n_features: int, n_clusters: int, config: Config, dtype: Any) -> int:
    """Estimate one running lane's memory: copies of τ and x, of H and U, and of Σ."""
    d = config.latent_dim or n_clusters - 1
    d = min(d if exceeds_fisher(config) else min(d, n_clusters - 1), n_rows, n_features)
    by_rows = n_rows * (3 * n_clusters + d + 4) * dtype.itemsize
    by_block = min(n_rows * d * d, 2**19) + 256 * d * d
    return int(by_rows + 8 * (by_block + 12 * n_features * n_clusters + 24 * n_clusters * d * d))


def check_size(
    values: Any, n_fitted: int, counts: Sequence[int], config: Config, dtype: Any, layout: Layout
) -> None:
    """Refuse work that is past a limit or cannot fit in memory, before anything is allocated."""
    (n_rows, n_features), n_clusters = values.shape, max(counts)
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
        copy = 3 * 8 * n_rows * min(REDUCED_AXES, n_features)
    elif shares_memory(values, layout) and n_fitted == n_rows:
        copy = 0
    elif layout.mesh is not None and not layout.by_rows:
        copy *= len(layout.mesh.local_devices)
    parts = {
        "a copy of Y": copy,
        "the scatter matrix": 5 * 8 * rank * (rank if sparse else n_features),
        "one chain": lane_bytes(n_fitted, n_features, n_clusters, config, dtype),
        "the result": 8 * n_rows * (2 * n_clusters + len(counts)),
    }
    job = f"Fitting {n_rows:,} × {n_features:,} with K = {n_clusters}"
    _check_room(job, parts, "memory", available_bytes())
    if layout.mesh is None:
        held = {name: parts[name] for name in ("a copy of Y", "one chain")}
        _check_room(job, held, "the device's memory", device_bytes(default_device()))


def _check_room(job: str, parts: dict[str, int], place: str, available: float) -> None:
    if (needed := sum(parts.values())) > available:
        raise MemoryError(
            f"{job} needs about {needed / 1e9:,.1f} GB of {place}, most of it for "
            f"{max(parts, key=parts.__getitem__)}, but {available / 1e9:,.1f} GB is free. "
            'Use subsample=, dtype="float32", a memory-mapped .npy or a smaller K.'
        )
