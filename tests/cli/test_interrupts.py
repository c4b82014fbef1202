"""What Ctrl-C leaves of an analysis."""

import json
from dataclasses import replace
from pathlib import Path

import pytest

import popc
from popc.runtime.runs.stages import Stage
from popc.tasks import diagrams


@pytest.mark.parametrize("command", ["hopf", "bifurcations"])
def test_a_partial_diagram_is_printed_and_saved_and_replaces_no_file(command, cli, monkeypatch):
    whole = diagrams.find_diagram

    def interrupted(*arguments):
        raise popc.Interrupted(result=replace(whole(*arguments), partial=True))

    monkeypatch.setattr(diagrams, "find_diagram", interrupted)
    Path("old.nc").write_text("old")
    outcome = cli(f"{command} mackey_glass --vary tau=0:1 --json -o old.nc --plot a.png")
    assert outcome.status == 130 and "old.partial.nc and a.partial.png" in outcome.err
    assert {each["kind"] for each in json.loads(outcome.out)["points"]} == {"hopf"}
    assert Path("old.nc").read_text() == "old" and Path("a.partial.png").exists()
    assert popc.read("old.partial.nc").attrs["partial"] == 1


# The first-order closure takes mean(a²) for 1, and fails for a wide spread.
SQUARES = (
    "param width = 1\nunit U(a) {\nx' = a^2 - x\ninit x = 1\n}\n"
    "population A[2000] = U(a ~ Uniform(1 - width, 1 + width))\nclosure cumulants(1)"
)
BREATHING = (
    "param N = 2000\nunit U {\nnoise xi\nx' = -0.1*(1 + 0.95*sin(3*t))*x + xi\n}\n"
    "population A[N] = U\nadiabatic"
)


def interrupt_in(monkeypatch, name, fraction=0.0):
    def tell(stage, done):
        if stage.name == name and done > fraction:
            raise KeyboardInterrupt

    monkeypatch.setattr(Stage, "tell", tell)


def test_an_interrupted_exact_run_is_measured_and_not_judged(cli, monkeypatch):
    Path("a.pop").write_text(BREATHING)
    interrupt_in(monkeypatch, "simulating the exact system", 0.1)
    outcome = cli("compare a.pop --time 2000 --dt 0.01 --seed 1 --json -o a.nc --plot a.png")
    found, stored = json.loads(outcome.out), popc.read("a.nc")
    assert outcome.status == 130 and "a.nc and a.partial.png" in outcome.err
    assert (found["partial"], found["verdict"], found["systems"]["moments"]) == (True, None, {})
    assert 200 <= found["time"] == 2 * found["discard"] < 1000
    assert found["systems"]["exact"]["var(A.x)"]["mean"] == pytest.approx(5, rel=0.05)
    assert stored.attrs["partial"] == 1 and "verdict" not in stored.attrs


def test_a_finished_mean_field_is_kept_and_holds_only_for_itself(cli, monkeypatch):
    Path("a.pop").write_text(BREATHING)
    line = "compare a.pop --time 100 --seed 1"
    whole = cli(line, "--json").json
    interrupt_in(monkeypatch, "simulating the reduced system")
    found = json.loads(cli(line, "--json").out)
    assert (found["verdict"], found["verdicts"]) == (None, {"moments": "holds", "reduced": None})
    assert found["errors"] == {"moments": whole["errors"]["moments"]} and not whole["partial"]
    outcome = cli(line, "-o", "a.csv")
    assert outcome.out.startswith("Incomplete.") and "No verdict" in outcome.out
    assert "var(A.x)" in Path("a.partial.csv").read_text() and not Path("a.csv").exists()


def test_a_disagreement_is_no_verdict_until_chance_is_ruled_out(monkeypatch):
    model = popc.loads(SQUARES).with_params(width=1.5)
    assert model.compare(40, dt=0.02).verdict == "fails"
    interrupt_in(monkeypatch, "again, nudged the other way")
    with pytest.raises(popc.Interrupted) as stop:
        model.compare(40, dt=0.02)
    found = stop.value.result
    assert found.partial and found.verdict is None and set(found.verdicts.values()) == {None}
    assert found.systems["moments"]["mean(A.x)"]["final"] == pytest.approx(1)
    assert stop.value.run["mean(A.x)"][-1] == pytest.approx(1.75, rel=1e-3)
