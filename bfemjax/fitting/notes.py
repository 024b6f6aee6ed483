"""What a summary says in words: wild rows, collapses, and why K was chosen."""

import numpy as np

from bfemjax.basics.messages import listing, warn
from bfemjax.core import Config
from bfemjax.fitting.options import Options
from bfemjax.model.results import Fit, criterion_name
from bfemjax.preparing.covariates import ALIKE, link, unmixed
from bfemjax.preparing.table import Table
from bfemjax.search.problem import USUAL_CLUSTERS, Problem
from bfemjax.search.records import Choice, Fitted

# Five nats are odds of 150 to 1.
_CLOSE = 5.0
# Under this support, the answer has seldom been near the known classes.
CONTESTED = 0.6
# The distinct groups are worth a mention if they are this many times the clusters, and a few more.
_MANY_MORE, _FEW = 1.5, 3
_REASONS = {
    "icl": "ICL chose K = {}. It applies here, since the noise beside the clusters is about the "
    "same in every direction.",
    "vote": "K = {} won the vote: of all the partitions that were tried, it agrees best with those "
    "that keep neighbouring rows together. Its support is that agreement, from 0 to 1.",
    "pieces": "These {} clusters have hardly any neighbours in common.",
    "gaussian": "The rows form {} Gaussian clusters that are apart, and no other partition makes "
    "them as likely.",
}
_ON_A_SAMPLE = "The model was fitted on a sample, which its criteria describe."
_NO_CLUSTERS = (
    "The table shows no clusters: the best partition parts the rows hardly better than a cut "
    "through one Gaussian cloud."
)


def on_rows(table: Table) -> tuple[str, ...]:
    """Say what was done to the rows, and name the wild ones."""
    return table.notes + _on_effects(table) + _on_wild(table)


def _on_effects(table: Table) -> tuple[str, ...]:
    if (found := table.adjustment) is None:
        return ()
    said = []
    for covariate, share in zip(found.effects.covariates, found.explained, strict=True):
        kind = f"{len(covariate.levels)} categories" if covariate.levels else "a number"
        effect = "which was taken out" if share else "beyond chance, so nothing was taken out"
        said.append(
            f"Covariate {covariate.name!r} ({kind}) explained {share:.{int(share > 0)}%} of the "
            f"variance{',' * bool(share)} {effect}."
        )
    return tuple(said)


def on_covariates(fit: Fit, table: Table) -> tuple[str, ...]:
    """Warn of each covariate that is nearly the same as the clusters, and return the same."""
    if (found := table.adjustment) is None:
        return ()
    said, weights = [], table.everything.weights
    for index, covariate in enumerate(found.effects.covariates):
        groups, levels = found.groups[index], found.levels[index]
        opening = f"Covariate {covariate.name!r} is nearly the same as the clusters"
        if link(fit.responsibilities, groups, weights) > ALIKE:
            said.append(f"{opening}, so the table cannot tell its effect from theirs.")
        elif found.erased[index]:
            said.append(
                f"{opening} of the unadjusted table, and no others are plain once it is taken "
                "out. If it is what you want to find, do not adjust for it."
            )
        elif (
            levels and found.explained[index] and len(lone := unmixed(fit.labels, groups, weights))
        ):
            named = listing([repr(levels[j]) for j in lone])
            said.append(
                f"Covariate {covariate.name!r} has levels whose rows are nearly all in one "
                f"cluster: {named}. Such a level's offset cannot be told from a type of its own, "
                "so it may have been moved onto another type."
            )
    for sentence in said:
        warn(sentence)
    return tuple(f"Warning: {sentence}" for sentence in said)


def _on_wild(table: Table) -> tuple[str, ...]:
    wild, cause = np.flatnonzero(table.wild.rows).tolist(), table.wild.note
    if not wild:
        return ()
    steps = table.steps
    if cause and (steps.effects or steps.log_total is not None or steps.cofactors is not None):
        cause = f"once prepared, {cause}"
    subject = f"Row {wild[0]} is" if len(wild) == 1 else f"Rows {listing(wild)} are"
    return (
        f"{subject} wild (counting from 0): far from all the rest, so labelled but left out of "
        f"the model.{f' There, {cause}.' if cause else ''}",
    )


def on_choice(found: Choice, table: np.recarray, problem: Problem) -> tuple[str, ...]:
    """Say what decided K, and what should give the reader pause."""
    best = found.answers[0]
    k = best.cell.n_clusters
    if found.criterion == "distinct":
        return _on_distinct(found, found.n_distinct)
    if k == 1 and found.reason == "none" and problem.scored:
        return (_NO_CLUSTERS,)
    if len(problem.counts) == 1:
        return _on_contest(found)
    if not problem.scored:
        said = [f"{criterion_name(found.criterion)} chose K = {k}."]
    elif found.reason == "none":
        return (f"{_NO_CLUSTERS} K = {k} is only the best of those tried; add K = 1 to the range.",)
    else:
        said = [_REASONS["icl" if found.criterion == "icl" else found.reason].format(k)]
    said += _on_contest(found) if found.criterion == "score" else _on_runner_up(found, table)
    said += _on_more(found, problem)
    if problem.counts[-1] > max(found.by_k) > USUAL_CLUSTERS and not problem.open_range:
        said.append("The tree ends at its parts, so no larger K was tried.")
    if best.part_clusters is not None:
        said.append("The other K merge or split these same clusters, as far as there are parts.")
    elif not best.sampled and any(model.sampled for model in found.table):
        said.append("The candidates were compared on a sample, and the best finished on all rows.")
    return tuple(said)


def _on_contest(found: Choice) -> tuple[str, ...]:
    """Say if other partitions have about as good a claim as the winner."""
    best, *others = found.answers
    if best.support is None or best.support >= CONTESTED or found.criterion != "score":
        return ()
    advice = "Look at the alternatives too." if others else "Treat it as one view among several."
    return (
        "Warning: this answer is contested. Partitions that fit about as well put many rows "
        f"elsewhere (support {best.support:.2f}). {advice}",
    )


def _on_runner_up(found: Choice, table: np.recarray) -> list[str]:
    rivals = table[
        (table.status != "collapsed") & (table.n_clusters != table.n_clusters[table.chosen][0])
    ]
    if not len(rivals):
        return []
    second = rivals[rivals[found.criterion].argmax()]
    if table[found.criterion][table.chosen][0] - second[found.criterion] >= _CLOSE:
        return []
    return [f"K = {second.n_clusters} is a close runner-up; look at it too."]


def _on_more(found: Choice, problem: Problem) -> list[str]:
    """Say if there may be more clusters than were chosen."""
    k = found.answers[0].cell.n_clusters
    said = []
    if found.n_distinct >= max(_MANY_MORE * k, k + _FEW):
        said.append(
            f"At a finer grain, {found.n_distinct} groups stand apart from their neighbours. For "
            'those, use criterion="distinct", or --criterion distinct.'
        )
    elif k == max(found.by_k) and not (problem.open_range and k > problem.counts[-1]):
        said.append(f"Warning: K = {k} is the largest K tried, so there may be more clusters.")
    return said


def _on_distinct(found: Choice, count: int) -> tuple[str, ...]:
    k = found.answers[0].cell.n_clusters
    if count == 1:
        said = "No group stands apart from the other rows."
    else:
        said = (
            f"{count} groups stand apart from their neighbours: a gap lies between them, and few "
            "nearest neighbours cross it."
        )
    if k != count:
        return (f"{said} K = {k} is the nearest that was tried and did not collapse.",)
    return (said,)


def on_finish(found: Choice, fit: Fit) -> tuple[str, ...]:
    """Say if the chosen chain was stopped early, or saw only some of the rows."""
    best = found.answers[0]
    said = []
    if found.n_replicated:
        said.append(
            "Most rows are replicates: nearly equal to a few others, and far from the rest. The "
            f"search counted each set once, as {found.n_replicated:,} observations."
        )
    if best.stopped == "drift":
        said.append(
            f"The chain was stopped after iteration {fit.n_iter}, because later ones drifted to "
            "clusters that hold together less well."
        )
    if best.sampled:
        said.append(_ON_A_SAMPLE)
    if best.stopped == "time":
        said.append(
            f"The chain was stopped after iteration {fit.n_iter} on all the rows, because each one "
            "is long on a table this large. To go on, pass these labels as init."
        )
    return tuple(said)


def on_other(model: Fitted, problem: Problem) -> tuple[str, ...]:
    """Say how far a model that did not win was fitted."""
    said = [_ON_A_SAMPLE] * model.sampled
    if model.outcome.status == "max_iter" and model.outcome.n_iter < problem.config.max_iter:
        said.append(
            f"This chain ran for only {model.outcome.n_iter} iterations, since it did not win. "
            "To go on, pass its labels as init."
        )
    return tuple(said)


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
        idle["these clusters are a cut of a tree, made of parts that need no iteration"] = names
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
    opening, clusters = (
        f"The fit with K = {fit.n_clusters} collapsed.",
        np.flatnonzero(fit.collapsed),
    )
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
