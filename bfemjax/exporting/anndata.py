"""Results in an AnnData object."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from bfemjax.assessment.clustered import Clustered
from bfemjax.exporting.result import Result, result_of
from bfemjax.model.prediction import paths_of
from bfemjax.model.results import Fit
from bfemjax.preparing.containers import Named, columns_beside
from bfemjax.preparing.inputs import match_names
from bfemjax.tables.sheets import library


def annotate(adata: Any, fit: Fit, key: str = "bfemjax", *, covariates: Any = None) -> None:
    """Put a fit's results into an AnnData object, in place, as scanpy's tools do.

    | Where | What |
    |---|---|
    | `obs[key]` | Each cell's cluster, as a categorical |
    | `obs[key + "_subcluster"]` | Its path, if the fit was subdivided |
    | `obsm["X_" + key]` | Its coordinates in the subspace, with at least two axes |
    | `varm[key]` | The loadings, if the fit is of the object's variables |
    | `uns[key]` | K, the submodel and the criteria |

    Args:
        adata: The cells that were fitted, or new ones. The fit may be of `X`, a layer or an
            embedding in `obsm`; the one that gives its labels is used.
        fit: A `Fit`, such as a selection's `best`.
        key: The name for the results.
        covariates: The cells' covariates, if the fit had any. By default, `obs` has them.
    """
    if not hasattr(adata, "obsm"):
        raise TypeError(f"annotate takes an AnnData object first, not {type(adata).__name__}.")
    if covariates is None and getattr(fit, "effects", None):
        covariates = adata.obs[[c.name for c in fit.effects.covariates if c.name in adata.obs]]  # type: ignore[union-attr]
    table = _fitted_table(adata, fit, covariates)
    result = result_of(table, paths_of(fit, table.values, table.levels, table.labels))
    if f"{key}_subcluster" in adata.obs:
        del adata.obs[f"{key}_subcluster"]
    for name, column in obs_columns(result, key).items():
        adata.obs[name] = column
    adata.obsm[f"X_{key}"] = result.coordinates
    places = np.array(match_names(fit.feature_names or (), list(map(str, adata.var_names))), int)
    if fit.feature_names is None and len(fit.center) == adata.n_vars:
        places = np.arange(adata.n_vars)
    if (places >= 0).any():
        adata.varm[key] = loadings = np.zeros((adata.n_vars, fit.latent_dim))
        loadings[places[places >= 0]] = fit.subspace[places >= 0]
    names = "n_clusters", "model", "f_step", "latent_dim", "elbo", "icl", "bic"
    adata.uns[key] = {name: getattr(fit, name) for name in names}


def _fitted_table(adata: Any, fit: Fit, covariates: Any) -> Clustered:
    """Return the matrix that has the fit's own rows, or else X, or else the first that suits."""
    suited = []
    for matrix in _matrices(adata, fit):
        with suppress(ValueError):
            suited.append(Clustered.of(fit, matrix, covariates))
            if suited[-1].was_fitted:
                return suited[-1]
    return suited[0] if suited else Clustered.of(fit, adata, covariates)


def _matrices(adata: Any, fit: Fit) -> Iterator[Any]:
    yield adata
    if len(fit.labels) == adata.n_obs:
        for layer in adata.layers.values():
            yield Named(layer, tuple(adata.var_names), columns_beside(adata))
    yield from adata.obsm.values()


def obs_columns(result: Result, key: str) -> dict[str, Any]:
    """Return the columns for obs, as categoricals of text."""
    pandas = library("pandas", "AnnData objects")
    names = list(map(str, range(result.n_clusters)))
    columns = {key: pandas.Categorical.from_codes(result.labels, names)}
    if result.paths is not None:
        paths = sorted({*result.paths.tolist()} - {""}, key=lambda p: [*map(int, p.split("."))])
        codes = pandas.Index(paths).get_indexer(result.paths)
        columns[f"{key}_subcluster"] = pandas.Categorical.from_codes(codes, paths)
    return columns
