"""The answer that the flags ask for: the search, then --take, --like and --subdivide."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import bfemjax
from bfemjax.assessment.clustered import Clustered
from bfemjax.model import prediction
from bfemjax.model.comparing import Earlier, as_seen_by, numbered_like
from bfemjax.model.offers import take
from bfemjax.model.results import Fit, Selection
from bfemjax.preparing.steps import Steps, replay
from bfemjax.tables.making.dataset import Dataset

# The options that --subdivide takes over. The others are about the first fit's K or its rows.
_FOR_CHILDREN = (
    "f_step",
    "shrinkage",
    "sparsity",
    "n_init",
    "max_iter",
    "tol",
    "seed",
    "dtype",
    "checkpoint",
)


def find_answer(
    dataset: Dataset, options: dict[str, Any], arguments: Namespace
) -> tuple[Selection, str, Clustered]:
    """Return the selection, the name of the answer taken, and the table with its clusters."""
    from bfemjax.fitting.subdividing import subdivide_table

    # Before the search, so that a model which does not suit the table costs no wait.
    earlier = _earlier_labels(dataset, arguments) if arguments.like else None
    selection = bfemjax.select(dataset.table, **options)

    chosen = str(selection.best.n_clusters)
    name = arguments.take or chosen
    fit = selection.best if name == chosen else _taken(selection, name)
    if earlier is not None:
        fit = numbered_like(fit, fit.labels, earlier)

    values = replay(Steps.of(fit), dataset.values, dataset.covariates)
    weights = dataset.weights_without(fit.outliers)
    levels = prediction.levels_of(fit, dataset.table)
    table = Clustered(fit, values, fit.labels, weights, options.get("seed", 0), levels)
    if arguments.subdivide:
        inherited = {option: options[option] for option in _FOR_CHILDREN if option in options}
        table = replace(table, fit=subdivide_table(table, None, inherited))
    return selection, name, table


def _taken(selection: Selection, name: str) -> Fit:
    fit = take(selection, name)
    chosen = selection.best.n_clusters
    said = [f"This answer was taken with --take {name}. The search chose K = {chosen}."]
    if fit.status == "collapsed":
        said.append("Warning: it collapsed, so some of its clusters are empty or have no variance.")
    return replace(fit, notes=(*said, *fit.notes))


def _earlier_labels(dataset: Dataset, arguments: Namespace) -> Earlier:
    """Return the rows' clusters under the model that --like names."""
    if "known_column" in dataset.roles:
        raise ValueError("--like and --known-column both number the clusters. Pass one of them.")
    model = bfemjax.load(arguments.like)
    try:
        return as_seen_by(model, dataset.table, dataset.covariates)
    except ValueError as error:
        raise ValueError(f"--like {arguments.like} cannot label this table. {error}") from None
