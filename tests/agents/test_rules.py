import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

from agents.rules import RULES, Memory, Tuning, shrink


@given(y=st.floats(-50, 50), mu=st.floats(1, 500), cost=st.floats(0, 0.05), limit=st.floats(1, 30))
def test_shrink_is_the_proximal_operator(y, mu, cost, limit):
    best = minimize_scalar(
        lambda w: mu * cost * abs(w) + (w - y) ** 2 / 2,
        bounds=(-limit, limit),
        options={"xatol": 1e-9},
    )
    assert shrink(y, limit, Tuning(mu, cost)) == pytest.approx(best.x, abs=1e-5)


def test_droop_depends_on_the_voltage_alone():
    tuning = Tuning(mu=100, cost=0.02)
    for q_kvar in (-5, 0, 5):
        outputs = [
            RULES["droop"](v, q_kvar, 10, tuning, Memory()) for v in (0.8, 0.97, 1.005, 1.03)
        ]
        np.testing.assert_allclose(outputs, [10, 3.91, 0, -4.09])


def test_restart_drops_momentum_that_pushes_the_wrong_way():
    memory = Memory(updates=9, last_target_kvar=0.0)
    # The voltage is high, but momentum still raises q: y = 10 − 2.01, β = 3/4.
    assert RULES["apgd_restart"](1.01, 10, 99, Tuning(100), memory) == pytest.approx(1.75 * 7.99)
    assert RULES["apgd_restart"](1.01, 14, 99, Tuning(100), memory) == pytest.approx(14 - 2.01)
