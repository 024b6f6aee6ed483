"""Lanes: chains that run side by side, each from its own partition and with its own options."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from bfemjax.core.config import Config
from bfemjax.core.data import Data
from bfemjax.core.evaluation import Criteria, criteria
from bfemjax.core.loop import run_with_trace, unstarted
from bfemjax.core.state import State


class Chain(NamedTuple):
    """A chain that has stopped, with the bound after each iteration and then NaN."""

    state: State
    labels: Int[Array, "row"]
    criteria: Criteria
    trace: Float[Array, "iteration"]


def run_lane(
    data: Data, partition: Array, clusters: Bool[Array, "cluster"], config: Config, length: int
) -> Chain:
    """Run one chain to its end, from labels or from memberships with rows last.

    `clusters` marks those that are not padding, and `length` is that of the trace.
    """
    if partition.ndim == 1:
        partition = partition == jnp.arange(len(clusters))[:, None]
    state = unstarted(data, partition.astype(data.norms.dtype), clusters, config)
    state, trace = run_with_trace(data, state, config, length)
    labels = state.memberships.argmax(0).astype(jnp.int32)
    return Chain(state, labels, criteria(data, state, config), trace)


def run_lanes(
    data: Data,
    partitions: Array,
    clusters: Bool[Array, "lane cluster"],
    configs: Config,
    length: int,
) -> Chain:
    """Run a chunk of lanes under `vmap`, until the slowest has stopped."""

    def run(partition: Array, clusters: Array, config: Config) -> Chain:
        return run_lane(data, partition, clusters, config, length)

    if len(partitions) > 1:
        return jax.vmap(run)(partitions, clusters, configs)
    # A lone lane waits for no other, and compiles sooner without the masks that vmap adds.
    alone = run(*jax.tree.map(lambda leaf: leaf[0], (partitions, clusters, configs)))
    return jax.tree.map(lambda leaf: leaf[None], alone)
