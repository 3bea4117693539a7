"""Laws that are modules."""

import math

import numpy as np
import pytest
import torch
from helpers import paper_networks, relative, tensor, weights_of
from torch import nn

import sirl_torch as sirl

BENCHMARK = sirl.make_problem("benchmark")
RUN = {"window": 0.025, "initial_state": [0.5, 0.5], "exploration": lambda t: 2 * torch.sin(9 * t)}
FIRST = tensor([1, 1, 1, 0.5, -0.5, -0.5, -0.5])


def learned(law, duration=0.5, networks=None, **options):
    networks = networks or paper_networks()
    return sirl.learn(
        BENCHMARK,
        law=law,
        networks=networks,
        duration=duration,
        verdict_duration=1,
        **RUN | options,
    )


class Papers(sirl.TuningFlow):
    def __init__(self, rate=100.0):
        super().__init__()
        self.gain = rate

    def forward(self, t, weights, error, regressor):
        return -self.gain * regressor * error / (1 + regressor.square().sum(-1, keepdim=True)) ** 2


class Clock(sirl.TuningFlow):
    """dW/dt = z and dz/dt = t, so that W has a closed form."""

    def initial_state(self, weights):
        return torch.zeros_like(weights)

    def forward(self, t, weights, error, regressor, state):
        return state, t * torch.ones_like(state)


@pytest.mark.parametrize("engine", ["eager", "compiled"])
def test_the_papers_law_in_one_line_is_the_built_in_one(engine):
    own, built_in = (
        learned(law, 0.2, engine=engine) for law in (Papers(2e3), sirl.Gradient(rate=2e3))
    )
    assert relative(weights_of(own), weights_of(built_in)) < 1e-10


@pytest.mark.parametrize(
    "options",
    [{"engine": "eager"}, {"engine": "compiled"}, {"solver": sirl.Solver(method="dopri5")}],
)
def test_a_law_has_the_time_and_a_state_also_across_a_resume(options):
    result = learned(Clock(), resume=learned(Clock(), 0.25, **options), **options)
    t, wait = 0.5, RUN["window"]
    moved = (t**3 - wait**3) / 6 - wait**2 * (t - wait) / 2
    torch.testing.assert_close(weights_of(result), FIRST + moved)


def test_a_law_has_them_in_a_live_loop_too():
    learner = sirl.LiveLearner(BENCHMARK, period=0.01, law=Clock())
    for k in range(56):
        learner.step(0.01 * k, [0.1, 0.2])
    assert learner.actor([1.0, 0.0])[0] == pytest.approx(0.5**3 / 6)


def test_gradients_reach_what_a_law_reads():
    def function(rate):
        options = {"networks": paper_networks(), "duration": 0.075, "solver": sirl.Solver(steps=2)}
        return sirl.unroll(BENCHMARK, law=Papers(rate.exp()), **options, **RUN).weights

    assert torch.autograd.gradcheck(function, [tensor(3.0).requires_grad_()])


def test_the_flow_on_a_plain_module_is_that_on_a_basis():
    class Plain(nn.Module):
        def __init__(self):
            super().__init__()
            self.weights = nn.Parameter(torch.ones(3))

        def forward(self, x):
            return x[..., [0, 0, 1]] * x[..., [0, 1, 1]] @ self.weights

    plain, basis = learned(Papers(), 0.2, (Plain(), paper_networks()[1])), learned(Papers(), 0.2)
    assert relative(weights_of(plain) - FIRST, weights_of(basis) - FIRST) < 1e-5
    assert relative(plain.history["regressor"], basis.history["regressor"]) < 1e-5


@pytest.mark.parametrize(("name", "preset"), [("benchmark", "mlp"), ("two_players", "quadratic")])
def test_a_slow_sliding_flow_is_the_held_one(name, preset):
    problem = sirl.make_problem(name)
    networks = sirl.make_networks(problem, preset, **{"hidden": [2]} if preset == "mlp" else {})
    options = {
        "networks": networks,
        "window": 0.01,
        "solver": sirl.Solver(steps=1),
        "initial_state": [0.5, 0.5],
        "exploration": sirl.Sinusoids(amplitude=1, frequencies=[1.0, 2.0] * 8),
    }

    def moved(form):
        law = sirl.Gradient(rate=1, form=form)
        first, last = (
            sirl.unroll(problem, law=law, duration=t, **options).weights for t in (0.01, 0.3)
        )
        return last - first

    with torch.no_grad():
        assert relative(moved("sliding"), moved("held")) < 0.1


def test_an_overridden_method_is_never_ignored():
    class Stepwise(sirl.Gradient):
        def update(self, model, weights, state, measured):
            return weights / 2, state

    class Flowing(sirl.Gradient):
        def forward(self, t, weights, error, regressor):
            return -self.rate * weights

    torch.testing.assert_close(weights_of(learned(Stepwise(), 0.1)), FIRST / 16)
    for form, seconds in (("sliding", 0.075), ("held", 0.1)):
        result = learned(Flowing(rate=2, form=form), 0.1)
        torch.testing.assert_close(weights_of(result), FIRST * math.exp(-2 * seconds))
    with pytest.raises(sirl.InputError, match="your update"):
        learned(Stepwise(form="sliding"))


def test_a_law_from_a_yaml_file(sirl, tmp_path):
    (tmp_path / "law").mkdir()
    (tmp_path / "law/own.yaml").write_text("_target_: own_flows.Decay")
    code = "class Decay(sirl_torch.TuningFlow):\n  def forward(self, t, w, e, delta): return -w"
    (tmp_path / "own_flows.py").write_text(f"import sirl_torch\n{code}")
    done = sirl("--config-dir", tmp_path, "law=own", "duration=1.025", "figures=false")
    assert f"V(x) = {math.exp(-1):.5g}*x1^2" in done.out


def critic_weight_under_a_load(**modification):
    """With no exploration, the law takes a load's slow decay for the plant's. V is 0.41 x^2."""
    problem = sirl.Problem(sirl.LinearPlant([[-1]], [[1]]))
    networks = sirl.make_networks(problem, "quadratic", critic_weights=[0.4], actor_weights=[-0.4])
    law, quiet = sirl.Gradient(rate=2, **modification), sirl.RandomSteps(amplitude=0)
    learner = sirl.LiveLearner(problem, period=0.05, networks=networks, law=law, exploration=quiet)
    x, random = np.array([1.5]), np.random.default_rng(0)
    for t in np.arange(0, 60, 0.05):
        u = learner.step(t, x + 1e-3 * random.normal())
        x = x + 0.05 * (u - x + 2.1 * math.exp(-t / 100))
    return learner.critic([1.0])


@pytest.mark.parametrize(
    "modification", [{"sigma": 0.1}, {"e_modification": 0.3}, {"projection": 0.8}]
)
def test_each_modification_stops_the_drift(modification):
    assert (
        abs(critic_weight_under_a_load(**modification)) < 0.8 < 1.5 < critic_weight_under_a_load()
    )


def test_a_modification_leaves_the_solution_unless_it_leaks():
    best = {"networks": paper_networks([0.5, 0, 1], [0, 0, -1, -2]), "engine": "compiled"}
    errors = [
        learned(sirl.Gradient(rate=100, **options), **best).policy_error
        for options in ({"e_modification": 2}, {"projection": 3}, {"sigma": 0.5})
    ]
    assert max(errors[:2]) < 1e-3 * errors[2]
