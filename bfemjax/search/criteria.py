"""Choosing among fitted models by ICL, BIC or AIC."""

from collections.abc import Sequence

import numpy as np

from bfemjax.engine.summary import Summary
from bfemjax.search.records import Choice, Fitted
from bfemjax.search.tuning import TUNING

NAMED = ("icl", "bic", "aic")
# Nats by which two chains that found the same clusters can differ.
_TIE = 1.0
_TWINS = {"AjB": "DB", "AjBk": "DBk"}


def by_criterion(table: list[Fitted], criterion: str) -> Choice:
    """Choose the best of each K, and the best of all."""
    usable = [fitted for fitted in table if fitted.outcome.usable]
    best = highest(usable, criterion)
    counts = sorted({fitted.cell.n_clusters for fitted in usable})
    by_k = {k: highest([f for f in usable if f.cell.n_clusters == k], criterion) for k in counts}
    return Choice(table, criterion, by_k | {best.cell.n_clusters: best}, [best])


def highest(models: Sequence[Fitted], criterion: str) -> Fitted:
    """Return the sound model of highest criterion, with DB for AjB and DBk for AjBk.

    Turning U within its span makes a shared Σ diagonal, so each pair is one family of densities.
    The paper counts that turn twice for D. The SVD step's axes often leave Σ nearly diagonal, and
    Aj would then win by the double count alone.
    """
    usable = [fitted for fitted in models if fitted.outcome.usable]
    if not usable:
        raise ValueError(
            "No start gave a finite fit. Try scale=True, more shrinkage or a smaller K."
        )
    sound = [fitted for fitted in usable if fitted.outcome.sound]
    # If all collapsed, their criteria mean nothing, and the smallest K is the least harmed.
    if not sound:
        return usable[0]
    best = max(sound, key=lambda fitted: getattr(fitted.outcome, criterion))
    price = 1 if criterion == "aic" else np.log(best.outcome.sizes.sum()) / 2
    for twin in sound:
        if twin.cell == best.cell._replace(model=_TWINS.get(best.cell.model, "")):
            refund = price * (twin.outcome.n_parameters - best.outcome.n_parameters)
            if getattr(twin.outcome, criterion) + refund + _TIE >= getattr(best.outcome, criterion):
                return twin
    return best


def noise_is_isotropic(summary: Summary, n_clusters: int) -> bool:
    """Tell whether the noise beside the axes of K clusters is the same in every direction.

    Otherwise each further cluster brings an axis that absorbs correlated noise, and ICL runs away.
    """
    d = n_clusters - 1
    rest = summary.spectrum[d:]
    noise_dim = summary.n_features - d
    n_rows = int(np.count_nonzero(summary.norms))
    # Too few directions of noise look isotropic whatever they hold.
    # With more of them than rows, ICL's price for an axis outweighs what any cluster can gain.
    if np.count_nonzero(rest) < max(d, 3) or noise_dim > n_rows:
        return False
    edge = rest.sum() / noise_dim * (1 + np.sqrt(noise_dim / max(n_rows - d, 1))) ** 2
    return bool(rest[0] < TUNING.isotropy * edge)
