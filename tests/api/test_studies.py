from html.parser import HTMLParser
from pathlib import Path

import pytest

import popc

STUDY = """
title: <script>alert(1)</script>
model: m.pop
set: {on: 1e-0}
analyses:
  - name: ../../<b>
    text: "<img src=x onerror=alert(1)> $\\\\bad{$"
    hopf: {vary: {tau: 0:2}}
    plot:
      overlay: {x: s, y: s^2 - k, along: {s: 0:2}, for: {k: [1, 2]}, label: "$\\\\bad{$"}
    paper:
      - {what: <i>delay</i>, paper: 1.57, popc: points/kind=hopf/params/tau}
      - {what: frequency, paper: 1.02, popc: points/0/omega}
      - {what: missing, paper: 3, popc: points/7/omega}
  - cycle: {set: {tau: 0.1}}
  - stability:
"""
MODEL = "# </pre><script>alert(2)</script>\nparam on = 2, tau = 1\nx' = -on*x(t - tau)\ninit x = 1"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_a_report_is_self_contained_keeps_text_as_text_and_outlives_a_failure(cli):
    Path("own").mkdir()
    Path("own/study.yaml").write_text(STUDY)
    Path("own/m.pop").write_text(MODEL)
    outcome = cli("run own/study.yaml -o out")
    assert outcome.status == 1 and "comes to rest" in outcome.err
    assert [line.split()[-1] for line in outcome.out.split("\n")[1:4]] == [
        "agrees",
        "DIFFERS",
        "DIFFERS",
    ]
    page = Page("out/report.html")
    assert not {"script", "i", "link"} & set(page.tags) and page.tags.count("img") == 2
    assert "math" in page.tags and all(x.startswith(("#", "data:")) for x in page.links)
    assert "<script>alert(2)</script>" in page.text and "comes to rest" in page.text
    assert {path.name for path in Path().iterdir()} == {"own", "out"}


def test_all_mistakes_are_located_before_anything_runs(cli):
    Path("s.yaml").write_text(
        "model: one_population\nanalyses:\n"
        "  - simulate: {time: 1e9}\n"
        "  - simulate: {tme: 10, dt: fast}\n"
        "  - hopff: {}\n"
        "  - hopf: {vary: {tua: 0:1}}\n"
        "  - sweep: {time: 5, vary: {tau: -1:1:3}, model: none.pop}\n"
    )
    outcome = cli("run s.yaml")
    assert outcome.status == 2 and not Path("build").exists()
    for words in (
        "s.yaml:4:16",
        "'time'",
        "s.yaml:4:29",
        "'hopf'",
        "s.yaml:6:5",
        "'tau'",
        "s.yaml:7:50",
    ):
        assert words in outcome.err


@pytest.mark.parametrize(
    ("name", "agreeing", "differing"),
    [
        (
            "buric-2010",
            [f"Rest is stable at {x}" for x in "abcdefgh"],
            ["The mean field describes the units at f"],
        ),
        (
            "franovic-2013",
            ["The Hopf point g₀"],
            ["Its criticality", "The reduced system's period"],
        ),
        ("panchuk-2013", ["The autocorrelation's main peak there", "Relation there"], []),
        ("okeeffe-2016", ["The cusp's K at μ = 0", "At n = 17, as for the narrow pulse"], []),
    ],
)
def test_the_bundled_studies_in_their_quick_setting(cli, name, agreeing, differing):
    assert name in popc.bundled_studies()
    report = cli(f"run {name} --quick --workers 1 --json").json
    claims = {each["what"]: each["agrees"] for each in report["claims"]}
    assert all(claims[what] for what in agreeing) and not any(claims[what] for what in differing)
    assert Page(report["path"]).tags.count("img") > 4
