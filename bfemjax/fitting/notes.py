"""What a summary says in words: wild rows, collapses, and why K was chosen."""

import numpy as np

from bfemjax.basics.messages import column_label, listing, warn
from bfemjax.model.results import Fit, criterion_name
from bfemjax.preparing.covariates import ALIKE, link, unmixed
from bfemjax.preparing.table import Table
from bfemjax.search.coded import deciding_columns
from bfemjax.search.problem import Problem
from bfemjax.search.records import Candidate, Choice

# A runner-up is close within this much of each criterion. Five nats are odds of 150 to 1.
_CLOSE = {"score": 0.05, "gain": 0.05, "icl": 5.0, "bic": 5.0, "aic": 5.0}
# The distinct groups are worth a mention if they are this many times the clusters, and a few more.
_MANY_MORE, _FEW = 1.5, 3
_CHECKED_ENTRIES = 2**19
_REASONS = {
    "icl": "ICL chose K = {}. It applies here, since the noise beside the clusters is about the "
    "same in every direction.",
    "score": "K = {} has the best score: its clusters best keep neighbouring rows together, and "
    "hold for rows left out. ICL was not used, since on a table like this one it favours too many "
    "clusters.",
    "gain": "K = {} has the highest likelihood gain, on rows left out, among partitions into "
    "Gaussian clusters that are well apart.",
}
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
    k = found.best.cell.n_clusters
    if found.parts is not None:
        return _on_tree(found, found.parts.cell.n_clusters, problem)
    if found.criterion == "distinct":
        return _on_distinct(found, found.n_distinct if found.best.standing.clustered else 1)
    if len(set(table.n_clusters)) == 1:
        return ()
    name = criterion_name(found.criterion)
    if not problem.scored:
        said = [f"{name} chose K = {k}."]
    elif k == 1:
        return (_NO_CLUSTERS,)
    elif not found.best.standing.clustered:
        return (f"{_NO_CLUSTERS} K = {k} is only the best of those tried; add K = 1 to the range.",)
    else:
        said = [_REASONS[found.criterion].format(k)]
    values = table[found.criterion]
    others = [i for count, i in found.by_k.items() if count != k and table.status[i] != "collapsed"]
    if others:
        second = max(others, key=values.__getitem__)
        if values[table.chosen][0] - values[second] < _CLOSE[found.criterion]:
            said.append(f"K = {table.n_clusters[second]} is a close runner-up; look at it too.")
    said += _on_more(found, problem)
    if any(candidate.sampled for candidate in found.candidates):
        said.append("The candidates were compared on a sample, and the best finished on all rows.")
    return tuple(said)


def _on_more(found: Choice, problem: Problem) -> list[str]:
    """Say if there may be more clusters than were chosen."""
    k = found.best.cell.n_clusters
    if found.n_distinct >= max(_MANY_MORE * k, k + _FEW):
        return [
            f"At a finer grain, {found.n_distinct} groups stand apart from their neighbours. For "
            'those, use criterion="distinct", or --criterion distinct.'
        ]
    if k == max(found.by_k) and not (problem.open_range and k > problem.counts[-1]):
        return [f"Warning: K = {k} is the largest K tried, so there may be more clusters."]
    return []


def _on_tree(found: Choice, n_parts: int, problem: Problem) -> tuple[str, ...]:
    k = found.best.cell.n_clusters
    said: list[str] = []
    if found.criterion == "distinct":
        said += _on_distinct(found, found.n_distinct)
    elif len(found.by_k) > 1:
        said.append(
            f"K = {k} has the best score: its clusters best keep neighbouring rows together, for "
            "their number. Every other K merges or splits these same clusters."
        )
        said += _on_more(found, problem)
    if not found.best.sampled and any(candidate.sampled for candidate in found.candidates):
        said.append("The levels were compared on a sample, and the best finished on all rows.")
    if problem.counts[-1] > n_parts:
        said.append(f"The tree ends at its {n_parts} parts, so no larger K was tried.")
    return tuple(said)


def _on_distinct(found: Choice, count: int) -> tuple[str, ...]:
    k = found.best.cell.n_clusters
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


def on_finish(best: Candidate, fit: Fit, table: Table, problem: Problem) -> tuple[str, ...]:
    """Say if the chosen chain was stopped early, or if its clusters only repeat a column."""
    said = []
    if best.held:
        said.append(
            f"The chain was stopped after iteration {fit.n_iter}, because later ones drifted to "
            "clusters that hold together less well."
        )
    if best.sampled:
        said.append("The model was fitted on a sample, which its criteria describe.")
    if best.cut_short:
        said.append(
            f"The chain was stopped after iteration {fit.n_iter} on all the rows, because each one "
            "is long on a table this large. To go on, pass these labels as init."
        )
    rows = table.everything
    if rows.levels is not None:
        return tuple(said)
    shown = np.flatnonzero(rows.weights * ~fit.outliers)
    shown = shown[:: len(shown) * len(fit.center) // _CHECKED_ENTRIES + 1]
    values = np.asarray(rows.values[shown])
    columns = deciding_columns(values, fit.labels[shown])
    if names := [column_label(rows.names, column) for column in columns]:
        said.append(
            f"These clusters only repeat the values of column{'s' * (len(names) > 1)} "
            f"{listing(names)}. If that is a code or a flag and not a measure, leave it out."
        )
    return tuple(said)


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
