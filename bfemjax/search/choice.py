"""Which chain, which submodel and which K. Every rule that prefers one to another is here."""

from collections.abc import Sequence

import numpy as np

from bfemjax.engine.lanes import Outcome
from bfemjax.engine.summary import Summary
from bfemjax.search.problem import Problem
from bfemjax.search.records import Candidate, Choice, Standing

# Nats by which two chains that found the same clusters can differ.
_TIE = 1.0
# Scores this close belong to one partition but for a few rows, and ICL tells its submodels apart.
_SAME_SCORE = 0.01
# How far past the Marchenko–Pastur edge the largest eigenvalue of isotropic noise may stray.
_EDGE_MARGIN = 1.15
_RESERVES = 3


def choose(problem: Problem, candidates: list[Candidate], n_distinct: int = 0) -> Choice:
    """Pick each K's best candidate, and the best of all."""
    if problem.rows.levels is not None and problem.judged:
        # Rows with equal answers make islands in any graph, whether or not they are a group.
        n_distinct = min(n_distinct, _k_by_bic(candidates))
    if problem.criterion == "distinct":
        choice = _most_distinct(candidates, n_distinct)
    else:
        choice = _best(problem, candidates)
    return choice._replace(n_distinct=n_distinct)


def _most_distinct(candidates: list[Candidate], n_distinct: int) -> Choice:
    """Choose the most clusters that stand apart and that the model holds, or else the fewest."""
    by_k = _by_score(candidates).by_k
    sound = {k: candidates[i] for k, i in by_k.items() if candidates[i].standing.sound}
    apart = {k: candidate for k, candidate in sound.items() if k <= n_distinct}
    # In two or three dimensions, chance can leave a sparse border across one Gaussian cloud.
    if not any(candidate.standing.clustered for candidate in apart.values()):
        return Choice(candidates, "distinct", by_k, candidates[by_k[min(by_k)]])
    return Choice(candidates, "distinct", by_k, apart[max(apart)])


def _best(problem: Problem, candidates: list[Candidate]) -> Choice:
    """Choose by the criterion that was named, or by ICL where it holds, or else by the score."""
    if not problem.scored:
        criterion = "icl" if problem.criterion == "auto" else problem.criterion
        return _by_criterion(candidates, criterion)
    by_score = _by_score(candidates)
    if problem.rows.levels is not None:
        most = _k_by_bic(candidates)
        fewer = [candidate for candidate in candidates if candidate.cell.n_clusters <= most]
        by_score = by_score._replace(best=_by_score(fewer).best)
    elif _noise_is_isotropic(problem.summary, candidates):
        by_icl, found = _by_criterion(candidates, "icl"), by_score.best
        # ICL's price for an axis, p log n / 2, can still outweigh a small, plain cluster.
        if not found.standing.plain or by_icl.best.cell.n_clusters == found.cell.n_clusters:
            return by_icl
    standing, by_k = by_score.best.standing, by_score.by_k
    if 1 in by_k and not (standing.clustered and standing.sound):
        return by_score._replace(criterion="gain", best=candidates[by_k[1]])
    if not standing.sound:
        return by_score._replace(criterion="score", best=candidates[by_k[min(by_k)]])
    return by_score


def _k_by_bic(candidates: list[Candidate]) -> int:
    """Return the most clusters that categories allow. Those that depend on each other add some."""
    return _by_criterion(candidates, "bic").best.cell.n_clusters


def prefer(standings: Sequence[Standing]) -> int:
    """Return the highest score, unless plain clusters have a higher gain.

    The score cannot see clusters that differ along a direction of little variance, and it merges
    neighbours when all are far apart. They must win by twice the gain's sampling error.
    """
    best = max(range(len(standings)), key=lambda i: (standings[i].sound, standings[i].score))
    needed = standings[best].pooled_gain
    better = [
        index
        for index, other in enumerate(standings)
        if other.sound and other.plain and other.pooled_gain > needed + 2 * other.error
    ]
    return max(better, key=lambda index: standings[index].pooled_gain, default=best)


def has_drifted(standing: Standing, earlier: Sequence[Standing]) -> bool:
    """Tell whether a chain stands worse than after fewer iterations, beyond sampling error."""
    lenient = standing._replace(score=standing.score + standing.error)
    return prefer([lenient, *earlier]) > 0


def reserves(candidate: Candidate) -> list[int]:
    """Return the positions of the next best sound chains, one for each partition."""
    scores = {c.standing.score: i for i, c in enumerate(candidate.chains) if c.standing.sound}
    scores.pop(candidate.standing.score, None)
    return [scores[score] for score in sorted(scores, reverse=True)[:_RESERVES]]


def highest_bound(outcomes: Sequence[Outcome]) -> int:
    """Follow the paper among named starts. A collapsed chain's bound means nothing."""
    merits = [(o.sound, o.usable, o.elbo if o.sound else o.separation) for o in outcomes]
    return max(range(len(merits)), key=merits.__getitem__)


def _by_criterion(candidates: list[Candidate], criterion: str) -> Choice:
    """Choose by ICL, BIC or AIC."""
    everyone = [index for group in _groups(candidates).values() for index in group]
    best = _highest(candidates, everyone, criterion)
    return Choice(candidates, criterion, best_for_each_k(candidates, criterion), candidates[best])


def best_for_each_k(candidates: list[Candidate], criterion: str) -> dict[int, int]:
    """Return the position of each K's best candidate by ICL, BIC or AIC."""
    return {k: _highest(candidates, group, criterion) for k, group in _groups(candidates).items()}


def _by_score(candidates: list[Candidate]) -> Choice:
    """Choose two or more clusters by their standings, and among like partitions by ICL."""
    standings, by_k = [candidate.standing for candidate in candidates], {}
    for k, group in _groups(candidates).items():
        lead = standings[group[prefer([standings[index] for index in group])]]
        alike = [i for i in group if abs(standings[i].score - lead.score) < _SAME_SCORE]
        by_k[k] = _highest(candidates, alike, "icl")
    several = [index for k, index in by_k.items() if k > 1] or [by_k[1]]
    best = candidates[several[prefer([standings[index] for index in several])]]
    scores = [standings[index].score for index in several if standings[index].sound]
    outscored = any(score > best.standing.score for score in scores)
    return Choice(candidates, "gain" if outscored else "score", by_k, best)


def _noise_is_isotropic(summary: Summary, candidates: Sequence[Candidate]) -> bool:
    """Tell whether the noise is isotropic beside the axes that the clusters of most gain need.

    Otherwise each further cluster brings an axis that absorbs correlated noise, and ICL runs away.
    """
    gaining = [c for c in candidates if c.standing.sound and c.standing.gain > 0]
    d = max(gaining, key=lambda c: c.standing.gain).cell.n_clusters - 1 if gaining else 0
    rest, noise_dim = summary.spectrum[d:], summary.n_features - d
    # Too few directions of noise look isotropic whatever they hold.
    # With more of them than rows, ICL's price for an axis outweighs what any cluster can gain.
    if np.count_nonzero(rest) < max(d, 3) or noise_dim > summary.total:
        return False
    edge = rest.sum() / noise_dim * (1 + (noise_dim / max(summary.total - d, 1)) ** 0.5) ** 2
    return bool(rest[0] < _EDGE_MARGIN * edge)


def _groups(candidates: Sequence[Candidate]) -> dict[int, list[int]]:
    """Return, for each K, the candidates that reached a finite state."""
    groups: dict[int, list[int]] = {}
    for index, candidate in enumerate(candidates):
        if candidate.outcome.usable:
            groups.setdefault(candidate.cell.n_clusters, []).append(index)
    if not groups:
        raise ValueError(
            "No start gave a finite fit. Try scale=True, more shrinkage or a smaller K."
        )
    return groups


def _highest(candidates: Sequence[Candidate], among: list[int], criterion: str) -> int:
    """Return the sound candidate of highest criterion, with DB for AjB and DBk for AjBk.

    Turning U within its span makes a shared Σ diagonal, so each pair is one family of densities.
    The paper counts that turn twice for D. The SVD step's axes often leave Σ nearly diagonal, and
    Aj would then win by the double count alone.
    """
    values = {
        i: getattr(candidates[i].outcome, criterion) for i in among if candidates[i].outcome.sound
    }
    # If all collapsed, their criteria mean nothing, and the smallest K is the least harmed.
    if not values:
        return among[0]
    best = max(values, key=values.__getitem__)
    top = candidates[best]
    twin = top.cell._replace(model={"AjB": "DB", "AjBk": "DBk"}.get(top.cell.model, ""))
    for index in (index for index in values if candidates[index].cell == twin):
        surplus = candidates[index].outcome.n_parameters - top.outcome.n_parameters
        refund = surplus * (1 if criterion == "aic" else np.log(top.outcome.sizes.sum()) / 2)
        if values[index] + refund + _TIE >= values[best]:
            return index
    return best
