"""The step that is written out for one system, against references and against the general one."""

import numpy as np
import pytest

import popc
from popc.runtime.field.runs import runge_kutta, stiffness
from popc.runtime.native import objects, passes

pytestmark = pytest.mark.skipif(
    not (objects.CAN_LINK and passes.CAN_OPTIMISE), reason="only the general step runs here"
)


@pytest.fixture
def written(monkeypatch):
    """The addresses of the steps that runs have asked for, which they do at their first review."""
    addresses, unrolled_step = [], runge_kutta.unrolled_step

    def noting(*arguments):
        addresses.append(unrolled_step(*arguments))
        return addresses[-1]

    monkeypatch.setattr(runge_kutta, "unrolled_step", noting)
    monkeypatch.setattr(stiffness, "_LEAST_UNROLLED", 0)
    return addresses


@pytest.mark.parametrize("tau", [0, 0.004, 0.7])
def test_a_driven_equation_with_a_delay_of_any_length(tau, written):
    # The drive makes sin t the solution. The start decays at any delay, since 2 > 1.
    drive = "cos(t) + 2*sin(t) + sin(t - tau)"
    text = (
        f"param tau = 1\nx' = -2*x - x(t - tau) + {drive}\ny' = x(t - tau) - sin(t - tau) + x - y"
    )
    run = popc.loads(text).with_params(tau=tau).moments.simulate(200, every=0.1, rtol=1e-9)
    late = run.sel(t=slice(100, None))
    t = late.t.values
    assert written and all(written)
    assert late["x"].values == pytest.approx(np.sin(t), abs=1e-8)
    assert late["y"].values == pytest.approx((np.sin(t) - np.cos(t)) / 2, abs=1e-8)


def test_it_differs_from_the_general_step_by_rounding(written, monkeypatch):
    reduced = popc.load("two_populations").with_init("A.x = 0", "B.x = 0.5").reduced
    unrolled = reduced.simulate(20, every=0.1, rtol=1e-10).to_dataarray().values
    monkeypatch.setattr(stiffness, "_LEAST_UNROLLED", np.inf)
    general = reduced.simulate(20, every=0.1, rtol=1e-10).to_dataarray().values
    assert len(written) == 1 and written[0]
    assert unrolled == pytest.approx(general, rel=1e-7, abs=1e-9)


def test_a_blow_up_is_still_reported(written):
    model = popc.loads("x' = x^2\ny' = cos(300*t)*x\ninit x = 0.1")
    with pytest.raises(popc.ComputationError, match=r"t = (10|9\.9999)"):
        model.moments.simulate(20)
    assert written and all(written)
