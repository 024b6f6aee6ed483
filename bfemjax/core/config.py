"""The options of one chain, and the twelve submodels as flags that can be traced."""

from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

MODELS = ("DkBk", "DkB", "DBk", "DB", "AkjBk", "AkjB", "AjBk", "AjB", "AkBk", "AkB", "ABk", "AB")
"""The submodels' names. `Config.model` can be traced as a position among them."""

STOPPING_RULES = ("aitken", "fisher")
NOISES = ("isotropic", "correlated")
# The largest value of each option that has a range. None may be negative.
_LIMITS = {
    "model": len(MODELS) - 1,
    "stop": len(STOPPING_RULES) - 1,
    "shrinkage": 1,
    "sparsity": 1,
    "prior_variance": np.inf,
    "noise_variance": np.inf,
    "covariance_prior": np.inf,
}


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
    mean = diagonal.sum((-2, -1), keepdims=True) / jnp.maximum(identity.sum(), 1)
    return jnp.where(
        model.isotropic, mean * identity, jnp.where(model.diagonal, diagonal, matrices)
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


def default_shrinkage(n_rows: Any, n_features: Any) -> Any:
    """Return p / (n + p), as if p rows of isotropic noise had been added to the table."""
    return n_features / (n_rows + n_features)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Config:
    """The options of one chain, as a pytree.

    `f_step`, `noise`, `update`, `latent_dim` and `ve_max_iter` shape the program. Every other field
    is a leaf: it can be traced, batched and changed without compiling again. A number outside its
    range is a `ValueError`, and an array or a traced value outside it makes the chain `COLLAPSED`.

    Attributes:
        model: A submodel's name, or its index in `MODELS`. Stored as the index.
        noise: "isotropic" is the paper's model. With "correlated", what lies outside the subspace
            has the correlations of the shrunk S_T, and β is a multiple of that matrix.
        f_step: An F-step's name, or a function `(data, state, config) -> subspace`.
        shrinkage: ρ in (1 − ρ) S_T + ρ (tr S_T / p) I, which replaces S_T in the F-step.
            By default p / (n + p), as if p rows of isotropic noise had been added.
        sparsity: The sparse step's L1 penalty, from 0 (none) up to 1 (nearly all dropped).
        latent_dim: d. By default K − 1, or the data's rank if that is less.
        bayesian: False runs the frequentist Fisher-EM.
        prior_mean: A fixed ν. By default, empirical Bayes.
        prior_variance: A fixed λ. By default, empirical Bayes.
        noise_variance: A known β, such as an image's σ², which also bounds Σ from below.
        covariance_prior: Rows of the pooled covariance that are added to each cluster's own Σ.
            The paper has none. d + 2 keeps a cluster with fewer rows than axes from collapsing.
        max_iter: The limit on iterations.
        tol: The stopping tolerance: nats a row for "aitken", relative for "fisher".
        stop: "aitken" or "fisher". Stored as 0 or 1.
        ve_max_iter: The limit on the VE-step's cycles.
        ve_tol: The VE-step ends once a cycle raises the bound by less than this many nats a row.
        update: Your own iteration, `(data, state, config) -> state`, in place of the three stages.
            The bound and the stopping rule follow it as usual.
    """

    model: Any = "DkB"
    noise: str = field(default="isotropic", metadata={"static": True})
    f_step: str | Callable[..., jax.Array] = field(default="svd", metadata={"static": True})
    shrinkage: Any = None
    sparsity: Any = 0.1
    latent_dim: int | None = field(default=None, metadata={"static": True})
    bayesian: Any = True
    prior_mean: Any = None
    prior_variance: Any = None
    noise_variance: Any = None
    covariance_prior: Any = 0.0
    max_iter: Any = 100
    tol: Any = 1e-5
    stop: Any = "aitken"
    ve_max_iter: int = field(default=1, metadata={"static": True})
    ve_tol: Any = 1e-6
    update: Callable[..., Any] | None = field(default=None, metadata={"static": True})

    def __post_init__(self) -> None:
        for option, names in (("model", MODELS), ("stop", STOPPING_RULES)):
            value = getattr(self, option)
            if isinstance(value, str):
                if value not in names:
                    raise ValueError(f"Unknown {option} {value!r}. Use one of {', '.join(names)}.")
                object.__setattr__(self, option, names.index(value))
        for option, most in _LIMITS.items():
            value = getattr(self, option)
            if isinstance(value, Real) and not 0 <= float(value) <= most:
                raise ValueError(f"{option} must lie between 0 and {most}, not {value!r}.")
        if self.noise not in NOISES:
            raise ValueError(f"Unknown noise {self.noise!r}. Use one of {', '.join(NOISES)}.")
        if self.noise == "correlated" and self.noise_variance is not None:
            raise ValueError('A known noise_variance is that of white noise: use "isotropic".')
        if not (self.update is None or callable(self.update)):
            raise ValueError(f"update must be a function or None, not {self.update!r}.")


def is_valid(config: Config) -> Bool[Array, ""]:
    """Tell whether every option lies in its range."""
    valid = jnp.array(True)
    for option, most in _LIMITS.items():
        if (value := getattr(config, option)) is not None:
            valid &= (value >= 0) & (value <= most)
    return valid
