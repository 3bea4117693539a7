"""What a verdict tells its user: the starts that returned, the cost, and keys that the verb has."""

import re

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import sirl_torch as sirl

# dx/dt = x^3 + u, for which the LQR of the linearisation is u = -x.
CUBIC = sirl.FormulaPlant(["x1**3"], [["1"]])
COST = sirl.QuadraticCost([1], [1])


def cost_from(start, policy):
    def rates(t, y):
        u = policy(y[0])
        return [y[0] ** 3 + u, y[0] ** 2 + u**2]

    return solve_ivp(rates, (0, 30), [start, 0], rtol=1e-9).y[1, -1]


def test_the_cost_is_set_beside_the_linear_controllers():
    problem = sirl.Problem(CUBIC, COST, region=[[-0.9, 0.9]], state_names=["level"])
    result = sirl.fit(problem, networks=sirl.make_networks(problem, "polynomial", degree=6))
    learned = cost_from(0.9, lambda x: result.actor(torch.tensor([x])).item())
    ratio = learned / cost_from(0.9, np.negative)
    assert ratio < 0.9
    assert result.evidence["cost_over_linear"] == pytest.approx(ratio, rel=0.01)
    assert f"costs {result.evidence['cost_over_linear']:#.3g} times as much" in result.reason
    assert re.search(r"(\d+) of \1 starts returned, to within 0\.01\d* in level", result.reason)


def test_starts_that_the_linear_controller_loses_are_counted():
    problem = sirl.Problem(CUBIC, COST, region=[[-1.3, 1.3]])
    result = sirl.fit(problem, networks=sirl.make_networks(problem, "polynomial", degree=6))
    assert result.evidence["linear_returning"] == 0
    assert "the linear controller loses all 2 starts" in result.reason


def test_a_stop_beside_the_set_point_is_given_in_the_plants_units():
    """Under u = -x, the dead zone of 5 leaves the state at 5."""

    class DeadZone(sirl.Stage):
        def forward(self, signals, state):
            return signals._replace(u=torch.nn.functional.softshrink(signals.u, 5.0)), state

    plant = sirl.LinearPlant([[0.0]], [[1.0]])
    problem = sirl.Problem(plant, region=[[-50, 50]], stages=[DeadZone()])
    result = sirl.fit(problem)
    assert result.verdict == "suboptimal"
    assert "to within 5 in x1" in result.reason


def test_a_controller_with_integral_action_is_not_called_optimal():
    result = sirl.fit(sirl.make_problem("double_integrator", track=True), period=0.05)
    assert result.verdict == "suboptimal"
    assert "integral action" in result.reason


def test_advice_names_only_what_the_verb_can_be_given():
    problem = sirl.make_problem("sine_gain")
    silent = sirl.fit(problem, exploration=sirl.RandomSteps(amplitude=0.0))
    assert "exploration.amplitude" in silent.advice
    assert "episodes.length" not in silent.advice

    unreachable = sirl.fit(sirl.Problem(sirl.LinearPlant([[1.0, 0], [0, -1]], [[0], [1.0]])))
    assert unreachable.verdict == "not_stabilizing"
    assert "law=" not in unreachable.advice

    assessed = sirl.assess(problem, *sirl.fit(problem).networks)
    assert assessed.verdict == "suboptimal"
    assert not re.search("networks=|exploration|law=", assessed.advice)
