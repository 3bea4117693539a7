"""The fitted ODE, against the plants that made its data."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from torch import nn

import sirl_torch as sirl
from sirl_torch.identification.ode.collocation import Steps
from sirl_torch.identification.ode.model import FittedODE, prediction_error
from sirl_torch.identification.ode.trim import resting_input
from sirl_torch.nn.storage import pack, unpack

PENDULUM = sirl.make_problem("weak_pendulum")


def logged(rate, start, rows=500, noise=0.0, gain=0.0, size=2.5):
    """Steps of 40 ms under random inputs, and any feedback of the noisy speed."""
    random, x, states, inputs, level = np.random.default_rng(0), np.array(start, float), [], [], 0
    for _ in range(rows):
        states.append(x + noise * random.normal(size=len(x)))
        level = size * random.uniform(-1, 1) if random.random() < 0.1 else level
        inputs.append(level - gain * states[-1][-1])
        x = solve_ivp(rate, (0, 0.04), x, args=(inputs[-1],), rtol=1e-8, atol=1e-10).y[:, -1]
    return sirl.Trajectories(0.04 * np.arange(rows), np.array(states), inputs)


def pendulum(t, x, u):
    return [x[1], 10 * np.sin(x[0]) - 0.05 * x[1] + u]


def fitted(data, own=None):
    return FittedODE(2, 1).fit(PENDULUM, Steps.of(data, (0,)), own)


def worst_miss(ode):
    x = PENDULUM.region.points(100)
    u = torch.linspace(-2.5, 2.5, len(x)).double()[:, None]
    return (ode(x, u) - PENDULUM.plant(x, u)).abs().max().item()


def test_a_speed_that_is_clipped_does_not_spoil_the_model():
    random = np.random.default_rng(0)
    x, u = random.uniform([-3, -7], [3, 7], (200, 2)), random.uniform(-2.5, 2.5, 200)
    ends = [
        solve_ivp(pendulum, (0, 0.04), a, args=(b,), rtol=1e-9).y[:, -1]
        for a, b in zip(x, u, strict=True)
    ]
    states = np.stack([x, np.clip(ends, [-9, -6.5], [9, 6.5])], 1).reshape(-1, 2)
    data = sirl.Trajectories([0, 0.04] * 200, states, u.repeat(2), episodes=np.arange(400) // 2)
    assert worst_miss(fitted(data)) < 1e-2


def test_a_pendulum_is_found_from_wrapped_angles_and_stored():
    data = logged(pendulum, [3, 6])
    data.states = PENDULUM.region.wrap(data.states)
    ode, steps = fitted(data), Steps.of(data, (0,))
    assert worst_miss(unpack(pack(ode), "model")) < 1e-3
    assert prediction_error(steps, ode.predicted(steps), PENDULUM.region.scale) < 1e-4


def test_noise_that_is_fed_back_does_not_bias_the_input_gain():
    ode = fitted(logged(pendulum, [3, 0], 1500, noise=0.05, gain=3.0, size=5))
    x = torch.tensor([[torch.pi, 0]]).double()
    assert (ode(x, x.new_ones(1)) - ode(x, x.new_zeros(1)))[0, 1] == pytest.approx(1, abs=0.05)


def test_the_doubt_grows_away_from_the_data():
    ode = fitted(logged(pendulum, [3, 0], noise=0.02, size=1))
    near, far = ode.doubt(torch.tensor([[3.1, 0.2], [1.0, 6.0]]).double(), torch.zeros(1).double())
    assert near < 0.1 < far


class Physics(nn.Module):
    def __init__(self):
        super().__init__()
        self.gravity, self.gain = nn.Parameter(torch.tensor(3.0)), nn.Parameter(torch.tensor(0.3))

    def forward(self, x, u):
        pull = self.gravity * x[..., 0].sin() - 0.05 * x[..., 1]
        return torch.stack([x[..., 1], pull + self.gain * u[..., 0]], -1)


@torch.no_grad()
def test_a_module_of_ones_own_gets_its_parameters_on_a_copy():
    own = Physics()
    ode = fitted(logged(pendulum, [3, 0], noise=0.01), own)
    assert [p.item() for p in ode.module.parameters()] == pytest.approx([10, 1], rel=0.02)
    assert own.gravity == 3
    stored = unpack(pack(ode), "model", FittedODE.around(own, 2, 1))
    assert stored.module.gravity == ode.module.gravity


def test_the_trim_is_found_far_from_the_set_point():
    data = logged(lambda t, x, u: pendulum(t, x, u - 0.7), [3, 0])
    assert resting_input(Steps.of(data, (0,)), (0,)).item() == pytest.approx(0.7, abs=0.01)


def hardening(t, x, u):
    return [x[1], -x[0] - 0.3 * x[0] ** 3 - 0.5 * x[1] + u]


def test_a_log_gives_a_controller_that_says_it_was_not_tried(tmp_path):
    problem, data = sirl.Problem(None, sirl.QuadraticCost([1, 1], [1])), logged(hardening, [0, 0])
    record = sirl.RunFolder(tmp_path, figures=False)
    sirl.fit(problem, data, networks="polynomial", model="ode", rounds=1, callbacks=[record])
    result = sirl.load(tmp_path)
    assert (result.verdict, "not tried on the plant" in result.reason) == ("suboptimal", True)
    assert "fitted model, an ODE" in result.method
    assert "stable" not in result.evidence
    x = torch.tensor([1.0, 0.5]).double()
    assert result.model(x, x[:1]).tolist() == pytest.approx(hardening(0, [1, 0.5], 1), rel=0.01)


def test_a_log_that_hides_a_state_is_no_success():
    data = logged(
        lambda t, x, u: [x[1], x[2] - x[0] - 0.2 * x[1], 2 * (u - x[2]) - 6 * x[1]], [0] * 3
    )
    data = sirl.Trajectories(data.times, data.states[:, :2], data.inputs)
    problem = sirl.Problem(None, sirl.QuadraticCost([1, 1], [1]), trim=[0])
    result = sirl.fit(problem, data, model="ode", rounds=1)
    assert (result.verdict, "held-out" in result.reason) == ("under_excited", True)


def test_a_simulator_is_sampled_within_its_budget_and_tried_itself():
    plant = sirl.FormulaPlant(["x1**3"], [["1"]])
    result = sirl.fit(
        sirl.Problem(plant, region=[[-0.5, 0.5]]), networks="chebyshev", model="ode", duration=100
    )
    assert result.ok
    assert result.plant_seconds + result.verdict_seconds <= 100
    assert result.evidence["returning"] == 1
    assert result.actor([0.5]).item() == pytest.approx(-0.125 - (0.125**2 + 0.25) ** 0.5, rel=0.01)


@pytest.mark.parametrize(("model", "text"), [("odd", "ode"), (nn.Linear(2, 2), "forward")])
def test_a_wrong_model_is_refused_at_once(model, text):
    with pytest.raises(sirl.InputError, match=text):
        sirl.fit(PENDULUM, model=model)
