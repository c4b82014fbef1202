"""What Ctrl-C leaves of an analysis."""

import json
from dataclasses import replace
from pathlib import Path

import pytest

import popc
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
