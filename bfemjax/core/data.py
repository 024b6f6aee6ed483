"""The centred table, its total scatter S_T, and the shape of its noise, for all chains."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from bfemjax.core.categories import side_by_side
from bfemjax.core.config import Config, default_shrinkage
from bfemjax.core.linalg import divide, eigh, invert, precise, safe_sqrt, transposed
from bfemjax.core.rows import WHOLE_TABLE_ENTRIES, Block, Table, by_blocks


class Scatter(NamedTuple):
    """S_T and its eigenvectors. When n < p, `matrix` is an n × p factor F with S_T = FᵀF."""

    matrix: Float[Array, "rank feature"]
    axes: Float[Array, "feature rank"]
    variances: Float[Array, "rank"]
    mean_variance: Float[Array, ""]
    negligible: Float[Array, ""]

    @precise
    def times(self, x: Float[Array, "feature m"], shrinkage: ArrayLike = 0.0) -> Array:
        """Multiply `x` by the shrunk S_T."""
        product = self.matrix @ x
        if self.matrix.shape[0] < self.matrix.shape[1]:
            product = self.matrix.T @ product
        return (1 - shrinkage) * product + shrinkage * self.mean_variance * x

    @precise
    def solve(self, x: Float[Array, "feature m"], shrinkage: ArrayLike = 0.0) -> Array:
        """Multiply `x` by the inverse of the shrunk S_T, or its pseudo-inverse if singular."""
        return _solve(self, x, jnp.asarray(shrinkage, x.dtype))


@jax.custom_jvp
def _solve(scatter: Scatter, x: Array, shrinkage: Array) -> Array:
    ridge = shrinkage * scatter.mean_variance
    spectrum = (1 - shrinkage) * scatter.variances + ridge
    coordinates = transposed(x.T @ scatter.axes)
    inverse = divide(1.0, spectrum, spectrum > scatter.negligible)
    solution = scatter.axes @ (inverse[:, None] * coordinates)
    if len(spectrum) < len(x):
        outside = x - scatter.axes @ coordinates
        solution += outside * divide(1.0, ridge, ridge > scatter.negligible)
    return solution


@_solve.defjvp
@precise
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple:
    # Differentiate S x = b, not the eigenvectors, which have no derivative at ties.
    scatter, x, shrinkage = primals
    solution = _solve(*primals)
    _, change = jax.jvp(
        lambda s, rho: s.times(solution, rho), (scatter, shrinkage), (tangents[0], tangents[2])
    )
    return solution, _solve(scatter, tangents[1] - change, shrinkage)


class Noise(NamedTuple):
    """The shape S of correlated noise, which is the shrunk S_T, with log det S and each yᵀS⁻¹y."""

    shrinkage: Float[Array, ""]
    log_det: Float[Array, ""]
    norms: Float[Array, "row"]


class Data(NamedTuple):
    """What `prepare` returns. The model describes (Y − `center`) / `scale`.

    Its public fields are `center`, `scale`, `scatter.times` and `scatter.solve`.

    `total` is n, the sum of the weights; `lightest` is the least positive weight. `n_features`
    is p, which leaves out constant columns, and `max_dim` is the largest d that Y allows.
    `noise` is None for isotropic noise, whose shape S is the identity.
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
    noise: Noise | None = None

    def with_rows(self, Y: Float[Array, "row feature"], indicators: Array | None = None) -> "Data":
        """Return other rows, unweighted, under the same centre and scatter."""
        values = (Y - self.center) / self.scale
        total = jnp.full_like(self.total, len(Y))
        weights = jnp.ones_like(values[:, 0])
        table = Table(values, weights, indicators=indicators, owners=self.table.owners)
        rows = self._replace(table=table, norms=(values**2).sum(1), total=total)
        if self.noise is None:
            return rows
        return rows._replace(noise=correlated_noise(rows, self.noise.shrinkage))

    def noise_times(self, x: Float[Array, "feature m"]) -> Array:
        """Multiply `x` by the noise's shape S."""
        return x if self.noise is None else self.scatter.times(x, self.noise.shrinkage)

    def noise_solve(self, x: Float[Array, "feature m"]) -> Array:
        """Multiply `x` by the inverse of the noise's shape S."""
        return x if self.noise is None else self.scatter.solve(x, self.noise.shrinkage)


def with_noise(data: Data, config: Config) -> Data:
    """Return the data under the noise that the options name.

    Correlated noise costs a product of Y with a p × p matrix, so loops call this before they start.
    """
    if config.noise == "isotropic":
        return data._replace(noise=None)
    if data.noise is not None:
        return data
    return data._replace(noise=correlated_noise(data, shrinkage_of(data, config)))


def shrinkage_of(data: Data, config: Config) -> Float[Array, ""]:
    """Return ρ, in the data's dtype."""
    shrinkage = config.shrinkage
    if shrinkage is None:
        shrinkage = default_shrinkage(data.total, data.n_features)
    return jnp.asarray(shrinkage, data.total.dtype)


@precise
def correlated_noise(data: Data, shrinkage: ArrayLike, by_row: bool = True) -> Noise:
    """Return the noise whose shape is S_T under this shrinkage.

    A common β sees only the sum of the rows' norms. Without `by_row`, each row gets their mean,
    which takes no pass over the rows.
    """
    scatter = data.scatter
    # A singular S_T gets the least ridge that makes it invertible.
    shrinkage = jnp.maximum(shrinkage, 2 * scatter.negligible / scatter.mean_variance)
    ridge = shrinkage * scatter.mean_variance
    ratios = (1 - shrinkage) * scatter.variances / ridge
    log_det = jnp.log1p(ratios).sum() + data.n_features * jnp.log(ridge)
    if not by_row:
        mean = (scatter.variances / ridge / (1 + ratios)).sum()
        return Noise(shrinkage, log_det, jnp.full_like(data.norms, mean))

    def visit(block: Block) -> tuple[None, Array]:
        columns = block.values().T.astype(log_det.dtype)
        return None, (columns * scatter.solve(columns, shrinkage)).sum(0).astype(data.norms.dtype)

    return Noise(shrinkage, log_det, by_blocks(data.table, visit, log_det.dtype)[1])


def noise_in_subspace(
    data: Data, subspace: Float[Array, "feature latent"], axes: Bool[Array, "latent"]
) -> tuple[Float[Array, "latent latent"], Float[Array, ""]]:
    """Return C⁻¹ and log det S − log det C, where C = UᵀSU is the noise's shape along x."""
    identity = jnp.eye(len(axes), dtype=subspace.dtype)
    if data.noise is None:
        return identity, jnp.zeros((), subspace.dtype)
    shrinkage = data.noise.shrinkage
    # UᵀU is written as I, so that C stays invertible when a collapsed chain has lost an axis.
    shape = (1 - shrinkage) * subspace.T @ data.scatter.times(subspace)
    inverse, log_det = invert(shape + shrinkage * data.scatter.mean_variance * identity, axes)
    return inverse, data.noise.log_det - log_det


def squared_lengths(data: Data, x: Float[Array, "latent m"], inverse: Array) -> Float[Array, "m"]:
    """Return xᵀC⁻¹x for each column of `x`. Isotropic noise is spared the product."""
    return (x * (x if data.noise is None else inverse.astype(x.dtype) @ x)).sum(0)


@precise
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
        Y: The n × p table. Everything later follows its dtype, or float32 if that is narrower.
        sample_weight: How many times each row counts. A row of weight zero may hold anything,
            even NaN, and so can pad a table.
        known_labels: Each row's cluster, or −1 where it is unknown.
        scale: Whether to divide each column by its standard deviation.
        axis_name: Inside `jax.shard_map`, the mesh axis over which the rows are split.
        categories: A one-hot array for each category column, with a row of zeros for a missing
            value. With these, Y may have no columns.
    """
    Y = with_a_column(Y)
    chex.assert_rank(Y, 2)
    if jnp.issubdtype(Y.dtype, jnp.floating) and Y.dtype.itemsize < 4:
        Y = Y.astype(jnp.float32)
    dtype = jnp.result_type(Y, 0.0)
    weights = (
        jnp.ones(len(Y), dtype) if sample_weight is None else jnp.asarray(sample_weight, dtype)
    )
    known = None if known_labels is None else jnp.asarray(known_labels)
    chex.assert_shape([weights] if known is None else [weights, known], (len(Y),))
    if sample_weight is not None:
        Y = _without_padding_values(Y.astype(dtype), weights, axis_name)
    indicators, owners = side_by_side(categories, len(Y)) if len(categories) else (None, None)
    table = Table(Y, weights, known, axis_name=axis_name, indicators=indicators, owners=owners)
    return summarize(table, scale, dtype)


def _without_padding_values(Y: Array, weights: Array, axis_name: str | None) -> Array:
    """Put zeros in the rows without weight that could overflow: 0 × ∞ would spoil each sum."""
    sizes = jnp.abs(lax.stop_gradient(Y)).max(1)
    largest = jnp.where(weights > 0, sizes, 0).max()
    if axis_name:
        largest = lax.pmax(largest, axis_name)
    # The criteria take fourth powers of a row's distance, in units of a cluster's spread.
    is_safe = (sizes <= largest * jnp.finfo(Y.dtype).max ** 0.2) & jnp.isfinite(sizes**2)
    return jnp.where((is_safe | (weights != 0))[:, None], Y, 0)


def check_known_labels(data: Data, n_clusters: int) -> None:
    """Refuse a known label that names no cluster, unless the labels are traced."""
    known = data.table.known
    if known is None or isinstance(known, jax.core.Tracer):
        return
    if (highest := np.max(known)) >= n_clusters:
        raise ValueError(
            f"known_labels has {highest}, but K = {n_clusters} has the clusters 0 to "
            f"{n_clusters - 1}. Raise K, or use −1 for unknown."
        )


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


@precise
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


@precise
def reweighted(data: Data, weights: Float[Array, "row"]) -> Data:
    """Centre the rows under other weights, and factor S_T again. The columns keep their units."""
    table = replace(data.table, weights=weights)

    def visit(block: Block) -> tuple[tuple[Array, Array], None]:
        return (block.weights.sum(), block.weights @ block.values()), None

    (total, sums), _ = by_blocks(table, visit, data.total.dtype)
    offset = sums / total
    if table.shift is None:
        table = replace(table, values=table.values - offset.astype(weights.dtype))
    else:
        table = replace(table, shift=table.shift + offset * data.scale)
    scatter, norms = _factor(table, total, data.scatter.mean_variance)
    center = data.center + offset * data.scale
    return data._replace(
        table=table, norms=norms, center=center, scatter=scatter, total=total, noise=None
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
