"""The exact system on networks, against the same models written out, and against closed forms."""

import re
from functools import partial

import numpy as np
import pytest
from leaky import Leaky
from scipy import linalg, sparse

import popc
from popc.runtime.errors import BlowUpError
from popc.runtime.exact import simulate, threads
from support import compiled, orders, steps_taken

# Asymmetric, with a loop at node 0, and no edge into node 2. In steps of 0.001, the delays
# are 0, 0.4, 5, 10.7 and 513.
W = [[0.3, 0.8, -1.2], [-1.0, 0.4, 0.5], [0, 0, 0]]
L = [[0, 0.513, 0.0107], [0.0004, 0.005, 0.005], [0, 0, 0]]
B = [0.2, 0.5, -0.3]
ARRAYS = f"array W = {W}, L = {L}, b = {B}\n"


def at_node(text, node):
    """Of the names of one node's populations, and of its entries."""
    text = re.sub(r"\b([AB])\b", rf"\g<1>{node}", text)
    return re.sub(r"\bnode\b", str(node), re.sub(r"\bb\b", f"({B[node]})", text))


def written_out(text):
    """One population for each node, and one coupling for each edge."""
    lines = []
    for line in text.splitlines():
        if edge := re.fullmatch(r"couple (\w) -> (\w) over W: I \+= (.*)", line):
            source, target, value = edge.groups()
            lines += [
                f"couple {source}{j} -> {target}{i}: I += {W[i][j]} * "
                f"({at_node(value, i).replace('L', str(L[i][j]))})"
                for i, j in np.argwhere(W)
            ]
        elif pooled := re.fullmatch(r"couple ([AB]) -> T: I \+= (.*)", line):
            lines += [f"couple {pooled[1]}{j} -> T: I += ({pooled[2]})/3" for j in range(3)]
        elif re.match(r"(population|couple \w ->) [AB]", line):
            lines += [at_node(line.replace(" on W", ""), node) for node in range(3)]
        else:
            lines.append(re.sub(r"([AB])\[(\d)\]", r"\1\2", line))
    return "\n".join(lines)


def assert_same_as_written_out(text, time, tolerance, **options):
    found = popc.loads(ARRAYS + text).exact.simulate(time, every=0.1, **options)
    expected = popc.loads(written_out(text)).exact.simulate(time, every=0.1, **options)
    compared = [name for name, each in found.data_vars.items() if each.dims[-1] in ("t", "node")]
    assert len(compared) >= 4
    for name in compared:
        own = found[name].values.reshape(found.sizes["t"], -1)
        theirs = np.column_stack([expected[at_node(name, i)] for i in range(own.shape[1])])
        assert own == pytest.approx(theirs, abs=tolerance), name
    return found


MIXED = """
unit U(a, w = 1) {
    input I
    x' = -w*x + I + 0.2*x(t - 0.1 - a^2) + step(t - 0.333 - a^2)
    init x = a*w + if(t < -0.0213, 1, 0)
}
unit Rotator(omega) {
    phase th
    input I
    th' = 30 * omega + I
}
g' = -g + mean(A[1].x(t - 0.0777))
population A[600] on W = U(a = b, w ~ Uniform(0.5, 2))
population B[1] on W = U(a = node/4)
population T[3] = Rotator(omega ~ Uniform(0.99, 1.01))
couple A -> B over W: I += mean(tanh(pre.x(t - L))) + var(pre.x)
couple B -> A over W: I += pre.x(t - L) - x
couple B -> B over W: I += tanh(pre.x(t - L) - x)
couple A -> B: I += g * mean(pre.x(t - 0.3141*node))
couple T -> A: I += mean(sin(pre.th))
couple B -> T: I += pre.x(t - 0.0232)
"""


@pytest.mark.parametrize(
    "options", [{}, {"method": "euler"}, {"history": "uncoupled"}], ids=["heun", "euler", "free"]
)
def test_a_network_is_the_same_as_its_populations_written_out(options):
    """But within the steps that an input cuts, where a delay below dt is read in another way."""
    assert_same_as_written_out(MIXED, 1.5, 1e-8, dt=0.001, **options)


LINEAR = f"""{ARRAYS}
param k = 1, growth = 0, D = 0, square = 0
unit U(a) {{
    input I
    noise xi
    x' = -k*x + I + square*x^2 + sqrt(2*D)*xi
    init x = a * exp(growth*t)
}}
population A[1] on W = U(a = b)
couple A -> A over W: I += pre.x(t - L)
observe apart = A.x - mean(A.x)
"""


@pytest.fixture(scope="module")
def linear():
    return popc.loads(LINEAR)


def test_sparse_edges_of_all_lags_are_summed_as_by_a_plain_loop(linear):
    random, count, dt = np.random.default_rng(1), 700, 0.01
    weights = sparse.random_array((count, count), density=0.004, rng=random).tocoo()
    delays = random.choice([0, 1, 7, 8, 31, 32, 63, 64, 300], weights.nnz) * dt
    delays += dt * random.uniform(size=weights.nnz) * random.integers(2, size=weights.nnz)
    lengths = sparse.coo_array((delays, weights.coords), weights.shape)
    start = random.normal(size=count)
    run = linear.with_params(W=weights, L=lengths, b=start).exact.simulate(
        2, dt=dt, every=dt, method="euler"
    )
    states = np.tile(start, (503, 1))
    for now in range(302, 502):
        whole, part = np.divmod(now - delays / dt, 1)
        early, late = (states[whole.astype(int) + each, weights.col] for each in (0, 1))
        inputs = np.bincount(weights.row, weights.data * (early + part * (late - early)), count)
        states[now + 1] = states[now] + dt * (inputs - states[now])
    assert run["mean(A.x)"].values == pytest.approx(states[302:], abs=1e-12)
    assert run["apart"].values == pytest.approx((states.T - states.mean(axis=1)).T[302:], abs=1e-12)
    assert "var(A.x)" not in run


@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("heun", 2)])
def test_delays_off_the_grid_keep_the_order(linear, method, order):
    """x = v·e^(λt) solves the equations if (λ + k) v = (W ∘ e^(−λL)) v."""
    random = np.random.default_rng(2)
    weights, delays = random.uniform(0, 0.2, (20, 20)), random.uniform(0, 1, (20, 20)) ** 2
    values, vectors = linalg.eig(weights * np.exp(-0.7 * delays))
    mode, rate = vectors[:, values.real.argmax()].real, values.real.max() - 0.7
    model = linear.with_params(W=weights, L=delays, b=mode, growth=0.7, k=rate)
    runs = (model.exact.simulate(2, dt=dt, method=method) for dt in (0.02, 0.01, 0.005))
    errors = [np.abs(run["mean(A.x)"][-1] - mode * np.exp(1.4)).max() for run in runs]
    assert orders(errors) == pytest.approx([order] * 2, abs=0.15)


def test_a_run_is_continuous_in_a_delay_through_0_and_through_the_step(linear):
    def end(delay):
        model = linear.with_params(L=np.full((3, 3), delay))
        return model.exact.simulate(2, dt=0.01)["mean(A.x)"][-1].values

    assert end(0) == pytest.approx(linalg.expm(2 * (W - np.eye(3))) @ B, abs=1e-4)
    slope = (end(0.02) - end(0)) / 0.02
    for delay in (1e-12, 0.001, 0.005, 0.01 - 1e-9, 0.01, 0.01 + 1e-9):
        assert end(delay) - end(0) == pytest.approx(slope * delay, rel=0.05, abs=1e-10)


def test_private_noise_gives_the_covariance_of_lyapunovs_equation(linear):
    copies = 2000
    weights = sparse.block_diag([sparse.coo_array(W)] * copies)
    model = linear.with_params(W=weights, L=0 * weights, b=np.zeros(3 * copies), D=0.5, k=2)
    run = model.exact.simulate(12, dt=0.05, every=1, seed=1)["mean(A.x)"][4:]
    expected = linalg.solve_continuous_lyapunov(W - 2 * np.eye(3), -np.eye(3))
    assert np.cov(run.values.reshape(-1, 3).T) == pytest.approx(expected, abs=0.012)


def test_the_step_is_chosen_for_a_fast_pair_among_many_slow_nodes(linear):
    weights = sparse.block_diag([[[0, 1], [-1, 0]]] * 300 + [[[0, 100], [-100, 0]]])
    model = linear.with_params(W=weights, L=0 * weights, b=[1, 0] * 300 + [0.01, 0], k=0)
    assert 0.05 <= 100 * model.exact.simulate(10).attrs["dt"] <= 0.15


def test_a_blow_up_names_its_node(linear):
    weights = sparse.coo_array((900, 900))
    model = linear.with_params(W=weights, L=weights, b=np.arange(900) == 777, k=0, square=1)
    with pytest.raises(BlowUpError, match=r"A\.x at node 777 is no longer finite at t = 1\.0"):
        model.exact.simulate(2, dt=0.001)


def test_one_node_and_a_delay_longer_than_any_run(linear):
    run = linear.with_params(W=[[3]], L=[[0.5]], b=[1], growth=1).exact.simulate(0.5, dt=0.001)
    assert run["mean(A.x)"].shape[1] == 1
    expected = np.exp(-0.5) * (1 + 1.5 * np.exp(-0.5) * (np.e - 1))
    assert run["mean(A.x)"][-1, 0] == pytest.approx(expected, rel=1e-6)
    with pytest.raises(ValueError, match="GiB of history"):
        linear.with_params(W=[[3]], L=[[1e12]], b=[1]).exact.simulate(0.5, dt=0.001)


def test_a_new_matrix_compiles_nothing(linear):
    larger = linear.with_params(W=np.ones((40, 40)), L=np.ones((40, 40)), b=np.ones(40))
    assert compiled(larger).exact() is compiled(linear).exact()


NOISY = f"""{ARRAYS}
param N = 700, K = 0.5, c = 0.3, s = 0.4
noise common stratonovich
unit U(omega) {{
    phase th
    input I
    noise xi, eta stratonovich
    th' = omega + I + s*xi
    y' = s*y*eta + c*y*common
    init th ~ Normal(b, 0.1)
    init y = 1
}}
population A[N] on W = U(omega ~ Normal(20 * node, 0.01))
couple A -> A over W: I += K * mean(sin(pre.th(t - L) - th))
"""


@pytest.fixture(scope="module")
def noisy():
    return popc.loads(NOISY)


@pytest.mark.parametrize("method", ["euler", "heun"])
def test_each_node_has_noise_of_its_own_and_shares_the_common_one(noisy, method):
    simulate = partial(noisy.with_params(K=0, N=3000).exact.simulate, 1, dt=0.005, method=method)
    run = simulate(seed=1, units=9000, every=1, cumulants=True).isel(t=-1)
    assert run["mean(A.th)"].values == pytest.approx(B + 20 * np.arange(3), abs=0.03)
    assert run["var(A.th)"].values == pytest.approx([0.17] * 3, rel=0.08)
    logarithms = np.log(run["A.y"].values.reshape(3, -1))
    assert np.cov(logarithms) == pytest.approx(0.16 * np.eye(3), abs=0.012)
    assert np.ptp(logarithms.mean(axis=1)) < 0.04
    assert run["cumulant(A.y,A.y,A.y)"].values.min() > 0
    alone = noisy.with_params(K=0, c=0, N=3000).exact.simulate(1, dt=0.005, method=method, seed=1)
    assert alone["mean(A.y)"][-1].values == pytest.approx([np.exp(0.08)] * 3, rel=0.025)


SPIKING = """
param hold = 0.05, back = 0
unit U(a, w = 1) {
    input I
    x' = a + 2*w - x + I
    event spike when x >= 1: x = back
    refractory hold
    init x = a*w
}
unit Synapse {
    input I
    s' = -s + I
}
population A[200] on W = U(a = b, w ~ Uniform(1, 3))
population B[1] on W = U(a = node/7)
population T[1] = Synapse
couple A -> A over W: I += 0.2 * mean(pre.spike(t - L))
couple B -> B over W: I += 0.2 * pre.spike(t - L - 0.02)
couple A -> B over W: I += 0.01 * (mean(pre.x) - x)
couple B -> A: I += -0.1 * pre.spike(t - 0.033 - node/10)
couple B -> T: I += pre.spike(t - 0.1)
observe late = mean(A[1].spike(t - 0.25))
"""


@pytest.mark.parametrize("options", [{}, {"history": "uncoupled"}])
def test_spikes_arrive_as_in_the_network_written_out(options):
    """So long as no two edges bring an impulse in one step."""
    run = assert_same_as_written_out(SPIKING, 2, 1e-10, dt=0.01, units=600, **options)
    assert run["mean(B.spike)"].sum("t").min() * 0.1 >= 2
    counts = np.bincount(run["A.spike.unit"] // 200)
    assert counts == pytest.approx(run["mean(A.spike)"].sum("t").values * 200 * 0.1)


def test_endless_firing_names_its_node():
    model = popc.loads(ARRAYS + SPIKING).with_params(hold=0, back=1.5)
    with pytest.raises(BlowUpError, match=r"the event A\.spike at node 1 fires without end"):
        model.exact.simulate(1, dt=0.01)


GRAPH = """
array W = random_graph(2000, 0.1, 1), L = random_graph(2000, 0, 1)
param mu = 25, sigma = 3, J = 0.1, g = 6, d = 1.5
unit LIF(w) {
    input I
    noise xi
    20 * dv/dt = -v + mu + I + sigma * sqrt(20) * xi
    event spike when v >= 20: v = 10
    refractory 2
    init v ~ Uniform(10, 20)
}
population A[1] on W = LIF(w = if(node < 1600, J, -g*J))
couple A -> A over W: I += 20 * pre.w * pre.spike(t - d - L)
observe rate = mean(A.spike), arriving = A.I
"""


@pytest.fixture(scope="module")
def graph():
    return popc.loads(GRAPH)


def test_a_sparse_network_fires_at_the_rate_of_brunels_theory(graph):
    """That takes the spikes for white noise, so they have to be small."""
    rate = 0.03
    for _ in range(60):
        mu, variance = 25 + 20 * rate * (4 - 8), 9 + 20 * rate * (0.1 + 1.6)
        rate += (Leaky(mu, np.sqrt(variance)).rate - rate) / 2
    run = graph.with_params(J=0.025, g=8).exact.simulate(400, dt=0.1, every=100, seed=1)
    assert run["rate"][2:].mean() == pytest.approx(rate, rel=0.015)
    assert run["rate"].values == pytest.approx(run["mean(A.spike)"].mean("node").values)


@pytest.mark.parametrize("has_own_delays", [False, True])
def test_each_spike_reaches_each_target_once(graph, has_own_delays):
    edges = graph.arrays["W"].tocoo()
    delays = np.random.default_rng(1).uniform(0, 4, edges.nnz) * has_own_delays
    model = graph.with_params(L=sparse.coo_array((delays, edges.coords), edges.shape))
    run = model.exact.simulate(20, dt=0.1, every=20, units=2000, seed=1)
    times, units = run["A.spike"].values, run["A.spike.unit"].values
    spikes, taken = np.nonzero(units[:, None] == edges.col[edges.row < 30])
    weights = np.where(units[spikes] < 1600, 0.1, -0.6)
    expected = np.bincount(edges.row[taken], weights * (times[spikes] + 1.5 + delays[taken] < 20))
    assert run["arriving"][-1, :30].values == pytest.approx(expected, abs=1e-9)


def test_a_spike_pushes_its_target_over_at_its_own_time(graph):
    """Node 0 starts nearer to firing than any other, and sets off a chain."""
    chain, delays = np.eye(4, k=-1), np.eye(4, k=-1) * [0.237, 0.0123, 3.1, 0]
    model = graph.with_params(W=chain, L=delays, J=15, sigma=0, mu=21, d=0.1)
    run = model.with_init("A.v = if(node < 1, 19.9, 10)").exact.simulate(9, dt=0.1, units=4)
    expected = 20 * np.log(1.1) + np.cumsum([0, 0.337, 0.1123, 3.2])
    assert run["A.spike"].values == pytest.approx(expected, abs=1e-4)


def test_a_spike_carries_its_sources_state_from_before_the_jump_also_into_a_noise():
    """Even nodes fire at t = 1, 2, 3, with u = 1, ½, ¼, and each feeds the odd node after it."""
    text = """
    array W = [[0]]
    unit U(speed) {
        input I, J
        noise xi
        v' = speed
        u' = 0
        x' = I
        y' = sqrt(J) * xi
        event spike when v >= 1: v = 0, u = u/2
        init u = 1
    }
    population A[1] on W = U(speed = 1 - mod(node, 2))
    couple A -> A over W: I += pre.u * pre.spike
    couple A -> A over W: J += pre.spike(t - 0.123)
    """
    model = popc.loads(text).with_params(W=sparse.kron(sparse.eye(3000), [[0, 0], [2, 0]]))
    run = model.exact.simulate(3.5, dt=0.07, every=3.5, seed=1).isel(t=-1, node=slice(1, None, 2))
    assert run["mean(A.x)"].values == pytest.approx(2 * 1.75)
    assert run["mean(A.y)"].var() == pytest.approx(2 * 3, rel=0.08)


@pytest.mark.parametrize(("rate", "share"), [("I", "1/degree"), ("I/degree", "1")])
def test_a_coupling_divided_by_the_degree_is_off_in_an_uncoupled_history(rate, share):
    model = popc.loads(f"""
        array W = ring(3, 1)
        unit U {{
            input I, degree
            x' = {rate}
        }}
        population A[1] on W = U
        couple A -> A over W: degree += 1
        couple A -> A over W: I += (1 + pre.x(t - 2)) * {share}
    """)
    run = model.exact.simulate(1, history="uncoupled")
    assert run["mean(A.x)"][-1].values == pytest.approx([1, 1, 1])


@pytest.mark.parametrize("name", ["noisy", "graph"])
def test_threads_chunks_records_and_resuming_change_no_bit(name, request, monkeypatch, tmp_path):
    model, (time, dt) = request.getfixturevalue(name), (2, 0.01) if name == "noisy" else (20, 0.1)
    run = partial(model.exact.simulate, dt=dt, seed=3, units=40, history="uncoupled")
    whole = run(time, every=10 * dt, threads=1)
    popc.save(run(0.45 * time, every=10 * dt), tmp_path / "run.nc")
    monkeypatch.setattr(threads, "UNITS_PER_THREAD", 100)
    monkeypatch.setattr(simulate, "_UNIT_STEPS_PER_CHUNK", 10**5)
    assert run(time, every=10 * dt, threads=2).equals(whole)
    state = "A.th" if name == "noisy" else "A.v"
    assert (run(time, every=7 * dt)[state][-1] == whole[state][-1]).all()
    firsts = steps_taken(monkeypatch)
    assert popc.resume(tmp_path / "run.nc", time).equals(whole)
    assert firsts[0] == 90


@pytest.mark.parametrize(
    ("coupling", "message"),
    [
        ("pre.spike * tanh(pre.v - v)", "is no plain multiple of the rate mean\\(A.spike\\)"),
        ("pre.spike^2", "is no plain multiple of the rate mean\\(A.spike\\)"),
    ],
)
def test_a_rate_that_no_edge_can_carry_is_refused(coupling, message):
    with pytest.raises(popc.ModelError, match=message):
        popc.loads(f"{GRAPH}couple A -> A over W: I += {coupling}").exact.simulate(1)
