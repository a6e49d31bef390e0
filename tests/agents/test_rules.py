import ast
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

from agents.control import Control
from agents.inverter import InverterState
from agents.parts.controller import Controller
from agents.rules import BUILT_IN, Feedback
from agents.rules.proximal import Momentum, apgd_guarded, apgd_restart, droop, shrink
from agents.standard import Standard


@given(y=st.floats(-50, 50), mu=st.floats(1, 500), cost=st.floats(0, 0.05), limit=st.floats(1, 30))
def test_shrink_is_the_proximal_operator(y, mu, cost, limit):
    best = minimize_scalar(
        lambda w: mu * cost * abs(w) + (w - y) ** 2 / 2,
        bounds=(-limit, limit),
        options={"xatol": 1e-9},
    )
    inverter = Controller(mu=mu, cost=cost, limit_kvar=limit)
    assert shrink(y, inverter) == pytest.approx(best.x, abs=1e-5)


def test_droop_depends_on_the_voltage_alone():
    for q_kvar in (-5, 0, 5):
        inverter = Controller(mu=100, cost=0.02, limit_kvar=10, q_kvar=q_kvar)
        outputs = [droop(v, inverter) for v in (0.8, 0.97, 1.005, 1.03)]
        np.testing.assert_allclose(outputs, [10, 3.91, 0, -4.09])


@pytest.mark.parametrize(("rule", "first"), [(apgd_restart, 1.75 * 7.99), (apgd_guarded, 7.99)])
def test_a_restart_drops_momentum_that_pushes_the_wrong_way(rule, first):
    # The voltage is high, but momentum would still raise q: y = 10 − 2.01, β = 3/4.
    inverter = Controller(mu=100, limit_kvar=99, q_kvar=10)
    (momentum := Momentum(inverter)).updates = 9
    assert rule(1.01, inverter, momentum) == pytest.approx(first)
    inverter.q_kvar = 14
    assert rule(1.01, inverter, momentum) == pytest.approx(14 - 2.01)


@pytest.mark.parametrize("name", [n for n, r in BUILT_IN.items() if r.is_known and not r.talks])
def test_a_law_does_what_its_declared_feedback_says(name):
    """Otherwise it would inherit a proof that is not about it. Rules that talk need links, and
    test_coordination.py has them."""
    rule, inverter = BUILT_IN[name], InverterState()
    settings = Standard(response_time=0, **dict.fromkeys(rule.needs, 0.9))
    Control(100, 60, 100, rule, 200, 0, 1, settings).load(inverter)
    controller, curve = inverter.controller, settings.for_rule(rule).volt_var or [(1, 0)]
    controller.limit_kvar, controller.elapsed_s = 80, 1
    controller.available_kw = controller.cap_kw = 60
    voltages_pu, q_kvar = np.array([1.03, 1.05, 1.04]), []
    for voltage_pu in voltages_pu:
        controller.q_kvar = rule.decide(voltage_pu, controller)
        q_kvar.append(controller.q_kvar)

    steps = -200 * (voltages_pu**2 - 1)
    second = steps[0] + 1.25 * steps[1]  # β is 0, 1/4 and 2/5
    with_momentum = [steps[0], second, 1.4 * (second + steps[2]) - 0.4 * (steps[0] + steps[1])]
    expected = {
        Feedback.OFF: 0,
        Feedback.OPEN_LOOP: q_kvar[0],
        Feedback.CURVE: 100 * np.interp(voltages_pu, *np.transpose(curve)),
        Feedback.SLOPE: steps,
        Feedback.INTEGRATOR: steps.cumsum(),
        Feedback.DAMPED: steps.cumsum(),  # with no momentum given; test_damping.py gives it some
        Feedback.MOMENTUM: with_momentum,
        Feedback.RESTARTING: with_momentum,
    }
    np.testing.assert_allclose(q_kvar, expected[rule.feedback])


def names_tested(source):
    """The lines that compare with a rule's name, or keep a table of names to do so.

    Some names are also keys or plain words. Those count only in a comparison that speaks of a rule.
    """
    words = {"none", *Standard.__annotations__}
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Match):
            parts = [node.subject, *(case.pattern for case in node.cases)]
        elif isinstance(node, ast.Compare | ast.Set) or (
            isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.Sub)
        ):
            parts = [node]
        elif isinstance(node, ast.Tuple | ast.List | ast.Dict):
            items = node.keys if isinstance(node, ast.Dict) else node.elts
            if len({getattr(item, "value", None) for item in items} & BUILT_IN.keys()) < 2:
                continue
            parts = [node]
        else:
            continue
        texts = {getattr(x, "value", None) for part in parts for x in ast.walk(part)}
        names, code = texts & BUILT_IN.keys(), " ".join(map(ast.unparse, parts))
        if names - words or (names and re.search(r"\brules?\b(?![.'])", code)):
            yield node.lineno


@pytest.mark.parametrize(
    "source",
    [
        'unit.rule != "none"',
        'name == "pgd"',
        'rule in ("volt_var", "watt_var")',
        'loop.rules & {"volt_watt"}',
        'SLOW = ["pgd", "dpgd"]',
        'match unit.rule:\n  case "none": pass',
    ],
)
def test_a_test_of_a_name_is_noticed(source):
    assert list(names_tested(source))


def test_nothing_tests_the_name_of_a_rule():
    """Ask the rule's declaration instead. The replay only chooses the paper's rules."""
    root = Path(__file__).parents[2]
    paths = [path for top in ("agents", "cosim") for path in (root / top).rglob("*.py")]
    sources = {path: path.read_text("utf-8") for path in paths if "replay" not in path.parts[-2:]}
    assert len(sources) > 100
    assert not [f"{path}:{n}" for path, text in sources.items() for n in names_tested(text)]
