"""Densities on networks, against closed forms and the same models written out node by node."""

import json

import numpy as np
import pytest
from leaky import Leaky
from scipy import integrate, optimize, special

import popc

W = np.array([[0, 0.8, -1.2, 0], [-1.0, 0, 0.5, 0.3], [0.6, -0.4, 0, -0.9], [0, 1.1, 0.7, 0]])
L = np.array([[0, 1.0, 2.0, 0], [0.5, 0, 1.5, 2.5], [1.2, 0.8, 0, 0.3], [0, 1.7, 0.9, 0]])


def ring(count, *weights):
    """With these weights from the next nodes round."""
    return sum(x * np.roll(np.eye(count), k, axis=1) for k, x in enumerate(weights, 1))


@pytest.fixture(scope="module")
def linear():
    """Its means obey m′ = −m + b + k Σ W tanh(m(t − L/v)), and its variances tend to D."""
    return popc.loads(f"""
        array W = {W.tolist()}, L = {L.tolist()}, b = [0, 0, 0, 0]
        param N = 100, k = 0.5, D = 0.1, v = 1
        unit U(a) {{
            input I
            noise xi
            dx/dt = -x + a + I + sqrt(2*D)*xi
            init x ~ Normal(0.5*cos(node), 0.2)
        }}
        population A[N] on W = U(a = b)
        couple A -> A over W: I += k*tanh(mean(pre.x(t - L/v)))
    """)


def on(model, weights, delays, **more):
    count = len(weights)
    return model.with_params(W=weights, L=delays * np.ones((count, count)), b=[0] * count, **more)


def by_node(values, name, count):
    """Of a model that is written out, in which A3 stands for A at node 3."""
    return np.transpose([values[name.replace(".", f"{node}.")] for node in range(count)])


def assert_rightmost(roots, expected, least=1, tolerance=1e-6):
    """With their multiplicities."""
    expected = np.array(sorted(expected, key=lambda each: -each.real)[: len(roots)])
    assert len(roots) >= least
    for own in (roots, expected):
        near = (np.abs(own[:, None] - x) < tolerance * (1 + np.abs(x)) for x in (roots, expected))
        assert np.array_equal(*(each.sum(axis=1) for each in near))


def modes_of(weights, delay, decay=1.0):
    """The roots of λ + decay = μ e^(−λ delay), for each eigenvalue μ."""
    values = np.linalg.eigvals(weights)[:, None] * delay * np.exp(decay * delay)
    return list((special.lambertw(values, np.arange(-8, 9)) / delay - decay).ravel())


def test_the_hopf_point_of_an_asymmetric_network(linear):
    (point,) = linear.density.hopf({"k": (0.5, 1.0)}).points
    assert (point.params["k"], point.omega) == pytest.approx((0.938822, 0.667395), abs=1e-6)
    mode = np.array(point.eigenvector["mean(A.x)"])
    assert np.abs(mode / mode[0]) == pytest.approx([1, 1.009869, 1.023851, 0.533297], abs=2e-6)
    assert np.angle(mode / mode[0]) == pytest.approx([0, 2.438556, -1.872654, 1.388163], abs=2e-6)
    # The third derivative of tanh is −2, and the second 0.
    gains = point.params["k"] * W * np.exp(-1j * point.omega * L)
    left, _, right = np.linalg.svd((1 + 1j * point.omega) * np.eye(4) - gains)
    p, q = left[:, -1].conj(), right[-1].conj()
    c1 = -p @ gains @ (q * np.abs(q) ** 2) / (p @ (q + gains * L @ q))
    assert point.l1 == pytest.approx(c1.real / point.omega, rel=1e-4)


def test_a_hopf_point_in_the_speed_of_conduction(linear):
    (point,) = linear.with_params(k=0.938822).density.hopf({"v": (0.8, 1.3)}).points
    assert (point.params["v"], point.omega) == pytest.approx((1, 0.667395), abs=1e-5)


def test_a_response_has_the_targets_in_the_rows(linear):
    model = linear.with_params(b=[0.1, 0.2, 0, 0.4])
    (found,) = model.density.response("k", omega=[0.7]).equilibria
    means = np.array(found.state["mean(A.x)"])
    assert means == pytest.approx([0.1, 0.2, 0, 0.4] + 0.5 * W @ np.tanh(means), abs=1e-6)
    matrix = (1 + 0.7j) * np.eye(4) - 0.5 * W * np.exp(-0.7j * L) / np.cosh(means) ** 2
    expected = np.linalg.solve(matrix, W @ np.tanh(means))
    assert np.ravel(found.response["mean(A.x)"]) == pytest.approx(expected, abs=1e-5)


def means_by_steps(k, delays, b, times):
    """Each stretch is no longer than the shortest delay that is not 0."""
    start, stretches = 0.5 * np.cos(range(4)), []

    def means(t):
        return start if t <= 0 else stretches[min(int(t / 0.3), len(stretches) - 1)](t)

    def rates(t, now):
        read = [[means(t - d)[j] if d else now[j] for j, d in enumerate(row)] for row in delays]
        return b - now + k * (W * np.tanh(read)).sum(axis=1)

    for t in np.arange(0, times[-1], 0.3):
        options = {"dense_output": True, "rtol": 1e-9, "atol": 1e-9}
        stretches.append(integrate.solve_ivp(rates, (t, t + 0.3), means(t), **options).sol)
    return np.array([means(t) for t in times])


def test_a_run_with_a_delay_on_each_edge_of_which_one_is_zero(linear, tmp_path):
    delays, b = L * (L != 0.5), np.array([0.1, 0.2, 0, 0.4])
    run = linear.with_params(k=1.1, L=delays, b=b).density.simulate(4, every=0.1)
    error = json.loads(run.attrs["discretisation"])["error"]
    assert error < 1e-5
    t = run.t.values
    assert run["mean(A.x)"].values == pytest.approx(means_by_steps(1.1, delays, b, t), abs=error)
    assert (
        pytest.approx(np.tile(0.1 - 0.06 * np.exp(-2 * t), (4, 1)), abs=error)
        == run["var(A.x)"].values.T
    )
    x, (mean, variance) = run["A.x"], (run[each][-1] for each in ("mean(A.x)", "var(A.x)"))
    normal = np.exp(-((mean - x) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
    assert run["density(A.x)"][-1].values == pytest.approx(normal.values, abs=1e-3)
    popc.save(run, tmp_path / "run.nc")
    for quantities, panels in (((), 5), (["mean(A[2].x)"], 3)):
        made = popc.plot(popc.read(tmp_path / "run.nc"), kind="distribution", quantities=quantities)
        assert len(made.axes) == panels


@pytest.mark.parametrize(
    ("weights", "delay"),
    [
        (ring(12, 1, *[0] * 9, 1), 2.0),
        (ring(5, 1.7, -0.4), 1.5),
        (np.ones((6, 6)) - np.eye(6), 3.0),
        (np.diag([1.0, 1.0, 1.0], -1) + 2 * np.eye(4), 1.0),
        (np.array([[2.0]]), 2.0),
    ],
    ids=["both ways", "one way", "all to all", "a chain", "one node"],
)
def test_the_roots_of_nodes_that_are_alike_are_those_of_the_modes(linear, weights, delay):
    found = on(linear, weights, delay, k=-0.9).density.stability().equilibria
    (rest,) = (x for x in found if not np.any(x.state["mean(A.x)"]))
    expected = modes_of(-0.9 * weights, delay) + [-2.0, -3.0] * len(weights)
    assert rest.unstable_roots == sum(each.real > 0 for each in expected)
    assert_rightmost(rest.roots, expected, 6)


def test_many_nodes_with_a_delay_on_each_edge(linear):
    """Delays of the form τ + sᵢ − sⱼ leave the roots as they are for τ."""
    random = np.random.default_rng(5)
    weights, shifts = random.normal(-0.1, 0.25, (20, 20)), random.uniform(0, 1, 20)
    model = on(linear, weights, 2 + shifts[:, None] - shifts, k=0.8)
    (found,) = model.density.stability(roots=6).equilibria
    assert found.unstable_roots == 2
    assert_rightmost(found.roots, modes_of(0.8 * weights, 2), 8)


def test_a_double_hopf_point_of_a_ring(linear):
    """With the delay 2, a mode turns unstable at k μ = −√(1 + ω²), where tan 2ω = −ω."""
    omega = optimize.brentq(lambda x: np.tan(2 * x) + x, 0.8, 1.5)
    model = on(linear, ring(3, 1, 1, 4), 2.0)
    (point,) = model.density.hopf({"k": (-0.53, -0.48)}).points
    assert (point.params["k"], point.omega) == pytest.approx((-np.hypot(1, omega) / 3, omega))
    assert point.multiplicity == 2


def test_bistable_nodes_have_too_many_states_to_list(linear):
    """Each of these has three of its own."""
    with pytest.warns(popc.PopcWarning, match="many stationary states"):
        found = on(linear, np.eye(4), 0.0, k=2).density.stability(roots=1).equilibria
    for each in found:
        means = np.array(each.state["mean(A.x)"])
        assert means == pytest.approx(2 * np.tanh(means), abs=1e-5)
        assert each.unstable_roots == (np.abs(means) < 1).sum()


def test_nodes_without_edges(linear):
    model = on(linear, np.zeros((3, 3)), 1.0).with_params(b=[0, 1, 2])
    (found,) = model.density.stability(roots=3).equilibria
    assert found.state["mean(A.x)"] == pytest.approx([0, 1, 2], abs=1e-6)
    assert found.roots == pytest.approx([-1] * 3, abs=1e-5)


def test_a_network_too_large_is_refused_with_its_size(linear):
    with pytest.raises(popc.ArgumentError, match="on 500 nodes the density system has 1,000"):
        on(linear, ring(500, 1), 1.0).density.stability()
    with pytest.raises(popc.ModelError, match="on a network"):
        linear.density.cycle()


UNITS = """
    param N = 100, k = 0.8, v = 1
    unit U(a) {
        input I
        noise xi
        dx/dt = a - x - x^3 + I + xi
        init x ~ Normal(a + 0.2*sin(t), 0.3)
    }
    unit Synapse(a) {
        input I
        ds/dt = -2*s + I
        init s = a
    }
    population C[N] = U(a = 0)
"""


def test_every_kind_of_coupling_as_it_is_written_out():
    weights, delays, b = [[0.3, 0.8], [-1.0, 0]], [[0, 1.0], [0.5, 0]], [0.1, -0.2]
    network = f"""
        array W = {weights}, L = {delays}, b = {b}
        population A[N] on W = U(a = b)
        population B[1] on W = Synapse(a = b)
        couple A -> A over W: I += k*mean(pre.x(t - L/v)) + tanh(mean(pre.x(t - L)) - mean(A.x))*x/5
        couple B -> A over W: I += -tanh(pre.s)
        couple A -> B: I += mean(pre.x(t - b - 0.5)^2)
        couple A -> C: I += mean(pre.x(t - 0.3))
        couple C -> A: I += mean(pre.x) + g
        dg/dt = -g - mean(A[1].x)
        observe width = var(A.x)
    """
    written = """
        dg/dt = -g - mean(A1.x)
        observe width = (var(A0.x) + var(A1.x))/2 + (mean(A0.x) - mean(A1.x))^2/4
    """
    for i in range(2):
        written += f"""
            population A{i}[N] = U(a = {b[i]})
            population B{i}[1] = Synapse(a = {b[i]})
            couple A{i} -> B{i}: I += mean(pre.x(t - {b[i] + 0.5})^2)
            couple A{i} -> C: I += mean(pre.x(t - 0.3))/2
            couple C -> A{i}: I += mean(pre.x) + g
        """
    for i, j in np.argwhere(weights):
        w, d = weights[i][j], delays[i][j]
        written += f"""
            couple A{j} -> A{i}: I += {w}*k*mean(pre.x(t - {d}/v))
            couple A{j} -> A{i}: I += {w}*tanh(mean(A{j}.x(t - {d})) - mean(A{i}.x))*x/5
            couple B{j} -> A{i}: I += -({w})*tanh(pre.s)
        """
    systems = [popc.loads(UNITS + each).density for each in (network, written)]
    runs = [each.simulate(2, every=0.25, rtol=1e-4) for each in systems]
    states = [each.stability(roots=4).equilibria[0] for each in systems]
    answers = [each.response("k", omega=[0.5]).equilibria[0].response for each in systems]
    assert_rightmost(states[0].roots, states[1].roots, 4)
    for name in ("mean(A.x)", "var(A.x)", "mean(B.s)"):
        assert runs[0][name].values == pytest.approx(by_node(runs[1], name, 2), abs=3e-5)
        for own, other in ([x.state for x in states], answers):
            assert np.ravel(own[name]) == pytest.approx(np.ravel(by_node(other, name, 2)), abs=1e-6)
    for name in ("mean(C.x)", "g", "width"):
        assert runs[0][name].values == pytest.approx(runs[1][name].values, abs=3e-5)
        assert answers[0][name] == pytest.approx(answers[1][name], abs=1e-6)


def test_phases_on_a_ring():
    """Incoherence has λ + D = K μ e^(−λτ)/2. In synchrony, each node is as a population alone."""
    model = popc.loads("""
        array W = ring(4, 1)
        param N = 100, K = 0.8, D = 0.5, tau = 0.4
        unit Rotor {
            input I
            noise xi
            phase theta
            dtheta/dt = I + sqrt(2*D)*xi
        }
        population P[N] on W = Rotor
        couple P -> P over W: I += K*mean(sin(pre.theta(t - tau) - theta))
    """)
    found = model.density.stability(roots=4).equilibria
    lengths = [np.hypot(*(x.state[f"mean({f}(P.theta))"] for f in ("cos", "sin"))) for x in found]
    incoherent, together = (
        found[pick([x.max() for x in lengths])] for pick in (np.argmin, np.argmax)
    )
    assert incoherent.unstable_roots == 2
    assert_rightmost(incoherent.roots, 2 * modes_of(0.4 * ring(4, 1, 0, 1) + 1e-30, 0.4, 0.5), 6)
    length = optimize.brentq(lambda r: special.i1(3.2 * r) / special.i0(3.2 * r) - r, 0.1, 1)
    assert max(lengths, key=max) == pytest.approx([length] * 4, rel=1e-5)
    assert together.stable and together.neutral_roots == 1


# Each node inhibits itself most, so that none wins over the others.
MIXING = ring(3, 0.2, 0, 0.8)


@pytest.fixture(scope="module")
def spiking():
    text = popc.load("brunel_hakim").text.replace("A[N] =", "A[N] on W =")
    text = text.replace("A -> A:", "A -> A over W:").replace(">= theta", ">= theta + shift")
    arrays = f"array W = {MIXING.tolist()}, shift = [0, 0, 0]"
    return popc.loads(f"{arrays}\n{text}\nobserve all = mean(A.spike)")


def test_rates_over_edges_in_the_drift_and_in_the_noise(spiking):
    (found,) = spiking.density.stability(roots=2).equilibria
    rate = found.state["mean(A.spike)"][0]
    cell = Leaky(25 - 2000 * rate, np.sqrt(1 + 200 * rate), refractory=0)
    assert found.state["mean(A.spike)"] == pytest.approx([cell.rate] * 3, rel=1e-5)

    def gain(root):
        return np.dot(cell.susceptibilities(root), [-2000, 200]) * np.exp(-2 * root)

    modes = np.linalg.eigvals(MIXING)
    for root in found.roots:
        mode = modes[np.abs(modes * gain(root) - 1).argmin()]
        assert root == pytest.approx(
            optimize.newton(lambda x, m=mode: m * gain(x) - 1, root), rel=1e-5
        )
    alone = popc.load("brunel_hakim").density.stability(roots=1).equilibria[0].roots[0]
    assert np.abs(found.roots - alone).min() < 1e-5


def test_each_node_fires_at_its_own_threshold(spiking):
    model = spiking.with_params(shift=[0, 1, -1], sigma_ext=5, J=0.02)
    result = model.density.stability(roots=1)
    rates = result.equilibria[0].state["mean(A.spike)"]
    inputs = zip(MIXING @ rates, [20, 21, 19], strict=True)
    cells = [Leaky(25 - 400 * x, np.sqrt(25 + 8 * x), refractory=0, threshold=y) for x, y in inputs]
    assert rates == pytest.approx([each.rate for each in cells], rel=1e-5)
    assert result.discretisation.domain["A.v"][1] == pytest.approx(21)
    run = model.density.simulate(100, every=1, rtol=1e-2)
    assert run["mean(A.spike)"][-1].values == pytest.approx(rates, rel=1e-2)
    assert run["all"].values == pytest.approx(run["mean(A.spike)"].mean("node").values, abs=1e-8)
    assert run["density(A.v)"][-1].integrate("A.v").values == pytest.approx([1] * 3, abs=1e-2)
    with pytest.raises(popc.ArgumentError, match="differs between the nodes"):
        model.density.stability(domain={"A.v": (-20, 25)})


def test_excitation_and_inhibition_in_each_node_with_unequal_delays():
    weights, delays = 2 * ring(3, 1, 1), np.random.default_rng(2).uniform(2, 5, (3, 3))
    model = popc.loads(f"""
        array W = {weights.tolist()}, L = {delays.tolist()}
        {popc.load("brunel").text.replace("] = LIF", "] on W = LIF")}
        couple E -> E over W: nu_E += mean(pre.spike(t - L))
    """)
    (found,) = model.with_params(g=6, eta=4).density.stability(roots=1).equilibria
    own, other = (found.state[f"mean({name}.spike)"][0] for name in "EI")
    inputs = 1004 * own, 1000 * own
    cells = [Leaky(80 + 2 * x - 3000 * other, np.sqrt(8 + x / 5 + 1800 * other)) for x in inputs]
    assert [own, other] == pytest.approx([each.rate for each in cells], rel=1e-5)

    def determinant(root):
        answers = np.array([each.susceptibilities(root) for each in cells])
        gain = np.kron(answers @ [[2000, -3000], [200, 1800]] * np.exp(-1.5 * root), np.eye(3))
        gain[:3, :3] += answers[0] @ [2, 0.2] * weights * np.exp(-root * delays)
        return np.linalg.det(np.eye(6) - gain)

    # One node alone has one unstable pair.
    assert found.unstable_roots == 6
    for root in found.roots[:6:2]:
        assert root == pytest.approx(optimize.newton(determinant, root, x1=root + 1e-6), rel=1e-5)


def test_the_equations_have_the_nodes_as_indices(linear):
    evolution, average = map(str, linear.density.equations)
    assert "Sum(tanh(m_x(j, t - L[i, j]/v))*W[i, j], (j, 0, M - 1))" in evolution
    assert average == "Eq(m_x(i, t), Integral(x*p(i, x, t), (x, -oo, oo)))"


def test_the_units_follow_the_densities(linear):
    model = linear.with_params(N=4000, k=0.6, b=[0.1, 0.2, 0, 0.4])
    assert (
        model.compare(6, density=True, seed=1, rtol=1e-3).to_dict()["verdicts"]["density"]
        == "holds"
    )


def test_a_short_pulse_is_not_lost_among_many_delays():
    """Node 0 sends a pulse of area 1 along two edges, and y adds up what arrives."""
    random = np.random.default_rng(1)
    weights, delays = random.uniform(0, 0.2, (9, 9)), random.uniform(0.05, 2, (9, 9))
    weights[2:, 0] = 0
    model = popc.loads(f"""
        array W = {weights.tolist()}, L = {delays.tolist()}
        unit U {{
            input I
            noise xi
            dy/dt = I + xi/5
            init y ~ Normal(0, 1)
        }}
        unit Pulse {{
            ds/dt = -500*s + if(node < 1, 2.5e5, 0)*step(t - 0.1)*step(0.102 - t)
        }}
        population A[100] on W = U
        population B[1] on W = Pulse
        couple B -> A over W: I += pre.s(t - L)
    """)
    run = model.density.simulate(40, rtol=1e-2)
    assert run["mean(A.y)"][-1].values == pytest.approx(weights[:, 0], abs=1e-3)


def test_two_variables_on_the_nodes_are_refused():
    model = popc.loads("""
        array W = ring(4, 1)
        unit U {
            noise xi
            dx/dt = y
            dy/dt = -x - y + xi
        }
        population A[10] on W = U
    """)
    with pytest.raises(popc.ModelError, match=r"on the nodes of a network .* only units with one"):
        model.density.simulate(1)


def test_no_step_leaps_over_the_pulse_of_a_node_or_of_an_edge():
    model = popc.loads("""
        array W = [[0, 3], [2, 0]], S = [[0, 3], [5, 0]], s = [1, 4]
        let pulse(start) = if(t > start and t < start + 0.01, 100, 0)
        unit U {
            input I
            noise xi
            dx/dt = -x + I + pulse(s) + xi
            init x ~ Normal(0, 0.7)
        }
        population A[100] on W = U
        couple A -> A over W: I += pulse(S)
    """)
    left = 100 * np.expm1(0.01) * np.exp(np.array([[1, 4], [3, 5]]) - 6)
    found = model.density.simulate(6, every=3, rtol=1e-5)["mean(A.x)"].values[-1]
    assert found == pytest.approx(left[0] + [3, 2] * left[1], rel=1e-4)
