"""From the user's table to prepared data on the devices."""

import tempfile
import warnings
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from bfemjax import inputs
from bfemjax.core.data import Data, summarize
from bfemjax.core.loop import latent_size
from bfemjax.core.rows import WHOLE_TABLE_ENTRIES, Table
from bfemjax.engine.devices import EVERYWHERE, Layout
from bfemjax.engine.memory import check_size, used_in_place
from bfemjax.fitting.options import Options

# Frames from a warning up to the user's call of `fit` or `select`.
USER_CODE = 4


@dataclass(frozen=True)
class Rows:
    """Checked rows on the host, with what the user gave for each."""

    values: NDArray[Any]
    names: inputs.Names
    weights: NDArray[np.float64]
    known: NDArray[np.int32] | None
    start: NDArray[Any] | None

    def take(self, index: NDArray[np.int64]) -> "Rows":
        """Return some of the rows."""
        return Rows(
            np.asarray(self.values[index]),
            self.names,
            self.weights[index],
            None if self.known is None else self.known[index],
            None if self.start is None else self.start[..., index],
        )


@dataclass(frozen=True)
class Problem:
    """The rows to fit, prepared. On the devices they are padded to `n_padded` with no weight."""

    rows: Rows
    data: Data
    n_padded: int
    layout: Layout
    options: Options

    @property
    def large(self) -> bool:
        """Whether a device's share of the table is read in blocks."""
        return self.data.table.shift is not None

    def pad(self, array: NDArray[Any]) -> NDArray[Any]:
        """Pad an array whose last axis is rows."""
        return _pad(array, self.n_padded, -1)


def check_rows(Y: Any, options: Options, layout: Layout) -> tuple[Rows, Rows]:
    """Return all the rows, and those to fit."""
    values, names = inputs.as_matrix(Y)
    n_rows, n_features = values.shape
    if n_features < 2:
        raise ValueError(
            f"Y has {'only one column' if n_features else 'no columns'}. "
            "A discriminative subspace needs at least two."
        )
    size = options.subsample or n_rows
    size = min(int(size) if isinstance(size, Integral) else round(size * n_rows), n_rows)
    check_size(values, size, options, layout)
    inputs.check_finite(values, names)

    known = start = None
    if options.known_labels is not None:
        known = inputs.as_labels(
            options.known_labels, "known_labels", n_rows, -1, options.n_clusters[0]
        )
    if not isinstance(options.init, str):
        start = inputs.as_partition(options.init, n_rows, options.n_clusters[0])
    everything = Rows(values, names, inputs.as_weights(options.sample_weight, n_rows), known, start)
    fitted = everything
    if size < n_rows:
        rng = np.random.default_rng([options.seed, layout.rank])
        fitted = everything.take(sample_rows(everything.weights, known, size, rng))
    _check_room(fitted, options, layout)
    return everything, fitted


def sample_rows(
    weights: NDArray[np.float64],
    known: NDArray[np.int32] | None,
    size: int,
    rng: np.random.Generator,
) -> NDArray[np.int64]:
    """Draw rows that have weight, in order. Known rows go first, up to half of the sample."""
    candidates = np.flatnonzero(weights)
    if len(candidates) <= size:
        return candidates
    candidates = rng.permutation(candidates)
    if known is not None:
        labelled = known[candidates] >= 0
        favoured = labelled & (np.cumsum(labelled) <= size // 2)
        candidates = candidates[np.argsort(~favoured, kind="stable")]
    return np.sort(candidates[:size])


def _check_room(rows: Rows, options: Options, layout: Layout) -> None:
    n_clusters, n_features = options.n_clusters[-1], rows.values.shape[1]
    distinct = inputs.count_distinct(rows.values, rows.weights, max(n_clusters, 2))
    distinct, total = layout.gather(np.array([distinct, rows.weights.sum()])).sum(0)
    if distinct < 2:
        raise ValueError(
            "Y has only one distinct row: all rows are equal. There is nothing to cluster."
        )
    if distinct < n_clusters:
        raise ValueError(
            f"n_clusters={n_clusters} is above the {distinct:.0f} distinct rows to fit. Lower it."
        )
    if total < max(n_clusters, 2):
        raise ValueError(
            f"sample_weight sums to {total:g}, too little for K = {n_clusters}. A weight counts "
            "copies of its row, so scale the weights to sum to about the number of rows."
        )
    if options.latent_dim and options.latent_dim > n_features:
        raise ValueError(f"latent_dim={options.latent_dim} is above Y's {n_features} columns.")
    if options.prior_mean is not None and options.prior_mean.ndim:
        rank = n_features if layout.by_rows else min(rows.values.shape)
        d = latent_size(n_clusters, rank, options.config(n_clusters))
        if len(options.n_clusters) > 1 or len(options.prior_mean) != d:
            raise ValueError(f"prior_mean must be one number, or d = {d} numbers for a single K.")


def prepare(rows: Rows, options: Options, layout: Layout) -> Problem:
    """Place the rows on the devices, centre them and factor their scatter."""
    per_device = layout.gather(np.array(-(-len(rows.values) // layout.row_devices))).max()
    n_padded = int(per_device) * layout.row_devices
    if not layout.by_rows and n_padded >= rows.values.shape[1]:
        # Small tables of about the same length, such as a validation's folds, share programs.
        unit = max(128, 2 ** (n_padded.bit_length() - 5))
        rounded = -(-n_padded // unit) * unit
        n_padded = rounded if rounded * rows.values.shape[1] <= WHOLE_TABLE_ENTRIES else n_padded
    values, lead = _pad(_readable(rows.values), n_padded, 0), None
    if values.size > WHOLE_TABLE_ENTRIES and layout.mesh is None and jax.default_backend() == "cpu":
        values, lead = _aligned(values)
    known = None if rows.known is None else _pad(rows.known, n_padded, 0)
    weights = _pad(rows.weights.astype(options.dtype), n_padded, 0)
    table = Table(values, weights, known, axis_name=layout.row_axis, lead=lead)  # type: ignore[arg-type]
    table = jax.device_put(table) if layout.mesh is None else layout.put(table, layout.table)
    compiled = layout.compile(_summarize, (layout.table, EVERYWHERE), layout.data)
    data = compiled(table, layout.put(np.bool_(options.scale), EVERYWHERE))
    if data.table.values is None:
        data = data._replace(table=replace(data.table, values=table.values))
    _review(data, rows.names, options)
    return Problem(rows, data, n_padded, layout, options)


def _summarize(table: Table, scale: jax.Array) -> Data:
    data = summarize(table, scale, jnp.float64)
    if data.table.shift is None:
        return data
    # Returning the caller's own array would copy it.
    return data._replace(table=replace(data.table, values=None))  # type: ignore[arg-type]


def _readable(values: NDArray[Any]) -> NDArray[Any]:
    """Return values in C order and a dtype that JAX takes, copying large ones only if needed."""
    if values.size <= WHOLE_TABLE_ENTRIES:
        return np.ascontiguousarray(values, dtype=float)
    dtype = values.dtype.newbyteorder("=") if values.dtype.itemsize <= 8 else np.dtype(float)
    if used_in_place(values) or not isinstance(values, np.memmap):
        return np.require(np.asarray(values), dtype, ["C", "A"])
    # A file may be larger than memory, so its copy is a file too.
    with tempfile.TemporaryFile() as file:
        copy = np.memmap(file, dtype, "w+", shape=values.shape)
    for rows in inputs.row_blocks(*values.shape):
        copy[rows] = values[rows]
    return np.asarray(copy)


def _aligned(values: NDArray[Any]) -> tuple[NDArray[Any], int | None]:
    """Return a view that starts on a 64-byte boundary, and how many entries early it starts.

    JAX shares a host array's memory only from such a boundary, and NumPy allocates 16 bytes past
    one. The early entries lie in the same cache line, so they are mapped, and they are never used.
    """
    lead = values.ctypes.data % 64 // values.itemsize
    if not lead:
        return values, None
    first = as_strided(values, (lead + 1,), (-values.itemsize,))[lead:]
    return as_strided(first, (lead + values.size,), (values.itemsize,), writeable=False), lead


def _pad(array: NDArray[Any], size: int, axis: int) -> NDArray[Any]:
    if array.shape[axis] == size:
        return array
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, size - array.shape[axis])
    return np.pad(array, widths) if array.ndim == 1 or axis == -1 else np.pad(array, widths, "edge")


def _review(data: Data, names: inputs.Names, options: Options) -> None:
    variances = np.asarray(data.column_variances)
    limits = np.finfo(options.dtype)
    if not float(limits.tiny) ** 0.4 < variances.sum() < float(limits.max) ** 0.4:
        raise ValueError(
            f"Y's values are too large or too small to square in {options.dtype}. Rescale them."
        )
    if constant := [inputs.column_label(names, int(j)) for j in np.flatnonzero(variances == 0)]:
        warnings.warn(
            f"The model leaves out constant column{'s' * (len(constant) > 1)} "
            f"{inputs.listing(constant)}.",
            stacklevel=USER_CODE + 1,
        )
    if options.latent_dim and options.latent_dim > (limit := int(np.asarray(data.max_dim))):
        raise ValueError(
            f"latent_dim={options.latent_dim} is above {limit}, which Y's rank allows."
        )
