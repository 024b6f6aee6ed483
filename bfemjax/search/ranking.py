"""Which candidate stands for each K, and which K is the answer."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bfemjax.search.choice import Standing, prefer
from bfemjax.search.problem import Candidate

# Nats by which two chains that found the same clusters can differ.
_TIE = 1.0
# Scores this close belong to one partition but for a few rows, and ICL tells its submodels apart.
_SAME_SCORE = 0.01


class Ranking(NamedTuple):
    """Positions among the candidates, and the column of the table that decided."""

    criterion: str
    best: int
    by_k: dict[int, int]


def by_criterion(candidates: Sequence[Candidate], criterion: str, n: float) -> Ranking:
    """Rank by ICL, BIC or AIC."""
    by_k = {
        k: _highest(candidates, group, criterion, n) for k, group in _groups(candidates).items()
    }
    everyone = [index for group in _groups(candidates).values() for index in group]
    return Ranking(criterion, _highest(candidates, everyone, criterion, n), by_k)


def automatically(
    candidates: Sequence[Candidate],
    standings: Sequence[Standing],
    isotropic: bool,
    n: float,
    total: float,
) -> Ranking:
    """Rank by ICL where the noise is isotropic, and else by the standings on `n` sampled rows."""
    by_k = {}
    for k, group in _groups(candidates).items():
        lead = standings[group[prefer([standings[index] for index in group], n)]]
        alike = [i for i in group if abs(standings[i].score - lead.score) < _SAME_SCORE]
        by_k[k] = _highest(candidates, alike, "icl", total)
    several = [index for k, index in by_k.items() if k > 1] or [by_k[1]]
    best = several[prefer([standings[index] for index in several], n)]
    found = standings[best]
    if isotropic:
        ranking = by_criterion(candidates, "icl", total)
        # ICL's price for an axis, p log n / 2, can still outweigh a small, plain cluster.
        if not found.plain or candidates[ranking.best].cell.n_clusters == found.n_clusters:
            return ranking
    if 1 in by_k and not (found.clustered and found.sound):
        return Ranking("gain", by_k[1], by_k)
    if not found.sound:
        return Ranking("score", next(iter(by_k.values())), by_k)
    outscored = any(standings[i].sound and standings[i].score > found.score for i in several)
    return Ranking("gain" if outscored else "score", best, by_k)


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


def _highest(candidates: Sequence[Candidate], among: list[int], criterion: str, n: float) -> int:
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
        refund = surplus * (1 if criterion == "aic" else np.log(n) / 2)
        if values[index] + refund + _TIE >= values[best]:
            return index
    return best
