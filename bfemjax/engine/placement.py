"""Putting a table on the devices, in a shape that many tables share.

A small table gets rows without weight, constant columns and empty clusters, none of which the
model sees. The model is also blind to a rotation, so a wide table runs in its principal axes.
A large table keeps its shape, and on a CPU is read where it lies.
"""

import os
import shutil
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from bfemjax.basics.blocks import Floats, row_blocks
from bfemjax.basics.levels import Levels, some
from bfemjax.core.categories import owners_of
from bfemjax.core.data import Data, Scatter
from bfemjax.core.rows import WHOLE_TABLE_ENTRIES, Table
from bfemjax.engine.devices import Layout
from bfemjax.engine.sampling import Rows
from bfemjax.engine.summary import Summary, factor, weighted_only
from bfemjax.engine.threads import in_parallel

# The axes that stand for a large table which cannot be read in place, such as a sparse one.
REDUCED_AXES = 256
_REDUCED_WIDTH = 2048
_LEAST_LEVELS = 64
# A search with categories has programs for two models, so it pads K to this many at least.
LEAST_MIXED = 16
# The sizes to which K is padded. Each takes seconds to compile, so there are few.
_SIZES = (4, 8, 16, 24, 32, 48, 64, 96, 128, 192, 256)


class Reduced(NamedTuple):
    """Rows in some orthonormal axes. With their whole `norms`, they give the model whose U lies
    within those axes. `basis` is None if the axes are the columns themselves."""

    coordinates: Floats
    norms: Floats
    weights: Floats
    known: NDArray[np.int32] | None
    basis: Floats | None
    levels: Levels | None = None

    def take(self, index: NDArray[np.int64]) -> "Reduced":
        """Return some of the rows."""
        x, norms, weights, known, basis, levels = self
        known = None if known is None else known[index]
        return Reduced(x[index], norms[index], weights[index], known, basis, some(levels, index))

    def leading(self, count: int) -> "Reduced":
        """Return the rows in their first axes."""
        basis = None if self.basis is None else self.basis[:, :count]
        return self._replace(coordinates=self.coordinates[:, :count], basis=basis)


@dataclass(frozen=True, eq=False)
class Placed:
    """A table on the devices. `n_rows`, `n_padded` and `n_columns` count this process's share.

    `sizes` maps each K to the size it is padded to, where the usual sizes do not serve.
    """

    name: str
    data: Data
    layout: Layout
    n_rows: int
    n_padded: int
    n_columns: int
    basis: Floats | None = None
    sizes: dict[int, int] | None = None
    n_levels: int = 0

    @property
    def large(self) -> bool:
        """Whether a device's share of the table is read in blocks."""
        return self.data.table.shift is not None

    def size(self, n_clusters: int) -> int:
        """Return the number of clusters to allocate."""
        if self.sizes:
            return self.sizes.get(n_clusters, n_clusters)
        n_clusters = max(n_clusters, LEAST_MIXED) if self.n_levels else n_clusters
        return next((size for size in _SIZES if n_clusters <= size), -(-n_clusters // 32) * 32)


def buckets(counts: Iterable[int]) -> dict[int, int]:
    """Map each K to a size, so that a range of K needs few programs and wastes little."""
    sizes, size = {}, 0
    for count in sorted(counts, reverse=True):
        if not size or (count < 0.6 * size and size > 5):
            size = count
        sizes[count] = size
    return sizes


def padded_shape(n_rows: int, n_columns: int) -> tuple[int, int]:
    """Round a shape up: coarsely while a product is cheap, and then by at most a half."""
    rows = _rounded(n_rows, (256, 1024, 2048))
    widths = {256: (32, 256), 1024: (32, 256), 2048: (32, 64, 256)}
    return rows, _rounded(n_columns, widths.get(rows, (8, 16, 32)))


def _rounded(count: int, steps: tuple[int, ...]) -> int:
    unit = 2 ** max(count.bit_length() - 2, 0)
    return next((step for step in steps if count <= step), -(-count // unit) * unit)


def shares_memory(values: Any, layout: Layout) -> bool:
    """Tell whether the devices read a large table where it lies, or from a copy on disk."""
    in_memory = isinstance(values, np.ndarray) and not isinstance(values, np.memmap)
    return layout.lone_cpu and (used_in_place(values) or not in_memory)


def used_in_place(values: Any) -> bool:
    """Tell whether JAX can take an array's memory as it is."""
    if not isinstance(values, np.ndarray):
        return False
    flags, dtype = values.flags, values.dtype
    return flags.c_contiguous and flags.aligned and dtype.isnative and dtype.itemsize <= 8


def reduce(rows: Rows, summary: Summary, n_axes: int) -> Reduced:
    """Return rows in the table's leading principal axes. Those without weight are zeros."""
    basis, index = summary.leading(n_axes), np.flatnonzero(rows.weights)
    projected = project_rows(rows.values, index, summary, basis)
    if len(index) < len(rows.weights):
        weighted, projected = projected, np.zeros((len(rows.weights), projected.shape[1]))
        projected[index] = weighted
    return Reduced(projected[:, 1:], projected[:, 0], rows.weights, rows.known, basis, rows.levels)


def project_rows(values: Any, index: NDArray[np.int64], summary: Summary, basis: Floats) -> Floats:
    """Return some rows' squared norms and then their coordinates, side by side."""
    projected = np.empty((len(index), 1 + basis.shape[1]))

    def visit(block: slice) -> None:
        rows = summary.standardize(values[index[block]])
        projected[block, 0], projected[block, 1:] = np.einsum("ij,ij->i", rows, rows), rows @ basis

    # A few hundred rows make an efficient product, and share even a small table among the cores.
    list(in_parallel(visit, row_blocks(len(index), max(len(basis), _REDUCED_WIDTH))))
    return projected


def place(
    rows: Rows, summary: Summary, counts: Iterable[int], exact: bool, dtype: Any, layout: Layout
) -> Placed:
    """Place a whole table. `exact` keeps its columns as they are, for a step that looks at them."""
    n_rows, n_columns = rows.values.shape
    per_device = int(layout.gather(np.array(-(-n_rows // layout.row_devices))).max())
    small = per_device * n_columns <= WHOLE_TABLE_ENTRIES
    if not exact and not layout.by_rows:
        if n_rows < n_columns:
            return place_reduced("table", reduce(rows, summary, n_rows), summary, dtype, layout)
        if not small and getattr(rows.values, "sparse", False):
            reduced = reduce(rows, summary, max(REDUCED_AXES, 2 * max(counts)))
            return place_reduced("table", reduced, summary, dtype, layout)
    shape = per_device * layout.row_devices, n_columns
    if small and not layout.by_rows and n_rows >= n_columns:
        shape = padded_shape(*shape)[0], n_columns if exact else padded_shape(*shape)[1]

    lead = None
    shift: Any = None
    multiplier: Any = None
    if small:
        values = weighted_only(summary.standardize(rows.values[:]), rows.weights)
        values = _pad(values.astype(dtype, copy=False), *shape)
    else:
        values, shift, multiplier = _readable(rows, summary, dtype), summary.center, summary.factor
        if len(values) < shape[0]:
            values = np.pad(values, ((0, shape[0] - n_rows), (0, 0)), "edge")
        if layout.lone_cpu:
            values, lead = _aligned(values)
    reduced = Reduced(values, summary.norms, rows.weights, rows.known, None, rows.levels)
    data = _data(reduced, summary, summary, shape, dtype)
    table = replace(
        data.table, shift=shift, factor=multiplier, axis_name=layout.row_axis, lead=lead
    )  # type: ignore[arg-type]
    sizes = buckets(counts) if exact or not small else None
    data = _put(data._replace(table=table), layout)
    return Placed(
        "table", data, layout, n_rows, shape[0], n_columns, None, sizes, _n_levels(reduced)
    )


def place_reduced(
    name: str,
    rows: Reduced,
    whole: Summary,
    dtype: Any,
    layout: Layout,
    shape: tuple[int, int] | None = None,
) -> Placed:
    """Place rows that stand for the table which `whole` describes, padded to a usual `shape`."""
    x, weights = rows.coordinates, rows.weights
    matrix = (x.T * weights) @ x / weights.sum()
    spectrum, axes, negligible = factor(matrix, dtype)
    own = replace(
        whole,
        center=np.zeros(len(matrix)),
        scale=np.ones(len(matrix)),
        variances=matrix.diagonal(),
        total=weights.sum(),
        lightest=weights[weights > 0].min(),
        matrix=matrix,
        axes=axes,
        spectrum=spectrum,
        negligible=negligible,
    )
    shape = shape or padded_shape(*x.shape)
    padded = rows._replace(coordinates=_pad(x.astype(dtype, copy=False), *shape))
    data = _put(_data(padded, own, whole, shape, dtype), layout)
    return Placed(
        name, data, layout, len(x), shape[0], x.shape[1], rows.basis, None, _n_levels(rows)
    )


def _data(rows: Reduced, own: Summary, whole: Summary, shape: tuple[int, int], dtype: Any) -> Data:
    """Pad a summary to `shape`. `whole` gives what belongs to all of the table's columns."""
    (n_rows, width), n_columns = shape, len(own.center)
    matrix, axes, spectrum = own.matrix, own.axes, own.spectrum
    if width > n_columns:
        matrix, spectrum, axes = _pad(matrix, width, width), _pad(spectrum, width), np.eye(width)
        axes[:n_columns, :n_columns] = own.axes
    known = None if rows.known is None else _pad(rows.known, n_rows)
    # With no numbers, any unit serves.
    mean_variance = whole.variances.sum() / whole.n_features if whole.n_features else np.float64(1)
    table = Table(rows.coordinates, _pad(rows.weights.astype(dtype), n_rows), known)  # type: ignore[arg-type]
    fields: Any = (
        table if rows.levels is None else _with_levels(table, rows.levels),
        _pad(rows.norms.astype(dtype), n_rows),
        _pad(own.center, width),
        np.r_[own.scale, np.ones(width - n_columns)],
        _pad(own.variances, width),
        Scatter(matrix, axes, spectrum, mean_variance, np.float64(own.negligible)),  # type: ignore[arg-type]
        np.float64(own.total),
        np.float64(own.lightest),
        np.int64(whole.n_features),
        np.int64(min(whole.max_dim, own.rank)),
    )
    return Data(*fields)


def _n_levels(rows: Reduced) -> int:
    return 0 if rows.levels is None else sum(rows.levels.sizes)


def _with_levels(table: Table, levels: Levels) -> Table:
    """Add the category columns. Each level of padding is a column of its own that no row has."""
    count = sum(levels.sizes)
    width = max(_LEAST_LEVELS, _rounded(count, ()))
    indicators: Any = _pad(levels.indicators, len(table.weights), width)
    owners = owners_of([*levels.sizes, *[1] * (width - count)])
    return replace(table, indicators=indicators, owners=owners)


def _put(data: Data, layout: Layout) -> Any:
    return jax.device_put(data) if layout.mesh is None else layout.put(data, layout.data)


def _pad(array: NDArray[Any], *shape: int) -> NDArray[Any]:
    padded = np.zeros(shape, array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded


def _readable(rows: Rows, summary: Summary, dtype: Any) -> NDArray[Any]:
    """Return a large table in C order and a dtype that JAX takes, copying it only if needed."""
    values, unweighted = rows.values, np.flatnonzero(rows.weights == 0)
    # A row without weight still passes through the products, where overflow would give NaN.
    limit = float(np.finfo(dtype).max) ** 0.2 * min(summary.variances.sum() ** 0.5, 1)
    tame = all(
        np.abs(summary.standardize(values[unweighted[block]])).max() < limit
        for block in row_blocks(len(unweighted), values.shape[1])
    )
    if tame and used_in_place(values):
        return np.asarray(values)
    kind = values.dtype.newbyteorder("=") if values.dtype.itemsize <= 8 else np.dtype(float)
    copy = blank_like(values, kind)
    for block in row_blocks(*values.shape):
        copy[block] = values[block]
    copy[unweighted] = summary.center
    return np.asarray(copy)


def blank_like(values: Any, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return room for a copy of a table. One that is not an array in memory may be larger than
    memory, so its copy is a file."""
    in_memory = isinstance(values, np.ndarray) and not isinstance(values, np.memmap)
    small = values.shape[0] * values.shape[1] <= WHOLE_TABLE_ENTRIES
    return np.empty(values.shape, dtype) if in_memory or small else _scratch(values.shape, dtype)


def _scratch(shape: tuple[int, int], dtype: np.dtype[Any]) -> NDArray[Any]:
    """Map a temporary file. Its room is claimed first, since a failed write to a map is fatal."""
    size, folder = shape[0] * shape[1] * dtype.itemsize, tempfile.gettempdir()
    try:
        if shutil.disk_usage(folder).free < size:
            raise OSError("not enough room")
        with tempfile.TemporaryFile() as file:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
            return np.memmap(file, dtype, "r+", shape=shape)
    except OSError as error:
        raise OSError(
            f"Y needs a copy of {size / 1e9:,.2f} GB in the temporary folder {folder} "
            f"({error.strerror or error}). Free some room, set TMPDIR to another folder, or save Y "
            "complete and in C order."
        ) from error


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
