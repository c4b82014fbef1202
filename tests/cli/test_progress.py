"""Progress, with a clock of the test's own, so that nothing depends on the machine's speed."""

import io
import json
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import popc
from popc.io import progress
from popc.runtime.runs import stages


@pytest.fixture
def lasting(monkeypatch):
    """Lets all work last as long as given. It is held at its first report until that is shown."""
    monkeypatch.delenv("POPC_QUIET", raising=False)

    def install(seconds):
        reported, shown = threading.Event(), threading.Event()
        clocks = []

        class Clock:
            now = 0.0

            def __init__(self):
                clocks.append(self)

            def elapsed(self):
                return self.now

            def stop(self):
                reported.set()

            def stops_within(self, pause):
                assert reported.wait(200)
                self.now += pause
                if self.now > seconds:
                    shown.set()
                return self.now > seconds

        def tell(stage, fraction):
            stage.fraction = 0.259
            reported.set()
            assert not clocks or shown.wait(200)

        monkeypatch.setattr(progress, "Clock", Clock)
        monkeypatch.setattr(stages.Stage, "tell", tell)

    return install


def test_long_work_prints_lines_and_leaves_the_json_clean(cli, lasting):
    lasting(9)
    outcome = cli("simulate mackey_glass --time 1 --json")
    assert json.loads(outcome.out)["time"] == 1
    assert outcome.err.splitlines() == [
        "progress: 0:00:04 simulating the exact system (25%)",
        "progress: 0:00:08 simulating the exact system (25%)",
    ]


@pytest.mark.parametrize(("seconds", "option"), [(3, ""), (100, "--quiet"), (100, "-q")])
def test_quick_or_quiet_work_shows_nothing(cli, lasting, seconds, option):
    lasting(seconds)
    outcome = cli(f"simulate mackey_glass --time 1 {option}")
    assert (outcome.status, outcome.err) == (0, "")


def test_python_is_quiet_unless_asked(lasting, capsys):
    lasting(5)
    exact = popc.load("mackey_glass").exact
    exact.simulate(1)
    exact.simulate(1, progress=lambda fraction: None)
    assert capsys.readouterr() == ("", "")
    lasting(5)
    exact.simulate(1, progress=True)
    assert capsys.readouterr() == ("", "progress: 0:00:04 simulating the exact system (25%)\n")


def test_lines_thin_out_to_one_a_minute_and_name_stages_without_a_fraction(lasting, capsys):
    lasting(7200)
    with progress.reporting(True, "outer") as report, progress.reporting(True, "inner"):
        report(0.259)
    lines = [line.split(" ", 2) for line in capsys.readouterr().err.splitlines()]
    assert {line[2] for line in lines} == {"outer (25%) > inner"}
    pauses = np.diff([0, *(np.array(x[1].split(":"), int) @ [3600, 60, 1] for x in lines)])
    assert pauses[:10].max() < 5 and pauses.max() == 60 and len(lines) < 160


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_terminal_gets_a_bar_and_a_pipe_beside_it_only_the_result(cli, lasting, monkeypatch):
    lasting(2)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    assert cli("simulate mackey_glass --time 1 --json").json["time"] == 1
    assert "0:00:01" in screen.getvalue() and "exact system (25%)" in screen.getvalue()
    assert "progress:" not in screen.getvalue()


class Remembering(list):
    def __init__(self):
        self.names = set()

    def append(self, stage):
        self.names.add(stage.name)
        super().append(stage)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("check a.pop", {"deriving the mean field"}),
        ("stability a.pop", {"analysing stability"}),
        ("compare a.pop --time 1 --plot a.png", {"simulating the moments system", "drawing"}),
        ("cycle mackey_glass --set tau=1", {"searching for a cycle"}),
        ("export a.pop --to xpp", {"exporting"}),
        ("simulate a.pop --time 1 --measure class -o a.nc", {"measuring", "saving a.nc"}),
        ("sweep a.pop --vary a=1,2 --time 1 --workers 1", {"sweeping"}),
    ],
)
def test_each_command_names_its_stages(cli, line, expected):
    Path("a.pop").write_text("param a = 1\nx' = -a*x\ninit x = 1")
    with stages.watching(seen := Remembering()):
        assert cli(line).status == 0
    assert expected <= seen.names and seen == []
