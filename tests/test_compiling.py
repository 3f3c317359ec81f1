"""No fault of the compile cache ends a run, and compiling is not on the clock."""

import errno
import importlib.util
import os
import shutil
import time
from pathlib import Path

import numba
import pytest
from numba.core.compiler_lock import global_compiler_lock

import ddp_nb
from ddp_nb import certify, examples, sddp
from ddp_nb.core import compiled
from ddp_nb.engines.simplex.engine import SimplexEngine

SOURCE = "from ddp_nb.core.compiled import compiled\n@compiled()\ndef f(x):\n    return x + {}\n"


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Gives a small compiled function as a new process would find it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(compiled._Cache, "has_complained", False)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "small.py").write_text(SOURCE.format(1))

    def load():
        spec = importlib.util.spec_from_file_location("small", tmp_path / "small.py")
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        return module.f

    return load


def with_a_hole(content):
    start = content.find(b"\x7fELF") + 64  # in the machine code, where the pickle stays sound
    return content[:start] + bytes(200) + content[start + 200 :]


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda _: b"", lambda c: c[: len(c) // 2], with_a_hole])
def test_a_damaged_cache_is_mended(load, tmp_path, ending, damage):
    assert load()(1) == 2
    [file] = tmp_path.rglob(f"*.{ending}")
    file.write_bytes(damage(file.read_bytes()))
    again, mended = load(), load()
    assert again(1) == 2 and not again.stats.cache_hits
    assert mended(1) == 2 and mended.stats.cache_hits


def test_a_cache_folder_that_is_lost_after_the_import(load, tmp_path, capsys):
    function = load()
    shutil.rmtree(tmp_path / "cache")
    (tmp_path / "cache").touch()
    assert function(1) == 2 and function(0.5) == 1.5
    assert capsys.readouterr().err.count("NUMBA_CACHE_DIR") == 1


def test_a_full_disk_does_not_revive_the_code_of_an_earlier_release(load, tmp_path, monkeypatch):
    assert load()(1) == 2
    (tmp_path / "small.py").write_text(SOURCE.format(100))
    replace = os.replace

    def room_for_the_index_only(source, target):
        if str(target).endswith(".nbc"):
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    monkeypatch.setattr(os, "replace", room_for_the_index_only)
    assert [load()(1), load()(1)] == [101, 101]
    assert not list(tmp_path.rglob("*.tmp*"))


@pytest.fixture
def compile_next(monkeypatch):
    """Makes the next solve spend an hour under numba's lock."""
    now, solve, due, hours = time.perf_counter, SimplexEngine.fill, [], []

    def slow(*arguments):
        if due and due.pop():
            with global_compiler_lock:
                hours.append(3600)
        return solve(*arguments)

    monkeypatch.setattr(time, "perf_counter", lambda: now() + sum(hours))
    monkeypatch.setattr(compiled._clock, "left_out", compiled._clock.left_out)
    monkeypatch.setattr(SimplexEngine, "fill", slow)
    yield lambda: due.append(True)
    assert hours


@pytest.mark.parametrize("stages", [4, 14])
def test_compiling_does_not_count_against_a_time_limit(compile_next, stages):
    problem = examples.reservoir(stages=stages)
    usual = sddp(problem, iterations=3, seed=0)
    compile_next()
    first = sddp(problem, iterations=3, time_limit=600, seed=0)
    assert (first.iterations, first.bound) == (usual.iterations, usual.bound)
    compile_next()
    certified = certify(first, time_limit=1)
    assert certified.gap < float("inf") and certified.seconds < 600


def test_deadlines_are_read_from_the_one_clock():
    package = Path(ddp_nb.__file__).parent
    modules = [path for name in ("training", "bounds") for path in package.glob(f"{name}/*.py")]
    assert modules and [path.name for path in modules if "perf_counter" in path.read_text()] == []
