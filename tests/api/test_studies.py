from html.parser import HTMLParser
from pathlib import Path
from unittest.mock import ANY

import pytest
import yaml
from pytest import approx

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


# The quick setting runs too briefly for these claims, or leaves out the cycles that they are about.
TOO_QUICK = ANY, ANY
# Every claim in order, with the right value and whether that is the paper's. The values were
# computed apart from popc from the papers' equations, by two methods or by DDE-BifTool. A claim
# that was not checked in that way expects the paper's own value.
CLAIMS = {
    "brunel-2000": [
        ("The rate in Hz at g = 6, η = 4", approx(55.84126, abs=1e-3), True),
        ("The frequency of the fast oscillation", approx(1.195120, abs=1e-5), True),
        ("The rate at g = 5, η = 2", approx(37.94970, abs=1e-3), True),
        ("Its unstable roots", 0, True),
        ("The rate at g = 4.5, η = 0.9", approx(6.516702, abs=1e-4), True),
        ("The frequency of the slow oscillation", approx(0.182184, abs=1e-5), True),
    ],
    "buric-2010": [
        *((f"Rest is stable at {x}", x in "bdfh", True) for x in "abcdefgh"),
        ("The mean of the units rests at b", "rest", True),
        ("It oscillates at c", *TOO_QUICK),
        ("It rests at d", "rest", True),
        ("It rests at f", "rest", True),
        # It fails in a run of full length. With other seeds, a quick one may end on the way there.
        ("The mean field describes the units at f", "fails", False),
    ],
    "franovic-2013": [
        ("The Hopf point g₀", approx(0.083059874, abs=1e-9), True),
        ("Its criticality", "subcritical", False),
        ("Just past the fold of cycles at 0.055, at g_c = 0.056, a spike leads to", "rest", False),
        ("And at g_c = 0.058", "periodic", True),
        ("The first Hopf point in τ_c", "subcritical", False),
        ("The reduced system's period", approx(3.7761689, abs=2e-5), False),
        ("The exact system's period", approx(3.932, abs=0.01), False),
        ("At (0.14, 0.22) the units rest", "rest", True),
        ("Or oscillate", *TOO_QUICK),
        ("Third cumulant of x at D = 0.0001", *TOO_QUICK),
        ("Fourth cumulant", *TOO_QUICK),
        ("Third cumulant at D = 0.0014", *TOO_QUICK),
        ("Fourth cumulant", *TOO_QUICK),
    ],
    "panchuk-2013": [
        ("Interval at K = 0.05, τ_K = 3", approx(6.024688, abs=2e-6), True),
        ("Interval at K = 0.5, τ_K = 3", approx(3.007436, abs=2e-6), True),
        ("Relation there", "in-phase", True),
        ("Interval at K = 0.5, τ_K = 2", approx(2.006750, abs=2e-6), True),
        ("Relation there", "anti-phase", True),
        ("Interval at K = 0.5, τ_K = 4", approx(2.004814, abs=2e-6), True),
        ("Relation there", "anti-phase", True),
        ("Interval at τ_K1 = 0.5, τ_K2 = 2", approx(0.502689, abs=2e-6), True),
        ("Interval at τ_K1 = 3.6, τ_K2 = 9, by eq. 24", approx(0.6015, abs=1e-4), False),
        ("The class at τ_K1 = 2.2, τ_K2 = 2", "bursting", True),
        ("The autocorrelation's main peak there", approx(2.01027, abs=1e-4), True),
    ],
    "okeeffe-2016": [
        ("The reduction at low activity", "holds", True),
        ("And at high activity", "holds", True),
        ("The cusp's K at μ = 0", approx(2.27835561, abs=1e-8), True),
        ("Its γ", approx(0.22569781, abs=1e-8), True),
        ("Bogdanov–Takens points at μ = 3", 1, True),
        ("The Hopf curve there", "subcritical", True),
        ("Bogdanov–Takens points at μ = 4", 2, True),
        ("The narrow pulse's Hopf point", "supercritical", True),
        ("The stable cycle reaches K = −4.15, for r = 1", *TOO_QUICK),
        ("And for r = 0.99", *TOO_QUICK),
        ("The Hopf point at n = 16, as for the broad pulse", "subcritical", True),
        ("At n = 17, as for the narrow pulse", "supercritical", True),
    ],
    # By finite volumes on up to 400² cells. Each tolerance is their spread and the grid's 1 %.
    "true-mean-field": [
        ("The delay at which the state turns stable", approx(0.289, abs=0.005), True),
        ("The angular frequency there", approx(2.707, abs=0.03), True),
        ("The delay at which it turns unstable again", approx(0.456, abs=0.009), True),
        ("The third Hopf point", approx(0.586, abs=0.007), True),
        ("The fourth Hopf point", approx(1.270, abs=0.023), True),
        ("The variance of x over the units", approx(0.919, abs=0.011), True),
        ("The delay at which the closure turns stable", approx(0.076251405, abs=1e-8), True),
        ("Of 3 exact runs along the delay, those that agree with the density", 3, True),
    ],
}


@pytest.mark.parametrize("name", popc.bundled_studies())
def test_the_bundled_studies_in_their_quick_setting(cli, name):
    assert CLAIMS.keys() == popc.bundled_studies().keys()
    report = cli(f"run {name} --quick --workers 1 --json").json
    assert [(x["what"], x["popc"], x["agrees"]) for x in report["claims"]] == CLAIMS[name]
    analyses = yaml.safe_load(cli(f"studies {name}").out)["analyses"]
    analyses = [each for each in analyses if each.get("quick") != "skip"]
    assert sum(len(each.get("paper", [])) for each in analyses) == len(CLAIMS[name])
    figures = Page(report["path"]).tags.count("img")
    assert report["failures"] == [] and figures >= {"true-mean-field": 1, "brunel-2000": 3}.get(
        name, 5
    )


# The mean obeys m' = -k m(t - tau), which is stable while k tau < π/2.
LINEAR = """
param N = 50, k = 2, tau = 1
unit U {
    input I
    noise xi
    dx/dt = I - x + 0.1*xi
    init x = 1
}
population A[N] = U
couple A -> A: I += mean(pre.x) - k * mean(pre.x(t - tau))
closure gaussian
"""
RUNS = """
model: m.pop
source: <theory>
analyses:
  - hopf:
      system: moments
      vary: {tau: 0.1:1}
      runs: {time: 60, discard: 30, at: {a: {tau: 0.3}, b: {tau: 0.82}}}
    paper: &rows
      - {what: a, paper: rest, popc: runs/a/class}
      - {what: a, paper: "yes", popc: runs/a/stable/moments}
      - {what: b, paper: "no", popc: runs/b/stable/moments}
      - {what: both, paper: 2, popc: runs_agreeing/moments}
  - hopf:
      system: [moments, reduced]
      vary: {k: 0.5:4, tau: 0.1:1}
      runs: {time: 60, discard: 30, at: {a: {tau: 0.9, k: 0.6}, b: {tau: 0.55, k: 3}}}
    paper: *rows
  - hopf:
      system: moments
      vary: {tau: 0.1:1}
      runs: {time: 60, discard: 30, set: {k: 0.5}, at: {a: {tau: 0.9}}}
    quick: skip
    paper: [{what: with another k, paper: 0, popc: runs_agreeing/moments}]
"""


def test_exact_runs_are_set_against_a_diagrams_stable_region(cli):
    Path("m.pop").write_text(LINEAR)
    Path("s.yaml").write_text(RUNS)
    report = cli("run s.yaml --workers 1 --json").json
    assert [each["agrees"] for each in report["claims"]] == [True] * 9
    page = Page(report["path"])
    assert "The <theory> beside popc" in page.text and "agrees with 0 of 1" in page.text
    assert page.tags.count("img") == 3
    assert len(cli("run s.yaml --quick --workers 1 --json").json["claims"]) == 8


@pytest.mark.parametrize(
    ("runs", "words"),
    [
        ("{at: {a: {tau: 0.5}}}", "needs 'time'"),
        ("{time: 9, at: {}}", "at least one point"),
        ("{time: 9, at: {a: {c: 0.1}}}", "must give tau"),
        ("{time: 9, at: {a: {tau: 2}}}", "outside [0, 1]"),
        ("{time: 9, at: {a: {tau: 0.5}}, discard: 9}", "discard"),
        ("{time: 9, at: {a: {tau: 0.5}}, quantity: z}", "'z'"),
        ("{time: 9, at: {a: {tau: 0.5}}, set: {M: 3}}", "'M'"),
    ],
)
def test_mistaken_runs_are_refused_even_if_quick_skips_them(cli, runs, words):
    analysis = f"{{hopf: {{vary: {{tau: 0:1}}, runs: {runs}}}, quick: skip}}"
    Path("s.yaml").write_text(f"model: one_population\nanalyses: [{analysis}]")
    outcome = cli("run s.yaml --quick")
    assert outcome.status == 2 and words in outcome.err


def test_a_claim_agrees_within_its_last_digit_unless_it_says_how_closely(cli):
    """The Hopf point is at π/4 = 0.785398."""
    expected = {
        "0.78": True,
        "0.77": False,
        "0.780": False,
        "0.78, within: 0.005": False,
        "0.770, within: 0.02": True,
    }
    rows = [f"{{what: Delay, paper: {each}, popc: points/0/params/tau}}" for each in expected]
    Path("m.pop").write_text(MODEL)
    Path("s.yaml").write_text(
        "model: m.pop\nanalyses:\n  - hopf: {vary: {tau: 0:2}}\n    plot: []\n"
        f"    paper: [{', '.join(rows)}]"
    )
    claims = cli("run s.yaml --json").json["claims"]
    assert [each["agrees"] for each in claims] == list(expected.values())
