import os
import socket
import subprocess
import sys
import tracemalloc

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import bfemjax
from bfemjax.core.rows import WHOLE_TABLE_ENTRIES
from bfemjax.runtime.placement import _aligned
from tests import paper
from tests.support import ROOT, ari, blobs, python


@pytest.fixture(scope="module", autouse=True)
def small_survey():
    """These tests are about the passes over all the rows, and a full survey would take longer."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bfemjax.search.context._SUBSAMPLE_ROWS", 3000)
        yield


@pytest.fixture(scope="module")
def large():
    Y, labels = blobs(n=36_001, p=120, gap=6)
    assert Y.size > WHOLE_TABLE_ENTRIES
    return Y + 1000, labels, bfemjax.fit(Y + 1000, 3)


def test_a_table_read_in_blocks_has_the_papers_bound(large):
    Y, labels, fit = large
    assert ari(labels, fit.labels) > 0.99
    assert_allclose(fit.elbo, paper.bound(Y - fit.center, paper.from_fit(fit, Y)), rtol=1e-10)


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_mapped_file_gives_the_same_fit(large, order, tmp_path):
    Y, _, fit = large
    np.save(tmp_path / "Y.npy", np.asarray(Y, order=order))
    mapped = np.load(tmp_path / "Y.npy", mmap_mode="r")
    assert_allclose(bfemjax.fit(mapped, 3).responsibilities, fit.responsibilities, atol=1e-10)


PEAK_OF_A_MAPPED_FIT = """
import sys, threading, time, numpy, bfemjax

def own():
    return 1024 * int(open("/proc/self/status").read().split("RssAnon:")[1].split()[0])

def watch():
    while True:
        seen.append(own())
        time.sleep(0.002)

Y = numpy.load(sys.argv[1], mmap_mode="r")
bfemjax.fit(Y[:100, :6], 2)
seen = [own()]
threading.Thread(target=watch, daemon=True).start()
bfemjax.fit(Y, 2, max_iter=2, n_init=1)
print((max(seen) - seen[0]) / Y.nbytes)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc/self/status")
def test_fit_does_not_copy_a_memory_map(tmp_path):
    mapped = np.lib.format.open_memmap(tmp_path / "Y.npy", "w+", float, (400_000, 256))
    mapped.reshape(40, 10_000, 256)[:] = blobs(n=10_000, p=256, k=2)[0]
    mapped.flush()
    # Otherwise half of the peak is freed memory that glibc keeps, which varies with the machine.
    environment = os.environ | {"MALLOC_MMAP_THRESHOLD_": str(2**20)}
    assert float(python("-c", PEAK_OF_A_MAPPED_FIT, tmp_path / "Y.npy", env=environment)) < 0.4
    del mapped
    (tmp_path / "Y.npy").unlink()


def test_a_large_sparse_table_is_never_dense_as_a_whole():
    rng, (n, p) = np.random.default_rng(0), (100_000, 500)
    labels = np.arange(n) % 3
    columns = np.c_[
        rng.integers(p, size=(n, 8)), rng.integers(10, size=(n, 12)) + 10 * labels[:, None]
    ]
    Y = sparse.csr_array(
        (np.ones(columns.size), (np.arange(n).repeat(20), columns.ravel())), (n, p)
    )
    largest, dense = [], sparse.csr_array.toarray

    def toarray(part, *arguments, **options):
        largest.append(part.shape[0])
        return dense(part, *arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sparse.csr_array, "toarray", toarray)
        fit = bfemjax.fit(Y, 3)
    assert ari(labels, fit.labels) > 0.99
    assert 0 < max(largest) < n / 10


def wide_sparse(n, p):
    rng, labels = np.random.default_rng(0), np.arange(n) % 3
    columns = np.c_[rng.integers(p, size=(n, p // 200)), rng.integers(20, size=(n, 30))]
    columns[:, -30:] += 20 * labels[:, None]
    rows = np.arange(n).repeat(columns.shape[1])
    return sparse.csr_array((np.ones(columns.size), (rows, columns.ravel())), (n, p)), labels


@pytest.mark.filterwarnings("ignore:The model leaves out")
def test_a_wide_sparse_table_takes_less_memory_than_its_dense_form():
    Y, labels = wide_sparse(600, 30_000)
    tracemalloc.start()
    fit = bfemjax.fit(Y, 3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert ari(labels, fit.labels) > 0.99
    assert peak < 8 * 600 * 30_000


@pytest.mark.filterwarnings("ignore:The model leaves out")
@pytest.mark.parametrize("scale", [False, True])
def test_a_wide_sparse_table_gives_the_fit_of_its_dense_form(scale, monkeypatch):
    Y, labels = wide_sparse(90, 2000)
    options = {"init": labels, "scale": scale, "sample_weight": np.arange(90) % 4, "max_iter": 3}
    dense = bfemjax.fit(Y.toarray(), 3, **options)
    monkeypatch.setattr("bfemjax.preprocessing.containers._DENSE_ENTRIES", 0)
    turned = bfemjax.fit(Y, 3, **options)
    for name in ("subspace", "center", "scale", "latent_means", "responsibilities", "icl"):
        assert_allclose(getattr(turned, name), getattr(dense, name), rtol=1e-7, atol=1e-9)


def test_missing_values_in_a_mapped_file_are_filled_by_blocks(large, tmp_path):
    Y, labels, _ = large
    np.save(tmp_path / "Y.npy", np.where(np.random.default_rng(0).random(Y.shape) < 0.1, np.nan, Y))
    mapped = np.load(tmp_path / "Y.npy", mmap_mode="r")
    fit = bfemjax.fit(mapped, 3, missing="model")
    assert ari(labels, fit.labels) > 0.9
    tracemalloc.start()
    bfemjax.predict(fit, mapped)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * Y.nbytes


def test_select_compares_on_a_sample_and_finishes_the_winner_on_all_rows(large):
    Y, labels, _ = large
    selection = bfemjax.select(Y, [2, 3, 4], models="DkB")
    fit = selection.best
    assert ari(labels, fit.labels) > 0.99
    assert "compared on a sample" in " ".join(selection.notes)
    assert_allclose(fit.elbo, paper.bound(Y - fit.center, paper.from_fit(fit, Y)), rtol=1e-10)


def test_float32_agrees_with_float64(large):
    Y, _, fit = large
    single = bfemjax.fit(Y, 3, dtype="float32")
    assert ari(fit.labels, single.labels) > 0.999
    assert single.status == "converged"
    assert single.elbo != fit.elbo
    assert_allclose(single.elbo, fit.elbo, rtol=1e-6)


def test_the_width_of_a_chunk_does_not_change_the_result(monkeypatch):
    Y = blobs(gap=3)[0]
    expected = bfemjax.fit(Y, 3, init="random")
    monkeypatch.setattr("bfemjax.runtime.placement.DeviceTable.fits_one_core", False)
    assert bfemjax.fit(Y, 3, init="random", memory_budget=1).elbo == expected.elbo
    wide = bfemjax.fit(Y, 3, init="random")
    assert len(set(expected.starts.n_iter)) > 3
    assert_allclose(wide.starts.elbo, expected.starts.elbo, rtol=1e-10)
    assert_allclose(wide.elbo_history, expected.elbo_history, rtol=1e-10)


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
