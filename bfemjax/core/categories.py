"""Category columns. Given the cluster, each is categorical, with a uniform Dirichlet prior.

The levels of all columns lie side by side. A row's `indicators` mark the levels that it has, so a
missing value marks none and drops out of every sum. `owners` gives each level's column, as the
position of that column's first level.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma, gammaln
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from bfemjax.core.rows import Block
from bfemjax.core.state import Categories

# As if every cluster had one more row at each level.
PRIOR = 1.0


def side_by_side(columns: Sequence[ArrayLike], n_rows: int) -> tuple[Array, Array]:
    """Return the indicators and owners of one-hot columns."""
    shapes = [jnp.shape(column) for column in columns]
    if any(len(shape) != 2 or shape[0] != n_rows for shape in shapes):
        raise ValueError(
            f"categories takes a one-hot array of {n_rows} rows for each column, not shapes "
            f"{shapes}. jax.nn.one_hot makes one, and turns a code of −1 into a missing value."
        )
    indicators = jnp.concatenate([jnp.asarray(column) for column in columns], axis=1)
    return indicators, jnp.asarray(owners_of([shape[1] for shape in shapes]))


def owners_of(sizes: Sequence[int]) -> Any:
    """Return the owners of the levels of columns that have these numbers of them."""
    return np.repeat(np.cumsum(sizes) - sizes, sizes).astype(np.int32)


def _column_totals(
    values: Float[Array, "cluster level"], owners: Int[Array, "level"]
) -> Float[Array, "cluster level"]:
    """Return, at each level, the sum over the levels of its column."""
    return jax.ops.segment_sum(values.T, owners, len(owners))[owners].T


def expected_logs(categories: Categories, owners: Any) -> Float[Array, "cluster level"]:
    """Return E_q[log θ], which the VE-step adds for each level that a row has."""
    concentrations = categories.concentrations
    return digamma(concentrations) - digamma(_column_totals(concentrations, owners))


def mean_logs(categories: Categories, owners: Any) -> Float[Array, "cluster level"]:
    """Return log E_q[θ]: each level's log-probability for a new row."""
    concentrations = categories.concentrations
    return jnp.log(concentrations / _column_totals(concentrations, owners))


def count_levels(
    block: Block, memberships: Float[Array, "cluster row"]
) -> Float[Array, "cluster level"] | None:
    """Return the weight of each cluster's rows at each level, for one block that has any."""
    if block.table.indicators is None:
        return None
    return (memberships * block.weights) @ block.indicators()


def updated(counts: Float[Array, "cluster level"]) -> Categories:
    """Return q(θ) for these counts."""
    return Categories(counts, PRIOR + counts)


def contribution(categories: Categories, owners: Any) -> Float[Array, ""]:
    """Return the categories' part of the bound: E_q[log p(C | Z, θ)] − KL(q(θ) ‖ p(θ)).

    For a hard partition and its own q(θ), that is log p(C | Z) with θ integrated out.
    """
    counts, concentrations = categories
    prior = jnp.full_like(concentrations, PRIOR)
    expected = (counts + prior - concentrations) * expected_logs(categories, owners)
    return expected.sum() + _log_beta(concentrations, owners) - _log_beta(prior, owners)


def _log_beta(concentrations: Float[Array, "cluster level"], owners: Array) -> Float[Array, ""]:
    """Return the sum of the logarithms of every Dirichlet's normalising constant."""
    first = owners == jnp.arange(len(owners))
    return (gammaln(concentrations) - first * gammaln(_column_totals(concentrations, owners))).sum()
