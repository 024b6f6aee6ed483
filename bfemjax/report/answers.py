"""The answers that open the page, and how the clusters of each come from the first's."""

from typing import Any

import numpy as np

from bfemjax.basics.messages import listing
from bfemjax.model.comparing import compare
from bfemjax.model.results import Fit

# Rows that pass from one cluster to another count if they are this share of the larger of the two,
# or most of the smaller.
_SHARE = 0.25
_SENTENCES = 6


def side_by_side(fits: dict[str, Fit], names: list[str]) -> list[dict[str, Any]]:
    """Describe the named answers, if there are several. The first is the search's choice."""
    first, *others = names
    described: list[dict[str, Any]] = [{"name": first, "changes": [], "counts": None}]
    for name in others:
        found = compare(fits[first], fits[name])
        changes = [f"Its ARI with the chosen answer is {found.ari:.2f}.", *changes_in(found.counts)]
        described.append({"name": name, "changes": changes, "counts": found.counts.tolist()})
    return described if others else []


def changes_in(counts: Any) -> list[str]:
    """Say which clusters split and which merge, the largest first, from a table of counts."""
    before = counts.sum(1, keepdims=True)
    after = counts.sum(0)
    is_large = counts > _SHARE * np.maximum(before, after)
    flows = is_large | (2 * counts > np.minimum(before, after))
    said = {}
    for k in np.flatnonzero(flows.sum(1) > 1):
        pieces = listing(np.flatnonzero(flows[k]).tolist())
        said[f"Chosen cluster {k} splits into {pieces}."] = before[k, 0]
    for k in np.flatnonzero(flows.sum(0) > 1):
        pieces = listing(np.flatnonzero(flows[:, k]).tolist())
        said[f"Chosen clusters {pieces} merge into {k}."] = after[k]
    ranked = sorted(said, key=lambda sentence: -said[sentence])
    if len(ranked) > _SENTENCES:
        return [
            *ranked[:_SENTENCES],
            f"The table has {len(ranked) - _SENTENCES} more such changes.",
        ]
    return ranked or ["No cluster splits or merges, but their borders move."]
