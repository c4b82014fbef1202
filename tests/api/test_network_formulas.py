"""What is printed and exported for networks and tables, against equations written by hand."""

import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp

import popc
from popc.compiler.report.document import as_latex, as_text
from popc.compiler.report.sections import describe
from support import compiled, needs, xppaut

W = np.array([[0, 0.8, -1.2], [-1, 0, 0], [0.6, -0.4, 0.5]])
L = np.array([[0, 1, 2], [0.5, 0, 0], [1.2, 0.8, 0]])
B, ROWS = [0.1, -0.2, 0.3], np.array([[-1, 0], [0, 0.1], [0, 0.2], [1.5, -0.4]])
NETWORK = f"""array W = {W.tolist()}, L = {L.tolist()}, b = {B}
    table f = {ROWS.tolist()}
    param G = 0.5, v = 2, late = 1
    unit U(a) {{
        input I
        2*x' = -x + a + f(x) + I
        init x = 1 - node
    }}
    population A[1] on W = U(a = b)
    g' = -g + mean(A.x) - A[1].x
    couple A -> A over W: I += G*pre.a*tanh(pre.x(t - late*L/v) - x)
    couple A -> A: I += g
    observe twice = 2*A.x"""
RING = """array W = ring(6, 1)
    param K = 0.3, tau = 2, j = 1
    unit U {
        input I
        x' = -j*x - x^3 - y + I
        y' = x - y
    }
    population A[1] on W = U
    couple A -> A over W: I += K*(pre.x(t - tau) - x)"""


def by_hand(x, g, past):
    """`past[i, j]` is the source j as the target i sees it."""
    inputs = 0.5 * (W * B * np.tanh(past - x[:, None])).sum(axis=1)
    return np.append((-x + B + np.interp(x, *ROWS.T) + inputs + g) / 2, -g + x.mean() - x[1])


def sections_of(text):
    return describe(compiled(popc.loads(text)).derivation)


def test_the_equations_have_indices_and_sums():
    text = " ".join(as_text(sections_of(NETWORK)).split())
    assert "2 * dx[i]/dt" in text and "dg/dt = -x[1] + mean_j(x[j]) - g" in text
    assert "sum_j(W[i,j]*b[j]*tanh(x[i] - x[j](t - L[i,j]*late/v)))" in text
    assert "twice[i] = 2*x[i]" in text and "f'(x[i])" in text
    # Nodes and edges differ, so the modes of W do not separate.
    assert "exp(-L[i,j]*late*λ/v)" in text and "eigenvalue" not in text


def test_the_equations_in_sympy():
    system = popc.loads(NETWORK).moments
    i, t, x = *sympy.symbols("i t"), sympy.Function("x")
    assert system.variables["mean(A.x)"] == x(i, t)
    rate = system.equations[0].rhs.subs({"M": 3, "G": 0.5, "v": 2, "late": 1, i: 2}).doit()
    arrays = {"W": W, "L": L, "b": np.array(B)}
    rate = rate.xreplace({e: arrays[e.base.name][e.indices] for e in rate.atoms(sympy.Indexed)})
    functions = {"x": lambda k, s: np.cos(k + s), "g": np.sin, "f": lambda u: np.interp(u, *ROWS.T)}
    expected = by_hand(np.cos(np.arange(3) + 1), np.sin(1), np.cos(np.arange(3) + 1 - L / 2))
    assert sympy.lambdify(t, rate, [functions, "numpy"])(1.0) / 2 == pytest.approx(expected[2])
    assert system.equilibrium == {}
    with pytest.raises(popc.ModelError, match="depends on its arrays"):
        _ = system.characteristic


def test_the_factors_of_alike_nodes_make_up_the_whole_determinant():
    section = sections_of(RING)[-1]
    assert "sum_k(W[i,k]*exp(-tau*λ)*δx[k])" in as_text([section])
    (equation,) = section.items[-1]
    factor = equation.right.replace(
        lambda node: node.func.__name__ == "Kept", lambda node: node.args[0]
    )
    root, ring = 0.3 + 0.7j, np.roll(np.eye(6), 1, 0) + np.roll(np.eye(6), -1, 0)
    given = {"λ": root, "K": 0.3, "tau": 2, "j": 1, "w": 2, "[mean(A.x)]": 0.4}
    factors = [
        complex(factor.doit().subs({x: (given | {"μ": mode})[x.name] for x in factor.free_symbols}))
        for mode in np.linalg.eigvalsh(ring)
    ]
    own = (root + 1 + 3 * 0.4**2 + 0.3 * 2) * np.eye(6) - 0.3 * np.exp(-2 * root) * ring
    whole = np.block([[own, np.eye(6)], [-np.eye(6), (root + 1) * np.eye(6)]])
    assert np.prod(factors) == pytest.approx(np.linalg.det(whole))


@needs("pdflatex")
def test_latex_takes_it(cli):
    Path("m.tex").write_text(as_latex("m", [*sections_of(NETWORK), *sections_of(RING)]))
    done = subprocess.run(["pdflatex", "-halt-on-error", "m.tex"], capture_output=True, timeout=120)
    assert done.returncode == 0, done.stdout[-600:]


@needs("xppaut")
def test_xppaut_runs_a_network_node_by_node(cli):
    text = popc.loads(NETWORK).with_params(late=0).moments.export("xpp", "m.ode", time=2)
    names = re.findall(r"^#   \w+ = (.*)", text, re.M)
    assert names[:4] == [*(f"mean(A({i}).x)" for i in range(3)), "g"] and "twice(2)" in names
    solved = solve_ivp(
        lambda _, u: by_hand(u[:3], u[3], u[:3]), (0, 2), [1, 0, -1, 0], rtol=1e-9, atol=1e-11
    )
    assert xppaut("m.ode")[-1, 1:5] == pytest.approx(solved.y[:, -1], abs=2e-4)


@needs("octave")
def test_octave_has_each_edges_delay(cli):
    with pytest.warns(popc.PopcWarning, match="delay"):
        popc.loads(NETWORK).moments.export("ddebiftool", "exported.m")
    script = (
        "exported; d = [0, par(sys_tau())];"
        "printf('%.17g ', sys_rhs(x0 + 0*d, par), sys_rhs(cos((1:4)' - d), par))"
    )
    done = subprocess.run(
        ["octave", "--no-gui", "--eval", script], capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    found = np.array(done.stdout.split("\n")[-1].split(), dtype=float)
    expected = by_hand(np.cos([1, 2, 3]), np.cos(4), np.cos([1, 2, 3] - L / 2))
    assert found == pytest.approx([0, 0, 0, 0, *expected], abs=1e-9)


def test_what_is_too_large_to_write_out_is_refused():
    long = popc.loads(NETWORK).with_params(f=(np.arange(500), np.arange(500) % 2))
    with pytest.raises(popc.ModelError, match=r"model:2:.*up to 200 rows, and this has 500"):
        long.moments.export("xpp")
    with pytest.raises(popc.ModelError, match=r"model:1:.*this has 40 and 1600"):
        popc.loads(RING).with_params(W=np.ones((40, 40))).moments.export("ddebiftool")
