"""Dead time, a hidden state and rest, on each route on data, against the true plant."""

import numpy as np
import pytest
import torch
from scipy.linalg import expm
from scipy.optimize import fsolve
from scipy.signal import lfilter, lsim

import sirl_torch as sirl
from sirl_torch.algorithms.algorithm import FitOptions
from sirl_torch.checks.evidence import Evidence
from sirl_torch.checks.on_data import measure_on_data
from sirl_torch.checks.on_model import ModelTests, Trial
from sirl_torch.checks.stability import Stability
from sirl_torch.checks.verdict import judge
from sirl_torch.identification.learning.surrogate import Surrogate

PERIOD = 0.02
STIFFNESS, DAMPING, TORQUE = 6.0, 0.4, 3.0
COST = sirl.QuadraticCost([1, 1], [1])


def pendulum(x, u):
    """Zero is upright."""
    return np.array([x[1], STIFFNESS * np.sin(x[0]) - DAMPING * x[1] + TORQUE * u])


def loaded(x, u):
    """The same with its zero 1 rad from upright, where an input must hold it."""
    return pendulum((x[0] + 1, x[1]), u)


HOLDING = -STIFFNESS * np.sin(1.0) / TORQUE


def stepped(rate, x, u):
    half_way = x + PERIOD / 2 * rate(x, u)
    ahead = x + PERIOD * (2 * rate(half_way, u) - rate(x, u))
    return x + PERIOD / 6 * (rate(x, u) + 4 * rate(half_way, u) + rate(ahead, u))


def recorded(rate, *, late=0, lag=0.0, gain=(5, 1), push=4.0, episodes=4, rows=250, noise=1e-3):
    """Under noisy feedback and random steps, which act `late` samples late and through a lag."""
    random = np.random.default_rng(0)
    readings, inputs = [], []
    for _ in range(episodes):
        x, acting, waiting = random.uniform(-0.5, 0.5, 2), 0.0, [0.0] * late
        for step in random.uniform(-push, push, rows // 10).repeat(10):
            readings.append(x + noise * random.normal(size=2))
            inputs.append(step - readings[-1] @ gain)
            waiting.append(inputs[-1])
            acting = lag * acting + (1 - lag) * waiting.pop(0)
            x = stepped(rate, x, acting)
    times = PERIOD * np.arange(len(inputs))
    labels = np.arange(episodes).repeat(rows)
    return sirl.Trajectories(times, np.array(readings), inputs, episodes=labels)


def is_stable(gain, late):
    """Whether u = -gain x holds the linearised pendulum, when it acts `late` samples late."""
    step = expm(PERIOD * np.array([[0, 1, 0], [STIFFNESS, -DAMPING, TORQUE], [0, 0, 0]]))
    loop = np.eye(2 + late, k=1)
    loop[:2, :3] = step[:2]
    loop[-1, :2] = -np.ravel(gain)
    return np.abs(np.linalg.eigvals(loop)).max() < 1


def on_a_rig(data, gains, *, angles=()):
    """The tests of each gain on a rig's steps, and the verdict after a trial that returned."""
    region = sirl.Region([[-3, 3], [-6, 6]], angles=angles)
    task = sirl.ProblemTask.of(sirl.Problem(None, COST, region, trim=[0]), period=PERIOD)
    surrogate = Surrogate(task, FitOptions())
    surrogate.fit(sirl.Steps.of(data, angles))
    trials = ModelTests(0.0, trials=(Trial([0.0, 0.0], 1.0, 1.0, "returned"),))
    for gain in gains:
        row = torch.tensor([gain], dtype=torch.float64)
        controller = task.controller(lambda x, row=row: -x @ row.T)
        tests = measure_on_data(task, data, controller, surrogate.ode)
        yield tests, judge(Evidence(stability=Stability(True, -1.0), on_model=trials, data=tests))


@pytest.mark.parametrize("late", [0, 2])
def test_a_swing_in_short_episodes_shows_its_dead_time_and_nothing_else(late):
    data = recorded(pendulum, late=late, gain=(0, 0.1), episodes=6, rows=100)
    data.states[:, 0] = (data.states[:, 0] + np.pi) % (2 * np.pi) - np.pi
    gains = [(6, 2), (20, 13)]
    for gain, (tests, judgement) in zip(gains, on_a_rig(data, gains, angles=(0,)), strict=True):
        assert tests.dead_time == pytest.approx(late * PERIOD)
        assert not tests.hides_state
        assert tests.rest.distance < 0.01
        assert judgement.ok == (late == 0 or is_stable(gain, late))
        assert "data." not in judgement.advice
    assert judgement.ok == (late == 0)


def test_a_lag_of_the_actuator_is_a_hidden_state_on_a_rig():
    ((tests, judgement),) = on_a_rig(recorded(pendulum, lag=0.85, gain=(4, 2)), [(4, 2)])
    assert tests.hides_state
    assert "data." not in judgement.advice


@pytest.mark.slow
@pytest.mark.parametrize("model", ["ode", None])
@pytest.mark.parametrize("weight", [1.0, 1e-4])
def test_a_log_with_dead_time_is_a_success_only_if_the_loop_bears_it(model, weight):
    problem = sirl.Problem(None, sirl.QuadraticCost([1, 1], [weight]), [[-0.5, 0.5], [-1, 1]])
    result = sirl.fit(problem, recorded(pendulum, late=2), model=model, period=PERIOD)
    assert result.ok == is_stable(result.K.numpy(), 2) == (weight == 1)
    assert result.evidence["dead_time"] == pytest.approx(2 * PERIOD)
    assert "0.04 s late" in result.reason


@pytest.mark.slow
@pytest.mark.parametrize("model", ["ode", None])
def test_the_trim_holds_a_plant_that_was_logged_over_a_curved_travel(model):
    problem = sirl.Problem(None, COST, [[-0.4, 0.4], [-1, 1]])
    result = sirl.fit(problem, recorded(loaded, push=12, noise=5e-3), model=model)
    assert result.trim.item() == pytest.approx(HOLDING, rel=0.01)
    assert result.ok


class Loaded(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.stiffness = torch.nn.Parameter(torch.tensor(4.0))

    def forward(self, x, u):
        angle, speed = x.unbind(-1)
        turning = self.stiffness * (angle + 1).sin() - DAMPING * speed + TORQUE * u[..., 0]
        return torch.stack([speed, turning], -1)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["ode", Loaded(), None])
def test_a_wrong_trim_is_named_with_the_right_one_and_the_offset(model):
    problem = sirl.Problem(None, COST, [[-0.4, 0.4], [-1, 1]], trim=[HOLDING + 0.3])
    result = sirl.fit(problem, recorded(loaded, push=8), model=model)
    rest = fsolve(lambda x: loaded(x, result.controller(x).item()), [0.0, 0.0])

    assert result.verdict == "suboptimal"
    assert result.evidence["trim_by_data"] == pytest.approx([HOLDING], rel=0.01)
    assert result.evidence["offset_at_rest"] == pytest.approx(rest, abs=0.01)
    assert f"{result.evidence['offset_at_rest'][0]:+.3g} in x1" in result.reason
    assert ("track" in result.advice) == (model is None)
    if model is not None:
        drift = result.model(problem.set_point, problem.trim)
        assert drift.tolist() == pytest.approx([0, 0.3 * TORQUE], abs=0.03)


@pytest.mark.slow
def test_integral_action_leaves_no_offset_to_name():
    problem = sirl.Problem(None, COST, [[-0.4, 0.4], [-1, 1]], trim=[HOLDING + 0.3], track=True)
    result = sirl.fit(problem, recorded(loaded, push=8))
    assert result.ok
    assert result.evidence["steady_offset"] < 0.01
    assert "offset" not in result.reason


@pytest.mark.slow
@pytest.mark.parametrize(("gain", "returns"), [((5, 1), True), ((-1, 1), False)])
def test_a_poor_critic_says_nothing_against_the_controller(gain, returns):
    class Slanted(torch.nn.Linear):
        def forward(self, x):
            return super().forward(x.square())[..., 0]

    critic, actor = Slanted(2, 1, bias=False), torch.nn.Linear(2, 1, bias=False)
    critic.weight.data = torch.tensor([[-2.0, 1.0]])
    actor.weight.data = -torch.tensor([gain]).float()
    problem = sirl.Problem(None, COST, [[-0.5, 0.5], [-1.5, 1.5]], trim=[0])
    result = sirl.assess(problem, critic, actor, recorded(pendulum, push=8))
    assert result.verdict == ("suboptimal" if returns else "not_stabilizing")
    assert ("returns on a fitted ODE" in result.reason) == returns


@pytest.mark.parametrize("columns", ["states", pytest.param("outputs", marks=pytest.mark.slow)])
@pytest.mark.parametrize("limit", [0.5, 1.5])
def test_limits_that_cannot_hold_the_states_of_the_log_are_no_success(columns, limit):
    # dx/dt = x + u comes back only from |x| < limit, and the log reaches past 0.5 but not 1.
    random = np.random.default_rng(0)
    steps = random.uniform(-1, 1, 30).repeat(20)
    growth = np.exp(0.1)
    x = lfilter([0, growth - 1], [1, 2 * (growth - 1) - growth], steps)
    readings = {columns: x + 1e-3 * random.normal(size=len(x))}
    log = sirl.Trajectories(0.1 * np.arange(len(x)), inputs=steps - 2 * x, **readings)
    problem = sirl.Problem(None, sirl.QuadraticCost([1], [1]), input_limits=limit, trim=[0])
    assert sirl.fit(problem, log).ok == (np.abs(x).max() < limit) == (limit > 1)


@pytest.mark.parametrize("fastest", [6, 20])
def test_a_clean_log_under_sinusoids_is_a_success(fastest):
    t = np.linspace(0, 40, 1500)
    u = np.sin(np.outer(t, np.geomspace(0.4, fastest, 7)) + np.arange(7)).sum(1)
    _, _, x = lsim(([[0.0, 1], [-3, -1]], [[0], [2]], np.eye(2), [[0], [0]]), u, t)
    result = sirl.fit(sirl.Problem(None, COST), sirl.Trajectories(t, x, u, hold="linear"))
    assert result.verdict == "converged"


def test_the_trim_of_a_curved_log_of_outputs_is_that_at_the_set_point():
    random = np.random.default_rng(0)
    u = lfilter([0.3], [1, -0.7], random.uniform(-1, 3, 60).repeat(20))
    y = np.zeros(len(u))
    for k in range(len(u) - 1):
        y[k + 1] = y[k] + 0.1 * (u[k] - y[k] - 0.3 * y[k] ** 2)
    log = sirl.Trajectories(
        np.arange(len(u)), inputs=u, outputs=y + 0.003 * random.normal(size=len(u))
    )
    result = sirl.fit(sirl.Problem(None, sirl.QuadraticCost([1], [1]), set_point=[0.8]), log)
    assert result.ok
    assert result.trim.item() == pytest.approx(0.8 + 0.3 * 0.8**2, abs=0.02)
