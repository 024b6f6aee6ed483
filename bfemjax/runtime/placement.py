"""Putting a table on the devices, in a shape that many tables share, so that they share programs.

A small table is padded with rows of no weight, constant columns and empty clusters, none of which
changes the fit. The model is also invariant to rotation, so a wide table runs in its principal
axes. A large table keeps its shape, and on a CPU is read in place.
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

from bfemjax.core.categories import owners_of
from bfemjax.core.data import Data, Noise, Scatter
from bfemjax.core.maximization import variance_floor
from bfemjax.core.rows import WHOLE_TABLE_ENTRIES, Table
from bfemjax.numerics.arrays import Floats, Levels, row_blocks, some
from bfemjax.runtime.devices import DeviceLayout
from bfemjax.runtime.machine import in_parallel
from bfemjax.runtime.tables import Rows, Summary, can_square, factor, weighted_only

# The axes that stand for a large table which cannot be read in place, such as a sparse one.
PROJECTED_AXES = 256
_PROJECTED_WIDTH = 2048
_LEAST_LEVELS = 64
# Up to this many rows, float32 saves less time than a second program takes to compile.
_FEW_ROWS = 1024
# A search with categories has programs for two models, so it pads K to this many at least.
LEAST_MIXED = 16
# The sizes to which K is padded. Each takes seconds to compile, so there are few.
_SIZES = (4, 8, 16, 24, 32, 48, 64, 96, 128, 192, 256)


class ProjectedRows(NamedTuple):
    """Rows in some orthonormal axes. With their whole `norms`, they give the model whose U lies
    within those axes. `basis` is None if the axes are the columns themselves."""

    coordinates: Floats
    norms: Floats
    weights: Floats
    known: NDArray[np.int32] | None
    basis: Floats | None
    levels: Levels | None = None

    def take(self, index: NDArray[np.int64]) -> "ProjectedRows":
        """Return some of the rows."""
        x, norms, weights, known, basis, levels = self
        known = None if known is None else known[index]
        return ProjectedRows(
            x[index], norms[index], weights[index], known, basis, some(levels, index)
        )

    def leading(self, count: int) -> "ProjectedRows":
        """Return the rows in their first axes."""
        basis = None if self.basis is None else self.basis[:, :count]
        return self._replace(coordinates=self.coordinates[:, :count], basis=basis)


@dataclass(frozen=True, eq=False)
class DeviceTable:
    """A table on the devices. `n_rows`, `n_padded` and `n_columns` count this process's share.

    `sizes` maps each K to the size it is padded to, where the usual sizes do not serve.
    """

    name: str
    data: Data
    layout: DeviceLayout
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

    @property
    def fits_one_core(self) -> bool:
        """Whether each core runs chains of its own. XLA spreads a large table's over them all."""
        return self.layout.lone_cpu and not self.large

    def size(self, n_clusters: int) -> int:
        """Return the number of clusters to allocate."""
        if self.sizes:
            return self.sizes.get(n_clusters, n_clusters)
        n_clusters = max(n_clusters, LEAST_MIXED) if self.n_levels else n_clusters
        return next((size for size in _SIZES if n_clusters <= size), -(-n_clusters // 32) * 32)


def buckets(counts: Iterable[int]) -> dict[int, int]:
    """Map each K to a size, so that a range of K needs few programs and wastes little."""
    sizes = {}
    size = 0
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


def shares_memory(values: Any, layout: DeviceLayout) -> bool:
    """Tell whether the devices read a large table where it lies, or from a copy on disk."""
    in_memory = isinstance(values, np.ndarray) and not isinstance(values, np.memmap)
    return layout.lone_cpu and (used_in_place(values) or not in_memory)


def used_in_place(values: Any) -> bool:
    """Tell whether JAX can take an array's memory as it is."""
    if not isinstance(values, np.ndarray):
        return False
    flags = values.flags
    dtype = values.dtype
    return flags.c_contiguous and flags.aligned and dtype.isnative and dtype.itemsize <= 8


def reduce(rows: Rows, summary: Summary, n_axes: int) -> ProjectedRows:
    """Return rows in the table's leading principal axes. Those without weight are zeros."""
    basis = summary.leading(n_axes)
    index = np.flatnonzero(rows.weights)
    projected = project_rows(rows.values, index, summary, basis)
    if len(index) < len(rows.weights):
        weighted = projected
        projected = np.zeros((len(rows.weights), projected.shape[1]))
        projected[index] = weighted
    return ProjectedRows(
        projected[:, 1:], projected[:, 0], rows.weights, rows.known, basis, rows.levels
    )


def project_rows(values: Any, index: NDArray[np.int64], summary: Summary, basis: Floats) -> Floats:
    """Return some rows' squared norms and then their coordinates, side by side."""
    projected = np.empty((len(index), 1 + basis.shape[1]))

    def visit(block: slice) -> None:
        rows = summary.standardize(values[index[block]])
        projected[block, 0] = np.einsum("ij,ij->i", rows, rows)
        projected[block, 1:] = rows @ basis

    # A few hundred rows make an efficient product, and share even a small table among the cores.
    list(in_parallel(visit, row_blocks(len(index), max(len(basis), _PROJECTED_WIDTH))))
    return projected


def place(
    rows: Rows,
    summary: Summary,
    counts: Iterable[int],
    exact: bool,
    own_noise: bool,
    dtype: Any,
    layout: DeviceLayout,
) -> DeviceTable:
    """Place a whole table.

    `exact` keeps its columns as they are, for a step that looks at them. `own_noise` says that some
    chain has a β for each cluster.
    """
    n_rows, n_columns = rows.values.shape
    per_device = int(layout.gather(np.array(-(-n_rows // layout.row_devices))).max())
    small = per_device * n_columns <= WHOLE_TABLE_ENTRIES
    if not exact and not layout.by_rows:
        if n_rows < n_columns:
            return place_projected("table", reduce(rows, summary, n_rows), summary, dtype, layout)
        if not small and getattr(rows.values, "sparse", False):
            reduced = reduce(rows, summary, max(PROJECTED_AXES, 2 * max(counts)))
            return place_projected("table", reduced, summary, dtype, layout)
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
        values = _readable(rows, summary, dtype)
        shift = summary.center
        multiplier = summary.factor
        if len(values) < shape[0]:
            values = np.pad(values, ((0, shape[0] - n_rows), (0, 0)), "edge")
        if layout.lone_cpu:
            values, lead = _aligned(values)
    reduced = ProjectedRows(values, summary.norms, rows.weights, rows.known, None, rows.levels)
    data = _data(reduced, summary, summary, _noise_norms(rows, summary, own_noise), shape, dtype)
    table = replace(
        data.table, shift=shift, factor=multiplier, axis_name=layout.row_axis, lead=lead
    )  # type: ignore[arg-type]
    sizes = buckets(counts) if exact or not small else None
    data = _put(data._replace(table=table), layout)
    return DeviceTable(
        "table", data, layout, n_rows, shape[0], n_columns, None, sizes, _n_levels(reduced)
    )


def _noise_norms(rows: Rows, summary: Summary, own_noise: bool) -> Floats | None:
    """Return each row's yᵀS⁻¹y. A common β sees only their sum, so then each gets the mean."""
    shape = summary.noise
    if shape is None:
        return None
    if not own_noise:
        return np.full(len(rows.weights), shape.mean_norm)

    def visit(block: slice) -> Floats:
        values = summary.standardize(rows.values[block])
        return shape.norms(weighted_only(values, rows.weights[block]))

    return np.concatenate(list(in_parallel(visit, row_blocks(*rows.values.shape))))


def _projected_noise_norms(rows: ProjectedRows, own: Summary, whole: Summary) -> Floats | None:
    """Return yᵀS⁻¹y inside the rows' axes, and share out the rest by their lengths outside."""
    if whole.noise is None:
        return None
    shape = whole.noise._replace(axes=own.axes, variances=own.spectrum)
    x = rows.coordinates
    outside = np.maximum(rows.norms - np.einsum("ij,ij->i", x, x), 0) + own.negligible
    rest = max(whole.noise.mean_norm - shape.mean_norm, 0)
    return np.asarray(shape.norms(x) + rest * outside / np.average(outside, weights=rows.weights))


def suits_float32(rows: ProjectedRows) -> bool:
    """Tell whether float32 would speed up chains on these rows, and resolve all their axes."""
    variances = np.average(np.square(rows.coordinates), 0, rows.weights)
    if len(rows.weights) <= _FEW_ROWS or not len(variances):
        return False
    is_resolved = variances.min() > 10 * variance_floor(np.float32) * variances.max()
    return bool(is_resolved and can_square(variances.sum(), np.float32))


def place_projected(
    name: str,
    rows: ProjectedRows,
    whole: Summary,
    dtype: Any,
    layout: DeviceLayout,
    shape: tuple[int, int] | None = None,
) -> DeviceTable:
    """Place rows that stand for the table which `whole` describes, padded to a usual `shape`."""
    x = rows.coordinates
    weights = rows.weights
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
    noise_norms = _projected_noise_norms(rows, own, whole)
    data = _put(_data(padded, own, whole, noise_norms, shape, dtype), layout)
    return DeviceTable(
        name, data, layout, len(x), shape[0], x.shape[1], rows.basis, None, _n_levels(rows)
    )


def _data(
    rows: ProjectedRows,
    own: Summary,
    whole: Summary,
    noise_norms: Floats | None,
    shape: tuple[int, int],
    dtype: Any,
) -> Data:
    """Pad a summary to `shape`. `whole` gives what belongs to all of the table's columns."""
    n_rows, width = shape
    n_columns = len(own.center)
    matrix = own.matrix
    axes = own.axes
    spectrum = own.spectrum
    if width > n_columns:
        matrix = _pad(matrix, width, width)
        spectrum = _pad(spectrum, width)
        axes = np.eye(width)
        axes[:n_columns, :n_columns] = own.axes
    known = None if rows.known is None else _pad(rows.known, n_rows)
    noise = None
    if whole.noise is not None and noise_norms is not None:
        constants: Any = whole.noise.shrinkage, whole.noise.log_det(whole.n_features)
        norms: Any = _pad(noise_norms.astype(dtype), n_rows)
        noise = Noise._make([*map(np.float64, constants), norms])
    table = Table(rows.coordinates, _pad(rows.weights.astype(dtype), n_rows), known)  # type: ignore[arg-type]
    fields: Any = (
        table if rows.levels is None else _with_levels(table, rows.levels),
        _pad(rows.norms.astype(dtype), n_rows),
        _pad(own.center, width),
        np.r_[own.scale, np.ones(width - n_columns)],
        _pad(own.variances, width),
        Scatter(matrix, axes, spectrum, whole.mean_variance, np.float64(own.negligible)),  # type: ignore[arg-type]
        np.float64(own.total),
        np.float64(own.lightest),
        np.int64(whole.n_features),
        np.int64(min(whole.max_dim, own.rank)),
        noise,
    )
    return Data(*fields)


def _n_levels(rows: ProjectedRows) -> int:
    return 0 if rows.levels is None else sum(rows.levels.sizes)


def _with_levels(table: Table, levels: Levels) -> Table:
    """Add the category columns. Each level of padding is a column of its own that no row has."""
    count = sum(levels.sizes)
    width = max(_LEAST_LEVELS, _rounded(count, ()))
    indicators: Any = _pad(levels.indicators, len(table.weights), width)
    owners = owners_of([*levels.sizes, *[1] * (width - count)])
    return replace(table, indicators=indicators, owners=owners)


def _put(data: Data, layout: DeviceLayout) -> Any:
    return jax.device_put(data) if layout.mesh is None else layout.put(data, layout.specs_of(data))


def _pad(array: NDArray[Any], *shape: int) -> NDArray[Any]:
    padded = np.zeros(shape, array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded


def _readable(rows: Rows, summary: Summary, dtype: Any) -> NDArray[Any]:
    """Return a large table in C order and a dtype that JAX takes, copying it only if needed."""
    values = rows.values
    unweighted = np.flatnonzero(rows.weights == 0)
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
    size = shape[0] * shape[1] * dtype.itemsize
    folder = tempfile.gettempdir()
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
