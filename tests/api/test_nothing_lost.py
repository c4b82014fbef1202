import shutil
import signal
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray

import popc
from support import ROOT, python

MODEL = """
param N = 300, tau = 0.37
noise eta
unit U(w) {
    phase q
    input I
    noise xi
    q' = w + I + 0.2*xi + 0.1*eta
    x' = cos(q) - x(t - tau)
    init q ~ Normal(0, 0.5)
}
population A[N] = U(w ~ Normal(3, 0.2))
couple A -> A: I += mean(sin(pre.q(t - tau) - q))
"""


def interrupting(fraction):
    def progress(done):
        if done > fraction:
            raise KeyboardInterrupt

    return progress


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"every": 0.033},
        {"method": "euler", "history": "uncoupled", "units": 2, "sampling": "random"},
    ],
)
@pytest.mark.parametrize("first", [0.2, 5, 5.0037])
def test_a_continued_run_is_the_one_that_never_stopped(options, first, tmp_path):
    exact, options = popc.loads(MODEL).exact, {"dt": 0.01, "every": 0.1, "seed": 0} | options
    popc.save(exact.simulate(first, **options), tmp_path / "a.nc")
    xarray.testing.assert_identical(popc.resume(tmp_path / "a.nc", 9), exact.simulate(9, **options))


def test_a_delay_that_outlasted_the_earlier_run_is_not_cut_to_its_length():
    """Both runs' buffers have 128 slots."""
    system = popc.loads("noise xi\nx' = -x(t - 1.2) + xi\ninit x = 1 + t").exact
    run = partial(system.simulate, dt=0.01, every=0.1, seed=1)
    assert popc.resume(run(0.9), 3).equals(run(3))


def test_it_goes_on_from_the_stored_state_and_not_from_the_start(tmp_path):
    popc.save(popc.loads(MODEL).exact.simulate(5, dt=0.01, every=0.1), tmp_path / "a.nc")
    told = []
    popc.resume(tmp_path / "a.nc", 5.1, progress=told.append)
    assert told[-1] == 1 and len(told) == 1


@pytest.mark.parametrize("system", ["exact", "reduced"])
def test_a_run_repeats_from_its_file_and_an_interrupted_one_completes(system, cli):
    chosen = popc.load("one_population").with_init("A.x = 0").with_params(c=0.12).system(system)
    whole = chosen.simulate(
        60, seed=3, every=0.01, **({"dt": 0.001} if system == "exact" else {"rtol": 1e-12})
    )
    popc.save(whole, "whole.nc")
    outcome = cli("repeat whole.nc -o again.nc")
    assert (outcome.status, outcome.err) == (0, "")
    xarray.testing.assert_identical(popc.read("again.nc"), whole)
    with pytest.raises(popc.Interrupted) as stop:
        popc.repeat("whole.nc", progress=interrupting(0.4))
    assert stop.value.run.attrs["partial"] and 5 < stop.value.run["t"][-1] < 60
    popc.save(stop.value.run, "part.nc")
    outcome = cli("resume part.nc")
    assert (outcome.status, outcome.err) == (0, "")
    xarray.testing.assert_identical(popc.read("part.nc"), whole)


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_keeps_the_run_so_far_beside_an_earlier_file(cli):
    line = "simulate one_population --set N=20000 --dt 0.001 --every 1 --seed 1 -o run.nc --time"
    assert cli(line, 1).status == 0
    before = Path("run.nc").read_bytes()
    script = (
        "import popc.runtime.runs.stages as stages, popc.cli.main\n"
        "stages.Stage.tell = lambda stage, done: print(flush=True)\n"
        "popc.cli.main.main()"
    )
    process = subprocess.Popen(
        [sys.executable, "-c", script, *line.split(), "1e5"], stdout=-1, stderr=-1, text=True
    )
    for _ in range(5):
        process.stdout.readline()
    time.sleep(0.02)
    process.send_signal(signal.SIGINT)
    error = process.communicate(timeout=100)[1]
    assert process.returncode == 130 and "run.partial.nc" in error and "Traceback" not in error
    assert Path("run.nc").read_bytes() == before
    partial = popc.read("run.partial.nc")
    assert partial.attrs["partial"] == 1
    end = float(partial["t"][-1]) + 2
    assert cli(line, end).status == 0
    xarray.testing.assert_equal(popc.resume(partial, end), popc.read("run.nc"))


@pytest.mark.skipif(sys.platform == "win32", reason="limits the file size as POSIX does")
def test_a_full_disk_leaves_the_earlier_files_whole(cli):
    assert cli("simulate mackey_glass --time 500 --plot warm.png").status == 0
    script = (
        "import resource, popc.cli.main\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))\n"
        "for option, name in (('-o', 'a.nc'), ('-o', 'a.csv'), ('--plot', 'a.png')):\n"
        "    open(name, 'w').write('old')\n"
        "    line = ['simulate', 'mackey_glass', '--time', '500', option, name]\n"
        "    assert popc.cli.main.run(line) == 1 and open(name).read() == 'old'\n"
    )
    done = python("-B", "-c", script)
    assert done.returncode == 0 and done.stderr.count("earlier file is untouched") == 3, done.stderr
    assert len(list(Path().iterdir())) == 4


@pytest.mark.parametrize("command", ["simulate", "compare", "sweep"])
def test_an_unwritable_path_is_found_before_the_run(cli, command):
    outcome = cli(f"{command} two_populations --time 1e7 -o none/a.nc")
    assert outcome.status == 2 and "no folder" in outcome.err


def again_up_to_rounding(compute, *arguments):
    """Other processors round differently."""
    with warnings.catch_warnings():
        rounding = r"the result differs from the stored run by up to \S+e-(0[7-9]|1\d)\b"
        warnings.filterwarnings("ignore", rounding, popc.PopcWarning)
        return compute(*arguments)


def test_the_files_of_format_1_open_whole(cli):
    shutil.copytree(ROOT / "tests/formats/1", "old")
    run, sweep, points = (popc.read(f"old/{name}.nc") for name in ("run", "sweep", "hopf"))
    assert run.attrs["generator"] == sweep.attrs["generator"] == "philox"
    assert popc.model_of(run).params == {"N": 20, "a": 1.5, "tau": 1}
    assert popc.summary(run)["mean(A.x)"]["final"] == run["mean(A.x)"][-1]
    again, longer = (
        again_up_to_rounding(popc.repeat, run),
        again_up_to_rounding(popc.resume, run, 4),
    )
    xarray.testing.assert_allclose(again, run, atol=1e-6)
    xarray.testing.assert_allclose(longer.sel(t=run["t"], method="nearest"), run, atol=1e-6)
    assert longer["t"][-1] == 4
    xarray.testing.assert_equal(sweep, xarray.load_dataset("old/sweep.nc"))
    assert sweep["mean"].shape == (2, 1, 2) and np.isfinite(sweep["mean"]).all()
    assert popc.plot(sweep, "sweep.png").axes[0].has_data()
    assert points["tau"].values[points["part"] == "point"] == pytest.approx([np.pi / 3])
    assert [each["agrees"] for each in cli("run old/study.yaml --json").json["claims"]] == [True]
    run.attrs["popc_format"] += 1
    popc.save(run, "later.nc")
    outcome = cli("repeat later.nc")
    assert outcome.status == 2 and "Upgrade" in outcome.err


def test_the_files_of_format_2_open_whole():
    old = ROOT / "tests/formats/2"
    run, sweep, points = (popc.read(old / f"{name}.nc") for name in ("run", "sweep", "hopf"))
    assert run.attrs["initial_history"] == "uncoupled"
    xarray.testing.assert_allclose(again_up_to_rounding(popc.repeat, run), run, atol=1e-6)
    longer = again_up_to_rounding(popc.resume, run, 4)
    xarray.testing.assert_allclose(longer.sel(t=run["t"], method="nearest"), run, atol=1e-6)
    assert run["checkpoint"].values == pytest.approx(2 * run["mean(A.x)"].values)
    assert sweep["mean"].shape == (2, 1, 3) and np.isfinite(sweep["mean"]).all()
    assert points["tau"].values[points["part"] == "point"] == pytest.approx([np.pi / 3])


@pytest.mark.parametrize("history", ["init", "uncoupled"])
@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    "trail",
    [
        "Mon Mar  2 2026: ncks init.nc uncoupled\n{}",
        "{}\n2026-03-02 renamed uncoupled to init",
        "regridded; {}; 2026-03-02 init of uncoupled.nc",
        "{} 2026-03-02 copied to uncoupled",
    ],
)
def test_other_tools_may_add_to_the_attribute_history(trail, version, history, tmp_path):
    exact, options = popc.loads(MODEL).exact, {"dt": 0.01, "every": 0.1, "seed": 0}
    run = exact.simulate(1, history=history, **options)
    run.attrs["history"] = trail.format(run.attrs["history"])
    if version == 1:
        run.attrs["popc_format"] = 1
        del run.attrs["initial_history"]
    popc.save(run, tmp_path / "a.nc")
    xarray.testing.assert_equal(popc.repeat(xarray.load_dataset(tmp_path / "a.nc")), run)
    longer = popc.resume(tmp_path / "a.nc", 2)
    xarray.testing.assert_equal(longer, exact.simulate(2, history=history, **options))
    assert longer.attrs["history"] == run.attrs["history"]
    assert longer.attrs["initial_history"] == history


def test_other_tools_may_sort_the_variables():
    exact, options = popc.loads(MODEL).exact, {"dt": 0.01, "every": 0.1, "seed": 0}
    run = exact.simulate(1, **options)
    longer = popc.resume(run[sorted(run.data_vars)], 2)
    xarray.testing.assert_identical(longer, exact.simulate(2, **options))


def test_a_history_that_was_replaced_matters_only_in_format_1():
    run = popc.loads(MODEL).exact.simulate(1, dt=0.01, every=0.1).assign_attrs(history="copied")
    xarray.testing.assert_equal(popc.repeat(run), run)
    run.attrs["popc_format"] = 1
    del run.attrs["initial_history"]
    with pytest.warns(popc.PopcWarning, match="taken to be init"):
        xarray.testing.assert_equal(popc.repeat(run), run)


def test_a_run_is_kept_where_the_processors_features_cannot_be_read(tmp_path):
    script = (
        "import llvmlite.binding, popc\n"
        "def fail(): raise RuntimeError('failed to get host cpu features.')\n"
        "model = popc.load('mackey_glass').reduced\n"
        "model.simulate(1)\n"
        "llvmlite.binding.get_host_cpu_features = fail\n"
        "popc.runtime.native.numba_internals._asked.cache_clear()\n"
        "popc.save(model.simulate(1), 'a.nc')\n"
    )
    assert python("-c", script, cwd=tmp_path).stderr == ""
    stored = popc.read(tmp_path / "a.nc")
    assert stored.attrs["cpu_features"] == "" and stored["t"][-1] == 1


def test_a_resumed_mean_field_may_turn_implicit():
    run = popc.loads("x' = -exp(t)*(x - sin(t)) + cos(t)").moments.simulate(1)
    longer = popc.resume(run, 20)
    assert (run.attrs["method"], longer.attrs["method"]) == ("dopri5", "dopri5+radau")
    assert longer["x"].values == pytest.approx(np.sin(longer["t"].values), abs=1e-6)


def test_a_repeat_points_out_one_number_that_differs():
    run = popc.loads(MODEL).exact.simulate(1, dt=0.01, every=0.1, seed=0)
    run["var(A.x)"][4] += 0.003
    with pytest.warns(popc.PopcWarning, match=r"differs from the stored run by up to 0\.003$"):
        popc.repeat(run)


def test_a_repeat_records_the_cumulants_again():
    run = popc.load("one_population").exact.simulate(1, seed=0, cumulants=True)
    assert "cumulant(A.x,A.x,A.x)" in run
    xarray.testing.assert_identical(popc.repeat(run), run)


@pytest.mark.skipif(sys.platform == "win32", reason="makes a link and sets POSIX permissions")
def test_a_file_behind_a_link_is_replaced_and_keeps_its_permissions(cli):
    target, link = Path("target.csv"), Path("link.csv")
    target.write_text("old")
    target.chmod(0o640)
    link.symlink_to(target)
    assert cli("simulate mackey_glass --time 1 -o link.csv").status == 0
    assert link.is_symlink() and target.read_text().startswith("t,x\n0.0,0.5\n")
    assert target.stat().st_mode & 0o777 == 0o640


def test_a_stored_state_is_not_taken_for_that_of_another_run(tmp_path):
    exact, options = popc.loads(MODEL).exact, {"dt": 0.01, "every": 0.1}
    popc.save(exact.simulate(1, seed=0, **options), tmp_path / "a.nc")
    edited = popc.read(tmp_path / "a.nc")
    edited.attrs["seed"] = 1
    with pytest.warns(popc.PopcWarning, match="differs from the stored run"):
        longer = popc.resume(edited, 2)
    xarray.testing.assert_equal(longer, exact.simulate(2, seed=1, **options))


def test_a_spiking_run_of_format_2_goes_on_with_its_clocks_and_its_spikes_on_their_way():
    run = popc.read(ROOT / "tests/formats/2/spikes.nc")
    longer, whole = (
        again_up_to_rounding(popc.resume, run, 30),
        popc.model_of(run).exact.simulate(30, dt=0.1, every=1, seed=1, units=5),
    )
    assert run["A.spike"].size > 3
    assert longer["A.spike"].values == pytest.approx(whole["A.spike"].values, abs=1e-4)
    assert longer["mean(A.v)"].values == pytest.approx(whole["mean(A.v)"].values, abs=1e-4)
