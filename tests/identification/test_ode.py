"""The fitted ODE, against the plants that made its data."""

import gymnasium
import numpy as np
import pytest
import torch
from helpers import ROOT, python
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from torch import nn

import sirl_torch as sirl
from sirl_torch.identification.linear.trim import trim_of_log, trim_of_model
from sirl_torch.identification.ode.model import prediction_error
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


def fitted(data, model=None):
    return sirl.FittedODE(2, 1).fit(PENDULUM, sirl.Steps.of(data, (0,)), model)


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
    ode, steps = fitted(data), sirl.Steps.of(data, (0,))
    assert worst_miss(unpack(pack(ode), "model")) < 1e-3
    assert prediction_error(steps, ode.predicted(steps), PENDULUM.region.scale) < 1e-4


def test_noise_that_is_fed_back_does_not_bias_the_input_gain():
    ode = fitted(logged(pendulum, [3, 0], 1500, noise=0.05, gain=3.0, size=5))
    x = torch.tensor([[torch.pi, 0]]).double()
    assert (ode(x, x.new_ones(1)) - ode(x, x.new_zeros(1)))[0, 1] == pytest.approx(1, abs=0.05)


def test_the_uncertainty_grows_away_from_the_data():
    ode = fitted(logged(pendulum, [3, 0], noise=0.02, size=1))
    x, u = torch.tensor([[3.1, 0.2], [1.0, 6.0]]).double(), torch.zeros(1).double()
    near, far = ode.uncertainty(x, u)
    assert near < 0.1 < far
    assert ode.doubt(x, u).tolist() == [near, far]


class Physics(nn.Module):
    def __init__(self):
        super().__init__()
        self.gravity, self.gain = nn.Parameter(torch.tensor(3.0)), nn.Parameter(torch.tensor(0.3))

    def forward(self, x, u):
        pull = self.gravity * x[..., 0].sin() - 0.05 * x[..., 1]
        return torch.stack([x[..., 1], pull + self.gain * u[..., 0]], -1)


def test_a_module_of_ones_own_gets_its_parameters_on_a_copy():
    module = Physics()
    ode = fitted(logged(pendulum, [3, 0], noise=0.01), module)
    assert [p.item() for p in ode.module.parameters()] == pytest.approx([10, 1], rel=0.02)
    assert module.gravity == 3
    stored = unpack(pack(ode), "model", sirl.FittedODE.around(module, 2, 1))
    assert stored.module.gravity == ode.module.gravity


def test_the_trim_is_found_far_from_the_set_point():
    steps = sirl.Steps.of(logged(lambda t, x, u: pendulum(t, x, u - 0.7), [3, 0]), (0,))
    model = sirl.SparseTerms().fit_with_drift(steps, (0,))
    estimate = trim_of_model(PENDULUM, model, steps.usual_rate, torch.tensor([2.5]))
    assert estimate.trim.item() == pytest.approx(0.7, abs=0.01)
    assert estimate.is_improvement


@pytest.mark.parametrize(
    ("load", "is_distinct", "is_allowed"),
    [(0.0, False, True), (0.7, True, True), (1.5, True, False)],
)
def test_a_log_tells_whether_its_trim_is_distinct_and_allowed(load, is_distinct, is_allowed):
    data = logged(lambda t, x, u: [x[1], -x[0] - 0.5 * x[1] + u - load], [0, 0], noise=1e-3)
    problem = sirl.Problem(None, sirl.QuadraticCost([1, 1], [1]), input_limits=1)
    estimate = trim_of_log(problem, data)
    assert estimate.trim.item() == pytest.approx(load, abs=0.01)
    assert (estimate.is_distinct, estimate.is_allowed) == (is_distinct, is_allowed)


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


# A user's identifier, on a spring whose equilibrium is away from the origin.

A, B = np.array([[0, 1], [-2, -0.2]]), np.array([[0], [1.0]])
SPRING = sirl.Problem(
    None,
    sirl.QuadraticCost([1, 1], [1]),
    [[-1, 3], [-2, 2]],
    input_limits=[[-1, 5]],
    set_point=[1, 0],
    trim=[2],
)


class Affine(nn.Module):
    def __init__(self):
        super().__init__()
        self.matrix = nn.Parameter(torch.zeros(2, 3, dtype=torch.float64))

    def forward(self, x, u):
        return torch.cat([x, u], -1) @ self.matrix.T


class GaussNewton(sirl.Identifier):
    """It needs gradients, trains the same module every time, and skips the base's constructor."""

    def __init__(self):
        self.module, self.given = Affine(), []

    def fit(self, data, task):
        self.given.append(data)
        for _ in range(4):
            residuals = data.residuals(self.module)
            (gradient,) = torch.autograd.grad(residuals.square().sum() / 2, self.module.matrix)
            regressor = torch.cat([data.midpoints(None), data.inputs], -1)
            self.module.matrix.data -= gradient @ (regressor.T @ regressor).inverse()
        return self.module


def spring_log(noise=0.0):
    data = logged(lambda t, x, u: A @ x + B[:, 0] * u, [0, 0], noise=noise, size=1)
    return data.shifted(SPRING.set_point, SPRING.trim)


def assert_is_the_spring(ode):
    assert ode.module.matrix.detach().numpy() == pytest.approx(np.hstack([A, B]), abs=0.01)


@pytest.mark.parametrize("folds", [2, 4, 6])
def test_an_identifier_of_ones_own_is_used_stored_and_loaded(folds, tmp_path):
    identifier, data = GaussNewton(), spring_log(noise=1e-4)
    identifier.folds = folds
    record = sirl.RunFolder(tmp_path, figures=False)
    result = sirl.fit(SPRING, data, model=identifier, rounds=1, callbacks=[record])
    assert result.ok
    assert_is_the_spring(result.model)

    everything, *without_a_fold = identifier.given[-1 - folds :]
    assert everything.before[0].tolist() == pytest.approx(data.states[0].tolist())
    assert sum(everything.size - part.size for part in without_a_fold) == everything.size
    x, u = SPRING.region.points(5), SPRING.trim + 1
    assert result.model.uncertainty(x, u).min() > 0

    loaded = sirl.load(tmp_path, model=Affine()).model
    assert loaded(x, u).equal(result.model(x, u))
    assert loaded.uncertainty(x, u).equal(result.model.uncertainty(x, u))
    assert sirl.load(tmp_path).model is None
    with pytest.raises(sirl.InputError, match="give a module"):
        sirl.load(tmp_path, model=identifier)


class SpringRig(gymnasium.Env):
    dt = 0.1
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = gymnasium.spaces.Box(-1, 5, (1,), np.float64)
    transition = expm(dt * np.block([[A, B], [np.zeros((1, 3))]]))[:2]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.age = self.np_random.uniform([1.8, 0.8], [2.2, 1.2]), 0
        return self.x, {}

    def step(self, action):
        self.x, self.age = self.transition @ np.append(self.x, action), self.age + 1
        return self.x, 0.0, False, self.age == 70, {}


def test_an_identifier_of_ones_own_learns_on_a_rig(tmp_path):
    record = sirl.RunFolder(tmp_path, figures=False)
    result = sirl.learn_environment(
        SpringRig(),
        SPRING,
        steps=300,
        networks="quadratic",
        model=GaussNewton(),
        callbacks=[record],
    )
    assert result.ok
    assert "returned" in [trial["outcome"] for trial in result.evidence["trials"]]
    assert_is_the_spring(sirl.load(tmp_path, model=Affine()).model)


@pytest.mark.parametrize(
    ("returned", "text"),
    [(None, "returned NoneType"), (nn.Bilinear(2, 1, 3), "expected a tensor of shape")],
)
def test_an_identifier_that_returns_no_model_is_named(returned, text):
    class Wrong(sirl.Identifier):
        def fit(self, data, task):
            return returned

    with pytest.raises(sirl.InputError, match=f"Wrong.fit.*{text}"):
        sirl.fit(SPRING, spring_log(), model=Wrong())


def test_a_subclass_of_a_built_in_identifier_has_its_fit_called():
    class Replaced(sirl.SparseTerms):
        def fit(self, data, task):
            return Physics()

    assert isinstance(fitted(logged(pendulum, [3, 0], rows=50), Replaced()).module, Physics)


def test_the_settings_of_the_built_in_identifiers_act():
    data = logged(pendulum, [3, 6], rows=200)
    one_term = fitted(data, sirl.SparseTerms(most_terms=1, folds=2))
    assert len(one_term.members) == 3
    assert worst_miss(one_term) > 1 > 100 * worst_miss(fitted(data, sirl.SparseTerms()))
    one_step = fitted(data, sirl.ModuleFit(Physics(), passes=1, iterations=1))
    assert worst_miss(one_step) > 1 > 100 * worst_miss(fitted(data, sirl.ModuleFit(Physics())))
    with pytest.raises(sirl.InputError, match="folds"):
        sirl.SparseTerms(folds=1)


@pytest.mark.slow
def test_the_example_of_a_neural_ode():
    assert "error of dx/dt" in python(ROOT / "examples/own_identifier.py")


class Tiny(nn.Module):
    """The pendulum, by parameters that lie fourteen orders of magnitude apart."""

    def __init__(self):
        super().__init__()
        self.values = nn.Parameter(torch.tensor([4e-9, 2e5, 0.0], dtype=torch.float64))
        self.unused = nn.Parameter(torch.ones(2))

    def forward(self, x, u):
        length, inertia, damping = self.values
        pull = 1e-8 / length * x[..., 0].sin() - 1e3 * damping * x[..., 1]
        return torch.stack([x[..., 1], pull + 1e5 / inertia * u[..., 0]], -1)


def test_parameters_are_fitted_whatever_their_sizes():
    ode = fitted(logged(pendulum, [3, 0], rows=200), Tiny())
    assert ode.module.values.tolist() == pytest.approx([1e-9, 1e5, 5e-5], rel=1e-3)


def test_the_search_for_terms_is_refused_on_many_states():
    many = sirl.Problem(sirl.LinearPlant(-np.eye(30), np.ones((30, 1))))
    with pytest.raises(sirl.InputError, match="30 states"):
        sirl.fit(many, model="ode")
