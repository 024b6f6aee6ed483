"""The options of one chain."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax

from bfemjax.core.submodels import MODELS

STOPPING_RULES = ("aitken", "fisher")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Config:
    """The options of one chain, as a pytree.

    `f_step`, `latent_dim` and `ve_max_iter` shape the program. Every other field is a leaf: it
    can be traced, batched and changed without compiling again.

    Attributes:
        model: A submodel's name, or its index in `MODELS`. Stored as the index.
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
        ve_tol: The VE-step ends once a cycle gains less than this many nats a row.
    """

    model: Any = "DkB"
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

    def __post_init__(self) -> None:
        for option, names in (("model", MODELS), ("stop", STOPPING_RULES)):
            value = getattr(self, option)
            if isinstance(value, str):
                if value not in names:
                    raise ValueError(f"Unknown {option} {value!r}. Use one of {', '.join(names)}.")
                object.__setattr__(self, option, names.index(value))
