"""What the words of networks mean, and the graphs that they name."""

import numpy as np
import pytest

import popc
from popc.compiler.ir.nodes import Link
from popc.compiler.ir.queries import atoms_of
from popc.runtime.nodes.graphs import generated

pytestmark = pytest.mark.filterwarnings("ignore::popc.PopcWarning")

W = np.array([[0, 2, 0], [3, -1, 5], [0, 0, 0.0]])
L = np.array([[9, 1, 9], [2, 0, 4], [-9, 9, 9.0]])
B, X, VARIANCE = np.array([1, 2, 4.0]), np.array([0.5, -1, 2]), np.array([1, 4, 16.0])
HEAD = f"""
array W = {W.tolist()}, L = {L.tolist()}, b = {B.tolist()}, start = {X.tolist()}
param v = 2
unit U(a = 0) {{
    input I, J
    let S(u) = u - a
    x' = 0
    z' = I
    init x = start
}}
unit Many(a, centre) {{
    input I
    x' = 0
    z' = I
    init x ~ Normal(centre, a)
}}
population S[1] on W = U(a = b)
population P[9] on W = Many(a = b, centre = start)
population T[9] = Many(a = 1, centre = 7)
couple S -> S over W: J += 1
"""
# Each adds to z at a constant rate.
COUPLINGS = [
    ("S -> S over W", "pre.x", W @ X),
    (
        "S -> S over W",
        "L * pre.a - b + node",
        (W * (L * B - B[:, None] + np.arange(3)[:, None])).sum(1),
    ),
    ("S -> S over W", "mean(tanh(pre.x - x))", (W * np.tanh(X - X[:, None])).sum(axis=1)),
    (
        "S -> S over W",
        "pre.S(x) + S(pre.x) + pre.J",
        (W * (X[:, None] - B + X - B[:, None] + W.sum(1))).sum(1),
    ),
    ("P -> S over W", "var(pre.x(t - L/v)) * mean(P.x)", W @ VARIANCE * X),
    ("P -> P over W", "mean(sin(pre.x - L))", (W * np.sin(X - L) * np.exp(-VARIANCE / 2)).sum(1)),
    ("P -> S", "mean(pre.x^2) + mean(P[2].x) + S[0].a", X**2 + VARIANCE + X[2] + B[0]),
    ("T -> P", "mean(pre.x - b)", 7 - B),
    ("P -> T", "mean(b * pre.x) + var(pre.x)", (B * X).mean() + VARIANCE.mean() + X.var()),
    ("S -> T", "3 * pre.x + mean(b)", 3 * X.mean() + B.mean()),
]


@pytest.mark.parametrize(("pair", "value", "expected"), COUPLINGS)
def test_what_a_coupling_adds(pair, value, expected):
    run = popc.loads(f"{HEAD}couple {pair}: I += {value}").moments.simulate(1, every=1)
    assert run[f"mean({pair.split()[2]}.z)"][-1].values == pytest.approx(expected, abs=1e-9)


def test_an_observable_is_by_node_unless_it_averages():
    lines = "observe own = S.x^2, whole = mean(S.x^2), spread = var(S.x), one = var(P[1].x)"
    end = popc.loads(HEAD + lines).moments.simulate(1, every=1).isel(t=-1)
    assert end["own"].values == pytest.approx(X**2)
    found = [float(end[name]) for name in ("whole", "spread", "one")]
    assert found == pytest.approx([(X**2).mean(), X.var(), VARIANCE[1]])


def test_the_usual_couplings_cost_one_product_on_an_edge():
    value = "mean(sin(pre.x(t - L/v) - x - L)) * exp(-L/v) + pre.a * mean(tanh(pre.x(t - L)))"
    model = popc.loads(f"{HEAD}couple P -> P over W: I += {value}")
    drift = model._bound.compiled.derivation.network.population("P").variables[1].drift
    links = atoms_of(Link, drift)
    assert len(links) == 5 and all(each.linear for each in links)


def test_the_words_of_networks_are_names_elsewhere():
    model = popc.loads(
        "param array = 1, table = 2, on = 3, over = 4, node = 5, ring = 6\n"
        "array * x' = table + on + over + node + ring"
    )
    assert float(model.moments.simulate(1)["x"][-1]) == pytest.approx(20)


def test_a_delay_is_checked_on_the_edges_and_nowhere_else():
    model = popc.loads(f"{HEAD}couple S -> S over W: I += pre.x(t - L/v)")
    model.check()
    with pytest.raises(
        popc.ModelError, match=r"edge from node 2 to node 1 with L = -4 .*row 2, column 3"
    ):
        model.with_params(L=L * [1, 1, -1])
    with pytest.raises(popc.ModelError, match=r"has 2 rows .* and W has 3"):
        model.with_params(b=[1, 2])
    with pytest.raises(popc.ModelError, match="has to be a vector here"):
        model.with_params(b=W)


@pytest.mark.parametrize(("count", "radius"), [(7, 2), (6, 3), (4, 9), (5, 0), (1, 1)])
def test_a_ring(count, radius):
    gaps = np.abs(np.arange(count)[:, None] - np.arange(count))
    distances = np.minimum(gaps, count - gaps)
    expected = (distances > 0) & (distances <= radius)
    assert np.array_equal(generated("ring", count, radius).values.toarray(), expected)


def test_a_random_graph():
    matrix = generated("random_graph", 600, 0.1, 0).values.toarray()
    assert set(np.unique(matrix)) == {0, 1} and not matrix.diagonal().any()
    for degrees in (matrix.sum(axis=0), matrix.sum(axis=1)):
        assert (degrees.mean(), degrees.var()) == pytest.approx((59.9, 53.9), rel=0.15)
    assert (matrix.mean(), (matrix * matrix.T).mean()) == pytest.approx((0.1, 0.01), rel=0.05)
    assert not np.array_equal(matrix, generated("random_graph", 600, 0.1, 1).values.toarray())
    assert [generated("random_graph", 5, p, 0).values.nnz for p in (0, 1)] == [0, 20]
    with pytest.raises(popc.ModelError, match="probability must be from 0 to 1"):
        popc.loads(HEAD.replace(str(W.tolist()), "random_graph(3, 2, 0)")).check()


def test_delays_that_fit_the_edges_only_when_transposed():
    model = popc.load("whole_brain")
    one_way = np.roll(np.eye(3), 1, axis=1)
    model.with_params(W=one_way, L=one_way).check()
    with pytest.warns(popc.PopcWarning, match="L is 0 on 3 of the 3 edges of W"):
        model.with_params(W=one_way, L=one_way.T).check()


def test_the_remedies_for_an_array_where_a_number_belongs():
    with pytest.raises(popc.ArgumentError, match="L takes a file or a list"):
        popc.load("whole_brain").with_params(L="0")
    with pytest.raises(popc.ArgumentError, match="W is no number"):
        popc.load("whole_brain").moments.hopf({"W[0]": (0, 1)})


SINGLES = "array W = ring(3, 1)\nunit U {\n input I\n x' = I\n}\npopulation A[1] on W = U\n"


@pytest.mark.parametrize(
    ("coupling", "said"),
    [
        (" over W: I += -2*W*pre.x/3", "which this squares"),
        (" over W: I += A.x", "read at the target's node"),
        (": I += pre.x", "only to itself"),
    ],
)
def test_couplings_that_are_hardly_meant(coupling, said):
    with pytest.warns(popc.PopcWarning, match=said):
        popc.loads(f"{SINGLES}couple A -> A{coupling}")


@pytest.mark.parametrize(
    ("value", "said"),
    [
        ("pre.b", "as an argument"),
        ("pre.node", "as an argument"),
        ("sum(pre.x)", "sums by itself"),
        ("mean(A[:].x)", "average over all nodes"),
    ],
)
def test_the_remedies_for_other_notations(value, said):
    with pytest.raises(popc.ModelError, match=said):
        popc.loads(f"{SINGLES}array b = [1, 2, 3]\ncouple A -> A over W: I += {value}")
