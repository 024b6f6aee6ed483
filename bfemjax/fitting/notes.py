"""What a fit says about itself: its notes, its resolved options and its method."""

from dataclasses import fields
from importlib.metadata import version
from typing import Any

import numpy as np

from bfemjax.core import Config
from bfemjax.core.config import default_shrinkage
from bfemjax.fitting.options import Options
from bfemjax.model.fit import Fit
from bfemjax.model.selection import LIKELIHOOD_CRITERIA, criterion_name
from bfemjax.preprocessing.pipeline import PreparedTable
from bfemjax.preprocessing.regression_mixture import ALIKE, link, unmixed
from bfemjax.runtime.messages import listing, warn
from bfemjax.search.problem import USUAL_CLUSTERS, FittedModel, Problem, SearchResult
from bfemjax.search.stages import DEFAULT_N_INIT

# Five nats are odds of 150 to 1.
_CLOSE = 5.0
# Under this support, the answer has seldom been near the known classes.
CONTESTED = 0.6
# The distinct groups are worth a mention if they are this many times the clusters, and a few more.
_MANY_MORE = 1.5
_FEW = 3
_REASONS = {
    "icl": "ICL chose K = {}. It applies here, since the noise beside the clusters is about the "
    "same in every direction.",
    "vote": "K = {} won the vote: of all the partitions that were tried, it agrees best with those "
    "that keep neighbouring rows together. Its support is that agreement, from 0 to 1.",
    "connected": "These {} clusters have hardly any neighbours in common.",
    "gaussian": "The rows form {} Gaussian clusters that are apart, and no other partition makes "
    "them as likely.",
}
ON_A_SAMPLE = "The model was fitted on a sample, which its criteria describe."
_NO_CLUSTERS = (
    "The table shows no clusters: the best partition separates the rows hardly better than a cut "
    "through one Gaussian cloud."
)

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


def on_rows(table: PreparedTable) -> tuple[str, ...]:
    """Say what was done to the rows, and name the outliers."""
    return table.notes + _on_effects(table) + _on_outliers(table)


def _on_effects(table: PreparedTable) -> tuple[str, ...]:
    if (found := table.adjustment) is None:
        return ()
    sentences = []
    for covariate, share in zip(found.effects.covariates, found.explained, strict=True):
        kind = f"{len(covariate.levels)} categories" if covariate.levels else "a number"
        effect = "which was taken out" if share else "beyond chance, so nothing was taken out"
        sentences.append(
            f"Covariate {covariate.name!r} ({kind}) explained {share:.{int(share > 0)}%} of the "
            f"variance{',' * bool(share)} {effect}."
        )
    return tuple(sentences)


def on_covariates(fit: Fit, table: PreparedTable) -> tuple[str, ...]:
    """Warn of each covariate that is nearly the same as the clusters, and return the same."""
    if (found := table.adjustment) is None:
        return ()
    sentences = []
    weights = table.everything.weights
    for index, covariate in enumerate(found.effects.covariates):
        groups = found.groups[index]
        levels = found.levels[index]
        opening = f"Covariate {covariate.name!r} is nearly the same as the clusters"
        if link(fit.responsibilities, groups, weights) > ALIKE:
            sentences.append(f"{opening}, so the table cannot tell its effect from theirs.")
        elif found.erased[index]:
            sentences.append(
                f"{opening} of the unadjusted table, and no others are clear once it is taken "
                "out. If it is what you want to find, do not adjust for it."
            )
        elif (
            levels and found.explained[index] and len(lone := unmixed(fit.labels, groups, weights))
        ):
            named = listing([repr(levels[j]) for j in lone])
            sentences.append(
                f"Covariate {covariate.name!r} has levels whose rows are nearly all in one "
                f"cluster: {named}. Such a level's offset cannot be told from a type of its own, "
                "so it may have been moved onto another type."
            )
    for sentence in sentences:
        warn(sentence)
    return tuple(f"Warning: {sentence}" for sentence in sentences)


def _on_outliers(table: PreparedTable) -> tuple[str, ...]:
    outliers = np.flatnonzero(table.outliers.rows).tolist()
    cause = table.outliers.note
    if not outliers:
        return ()
    steps = table.steps
    if cause and (steps.effects or steps.log_total is not None or steps.cofactors is not None):
        cause = f"once prepared, {cause}"
    subject = f"Row {outliers[0]} is an outlier"
    if len(outliers) > 1:
        subject = f"Rows {listing(outliers)} are outliers"
    return (
        f"{subject} (counting from 0): far from all the rest, so labelled but left out of "
        f"the model.{f' There, {cause}.' if cause else ''}",
    )


def on_choice(found: SearchResult, table: np.recarray, problem: Problem) -> tuple[str, ...]:
    """Say what decided K, and what should give the reader pause."""
    best = found.answers[0]
    k = best.spec.n_clusters
    if found.criterion == "distinct":
        return _on_distinct(found, found.n_distinct)
    if k == 1 and found.reason == "none" and problem.scored:
        return (_NO_CLUSTERS,)
    if len(problem.counts) == 1:
        return (*_on_contest(found), *_on_folds(problem))
    if not problem.scored:
        sentences = [f"{criterion_name(found.criterion)} chose K = {k}."]
    elif found.reason == "none":
        return (f"{_NO_CLUSTERS} K = {k} is only the best of those tried; add K = 1 to the range.",)
    else:
        sentences = [_REASONS["icl" if found.criterion == "icl" else found.reason].format(k)]
    sentences += _on_contest(found) if found.criterion == "score" else _on_runner_up(found, table)
    sentences += _on_more(found, problem) + _on_folds(problem)
    if problem.counts[-1] > max(found.by_k) > USUAL_CLUSTERS and not problem.open_range:
        sentences.append("The tree ends at its components, so no larger K was tried.")
    if best.part_clusters is not None:
        sentences.append(
            "The other K merge or split these same clusters, as far as there are components."
        )
    elif not best.sampled and any(model.sampled for model in found.table):
        sentences.append(
            "The candidates were compared on a sample, and the best finished on all rows."
        )
    return tuple(sentences)


def _on_folds(problem: Problem) -> list[str]:
    """Say what may have misled cross-validation."""
    sentences = []
    if n_lost := sum(value == -np.inf for value in problem.held_out.values()):
        sentences.append(
            f"Of the {len(problem.held_out)} candidates, {n_lost} collapsed in some fold, and so "
            "have a CV of minus infinity."
        )
    if problem.held_out and problem.summary.noise is None:
        sentences.append(
            "The noise was taken as isotropic, so correlated columns make CV choose too many "
            'clusters. Pass noise="correlated" to allow for them.'
        )
    return sentences


def _on_contest(found: SearchResult) -> tuple[str, ...]:
    """Say if other partitions have about as good a claim as the winner."""
    best, *others = found.answers
    if best.support is None or best.support >= CONTESTED or found.criterion != "score":
        return ()
    advice = "Look at the alternatives too." if others else "Treat it as one view among several."
    return (
        "Warning: this answer is contested. Partitions that fit about as well put many rows "
        f"elsewhere (support {best.support:.2f}). {advice}",
    )


def _on_runner_up(found: SearchResult, table: np.recarray) -> list[str]:
    rivals = table[
        (table.status != "collapsed") & (table.n_clusters != table.n_clusters[table.chosen][0])
    ]
    if not len(rivals):
        return []
    second = rivals[rivals[found.criterion].argmax()]
    if second[found.criterion] <= table[found.criterion][table.chosen][0] - _CLOSE:
        return []
    return [f"K = {second.n_clusters} is a close runner-up; look at it too."]


def _on_more(found: SearchResult, problem: Problem) -> list[str]:
    """Say if there may be more clusters than were chosen."""
    k = found.answers[0].spec.n_clusters
    sentences = []
    if found.n_distinct >= max(_MANY_MORE * k, k + _FEW):
        sentences.append(
            f"At a finer grain, {found.n_distinct} groups stand apart from their neighbours. For "
            'those, use criterion="distinct", or --criterion distinct.'
        )
    elif k == max(found.by_k) and not (problem.open_range and k > problem.counts[-1]):
        sentences.append(f"Warning: K = {k} is the largest K tried, so there may be more clusters.")
    return sentences


def _on_distinct(found: SearchResult, count: int) -> tuple[str, ...]:
    k = found.answers[0].spec.n_clusters
    if count == 1:
        sentences = "No group stands apart from the other rows."
    else:
        sentences = (
            f"{count} groups stand apart from their neighbours: a valley lies between them, and "
            "few nearest neighbours cross it."
        )
    if k != count:
        return (f"{sentences} K = {k} is the nearest that was tried and did not collapse.",)
    return (sentences,)


def on_finish(found: SearchResult, fit: Fit) -> tuple[str, ...]:
    """Say if the chosen chain was stopped early, or saw only some of the rows."""
    best = found.answers[0]
    sentences = []
    if found.n_replicated:
        sentences.append(
            "Most rows are replicates: nearly equal to a few others, and far from the rest. The "
            f"search counted each set once, as {found.n_replicated:,} observations."
        )
    if best.stopped == "drift":
        sentences.append(
            f"The chain was stopped after iteration {fit.n_iter}, because later ones drifted to "
            "clusters that hold together less well."
        )
    if best.sampled:
        sentences.append(ON_A_SAMPLE)
    if best.stopped == "time":
        sentences.append(
            f"The chain was stopped after iteration {fit.n_iter} on all the rows, because each one "
            "is long on a table this large. To go on, pass these labels as init."
        )
    return tuple(sentences)


def on_other(model: FittedModel, problem: Problem) -> tuple[str, ...]:
    """Say how far a model that did not win was fitted."""
    sentences = [ON_A_SAMPLE] * model.sampled
    if model.outcome.status == "max_iter" and model.outcome.n_iter < problem.config.max_iter:
        sentences.append(
            f"This chain ran for only {model.outcome.n_iter} iterations, since it did not win. "
            "To go on, pass its labels as init."
        )
    return tuple(sentences)


def on_idle_options(fit: Fit, options: Options) -> tuple[str, ...]:
    """Name the options that were set, and that had no effect on these labels."""
    idle = {}
    if fit.parts is not None:
        usual = {
            name: getattr(Config, name)
            for name in ("max_iter", "tol", "stop", "ve_max_iter", "ve_tol")
        }
        usual |= {"n_init": None}
        if (options.latent_dim or 0) < fit.parts.latent_dim:
            usual["latent_dim"] = None
        names = [name for name, value in usual.items() if getattr(options, name) != value]
        idle["these clusters are a cut of a tree, made of components that need no iteration"] = (
            names
        )
    if options.init_name in ("ward", "given") and (options.n_init or 1) > 1:
        idle["this init has one start"] = ["n_init"]
    if not options.bayesian:
        names = [n for n in ("prior_mean", "prior_variance") if getattr(options, n) is not None]
        idle["Fisher-EM has no prior"] = names
    return tuple(
        f"{listing(names)} had no effect on the model that gave the labels, since {reason}."
        for reason, names in idle.items()
        if names
    )


def on_collapse(fit: Fit, problem: Problem) -> str:
    """Say which clusters collapsed, and give the advice that fits the cause."""
    opening = f"The fit with K = {fit.n_clusters} collapsed."
    clusters = np.flatnonzero(fit.collapsed)
    if not len(clusters):
        return f"{opening} An iteration was not finite. Try scale=True, or more shrinkage."
    sizes = fit.proportions[clusters] * problem.summary.total
    few = clusters[(sizes >= 0.5) & (sizes < fit.latent_dim + 1.5)]
    held = np.flatnonzero(np.isin(fit.labels, few)).tolist()
    if sizes.min() < 0.5:
        advice = "The table does not fill this many clusters. Try a smaller K."
    elif len(few) == 1 and problem.init != "auto":
        advice = (
            f"Cluster {few[0]} has too few rows for a covariance: {listing(held)}, counting from "
            '0. If they are errors, remove them, or let init="auto" set them aside.'
        )
    elif len(few):
        advice = (
            'They have too few rows for a covariance. Try a smaller K, or the pooled model "DB".'
        )
    else:
        advice = (
            "Their rows are identical along some direction, as repeated rows or columns with few "
            'values make them. Drop those, or try the pooled model "DB".'
        )
    return (
        f"{opening} These clusters emptied or lost their variance: {listing(clusters.tolist())}. "
        f"Its criteria cannot be compared with others. {advice}"
    )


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


def method_of(fit: Fit, options: dict[str, Any], start: str, criterion: str) -> str:
    """Say what gave a fit's labels. `start` is the kind of init, and `criterion` what decided."""
    sentences = [*_on_preparation(fit, options), on_model(fit, options["shrinkage"])]
    sentences.append(_STARTS[start].format(**options))
    if "models" in options:
        sentences.append(_on_choice(options, criterion))
    if fit.parts is None:
        ending = "converged after" if fit.status == "converged" else "was stopped after"
        sentences.append(
            f"The final chain {ending} {fit.n_iter} iteration{'s' * (fit.n_iter != 1)}."
        )
    sentences.append(f"The software was bfemjax {options['version']}, with seed {options['seed']}.")
    return " ".join(sentences)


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
        f"{model.f_step} F-step, shrinkage {shrinkage:.2g}, {model.noise} noise)."
    )


def _on_choice(options: dict[str, Any], criterion: str) -> str:
    counts = options["n_clusters"]
    among = f"the submodels {', '.join(options['models'])}"
    if counts is not None:
        among = f"K = {', '.join(map(str, counts))} and {among}"
    if isinstance(dims := options["latent_dim"], list):
        among += f", with d = {', '.join(map(str, dims))}"
    if criterion == "cv":
        return f"The held-out log-likelihood in five folds chose among {among}."
    if criterion == "distinct":
        return f"K is the number of groups that stand apart, and the search tried {among}."
    if criterion in LIKELIHOOD_CRITERIA:
        return f"{criterion_name(criterion)} chose among {among}."
    return f"The search chose K, and tried {among}."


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
