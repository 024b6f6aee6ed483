"""How a fit was made: its resolved options, and its method in sentences for a paper."""

from collections.abc import Mapping
from dataclasses import fields
from importlib.metadata import version
from typing import Any

import numpy as np

from bfemjax.core.config import default_shrinkage
from bfemjax.fitting.options import Options
from bfemjax.model.fit import Fit
from bfemjax.model.selection import criterion_name
from bfemjax.search.problem import FittedModel, Problem, SearchResult
from bfemjax.search.stages import DEFAULT_N_INIT

_GIVEN = ("sample_weight", "known_labels", "covariates", "mesh")
_STARTS = {
    "paper": "One chain started from the tightest of {n_init} k-means runs.",
    "kmeans": "Of {n_init} chains from k-means starts, that of the highest bound was kept.",
    "random": "Of {n_init} chains from random starts, that of the highest bound was kept.",
    "ward": "One chain started from Ward's clustering.",
    "given": "One chain started from a given partition.",
    "auto": "Neighbour graphs, k-means and short chains proposed partitions.",
}
_VOTE = "the partition that agreed best with the others, weighted by their scores"
_EVIDENT = {
    "gaussian": "the likeliest partition, whose clusters are Gaussian and stand apart",
    "connected": "the partition that keeps the neighbour graph's connected groups whole",
}
_SUBDIVIDED = " A new search inside clusters, each in a subspace of its own, then "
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
        shrinkage = default_shrinkage(summary.total, summary.n_features)
    found |= {name: "given" for name in _GIVEN if found[name] is not None}
    found |= {
        "f_step": options.f_step_name,
        "shrinkage": shrinkage,
        "sparsity": options.sparsity if options.f_step == "sparse" else None,
        "latent_dim": options.latent_dims or options.latent_dim,
        "init": options.init if isinstance(options.init, str) else "given",
        "n_init": _n_init(options),
        "dtype": options.dtype.name,
        "categories": list(fit.categories) or None,
        "checkpoint": options.checkpoint and str(options.checkpoint),
        "version": version("bfemjax"),
    }
    is_one_model = len(options.n_clusters) == len(options.models) == 1 and not options.latent_dims
    if is_one_model and not options.open_range:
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
    return options.n_init if options.init_name == "auto" else options.n_init or DEFAULT_N_INIT


def method_of(fit: Fit, options: dict[str, Any], search: list[str]) -> str:
    """Say what gave a fit's labels. `search` is from `how_it_was_found`."""
    sentences = [*_on_preparation(fit, options), on_model(fit, options["shrinkage"]), *search]
    if fit.parts is None:
        ending = "converged after" if fit.status == "converged" else "was stopped after"
        sentences.append(
            f"The final chain {ending} {fit.n_iter} iteration{'s' * (fit.n_iter != 1)}."
        )
    sentences.append(f"The software was bfemjax {options['version']}, with seed {options['seed']}.")
    return " ".join(sentences)


def with_subdivision(method: str | None, children: Mapping[int, Fit]) -> str | None:
    """Return a method that says which clusters were split, in place of any that an earlier did."""
    if method is None:
        return None
    counts = [f"cluster {k} into {child.n_clusters}" for k, child in children.items()]
    outcome = f"split {', '.join(counts)}" if counts else "split none"
    return f"{method.partition(_SUBDIVIDED)[0]}{_SUBDIVIDED}{outcome}."


def on_model(fit: Fit, shrinkage: float) -> str:
    """Name the algorithm and the model that labels the rows."""
    if fit.n_clusters == 1:
        return "The rows were left in one cluster."
    model = fit.parts or fit
    if model.latent_dim == 0:
        return (
            f"The rows were put in K = {fit.n_clusters} clusters by EM for a latent class model, "
            "in which the categories are independent within each cluster."
        )
    algorithm = "Bayesian Fisher-EM (Jouvin, Bouveyron and Latouche, 2021)"
    if not fit.bayesian:
        algorithm = "Fisher-EM (Bouveyron and Brunet, 2012)"
    mixture = "one Gaussian for each cluster"
    if fit.parts is not None:
        mixture = f"{model.n_clusters} Gaussians, each of which belongs to one cluster,"
    return (
        f"The rows were put in K = {fit.n_clusters} clusters by {algorithm}, with {mixture} in a "
        f"discriminative subspace of dimension {model.latent_dim} (submodel {model.model}, "
        f"{model.f_step} F-step, shrinkage {shrinkage:.2g}, {model.noise} noise)."
    )


def how_it_was_found(
    model: FittedModel, found: SearchResult, problem: Problem, options: dict[str, Any]
) -> list[str]:
    """Say how starts were made, which one a model comes from, and what chose K."""
    sentences = [_STARTS[problem.init].format(**options)]
    if problem.init == "auto":
        sentences.append(f"This fit started from {_origin(model, found, problem)}.")
    if "models" not in options:
        return sentences
    among = f"the submodels {', '.join(options['models'])}"
    if options["n_clusters"] is not None:
        among = f"K = {', '.join(map(str, options['n_clusters']))} and {among}"
    if isinstance(dims := options["latent_dim"], list):
        among += f", with d = {', '.join(map(str, dims))}"
    choosers = {
        "cv": "The held-out log-likelihood in five folds",
        "distinct": "The count of groups that stand apart",
        "score": "The search",
    }
    chooser = choosers.get(found.criterion, criterion_name(found.criterion))
    best = found.answers[0]
    sentences.append(f"{chooser} chose K = {best.spec.n_clusters}, among {among}.")
    if model is not best:
        sentences.append("This fit is not the one that it chose.")
    return sentences


def _origin(model: FittedModel, found: SearchResult, problem: Problem) -> str:
    """Name the partition that a model of the default search was fitted from."""
    k = model.spec.n_clusters
    if k == 1:
        return "one cluster" + ", since no partition stood out from chance" * (
            found.verdict.reason == "none"
        )
    if (
        found.verdict.reason in _EVIDENT
        and k == found.verdict.decided
        and model is found.by_k.get(k)
    ):
        return _EVIDENT[found.verdict.reason]
    is_alternative = any(model is answer for answer in found.answers[1:])
    if is_alternative:
        return "a partition that the vote supported as an alternative"
    if problem.rows.levels is not None:
        return f"one of the likeliest partitions into {k} clusters"
    if model is found.answers[0] and k == found.verdict.decided:
        return _VOTE
    return f"a leading partition into {k} clusters, by a vote among those of that K"


def _on_preparation(fit: Fit, options: dict[str, Any]) -> list[str]:
    n_outliers = int(fit.outliers.sum())
    rows_were = "rows were" if n_outliers > 1 else "row was"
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
        f"{n_outliers} outlying {rows_were} left out of the fit": n_outliers,
    }
    done = [words for words, applies in steps.items() if applies]
    return [f"In preparation, {'; '.join(done)}."] if done else []
