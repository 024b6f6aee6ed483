"""Data and helpers for the tests. Most tests share one shape, so that they share programs."""

import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score as ari

from bfemjax.core import backend

ROOT = Path(__file__).parents[1]

__all__ = [
    "ROOT",
    "ari",
    "blobs",
    "compilations",
    "correlated",
    "curved",
    "jit",
    "nested",
    "overlapping",
    "python",
    "round_blobs",
    "scattered",
    "shaded",
    "shared",
    "shared_table",
    "soft_start",
    "survey",
]


def jit(function, **options):
    """Compile as quickly as XLA can, at the level that conftest.py sets."""
    return backend.jit(function, backend.Effort.FULL, **options)


def blobs(seed=0, n=120, p=6, k=3, gap=5.0, mixing=0.3):
    """Return k correlated clusters of unequal sizes and spreads, and their labels."""
    rng = np.random.default_rng(seed)
    shares = np.arange(k, 0, -1) + 2
    labels = rng.permutation(
        np.searchsorted(np.cumsum(shares) / shares.sum(), (np.arange(n) + 0.5) / n)
    )
    noise = rng.normal(size=(n, p)) * np.linspace(0.8, 1.2, k)[labels, None]
    Y = gap * np.eye(k, p)[labels] + noise
    return Y @ (np.eye(p) + rng.normal(size=(p, p)) * mixing / p**0.5) + 2, labels


def round_blobs():
    """Return clusters whose noise is isotropic, as the model assumes when it chooses K."""
    return blobs(mixing=0)


def correlated(n, p, k=1, gap=12.0, seed=0):
    """Return k groups in noise whose correlation is 0.8^|i − j|, and their labels."""
    rng, labels = np.random.default_rng(seed), np.arange(n) % k
    root = np.linalg.cholesky(0.8 ** np.abs(np.subtract.outer(np.arange(p), np.arange(p))))
    means = np.linalg.qr(rng.normal(size=(p, k)))[0].T * gap
    return rng.normal(size=(n, p)) @ root.T + means[labels], labels


def scattered(sizes, p, distance=14.0, tails=None, seed=0):
    """Return groups of these sizes, that far from the origin in random directions, and labels."""
    rng, labels = np.random.default_rng(seed), np.repeat(range(len(sizes)), sizes)
    means, shape = rng.normal(size=(len(sizes), p)), (len(labels), p)
    means *= distance / np.linalg.norm(means, axis=1, keepdims=True)
    return means[labels] + (
        rng.standard_t(tails, shape) if tails else rng.normal(size=shape)
    ), labels


def curved(shape, n=3000, seed=0):
    """Return two rings, moons or arms of a spiral, turned into 30 noisy columns, and labels."""
    rng, labels = np.random.default_rng(seed), np.arange(n) % 2
    along = rng.uniform(size=n)
    if shape == "rings":
        x = (1 + labels) * np.exp(2j * np.pi * along)
    elif shape == "moons":
        x = 2 * ((1 - 2 * labels) * np.exp(1j * np.pi * along) + labels * (1 + 0.5j))
    else:
        turns = 1.5 * np.sqrt(0.05 + 0.95 * along)
        x = 2.5 * turns * np.exp(2j * np.pi * (turns + labels / 2))
    plane = np.linalg.qr(np.random.default_rng(0).normal(size=(30, 2)))[0].T
    return np.c_[x.real, x.imag] @ plane + 0.1 * rng.normal(size=(n, 30)), labels


def soft_start(labels, k, seed=0):
    start = np.eye(k)[labels] + np.random.default_rng(seed).uniform(0.05, 0.6, (len(labels), k))
    return start / start.sum(1, keepdims=True)


def shared(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"needs ../shared/{name}, which is not distributed with the project")
    return path


def shared_table(name):
    frame = pd.read_csv(shared(f"data/{name}.csv" + (".gz" if name == "nir" else "")))
    Y = frame.drop(columns="class").to_numpy(float)
    return (Y - Y.mean(0)) / Y.std(0) if name == "wine27" else Y, pd.factorize(frame["class"])[0]


@contextmanager
def compilations():
    """Yield a list with an entry for each program that XLA compiled, in any thread.

    The empty programs that ask XLA whether it knows an option do not count.
    """
    seen, loaded = [], set()

    def listen(event, duration, **details):
        # JAX reports a load from its cache, and then reports it as a compilation too.
        if event.endswith("cache_retrieval_time_sec"):
            loaded.add(threading.get_ident())
        elif event.endswith("backend_compile_duration"):
            ours = "bfemjax_" in details["fun_name"] and threading.get_ident() in loaded
            loaded.discard(threading.get_ident())
            seen.extend([] if ours or details["fun_name"] == "jit(probe)" else [details])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def python(*arguments, **options):
    """Run Python in the project's root, and return what it printed."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=400,
        **{"cwd": ROOT} | options,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def survey(n=200, seed=0, k=3, columns=8):
    """Return answers that differ among k classes, two columns of noise, and the classes."""
    rng, labels = np.random.default_rng(seed), np.arange(n) % k
    typical = (labels[:, None] + np.arange(columns)) % 4
    codes = np.where(rng.random((n, columns)) < 0.85, typical, rng.integers(4, size=(n, columns)))
    frame = pd.DataFrame(np.array(["east", "north", "none", "=west"])[codes]).add_prefix("q")
    return frame.assign(age=rng.normal(45, 10, n), income=rng.normal(50, 8, n)), labels


def shaded(n=150, p=24, seed=0):
    """Return spectra of three kinds whose brightness differs far more, and their kinds."""
    rng, labels, x = np.random.default_rng(seed), np.arange(n) % 3, np.linspace(0, 1, p)
    shapes = 1 + x + 0.1 * np.exp(-(((x - np.c_[[0.25, 0.5, 0.75]]) / 0.08) ** 2))
    spectra = shapes[labels] + 0.01 * rng.normal(size=(n, p))
    return spectra * rng.lognormal(0, 0.4, (n, 1)), labels


def nested(n=200, seed=0):
    """Return two far groups, of which the larger has two kinds, and the three kinds."""
    rng, kinds = np.random.default_rng(seed), np.arange(n) % 3
    means = np.array([[30, 0, 0, 0, 0, 0], [30, 0, 9, 0, 0, 0], [0, 30, 0, 0, 0, 0]])
    return means[kinds] + rng.normal(size=(n, 6)), kinds


def overlapping(n=120, seed=0):
    """Return two far pairs of skewed groups, which can be read as two clusters or as four."""
    rng, kinds = np.random.default_rng(seed), np.arange(n) % 4
    means = np.array([[0, 0], [0, 4], [7, 0], [7, 4]]) @ np.eye(2, 6)
    return means[kinds] + rng.laplace(size=(n, 6)) * np.linspace(0.7, 0.2, 6), kinds
