"""`write_report`."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from bfemjax.assessment.api import assess_table
from bfemjax.assessment.clustered import Clustered
from bfemjax.fitting.options import whole
from bfemjax.model.results import Fit, Selection, as_records
from bfemjax.preparing.containers import as_frame, column_names, columns_beside, of_vectors
from bfemjax.preparing.kinds import items_of
from bfemjax.report.page import Run, write_page
from bfemjax.tables.making.dataset import Dataset
from bfemjax.tables.sheets import ROW_NAMES, as_text


def write_report(
    path: str | PathLike[str],
    result: Fit | Selection,
    Y: Any,
    *,
    covariates: Any = None,
    sample_weight: Any = None,
    assess: bool = True,
    seed: int = 0,
) -> None:
    """Write the page that `bfemjax fit --out` writes. It is one file, and needs no network.

    An earlier file at `path` stays until the new one is whole.

    Args:
        path: Where to write it.
        result: A `Selection`, whose page can switch among its K, or one `Fit`.
        Y: The table that it was fitted on. A data frame may have further columns, and those, or an
            AnnData object's `obs`, can colour the rows.
        covariates: The covariates that it was fitted with.
        sample_weight: The weights that it was fitted with.
        assess: Whether to run `assess`, and give its verdict.
        seed: Fixes the assessment and the rows that are drawn.
    """
    if not isinstance(result, Fit | Selection):
        raise TypeError(
            f"write_report takes a Fit or a Selection second, not {type(result).__name__}."
        )
    if not Path(path).absolute().parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist.")
    selection = result if isinstance(result, Selection) else _alone(result)
    fit = selection.best
    table = Clustered.of(fit, Y, covariates, sample_weight, whole("seed", seed, 0))
    if not table.was_fitted:
        raise ValueError("write_report needs the rows that were fitted, in the same order.")
    dataset = Dataset(
        values=table.values,
        names=list(fit.feature_names or map(str, range(len(fit.center)))),
        named=fit.feature_names is not None,
        complete=np.ones(len(fit.labels), bool),
        carried=_carried(Y, fit),
        roles={},
        weights=None,
        notes=[],
    )
    run = Run(Path(path).stem, "bfemjax.write_report", seed, [], [])
    write_page(Path(path), run, selection, assess_table(table) if assess else None, dataset, table)


def _alone(fit: Fit) -> Selection:
    """Return the selection in which a fit was the only candidate."""
    names = "n_clusters", "model", "sparsity", "icl", "bic", "aic", "n_parameters", "status"
    table = as_records([{name: getattr(fit, name) for name in names} | {"chosen": True}])
    return Selection(best=fit, table=table, criterion="icl", by_k={fit.n_clusters: fit})


def _carried(Y: Any, fit: Fit) -> dict[str, list[str]]:
    """Return, as text, the rows' names and the columns that are not the fit's numbers."""
    index: Any = getattr(Y, "obs_names", getattr(Y, "index", None))
    columns = {ROW_NAMES: index} if hasattr(index, "is_unique") else {}
    columns |= columns_beside(table := of_vectors(Y))
    if (frame := as_frame(table)) is not None and fit.feature_names is not None:
        names, numbers = column_names(table) or (), set(fit.feature_names)
        columns |= {
            name: frame[:, j].to_native() for j, name in enumerate(names) if name not in numbers
        }
    return {name: as_text(items_of(column)).to_pylist() for name, column in columns.items()}
