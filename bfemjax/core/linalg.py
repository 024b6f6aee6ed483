"""Factorisations whose derivatives stay finite at tied and zero eigenvalues.

LAPACK gets one matrix at a time. On CPU, jaxlib spreads a batch over XLA's thread pool and waits
for it from inside that pool, so as many such calls at once as there are cores hang for good.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Bool, Float

# Up to this size, elimination in XLA is faster than a call to LAPACK for each matrix.
_MAX_ELIMINATED = 16


def _one_at_a_time(function: Callable[..., Any], *matrices: Array) -> Any:
    return lax.platform_dependent(*matrices, cpu=sequential_vmap(function), default=function)


def divide(numerator: Array | float, denominator: Array, where: Array) -> Array:
    """Divide where `where` holds and give 0 elsewhere, with a finite derivative."""
    return jnp.where(where, numerator / jnp.where(where, denominator, 1), 0)


def safe_log(x: Array) -> Array:
    """Return log x, or 0 where x is 0: for terms that x itself multiplies."""
    return jnp.log(jnp.where(x > 0, x, 1))


def safe_sqrt(x: Array) -> Array:
    """Return √x, with derivative 0 at 0."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def _inverse_gaps(values: Array) -> Array:
    # Tied vectors can turn freely within their span, so that turn gets no derivative.
    gaps = values[None, :] - values[:, None]
    resolved = jnp.abs(gaps) > 64 * jnp.finfo(values.dtype).eps * jnp.abs(values).max()
    return divide(1.0, gaps, resolved)


@jax.custom_jvp
def eigh(matrix: Float[Array, "m m"]) -> tuple[Float[Array, "m"], Float[Array, "m m"]]:
    """Return a symmetric matrix's eigenvalues and eigenvectors, largest first."""
    values, vectors = _one_at_a_time(lambda a: tuple(jnp.linalg.eigh(a)), matrix)
    return values[::-1], vectors[:, ::-1]


@eigh.defjvp
def _eigh_jvp(primals: tuple, tangents: tuple) -> tuple:
    values, vectors = eigh(*primals)
    change = vectors.T @ (tangents[0] + tangents[0].T) @ vectors / 2
    return (values, vectors), (jnp.diag(change), vectors @ (_inverse_gaps(values) * change))


@jax.custom_jvp
def left_singular(
    left: Float[Array, "feature cluster"], right: Float[Array, "feature cluster"]
) -> tuple[Float[Array, "feature rank"], Float[Array, "rank"]]:
    """Return the left singular vectors and values of `left @ right.T` without forming it."""

    def decompose(left: Array, right: Array) -> tuple[Array, ...]:
        triangle = jnp.linalg.qr(right, mode="r")
        return tuple(jnp.linalg.svd(left @ triangle.T, full_matrices=False)[:2])

    return _one_at_a_time(decompose, left, right)


@left_singular.defjvp
def _left_singular_jvp(primals: tuple, tangents: tuple) -> tuple:
    vectors, values = left_singular(*primals)
    # They are the eigenvectors of M = left rightᵀ right leftᵀ; `change` is dM times them.
    _, change = jax.jvp(lambda a, b: a @ (b.T @ b @ (a.T @ vectors)), primals, tangents)
    within = vectors.T @ change
    nonzero = values > 64 * jnp.finfo(values.dtype).eps * values[0]
    turn = vectors @ (_inverse_gaps(values**2) * within)
    tilt = (change - vectors @ within) * divide(1.0, values**2, nonzero)
    return (vectors, values), (turn + tilt, jnp.diag(within) * divide(0.5, values, nonzero))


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
def _orthonormalize_jvp(primals: tuple, tangents: tuple) -> tuple:
    basis, inverse = _orthonormalize(*primals)
    change = tangents[0] @ inverse
    within = basis.T @ change
    excess = jnp.tril(within, -1) - jnp.tril(within, -1).T - within
    return (basis, inverse), (change + basis @ excess, inverse @ excess)


def is_positive(
    matrices: Float[Array, "cluster latent latent"], axes: Bool[Array, "latent"]
) -> Bool[Array, "cluster"]:
    """Tell which matrices are positive definite on the live axes."""
    return jnp.isfinite(invert(lax.stop_gradient(matrices), axes)[1])


def invert(
    matrices: Float[Array, "... latent latent"], axes: Bool[Array, "latent"]
) -> tuple[Float[Array, "... latent latent"], Float[Array, "..."]]:
    """Return inverses and log-determinants on the live axes; padded axes get zeros."""
    live = jnp.outer(axes, axes)
    inverses, log_dets = _invert(
        jnp.where(live, matrices, jnp.eye(len(axes), dtype=matrices.dtype))
    )
    return jnp.where(live, inverses, 0), log_dets


@jax.custom_jvp
def _invert(matrices: Array) -> tuple[Array, Array]:
    size = matrices.shape[-1]
    if size > _MAX_ELIMINATED:
        one = jnp.vectorize(lambda a: _one_at_a_time(_by_cholesky, a), signature="(d,d)->(d,d),()")
        return one(matrices)

    def eliminate(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # The sweep operator: Gauss-Jordan elimination that keeps the matrix symmetric.
        swept, log_det = carry
        here = jnp.arange(size) == j
        row = swept[..., j, :]
        pivot = swept[..., j, j]
        row = jnp.where(here, -1, row)
        rest = jnp.where(here[:, None] | here, 0, swept)
        swept = rest - row[..., :, None] * row[..., None, :] / pivot[..., None, None]
        return swept, log_det + jnp.log(pivot)

    start = matrices, jnp.zeros(matrices.shape[:-2], matrices.dtype)
    swept, log_dets = lax.fori_loop(0, size, eliminate, start)
    return -swept, log_dets


def _by_cholesky(matrix: Array) -> tuple[Array, Array]:
    factor = lax.linalg.cholesky(matrix)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    root = lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
    return root.T @ root, 2 * jnp.log(jnp.diag(factor)).sum()


@_invert.defjvp
def _invert_jvp(primals: tuple, tangents: tuple) -> tuple:
    inverses, log_dets = _invert(*primals)
    change = tangents[0]
    return (inverses, log_dets), (-inverses @ change @ inverses, (inverses * change).sum((-2, -1)))
