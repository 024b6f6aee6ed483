"""Gradients through a converged chain, by the implicit function theorem.

At a fixed point s = step(s, θ), the derivative solves (I − ∂step/∂s) ds = ∂step/∂θ dθ. That takes
products with one step's Jacobian, and none of the iterations that led there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from jaxtyping import Array

from bfemjax.core.config import Config
from bfemjax.core.data import Data, with_noise
from bfemjax.core.linalg import divide, precise
from bfemjax.core.loop import choose, iterate, step, with_fixed_prior
from bfemjax.core.state import State, Status
from bfemjax.core.variational import bound

_MOVING = (
    "memberships", "entropy", "between", "subspace", "statistics", "mixture", "posterior", "prior",
    "elbo", "categories",
)  # fmt: skip
# The linear solve keeps this many directions, and tries at most this many.
_BASIS = 20
_MAX_PRODUCTS = 100
# The largest estimated relative error of the derivative at which a chain counts as converged.
_DERIVATIVE_ERROR = 1e-4


@jax.jit
@precise
def converge(data: Data, state: State, config: Config) -> State:
    """Run a chain to its fixed point, and give the result that point's derivative.

    The bound levels off long before the parameters do, so this may take more iterations than
    `run`, and it continues a chain that `run` left as converged. It reports `Status.CONVERGED` only
    where the derivative is accurate too.

    The start gets no gradient. A chain that ends at `Status.MAX_ITER` is differentiated as if it
    had converged there, and one that collapsed gets zeros. Call `restart` first to continue
    either, or when the rows have changed.

    Raises:
        ValueError: When it is differentiated with `f_step="likelihood"`.
    """
    data = with_noise(data, config)
    final = _run_to_fixed_point(*lax.stop_gradient((data, state, config)))
    if config.f_step == "likelihood":
        data, config = _without_derivative((data, config))
    inputs = data, config
    data, config = choose(final.status == Status.COLLAPSED, lax.stop_gradient(inputs), inputs)

    # The unknown is a change of the state, with each part in units of its own size.
    flat, unravel = ravel_pytree(_moving(final))
    units = _units(final)

    def moved(change: Array) -> State:
        return final._replace(**unravel(flat + units * change))

    def residual(change: Array) -> Array:
        # The stopping rule has no derivative and is slow to compile, so this is not `step`.
        after = iterate(data, with_fixed_prior(moved(change), config), config)
        after = after._replace(elbo=bound(data, after, config))
        return change - (ravel_pytree(_moving(after))[0] - flat) / units

    return moved(lax.custom_root(residual, jnp.zeros_like(flat), lambda _, zero: zero, _solve))


def _run_to_fixed_point(data: Data, state: State, config: Config) -> State:
    """Iterate until the stopping rule holds and the parameters have settled too.

    If steps of length δ shrink at the rate ρ, the fixed point is δ / (1 − ρ) away. The derivative
    divides by 1 − ρ once more, so its relative error is about δ / (1 − ρ)².
    """
    rounding = 30 * jnp.finfo(state.elbo.dtype).eps

    def resumed(state: State, is_settled: ArrayLike) -> State:
        unfinished = jnp.where(state.n_iter < config.max_iter, Status.RUNNING, Status.MAX_ITER)
        goes_on = (state.status == Status.CONVERGED) & ~jnp.asarray(is_settled)
        return state._replace(status=jnp.where(goes_on, unfinished.astype(jnp.int32), state.status))

    def advance(carry: tuple[State, Array]) -> tuple[State, Array]:
        old, last_length = carry
        new = step(data, old, config)
        length = _step_length(old, new)
        rate = jnp.minimum(length / last_length, 1)
        is_settled = (length < _DERIVATIVE_ERROR * (1 - rate) ** 2) | (length < rounding)
        return resumed(new, is_settled), length

    start = resumed(state, False), jnp.zeros_like(state.elbo)
    return lax.while_loop(lambda carry: carry[0].status == Status.RUNNING, advance, start)[0]


def _step_length(old: State, new: State) -> Array:
    """Return the relative change of the clusters' means, their proportions and q(μ)."""

    def parts(state: State) -> tuple[Array, ...]:
        return state.between, state.mixture.proportions, state.subspace @ state.posterior.means.T

    squares = jnp.zeros_like(new.elbo)
    for before, after in zip(parts(old), parts(new), strict=True):
        size = (after**2).sum()
        squares += divide(((after - before) ** 2).sum(), size, size > 0)
    return jnp.sqrt(squares)


@jax.custom_jvp
def _without_derivative(inputs: Any) -> Any:
    return inputs


@_without_derivative.defjvp
def _refuse(primals: tuple, tangents: tuple) -> tuple:
    raise ValueError(
        'converge cannot be differentiated with f_step="likelihood": at its fixed point that step '
        "returns the subspace that it was given, whatever the data. Use unroll, or a Fisher step."
    )


def _moving(state: State) -> dict[str, Any]:
    return {name: getattr(state, name) for name in _MOVING}


def _units(state: State) -> Array:
    """Return, for each entry of the moving parts, the largest magnitude in its part."""
    # A padded cluster's variance is at the floor, and its precision would dwarf the others.
    precisions = state.mixture.precisions * state.live.clusters[:, None, None]
    parts = _moving(state._replace(mixture=state.mixture._replace(precisions=precisions)))
    sizes = [part.size for part in jax.tree.leaves(parts)]
    owners = jnp.repeat(jnp.arange(len(sizes)), np.array(sizes), total_repeat_length=sum(sizes))
    largest = jax.ops.segment_max(jnp.abs(ravel_pytree(parts)[0]), owners, len(sizes))
    return jnp.where(jnp.isfinite(largest) & (largest > 0), largest, 1)[owners]


def _solve(matrix: Callable[[Array], Array], target: Array) -> Array:
    """Solve a linear system, in a way that reverse mode can transpose."""
    return lax.custom_linear_solve(matrix, target, _least_residual, _least_residual)


class _Search(NamedTuple):
    """A solution so far, and the latest directions with their orthonormal images."""

    solution: Array
    residual: Array
    directions: Array
    images: Array
    n_products: Array


@precise
def _least_residual(matrix: Callable[[Array], Array], target: Array) -> Array:
    """Run the generalised conjugate residual method, whose iterates are those of GMRES.

    It calls `matrix` in one place. JAX's GMRES does in three, and each is a whole step to compile.
    """
    # A tiny or a huge target would leave float32's range when it is squared.
    scale = jnp.abs(target).max()
    target = divide(target, scale, scale != 0)
    enough = float(jnp.finfo(target.dtype).eps) ** 0.5 * jnp.linalg.norm(target)

    def going(search: _Search) -> Array:
        return (jnp.linalg.norm(search.residual) > enough) & (search.n_products < _MAX_PRODUCTS)

    def improve(search: _Search) -> _Search:
        image = matrix(search.residual)
        overlaps = search.images @ image
        image -= overlaps @ search.images
        direction = search.residual - overlaps @ search.directions
        length = jnp.linalg.norm(image)
        image = divide(image, length, length > 0)
        direction = divide(direction, length, length > 0)
        stride = image @ search.residual
        slot = search.n_products % _BASIS
        return _Search(
            search.solution + stride * direction,
            search.residual - stride * image,
            search.directions.at[slot].set(direction),
            search.images.at[slot].set(image),
            search.n_products + 1,
        )

    blank = jnp.zeros((_BASIS, len(target)), target.dtype)
    start = _Search(jnp.zeros_like(target), target, blank, blank, jnp.int32(0))
    return scale * lax.while_loop(going, improve, start).solution
