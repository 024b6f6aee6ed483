"""Timing a new process, and watching its memory."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from math import inf
from pathlib import Path
from typing import Any

import psutil

_ROOT = Path(__file__).parents[1]


def python(
    arguments: Sequence[Any],
    folder: Path,
    source: Path | None = None,
    limit: float = inf,
    **variables: str,
) -> dict[str, Any]:
    """Run Python in a folder, with its cache of programs there, and with bfemjax from `source`.

    The result has "wall", the process's whole time; "peak", its greatest resident memory; and
    "own", the same without pages that belong to files. After `limit` seconds, it is "stopped".
    """
    # Installed packages have their bytecode, so both checkouts get to keep theirs.
    unwanted = "JAX_", "BFEMJAX_", "PYTHONDONTWRITEBYTECODE"
    environment = {k: v for k, v in os.environ.items() if not k.startswith(unwanted)} | variables
    environment["BFEMJAX_CACHE_DIR"] = str(folder / "cache")
    environment["PYTHONPATH"] = str((source or _ROOT).resolve())
    command, peak, own, start = [sys.executable, *arguments], 0, 0, time.perf_counter()
    with psutil.Popen(command, env=environment, cwd=folder, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            memory = process.memory_info()
            peak, own = max(peak, memory.rss), max(own, memory.rss - getattr(memory, "shared", 0))
            if time.perf_counter() - start > limit:
                process.kill()
                return {"wall": limit, "peak": peak, "own": own, "stopped": True}
            time.sleep(0.01)
    if process.returncode:
        raise SystemExit(f"This failed: {command}")
    return {"wall": time.perf_counter() - start, "peak": peak, "own": own}


def in_new_process(
    job: str, path: Path, source: Path | None = None, limit: float = inf, **variables: str
) -> dict[str, Any]:
    """Run one of `jobs.JOBS` on a file, and return its answer with the process's measures."""
    answer, script = path.with_suffix(".json"), Path(__file__).with_name("jobs.py")
    measures = python([script, job, path, answer], path.parent, source, limit, **variables)
    if measures.get("stopped"):
        return measures
    return json.loads(answer.read_text()) | measures
