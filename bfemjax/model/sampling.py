"""Drawing new rows from a fit."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfemjax.model.density import in_columns, shape_of
from bfemjax.model.fit import Fit
from bfemjax.model.prediction import check_fit
from bfemjax.numerics.arrays import Floats
from bfemjax.preprocessing.steps import Steps, undo
from bfemjax.runtime.messages import whole

# The limit on the cells of one sample, which take 16 GB.
_MAX_CELLS = 2_000_000_000


def sample(
    fit: Fit, n: int, seed: int = 0, *, covariates: Any = None
) -> tuple[NDArray[Any], NDArray[np.int64]]:
    """Draw rows from the density of `score_samples`, and return them with their clusters.

    The rows have the units and the order of the columns that were fitted, so `predict` takes them.
    With categories they are an array of objects, in which levels are text. After `transform="log"`
    a draw below zero becomes zero, and counts are not rounded.

    Args:
        fit: A `Fit`, such as a selection's `best`.
        n: The number of rows.
        seed: Fixes the draws.
        covariates: If the fit had any, those of the n new rows. By default, their average.

    Examples:
        >>> Y, _ = bfemjax.datasets.make_subspace(n_samples=120, n_features=6)
        >>> rows, labels = bfemjax.sample(bfemjax.fit(Y, 3), 50)
        >>> rows.shape, labels.shape
        ((50, 6), (50,))
    """
    check_fit(fit)
    n_cells = whole("n", n, 1) * (len(fit.center) + len(fit.categories))
    if n_cells > _MAX_CELLS:
        raise ValueError(f"The limit is {_MAX_CELLS:,} cells, and this sample has {n_cells:,}.")
    rng = np.random.default_rng(whole("seed", seed, 0))
    model = fit.parts or fit
    gaussians = rng.choice(model.n_clusters, n, p=model.proportions / model.proportions.sum())
    rows: Any = undo(Steps.of(fit), _draw_numbers(model, gaussians, rng), covariates)
    if fit.categories:
        rows = _with_levels(fit, rows, gaussians, rng)
    return rows, gaussians if fit.part_clusters is None else fit.part_clusters[gaussians]


def _draw_numbers(model: Fit, gaussians: NDArray[np.int64], rng: np.random.Generator) -> Floats:
    """Draw a prepared row from each of these Gaussians."""
    x = rng.normal(size=(len(gaussians), model.latent_dim))
    roots = np.linalg.cholesky(model.latent_covariances + model.latent_mean_covariances)
    for k, root in enumerate(roots):
        x[gaussians == k] = model.latent_means[k] + x[gaussians == k] @ root.T
    noise = shape_of(model).draw(len(x), rng) * np.sqrt(model.noise_variances)[gaussians, None]
    rows = noise + in_columns(model, x - noise @ model.subspace)
    return np.asarray(model.center + rows * ~model.constant * model.scale)


def _with_levels(
    fit: Fit, numbers: Floats, labels: NDArray[np.int64], rng: np.random.Generator
) -> NDArray[np.object_]:
    """Draw each row's level of every category, and put all the columns in the table's order."""
    columns: dict[str, Any] = dict(zip(fit.feature_names or (), numbers.T, strict=True))
    for name, category in fit.categories.items():
        ends = category.probabilities[labels, :-1].cumsum(1)
        codes = (rng.uniform(size=(len(labels), 1)) > ends).sum(1)
        columns[name] = np.array(category.levels, object)[codes]
    return np.column_stack([columns[name].astype(object) for name in fit.column_order])
