"""Fits on a mesh of CPU devices: python -m tests.fitting.worker OUT SHARD [PORT RANK]."""

import functools
import sys

import jax
from jax._src.lib import _jax

import bfemjax
from tests.support import blobs

if __name__ == "__main__":
    out, shard, *cluster = sys.argv[1:]
    Y = blobs(n=121, gap=4)[0]
    jax.config.update("jax_num_cpu_devices", 2 if cluster else 3)
    if cluster:
        address, rank = f"127.0.0.1:{cluster[0]}", int(cluster[1])
        # JAX has no setting that keeps its collectives off the host's public address.
        _jax.make_gloo_tcp_collectives = functools.partial(
            _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
        )
        jax.distributed.initialize(
            address,
            2,
            rank,
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
        Y = Y[50:] if rank else Y[:50]
    mesh = jax.sharding.Mesh(jax.devices(), ("devices",))
    bfemjax.save(out, bfemjax.fit(Y, 3, mesh=mesh, shard=shard))
