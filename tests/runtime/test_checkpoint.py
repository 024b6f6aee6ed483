import json
import os
import signal
import subprocess
import sys
import time

import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bfemjax
from bfemjax import core
from tests.support import ROOT, round_blobs

COUNTS = range(1, 5)


def test_a_killed_search_resumes_to_the_same_result(tmp_path):
    options = {
        "models": "all",
        "criterion": "icl",
        "tol": 0,
        "max_iter": 300,
        "checkpoint": str(tmp_path),
    }
    script = (
        "import bfemjax, tests.support as s; bfemjax.select(s.round_blobs()[0], "
        f"{COUNTS}, **{options})"
    )
    with subprocess.Popen([sys.executable, "-c", script], cwd=ROOT) as process:
        while process.poll() is None and len(list(tmp_path.glob("lane-table-*"))) < 5:
            time.sleep(0.005)
        process.kill()
    assert process.returncode == (1 if os.name == "nt" else -signal.SIGKILL)
    damaged, *kept = sorted(tmp_path.glob("lane-*"))
    damaged.write_bytes(damaged.read_bytes()[:100])
    stamps = [path.stat().st_mtime_ns for path in kept]

    resumed = bfemjax.select(round_blobs()[0], COUNTS, **options)
    assert [path.stat().st_mtime_ns for path in kept] == stamps
    assert len(list(tmp_path.glob("lane-*"))) > len(kept) + 1
    straight = bfemjax.select(round_blobs()[0], COUNTS, **options | {"checkpoint": None})
    assert_allclose(resumed.table.icl, straight.table.icl, rtol=1e-10)
    assert_array_equal(resumed.best.labels, straight.best.labels)


def test_a_checkpoint_from_other_data_or_options_is_refused(tmp_path):
    Y = round_blobs()[0]
    first = bfemjax.select(Y, COUNTS, checkpoint=tmp_path)
    assert repr(bfemjax.select(Y, COUNTS, checkpoint=tmp_path)) == repr(first)
    with pytest.raises(ValueError, match="made with other seed"):
        bfemjax.select(Y, COUNTS, checkpoint=tmp_path, seed=1)
    Y[-1, -1] += 1e-9
    with pytest.raises(ValueError, match="made with other data"):
        bfemjax.select(Y, COUNTS, checkpoint=tmp_path)


def test_a_checkpoint_from_another_lambda_is_refused(tmp_path):
    def step(sign):
        return lambda *arguments: sign * core.F_STEPS["svd"](*arguments)

    Y, labels = round_blobs()
    options = {"models": "DB", "init": labels, "max_iter": 2, "checkpoint": tmp_path}
    first = bfemjax.select(Y, 3, f_step=step(1.0), **options)
    assert bfemjax.select(Y, 3, f_step=step(1.0), **options).best.elbo == first.best.elbo
    with pytest.raises(ValueError, match="made with other f_step"):
        bfemjax.select(Y, 3, f_step=step(-1.0), **options)


def test_an_earlier_releases_checkpoint_is_left_intact(tmp_path):
    old = {
        "checkpoint.json": json.dumps({"data": "0", "version": "0.1.0"}),
        "lane-3-DB-0.npz": "old",
    }
    for name, content in old.items():
        (tmp_path / name).write_text(content)
    assert bfemjax.select(round_blobs()[0], COUNTS, checkpoint=tmp_path).best.n_clusters == 3
    assert {path.name: path.read_text() for path in tmp_path.iterdir() if path.is_file()} == old
    assert list(tmp_path.glob("version-*/lane-*"))
