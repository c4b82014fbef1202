import os
import signal
import socket
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import xarray

import popc

DECAY = "param a = 1, tau = 1, D = 0.1\nnoise xi\nx' = -a*x(t - tau) + sqrt(2*D)*xi\ninit x = 1"
LONG = "sweep m.pop --vary a=0.1:1:60 --time 2000 --dt 0.01 --every 1 --seed 5 -o out.nc"


@cache
def long_sweep():
    return popc.loads(DECAY).exact.sweep(
        {"a": (0.1, 1, 60)}, 2000, dt=0.01, every=1, seed=5, workers=1
    )


def start(*arguments, **options):
    return subprocess.Popen(
        [sys.executable, "-m", *map(str, arguments)], stderr=subprocess.PIPE, text=True, **options
    )


def wait_until(condition):
    deadline = time.monotonic() + 100
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def finished():
    journal = Path("out.nc.journal")
    return journal.read_text().count('"index"') if journal.exists() else 0


def test_a_point_is_the_run_of_its_seed_on_any_grid_and_any_workers():
    model, options = popc.loads(DECAY).with_params(a=0.05), {"seed": 3, "repeats": 2, "dt": 0.01}
    swept = model.exact.sweep({"tau": [5, 20, 10]}, 50, workers=2, **options)
    assert swept["mean"].dims == ("tau", "repeat", "quantity")
    assert len(set(swept["final"].values.ravel())) == 6
    for tau in (5, 20, 10):
        point = swept.sel(tau=tau, repeat=1, quantity="x")
        run = model.with_params(tau=tau).exact.simulate(50, dt=0.01, seed=int(point["seed"]))
        assert popc.summary(run)["x"]["std"] == point["std"]
    other = model.exact.sweep({"tau": (10, 20, 3)}, 50, workers=1, **options)
    xarray.testing.assert_equal(other.sel(tau=[10, 20]), swept.sel(tau=[10, 20]))


def test_a_diverging_point_is_marked_and_the_sweep_goes_on(cli):
    Path("m.pop").write_text("param mean = 1\nx' = mean*x^2\ninit x = 1")
    line = "sweep m.pop --vary mean=-1:1:3 --time 3 --workers 1"
    points = cli(line, "--json", "-o", "a.nc", "--plot", "a.png").json["points"]
    assert [each["status"] for each in points] == ["ok", "ok", "diverged"]
    assert "x is no longer finite at t = 1.0" in points[2]["reason"]
    assert points[0]["measures"]["x"]["final"] == pytest.approx(1 / 4, rel=1e-4)
    assert xarray.load_dataset("a.nc")["model.mean"].values.tolist() == [-1, 0, 1]
    assert "1 did not finish" in cli(line, "-o", "a.csv").out
    assert Path("a.csv").read_text().count("\n") == 4


def test_starts_map_bistability_and_sizes_are_rounded(tmp_path):
    model = popc.load("desai_zwanzig")
    swept = model.exact.sweep(
        {"N": (100, 1000, 3, "log"), "sigma": [0.2, 0.3]},
        20,
        starts=["default", "A.x = -1"],
        measures=popc.measures.NAMES,
        units=3,
        workers=1,
        output=tmp_path / "a.nc",
    )
    assert swept["N"].values.tolist() == [100, 316, 1000]
    means = swept["final"].sel(quantity="mean(A.x)")
    assert (abs(means) < 1.1).all()
    assert (means.sel(start="default") > 0.8).all() and (means.sel(start="A.x = -1") < -0.8).all()
    assert np.isfinite(swept["skewness"].sel(quantity="mean(A.x)")).all()
    xarray.testing.assert_identical(xarray.load_dataset(tmp_path / "a.nc"), swept)
    assert len(popc.plot(swept, tmp_path / "a.svg", measure="class").axes) == 2


def test_a_validity_map_has_verdicts_and_the_hopf_curves(tmp_path):
    model = popc.load("one_population").with_params(c=0.08)
    vary = {"D": [0, 0.003], "tau": [0.02, 0.27]}
    swept = model.exact.sweep(vary, 30, compare=True, seed=1, workers=1)
    assert swept["verdict"].sel(tau=0.27, repeat=0).values.tolist() == ["holds", "fails"]
    labels = popc.plot(swept, tmp_path / "map.png").axes[0].get_legend_handles_labels()[1]
    assert "fails" in labels and any(each.startswith("Hopf") for each in labels)


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
def test_it_resumes_after_an_interrupt_and_a_kill_and_keeps_other_sweeps_apart(cli):
    Path("m.pop").write_text(DECAY)
    expected, counts = long_sweep(), [0]
    for stop in (signal.SIGINT, signal.SIGKILL):
        process = start("popc.cli", *LONG.split(), "--workers", 2, start_new_session=True)
        wait_until(lambda: finished() > counts[-1] + 5)
        os.killpg(process.pid, stop)
        assert "Traceback" not in process.communicate()[1]
        counts.append(finished())
    partial = xarray.load_dataset("out.nc")
    assert (
        partial.attrs["partial"] and (partial["status"] == "ok").sum() == counts[1] < counts[2] < 60
    )
    with open("out.nc.journal", "a") as journal:
        journal.write('{"of": "cut sh')
    refused = cli(LONG.replace("0.1:1", "0.2:1"))
    assert refused.status == 2 and "another sweep" in refused.err
    told = []
    resumed = popc.load("m.pop").exact.sweep(
        {"a": (0.1, 1, 60)},
        2000,
        dt=0.01,
        every=1,
        output="out.nc",
        workers=1,
        progress=told.append,
    )
    assert told[0] == (counts[2] + 1) / 60
    xarray.testing.assert_equal(resumed, expected)
    assert not Path("out.nc.journal").exists() and not resumed.attrs["partial"]


def test_dask_workers_with_no_common_disk_give_the_local_result_though_one_is_killed(cli):
    Path("m.pop").write_text(DECAY)
    expected = long_sweep()
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{free.getsockname()[1]}"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    processes = [start("dask", "scheduler", *local, "--port", address.split(":")[-1])]
    try:
        for name in ("one", "two"):
            Path(name).mkdir()
            # The second starts with an empty cache of its own, and neither can see the model.
            own = Path(name, "cache").absolute()
            env = os.environ | ({"POPC_CACHE_DIR": str(own)} if name == "two" else {})
            options = [*local, "--no-nanny", "--nthreads", 2]
            processes.append(start("dask", "worker", address, *options, cwd=name, env=env))
        processes.append(start("popc.cli", *LONG.split(), "--scheduler", address))
        wait_until(lambda: finished() > 10 or processes[-1].poll() is not None)
        processes[1].kill()
        assert finished() < 60
        error = processes[-1].communicate(timeout=200)[1]
        assert processes[-1].returncode == 0, error
    finally:
        for process in processes:
            process.kill()
            process.communicate()
    xarray.testing.assert_equal(xarray.load_dataset("out.nc"), expected)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("--vary tau=-1:1:3", "tau = -1"),
        ("--vary tau=0:1", "LOW:HIGH:COUNT"),
        ("--vary tua=0:1:3", "Did you mean 'tau'"),
        ("--vary tau=0:1:2000 --vary c=0:1:2000", "limit"),
        ("--vary tau=0:1:1e12", "limit"),
        ("--vary N=2.5,3", "whole number"),
        ("--vary tau=0:1:3 --measure interval_men", "interval_mean"),
        ("--vary tau=0:1:3 --start A.z=1", "A.z"),
        ("--vary tau=0:1:3 --method rk4", "heun or euler"),
    ],
)
def test_mistakes_are_found_before_any_point_runs(cli, more, words):
    outcome = cli(f"sweep one_population --time 1e6 -o a.nc {more}")
    assert outcome.status == 2 and words in outcome.err
    assert not list(Path().iterdir())


def test_every_start_has_noise_of_its_own():
    swept = popc.loads(DECAY).exact.sweep(
        {"a": [1]}, 1, starts=["default", "x = 1"], dt=0.01, seed=1, workers=1
    )
    assert len(set(swept["seed"].values.ravel())) == len(set(swept["final"].values.ravel())) == 2


def test_the_measures_of_a_point_heed_discard_threshold_and_tied_parameters():
    model = popc.loads("param a = 1, b = 1\nx' = a*b")
    swept = model.moments.sweep(
        {"a,b": [1, 2]}, 10, discard=4, every=0.5, threshold=18, measures=["spike_times"], workers=1
    ).sel(repeat=0, quantity="x")
    assert swept["min"].values == pytest.approx([4, 16])
    assert swept["mean"].values == pytest.approx([7, 28])
    assert swept["spike_times"].values[:, 0] == pytest.approx([np.nan, 4.5], nan_ok=True)


@pytest.mark.parametrize(
    "change", ["--set D=0.2", "--init x=2", "--dt 0.02", "--seed 6", "--discard 0.5", "--repeats 2"]
)
def test_the_file_of_a_sweep_that_differs_in_one_thing_is_not_taken_over(cli, change):
    Path("m.pop").write_text(DECAY)
    line = "sweep m.pop --vary a=1,2 --time 1 --dt 0.01 --seed 5 --workers 1 -o out.nc"
    assert cli(line).status == 0
    before = popc.read("out.nc")
    refused = cli(f"{line} {change}")
    assert refused.status == 2 and "another sweep" in refused.err
    xarray.testing.assert_identical(popc.read("out.nc"), before)
    assert cli(f"{line} {change} --overwrite").status == 0
    assert not popc.read("out.nc")["mean"].equals(before["mean"])


def test_overwriting_takes_no_point_from_the_journal_of_another_sweep(tmp_path):
    def interrupt(_):
        raise KeyboardInterrupt

    model, options = popc.loads("param a = 1\nx' = a"), {"output": tmp_path / "a.nc", "workers": 1}
    with pytest.raises(KeyboardInterrupt), pytest.warns(popc.PopcWarning, match="1 of 3 points"):
        model.moments.sweep({"a": [1, 2, 3]}, 1, progress=interrupt, **options)
    swept = model.moments.sweep({"a": [4, 5, 6]}, 1, overwrite=True, **options)
    assert swept["final"].values.ravel() == pytest.approx([4, 5, 6])
