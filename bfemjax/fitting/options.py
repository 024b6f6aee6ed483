"""The options of `fit` and `select`, checked before any work starts."""

import math
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any

import numpy as np

from bfemjax.core import MODELS, Config
from bfemjax.core.config import NOISES, STOPPING_RULES
from bfemjax.core.loop import BUILT_IN_STEPS, f_step_function, latent_size
from bfemjax.model.selection import LIKELIHOOD_CRITERIA
from bfemjax.preprocessing.transforms import NORMALIZATIONS, TRANSFORMS
from bfemjax.runtime.messages import name_of, one_of, real, several, whole
from bfemjax.search.problem import USUAL_CLUSTERS

INITS = ("auto", "kmeans", "random", "ward")
RECIPES = ("paper",)
CRITERIA = ("auto", *LIKELIHOOD_CRITERIA, "distinct")
COMMON_NOISE_MODELS = tuple(name for name in MODELS if name.endswith("B"))
SPARSITIES = (0.05, 0.1, 0.2, 0.3, 0.5)


@dataclass(kw_only=True)
class Options:
    """A checked request. `fit` documents the fields."""

    n_clusters: Any
    models: tuple[str, ...]
    criterion: str
    checkpoint: Any
    noise: str
    f_step: Any
    shrinkage: float | None
    sparsity: Any
    latent_dim: Any
    bayesian: bool
    prior_mean: Any
    prior_variance: float | None
    init: Any
    n_init: int | None
    max_iter: int
    tol: float
    stop: str
    ve_max_iter: int
    ve_tol: float
    seed: int
    scale: bool
    dtype: Any
    sample_weight: Any
    known_labels: Any
    covariates: Any
    transform: str | None
    normalize: str | None
    categories: Any
    subsample: Any
    memory_budget: Any
    mesh: Any
    shard: str
    missing: str
    progress: bool | None
    recipe: str | None

    def __post_init__(self) -> None:
        if self.recipe is not None:
            one_of("recipe", self.recipe, RECIPES)
            self.shrinkage = 0.0 if self.shrinkage is None else self.shrinkage
        # Where the categories stand among the numbers, once the table has been seen.
        self.column_order: tuple[str, ...] = ()
        # With no K given, the range is cut to what the rows allow.
        self.open_range = self.n_clusters is None and self.criterion in ("auto", "distinct")
        if self.n_clusters is None:
            # Answers to a survey often have no clusters at all.
            categorical = self.open_range and self.categories is not None
            least = 1 if self.criterion in ("distinct", "cv") or categorical else 2
            self.n_clusters = range(least, USUAL_CLUSTERS + 1 if self.open_range else 8)
        counts = several("n_clusters", self.n_clusters)
        self.n_clusters = tuple(sorted(whole("n_clusters", k, 1) for k in counts))
        self.models = several("models", self.models)
        for model in self.models:
            one_of("model", model, MODELS)
        one_of("criterion", self.criterion, CRITERIA)
        one_of("noise", self.noise, ("auto", *NOISES))
        one_of("stop", self.stop, STOPPING_RULES)
        one_of("shard", self.shard, ("lanes", "rows"))
        one_of("missing", self.missing, ("error", "model"))
        if self.transform is not None:
            one_of("transform", self.transform, TRANSFORMS)
        if self.normalize is not None:
            one_of("normalize", self.normalize, NORMALIZATIONS)
        f_step_function(self.f_step)
        self._check_numbers()
        self._check_model()
        if isinstance(self.init, str):
            one_of("init", self.init, INITS)
        elif len(self.n_clusters) > 1:
            raise ValueError("A partition as init fixes K, so give one value of n_clusters.")
        if name_of(self.dtype) not in ("float", "float32", "float64"):
            raise ValueError(f'dtype must be "float64" or "float32", not {self.dtype!r}.')
        self.dtype = np.dtype(self.dtype)

    def _check_numbers(self) -> None:
        if self.shrinkage is not None:
            self.shrinkage = real("shrinkage", self.shrinkage, below=math.nextafter(1, 2))
        self.tol = real("tol", self.tol)
        self.ve_tol = real("ve_tol", self.ve_tol)
        self.max_iter = whole("max_iter", self.max_iter, 0)
        self.ve_max_iter = whole("ve_max_iter", self.ve_max_iter, 1)
        self.seed = whole("seed", self.seed, 0)
        self.n_init = None if self.n_init is None else whole("n_init", self.n_init, 1)
        # `latent_dim` keeps the largest d, and `latent_dims` has all of them if there are several.
        self.latent_dims: tuple[int, ...] = ()
        if self.latent_dim is not None:
            dims = sorted(whole("latent_dim", d, 1) for d in several("latent_dim", self.latent_dim))
            self.latent_dim = dims[-1]
            self.latent_dims = tuple(dims) if len(dims) > 1 else ()
        for name in ("prior_variance", "memory_budget"):
            if getattr(self, name) is not None:
                setattr(self, name, real(name, getattr(self, name), positive=True))
        for name in ("bayesian", "scale"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if isinstance(self.subsample, Integral):
            self.subsample = whole("subsample", self.subsample, 2)
        elif self.subsample is not None:
            real("subsample, as a share,", self.subsample, math.nextafter(1, 2), positive=True)

    def _check_model(self) -> None:
        if self.f_step == "sparse":
            penalties = several("sparsity", SPARSITIES if self.sparsity is None else self.sparsity)
            self.sparsity = tuple(real("sparsity", penalty, below=1) for penalty in penalties)
        elif self.sparsity is None:
            self.sparsity = (0.0,)
        else:
            raise ValueError('sparsity applies only to f_step="sparse".')
        if self.prior_mean is not None:
            self.prior_mean = np.asarray(self.prior_mean, dtype=float)
            if self.prior_mean.ndim > 1 or not np.isfinite(self.prior_mean).all():
                raise ValueError("prior_mean must be a finite number, or one for each latent axis.")
        latent_size(self.n_clusters[-1], 1, Config(f_step=self.f_step, latent_dim=self.latent_dim))

    @property
    def config(self) -> Config:
        """The core's options. Each chain then gets its own submodel, sparsity and d."""
        shared = {f.name: getattr(self, f.name) for f in fields(Config) if hasattr(self, f.name)}
        step = f_step_function(self.f_step)
        # A name that the user added to F_STEPS, or took over, says nothing of what will run.
        built_in = isinstance(self.f_step, str) and step is BUILT_IN_STEPS.get(self.f_step)
        changes = {"sparsity": self.sparsity[0], "f_step": self.f_step if built_in else step}
        changes["noise"] = Config.noise if self.noise == "auto" else self.noise
        return Config(**shared | changes)

    @property
    def init_name(self) -> str:
        """The name of `init`, "given" for a partition, or the recipe's name for its own start."""
        if not isinstance(self.init, str):
            return "given"
        return self.recipe if self.recipe and self.init == "auto" else self.init

    def described(self) -> dict[str, str]:
        """Return, for a checkpoint, the options that can change a chain and are not about rows."""
        ignored = {"checkpoint", "criterion", "progress", "memory_budget", "mesh", "shard"}
        ignored |= {"sample_weight", "known_labels", "covariates", "categories", "recipe"}
        settings = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in ignored}
        prior_mean = None if self.prior_mean is None else self.prior_mean.tolist()
        settings |= {"f_step": self.f_step_name, "init": self.init_name, "prior_mean": prior_mean}
        settings["latent_dim"] = self.latent_dims or self.latent_dim
        return {name: str(value) for name, value in settings.items()}

    @property
    def f_step_name(self) -> str:
        """The F-step's name, for results and checkpoints."""
        return name_of(self.f_step)
