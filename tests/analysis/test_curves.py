"""Two parameters, against closed forms and values computed apart from popc."""

from pathlib import Path

import numpy as np
import pytest
import xarray

import popc


def points_of(diagram, kind):
    return [tuple(each.params.values()) for each in diagram.points if each.kind == kind]


def distance_to(curves, point, scale):
    least = np.inf
    for curve in curves:
        path = np.column_stack(list(curve["params"].values())) / scale
        chords, offsets = np.diff(path, axis=0), point / scale - path[:-1]
        shares = np.clip((offsets * chords).sum(axis=1) / (chords**2).sum(axis=1), 0, 1)
        least = min(least, np.linalg.norm(offsets - shares[:, None] * chords, axis=1).min())
    return least


def test_the_hopf_curves_of_two_populations_are_those_of_the_closed_form(cli):
    line = (
        "hopf two_populations --vary g_c=0:0.3 --vary tau_c=0:0.7 --json -o out.nc --plot out.png"
    )
    result = cli(line).json
    eps, b, noise, g_in, tau_in = 0.01, 1.05, 1e-4, 0.1, 0.3
    k = g_in - 1 + b**2
    radical = np.sqrt(k**2 + 4 * noise)
    slope = (1 - g_in + b**2 - radical - 2 * b**2 * k / radical) / 2

    def ratio(omega):
        """Δ/λ, which is ±g e^(−λτ) at a Hopf point: + for the in-phase mode."""
        root = 1j * omega
        return eps * root - slope - g_in * np.exp(-root * tau_in) + 1 / root

    for curve in result["curves"]:
        g, tau, omega = map(np.array, (*curve["params"].values(), curve["omega"]))
        (mode,) = set(curve["mode"])
        sign = {"in-phase": 1, "anti-phase": -1}[mode]
        assert ratio(omega) == pytest.approx(sign * g * np.exp(-1j * omega * tau), abs=1e-9)
    omega = np.linspace(1, 40, 400)
    expected = np.array(
        [
            (g, tau)
            for j in range(-1, 12)
            for g, tau in zip(
                np.abs(ratio(omega)), (j * np.pi - np.angle(ratio(omega))) / omega, strict=True
            )
            if g < 0.3 and 0 < tau < 0.7
        ]
    )
    scale = np.array([0.3, 0.7])
    assert max(distance_to(result["curves"], each, scale) for each in expected) < 1e-3
    ends = [
        (*np.round([x[end] for x in c["params"].values()], 6), c["omega"][end] // 1)
        for c in result["curves"]
        for end in (0, -1)
    ]
    assert len(set(ends)) == len(ends)
    assert min(min(each["params"]["g_c"]) for each in result["curves"]) == pytest.approx(
        0.1389123, abs=1e-4
    )
    doubles = [each for each in result["points"] if each["kind"] == "double_hopf"]
    assert doubles
    for point in doubles:
        (g, tau), omegas = point["params"].values(), np.array(point["omegas"])
        assert ratio(omegas) ** 2 == pytest.approx(g**2 * np.exp(-2j * omegas * tau), abs=1e-9)
        assert omegas[1] - omegas[0] > 1e-3
    chart = result["stability_map"]
    counts, is_weak = np.array(chart["stable_equilibria"]), np.array(chart["params"]["g_c"]) < 0.135
    assert set(counts[is_weak].ravel()) == {1} and set(counts[~is_weak].ravel()) == {0, 1}
    assert {"point", "curve"} == set(
        xarray.load_dataset("out.nc", engine="h5netcdf")["part"].values
    )


@pytest.mark.parametrize(
    ("settings", "window", "expected"),
    [
        ("rotators_broad", "K=0:6 --vary gamma=0.01:0.4", {"cusp": (2.27835561, 0.22569781)}),
        (
            "rotators_broad --set mu=3",
            "K=-8:0 --vary gamma=0.01:1.2",
            {"cusp": (-3, 0.89442719), "bogdanov_takens": (-3.77072526, 0.38976440)},
        ),
        (
            "rotators_narrow --set r=1",
            "K=-5:-3 --vary gamma=0.005:0.5",
            {"bogdanov_takens": (-3.63610261, 0.41457810)},
        ),
    ],
)
def test_okeeffe_and_strogatzs_special_points(cli, settings, window, expected):
    result = cli(f"bifurcations {settings} --vary {window} --json -o out.csv").json
    found = {each["kind"]: tuple(each["params"].values()) for each in result["points"]}
    assert len(result["points"]) == len(expected)
    assert found == {kind: pytest.approx(place, abs=1e-8) for kind, place in expected.items()}
    assert {each["stable_equilibria"] for each in result["regions"]} == {1, 2}
    assert "curve,fold," in Path("out.csv").read_text()


SPIRAL = """
param p = 0, q = 0, size = 0.02, tilt = 0
let growth = (1 - tilt)*(size^2 - (p - 0.13)^2 - 3*(q + 0.07)^2) + tilt*p
let r2 = x^2 + y^2
x' = growth*x - y + (tilt*q*r2 - r2^2)*x
y' = x + growth*y + (tilt*q*r2 - r2^2)*y
"""
WINDOW = {"p": (-1, 1), "q": (-1, 1)}


@pytest.mark.parametrize("size", [0.02, 0.6])
def test_a_closed_loop_is_found_once_even_between_the_lines_of_the_search(size):
    diagram = popc.loads(SPIRAL).with_params(size=size).reduced.hopf(WINDOW)
    (curve,) = diagram.curves
    p, q = curve.params["p"] - 0.13, curve.params["q"] + 0.07
    assert p**2 + 3 * q**2 == pytest.approx(size**2, abs=1e-10)
    assert np.ptp(np.unwrap(np.arctan2(q, p))) == pytest.approx(2 * np.pi, abs=0.3)
    assert (curve.direction["p"] == -np.sign(p))[np.abs(p) > 1e-6].all()
    unstable = (diagram.stability_map.stable_equilibria == 0).mean()
    assert unstable == pytest.approx(np.pi * size**2 / 3**0.5 / 4, rel=0.02, abs=1e-4)


def test_a_generalized_hopf_point_and_its_fold_of_cycles():
    model = popc.loads(SPIRAL).with_params(tilt=1)
    diagram = model.reduced.bifurcations(WINDOW, cycles=True)
    assert points_of(diagram, "generalized_hopf") == [pytest.approx((0, 0), abs=1e-9)]
    hopf, fold = diagram.curves
    assert hopf.l1 == pytest.approx(2 * hopf.params["q"], abs=1e-9)
    assert fold.kind == "fold_of_cycles"
    assert fold.params["p"] == pytest.approx(-(fold.params["q"] ** 2) / 4, abs=1e-8)
    assert (fold.params["q"].min(), fold.params["q"].max()) == pytest.approx((0, 1), abs=1e-3)


def test_zero_hopf_and_a_curve_of_pitchforks():
    model = popc.loads(
        "param p = 0, q = 0\n"
        "let growth = p - 0.1 + z^2 - x^2 - y^2\n"
        "x' = growth*x - y\ny' = x + growth*y\nz' = (q - p/2)*z - z^3"
    )
    diagram = model.reduced.bifurcations(WINDOW)
    assert points_of(diagram, "zero_hopf") == [pytest.approx((0.1, 0.05), abs=1e-7)]
    pitchfork, of_waves = [each for each in diagram.curves if each.kind == "branch_point"]
    assert pitchfork.frequency is None and of_waves.frequency == pytest.approx(1)
    assert of_waves.params["q"] == pytest.approx(of_waves.params["p"] / 2)
    assert pitchfork.params["q"] == pytest.approx(pitchfork.params["p"] / 2, abs=1e-10)


def test_the_homoclinic_curve_of_the_bogdanov_takens_normal_form():
    model = popc.loads("param a = 0, b = 0\nx' = y\ny' = a + b*x + x^2 - x*y")
    diagram = model.reduced.bifurcations({"a": (-0.05, 0.03), "b": (-0.3, 0.1)}, cycles=True)
    assert points_of(diagram, "bogdanov_takens") == [pytest.approx((0, 0), abs=1e-9)]
    (curve,) = [each for each in diagram.curves if each.kind == "homoclinic"]
    a, b = curve.params["a"], curve.params["b"]
    # Kuznetsov, Elements of Applied Bifurcation Theory, section 8.4: a = −(6/25) b² + o(b²).
    near = (a / b**2)[b > -0.03]
    assert near.size and near == pytest.approx(-6 / 25, rel=0.02)
    assert b.min() == pytest.approx(-0.3)


def test_a_double_pair_of_roots_under_a_symmetry():
    model = popc.loads(
        "param g = -3, tau = 0.5\n"
        + "".join(
            f"{x}' = -{x} - g*tanh({y}(t - tau) + {z}(t - tau))\n"
            for x, y, z in ("xyz", "yzx", "zxy")
        )
    )
    point, in_step = model.with_params(g=-2).reduced.hopf({"tau": (1.1, 1.3)}).points
    assert (point.params["tau"], point.omega) == pytest.approx((1.2091996, 3**0.5))
    assert (point.multiplicity, point.l1) == (2, None)
    # Where all three move as one, λ = −1 + 4 e^(−λτ).
    assert in_step.params["tau"] == pytest.approx((2 * np.pi - np.arctan(15**0.5)) / 15**0.5)
    assert in_step.multiplicity == 1
    diagram = model.reduced.hopf({"g": (-2.5, -1.5), "tau": (0.5, 1.6)})
    double, simple = sorted(diagram.curves, key=lambda each: each.omega.mean())
    assert double.omega**2 == pytest.approx(double.params["g"] ** 2 - 1)
    assert simple.omega**2 == pytest.approx(4 * simple.params["g"] ** 2 - 1)


def test_the_direction_of_a_hopf_curve_counts_the_move_of_the_equilibrium():
    """At z = p, the pair's real part is p/2 − q."""
    model = popc.loads(
        "param p = 0, q = 0\nlet growth = z - p/2 - q\n"
        "x' = growth*x - y\ny' = x + growth*y\nz' = p - z"
    )
    (curve,) = model.reduced.hopf(WINDOW).curves
    assert curve.params["q"] == pytest.approx(curve.params["p"] / 2, abs=1e-10)
    assert (set(curve.direction["p"]), set(curve.direction["q"])) == ({1}, {-1})


def test_the_parameters_may_be_varied_in_another_order_than_they_are_declared():
    model = popc.loads("param p = 0, q = 0\nx' = (p - 3*q)*x - y\ny' = x + (p - 3*q)*y")
    (curve,) = model.reduced.hopf({"q": (-1, 1), "p": (-2, 2)}).curves
    assert curve.params["p"] == pytest.approx(3 * curve.params["q"], abs=1e-10)
    assert sorted(curve.params["p"][[0, -1]]) == pytest.approx([-2, 2])
    assert (set(curve.direction["p"]), set(curve.direction["q"])) == ({1}, {-1})
