"""What `assess` returns."""

from dataclasses import dataclass

import numpy as np

from bfemjax.basics.blocks import Floats
from bfemjax.basics.messages import listing, paragraphs
from bfemjax.model.results import freeze

LEVEL = 0.05
SHAKY = 0.7
SURE = 0.8


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Assessment:
    """How far a fit can be believed. Its arrays are read-only, and it prints as a verdict.

    Attributes:
        p_value: How often one Gaussian with Y's covariance is as clustered as Y. The least is
            0.025. A skewed or heavy-tailed cloud also gets a small value.
        stability: (K,) Each cluster's mean Jaccard index with its likeness in refits on two
            thirds of the rows.
        confidence: (n,) How often each row stays with its cluster in those refits.
        coordinates: (n, d) Each row in the fit's axes, as placed by a subspace that did not see it.
        markers: Records of cluster, column and effect_size: the columns that most set each cluster
            apart from the other rows, in standard deviations.
        has_gap: Whether the rows thin out between some two neighbouring clusters. If not, the
            clusters are slices of one cloud, however stable they are.
    """

    p_value: float
    stability: Floats
    confidence: Floats
    coordinates: Floats
    markers: np.recarray
    has_gap: bool = True

    def __post_init__(self) -> None:
        freeze(self)

    def __repr__(self) -> str:
        return "\n".join(paragraphs(verdict(self)))


def verdict(found: Assessment) -> list[str]:
    """Return the assessment in a few sentences."""
    p, stability = f"p = {found.p_value:.3g}", found.stability
    if found.p_value < LEVEL:
        said = [f"The table is more clustered than one Gaussian cloud would be ({p})."]
    else:
        said = [f"No evidence of clusters: one Gaussian cloud would look as clustered ({p})."]
    if len(stability) == 1:
        return [*said, "The fit has one cluster, so there is no partition to check."]
    if not found.has_gap:
        said.append(
            "The clusters are slices of one cloud: no two neighbours have a gap between them. "
            "Skew, a floor or a gradient would give the same."
        )
    said.append("The refits use the default search, whatever made this fit.")
    shaky = np.flatnonzero(stability < SHAKY).tolist()
    span = f"stability {stability.min():.2f} to {stability.max():.2f}"
    if not shaky:
        said.append(f"All {len(stability)} clusters come back in refits ({span}).")
    elif len(shaky) == len(stability):
        said.append(f"Every cluster is shaky: none comes back in refits ({span}).")
    else:
        subject = f"Cluster {shaky[0]} is" if len(shaky) == 1 else f"Clusters {listing(shaky)} are"
        said.append(f"{subject} shaky in refits; the rest come back ({span}).")
    sure = (found.confidence >= SURE).mean()
    return [
        *said,
        f"{sure:.0%} of the rows stay with their cluster at least {SURE:.0%} of the time.",
    ]
