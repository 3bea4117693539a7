"""Laws that read more than E and delta, keep a named state, or differ within a batch."""

import itertools
import math

import numpy as np
import pytest
import torch
from helpers import paper_networks, relative, tensor, weights_of
from torch import nn

import sirl_torch as sirl

LAG = sirl.Problem(sirl.LinearPlant([[-1]], [[1]]))
BENCHMARK = sirl.make_problem("benchmark")
SHORT = {"window": 0.05, "duration": 0.2, "verdict_duration": 1, "solver": sirl.Solver(steps=2)}
MOVING = {"initial_state": [0.5, 0.5], "exploration": lambda t: 2 * torch.sin(9 * t)}


class Integrals(sirl.TuningFlow):
    def initial_state(self, weights):
        return {"y": torch.zeros(1), "of the input": torch.zeros(1, 1)}

    def forward(self, t, weights, error, regressor, state, *, x, u):
        return 0 * weights, {"y": x, "of the input": u.unsqueeze(-1)}


@pytest.mark.parametrize(
    ("form", "engine", "wait", "tolerance"),
    [
        ("sliding", "eager", 0.1, 1e-7),
        ("sliding", "compiled", 0.1, 1e-7),
        ("held", "eager", 0, 2e-3),
    ],
)
def test_a_law_reads_the_state_and_the_input_and_its_state_is_logged(form, engine, wait, tolerance):
    """Under u = 1 the state is 1 - exp(-t). The sliding form waits for one window."""
    options = SHORT | {"window": 0.1, "duration": 0.3, "solver": sirl.Solver(steps=4)}
    step = {"exploration": lambda t: torch.ones_like(t), "engine": engine}
    history = sirl.learn(LAG, law=Integrals(form=form), **options, **step).history
    area = 0.3 - wait + math.exp(-0.3) - math.exp(-wait)
    assert history["law/y"][-1].item() == pytest.approx(area, abs=tolerance)
    assert history["law/of the input"].shape == (len(history["position"]), 1, 1)
    assert history["law/of the input"][-1].item() == pytest.approx(0.3 - wait)


@pytest.mark.parametrize("leading", [(), (2, 3)])
def test_the_present_networks_and_their_derivatives(leading):
    task = sirl.ProblemTask.of(LAG)
    critic, actor = (sirl.Critic(sirl.Formulas(1, ["x1**2"])), sirl.Actor(sirl.Polynomial(1, 1)))
    runs = torch.arange(1.0, 3).double().view(2, 1, 1) if leading else 1.0
    weights = (runs * tensor([2.0, -3.0])).expand(*leading, 2)
    p, k = weights.split(1, -1)
    x = torch.linspace(1, 2, math.prod(leading)).double().view(*leading, 1)
    networks = sirl.PresentNetworks(task.actor_critic(critic, actor), weights)
    torch.testing.assert_close(networks.value(x), (p * x**2)[..., 0])
    torch.testing.assert_close(networks.policy(x), k * x)
    torch.testing.assert_close(networks.dvalue_dx(x), 2 * p * x)
    torch.testing.assert_close(networks.dvalue_dw(x), torch.cat([x**2, 0 * x], -1))
    torch.testing.assert_close(networks.dpolicy_dw(x), torch.cat([0 * x, x], -1).unsqueeze(-2))


def test_stored_windows_are_evaluated_at_the_present_weights():
    """For V = p x^2 and mu = k x, E is the change of V plus the integral of x^2 - mu^2 + 2 mu u."""
    seen = []

    class Drifting(sirl.TuningFlow):
        def forward(self, t, weights, error, regressor, *, stored):
            seen.append((weights[0, 0], stored.error[0, 0, :, 0], stored.windows.select(0)))
            return torch.ones_like(weights)

    critic, actor = (sirl.Critic(sirl.Formulas(1, ["x1**2"])), sirl.Actor(sirl.Polynomial(1, 1)))
    law = Drifting(history_stack=sirl.HistoryStack(3))
    sirl.learn(LAG, law=law, networks=(critic, actor), initial_state=[1.0], **SHORT)
    (p, k), error, windows = seen[-1]
    x, u = windows.states[..., 0], windows.inputs[..., 0]
    integral = windows.integrate(x**2 - (k * x) ** 2 + 2 * k * x * u)
    assert k == pytest.approx(0.2) and error.abs().min() > 0
    torch.testing.assert_close(error, p * (x[:, -1] ** 2 - x[:, 0] ** 2) + integral)


def test_the_stack_drops_the_window_that_leaves_the_largest_determinant():
    generator = torch.Generator().manual_seed(0)
    for _ in range(20):
        rows = torch.randn(6, 3, generator=generator, dtype=torch.float64)
        others = [rows[list(kept)] for kept in itertools.combinations(range(6), 5)][::-1]
        best = np.argmax([np.linalg.det(each.T @ each) for each in others])
        assert sirl.HistoryStack().row_to_drop(rows[:, None]) == best


def test_concurrent_learning_resumes_with_its_stack_and_passes_gradients():
    options = (
        SHORT | MOVING | {"networks": paper_networks(), "law": sirl.ConcurrentLearning(rate=5)}
    )
    whole = sirl.learn(BENCHMARK, **options)
    half = sirl.learn(BENCHMARK, **options | {"duration": 0.1})
    assert (
        relative(weights_of(sirl.learn(BENCHMARK, **options, resume=half)), weights_of(whole)) == 0
    )

    def unrolled(rate):
        law = sirl.ConcurrentLearning(rate=rate)
        settings = {"window": 0.05, "duration": 0.1, "solver": sirl.Solver(steps=1), **MOVING}
        return sirl.unroll(BENCHMARK, law=law, networks=paper_networks(), **settings).weights.sum()

    assert torch.autograd.gradcheck(unrolled, [tensor(5.0).requires_grad_()])


class Shaped(sirl.TuningFlow):
    def __init__(self, power=1.0, leak=0.0, squash=torch.tanh, form=None):
        super().__init__(form=form)
        self.power, self.squash, self.rate = power, squash, 10.0
        self.leakage = nn.Linear(1, 1, bias=False).double()
        nn.init.constant_(self.leakage.weight, leak)

    def forward(self, t, weights, error, regressor):
        leak = self.leakage(torch.ones_like(error))
        push = error.sign() * self.squash(error.abs()) ** self.power
        return -self.rate * regressor * push - leak * weights


@pytest.mark.parametrize(
    ("laws", "engine"),
    [
        ([Shaped(1.0, 0.0), Shaped(1.5, 0.5)], "compiled"),
        ([Shaped(), Shaped(squash=torch.sqrt, power=3)], "eager"),
        ([Shaped(1.0, form="held"), Shaped(2.0, form="held")], "eager"),
        ([sirl.Gradient(rate=50, sigma=sigma) for sigma in (0, 0.5)], "eager"),
        ([sirl.LeastSquares(warm_up=n) for n in (0, 3)], "eager"),
    ],
)
def test_each_member_of_a_batch_has_its_own_law(laws, engine):
    options = SHORT | {"networks": paper_networks(), "exploration": MOVING["exploration"]}
    batch = sirl.learn_batch(BENCHMARK, laws=laws, engine=engine, **options)
    alone = [sirl.learn(BENCHMARK, law=law, engine="eager", **options) for law in laws]
    assert relative(weights_of(alone[0]), weights_of(alone[1])) > 1e-4
    for member, single in zip(batch, alone, strict=True):
        assert relative(weights_of(member), weights_of(single)) < 1e-10


def test_rates_replace_the_rate_of_ones_own_flow():
    options = SHORT | {"networks": paper_networks(), "exploration": MOVING["exploration"]}
    slow, usual = sirl.learn_batch(BENCHMARK, law=Shaped(), rates=[1e-9, 10], **options)
    assert (
        relative(weights_of(usual), weights_of(sirl.learn(BENCHMARK, law=Shaped(), **options)))
        < 1e-10
    )
    assert relative(weights_of(slow), tensor([1, 1, 1, 0.5, -0.5, -0.5, -0.5])) < 1e-9


@pytest.mark.parametrize("form", ["sliding", "held"])
def test_a_law_that_is_not_lipschitz_takes_the_given_steps(form):
    law = Shaped(power=0.4, form=form)
    law.rate = 300.0
    options = SHORT | MOVING | {"law": law, "networks": paper_networks(), "duration": 0.1}
    given = sirl.learn(BENCHMARK, **options)
    assert given.verdict != "diverged" and not given.notes
    (note,) = sirl.learn(BENCHMARK, **options | {"solver": None}).notes
    assert "solver.steps" in note


@pytest.mark.parametrize("name", ["y", "weights", "outside", "boost", "rate", "law/y", "count"])
def test_a_laws_state_may_have_any_name(name):
    class Counting(sirl.Law):
        def start(self, model, weights):
            return {name: torch.zeros_like(weights)}

        def update(self, model, weights, state, measured):
            return state[name], {name: state[name] - 1}

    result = sirl.learn(LAG, law=Counting(), **SHORT)
    assert weights_of(result).tolist() == [-3, -3]


def test_what_cannot_be_read_or_batched_is_refused():
    class Curious(sirl.TuningFlow):
        def forward(self, t, weights, error, regressor, *, plant):
            return weights

    with pytest.raises(sirl.InputError, match="asks for 'plant'"):
        sirl.learn(LAG, law=Curious(), **SHORT)
    with pytest.raises(sirl.InputError, match="several classes"):
        sirl.learn_batch(LAG, laws=[Shaped(), sirl.Gradient()], **SHORT)
    with pytest.raises(sirl.InputError, match="same form"):
        sirl.learn_batch(LAG, laws=[Shaped(), Shaped(form="held")], **SHORT)
