"""A folder of finished chains, from which an interrupted search resumes."""

import hashlib
import json
import zipfile
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np

from bfemjax.core.loop import resolve, unstarted
from bfemjax.numerics.arrays import row_blocks
from bfemjax.runtime.chains import Chain, Outcome, traced_config
from bfemjax.runtime.files import replacing
from bfemjax.runtime.tables import Rows

_MANIFEST = "checkpoint.json"


class Checkpoint:
    """Opens or creates the folder, and refuses one made from other data or options.

    Another release's files are left as they are, and this one's go in a folder among them.
    """

    def __init__(self, folder: Path, rows: Rows, settings: dict[str, str]) -> None:
        wanted = {"data": _digest(rows), "version": version("bfemjax"), **settings}
        found = _manifest(folder)
        if found and found.get("version", wanted["version"]) != wanted["version"]:
            folder = folder / f"version-{wanted['version']}"
            found = _manifest(folder)
        self.folder = folder
        if found is None:
            with replacing(folder / _MANIFEST) as file:
                file.write(json.dumps(wanted, indent=1).encode())
        elif changed := [name for name in wanted if found.get(name) != wanted[name]]:
            raise ValueError(
                f"The checkpoint {folder} was made with other {', '.join(changed)}. "
                "Repeat the same call to resume it, or use a new folder."
            )

    def _path(self, chain: Chain) -> Path:
        numbers = [leaf.tolist() for leaf in jax.tree.leaves(traced_config(chain))]
        digest = hashlib.sha256(repr((chain.table.n_columns, numbers)).encode())
        digest.update(np.asarray(chain.table.data.table.weights).data)
        digest.update(np.ascontiguousarray(chain.partition).data)
        return (
            self.folder
            / f"lane-{chain.table.name}-{chain.n_clusters}-{digest.hexdigest()[:20]}.npz"
        )

    def write(self, chain: Chain, outcome: Outcome) -> None:
        """Store one finished chain."""
        with replacing(self._path(chain)) as file:
            np.savez(file, **outcome._asdict())

    def read(self, chain: Chain) -> Outcome | None:
        """Return a stored chain, or None if it must be run."""
        try:
            with self._path(chain).open("rb") as file, np.load(file) as stored:
                arrays = [stored[name] for name in Outcome._fields]
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None
        return Outcome(*(array if array.ndim else array.item() for array in arrays))


def _manifest(folder: Path) -> dict[str, Any] | None:
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / _MANIFEST
    if not path.exists():
        if any(folder.glob("lane-*.npz")):
            raise ValueError(f"The checkpoint {folder} has lost {_MANIFEST}. Use a new folder.")
        return None
    try:
        return dict(json.loads(path.read_bytes()))
    except (TypeError, ValueError):
        raise ValueError(f"The checkpoint {path} is damaged. Use a new folder.") from None


def _digest(rows: Rows) -> str:
    digest = hashlib.sha256(f"{rows.values.shape} {rows.values.dtype}".encode())
    for block in row_blocks(*rows.values.shape):
        digest.update(np.ascontiguousarray(rows.values[block]).data)
    for extra in (rows.weights, rows.known, rows.start):
        digest.update(b"none" if extra is None else extra.tobytes())
    if rows.levels is not None:
        digest.update(repr(rows.levels.columns).encode() + rows.levels.indicators.tobytes())
    return digest.hexdigest()


def fingerprint(chain: Chain) -> str:
    """Digest what a user's F-step computes, with the values it closes over. A name says little."""
    config: Any = traced_config(chain)
    data = chain.table.data

    def step(data: Any, config: Any) -> Any:
        config = resolve(config, data)
        shape = chain.table.size(chain.n_clusters), len(data.norms)
        state = unstarted(data, jax.numpy.zeros(shape, data.norms.dtype), None, config)
        return config.f_step(data, state, config)

    whole = data._replace(table=replace(data.table, axis_name=None))
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), (whole, config)
    )
    return hashlib.sha256(jax.jit(step).lower(*shapes).as_text().encode()).hexdigest()
