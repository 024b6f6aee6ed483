"""Where arrays live and programs run: one device, or a mesh that splits chains or rows."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.typing import NDArray

from bfemjax.core.backend import Effort, default_device, jit
from bfemjax.core.data import Data, Noise
from bfemjax.core.rows import Table
from bfemjax.runtime.compilation import program

_AXIS = "bfemjax"


@dataclass(frozen=True)
class DeviceLayout:
    """How one call is spread over devices."""

    mesh: Mesh | None = None
    by_rows: bool = False
    everywhere = PartitionSpec()

    @classmethod
    def of(cls, mesh: Any, shard: str) -> "DeviceLayout":
        """Flatten the user's mesh to one axis."""
        if mesh is None:
            if shard == "rows":
                raise ValueError('shard="rows" needs a mesh of devices to split the rows over.')
            return cls()
        if not isinstance(mesh, Mesh):
            raise ValueError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}.")
        return cls(Mesh(mesh.devices.reshape(-1), (_AXIS,)), shard == "rows")

    @property
    def lone_cpu(self) -> bool:
        """Whether the work runs on one CPU device, which shares memory with NumPy."""
        return self.mesh is None and default_device().platform == "cpu"

    @property
    def row_axis(self) -> str | None:
        """The mesh axis that splits rows, if any."""
        return _AXIS if self.by_rows else None

    @property
    def chain_devices(self) -> int:
        """The number of devices that split the chains."""
        return 1 if self.mesh is None or self.by_rows else int(self.mesh.size)

    @property
    def row_devices(self) -> int:
        """The number of this process's devices that split its rows."""
        return len(self.mesh.local_devices) if self.mesh is not None and self.by_rows else 1

    @property
    def split_over_processes(self) -> bool:
        """Whether other processes hold other rows."""
        return self.mesh is not None and self.by_rows and self.mesh.is_multi_process

    @property
    def chains(self) -> PartitionSpec:
        """The spec of an array whose first axis is chains."""
        return PartitionSpec(_AXIS) if self.chain_devices > 1 else self.everywhere

    def chains_by_rows(self, ndim: int) -> PartitionSpec:
        """The spec of an array whose first axis is chains and whose last is rows."""
        return PartitionSpec(*[None] * (ndim - 1), _AXIS) if self.by_rows else self.chains

    @property
    def table(self) -> Any:
        """The specs of a `Table`."""
        rows: Any = PartitionSpec(self.row_axis)
        whole: Any = self.everywhere
        return Table(rows, rows, rows, whole, whole, self.row_axis, None, rows, whole)

    def specs_of(self, data: Data) -> Any:
        """Return the specs of a `Data`."""
        rows = self.table.weights
        whole: Any = self.everywhere
        specs: Any = dict.fromkeys(Data._fields, whole)
        noise = data.noise and Noise(whole, whole, rows)
        return Data(**specs | {"table": self.table, "norms": rows, "noise": noise})

    def compile(self, function: Any, in_specs: Any, out_specs: Any, effort: Effort) -> Any:
        """Return `function` compiled for each device's share."""
        if self.mesh is None:
            return program(function, effort)
        return _sharded(self.mesh, function, in_specs, out_specs, effort)

    def put(self, tree: Any, specs: Any) -> Any:
        """Place host arrays. With rows split over processes, each passes only its own rows."""
        mesh = self.mesh
        if mesh is None:
            return tree

        def place(spec: PartitionSpec, part: Any) -> Any:
            sharding = NamedSharding(mesh, spec)
            return jax.tree.map(
                lambda leaf: jax.make_array_from_process_local_data(
                    sharding, np.asarray(leaf), None if self.by_rows else np.shape(leaf)
                ),
                part,
            )

        return jax.tree.map(place, specs, tree)

    def get(self, tree: Any) -> Any:
        """Fetch arrays to the host. With rows split over processes, each gets its own rows."""

        def fetch(leaf: jax.Array) -> NDArray[Any]:
            if self.mesh is None or leaf.is_fully_addressable or leaf.is_fully_replicated:
                return np.asarray(leaf)
            if not self.by_rows:
                return np.asarray(multihost_utils.process_allgather(leaf, tiled=True))
            shards = sorted(leaf.addressable_shards, key=lambda shard: shard.index[-1].start)
            return np.concatenate([shard.data for shard in shards], axis=-1)

        return jax.tree.map(fetch, tree)

    def gather(self, local: NDArray[Any]) -> NDArray[Any]:
        """Stack one array from each process that holds rows."""
        if not self.split_over_processes:
            return local[None]
        return np.asarray(multihost_utils.process_allgather(local))

    def join(self, local: NDArray[Any]) -> tuple[NDArray[Any], int]:
        """Join arrays over the processes that hold rows, and say where this one's part starts."""
        if not self.split_over_processes:
            return local, 0
        counts = self.gather(np.array(len(local)))
        widths = [(0, max(counts.max(), 1) - len(local))] + [(0, 0)] * (local.ndim - 1)
        parts = zip(self.gather(np.pad(local, widths)), counts, strict=True)
        return np.concatenate([part[:count] for part, count in parts]), counts[: self.rank].sum()

    @property
    def rank(self) -> int:
        """This process's place in what `gather` returns."""
        return jax.process_index() if self.split_over_processes else 0


@functools.cache
def _sharded(mesh: Mesh, function: Any, in_specs: Any, out_specs: Any, effort: Effort) -> Any:
    mapped = jax.shard_map(
        function, mesh=mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False
    )
    return jit(mapped, effort)
