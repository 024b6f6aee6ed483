import logging
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import bfemjax
from bfemjax import core
from bfemjax.core import backend
from bfemjax.core.f_steps import svd_step
from bfemjax.runtime import compilation
from bfemjax.runtime.machine import jax_settings
from tests.support import ROOT, blobs, compilations, python

posix = pytest.mark.skipif(os.name == "nt", reason="needs POSIX permissions")

FIT = """
import sys, bfemjax, tests.support as s
with s.compilations() as seen:
    fit = bfemjax.fit(s.blobs(n=int(sys.argv[1]), p=int(sys.argv[2]))[0], int(sys.argv[3]))
print(len(seen), fit.elbo)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(compilation.CACHE_VARIABLE, str(tmp_path / "programs"))
    return tmp_path / "programs"


def spectrum(matrix):
    return jax.numpy.linalg.eigvalsh(matrix)


def compiled_anew():
    """Run a small program as a new process would, and tell whether it had to be compiled."""
    with jax_settings(), compilations() as seen:
        program = compilation.Program(spectrum, backend.Effort.SOME)
        assert program(np.diag([1.0, 2.0])).tolist() == [1, 2]
    return bool(seen)


@pytest.mark.skipif(sys.platform != "linux", reason="moves the cache folder with XDG_CACHE_HOME")
def test_a_second_process_loads_and_compiles_nothing_even_for_another_table(tmp_path, fitted):
    unset = "JAX_", "BFEMJAX_", "XLA_"
    environment = {k: v for k, v in os.environ.items() if not k.startswith(unset)}
    environment["XDG_CACHE_HOME"] = str(tmp_path)
    first, again, other = (
        python("-c", FIT, *shape, env=environment).split()
        for shape in ((120, 6, 3), (120, 6, 3), (180, 7, 4))
    )
    assert (int(first[0]) > 0, again[0], other[0]) == (True, "0", "0")
    assert float(first[1]) == float(again[1]) == pytest.approx(fitted[2].elbo, rel=1e-10)
    assert (tmp_path / "bfemjax").stat().st_mode & 0o077 == 0


@pytest.mark.parametrize(("flags", "ours"), [("", 1), ("--xla_backend_optimization_level=3", None)])
def test_an_option_in_xla_flags_is_not_overridden(flags, ours, monkeypatch):
    backend.jit(spectrum)  # XLA reads the variable once, so let it see the suite's own first.
    monkeypatch.setenv("XLA_FLAGS", flags)
    monkeypatch.setattr(backend, "_known", lambda name, value: True)
    monkeypatch.setattr(jax, "jit", lambda function, compiler_options: compiler_options)
    assert backend.jit(spectrum).get("xla_backend_optimization_level") == ours


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:-1] + b"?"]
)
@pytest.mark.parametrize("kind", ["*.export", "*-cache"])
@pytest.mark.filterwarnings("error")
def test_a_damaged_entry_is_rebuilt(folder, damage, kind):
    assert [compiled_anew(), compiled_anew()] == [True, False]
    (entry,) = folder.glob(kind)
    damaged = damage(entry.read_bytes())
    entry.write_bytes(damaged)
    compiled_anew()
    assert entry.read_bytes() != damaged
    assert not compiled_anew()


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(compilation, "_source", lambda package: "edited"),
        lambda patch: patch.setattr(jax, "__version__", "0.0"),
    ],
    ids=["source", "jax"],
)
def test_the_key_covers_what_a_program_depends_on(folder, change, monkeypatch):
    before = compilation.cache_entry("bfemjax.runtime.chains", "signature")
    assert compilation.cache_entry("bfemjax.runtime.chains", "signature") == before
    change(monkeypatch)
    assert compilation.cache_entry("bfemjax.runtime.chains", "signature") != before


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("place", ["off", "file/below"])
def test_a_cache_that_is_off_or_cannot_be_made_does_no_harm(place, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("file").touch()
    monkeypatch.setenv(compilation.CACHE_VARIABLE, place)
    assert [compiled_anew(), compiled_anew()] == [True, True]
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


@pytest.mark.filterwarnings("error")
def test_a_read_only_cache_does_no_harm(folder, monkeypatch):
    def refuse(*arguments, **options):
        raise PermissionError(13, "Read-only file system")

    monkeypatch.setattr(compilation, "replacing", refuse)
    assert [compiled_anew(), compiled_anew()] == [True, True]


def test_jaxs_own_cache_folder_is_followed(monkeypatch):
    monkeypatch.delenv(compilation.CACHE_VARIABLE)
    assert compilation.cache_folder() == Path(jax.config.jax_compilation_cache_dir) / "bfemjax"


@posix
def test_what_others_can_write_to_is_never_loaded(folder):
    compiled_anew()
    next(folder.glob("*-cache")).chmod(0o666)
    assert [compiled_anew(), compiled_anew()] == [True, False]
    folder.chmod(0o777)
    with pytest.warns(UserWarning, match="others can write"):
        assert compiled_anew()


def test_the_users_own_settings_of_jaxs_cache_are_put_back(folder):
    before = dict(jax.config.values)
    compiled_anew()
    assert dict(jax.config.values) == before


def test_the_levels_of_the_users_loggers_are_left_alone(folder, caplog):
    caplog.set_level(logging.ERROR, "jax")
    caplog.set_level(logging.INFO, "jaxlib")
    compiled_anew()
    assert [logging.getLogger(name).level for name in ("jax", "jaxlib")] == [40, 20]


@posix
@pytest.mark.filterwarnings("error")
def test_a_program_is_compiled_once_if_its_executable_cannot_be_written(folder):
    import resource

    compiled_anew()
    next(folder.glob("*-cache")).unlink()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        with jax_settings(), compilations() as seen:
            compilation.Program(spectrum, backend.Effort.SOME)(np.eye(2))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert len(seen) == 1


def test_the_least_recently_used_entries_make_room(folder, monkeypatch):
    monkeypatch.setattr(compilation, "_MAX_BYTES", 2500)
    paths = [compilation.cache_entry("bfemjax.runtime", name) for name in "abc"]
    for age, path in enumerate(paths[:2]):
        compilation.write_export(path, bytes(1000))
        os.utime(path, (age, age))
    compilation.read_export(paths[0])
    compilation.write_export(paths[2], bytes(1000))
    assert [path.exists() for path in paths] == [True, False, True]


def test_eight_processes_at_once_leave_one_whole_entry(folder):
    script = (
        "import numpy; from bfemjax.core.linalg import eigh;"
        "from bfemjax.runtime import compilation;"
        "assert compilation.program(eigh)(numpy.eye(3, dtype='f4'))[0].sum() == 3"
    )
    processes = [subprocess.Popen([sys.executable, "-c", script], cwd=ROOT) for _ in range(8)]
    assert [process.wait(timeout=200) for process in processes] == [0] * 8
    (entry,) = folder.glob("*.export")
    assert compilation.read_export(entry)


def own_step(*arguments):
    return svd_step(*arguments)


@pytest.mark.parametrize("kind", ["function", "pytree", "new name", "built-in name"])
def test_a_users_f_step_is_never_kept(folder, kind, monkeypatch):
    f_step = {"function": own_step, "pytree": jax.tree_util.Partial(own_step)}.get(kind)
    if f_step is None:
        f_step = "mine" if kind == "new name" else "odv"
        monkeypatch.setitem(core.F_STEPS, f_step, own_step)
    Y, labels = blobs()
    fit = bfemjax.fit(Y, 3, init=labels, f_step=f_step, max_iter=2)
    assert not list(folder.glob("*"))
    assert not isinstance(f_step, str) or fit.f_step == f_step


EDITED = """
import pathlib, bfemjax
from bfemjax.runtime.compilation import cache_entry
kept = [cache_entry("bfemjax.runtime", "") is not None] if {early} else []
with pathlib.Path(bfemjax.__file__).with_name("core").joinpath("loop.py").open("a") as file:
    file.write("# edited\\n")
print(*kept, cache_entry("bfemjax.runtime", "") is not None)
"""


@pytest.mark.parametrize(("early", "expected"), [(False, "False"), (True, "True False")])
def test_nothing_is_kept_once_the_source_differs_from_what_was_imported(tmp_path, early, expected):
    shutil.copytree(ROOT / "bfemjax", tmp_path / "bfemjax")
    assert python("-c", EDITED.format(early=early), cwd=tmp_path).strip() == expected
