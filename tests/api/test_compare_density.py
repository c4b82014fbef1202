"""The density system beside the units, and the next thing to try after a verdict."""

from pathlib import Path

import numpy as np
import pytest
import xarray
from pytest import approx

import popc

# Desai and Zwanzig. The stationary density is exp(−(x⁴/4 − m x)/D), and m is its own mean. By
# quadrature, D = 0.3 gives the values below, and m = 0 is the only solution above D = 0.456947.
WELLS = """
param N = 4000, D = 0.3, start = 1
unit U {
    input I
    noise xi
    x' = x - x^3 + I + sqrt(2*D)*xi
    init x = start
}
population A[N] = U
couple A -> A: I += mean(pre.x) - x
"""
MEAN, VARIANCE = 0.705495, 0.202731
# Kuramoto with noise. |Z| solves R = I₃(10 R)/I₂(10 R). The default closure takes no Lorentzian.
PHASES = """
param N = 2000, K = 2.5
unit U(w) {
    phase theta
    input I
    noise xi
    theta' = w + I + sqrt(0.5)*xi
    init theta ~ Uniform(0, 2*pi)
}
population P[N] = U(w ~ Lorentzian(0, 0.5))
couple P -> P: I += K * mean(sin(pre.theta - theta))
"""
COHERENCE = 0.678563
QUICK = {"seed": 1, "dt": 0.02, "rtol": 1e-3}


def test_the_density_holds_where_the_closure_has_lost_the_ordered_state(cli):
    # The Gaussian closure has m ≠ 0 only below D = 3/8.
    Path("wells.pop").write_text(WELLS)
    line = "compare wells.pop --set D=0.4 --time 60 --seed 1 --dt 0.02 --rtol 1e-3"
    plain = cli(f"{line} --json").json
    both = cli(f"{line} --density --json -o both.nc --plot both.png").json
    assert plain["verdict"] == both["verdict"] == "fails" and "--density" in plain["next_step"]
    assert both["verdicts"] == plain["verdicts"] | {"density": "holds"}
    assert both["next_step"].startswith("Use --system density") and not both["next_step_density"]
    for key in ("systems", "measures", "errors"):
        assert both[key] == plain[key] | {"density": both[key]["density"]}
    assert set(both) - set(plain) == {"discretisation", "next_step_density"}
    saved = xarray.load_dataset("both.nc")
    assert saved.attrs["verdict_density"] == "holds" and "discretisation" in saved.attrs
    assert {"density", "density_error", "density(A.x)"} <= set(saved)
    assert Path("both.png").stat().st_size > 10_000


def test_the_density_is_nudged_off_the_symmetric_state_and_takes_the_side_of_the_units():
    model = popc.loads(WELLS).with_params(start=0)
    sides = set()
    for seed in (1, 2, 3):
        found = model.compare(80, density=True, discard=60, **QUICK | {"seed": seed})
        exact, density = (found.systems[each] for each in ("exact", "density"))
        sides.add(side := np.sign(exact["mean(A.x)"]["mean"]))
        assert found.verdicts["density"] == "holds"
        assert density["mean(A.x)"]["final"] == approx(side * MEAN, rel=1e-3)
        assert density["var(A.x)"]["final"] == approx(VARIANCE, rel=2e-3)
    assert sides == {-1, 1}


def test_a_tolerance_for_closures_leaves_the_density_its_own_and_the_grid_is_the_densitys():
    options = QUICK | {"rtol": 1e-12, "cells": 80, "domain": {"A.x": (-3, 3)}, "method": "euler"}
    found = popc.loads(WELLS).compare(30, density=True, **options)
    assert [found.runs[x].attrs["rtol"] for x in ("moments", "density")] == [1e-12, 1e-5]
    assert found.discretisation.cells == {"A.x": 80}
    assert found.systems["density"]["mean(A.x)"]["final"] == approx(MEAN, rel=1e-4)
    assert "Verdict on the density: holds" in str(found)


def test_phases_with_no_closure_are_judged_in_the_frame_of_z():
    model = popc.loads(PHASES)
    with pytest.raises(popc.ModelError, match="Lorentzian"):
        model.compare(30)
    found = model.compare(40, density=True, **QUICK)
    assert found.verdict is None and "a Lorentzian has no cumulants" in found.reasons[0]
    assert found.verdicts == {"moments": None, "reduced": None, "density": "holds"}
    assert "--system density" in found.next_step and "turning with Z" in str(found)
    last = [found.systems["density"][f"mean({x}(P.theta))"]["final"] for x in ("cos", "sin")]
    assert np.hypot(*last) == approx(COHERENCE, rel=2e-3)
    assert "modulus" in {each["kind"] for each in found.errors["density"]}
    assert found.plot().axes[0].has_data()


def test_phases_that_are_pinned_have_no_free_frame():
    found = popc.loads(PHASES.replace("w + I", "w + I - sin(theta)")).compare(
        10, density=True, **QUICK
    )
    assert found.verdicts["density"] == "holds" and "turning" not in str(found)


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("compare wells.pop --cells 50", "only with --density"),
        ("compare wells.pop --domain A.x=-3:3", "only with --density"),
        ("compare wells.pop --density --domain A.y=-3:3", "names A.y"),
        ("compare hindmarsh_rose --density", "3 variables"),
        ("sweep hindmarsh_rose --compare --density", "3 variables"),
        ("sweep wells.pop --density", "--system density"),
        ("sweep wells.pop --system density --cells A.y=50", "names A.y"),
    ],
)
def test_what_cannot_be_done_is_refused_before_any_run(cli, line, said):
    Path("wells.pop").write_text(WELLS)
    outcome = cli(f"{line} --time 1e7")
    assert outcome.status and said in outcome.err and "Traceback" not in outcome.err


def test_a_domain_that_cuts_the_density_off_gives_no_verdict():
    found = popc.loads(WELLS).compare(10, density=True, domain="A.x=0.9:3", **QUICK)
    assert found.verdicts["density"] is None and "--domain" in found.next_step_density


def test_a_grid_that_gives_out_is_no_verdict_on_the_density(monkeypatch):
    def gives_out(*_):
        raise popc.ComputationError("the noise is too weak")

    monkeypatch.setattr("popc.runtime.comparison.densities.simulate_density", gives_out)
    found = popc.loads(WELLS).with_params(D=0.01).compare(10, density=True, **QUICK)
    assert found.verdict == "holds" and found.verdicts["density"] is None
    assert found.next_step is None and "--system moments" in found.next_step_density
    assert "too weak" in found.reasons[-1] and found.systems["density"] == {}
    assert "No verdict on the density" in str(found) and len(found.to_xarray()["density"])


@pytest.mark.parametrize(
    ("text", "values", "said"),
    [
        (WELLS, {"N": 20, "D": 0.001}, "--set N=200"),
        # The density system takes neither three variables nor a unit's own past.
        (WELLS.replace("init", "y' = -y\n z' = -z\n init"), {"D": 0.4}, "closure cumulants(4)"),
        (WELLS.replace("+ I", "+ I + x(t - 1)/99") + "closure cumulants(1)", {}, "--system exact"),
        (PHASES + "closure fourier(1)", {"K": 4}, "closure fourier(2)"),
    ],
    ids=["few units", "no density", "nothing else", "few modes"],
)
def test_the_next_step_fits_the_cause_and_the_model(text, values, said):
    found = popc.loads(text).with_params(values).compare(60, **QUICK)
    assert found.verdict != "holds" and said in found.next_step
    assert str(found).endswith(f"Next: {found.next_step}")


def test_a_validity_map_has_the_densitys_verdict_even_with_no_closure():
    swept = popc.loads(PHASES).exact.sweep(
        {"K": [0.5, 2.5]}, 30, compare=True, density=True, workers=1, **QUICK
    )
    assert swept["verdict_density"].values.ravel().tolist() == ["holds"] * 2
    assert (swept["error_density"] < 0.1).all() and (swept["verdict"] == "").all()
    assert popc.plot(swept).axes[0].get_ylabel() == "verdict_density"


def test_a_sweep_of_the_density_finds_the_transition_and_resumes(tmp_path, monkeypatch):
    def sweep():
        options = {"rtol": 1e-3, "workers": 1, "output": tmp_path / "a.nc", "discard": 70}
        return popc.loads(WELLS).density.sweep({"D": [0.3, 0.7]}, 80, **options)

    first = sweep()
    assert first["final"].sel(quantity="mean(A.x)").values.ravel() == approx([MEAN, 0], abs=1e-3)
    monkeypatch.setattr("popc.sweeps.job.run_system", None)
    xarray.testing.assert_equal(sweep(), first)


def test_a_study_compares_with_the_density(cli):
    Path("phases.pop").write_text(PHASES)
    Path("study.yaml").write_text(
        "model: phases.pop\nanalyses:\n"
        "  - compare: {time: 10, dt: 0.02, rtol: 0.001, density: true, set: {K: 0.5}}\n"
        "    paper: [{what: verdict, paper: holds, popc: verdicts/density}]\n"
    )
    report = cli("run study.yaml --json").json
    assert [each["agrees"] for each in report["claims"]] == [True]
    assert "Fokker" in Path(report["path"]).read_text()
