"""The columns that set each cluster apart. They get no p-values: the clusters came from them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bfemjax.assessment.clustered import Clustered
from bfemjax.basics.blocks import Floats, row_blocks
from bfemjax.model.results import Fit

_MARKERS = 20
_ENTRIES = 2**22
# A column that is constant on both sides counts as this many times wider overall.
_MAX_SHARPNESS = 100


class Profile(NamedTuple):
    """For each cluster and column: its mean, and its effect size against the other rows."""

    means: Floats
    effects: Floats


def profiles(fits: list[Fit], labels: list[Any], values: Any, weights: Floats) -> list[Profile]:
    """Return the profile of each of several partitions, in one pass. Gaps are passed over."""
    from scipy.sparse import csc_array

    # Imported here, so that `bfemjax predict` starts without JAX.
    from bfemjax.engine.threads import in_parallel

    center, edges = fits[0].center, np.cumsum([0] + [fit.n_clusters for fit in fits])

    def moments_of(block: slice) -> Floats:
        clusters = np.stack([own[block] for own in labels], axis=1) + edges[:-1]
        starts = np.arange(len(clusters) + 1) * len(fits)
        entries = weights[block].repeat(len(fits)), clusters.ravel(), starts
        members = csc_array(entries, shape=(edges[-1], len(clusters)))
        x = np.subtract(values[block], center, dtype=float)
        x[weights[block] == 0] = 0
        moments = np.empty((3, edges[-1], len(center)))
        moments[0] = members.sum(1)[:, None]
        if (gaps := np.isnan(x)).any():
            x[gaps] = 0
            moments[0] -= members @ gaps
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
    (means, own), (others, rest) = described(moments), described(whole - moments)
    variances = np.maximum((own + rest) / 2, described(whole)[1] / _MAX_SHARPNESS**2)
    effects = (means - others) / np.sqrt(np.where((variances > 0) & ~constant, variances, np.nan))
    return Profile(means + center, np.nan_to_num(effects))


def strongest(effects: Floats, count: int) -> NDArray[np.int64]:
    """Return, for each cluster, the columns of largest effect in either direction."""
    return np.argsort(-np.abs(effects), axis=1, kind="stable")[:, :count]


def markers_of(table: Clustered) -> np.recarray:
    """Return each cluster's strongest columns and levels: by name, or else by position."""
    fit, values = table.pictured.fit, table.pictured.values
    (profile,) = profiles([fit], [table.labels], values, table.weights)
    top = strongest(profile.effects, _MARKERS)
    clusters, columns = np.arange(len(top)).repeat(top.shape[1]), top.ravel()
    effects = profile.effects[clusters, columns]
    named = columns if fit.feature_names is None else np.array(fit.feature_names)[columns]
    kinds = [("cluster", int), ("column", named.dtype), ("effect_size", float)]
    return np.rec.fromarrays([part[effects != 0] for part in (clusters, named, effects)], kinds)
