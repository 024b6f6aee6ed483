import mmap
import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bfemjax
from bfemjax.core.rows import WHOLE_TABLE_ENTRIES
from bfemjax.fitting.problem import _aligned, _readable
from tests import paper
from tests.support import ROOT, ari, blobs, python


@pytest.fixture(scope="module")
def large():
    Y, labels = blobs(n=36_001, p=120, gap=6)
    assert Y.size > WHOLE_TABLE_ENTRIES
    return Y + 1000, labels, bfemjax.fit(Y + 1000, 3)


def test_a_table_read_in_blocks_has_the_papers_bound(large):
    Y, labels, fit = large
    assert ari(labels, fit.labels) > 0.99
    assert_allclose(fit.elbo, paper.bound(Y - fit.center, paper.from_fit(fit)), rtol=1e-10)


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_mapped_file_is_not_copied_into_memory_and_gives_the_same_fit(
    large, order, tmp_path, x64
):
    Y, _, fit = large
    np.save(tmp_path / "Y.npy", np.asarray(Y, order=order))
    mapped = np.load(tmp_path / "Y.npy", mmap_mode="r")
    readable = _readable(mapped)
    owner = readable
    while isinstance(owner, np.ndarray):
        owner = owner.base
    assert isinstance(owner, mmap.mmap)
    assert jax.device_put(readable).unsafe_buffer_pointer() == readable.ctypes.data
    assert_allclose(bfemjax.fit(mapped, 3).responsibilities, fit.responsibilities, atol=1e-10)


def test_float32_agrees_with_float64(large):
    Y, _, fit = large
    single = bfemjax.fit(Y, 3, dtype="float32")
    assert ari(fit.labels, single.labels) > 0.999
    assert single.status == "converged"
    assert single.elbo != fit.elbo
    assert_allclose(single.elbo, fit.elbo, rtol=1e-6)


def test_the_memory_budget_does_not_change_the_result():
    Y = blobs(gap=3)[0]
    wide, narrow = (bfemjax.fit(Y, 3, init="kmeans", memory_budget=budget) for budget in (None, 1))
    assert_allclose(wide.starts.elbo, narrow.starts.elbo, rtol=1e-10)


def test_narrowing_a_slow_batch_as_its_lanes_end_does_not_change_the_result(monkeypatch):
    Y = blobs(gap=3)[0]
    expected = bfemjax.fit(Y, 3, init="random")
    monkeypatch.setattr("bfemjax.engine.lanes._FLOPS_PER_CALL", 1)
    narrowed = bfemjax.fit(Y, 3, init="random")
    assert len(set(expected.starts.n_iter)) > 3
    assert_allclose(narrowed.starts.elbo, expected.starts.elbo, rtol=1e-10)
    assert_allclose(narrowed.elbo_history, expected.elbo_history, rtol=1e-10)


def test_a_large_table_is_shared_with_jax_whatever_its_alignment(x64):
    buffer = np.arange(80.0)
    for first in range(8):
        table = buffer[first : first + 60].reshape(10, 6)
        view, lead = _aligned(table)
        assert jax.device_put(view).unsafe_buffer_pointer() == table.ctypes.data - 8 * (lead or 0)
        assert_array_equal(view.ravel()[lead:], table.ravel())


def assert_same_fit(path, fit, rows=slice(None)):
    other = bfemjax.load(path)
    assert_array_equal(other.labels, fit.labels[rows])
    assert_allclose(other.subspace, fit.subspace, atol=1e-9)
    assert_allclose(other.starts.icl, fit.starts.icl, rtol=1e-10)


@pytest.mark.parametrize("shard", ["lanes", "rows"])
def test_several_devices_give_one_devices_result(shard, tmp_path):
    python("-m", "tests.fitting.worker", tmp_path / "fit.npz", shard)
    assert_same_fit(tmp_path / "fit.npz", bfemjax.fit(blobs(n=121, gap=4)[0], 3))


def test_two_processes_with_their_own_rows_give_one_devices_result(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    # gRPC would send even loopback traffic through a proxy.
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    command = [sys.executable, "-m", "tests.fitting.worker"]
    processes = [
        subprocess.Popen(
            [*command, tmp_path / f"{rank}.npz", "rows", str(port), str(rank)],
            cwd=ROOT,
            env=environment,
        )
        for rank in range(2)
    ]
    try:
        assert [process.wait(timeout=200) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    fit = bfemjax.fit(blobs(n=121, gap=4)[0], 3)
    assert_same_fit(tmp_path / "0.npz", fit, slice(0, 50))
    assert_same_fit(tmp_path / "1.npz", fit, slice(50, None))
