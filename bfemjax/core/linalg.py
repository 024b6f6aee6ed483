"""Factorisations whose derivatives stay finite at tied and zero eigenvalues.

LAPACK gets one matrix at a time. On CPU, jaxlib spreads a batch over XLA's thread pool and waits
for it from inside that pool, so as many such calls at once as there are cores hang for good.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Bool, Float

# Up to this size, elimination in XLA is faster than a call to LAPACK for each matrix.
_MAX_ELIMINATED = 16


Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def precise(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a function's matrix products exact to their dtype. A GPU would round float32 to TF32.

    A rule for derivatives is traced after its function has returned, so it needs this too.
    """

    @functools.wraps(function)
    def wrapped(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return wrapped


@precise
def _one_at_a_time(function: Callable[..., Any], *matrices: Array) -> Any:
    return lax.platform_dependent(*matrices, cpu=sequential_vmap(function), default=function)


def transposed(product: Array) -> Array:
    """Transpose a matrix product after it is computed.

    XLA would fold the transpose into the product, whose large operand it must then copy. On a CPU
    that takes two to four times as long.
    """
    return lax.optimization_barrier(product).T


def divide(numerator: Array | float, denominator: Array, where: Array) -> Array:
    """Divide where `where` holds and give 0 elsewhere, with a finite derivative."""
    return jnp.where(where, numerator / jnp.where(where, denominator, 1), 0)


def safe_log(x: Array) -> Array:
    """Return log x, or 0 where x is 0: for terms that x itself multiplies."""
    return jnp.log(jnp.where(x > 0, x, 1))


def safe_sqrt(x: Array) -> Array:
    """Return √x, with derivative 0 at 0."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def _inverse_eigengaps(values: Array) -> Array:
    # Tied vectors can rotate freely within their span, so that rotation gets no derivative.
    eigengaps = values[None, :] - values[:, None]
    resolved = jnp.abs(eigengaps) > 64 * jnp.finfo(values.dtype).eps * jnp.abs(values).max()
    return divide(1.0, eigengaps, resolved)


@jax.custom_jvp
def eigh(matrix: Float[Array, "m m"]) -> tuple[Float[Array, "m"], Float[Array, "m m"]]:
    """Return a symmetric matrix's eigenvalues and eigenvectors, largest first."""
    values, vectors = _one_at_a_time(lambda a: tuple(jnp.linalg.eigh(a)), matrix)
    return values[::-1], vectors[:, ::-1]


@eigh.defjvp
@precise
def _eigh_jvp(primals: tuple, tangents: tuple) -> tuple:
    values, vectors = eigh(*primals)
    change = vectors.T @ (tangents[0] + tangents[0].T) @ vectors / 2
    return (values, vectors), (jnp.diag(change), vectors @ (_inverse_eigengaps(values) * change))


@jax.custom_jvp
@precise
def left_singular(
    left: Float[Array, "feature cluster"], right: Float[Array, "feature cluster"]
) -> tuple[Float[Array, "feature rank"], Float[Array, "rank"]]:
    """Return the left singular vectors and values of `left @ right.T` without forming it."""

    def directly(left: Array, right: Array) -> tuple[Array, ...]:
        triangle = jnp.linalg.qr(right, mode="r")
        return tuple(jnp.linalg.svd(left @ triangle.T, full_matrices=False)[:2])

    def by_qr(left: Array, right: Array) -> tuple[Array, ...]:
        # On a GPU, the SVD of a tall matrix builds a p × p factor. LAPACK takes this QR by itself.
        basis, triangle = jnp.linalg.qr(left)
        vectors, values = directly(triangle, right)
        return basis @ vectors, values

    return lax.platform_dependent(left, right, cpu=sequential_vmap(directly), default=by_qr)


@left_singular.defjvp
@precise
def _left_singular_jvp(primals: tuple, tangents: tuple) -> tuple:
    vectors, values = left_singular(*primals)
    # They are the eigenvectors of M = left rightᵀ right leftᵀ; `change` is dM times them.
    _, change = jax.jvp(lambda a, b: a @ (b.T @ b @ (a.T @ vectors)), primals, tangents)
    within = vectors.T @ change
    nonzero = values > 64 * jnp.finfo(values.dtype).eps * values[0]
    rotation = vectors @ (_inverse_eigengaps(values**2) * within)
    tilt = (change - vectors @ within) * divide(1.0, values**2, nonzero)
    return (vectors, values), (rotation + tilt, jnp.diag(within) * divide(0.5, values, nonzero))


def orthonormalize(columns: Float[Array, "feature latent"]) -> Float[Array, "feature latent"]:
    """Orthonormalise columns in order. Zero columns, which must come last, stay zero."""
    return _orthonormalize(columns)[0]


@jax.custom_jvp
def _orthonormalize(columns: Array) -> tuple[Array, Array]:
    """Return Q and R⁻¹ of the QR decomposition."""

    def decompose(columns: Array) -> tuple[Array, Array]:
        basis, triangle = jnp.linalg.qr(columns)
        signs = jnp.sign(jnp.diag(triangle))
        triangle = triangle * signs[:, None] + jnp.diag(1 - signs**2)
        return basis * signs, lax.linalg.triangular_solve(triangle, jnp.diag(signs**2))

    return _one_at_a_time(decompose, columns)


@_orthonormalize.defjvp
@precise
def _orthonormalize_jvp(primals: tuple, tangents: tuple) -> tuple:
    basis, inverse = _orthonormalize(*primals)
    change = tangents[0] @ inverse
    within = basis.T @ change
    excess = jnp.tril(within, -1) - jnp.tril(within, -1).T - within
    return (basis, inverse), (change + basis @ excess, inverse @ excess)


def cholesky(matrix: Float[Array, "latent latent"], axes: Bool[Array, "latent"]) -> Array:
    """Return the lower Cholesky factor on the live axes; padded axes get zeros."""
    live = jnp.outer(axes, axes)
    return _cholesky(jnp.where(live, matrix, jnp.eye(len(axes), dtype=matrix.dtype))) * live


@jax.custom_jvp
def _cholesky(matrix: Array) -> Array:
    return _one_at_a_time(_triangles, matrix)[0]


@_cholesky.defjvp
@precise
def _cholesky_jvp(primals: tuple, tangents: tuple) -> tuple:
    factor, inverse = _one_at_a_time(_triangles, *primals)
    change = inverse @ tangents[0] @ inverse.T
    return factor, factor @ (jnp.tril(change) - jnp.diag(jnp.diag(change)) / 2)


def invert(
    matrices: Float[Array, "... latent latent"], axes: Bool[Array, "latent"]
) -> tuple[Float[Array, "... latent latent"], Float[Array, "..."]]:
    """Return inverses and log-determinants on the live axes; padded axes get zeros.

    A matrix that is not positive definite gets a log-determinant that is not finite.
    """
    return as_inverses_of(matrices, *_invert(lax.stop_gradient(matrices), axes))


@jax.custom_jvp
def as_inverses_of(matrices: Array, inverses: Array, log_dets: Array) -> tuple[Array, Array]:
    """Give inverses and log-determinants that are already known the derivative that they have."""
    return inverses, log_dets


@as_inverses_of.defjvp
@precise
def _as_inverses_of_jvp(primals: tuple, tangents: tuple) -> tuple:
    inverses, log_dets = as_inverses_of(*primals)
    change = tangents[0]
    return (inverses, log_dets), (-inverses @ change @ inverses, (inverses * change).sum((-2, -1)))


@jax.jit
def _invert(matrices: Array, axes: Bool[Array, "latent"]) -> tuple[Array, Array]:
    size = len(axes)
    live = jnp.outer(axes, axes)
    matrices = jnp.where(live, matrices, jnp.eye(size, dtype=matrices.dtype))
    if size > _MAX_ELIMINATED:
        one = jnp.vectorize(lambda a: _one_at_a_time(_by_cholesky, a), signature="(d,d)->(d,d),()")
        zeros = jnp.zeros(matrices.shape[:-2], matrices.dtype)
        inverses, log_dets = lax.cond(axes.any(), one, lambda same: (same, zeros), matrices)
        return jnp.where(live, inverses, 0), log_dets

    def eliminate(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # The sweep operator: Gauss-Jordan elimination that keeps the matrix symmetric.
        swept, log_det = carry
        here = jnp.arange(size) == j
        row = lax.dynamic_index_in_dim(swept, j, -2, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, j, -1, allow_negative_indices=False)
        row = jnp.where(here, -1, row)
        rest = jnp.where(here[:, None] | here, 0, swept)
        return rest - row.mT * row * (1 / pivot), log_det + jnp.log(pivot[..., 0, 0])

    # The padding after the last live axis needs no elimination.
    n_pivots = (axes * jnp.arange(1, size + 1)).max()
    start = matrices, jnp.zeros(matrices.shape[:-2], matrices.dtype)
    swept, log_dets = lax.fori_loop(0, n_pivots, eliminate, start)
    return jnp.where(live, -swept, 0), log_dets


def _triangles(matrix: Array) -> tuple[Array, Array]:
    """Return the lower Cholesky factor and its inverse."""
    factor = lax.linalg.cholesky(matrix)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return factor, lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


def _by_cholesky(matrix: Array) -> tuple[Array, Array]:
    factor, root = _triangles(matrix)
    return root.T @ root, 2 * jnp.log(jnp.diag(factor)).sum()
