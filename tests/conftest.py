import gc
import os
import subprocess
import sys

import jax
import matplotlib
import pytest
from hypothesis import settings

import bfemjax
from bfemjax.core.queue import FinishedChain
from tests.browser import browser  # noqa: F401
from tests.support import blobs


def xla_knows(flag):
    """Ask in another process, since XLA aborts on a flag that it does not know."""
    command = [sys.executable, "-c", "import jax; jax.devices()"]
    done = subprocess.run(command, env=os.environ | {"XLA_FLAGS": flag}, capture_output=True)
    return done.returncode == 0


# Each halves the time to compile. One test in runtime/test_compilation.py runs without them.
QUICK = ["--xla_backend_optimization_level=0", "--xla_cpu_use_fusion_emitters=false"]
if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = " ".join(filter(xla_knows, QUICK))
# Workers and subprocesses inherit this. An idle BLAS thread would spin on another worker's core.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
# Tracing makes millions of objects that live on, and each collection would visit them again.
gc.set_threshold(100_000)
matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=12)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def compile_once(tmp_path_factory):
    """Share compiled programs among this run's workers and subprocesses, and nothing else."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled"
    os.environ["BFEMJAX_CACHE_DIR"] = str(folder / "programs")
    # Tests of the core call `jax.jit` themselves.
    jax.config.update("jax_compilation_cache_dir", str(folder / "jax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(scope="session", autouse=True)
def optimise_the_busiest_programs():
    """Searches run so many chains of 16 to 32 clusters that optimising those programs pays."""
    as_usual = jax.stages.Lowered.compile

    def compile(lowered, options=None, **others):
        result = lowered.out_info
        if isinstance(result, FinishedChain) and 16 <= result.state.live.clusters.shape[1] <= 32:
            options = {"xla_backend_optimization_level": 1}
        return as_usual(lowered, options, **others)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax.stages.Lowered, "compile", compile)
        yield


@pytest.fixture(scope="module", autouse=True)
def drop_programs():
    """A process that kept every test's programs would run out of memory maps."""
    yield
    jax.clear_caches()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def fitted():
    """The usual table, its true labels and its default fit."""
    Y, labels = blobs()
    return Y, labels, bfemjax.fit(Y, 3)
