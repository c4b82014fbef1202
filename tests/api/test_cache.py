import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import popc
from popc.io import cache
from support import final, python

WATCHED = """
import sys
from numba.core import event
import popc

with event.install_recorder("numba:compile") as recorder:
    model = popc.load("one_population").with_params(N=33, tau=0.4)
    for system in ("exact", "moments", "reduced"):
        model.system(system).simulate(1)
    model.reduced.hopf({"tau": (0, 0.2)})
print(len(recorder.buffer), "sympy" in sys.modules, "lark" in sys.modules)
"""
DECAY = """
import popc
print(popc.loads("x' = 3 - x").moments.stability().equilibria[0].state["x"])
"""


def test_a_second_process_compiles_and_derives_nothing(tmp_path):
    assert python("-m", "popc.cli", "compile", "one_population", cwd=tmp_path).returncode == 0
    assert python("-c", WATCHED).stdout.split() == ["0", "False", "False"]


def test_two_cold_starts_at_once_and_then_a_damaged_cache(tmp_path):
    def start(_):
        return python("-c", DECAY, POPC_CACHE_DIR=tmp_path)

    with ThreadPoolExecutor() as pool:
        assert [each.stdout for each in pool.map(start, range(2))] == ["3.0\n"] * 2
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert {path.suffix for path in files} == {".json", ".py", ".nbi", ".nbc"}
    for suffixes in ({".nbc"}, {".json", ".py", ".nbi"}):
        for path in (each for each in files if each.suffix in suffixes):
            path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
        outcome = start(None)
        assert (outcome.stdout, outcome.stderr) == ("3.0\n", "")


def test_a_cache_that_cannot_be_written(tmp_path):
    (tmp_path / "file").write_text("")
    outcome = python("-c", DECAY, POPC_CACHE_DIR=tmp_path / "file" / "cache")
    assert (outcome.stdout, outcome.stderr) == ("3.0\n", "")


def test_an_edit_to_the_model_counts_even_with_the_same_name_size_and_date(tmp_path):
    path = tmp_path / "m.pop"
    for slope in (1, 2):
        path.write_text(f"x' = {slope}")
        os.utime(path, (0, 0))
        assert final(popc.load(path).moments.simulate(1), "x") == pytest.approx(slope)


def test_an_edit_to_popc_counts(monkeypatch):
    assert cache.remembered("probe", lambda: {"n": 1}) == {"n": 1}
    assert cache.remembered("probe", lambda: {"n": 2}) == {"n": 1}
    read = Path.read_bytes
    monkeypatch.setattr(Path, "read_bytes", lambda p: read(p) + b" " * (p.name == "cumulants.py"))
    monkeypatch.setattr(cache, "_code_digest", cache._code_digest.__wrapped__)
    assert cache.remembered("probe", lambda: {"n": 3}) == {"n": 3}


def test_the_cache_is_shown_bounded_and_cleared_of_popcs_own_files_alone(
    cli, monkeypatch, tmp_path
):
    folder = tmp_path / "cache"
    monkeypatch.setenv("POPC_CACHE_DIR", str(folder))
    old = folder / f"runtime-{'0' * 16}" / "machine" / "plain" / "old"
    old.mkdir(parents=True)
    (old / "code").write_bytes(bytes(2**21))
    (folder / "mine.txt").write_text("kept")
    assert cli("cache --json").json["bytes"] == 2**21
    assert python("-m", "popc.cli", "check", "mackey_glass", POPC_CACHE_MB=1).returncode == 0
    assert not old.exists() and cli("cache --json").json["entries"] == 1
    assert "0 entries" in cli("cache --clear").out and cli("cache --json").json["entries"] == 0
    assert (folder / "mine.txt").read_text() == "kept"


@pytest.mark.skipif(sys.platform == "win32", reason="sets POSIX permissions")
def test_a_cache_that_others_can_write_is_not_used(cli, monkeypatch, tmp_path):
    tmp_path.chmod(0o777)
    monkeypatch.setenv("POPC_CACHE_DIR", str(tmp_path))
    outcome = cli("check mackey_glass")
    assert outcome.status == 0 and "not yours alone" in outcome.err and not list(tmp_path.iterdir())
