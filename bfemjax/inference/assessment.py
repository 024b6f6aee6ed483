"""What `assess` returns: the `Assessment`, its verdict in words, and each cluster's markers."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax._compat import pickled_as
from bfemjax.model.clustered import ClusteredTable
from bfemjax.model.fit import Fit, freeze
from bfemjax.numerics.arrays import Floats, row_blocks
from bfemjax.runtime.messages import listing, paragraphs

SIGNIFICANCE = 0.05
SHAKY = 0.7
SURE = 0.8

_MARKERS = 20
_ENTRIES = 2**22
# A column that is constant on both sides counts as this many times wider overall.
_MAX_SHARPNESS = 100


@pickled_as("Assessment")
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Assessment:
    """How far a fit can be believed. Its arrays are read-only, and it prints as a verdict.

    Attributes:
        p_value: How often one Gaussian with Y's covariance is as clustered as Y. The least is
            0.025. A skewed or heavy-tailed cloud also gets a small value.
        stability: (K,) Each cluster's mean Jaccard index with its best match in refits on two
            thirds of the rows.
        confidence: (n,) How often each row stays with its cluster in those refits.
        coordinates: (n, d) Each row in the fit's axes, as placed by a subspace that did not see it.
        markers: Records of cluster, column and effect_size: the columns that most set each cluster
            apart from the other rows, in standard deviations.
        has_gap: Whether the rows thin out between some two neighbouring clusters. If not, the
            clusters may be slices of one cloud, however stable they are.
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
    p = f"p = {found.p_value:.3g}"
    stability = found.stability
    if found.p_value >= SIGNIFICANCE:
        sentences = [
            f"No evidence of clusters that are apart: one cloud would look as clustered ({p})."
            + " The fit's clusters either overlap or are chance." * (len(stability) > 1)
        ]
    elif len(stability) == 1:
        sentences = [
            f"The table departs from one Gaussian cloud ({p}), though the fit does not divide it. "
            "Skew, heavy tails or clusters that overlap would each give that."
        ]
    else:
        sentences = [f"The table is more clustered than one Gaussian cloud would be ({p})."]
    if len(stability) == 1:
        return [*sentences, "The fit has one cluster, so there is no partition to check."]
    if not found.has_gap:
        sentences.append(
            "No valley was seen between neighbouring clusters, so they may be slices of one cloud. "
            "Clusters that overlap, or that have few rows, also show none."
        )
    sentences.append("Stability is measured by refitting with the default search.")
    shaky = np.flatnonzero(stability < SHAKY).tolist()
    span = f"stability {stability.min():.2f} to {stability.max():.2f}"
    if not shaky:
        sentences.append(f"All {len(stability)} clusters come back in refits ({span}).")
    elif len(shaky) == len(stability):
        sentences.append(f"Every cluster is shaky: none comes back in refits ({span}).")
    else:
        subject = f"Cluster {shaky[0]} is" if len(shaky) == 1 else f"Clusters {listing(shaky)} are"
        sentences.append(f"{subject} shaky in refits; the rest come back (over all, {span}).")
    sure = (found.confidence >= SURE).mean()
    return [
        *sentences,
        f"{sure:.0%} of the rows stay with their cluster at least {SURE:.0%} of the time.",
    ]


class Profile(NamedTuple):
    """For each cluster and column: its mean, and its effect size against the other rows."""

    means: Floats
    effects: Floats


def cluster_profiles(
    fits: list[Fit], labels: list[Any], values: Any, weights: Floats
) -> list[Profile]:
    """Return the profile of each of several partitions, in one pass, ignoring missing values."""
    from scipy.sparse import csc_array

    # Imported here, so that `bfemjax predict` starts without JAX.
    from bfemjax.runtime.machine import in_parallel

    center = fits[0].center
    edges = np.cumsum([0] + [fit.n_clusters for fit in fits])

    def moments_of(block: slice) -> Floats:
        clusters = np.stack([own[block] for own in labels], axis=1) + edges[:-1]
        starts = np.arange(len(clusters) + 1) * len(fits)
        entries = weights[block].repeat(len(fits)), clusters.ravel(), starts
        members = csc_array(entries, shape=(edges[-1], len(clusters)))
        x = np.subtract(values[block], center, dtype=float)
        x[weights[block] == 0] = 0
        moments = np.empty((3, edges[-1], len(center)))
        moments[0] = members.sum(1)[:, None]
        if (missing := np.isnan(x)).any():
            x[missing] = 0
            moments[0] -= members @ missing
        moments[1] = members @ x
        moments[2] = members @ np.square(x, out=x)
        return moments

    totals: Any = sum(in_parallel(moments_of, row_blocks(len(weights), len(center), _ENTRIES)))
    return [_profile(own, center, fits[0].constant) for own in np.split(totals, edges[1:-1], 1)]


def _profile(moments: Floats, center: Floats, constant: NDArray[np.bool_]) -> Profile:
    def described(moments: Floats) -> tuple[Floats, Floats]:
        counts = np.where(moments[0] > 1e-9, moments[0], np.nan)
        return moments[1] / counts, moments[2] / counts - (moments[1] / counts) ** 2

    whole = moments.sum(1, keepdims=True)
    means, own = described(moments)
    others, rest = described(whole - moments)
    variances = np.maximum((own + rest) / 2, described(whole)[1] / _MAX_SHARPNESS**2)
    effects = (means - others) / np.sqrt(np.where((variances > 0) & ~constant, variances, np.nan))
    return Profile(means + center, np.nan_to_num(effects))


def strongest(effects: Floats, count: int) -> NDArray[np.int64]:
    """Return, for each cluster, the columns of largest effect in either direction."""
    return np.argsort(-np.abs(effects), axis=1, kind="stable")[:, :count]


def markers_of(table: ClusteredTable) -> np.recarray:
    """Return each cluster's strongest columns and levels: by name, or else by position.

    They get no p-values, because the clusters were found from these same columns.
    """
    fit = table.numeric.fit
    values = table.numeric.values
    (profile,) = cluster_profiles([fit], [table.labels], values, table.weights)
    top = strongest(profile.effects, _MARKERS)
    clusters = np.arange(len(top)).repeat(top.shape[1])
    columns = top.ravel()
    effects = profile.effects[clusters, columns]
    named = columns if fit.feature_names is None else np.array(fit.feature_names)[columns]
    kinds = [("cluster", int), ("column", named.dtype), ("effect_size", float)]
    return np.rec.fromarrays([part[effects != 0] for part in (clusters, named, effects)], kinds)
