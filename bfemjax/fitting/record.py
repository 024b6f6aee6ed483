"""How a fit was made: its options as they were resolved, and its method in words."""

from dataclasses import fields
from importlib.metadata import version
from typing import Any

import numpy as np

from bfemjax.fitting.options import Options
from bfemjax.model.results import Fit, criterion_name
from bfemjax.search.named import STARTS
from bfemjax.search.problem import Problem

_GIVEN = ("sample_weight", "known_labels", "covariates", "mesh")
_STARTS = {
    "paper": "One chain started from the tightest of {n_init} k-means runs.",
    "kmeans": "Of {n_init} chains from k-means starts, that of the highest bound was kept.",
    "random": "Of {n_init} chains from random starts, that of the highest bound was kept.",
    "ward": "One chain started from Ward's clustering.",
    "given": "One chain started from a given partition.",
    "auto": "Neighbour graphs, k-means and short chains proposed partitions, and the one that "
    "agreed best with the others, weighted by their scores, was taken.",
}
_TRANSFORMS = {"log": "scaled and log-transformed", "asinh": "transformed by asinh"}


def resolved_options(
    fit: Fit, problem: Problem, options: Options, shrinkage: Any
) -> dict[str, Any]:
    """Return the arguments of `fit`, or of `select` if it compared several, as JSON holds them.

    `shrinkage` is that of the chain which labels the rows, or None for the default.
    """
    found = {field.name: getattr(options, field.name) for field in fields(options)}
    summary = problem.summary
    if shrinkage is None:
        shrinkage = summary.n_features / (summary.total + summary.n_features)
    found |= {name: "given" for name in _GIVEN if found[name] is not None}
    found |= {
        "f_step": options.f_step_name,
        "shrinkage": shrinkage,
        "sparsity": options.sparsity if options.f_step == "sparse" else None,
        "init": options.init if isinstance(options.init, str) else "given",
        "n_init": _n_init(options),
        "dtype": options.dtype.name,
        "categories": list(fit.categories) or None,
        "checkpoint": options.checkpoint and str(options.checkpoint),
        "version": version("bfemjax"),
    }
    if len(options.n_clusters) == len(options.models) == 1 and not options.open_range:
        del found["models"], found["criterion"], found["checkpoint"]
        found["n_clusters"] = fit.n_clusters
        found["model"] = fit.model
        found["latent_dim"] = options.latent_dim or fit.latent_dim or None
    elif options.open_range:
        found["n_clusters"] = None
    return {name: np.asarray(value).tolist() for name, value in found.items()}


def _n_init(options: Options) -> int | None:
    if options.init_name in ("ward", "given"):
        return 1
    return options.n_init if options.init_name == "auto" else options.n_init or STARTS


def method_of(fit: Fit, options: dict[str, Any], start: str, criterion: str) -> str:
    """Say what gave a fit's labels. `start` is the kind of init, and `criterion` what decided."""
    said = [*_on_preparation(fit, options), on_model(fit, options["shrinkage"])]
    said.append(_STARTS[start].format(**options))
    if "models" in options:
        said.append(_on_choice(options, criterion))
    if fit.parts is None:
        ending = "converged after" if fit.status == "converged" else "was stopped after"
        said.append(f"The final chain {ending} {fit.n_iter} iteration{'s' * (fit.n_iter != 1)}.")
    said.append(f"The software was bfemjax {options['version']}, with seed {options['seed']}.")
    return " ".join(said)


def on_model(fit: Fit, shrinkage: float) -> str:
    """Name the algorithm and the model that labels the rows."""
    model = fit.parts or fit
    algorithm = "Bayesian Fisher-EM (Jouvin, Bouveyron and Latouche, 2021)"
    if not fit.bayesian:
        algorithm = "Fisher-EM (Bouveyron and Brunet, 2012)"
    mixture = "one Gaussian for each cluster"
    if fit.parts is not None:
        mixture = f"{model.n_clusters} Gaussians, each of which belongs to one cluster,"
    return (
        f"The rows were put in K = {fit.n_clusters} clusters by {algorithm}, with {mixture} in a "
        f"discriminative subspace of dimension {model.latent_dim} (submodel {model.model}, "
        f"{model.f_step} F-step, shrinkage {shrinkage:.2g})."
    )


def _on_choice(options: dict[str, Any], criterion: str) -> str:
    counts = options["n_clusters"]
    among = f"the submodels {', '.join(options['models'])}"
    if counts is not None:
        among = f"K = {', '.join(map(str, counts))} and {among}"
    if criterion == "distinct":
        return f"K is the number of groups that stand apart, and the search tried {among}."
    if criterion in ("icl", "bic", "aic"):
        return f"{criterion_name(criterion)} chose among {among}."
    return f"The search chose K, and tried {among}."


def _on_preparation(fit: Fit, options: dict[str, Any]) -> list[str]:
    n_wild = int(fit.outliers.sum())
    steps = {
        f"values were {_TRANSFORMS.get(options['transform'])}": options["transform"],
        f"rows were normalised ({options['normalize']})": options["normalize"],
        "the covariates' effects were taken out": options["covariates"],
        "columns were divided by their standard deviations": options["scale"],
        "missing and bad values were integrated over": fit.gaps is not None,
        f"{len(fit.categories)} columns were modelled as categories": fit.categories,
        "rows were weighted": options["sample_weight"],
        "rows of known class kept it": options["known_labels"],
        "a subsample of the rows was fitted": options["subsample"],
        f"{n_wild} outlying row{'s were' if n_wild > 1 else ' was'} left out of the fit": n_wild,
    }
    done = [words for words, applies in steps.items() if applies]
    return [f"In preparation, {'; '.join(done)}."] if done else []
