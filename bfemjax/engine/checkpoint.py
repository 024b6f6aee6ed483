"""A folder of finished lanes, from which an interrupted search resumes."""

import hashlib
import json
import zipfile
from dataclasses import fields
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np

from bfemjax.core import Criteria
from bfemjax.engine.lanes import Lane, Outcome
from bfemjax.files import replacing
from bfemjax.fitting.problem import Problem
from bfemjax.inputs import row_blocks

_MANIFEST = "checkpoint.json"
# These change neither a lane nor its result, or are covered by the digest of the rows.
_IGNORED = {"checkpoint", "criterion", "progress", "memory_budget", "mesh", "shard"}
_PER_ROW = {"sample_weight", "known_labels"}


class Checkpoint:
    """Opens or creates the folder, and refuses one made from other data or options."""

    def __init__(self, problem: Problem) -> None:
        if problem.layout.mesh is not None and problem.layout.mesh.is_multi_process:
            raise ValueError("checkpoint= works within one process, and this mesh spans several.")
        self.folder = Path(problem.options.checkpoint)
        self.folder.mkdir(parents=True, exist_ok=True)
        manifest, wanted = self.folder / _MANIFEST, _describe(problem)
        if not manifest.exists():
            if any(self.folder.glob("lane-*.npz")):
                raise ValueError(
                    f"The checkpoint {self.folder} has lost {_MANIFEST}. Use a new folder."
                )
            with replacing(manifest) as file:
                file.write(json.dumps(wanted, indent=1).encode())
            return
        try:
            found = dict(json.loads(manifest.read_bytes()))
        except (TypeError, ValueError):
            raise ValueError(f"The checkpoint {manifest} is damaged. Use a new folder.") from None
        if changed := [name for name in wanted if found.get(name) != wanted[name]]:
            raise ValueError(
                f"The checkpoint {self.folder} was made with other {', '.join(changed)}. "
                "Repeat the same call to resume it, or use a new folder."
            )

    def _path(self, lane: Lane) -> Path:
        return self.folder / f"lane-{'-'.join(map(str, lane))}.npz"

    def write(self, lane: Lane, outcome: Outcome) -> None:
        """Store one finished lane."""
        with replacing(self._path(lane)) as file:
            np.savez(file, *jax.tree.leaves(outcome))

    def read(self, lane: Lane, like: Any) -> Outcome | None:
        """Return a stored lane, whose state is shaped `like`, or None if it must be run."""
        blank: Any = [0] * len(Criteria._fields)
        structure = jax.tree.structure(Outcome(like, Criteria(*blank), np.zeros(0)))
        try:
            with np.load(self._path(lane)) as stored:
                leaves = [stored[f"arr_{index}"] for index in range(len(stored))]
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None
        return jax.tree.unflatten(structure, leaves)  # type: ignore[no-any-return]


def _describe(problem: Problem) -> dict[str, str]:
    rows, options = problem.rows, problem.options
    digest = hashlib.sha256(f"{rows.values.shape} {rows.values.dtype}".encode())
    for block in row_blocks(*rows.values.shape):
        digest.update(np.ascontiguousarray(rows.values[block]).data)
    for extra in (rows.weights, rows.known, rows.start):
        digest.update(b"none" if extra is None else extra.tobytes())
    settings = {
        f.name: getattr(options, f.name)
        for f in fields(options)
        if f.name not in _IGNORED | _PER_ROW
    }
    settings["f_step"] = options.f_step_name
    settings["init"] = options.init if rows.start is None else "given"
    settings["prior_mean"] = None if options.prior_mean is None else options.prior_mean.tolist()
    described = {name: str(value) for name, value in settings.items()}
    return {"data": digest.hexdigest(), "version": version("bfemjax"), **described}
