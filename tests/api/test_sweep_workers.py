"""Sweeps when the code changes, the machine fails, or the caller is itself a worker."""

import errno
import os
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

import popc
from popc.io import cache, processes
from popc.runtime.runs import cores
from popc.sweeps import job
from support import python

RAMP = "param a = 1\nx' = a"
LINE = "sweep m.pop --vary a=1,2,3 --time 1 --system moments --seed 1 --workers 1 -o a.nc"
IN_POOLS = f"""
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
import popc

def total(workers):
    swept = popc.loads({RAMP!r}).moments.sweep({{"a": [1, 2, 3]}}, 1, workers=workers)
    return round(float(swept["final"].sum()), 6)

print(total(2))
forking = multiprocessing.get_context("fork")
with forking.Pool(1) as pool:
    print(*pool.map(total, [None]))
with ProcessPoolExecutor(1, forking) as pool:
    print(*pool.map(total, [None, 2]))
"""


def ramp(**options):
    return popc.loads(RAMP).moments.sweep({"a": [1, 2, 3]}, 1, seed=1, **options)


def interrupt(_):
    raise KeyboardInterrupt


def edit_the_api(monkeypatch):
    real = cache._code_digest
    monkeypatch.setattr(cache, "_code_digest", lambda x: real(x) + "edited" * (x is popc))


@pytest.mark.parametrize("is_killed", [False, True])
def test_other_code_resumes_no_point_and_loses_none(is_killed, cli, monkeypatch):
    Path("m.pop").write_text(RAMP)
    with pytest.raises(KeyboardInterrupt), pytest.warns(popc.PopcWarning, match="1 of 3"):
        ramp(output="a.nc", workers=1, progress=interrupt)
    if is_killed:
        Path("a.nc").unlink()
    before = {path: path.read_bytes() for path in Path().iterdir()}
    with monkeypatch.context() as patch:
        edit_the_api(patch)
        refused = cli(LINE)
    assert refused.status == 2 and "code has changed" in refused.err
    assert "a.nc.journal, and the version that began it can finish it" in refused.err
    assert before == {path: path.read_bytes() for path in Path().iterdir()}
    told = []
    ramp(output="a.nc", workers=1, progress=told.append)
    assert told == [2 / 3, 1]


def test_overwriting_runs_all_points_of_other_code_anew(monkeypatch, tmp_path):
    options, told = {"output": tmp_path / "a.nc", "workers": 1}, []
    with pytest.raises(KeyboardInterrupt), pytest.warns(popc.PopcWarning, match="1 of 3"):
        ramp(progress=interrupt, **options)
    edit_the_api(monkeypatch)
    with pytest.warns(popc.PopcWarning, match="all points are run anew"):
        ramp(overwrite=True, progress=told.append, **options)
    assert told == [1 / 3, 2 / 3, 1]


def test_a_sweep_is_known_again_after_another_tool_has_added_to_its_history(tmp_path):
    options, told = {"output": tmp_path / "a.nc", "workers": 1}, []
    popc.save(ramp(**options).assign_attrs(history="ncks a.nc\ninit"), tmp_path / "a.nc")
    ramp(progress=told.append, **options)
    assert not told and popc.read(tmp_path / "a.nc").attrs["history"] == "ncks a.nc\ninit"


def test_a_worker_with_another_api_is_refused(monkeypatch):
    edit_the_api(monkeypatch)
    with pytest.raises(popc.ComputationError, match="a worker has another version"):
        ramp(workers=2)


@pytest.mark.parametrize("on_dask", [False, True])
def test_an_os_error_of_the_work_is_told_as_it_is_and_not_tried_again(
    on_dask, monkeypatch, tmp_path
):
    tried, run_point = [], job._run_point

    def failing(own, point, threads):
        tried.append(point.values["a"])
        if point.values["a"] == 3:
            raise OSError(errno.EMFILE, "Too many open files")
        return run_point(own, point, threads)

    with ExitStack() as stack:
        options = {"output": tmp_path / "a.nc", "workers": 1}
        if on_dask:
            dask = pytest.importorskip("distributed")
            local = {"processes": False, "n_workers": 1, "host": "127.0.0.1", "protocol": "tcp"}
            cluster = stack.enter_context(dask.LocalCluster(**local, dashboard_address=None))
            options["scheduler"] = stack.enter_context(dask.Client(cluster, set_as_default=False))
        with monkeypatch.context() as patch:
            patch.setattr(job, "_run_point", failing)
            with pytest.raises(popc.ComputationError, match=r"not be run: .*Too many open files"):
                ramp(**options)
        assert tried.count(3) == 1
        assert ramp(**options)["final"].values.ravel() == pytest.approx([1, 2, 3])


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_sweep_works_inside_the_users_own_pools():
    outcome = python("-c", IN_POOLS)
    assert outcome.stdout.split() == ["6.0"] * 4, outcome.stderr


def test_the_default_workers_heed_a_quota(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    monkeypatch.setattr(cores, "_control_groups", lambda: [tmp_path])
    (tmp_path / "cpu.max").write_text("300000 100000")
    assert processes.default_workers() == 3
