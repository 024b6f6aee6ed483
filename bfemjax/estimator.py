"""The scikit-learn estimator."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.utils import ClassifierTags, check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from bfemjax._compat import pickled_as
from bfemjax.fitting.api import select
from bfemjax.model import prediction, sampling
from bfemjax.model.density import in_columns
from bfemjax.numerics.arrays import Floats
from bfemjax.preprocessing.columns import aligned
from bfemjax.preprocessing.inputs import as_weights
from bfemjax.runtime.messages import whole


@pickled_as("BayesianFisherEM")
class BayesianFisherEM(
    ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin, BaseEstimator
):
    """Gaussian mixture clustering in a discriminative subspace.

    The parameters are those of `bfemjax.fit`, with `random_state` for `seed`, and `transformation`
    for `transform`, which is a method here. When `n_clusters`, `model` or `latent_dim` is a list,
    or `model` is "all", the best by `criterion` is kept. `n_clusters=None`
    tries the range of `bfemjax.select`. `criterion="distinct"` finds K itself, so with it a single
    `n_clusters` is not used, while a list is still obeyed.

    It also has scikit-learn's `fit_predict`, `get_feature_names_out` and `set_output`. With
    `n_clusters=2` it passes that library's estimator checks, two of which expect that many classes.

    Attributes:
        result_: The `Fit`, which `bfemjax.save` and `bfemjax.plot` take.
        selection_: The `Selection`, with a record for each candidate.
        labels_: (n,) Each training row's cluster.
        n_clusters_: The chosen K.
        model_: The chosen submodel.
        components_: (d, p) The subspace's axes.
        weights_: (K,) The mixing proportions.
        means_: (K, p) The model's cluster means, in X's units after any transformation.
        lower_bound_: The variational bound, summed over the rows.
        n_iter_: The chosen chain's iterations.
        converged_: Whether it converged.

    Examples:
        >>> Y, classes = bfemjax.datasets.make_subspace(n_samples=120, n_features=6)
        >>> bfemjax.BayesianFisherEM(n_clusters=3).fit_transform(Y).shape
        (120, 2)
    """

    def __init__(
        self,
        n_clusters: int | Iterable[int] | None = 3,
        *,
        model: str | Iterable[str] = "DkB",
        criterion: str = "auto",
        f_step: Any = "svd",
        shrinkage: float | None = None,
        sparsity: Any = None,
        latent_dim: int | Iterable[int] | None = None,
        bayesian: bool = True,
        prior_mean: Any = None,
        prior_variance: float | None = None,
        init: Any = "auto",
        n_init: int | None = None,
        max_iter: int = 100,
        tol: float = 1e-5,
        stop: str = "aitken",
        ve_max_iter: int = 1,
        ve_tol: float = 1e-6,
        scale: bool = False,
        dtype: Any = "float64",
        missing: str = "error",
        subsample: int | float | None = None,
        memory_budget: float | None = None,
        progress: bool | None = None,
        random_state: Any = 0,
        transformation: str | None = None,
        normalize: str | None = None,
        categories: Any = None,
        recipe: str | None = None,
        noise: str = "auto",
    ) -> None:
        self.n_clusters = n_clusters
        self.model = model
        self.criterion = criterion
        self.f_step = f_step
        self.shrinkage = shrinkage
        self.sparsity = sparsity
        self.latent_dim = latent_dim
        self.bayesian = bayesian
        self.prior_mean = prior_mean
        self.prior_variance = prior_variance
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.stop = stop
        self.ve_max_iter = ve_max_iter
        self.ve_tol = ve_tol
        self.scale = scale
        self.dtype = dtype
        self.missing = missing
        self.subsample = subsample
        self.memory_budget = memory_budget
        self.progress = progress
        self.random_state = random_state
        self.transformation = transformation
        self.normalize = normalize
        self.categories = categories
        self.recipe = recipe
        self.noise = noise

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        known_labels: Any = None,
        covariates: Any = None,
    ) -> "BayesianFisherEM":
        """Cluster X. `y` is ignored; give partial labels as `known_labels`, with −1 for unknown.

        With `covariates`, every method that takes rows needs theirs too.
        """
        X = self._checked(X, reset=True, ensure_min_samples=2, ensure_min_features=2)
        options = self.get_params(deep=False)
        del options["random_state"]
        if self.criterion == "distinct" and isinstance(self.n_clusters, Integral):
            options["n_clusters"] = None
        self.selection_ = select(
            X,
            models=options.pop("model"),
            seed=self._seed(),
            sample_weight=sample_weight,
            known_labels=known_labels,
            covariates=covariates,
            transform=options.pop("transformation"),
            **options,
        )
        self.result_ = fit = self.selection_.best
        self.labels_ = fit.labels.copy()
        self.n_clusters_ = fit.n_clusters
        self.model_ = fit.model
        self.components_ = fit.subspace.T
        self.weights_ = fit.proportions
        self.means_ = self._from_latent(fit.latent_means)
        self.lower_bound_ = fit.elbo
        self.n_iter_ = fit.n_iter
        self.converged_ = fit.status == "converged"
        self._n_features_out = fit.latent_dim
        return self

    def _seed(self) -> Any:
        if isinstance(self.random_state, Integral):
            return self.random_state
        return check_random_state(self.random_state).randint(2**31 - 1)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle. Parameters that an earlier release did not have get their defaults."""
        super().__setstate__(vars(BayesianFisherEM()) | state)

    def _rows(self, X: Any) -> tuple[Any, Any]:
        check_is_fitted(self, "result_")
        return self.result_, self._checked(X, reset=False)

    def _checked(self, X: Any, reset: bool, **limits: int) -> Any:
        """Run scikit-learn's checks, but keep the names, masks and maps that they would drop."""
        named = hasattr(X, "columns") or hasattr(X, "var_names")
        if named or np.ma.isMaskedArray(X) or self.categories is not None:
            return validate_data(self, X, reset=reset, skip_check_array=True)
        finite = "allow-nan" if self.missing == "model" else True
        values = validate_data(
            self, X, reset=reset, accept_sparse="csr", ensure_all_finite=finite, **limits
        )
        return X if isinstance(X, np.memmap) else values

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing == "model"
        # scikit-learn's check of sparse input reads this for anything that has predict_proba.
        tags.classifier_tags = ClassifierTags(multi_class=self.n_clusters != 2)
        return tags

    def _from_latent(self, x: Any) -> Floats:
        return np.asarray(self.result_.center + in_columns(self.result_, x) * self.result_.scale)

    def predict(self, X: Any, covariates: Any = None) -> NDArray[np.int64]:
        """Return each row's most probable cluster."""
        return prediction.predict(*self._rows(X), covariates=covariates)

    def predict_proba(self, X: Any, covariates: Any = None) -> Floats:
        """Return each row's probability for each cluster."""
        return prediction.predict_proba(*self._rows(X), covariates=covariates)

    def transform(self, X: Any, covariates: Any = None) -> Floats:
        """Return each row's coordinates in the discriminative subspace."""
        return prediction.transform(*self._rows(X), covariates=covariates)

    def fit_transform(self, X: Any, y: Any = None, **options: Any) -> Floats:
        """Cluster X, and return its coordinates."""
        return self.fit(X, y, **options).transform(X, options.get("covariates"))

    def inverse_transform(self, X: Any) -> Floats:
        """Return the expected points of the data's space that have the given coordinates."""
        check_is_fitted(self, "result_")
        x = check_array(X, ensure_min_features=0)
        if x.shape[1] != self._n_features_out:
            raise ValueError(
                f"X has {x.shape[1]} columns, but the subspace has {self._n_features_out}."
            )
        return self._from_latent(x)

    def score_samples(self, X: Any, covariates: Any = None) -> Floats:
        """Return each row's log-density."""
        return prediction.score_samples(*self._rows(X), covariates=covariates)

    def score(
        self, X: Any, y: Any = None, sample_weight: Any = None, covariates: Any = None
    ) -> float:
        """Return the rows' mean log-density."""
        densities = self.score_samples(X, covariates)
        return float(
            np.average(densities, weights=as_weights(aligned(sample_weight, X), len(densities)))
        )

    def sample(self, n_samples: int = 1) -> tuple[NDArray[Any], NDArray[np.int64]]:
        """Draw rows and their clusters with `bfemjax.sample`."""
        check_is_fitted(self, "result_")
        return sampling.sample(self.result_, whole("n_samples", n_samples, 1), self._seed())
