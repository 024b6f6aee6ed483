"""A chain to run, its result, and the program that takes one to the other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from bfemjax.core import Config, Data, Status
from bfemjax.core.backend import Effort
from bfemjax.core.config import default_shrinkage
from bfemjax.core.loop import exceeds_fisher
from bfemjax.core.queue import FinishedChain, WaitingChain, run_queue
from bfemjax.numerics.arrays import Floats
from bfemjax.numerics.discriminant import axis_signs
from bfemjax.runtime.placement import DeviceTable

# Traces have one of these lengths, so that `max_iter` seldom needs another program.
_TRACE_LENGTHS = (0, 2**7, 2**11, 2**16)


@dataclass(frozen=True, eq=False)
class Chain:
    """One chain. `partition` is labels, or responsibilities with rows last."""

    table: DeviceTable
    config: Config
    n_clusters: int
    partition: NDArray[Any]


class Outcome(NamedTuple):
    """A finished chain, on the host, without padding, and in the table's own columns.

    `labels` is the partition after the last iteration. The other names are those of `core.State`
    and `core.Criteria`, or else of `Fit`. Without categories, `concentrations` is empty.
    """

    labels: NDArray[np.int16]
    history: Floats
    n_iter: int
    code: int
    subspace: Floats
    proportions: Floats
    latent_means: Floats
    latent_mean_covariances: Floats
    latent_covariances: Floats
    noise_variances: Floats
    prior_mean: Floats
    prior_variance: float
    elbo: float
    icl: float
    bic: float
    aic: float
    n_parameters: int
    separation: float
    kurtosis: float
    sizes: Floats
    collapsed: NDArray[np.bool_]
    fisher_ratios: Floats
    concentrations: Floats

    @property
    def status(self) -> str:
        """How the chain ended, counting a cluster that no row is assigned to as collapsed."""
        return "collapsed" if self.collapsed.any() else Status(self.code).name.lower()

    @property
    def usable(self) -> bool:
        """Whether the chain ever reached a finite state."""
        return bool(self.n_iter >= 0 and np.isfinite(self.icl))

    @property
    def sound(self) -> bool:
        """Whether its criteria can be compared with others'."""
        return self.usable and self.status != "collapsed"

    def completed(self, varies: NDArray[np.bool_]) -> "Outcome":
        """Return the chain with orthonormal axes among the columns that vary.

        A collapsed chain has too few clusters to span all its axes. The others become noise.
        """
        subspace = np.where(varies[:, None], self.subspace, 0)
        whole = np.abs(np.square(subspace).sum(0) - 1) < 1e-3
        if whole.all() or not varies.any():
            return self._replace(subspace=subspace)
        anywhere = np.random.default_rng(0).normal(size=subspace.shape)
        spanning = np.c_[subspace[:, whole], anywhere[:, ~whole]] * varies[:, None]
        subspace[:, ~whole] = np.linalg.qr(spanning)[0][:, whole.sum() :]
        kept = np.outer(whole, whole)
        noise = self.noise_variances[:, None, None] * np.diag(~whole)
        return self._replace(
            subspace=subspace,
            latent_means=self.latent_means * whole,
            latent_mean_covariances=self.latent_mean_covariances * kept,
            latent_covariances=self.latent_covariances * kept + noise,
        )

    def by_fisher_ratio(self) -> "Outcome":
        """Return the chain with its axes in order of decreasing Fisher ratio."""
        axes = np.argsort(-self.fisher_ratios, kind="stable")
        square = np.ix_(np.arange(len(self.proportions)), axes, axes)
        return self._replace(
            subspace=self.subspace[:, axes],
            fisher_ratios=self.fisher_ratios[axes],
            latent_means=self.latent_means[:, axes],
            latent_mean_covariances=self.latent_mean_covariances[square],
            latent_covariances=self.latent_covariances[square],
            prior_mean=self.prior_mean[axes],
        )

    def within(self, subspace: Floats) -> "Outcome":
        """Return the chain with its subspace in other columns, oriented as `core` would have it."""
        signs = axis_signs(subspace)
        flips = np.outer(signs, signs)
        return self._replace(
            subspace=subspace * signs,
            latent_means=self.latent_means * signs,
            latent_mean_covariances=self.latent_mean_covariances * flips,
            latent_covariances=self.latent_covariances * flips,
            prior_mean=self.prior_mean * signs,
        )


def outcome_of(finished: FinishedChain) -> Outcome:
    """Return a chain of the core on the host, without the clusters and axes that are padding."""
    state, labels, criteria, trace = jax.device_get(finished)
    clusters, axes = state.live
    n_clusters = int(clusters.sum())

    def kept(array: Any, *masks: Any) -> Floats:
        return np.asarray(array, float)[np.ix_(*masks)]

    concentrations = np.zeros((n_clusters, 0))
    if state.categories is not None:
        concentrations = np.asarray(state.categories.concentrations, float)[clusters]
    numbers = {name: value.item() for name, value in criteria._asdict().items() if not value.ndim}
    return Outcome(
        labels=labels.astype(np.int16),
        history=trace[: max(state.n_iter, 0)],
        n_iter=int(state.n_iter),
        code=int(state.status),
        subspace=np.asarray(state.subspace, float)[:, axes],
        proportions=kept(state.mixture.proportions, clusters),
        latent_means=kept(state.posterior.means, clusters, axes),
        latent_mean_covariances=kept(state.posterior.covariances, clusters, axes, axes),
        latent_covariances=kept(state.mixture.covariances, clusters, axes, axes),
        noise_variances=kept(state.mixture.noise_variances, clusters),
        prior_mean=kept(state.prior.mean, axes),
        prior_variance=float(state.prior.variance),
        sizes=kept(criteria.sizes, clusters),
        collapsed=criteria.collapsed[clusters],
        fisher_ratios=kept(criteria.fisher_ratios, axes),
        concentrations=concentrations,
        **numbers,
    )


def _in_own_columns(outcome: Outcome, table: DeviceTable) -> Outcome:
    """Drop the rows, columns and levels that pad a table, and undo its rotation."""
    outcome = outcome._replace(
        labels=outcome.labels[: table.n_rows],
        subspace=outcome.subspace[: table.n_columns],
        concentrations=outcome.concentrations[:, : table.n_levels],
    )
    return outcome if table.basis is None else outcome.within(table.basis @ outcome.subspace)


def _run_queue(
    data: Data, partitions: Array, clusters: Array, configs: Config, blank_traces: Array
) -> FinishedChain:
    """Run the chains that have clusters. `blank_traces` gives only the slots' shape."""

    def chain_at(number: Array) -> WaitingChain:
        options = {
            name: value[number] for name, value in vars(configs).items() if hasattr(value, "shape")
        }
        return WaitingChain(partitions[number], clusters[number], options)

    def without_memberships(chain: FinishedChain) -> FinishedChain:
        return chain._replace(state=chain.state._replace(memberships=None))  # type: ignore[arg-type]

    width, trace_length = blank_traces.shape
    return run_queue(
        data,
        configs,
        clusters.any(1).sum(dtype=np.int32),
        chain_at,
        without_memberships,
        len(partitions),
        width=width,
        trace_length=trace_length,
    )


def traced_config(chain: Chain) -> Config:
    """Return a chain's options with every number as an array of a fixed dtype.

    The default shrinkage is filled in, so that another value needs no new program. The noise is the
    one that the table was placed with.
    """
    data = chain.table.data
    config = replace(chain.config, noise="isotropic" if data.noise is None else "correlated")
    if config.shrinkage is None:
        shrinkage = default_shrinkage(float(data.total), float(data.n_features))
        config = replace(config, shrinkage=shrinkage)
    # A limit that does not bind would only make the program another one.
    most_axes = chain.table.size(chain.n_clusters) - 1
    if not exceeds_fisher(config) and (config.latent_dim or 0) >= most_axes:
        config = replace(config, latent_dim=None)
    config = jax.tree.map(lambda leaf: np.asarray(leaf, float), config)
    return replace(config, model=np.int64(config.model), bayesian=np.bool_(config.bayesian))


def program_key(chain: Chain) -> tuple[Any, ...]:
    """Return what chains must have in common to run in one batch."""
    config = chain.config
    size = chain.table.size(chain.n_clusters)
    return chain.table, size, config.f_step, config.latent_dim, _trace_length(chain)


def _trace_length(chain: Chain) -> int:
    long_enough = (length for length in _TRACE_LENGTHS if chain.config.max_iter <= length)
    return next(long_enough, _TRACE_LENGTHS[-1])


def _effort(chain: Chain) -> Effort:
    """Return how hard to optimise. A small table's one F-step would not repay any effort."""
    if chain.config.max_iter == 0 and not chain.table.large:
        return Effort.LEAST
    return Effort.for_table(chain.table.large)


class Batch(NamedTuple):
    """Chains for one call of the core's queue, which steps `width` of them at once on each device.

    The program has room for `capacity` chains on each device, so it serves any smaller number.
    """

    chains: Sequence[Chain]
    width: int
    capacity: int

    def run(self) -> list[Outcome]:
        """Run the chains until all have stopped."""
        table = self.chains[0].table
        program, arguments = self._call()
        finished = table.layout.get(program(*arguments))
        each = (jax.tree.map(itemgetter(place), finished) for place in self._places())
        return [_in_own_columns(outcome_of(one), table) for one in each]

    def warm(self) -> None:
        """Load or compile the program ahead of need. A mesh compiles its own at first use."""
        if self.chains[0].table.layout.mesh is None:
            program, arguments = self._call()
            program.ready(*arguments)

    def _places(self) -> list[int]:
        """Return each chain's place in the program's arrays. They are dealt to the devices."""
        n_devices = self.chains[0].table.layout.chain_devices
        return [i % n_devices * self.capacity + i // n_devices for i in range(len(self.chains))]

    def _call(self) -> tuple[Any, tuple[Any, ...]]:
        """Return the program and its arguments."""
        first = self.chains[0]
        table = first.table
        layout = table.layout
        size = table.size(first.n_clusters)
        count = self.capacity * layout.chain_devices
        if first.partition.ndim == 2:
            partitions = np.zeros((count, size, table.n_padded), table.data.norms.dtype)
        else:
            partitions = np.zeros((count, table.n_padded), np.int16)
        clusters = np.zeros((count, size), bool)
        configs = [traced_config(first)] * count
        for place, chain in zip(self._places(), self.chains, strict=True):
            partitions[place][tuple(map(slice, chain.partition.shape))] = chain.partition
            clusters[place, : chain.n_clusters] = True
            configs[place] = traced_config(chain)
        stacked = jax.tree.map(lambda *leaves: np.array(leaves), *configs)
        arguments = partitions, clusters, stacked, np.zeros((self.width, _trace_length(first)))

        by_chain: Any = layout.chains
        specs = layout.chains_by_rows(partitions.ndim), by_chain, by_chain, layout.everywhere
        results = FinishedChain(by_chain, layout.chains_by_rows(2), by_chain, by_chain)  # type: ignore[arg-type]
        in_specs = layout.specs_of(table.data), *specs
        program = layout.compile(_run_queue, in_specs, results, _effort(first))
        return program, (table.data, *layout.put(arguments, specs))
