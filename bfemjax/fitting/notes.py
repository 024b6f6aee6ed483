"""What a fit says about itself: its notes, and those of its selection."""

import numpy as np

from bfemjax.core import Config
from bfemjax.fitting.options import Options
from bfemjax.model.fit import CONTESTED, Fit
from bfemjax.model.selection import criterion_name
from bfemjax.preprocessing.pipeline import PreparedTable
from bfemjax.preprocessing.regression_mixture import ALIKE, link, unmixed
from bfemjax.runtime.messages import listing, warn
from bfemjax.search.problem import USUAL_CLUSTERS, FittedModel, Problem, SearchResult

# Five nats are odds of 150 to 1.
_CLOSE = 5.0
# The distinct groups are worth a mention if they are this many times the clusters, and a few more.
_MANY_MORE = 1.5
_FEW = 3
_REASONS = {
    "vote": "K = {} won the vote: of all the partitions that were tried, it agrees best with those "
    "that describe the table well.",
    "connected": "These {} clusters have hardly any neighbours in common.",
    "gaussian": "The rows form {} Gaussian clusters that are apart, and no other partition makes "
    "them as likely.",
}
COMPARED_ON_A_SAMPLE = "The candidates were compared on a sample, which their criteria describe."
ON_A_SAMPLE = "The model was fitted on a sample, which its criteria describe."
_NO_CLUSTERS = (
    "The table shows no clusters: no partition that was tried separates the rows clearly better "
    "than a cut through one cloud would."
)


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
    sentences = [*_on_decision(found, table, problem), *_on_folds(problem)]
    if problem.counts[-1] > max(found.by_k) > USUAL_CLUSTERS and not problem.open_range:
        sentences.append("The tree ends at its components, so no larger K was tried.")
    if best.part_clusters is not None and len(found.by_k) > 1:
        sentences.append(
            "The other K merge or split these same clusters, up to one cluster for each component."
        )
    if len(found.table) > 1 and any(model.sampled for model in found.table):
        sentences.append(COMPARED_ON_A_SAMPLE)
    return tuple(sentences)


def _on_decision(found: SearchResult, table: np.recarray, problem: Problem) -> list[str]:
    k = found.answers[0].spec.n_clusters
    reason = found.verdict.reason
    if found.criterion == "distinct":
        return [_on_distinct(k, found.verdict.n_distinct)]
    if len(problem.counts) == 1:
        return _on_contest(found)
    if not problem.scored:
        chose = f"{criterion_name(found.criterion)} chose K = {k}."
        return [chose, *_on_runner_up(found, table), *_on_more(found, problem)]
    if reason != "none":
        return [_REASONS[reason].format(k), *_on_contest(found), *_on_more(found, problem)]
    if k > 1:
        return [f"{_NO_CLUSTERS} K = {k} is only the best of those tried; add K = 1 to the range."]
    return [_NO_CLUSTERS + " The alternative is the best split." * (len(found.answers) > 1)]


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


def _on_contest(found: SearchResult) -> list[str]:
    """Say if the other partitions that were tried disagree with the answer."""
    best, *others = found.answers
    if best.support is None or best.support >= CONTESTED or found.criterion != "score":
        return []
    if found.verdict.reason in ("gaussian", "connected"):
        return [
            f"This answer is contested (support {best.support:.2f}): the partitions that score "
            "best in the vote differ from it, but clusters as clear as these come before the vote."
        ]
    advice = "Look at the alternatives too." if others else "Treat it as one view among several."
    return [
        "Warning: this answer is contested. Partitions that fit about as well put many rows "
        f"elsewhere (support {best.support:.2f}). {advice}"
    ]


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
    n_distinct = found.verdict.n_distinct
    sentences = []
    if n_distinct >= max(_MANY_MORE * k, k + _FEW):
        sentences.append(
            f"At a finer grain, {n_distinct} groups stand apart from their neighbours. For "
            'those, use criterion="distinct", or --criterion distinct.'
        )
    elif k == max(found.by_k) and not (problem.open_range and k > problem.counts[-1]):
        sentences.append(f"Warning: K = {k} is the largest K tried, so there may be more clusters.")
    return sentences


def _on_distinct(k: int, count: int) -> str:
    sentence = "No group stands apart from the other rows."
    if count > 1:
        sentence = (
            f"{count} groups stand apart from their neighbours: a valley lies between them, and "
            "few nearest neighbours cross it."
        )
    return sentence + f" K = {k} is the nearest that was tried and did not collapse." * (k != count)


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
