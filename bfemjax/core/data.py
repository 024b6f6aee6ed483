"""The centred table and its total scatter S_T, factored once for all chains."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from bfemjax.core.categories import side_by_side
from bfemjax.core.linalg import divide, eigh, safe_sqrt
from bfemjax.core.rows import WHOLE_TABLE_ENTRIES, Block, Table, by_blocks


class Scatter(NamedTuple):
    """S_T and its eigenvectors. When n < p, `matrix` is an n × p factor F with S_T = FᵀF."""

    matrix: Float[Array, "rank feature"]
    axes: Float[Array, "feature rank"]
    variances: Float[Array, "rank"]
    mean_variance: Float[Array, ""]
    negligible: Float[Array, ""]

    def times(self, x: Float[Array, "feature m"], shrinkage: ArrayLike = 0.0) -> Array:
        """Multiply `x` by the shrunk S_T."""
        product = self.matrix @ x
        if self.matrix.shape[0] < self.matrix.shape[1]:
            product = self.matrix.T @ product
        return (1 - shrinkage) * product + shrinkage * self.mean_variance * x

    def solve(self, x: Float[Array, "feature m"], shrinkage: ArrayLike = 0.0) -> Array:
        """Multiply `x` by the inverse of the shrunk S_T, or its pseudo-inverse if singular."""
        return _solve(self, x, jnp.asarray(shrinkage, x.dtype))


@jax.custom_jvp
def _solve(scatter: Scatter, x: Array, shrinkage: Array) -> Array:
    ridge = shrinkage * scatter.mean_variance
    spectrum = (1 - shrinkage) * scatter.variances + ridge
    coordinates = scatter.axes.T @ x
    inverse = divide(1.0, spectrum, spectrum > scatter.negligible)
    solution = scatter.axes @ (inverse[:, None] * coordinates)
    if len(spectrum) < len(x):
        outside = x - scatter.axes @ coordinates
        solution += outside * divide(1.0, ridge, ridge > scatter.negligible)
    return solution


@_solve.defjvp
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple:
    # Differentiate S x = b, not the eigenvectors, which have no derivative at ties.
    scatter, x, shrinkage = primals
    solution = _solve(*primals)
    _, change = jax.jvp(
        lambda s, rho: s.times(solution, rho), (scatter, shrinkage), (tangents[0], tangents[2])
    )
    return solution, _solve(scatter, tangents[1] - change, shrinkage)


class Data(NamedTuple):
    """What `prepare` returns. The model describes (Y − `center`) / `scale`.

    Its public fields are `center`, `scale`, `scatter.times` and `scatter.solve`.

    `total` is n, the sum of the weights; `lightest` is the least positive weight. `n_features`
    is p, which leaves out constant columns, and `max_dim` is the largest d that Y allows.
    """

    table: Table
    norms: Float[Array, "row"]
    center: Float[Array, "feature"]
    scale: Float[Array, "feature"]
    column_variances: Float[Array, "feature"]
    scatter: Scatter
    total: Float[Array, ""]
    lightest: Float[Array, ""]
    n_features: Int[Array, ""]
    max_dim: Int[Array, ""]

    def with_rows(self, Y: Float[Array, "row feature"], indicators: Array | None = None) -> "Data":
        """Return other rows, unweighted, under the same centre and scatter."""
        values = (Y - self.center) / self.scale
        total, weights = jnp.full_like(self.total, len(Y)), jnp.ones_like(values[:, 0])
        table = Table(values, weights, indicators=indicators, owners=self.table.owners)
        return self._replace(table=table, norms=(values**2).sum(1), total=total)


def prepare(
    Y: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    known_labels: ArrayLike | None = None,
    scale: bool = False,
    axis_name: str | None = None,
    categories: Sequence[ArrayLike] = (),
) -> Data:
    """Centre Y and factor its scatter.

    Args:
        Y: The n × p table. Everything later follows its dtype.
        sample_weight: How many times each row counts.
        known_labels: Each row's cluster, or −1 where it is unknown.
        scale: Whether to divide each column by its standard deviation.
        axis_name: Inside `jax.shard_map`, the mesh axis over which the rows are split.
        categories: A one-hot array for each category column, with a row of zeros for a gap.
            With these, Y may have no columns.
    """
    Y = with_a_column(Y)
    chex.assert_rank(Y, 2)
    dtype = jnp.result_type(Y, 0.0)
    weights = (
        jnp.ones(len(Y), dtype) if sample_weight is None else jnp.asarray(sample_weight, dtype)
    )
    known = None if known_labels is None else jnp.asarray(known_labels)
    chex.assert_shape([weights] if known is None else [weights, known], (len(Y),))
    indicators, owners = side_by_side(categories, len(Y)) if len(categories) else (None, None)
    table = Table(Y, weights, known, axis_name=axis_name, indicators=indicators, owners=owners)
    return summarize(table, scale, dtype)


def with_a_column(Y: ArrayLike) -> Array:
    """Give a table with no columns a constant one, which the model leaves out."""
    Y = jnp.asarray(Y)
    return jnp.zeros((len(Y), 1), Y.dtype) if Y.shape[1:] == (0,) else Y


def summarize(table: Table, scale: ArrayLike, dtype: Any) -> Data:
    """Do the work of `prepare`, keeping everything that is not row-sized in `dtype`."""
    total, center, variances = _moments(table, dtype)
    varies = variances > 0
    spread = jnp.where(scale & varies, safe_sqrt(variances), 1)
    table = replace(table, shift=center, factor=varies / spread)
    if table.values.size <= WHOLE_TABLE_ENTRIES:
        values = Block(table, None, table.weights).values()
        table = replace(table, values=values, shift=None, factor=None)

    return about(table, total, center, spread, variances / spread**2)


def about(table: Table, total: Array, center: Array, spread: Array, variances: Array) -> Data:
    """Factor the scatter of a table that is read as centred and scaled rows."""
    varies = variances > 0
    n_features = varies.sum()
    # With no numbers, any unit serves.
    mean_variance = divide(variances.sum(), n_features, n_features > 0) + (n_features == 0)
    scatter, norms = _factor(table, total, mean_variance)
    rank = (scatter.variances > 0).sum()
    # A subspace that spans rank-deficient data would leave the noise a variance of zero.
    max_dim = jnp.where(rank >= n_features, n_features, jnp.maximum(rank - 1, 1))
    weights = lax.stop_gradient(table.weights)
    lightest = jnp.where(weights > 0, weights, jnp.inf).min().astype(total.dtype)
    if table.axis_name:
        lightest = lax.pmin(lightest, table.axis_name)
    return Data(
        table, norms, center, spread, variances, scatter, total, lightest, n_features, max_dim
    )


def _moments(table: Table, dtype: Any) -> tuple[Array, Array, Array]:
    """Return n, the column means, and the column variances with exact zeros where constant."""
    ones = jnp.ones(table.shape[1], dtype)
    wide = replace(table, weights=table.weights.astype(dtype), shift=0 * ones, factor=ones)

    def powers(block: Block) -> tuple[tuple[Array, ...], None]:
        values = block.values()
        return (block.weights.sum(), block.weights @ values, block.weights @ values**2), None

    (total, sums, _), _ = by_blocks(wide, powers, dtype)
    (_, errors, squares), _ = by_blocks(replace(wide, shift=sums / total), powers, dtype)
    # All that is left of a constant column is the first pass's rounding error.
    variances = squares / total - (errors / total) ** 2
    return total, (sums + errors) / total, jnp.where(variances > squares / total / 2, variances, 0)


def _factor(table: Table, total: Array, mean_variance: Array) -> tuple[Scatter, Array]:
    n_rows, n_features = table.shape
    dtype = total.dtype
    wide = n_rows < n_features and table.axis_name is None
    if wide:
        values = Block(table, None, table.weights).values()
        norms = (values**2).sum(1)
        # The clipped root keeps a finite derivative at a weight of zero.
        matrix = values.astype(dtype) * safe_sqrt(table.weights / total)[:, None]
        variances, axes = eigh(matrix @ matrix.T)
    else:

        def gram(block: Block) -> tuple[Array, Array]:
            values = block.values()
            return (values.T * block.weights) @ values, (values**2).sum(1)

        matrix, norms = by_blocks(table, gram, dtype)
        matrix = matrix / total
        variances, axes = eigh(matrix)

    negligible = (
        32 * jnp.finfo(table.weights.dtype).eps * jnp.where(variances[0] > 0, variances[0], 1)
    )
    real = variances > negligible
    if wide:
        axes = matrix.T @ axes * divide(1.0, safe_sqrt(variances), real)
    return Scatter(matrix, axes, jnp.where(real, variances, 0), mean_variance, negligible), norms
