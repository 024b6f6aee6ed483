"""`bootstrap`: standard errors and intervals, from refits to resampled rows."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike, NDArray

from bfemjax.core import F_STEPS, Config, Data, Status
from bfemjax.core.backend import Effort
from bfemjax.core.config import flags_of, submodel
from bfemjax.core.data import correlated_noise, reweighted
from bfemjax.core.queue import FinishedChain, WaitingChain, run_queue, take
from bfemjax.fitting.bridge import config_of, known_labels_of
from bfemjax.fitting.notes import ON_A_SAMPLE
from bfemjax.inference.results import Bootstrap, Estimate
from bfemjax.model.clustered import ClusteredTable
from bfemjax.model.fit import Fit
from bfemjax.model.prediction import blocks_of, completed
from bfemjax.numerics.arrays import Floats, row_blocks, some
from bfemjax.runtime.chains import Chain, traced_config
from bfemjax.runtime.compilation import program
from bfemjax.runtime.machine import in_parallel, refuse_tracing
from bfemjax.runtime.messages import progress_bar, real, warn, whole
from bfemjax.runtime.placement import blank_like
from bfemjax.runtime.session import Runtime, check_replicates
from bfemjax.runtime.tables import Rows
from bfemjax.search.problem import needs_columns

# One call of the program refits this many resamples, or fewer if they would pass these entries.
_BATCH = 10
_BATCH_ENTRIES = 2**22


class _Replicates(NamedTuple):
    """The estimates of some refits that did not collapse, along a first axis."""

    proportions: Floats
    means: Floats
    subspace: Floats


def bootstrap(
    fit: Fit,
    Y: Any,
    n_resamples: int = 200,
    level: float = 0.95,
    seed: int = 0,
    *,
    sample_weight: ArrayLike | None = None,
    known_labels: ArrayLike | None = None,
    covariates: Any = None,
    progress: bool | None = None,
) -> Bootstrap:
    """Give standard errors and intervals for a fit's proportions, means and axes.

    Each resample of the rows is refitted from the fit's responsibilities, so its clusters keep
    their numbers. K, the submodel and the preparation of the rows are held fixed. A fit by
    components, or one that was stopped early, keeps its partition too, with a warning.

    Args:
        fit: A `Fit`, such as a selection's `best`.
        Y: The table that it was fitted on.
        n_resamples: The number of refits.
        level: The share of intervals that should hold the true value.
        seed: Fixes the resamples.
        sample_weight: The weights that it was fitted with. Each counts copies of its row.
        known_labels: The known labels that it was fitted with.
        covariates: The covariates that it was fitted with.
        progress: Whether to show a bar. By default, on a terminal or in a notebook.

    Returns:
        A result that prints as tables. Its `proportions` (K), `means` (K × p, in the units of the
        prepared table, without scaling) and `subspace` (p × d) each have an `estimate`, a
        `standard_error`, and an interval from `low` to `high`. For the sparse step, `selected` is
        how often each column was kept, and otherwise it is None. `n_collapsed` counts the refits
        that collapsed and were left out, and `notes` says what a reader should know.

    Examples:
        >>> Y, classes = bfemjax.datasets.make_subspace(n_samples=120, n_features=6)
        >>> found = bfemjax.bootstrap(bfemjax.fit(Y, 3), Y, n_resamples=50)
        >>> found.means.standard_error.shape
        (3, 6)
    """
    refuse_tracing()
    table = ClusteredTable.of(fit, Y, covariates, sample_weight, whole("seed", seed, 0))
    if not table.was_fitted:
        raise ValueError("bootstrap needs the rows that were fitted, in the same order.")
    for name, given in (("sample_weight", sample_weight), ("known_labels", known_labels)):
        if given is None and (fit.options or {}).get(name):
            raise ValueError(f"The fit was made with {name}. Pass the same to bootstrap.")
    known = known_labels_of(table, Y, known_labels)
    found = bootstrap_table(table, known, n_resamples, level, progress)
    for note in found.notes:
        if note.startswith("Warning: "):
            warn(note.removeprefix("Warning: "))
    return found


def bootstrap_table(
    table: ClusteredTable,
    known: Any,
    n_resamples: int = 200,
    level: float = 0.95,
    progress: bool | None = None,
) -> Bootstrap:
    """Bootstrap the fit of a table that is already prepared."""
    fit = table.fit
    n_resamples = whole("n_resamples", n_resamples, 2)
    level = real("level", level, below=1, positive=True)
    reason = _why_conditional(fit)
    config = _refit_config(fit, is_conditional=bool(reason))
    check_replicates(n_resamples, table.values.shape, fit.n_clusters * config.max_iter)

    members = fit.responsibilities.T * table.weights
    shares = members.sum(1) / members.sum() if reason else fit.proportions
    proportions = _Spread(shares)
    means = _Spread(_weighted_means(table, members))
    subspace = _Spread(fit.subspace)
    kept = np.zeros(len(fit.center))
    for replicates in _replicates(table, known, config, n_resamples, progress):
        proportions.add(replicates.proportions)
        means.add(replicates.means)
        subspace.add(_aligned(replicates.subspace, fit.subspace))
        kept += replicates.subspace.any(2).sum(0)

    n_sound = int(proportions.counts[0])
    if n_sound < 2:
        raise ValueError(
            f"{n_resamples - n_sound} of the {n_resamples} refits collapsed, so there are no "
            'intervals. Try a smaller K, or the pooled model "DB".'
        )
    return Bootstrap(
        proportions=proportions.interval(level, 0, 1),
        means=means.interval(level, -np.inf, np.inf),
        subspace=subspace.interval(level, -1, 1),
        selected=kept / n_sound if fit.f_step == "sparse" else None,
        level=level,
        n_resamples=n_resamples,
        n_collapsed=n_resamples - n_sound,
        feature_names=fit.feature_names or tuple(map(str, range(len(fit.center)))),
        notes=_notes(table, reason, n_resamples - n_sound),
    )


def _why_conditional(fit: Fit) -> str:
    """Say why a refit would leave this partition even on the same rows, if it would."""
    options = fit.options or {}
    if fit.parts is not None:
        return "its clusters are made of components"
    if fit.status == "max_iter" and fit.n_iter < options.get("max_iter", 0):
        return "its chain was stopped early"
    if options.get("subsample") or ON_A_SAMPLE in fit.notes:
        return "it was fitted on a sample of the rows"
    return ""


def _refit_config(fit: Fit, is_conditional: bool) -> Config:
    """Return the options of the refits. With the partition fixed, they only take an F-step."""
    if fit.status == "collapsed":
        raise ValueError("The fit has collapsed, so it has no intervals. Try a smaller K.")
    if "update" in (fit.options or {}) or fit.f_step not in F_STEPS:
        raise ValueError(
            "A fit keeps only the name of your own F-step or iteration, so it cannot be refitted. "
            "Add an F-step to core.F_STEPS under its own name, or resample with core.prepare."
        )
    config = replace(config_of(fit), latent_dim=fit.latent_dim or None)
    return replace(config, max_iter=0) if is_conditional else config


def _notes(table: ClusteredTable, reason: str, n_collapsed: int) -> tuple[str, ...]:
    fit = table.fit
    sentences = []
    if reason:
        sentences.append(
            f"Warning: These intervals are conditional on the fit's partition, because {reason}. "
            "They leave out the doubt about which cluster a row is in, and so are too narrow where "
            'clusters overlap. A fit with init="kmeans" gets full intervals.'
        )
    elif fit.status == "max_iter":
        sentences.append(
            "Warning: The fit had not converged, so the refits may centre on other values than "
            "these estimates. Fit again with a larger max_iter."
        )
    if n_collapsed:
        sentences.append(
            f"Warning: {n_collapsed:,} of the refits collapsed and were left out, so the intervals "
            "of small clusters may be too narrow."
        )
    if fit.n_clusters > 1:
        sentences.append(
            "The intervals take K as known. They are no test of whether the clusters differ, "
            "since slices of one cloud have different means too."
        )
    return tuple(sentences)


class _Spread:
    """The moments of replicates about an estimate, so that no replicate has to be kept."""

    def __init__(self, estimate: Floats) -> None:
        self.estimate = estimate
        self.counts = np.zeros(estimate.shape)
        self.sums = np.zeros(estimate.shape)
        self.squares = np.zeros(estimate.shape)

    def add(self, replicates: Floats) -> None:
        """Add some replicates. A mean of no values is NaN, and does not count."""
        offsets = replicates - self.estimate
        self.counts += (~np.isnan(offsets)).sum(0)
        self.sums += np.nansum(offsets, 0)
        self.squares += np.nansum(offsets**2, 0)

    def interval(self, level: float, lowest: float, highest: float) -> Estimate:
        """Return normal intervals. Student's quantile allows for the few replicates."""
        from scipy.special import stdtrit

        counts = np.where(self.counts > 1, self.counts, np.nan)
        errors = np.sqrt(np.maximum(self.squares - self.sums**2 / counts, 0) / (counts - 1))
        reach = stdtrit(self.counts.max(initial=2) - 1, (1 + level) / 2) * errors
        low = np.maximum(self.estimate - reach, lowest)
        high = np.minimum(self.estimate + reach, highest)
        return Estimate(self.estimate, errors, low, high)


def _aligned(subspaces: Floats, target: Floats) -> Floats:
    """Rotate each subspace's axes, within their span, as near to the target's as they can be."""
    left, _, right = np.linalg.svd(subspaces.mT @ target)
    return np.asarray(subspaces @ left @ right)


def _weighted_means(table: ClusteredTable, members: Floats) -> Floats:
    """Return the columns' means under each set of weights, passing over missing values."""
    sums = np.zeros((len(members), len(table.fit.center)))
    counts = np.zeros_like(sums)
    for rows in row_blocks(*table.values.shape):
        values = table.values[rows] - table.fit.center
        missing = np.isnan(values)
        values[missing] = 0
        sums += members[:, rows] @ values
        counts += members[:, rows] @ ~missing if missing.any() else members[:, rows].sum(1)[:, None]
    return np.asarray(table.fit.center + sums / np.where(counts > 0, counts, np.nan))


def _replicates(
    table: ClusteredTable, known: Any, config: Config, n_resamples: int, progress: bool | None
) -> Iterator[_Replicates]:
    """Refit all the resamples, a batch at a time."""
    with Runtime(progress=False) as runtime, progress_bar(progress, "Resampling") as bar:
        bar.total = n_resamples
        refitter = _Refitter(table, known, config, runtime)
        numbers = range(n_resamples)
        size = refitter.batch_size
        batches = [numbers[first : first + size] for first in numbers[::size]]
        each = in_parallel if refitter.placed.fits_one_core else map
        for batch, replicates in zip(batches, each(refitter, batches), strict=True):
            bar.update(len(batch))
            yield replicates


class _Refitter:
    """A fit's table on the device, ready to be refitted under other weights."""

    def __init__(self, table: ClusteredTable, known: Any, config: Config, runtime: Runtime) -> None:
        fit = table.fit
        k = fit.n_clusters
        runtime.check_size(table.values, len(table.labels), [k], config)
        rows = Rows(_filled(table), None, table.weights, known, levels=table.levels)
        summary = runtime.summarize(rows, bool((fit.scale != 1).any()))
        placed = runtime.place(rows, summary, [k], _keeps_columns(table, config), own_noise=False)
        self.table = table
        self.placed = placed
        self.config = replace(traced_config(Chain(placed, config, k, fit.labels)), noise=fit.noise)
        self.start = np.zeros((placed.size(k), placed.n_padded))
        self.start[:k, : placed.n_rows] = fit.responsibilities.T
        entries = placed.n_padded * max(placed.n_columns, len(self.start))
        self.batch_size = min(max(_BATCH_ENTRIES // entries, 1), _BATCH)

    def __call__(self, numbers: range) -> _Replicates:
        """Refit the resamples with these numbers."""
        fit = self.table.fit
        placed = self.placed
        weights = np.zeros((self.batch_size, placed.n_padded))
        # A short batch is filled up with repeats, so that it needs no program of its own.
        weights[:, : placed.n_rows] = [self._draw(n) for n in np.resize(numbers, len(weights))]
        refit = program(_refit, Effort.for_table(placed.large))
        found = refit(placed.data, self.start, self.config, weights)
        memberships, subspaces, status = map(np.asarray, found)

        sound = np.flatnonzero(status[: len(numbers)] != Status.COLLAPSED)
        members = (memberships * weights[:, None])[sound, : fit.n_clusters, : placed.n_rows]
        means = _weighted_means(self.table, members.reshape(-1, placed.n_rows))
        subspaces = subspaces[sound, : placed.n_columns, : fit.latent_dim]
        return _Replicates(
            members.sum(2) / weights[sound].sum(1, keepdims=True),
            means.reshape(*members.shape[:2], len(fit.center)),
            subspaces if placed.basis is None else placed.basis @ subspaces,
        )

    def _draw(self, number: int) -> NDArray[np.int64]:
        """Return how often one resample has each row."""
        weights = self.table.weights
        rng = np.random.default_rng([self.table.seed, number])
        return rng.multinomial(round(weights.sum()), weights / weights.sum())


def _keeps_columns(table: ClusteredTable, config: Config) -> bool:
    """Tell whether to place the columns as they are, since padding slows every eigensolver.

    A wide or sparse table goes in its principal axes, unless the model looks beyond those.
    """
    n_rows, n_columns = table.values.shape
    is_plain = n_rows >= n_columns and not getattr(table.values, "sparse", False)
    own_noise = bool(flags_of(table.fit.model).own_noise)
    return n_columns > 0 and (is_plain or own_noise or needs_columns(config))


def _filled(table: ClusteredTable) -> Any:
    """Return the table with any missing values at their expectations under the fit."""
    if table.fit.gaps is None:
        return table.values
    filled = blank_like(table.values, np.dtype(float))
    for rows in blocks_of(table.fit, len(filled)):
        filled[rows] = completed(table.fit, table.values[rows], some(table.levels, rows))
    return filled


def _refit(data: Data, start: Array, config: Config, weights: Array) -> tuple[Array, Array, Array]:
    """Run a chain from `start` under each row of weights. Return its τ, U and status."""
    chain = WaitingChain(start, start.any(1), {})

    def keep(finished: FinishedChain) -> tuple[Array, Array, Array]:
        return finished.state.memberships, finished.state.subspace, finished.state.status

    def refit_one(own_weights: Array) -> tuple[Array, Array, Array]:
        resample = reweighted(data, own_weights)
        if config.noise == "correlated":
            ways = (partial(correlated_noise, by_row=by_row) for by_row in (True, False))
            noise = lax.cond(submodel(config.model).own_noise, *ways, resample, config.shrinkage)
            resample = resample._replace(noise=noise)
        found = run_queue(resample, config, 1, lambda _: chain, keep, 1, width=1, trace_length=1)
        return take(found, 0)

    return lax.map(refit_one, weights)  # type: ignore[no-any-return]
