"""Low-dimensional views of the data in which k-means looks for starting partitions."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from bfemjax.core.data import Scatter
from bfemjax.core.linalg import divide, safe_sqrt

_PURSUIT_AXES = 24
# With fewer rows than this for each axis, pursuit finds structure in pure noise.
_ROWS_PER_AXIS = 12
_PURSUIT_STARTS = 8
_PURSUIT_STEPS = 20
_SHARPENING_STEPS = 20
_SHARPENING_LEVELS = 4

# The views that come before the principal axes.
LINES = ("skewed", "flat", "first_pc")


def views(
    rows: Float[Array, "row feature"], weights: Float[Array, "row"], scatter: Scatter, n_axes: int
) -> Float[Array, "feature view"]:
    """Return the directions named in `LINES`, then the leading principal axes.

    A small cluster skews the direction that sets it apart, and clusters of like sizes flatten
    it. Neither direction needs to have a large variance, which is all that k-means can see.
    """
    shares = weights / weights.sum()
    axes = scatter.axes[:, :n_axes]
    # Signs that follow the data make the starts independent of the order of the columns.
    axes = axes * jnp.where(shares @ (rows @ axes) ** 3 < 0, -1, 1)

    deviations = safe_sqrt(scatter.variances[: min(n_axes, _PURSUIT_AXES)])
    index = jnp.arange(len(deviations))
    used = (deviations > 0) & (index < jnp.maximum(weights.sum() / _ROWS_PER_AXIS, 1))
    whitening = axes[:, : len(index)] * divide(1.0, deviations, used)
    skewed, flat = _pursue(rows @ whitening, shares) @ whitening.T
    lines = _sharpen(rows, weights, scatter, jnp.stack([flat, axes[:, 0]]))
    return jnp.concatenate([skewed[:, None], lines.T, axes], axis=1)


def _sharpen(
    rows: Float[Array, "row feature"],
    weights: Float[Array, "row"],
    scatter: Scatter,
    directions: Float[Array, "line feature"],
) -> Float[Array, "line feature"]:
    """Turn each direction towards its clusters, using all the columns.

    This alternates a one-dimensional mixture with a regression of its fitted means on the rows.
    Each row's score leaves that row out. Otherwise, when p is large, a wrongly placed row pulls
    the direction its own way and never moves.
    """
    total, n_features = weights.sum(), (scatter.matrix**2).any(0).sum()
    shares, shrinkage = weights / total, n_features / (total + n_features)
    solved = scatter.solve(rows.T, shrinkage)
    leverages = jnp.minimum((rows.T * solved).sum(0) / total, 0.9)

    def improve(_: int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, memberships = carry[1:]
        x /= jnp.sqrt(x**2 @ shares)[:, None]
        sizes = memberships @ shares + 1e-9
        means = (memberships * x[:, None]) @ shares / sizes
        variances = jnp.maximum(1 - (sizes * means**2).sum(1), 1e-6)[:, None, None]
        distances = (x[:, None] - means[..., None]) ** 2 / (2 * variances)
        memberships = jax.nn.softmax(jnp.log(sizes)[..., None] - distances, axis=1)
        targets = (memberships * means[..., None]).sum(1)
        directions = (targets * shares) @ solved.T
        return (
            directions,
            (directions @ rows.T - leverages * targets) / (1 - leverages),
            memberships,
        )

    x = directions @ rows.T
    levels = jnp.linspace(-1.2, 1.2, _SHARPENING_LEVELS)[:, None]
    standard = x / jnp.sqrt(x**2 @ shares)[:, None]
    start = directions, x, jax.nn.softmax(-20 * (standard[:, None] - levels) ** 2, axis=1)
    sharp = lax.fori_loop(0, _SHARPENING_STEPS, improve, start)[0]
    return jnp.where(jnp.isfinite(sharp).all(1, keepdims=True), sharp, directions)


def _pursue(white: Float[Array, "row axis"], shares: Float[Array, "row"]) -> Float[Array, "2 axis"]:
    """Maximise E[x³] and E[log cosh 2x] over unit directions, by fixed points as in FastICA."""
    first = jnp.eye(_PURSUIT_STARTS, white.shape[1], dtype=white.dtype)
    lopsided = (shares * (white**2).sum(1)) @ white
    skewed = jnp.array([True, False])[:, None, None]

    def unit(directions: Array) -> Array:
        lengths = jnp.linalg.norm(directions, axis=-1, keepdims=True)
        return divide(directions, lengths, lengths > 0)

    def improve(_: int, directions: Array) -> Array:
        x = directions @ white.T
        slope = jnp.tanh(2 * x)
        # Four fifths of Newton's correction: the whole of it also settles on peaked directions.
        damping = 0.8 * (2 * (1 - slope**2)) @ shares
        pull = (jnp.where(skewed, x**2, slope) * shares) @ white
        return unit(pull - jnp.where(skewed, 0, damping[..., None] * directions))

    start = unit(jnp.stack([first.at[-1].set(lopsided), first]))
    directions = lax.fori_loop(0, _PURSUIT_STEPS, improve, start)
    x = directions @ white.T
    best = (jnp.where(skewed, x**3, jnp.logaddexp(2 * x, -2 * x)) @ shares).argmax(1)
    return directions[jnp.arange(2), best]
