"""Runs lanes through the core's loop, a chunk at a time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from bfemjax.core import Config, Data
from bfemjax.core.lanes import Chain, run_lanes
from bfemjax.core.loop import exceeds_fisher
from bfemjax.engine.lanes import Lane, Outcome, outcome

# Traces have one of these lengths, so that `max_iter` seldom needs another program.
_TRACE_LENGTHS = (2**7, 2**11, 2**16)


def _run_chunk(
    data: Data, partitions: Array, clusters: Array, configs: Config, blank_trace: Array
) -> Chain:
    """Run the lanes, and leave out τ, which is large. `blank_trace` gives only a length."""
    chains = run_lanes(data, partitions, clusters, configs, len(blank_trace))
    return chains._replace(state=chains.state._replace(memberships=None))  # type: ignore[arg-type]


def traced_config(lane: Lane) -> Config:
    """Return a lane's options with every number as an array of a fixed dtype.

    The default shrinkage is filled in, so that another value needs no new program.
    """
    config = lane.config
    if config.shrinkage is None:
        n_features = float(lane.table.data.n_features)
        config = replace(config, shrinkage=n_features / (float(lane.table.data.total) + n_features))
    # A limit that does not bind would only make the program another one.
    most_axes = lane.table.size(lane.n_clusters) - 1
    if not exceeds_fisher(config) and (config.latent_dim or 0) >= most_axes:
        config = replace(config, latent_dim=None)
    config = jax.tree.map(lambda leaf: np.asarray(leaf, float), config)
    return replace(config, model=np.int64(config.model), bayesian=np.bool_(config.bayesian))


def program_key(lane: Lane) -> tuple[Any, ...]:
    """Return what lanes must have in common to run in one chunk."""
    config = lane.config
    size = lane.table.size(lane.n_clusters)
    return lane.table, size, config.f_step, config.latent_dim, _trace_length(lane)


def _trace_length(lane: Lane) -> int:
    long_enough = (length for length in _TRACE_LENGTHS if lane.config.max_iter <= length)
    return next(long_enough, _TRACE_LENGTHS[-1])


def run_chunk(lanes: Sequence[Lane], width: int) -> list[Outcome]:
    """Run up to `width` lanes side by side, until all have stopped."""
    program, arguments = _call(lanes, width)
    chains = lanes[0].table.layout.get(program(*arguments))
    return [
        outcome(lane, jax.tree.map(lambda leaf, place=place: leaf[place].copy(), chains))
        for place, lane in enumerate(lanes)
    ]


def warm_chunk(lanes: Sequence[Lane], width: int) -> None:
    """Load or compile a chunk's program ahead of need. A mesh compiles its own at first use."""
    if lanes[0].table.layout.mesh is None:
        program, arguments = _call(lanes, width)
        program.ready(*arguments)


def _call(lanes: Sequence[Lane], width: int) -> tuple[Any, tuple[Any, ...]]:
    """Return a chunk's program and its arguments. Spare places repeat the first lane."""
    table = lanes[0].table
    layout = table.layout
    size = table.size(lanes[0].n_clusters)
    lanes = [*lanes, *[lanes[0]] * (width - len(lanes))]
    if lanes[0].partition.ndim == 2:
        partitions = np.zeros((width, size, table.n_padded), table.data.norms.dtype)
    else:
        partitions = np.zeros((width, table.n_padded), np.int16)
    for partition, lane in zip(partitions, lanes, strict=True):
        partition[tuple(map(slice, lane.partition.shape))] = lane.partition
    clusters = np.array([np.arange(size) < lane.n_clusters for lane in lanes])
    configs = jax.tree.map(lambda *leaves: np.array(leaves), *map(traced_config, lanes))
    arguments = partitions, clusters, configs, np.zeros(_trace_length(lanes[0]))

    specs = layout.lanes_by_rows(partitions.ndim), layout.lanes, layout.lanes, layout.everywhere
    results = Chain(layout.lanes, layout.lanes_by_rows(2), layout.lanes, layout.lanes)  # type: ignore[arg-type]
    program = layout.compile(_run_chunk, (layout.data, *specs), results, table.large)
    return program, (table.data, *layout.put(arguments, specs))
