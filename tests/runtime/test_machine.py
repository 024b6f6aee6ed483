import os
import shutil
import tempfile
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bfemjax
from bfemjax.core import linalg
from bfemjax.runtime import compilation, machine, placement
from bfemjax.runtime.machine import in_parallel, jax_settings
from tests.support import blobs, python

FORKED = """
import multiprocessing, bfemjax, tests.support as s
def work():
    try:
        bfemjax.fit(s.blobs()[0], 3)
    except RuntimeError as error:
        print(error, flush=True)
work()
worker = multiprocessing.get_context("fork").Process(target=work, daemon=True)
worker.start()
worker.join(60)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_worker_gets_an_error_that_names_spawn():
    assert "spawn" in python("-c", FORKED)


def test_a_full_temporary_folder_is_named(tmp_path, monkeypatch):
    np.save(tmp_path / "Y.npy", np.asfortranarray(blobs(n=36_001, p=120)[0]))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: SimpleNamespace(free=1000))
    with pytest.raises(OSError, match="temporary folder") as caught:
        bfemjax.fit(np.load(tmp_path / "Y.npy", mmap_mode="r"), 3)
    assert str(tmp_path) in str(caught.value)


@pytest.mark.parametrize("meshed", [False, True])
def test_the_users_own_jax_settings_change_nothing(fitted, meshed):
    Y, _, expected = fitted
    mesh, options = jax.make_mesh((1,), ("devices",)), {"init": expected.labels, "max_iter": 3}
    expected = bfemjax.fit(Y, 3, **options)
    with (
        jax.set_mesh(mesh),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
    ):
        fit = bfemjax.fit(Y, 3, mesh=mesh if meshed else None, **options)
    assert_allclose(fit.responsibilities, expected.responsibilities, atol=1e-9)


def test_products_have_full_precision_in_every_thread(monkeypatch):
    def lowered(_):
        return jax.jit(lambda a: a @ a).lower(np.eye(2, dtype="f4")).as_text()

    def ready(program, *arguments, original=compilation.Program.ready):
        seen.add(jax.config.jax_default_matmul_precision)
        return original(program, *arguments)

    seen = set()
    monkeypatch.setattr(compilation.Program, "ready", ready)
    with jax.default_matmul_precision("bfloat16"):
        bfemjax.fit(blobs()[0], 3, dtype="float32")
        with jax_settings():
            assert all("HIGHEST" in text for text in in_parallel(lowered, range(3)))
    assert seen == {"highest"}


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    """Describe a large machine's control groups in files."""

    def cgroups(membership, files):
        for name, content in (files | {"membership": membership}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(str(content))

    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(machine.psutil, "virtual_memory", lambda: SimpleNamespace(available=10**12))
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    return cgroups


def test_a_limit_on_a_systemd_slice_above_the_process_is_seen(cgroups):
    files = {
        "user.slice/job/memory.max": "max",
        "user.slice/job/cpu.max": "max 100000",
        "user.slice/memory.max": 9000,
        "user.slice/memory.current": 5000,
        "user.slice/memory.stat": "anon 4000\ninactive_file 1000\n",
        "user.slice/cpu.max": "250000 100000",
    }
    cgroups("0::/user.slice/job\n", files)
    assert (machine.available_bytes(), machine.cores()) == (5000, 3)
    with pytest.raises(MemoryError, match="is free"):
        bfemjax.fit(blobs()[0], 3)


def test_a_limit_in_cgroup_v1_is_seen(cgroups):
    files = {
        "memory/slurm/job/memory.limit_in_bytes": 9000,
        "memory/slurm/job/memory.usage_in_bytes": 2000,
        "cpu,cpuacct/slurm/cpu.cfs_quota_us": 400_000,
        "cpu,cpuacct/slurm/cpu.cfs_period_us": 100_000,
    }
    cgroups("5:memory:/slurm/job\n3:cpu,cpuacct:/slurm/job\n", files)
    assert (machine.available_bytes(), machine.cores()) == (7000, 4)


def test_slurms_own_limits_are_seen(cgroups, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "50000")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "5")
    assert 0 < machine.available_bytes() < 50_000 * 2**20
    assert machine.cores() == 5


def test_a_devices_own_memory_is_counted(monkeypatch):
    device = SimpleNamespace(memory_stats=lambda: {"bytes_limit": 9000, "bytes_in_use": 4000})
    assert machine.device_bytes(device) == 5000
    monkeypatch.setattr("bfemjax.runtime.session.default_device", lambda: device)
    with pytest.raises(MemoryError, match="of the device's memory"):
        bfemjax.fit(blobs()[0], 3)


def test_lapack_gets_one_matrix_at_a_time_on_a_cpu_whatever_the_default_backend(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    text = jax.jit(jax.vmap(linalg.eigh)).lower(np.ones((7, 5, 5), "f4")).as_text()
    (call,) = (line for line in text.splitlines() if "custom_call @lapack" in line)
    assert "7x5x5" not in call


def test_padding_changes_no_result_beyond_rounding(fitted, monkeypatch):
    Y, _, padded = fitted
    monkeypatch.setattr(placement, "padded_shape", lambda *shape: shape)
    monkeypatch.setattr(placement.DeviceTable, "size", lambda table, k: k)
    exact = bfemjax.fit(Y, 3)
    assert_allclose(padded.starts.icl, exact.starts.icl, rtol=1e-11)
    assert_allclose(padded.subspace, exact.subspace, atol=1e-10)


BLAS_IN_TWO_THREADS = """
from concurrent.futures import ThreadPoolExecutor
import numpy, scipy.linalg, threadpoolctl
from bfemjax.runtime.machine import serial_blas

def counts():
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}

before, first, second = counts(), ThreadPoolExecutor(1), ThreadPoolExecutor(1)
for _ in range(2):
    first.submit(serial_blas.__enter__).result()
    second.submit(serial_blas.__enter__).result()
    first.submit(serial_blas.__exit__).result()
    print(counts() == {1})
    second.submit(serial_blas.__exit__).result()
    print(counts() == before)
"""


def test_blas_gets_its_threads_back_from_whichever_caller_leaves_last():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    assert python("-c", BLAS_IN_TWO_THREADS, env=environment).split() == ["True"] * 4


BLAS_LIFTED = """
import numpy, scipy.linalg, threadpoolctl
from bfemjax.runtime import machine

def show():
    print(*{pool["num_threads"] for pool in threadpoolctl.threadpool_info()})

machine.recent_cores = lambda: 8
with threadpoolctl.threadpool_limits(3), machine.serial_blas:
    with machine.serial_blas.lifted():
        show()
    show()
    with machine.serial_blas, machine.serial_blas.lifted():
        show()
"""


def test_a_large_matrix_gets_the_users_threads_unless_another_caller_is_at_work():
    assert python("-c", BLAS_LIFTED).split() == ["3", "1", "1"]
