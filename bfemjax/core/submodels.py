"""The twelve submodels, as flags that can be traced."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

MODELS = ("DkBk", "DkB", "DBk", "DB", "AkjBk", "AkjB", "AjBk", "AjB", "AkBk", "AkB", "ABk", "AB")
"""The submodels' names. `Config.model` can be traced as a position among them."""


class Submodel(NamedTuple):
    """Constraints on the latent covariances Σ and the noise variances β."""

    pooled: Bool[Array, ""]
    diagonal: Bool[Array, ""]
    isotropic: Bool[Array, ""]
    own_noise: Bool[Array, ""]


def flags_of(name: str) -> Submodel:
    """Return the flags of the submodel with this name, on the host."""
    sigma, beta = name.split("B")
    return Submodel(
        *np.array(["k" not in sigma, sigma[0] == "A", sigma in ("A", "Ak"), beta == "k"])
    )


_FLAGS = np.array([flags_of(name) for name in MODELS])


def submodel(index: ArrayLike) -> Submodel:
    """Return the flags of `MODELS[index]`."""
    return Submodel(*jnp.asarray(_FLAGS)[index])


def constrain(
    matrices: Float[Array, "... latent latent"], model: Submodel, axes: Bool[Array, "latent"]
) -> Float[Array, "... latent latent"]:
    """Keep the whole of each matrix, its diagonal, or the mean of its diagonal."""
    identity = jnp.diag(axes).astype(matrices.dtype)
    diagonal = matrices * identity
    level = diagonal.sum((-2, -1), keepdims=True) / jnp.maximum(identity.sum(), 1)
    return jnp.where(
        model.isotropic, level * identity, jnp.where(model.diagonal, diagonal, matrices)
    )


def count_parameters(
    model: Submodel, k: Any, d: Any, n_features: Any, n_kept: Any, known_noise: bool = False
) -> Any:
    """Count free parameters as in the paper's Table 1; U loads on `n_kept` variables.

    It is plain arithmetic, so it takes traced arrays and NumPy's alike.
    """
    triangle = d * (d + 1) // 2
    diagonal = model.isotropic * (d > 0) + ~model.isotropic * d
    sigma = model.diagonal * diagonal + ~model.diagonal * triangle
    beta = 0 if known_noise else (1 + model.own_noise * (k - 1)) * (d < n_features)
    return k - 1 + n_kept * d - triangle + (1 + ~model.pooled * (k - 1)) * sigma + beta
