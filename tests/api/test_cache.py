import os
import shutil
import stat
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import platformdirs
import pytest

import popc
from popc.io import cache
from popc.runtime.native.objects import CAN_LINK
from support import ROOT, final, python

WATCHED = """
import sys
from numba.core import event
import popc
from popc.runtime.native import objects

objects.built = None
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
# The least that makes an entry of each kind.
ONE_KERNEL = """
from popc.io import cache
source = cache.remembered("kernel", lambda: '''
from popc.runtime.native.jit import POINT, numba_kernel
@numba_kernel(POINT)
def one(t, values, p, out):
    out[0] = 1
''')
print(cache.kernel_module(source)["one"].address > 0)
"""
# The same with a kernel that is a plain formula, which numba does not compile.
ONE_FORMULA = ONE_KERNEL.replace("= 1", "= 1.0")
CODE = {".nbc", ".o"} if CAN_LINK else {".nbc"}
posix = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX permissions or limits")


def test_a_second_process_compiles_and_derives_nothing(tmp_path):
    assert python("-m", "popc.cli", "compile", "one_population", cwd=tmp_path).returncode == 0
    assert python("-c", WATCHED).stdout.split() == ["0", "False", "False"]


def test_two_cold_starts_at_once_and_then_a_damaged_cache(tmp_path):
    def start(_):
        return python("-c", DECAY, POPC_CACHE_DIR=tmp_path)

    with ThreadPoolExecutor() as pool:
        assert [each.stdout for each in pool.map(start, range(2))] == ["3.0\n"] * 2
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert {path.suffix for path in files} == {".json", ".py", ".nbi", *CODE}
    for suffixes in (CODE, {".json", ".py", ".nbi"}):
        for path in (each for each in files if each.suffix in suffixes):
            path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
        outcome = start(None)
        assert (outcome.stdout, outcome.stderr) == ("3.0\n", "")


def test_a_cache_that_cannot_be_made_is_reported_once_and_by_no_worker(tmp_path):
    script = """
from popc.io import cache
from popc.io.processes import local_workers
from popc.runtime.errors import collecting_warnings

with collecting_warnings() as of_a_result, local_workers(1) as worker:
    print(cache.remembered("a", list), cache.remembered("b", dict), of_a_result)
    print(worker.submit(cache.remembered, "c", int).result())
"""
    (tmp_path / "file").touch()
    outcome = python("-W", "always", "-c", script, POPC_CACHE_DIR=tmp_path / "file" / "cache")
    assert outcome.stdout == "[] {} []\n0\n"
    assert outcome.stderr.count("cannot be written") == outcome.stderr.count("POPC_CACHE_DIR") == 1


@posix
@pytest.mark.parametrize(
    ("most_bytes", "script"),
    [(100, ONE_KERNEL), (2000, ONE_KERNEL), (500, ONE_FORMULA)],
    ids=["source", "machine code", "formula"],
)
def test_a_full_disk_is_reported_once(most_bytes, script, tmp_path):
    limit = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({most_bytes},) * 2)"
    outcome = python("-B", "-W", "always", "-c", limit + script, POPC_CACHE_DIR=tmp_path)
    assert outcome.stdout == "True\n" and outcome.stderr.count("File too large") == 1
    assert bool(list(tmp_path.rglob("source.json"))) == (most_bytes > 100)


def test_each_processor_has_machine_code_of_its_own(tmp_path):
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    targets = [{}, {"NUMBA_CPU_FEATURES": ""}, generic, {}]
    both = ONE_KERNEL + ONE_FORMULA.replace('"kernel"', '"formula"')
    for target, count in zip(targets, [1, 2, 3, 3], strict=True):
        assert python("-c", both, POPC_CACHE_DIR=tmp_path, **target).stderr == ""
        code = (path for path in tmp_path.rglob("*") if path.suffix in CODE)
        assert len({path.parent for path in code}) == 2 * count


def test_paths_fit_windows_below_a_users_usual_cache(tmp_path):
    popc.load("one_population").compile(tmp_path)
    entries = cache.folder() / "entries"
    longest = max(len(str(x.relative_to(cache.folder()))) for x in entries.rglob("*.nbc"))
    usual = rf"C:\Users\{'n' * 20}.{'D' * 15}\AppData\Local\popc\popc\Cache" + "\\"
    # numba first writes each file under a longer name.
    assert len(usual) + longest + len(".tmp.0123456789abcdef") < 260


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


def test_the_codes_digest_is_that_of_a_clone_when_installed_and_covers_the_api(tmp_path):
    shutil.copytree(ROOT / "api", tmp_path / "popc")
    for part in ("cli", "compiler", "dsl", "models", "runtime"):
        shutil.copytree(ROOT / part, tmp_path / "popc" / part)
    (tmp_path / "popc" / "._model.py").write_text("what macOS leaves on a shared disk")
    asked = "from popc.io import cache; print(cache.code_digest(), cache.__file__)"
    same, place = python("-c", asked, cwd=tmp_path).stdout.split(maxsplit=1)
    assert same == cache.code_digest() and place.startswith(str(tmp_path))
    with open(tmp_path / "popc" / "sweeps" / "job.py", "a") as file:
        file.write("# edited")
    assert python("-c", asked, cwd=tmp_path).stdout.split()[0] != same


def test_what_has_been_unused_longest_is_evicted_first(tmp_path):
    def dates():
        return {path: path.stat().st_mtime for path in (tmp_path / "entries").iterdir()}

    assert python("-c", ONE_KERNEL, POPC_CACHE_DIR=tmp_path).stdout == "True\n"
    used = dates()
    files = {x: x.stat().st_mtime_ns for x in tmp_path.rglob("*") if x.is_file()}
    unused = tmp_path / "entries" / ("0" * 16)
    unused.mkdir()
    (unused / "code").write_bytes(bytes(2**20 - 100))
    for path in dates():
        os.utime(path, (0, 2000 if path == unused else 1000))
    script = ONE_KERNEL + "cache.remembered('new', list)"
    assert python("-c", script, POPC_CACHE_DIR=tmp_path, POPC_CACHE_MB=1).stdout == "True\n"
    assert not unused.exists() and all(dates()[path] >= used[path] for path in used)
    assert files == {path: path.stat().st_mtime_ns for path in files}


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


def trouble_with(folder, monkeypatch):
    """The warnings about a cache there, and whether it is used."""
    monkeypatch.setenv("POPC_CACHE_DIR", str(folder))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        values = [cache.remembered("probe", lambda n=n: n) for n in (1, 2)]
    return [str(each.message) for each in said], values == [1, 1]


@posix
@pytest.mark.parametrize(
    ("place", "mode"),
    [
        ("parent/cache", 0o777),
        ("parent/cache", 0o1777),
        ("parent/cache", 0o775),
        ("parent", 0o777),
        ("parent/cache/entries", 0o755),
    ],
)
def test_a_cache_that_others_can_change_is_not_used(place, mode, monkeypatch, tmp_path):
    folder = tmp_path / "parent" / "cache"
    assert trouble_with(folder, monkeypatch) == ([], True)
    (tmp_path / place).chmod(mode)
    (said,), is_used = trouble_with(folder, monkeypatch)
    assert not is_used and "not yours alone" in said and f" {tmp_path / place}, or set" in said
    (tmp_path / "link").symlink_to(folder)
    assert not trouble_with(tmp_path / "link", monkeypatch)[1]
    assert os.system(said[said.index("chmod") : said.index(", or set")]) == 0
    assert trouble_with(folder, monkeypatch) == ([], True)


@posix
def test_a_shared_cache_gets_no_file_and_the_command_works_with_one_warning(tmp_path):
    tmp_path.chmod(0o777)
    outcome = python("-W", "always", "-c", ONE_KERNEL, POPC_CACHE_DIR=tmp_path)
    assert outcome.stdout == "True\n" and outcome.stderr.count("not yours alone") == 1
    assert not list(tmp_path.iterdir())


@posix
def test_a_sticky_parent_and_a_generous_umask_do_no_harm(monkeypatch, tmp_path):
    tmp_path.chmod(0o1777)
    monkeypatch.setattr(platformdirs, "user_cache_dir", lambda _: tmp_path / ".cache" / "popc")
    before = os.umask(0)
    try:
        assert trouble_with("", monkeypatch) == ([], True)
    finally:
        os.umask(before)
    assert (tmp_path / ".cache" / "popc" / "entries").stat().st_mode & 0o077 == 0


@posix
@pytest.mark.parametrize(
    ("group", "members", "is_own"), [("ada", [], True), ("lab", [], False), ("ada", ["bo"], False)]
)
def test_a_parent_may_be_written_by_the_users_own_group_alone(
    group, members, is_own, monkeypatch, tmp_path
):
    if os.geteuid() == 0:
        os.chown(tmp_path, -1, 1234)
    tmp_path.chmod(0o775)
    number = tmp_path.stat().st_gid
    user = SimpleNamespace(pw_name="ada", pw_gid=number)
    monkeypatch.setattr("pwd.getpwuid", lambda _: user)
    monkeypatch.setattr("grp.getgrgid", lambda _: SimpleNamespace(gr_name=group, gr_mem=members))
    assert trouble_with(tmp_path / "cache", monkeypatch)[1] == is_own


@posix
@pytest.mark.parametrize("place", ["parent", "parent/cache", "parent/cache/entries"])
def test_a_cache_in_another_users_folder_is_not_used(place, monkeypatch, tmp_path):
    folder, status = tmp_path / "parent" / "cache", Path.lstat
    assert trouble_with(folder, monkeypatch) == ([], True)

    def of_another(path):
        found = list(status(path))
        found[stat.ST_UID] += 4321 * (path == tmp_path / place)
        return os.stat_result(found)

    monkeypatch.setattr(Path, "lstat", of_another)
    (said,), is_used = trouble_with(folder, monkeypatch)
    assert not is_used and f"{tmp_path / place} belongs to another user" in said
