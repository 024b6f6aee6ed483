"""Limits on size, and how many lanes fit in memory at once."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from numpy.typing import NDArray

from bfemjax.core.loop import latent_size
from bfemjax.engine.devices import Layout
from bfemjax.fitting.options import Options

MAX_ROWS = 2_000_000_000
# LAPACK's eigensolver indexes its workspace of 2 m² entries with 32 bits.
MAX_RANK = 30_000
MAX_CLUSTERS = 10_000


def used_in_place(values: NDArray[Any]) -> bool:
    """Tell whether a large table can be read where it lies."""
    flags, dtype = values.flags, values.dtype
    return flags.c_contiguous and flags.aligned and dtype.isnative and dtype.itemsize <= 8


def default_budget(values: NDArray[Any]) -> float:
    """Return the bytes that running lanes may take, so the peak stays under twice Y plus 1 GB."""
    if isinstance(values, np.memmap):
        return 1e9
    return 3e8 + 0.75 * values.nbytes * used_in_place(values)


def lane_bytes(n_rows: int, n_features: int, n_clusters: int, options: Options) -> int:
    """Estimate one running lane's memory: copies of τ and x, of H and U, and of Σ."""
    d = latent_size(n_clusters, min(n_rows, n_features), options.config(n_clusters))
    by_rows = n_rows * (3 * n_clusters + d + 4) * options.dtype.itemsize
    by_block = min(n_rows * d * d, 2**19) + 256 * d * d
    return int(by_rows + 8 * (by_block + 12 * n_features * n_clusters + 24 * n_clusters * d * d))


def available_bytes() -> int:
    """Return the free memory, within a container's limit if there is one."""
    available = int(psutil.virtual_memory().available)
    with suppress(OSError, ValueError):
        available = min(available, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return available


def check_size(values: NDArray[Any], n_fitted: int, options: Options, layout: Layout) -> None:
    """Refuse work that is past a limit or cannot fit in memory, before anything is allocated."""
    (n_rows, n_features), n_clusters = values.shape, options.n_clusters[-1]
    rank = n_features if layout.by_rows else min(n_fitted, n_features)
    for size, limit, what in (
        (n_rows, MAX_ROWS, "rows"),
        (rank, MAX_RANK, "for the smaller of the rows fitted and the columns"),
        (n_clusters, MAX_CLUSTERS, "clusters"),
    ):
        if size > limit:
            raise ValueError(f"The limit is {limit:,} {what}, and this job has {size:,}.")

    in_place = (
        (used_in_place(values) or isinstance(values, np.memmap))
        and n_fitted == n_rows
        and not layout.by_rows
    )
    parts = {
        "a copy of Y": 0 if in_place else n_fitted * n_features * values.dtype.itemsize,
        "the scatter matrix": 5 * 8 * rank * n_features,
        "one chain": lane_bytes(n_fitted, n_features, n_clusters, options),
        "the result": 8 * n_rows * (n_clusters + 3),
    }
    needed, available = sum(parts.values()), available_bytes()
    if needed > available:
        largest = max(parts, key=parts.__getitem__)
        raise MemoryError(
            f"Fitting {n_rows:,} × {n_features:,} with K = {n_clusters} needs about "
            f"{needed / 1e9:,.1f} GB of memory, most of it for {largest}, but "
            f"{available / 1e9:,.1f}"
            ' GB is free. Use subsample=, dtype="float32", a memory-mapped .npy or a smaller K.'
        )
