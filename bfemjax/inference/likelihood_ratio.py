"""`likelihood_ratio_test`: K against K + 1, by the parametric bootstrap (McLachlan 1987)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bfemjax import core
from bfemjax.core import Config, Data, State, Status
from bfemjax.core.backend import Effort
from bfemjax.core.data import with_noise
from bfemjax.core.linalg import divide, orthonormalize
from bfemjax.core.queue import FinishedChain, WaitingChain, run_queue, take, usual_width
from bfemjax.core.rows import WHOLE_TABLE_ENTRIES
from bfemjax.core.starts import kmeans_labels, kmeans_view
from bfemjax.fitting.api import selecting
from bfemjax.fitting.options import Options
from bfemjax.fitting.validation import make_problem, prepare, validate
from bfemjax.inference.results import LikelihoodRatioTest
from bfemjax.numerics.arrays import Floats
from bfemjax.runtime.compilation import program
from bfemjax.runtime.machine import in_parallel, refuse_tracing
from bfemjax.runtime.messages import one_of, progress_bar, real, warn, whole
from bfemjax.runtime.session import Runtime, check_replicates

# The starts run k-means on the principal components, divided in turn by their deviations to these
# powers. Unscaled, it follows the strongest correlations, and whitened, it is lost in the noise.
_WHITENINGS = (0.0, 0.5, 1.0)


class _Fits(NamedTuple):
    """A table's statistic, which is NaN if either model collapsed, and its fit with K clusters."""

    statistic: Array
    data: Data
    null: State


def likelihood_ratio_test(
    Y: Any,
    n_clusters: Any = range(1, 8),
    model: str = "DB",
    n_resamples: int = 99,
    level: float = 0.05,
    seed: int = 0,
    *,
    n_init: int = 6,
    shrinkage: float | None = None,
    scale: bool = False,
    transform: str | None = None,
    normalize: str | None = None,
    covariates: Any = None,
    progress: bool | None = None,
) -> LikelihoodRatioTest:
    """Test each K against K + 1 in turn, until one is not rejected.

    The statistic is twice the rise in log-likelihood, by Fisher-EM with correlated noise. It is
    compared with those of tables that are drawn from the fit with K clusters. They are given Y's
    own covariance, and get the same starts and effort. The null hypothesis is K *Gaussian*
    clusters, so skew, heavy tails and outliers reject it too.

    Args:
        Y: A table of numbers without missing values, as for `fit`.
        n_clusters: The values of K to test, which must be consecutive.
        model: The submodel. "DB" is a Gaussian mixture whose clusters share a covariance.
        n_resamples: The number of drawn tables for each K.
        level: K is rejected if its p-value is at most this.
        seed: Fixes the starts and the drawn tables.
        n_init: The k-means starts for each model of each table.
        shrinkage: As for `fit`. By default the chains end with none if n is at least 2p.
        scale: As for `fit`.
        transform: As for `fit`.
        normalize: As for `fit`.
        covariates: As for `fit`.
        progress: Whether to show a bar. By default, on a terminal or in a notebook.

    Returns:
        A result that prints as a table. `n_clusters` is the first K that was not rejected, or one
        more than the last if all were. `statistics`, `p_values` and `n_collapsed` are arrays, with
        an entry for each K in `tested`. The last counts the drawn tables whose fits collapsed.

    Examples:
        >>> Y, classes = bfemjax.datasets.make_subspace(n_samples=120, n_features=6)
        >>> bfemjax.likelihood_ratio_test(Y, range(1, 3), n_resamples=19).p_values
        array([0.05, 0.05])
    """
    refuse_tracing()
    one_of("model", model, core.MODELS)
    _check_level(whole("n_resamples", n_resamples, 1), real("level", level, 1, positive=True))
    given = {"transform": transform, "normalize": normalize, "covariates": covariates}
    given |= {"n_init": n_init, "shrinkage": shrinkage, "scale": scale, "seed": seed}
    options = selecting(n_clusters, model, "icl", init="kmeans", missing="model", **given)
    counts = options.n_clusters
    if counts[-1] - counts[0] != len(counts) - 1:
        raise ValueError(f"n_clusters must be consecutive, as range(1, 6) is, not {list(counts)}.")

    statistics = []
    p_values = []
    n_collapsed = []
    with Runtime(progress=False) as runtime, progress_bar(progress, "Testing") as bar:
        rows = _prepared(Y, options, runtime, n_resamples)
        for k in counts:
            bar.set_description_str(f"K = {k} against {k + 1}", refresh=False)
            bar.reset(n_resamples)
            statistic, nulls = _statistics(rows, k, options, n_resamples, bar)
            sound = nulls[~np.isnan(nulls)]
            p_value = (1 + np.count_nonzero(sound >= statistic)) / (1 + len(sound))
            statistics.append(statistic)
            p_values.append(p_value if len(sound) else np.nan)
            n_collapsed.append(len(nulls) - len(sound))
            if not p_values[-1] <= level:
                break

    tested = np.array(counts[: len(p_values)])
    if sum(n_collapsed):
        warn(f"The fits of {sum(n_collapsed):,} drawn tables collapsed, and were left out.")
    return LikelihoodRatioTest(
        n_clusters=int(tested[-1] + (p_values[-1] <= level)),
        tested=tested,
        statistics=np.array(statistics),
        p_values=np.array(p_values),
        n_collapsed=np.array(n_collapsed),
        model=model,
        level=level,
        n_resamples=n_resamples,
        notes=_notes(tested[-1], p_values[-1], len(sound), level, rows.shape),
    )


def _check_level(n_resamples: int, level: float) -> None:
    if 1 / (n_resamples + 1) > level:
        raise ValueError(
            f"With {n_resamples} resamples the least p-value is {1 / (n_resamples + 1):.3g}, so no "
            f"K could be rejected at level {level:g}. Use at least {np.ceil(1 / level - 1):.0f}."
        )


def _prepared(Y: Any, options: Options, runtime: Runtime, n_resamples: int) -> Floats:
    """Check the table and the size of the job, and return the rows as the model takes them."""
    counts = options.n_clusters
    options.n_clusters = (counts[-1] + 1,)
    rows = validate(Y, options, runtime)
    steps = (2 * counts[0] + 1) * (options.n_init or 1) * options.max_iter
    check_replicates(n_resamples, rows.values.shape, steps)
    if np.isnan(rows.values[:]).any():
        raise ValueError("The test cannot model missing values. Drop the rows that have them.")
    options.missing = "error"
    table = prepare(rows, options, runtime)
    return make_problem(table, options, runtime).summary.standardize(table.fitted.values[:])


def _notes(
    k: int, p_value: float, n_sound: int, level: float, shape: tuple[int, ...]
) -> tuple[str, ...]:
    if 1 / (1 + n_sound) > level:
        verdict = f"Warning: K = {k} could not be tested, because too many fits collapsed."
    elif p_value <= level:
        verdict = f"Warning: every K was rejected at level {level:g}, so it takes {k + 1} or more."
    else:
        verdict = f"K = {k} is the first that is not rejected at level {level:g}."
    sentences = [
        verdict,
        "The test counts Gaussians. A skewed or heavy-tailed cluster can need several of them.",
    ]
    if shape[1] >= shape[0]:
        sentences.append(
            "Warning: with no more rows than columns, even noise can be split cleanly, so the test "
            "can miss clear clusters."
        )
    return tuple(sentences)


def _statistics(
    rows: Floats, k: int, options: Options, n_resamples: int, bar: Any
) -> tuple[float, Floats]:
    """Return the table's statistic, and those of the tables that are drawn from its K clusters."""
    config = replace(options.config, model=options.models[0], noise="correlated", bayesian=False)
    # Shrinkage leads chains from poor starts, but it hides the noise's weakest directions. So the
    # best chains end without it, if the rows can bear that.
    is_tall = len(rows) >= 2 * rows.shape[1] and options.shrinkage is None
    final = replace(config, shrinkage=0.0) if is_tall else config
    config, final = jax.tree.map(np.asarray, (config, final))
    # K is padded to a power of two, so that several tests share one program.
    size = max(4, 1 << k.bit_length())
    clusters = np.arange(size) < np.repeat([k, k + 1], options.n_init or 1)[:, None]
    is_large = rows.size > WHOLE_TABLE_ENTRIES
    effort = Effort.for_table(is_large)
    seeds = np.random.default_rng([options.seed, k]).integers(2**63, size=(1 + n_resamples, 2))

    def compare(table: Any, seed: Any) -> _Fits:
        return program(_compare, effort)(table, config, final, clusters, seed)  # type: ignore[no-any-return]

    observed = compare(rows, seeds[0, 0])
    if np.isnan(observed.statistic):
        return np.nan, np.zeros(0)

    def replicate(own_seeds: Any) -> float:
        drawn = program(_draw, effort)(observed.data, observed.null, final, own_seeds[0])
        statistic = float(compare(drawn, own_seeds[1]).statistic)
        bar.update()
        return statistic

    nulls = (map if is_large else in_parallel)(replicate, seeds[1:])
    return float(observed.statistic), np.array(list(nulls))


def _draw(data: Data, state: State, config: Config, seed: Array) -> Array:
    """Draw a table from a fit, and map it linearly so that it has exactly the data's covariance.

    Shrinkage and k-means both depend on the covariance, so the statistic does too. Without the map,
    the drawn tables' would have the sampling error twice, and the test would reject too often.
    """
    n_rows = len(data.norms)
    rows, _ = core.sample(data, state, config, jax.random.key(seed), n_rows)
    deviations = jnp.sqrt(data.scatter.variances)
    components = (rows - rows.mean(0)) @ data.scatter.axes * (deviations > 0)
    return orthonormalize(components) * deviations * n_rows**0.5 @ data.scatter.axes.T


def _compare(Y: Array, config: Config, final: Config, clusters: Array, seed: Array) -> _Fits:
    """Run a chain for each row of `clusters`, and then the best of each K under `final`.

    The first half of the rows have K clusters, and the rest K + 1.
    """
    data = core.prepare(Y)
    components = kmeans_view(data) @ data.scatter.axes
    deviations = jnp.sqrt(data.scatter.variances)
    n_chains = len(clusters)

    def start(number: Array) -> Array:
        power = jnp.array(_WHITENINGS)[number % (n_chains // 2) % len(_WHITENINGS)]
        view = divide(components, deviations**power, deviations > 0)
        key = jax.random.fold_in(jax.random.key(seed), number)
        return kmeans_labels(data, view, key, clusters[number])

    likelihoods, labels, _ = _run(with_noise(data, config), config, clusters, start)
    best = likelihoods.reshape(2, -1).argmax(1) + jnp.array([0, n_chains // 2])
    data = with_noise(data, final)
    (null, alternative), _, states = _run(data, final, clusters[best], lambda j: labels[best[j]])
    rise = alternative - null
    statistic = jnp.where(jnp.isfinite(rise), 2 * jnp.maximum(rise, 0), jnp.nan)
    return _Fits(statistic, data, take(states, 0))


def _run(
    data: Data, config: Config, clusters: Array, start: Callable[[Array], Array]
) -> tuple[Array, Array, State]:
    """Run a chain for each row of `clusters`. Return their log-likelihoods, labels and states."""
    n_chains, size = clusters.shape

    def chain_at(number: Array) -> WaitingChain:
        # As in the default search, d + 2 rows of the pooled Σ keep a tiny cluster from winning.
        options = {"covariance_prior": clusters[number].sum() + 1.0}
        return WaitingChain(start(number), clusters[number], options)

    def keep(chain: FinishedChain) -> tuple[Array, State]:
        return chain.labels, chain.state._replace(memberships=None)  # type: ignore[arg-type]

    width = min(usual_width(data, size), n_chains)
    labels, states = run_queue(
        data, config, n_chains, chain_at, keep, n_chains, width=width, trace_length=1
    )
    # Fisher-EM's iteration ends with its E-step, so its bound is the log-likelihood.
    return jnp.where(states.status == Status.COLLAPSED, -jnp.inf, states.elbo), labels, states
