"""Sums over rows. Weights, row blocks and sharding all enter here and nowhere else."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

# Entries in a block of Y: enough rows for a fast product, and few enough to stay in cache.
_BLOCK_ENTRIES = 2**19
# Entries in a block of features, which every chain has its own copy of.
_FEATURE_ENTRIES = 2**18
_MIN_BLOCK_ROWS = 256
# Up to this many entries, the table is centred once and multiplied whole.
WHOLE_TABLE_ENTRIES = 2**22


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Table:
    """The rows that this device holds.

    `weights` has the dtype of all row-sized work. While `shift` is not None, `values` is the
    caller's own array, which may be a mapped file, and is standardised a block at a time.
    With `lead` set, `values` is flat and its first `lead` entries are not part of the table.
    `indicators` and `owners` are the category columns, as `core.categories` describes them.
    """

    values: Float[Array, "row feature"]
    weights: Float[Array, "row"]
    known: Int[Array, "row"] | None = None
    shift: Float[Array, "feature"] | None = None
    factor: Float[Array, "feature"] | None = None
    axis_name: str | None = field(default=None, metadata={"static": True})
    lead: int | None = field(default=None, metadata={"static": True})
    indicators: Array | None = None
    owners: Int[Array, "level"] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return len(self.weights), (self.values.size - (self.lead or 0)) // len(self.weights)


class Block(NamedTuple):
    """A run of consecutive rows."""

    table: Table
    start: Array | None
    weights: Float[Array, "row"]

    def take(self, array: Array, axis: int = -1) -> Array:
        """Cut these rows out of an array that has an axis over all the rows."""
        if self.start is None:
            return array
        return lax.dynamic_slice_in_dim(array, self.start, len(self.weights), axis % array.ndim)

    def indicators(self) -> Float[Array, "row level"]:
        """Return which levels of the category columns these rows have."""
        assert self.table.indicators is not None
        return self.take(self.table.indicators, 0).astype(self.weights.dtype)

    def values(self) -> Float[Array, "row feature"]:
        """Return these rows of Y, centred and scaled."""
        table = self.table
        if table.lead is None:
            values = self.take(table.values, 0)
        else:
            n_rows = len(self.weights)
            n_features = table.shape[1]
            first = table.lead + (0 if self.start is None else self.start * n_features)
            values = lax.dynamic_slice_in_dim(table.values, first, n_rows * n_features)
            values = values.reshape(n_rows, n_features)
        if table.shift is None or table.factor is None:
            return values
        # Wider values are centred before they are rounded, so that an offset costs no digits.
        dtype = self.weights.dtype
        wide = dtype if values.dtype == dtype else table.shift.dtype
        return (values - table.shift.astype(wide)).astype(dtype) * table.factor.astype(dtype)


def by_blocks(
    table: Table,
    visit: Callable[[Block], tuple[Any, Any]],
    dtype: Any,
    width: int | None = None,
) -> tuple[Any, Any]:
    """Call `visit` on every block of rows.

    `visit` returns two pytrees: sums, which are added in `dtype` over blocks and devices, and
    arrays whose last axis is the block's rows, which are joined. `width` is the number of
    entries that `visit` makes for each row, if it does not read Y itself.
    """
    n_rows, n_features = table.shape
    if width is None:
        size = n_rows if table.shift is None else _BLOCK_ENTRIES // n_features
    else:
        size = _FEATURE_ENTRIES // width
    size = max(size, _MIN_BLOCK_ROWS)
    if size >= n_rows:
        sums, per_row = visit(Block(table, None, table.weights))
        sums = jax.tree.map(lambda part: part.astype(dtype), sums)
    else:
        # Even blocks, since the last is padded to the others' size.
        sums, per_row = _over_blocks(table, visit, dtype, -(-n_rows // -(-n_rows // size)))
    return (lax.psum(sums, table.axis_name) if table.axis_name else sums), per_row


def _over_blocks(
    table: Table, visit: Callable[[Block], tuple[Any, Any]], dtype: Any, size: int
) -> tuple[Any, Any]:
    n_rows = len(table.weights)

    def visit_at(first: Array) -> tuple[Array, Any, Any]:
        # The last block steps back to keep its size; rows seen twice get no weight.
        start = jnp.minimum(first, n_rows - size)
        weights = lax.dynamic_slice_in_dim(table.weights, start, size)
        weights = jnp.where(start + jnp.arange(size) >= first, weights, 0)
        return start, *visit(Block(table, start, weights))

    def add(index: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        start, sums, per_row = visit_at(index * size)
        return (
            jax.tree.map(lambda total, part: total + part.astype(dtype), carry[0], sums),
            jax.tree.map(
                lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, -1),
                carry[1],
                per_row,
            ),
        )

    _, sums, per_row = jax.eval_shape(visit_at, 0)
    empty = (
        jax.tree.map(lambda part: jnp.zeros(part.shape, dtype), sums),
        jax.tree.map(lambda part: jnp.zeros((*part.shape[:-1], n_rows), part.dtype), per_row),
    )
    return lax.fori_loop(0, -(-n_rows // size), add, empty)
