"""Plants from Gymnasium and python-control, and controllers that go back to the latter."""

import sys
from typing import ClassVar

import control
import gymnasium
import numpy as np
import pytest
import torch
from helpers import A3, B3, relative, riccati_gain
from scipy.linalg import solve_continuous_are
from scipy.signal import cont2discrete

import sirl_torch as sirl


class Cart(gymnasium.Env):
    """An unstable plant that ends its episode when it strays, and checks how it is driven."""

    A = np.array([[0.0, 1.0], [2.0, -0.5]])
    B = np.array([[0.0], [1.0]])
    dt = 0.02
    metadata: ClassVar = {}
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = gymnasium.spaces.Box(-4, 5, (1,), np.float32)
    steps = 0
    x = None

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(-0.2, 0.2, 2)
        return self.x, {}

    def step(self, action):
        assert self.action_space.contains(action)
        assert abs(self.x[0]) <= 0.5
        transition, gain, *_ = cont2discrete((self.A, self.B, np.eye(2), 0), self.dt)
        self.x = transition @ self.x + gain @ action
        self.steps = self.steps + 1
        return self.x, np.nan, abs(self.x[0]) > 0.5, False, {}


def test_an_environment_is_learned_within_its_rules():
    cart = Cart()
    result = sirl.learn_environment(cart, steps=1500)
    assert (result.verdict, result.method, cart.steps) == ("converged", "fit", 1500)
    assert relative(result.K, riccati_gain(cart.A, cart.B)) < 1e-2
    assert any("linear model" in note for note in result.notes)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 10))]
)
def test_the_inverted_pendulum_stays_up(seed):
    result = sirl.learn_environment("InvertedPendulum-v5", steps=1000, seed=seed)
    with gymnasium.make("InvertedPendulum-v5") as environment:
        x, _ = environment.reset(seed=100 + seed)
        for _ in range(1000):
            u = result.actor(torch.from_numpy(x)).detach().numpy()
            x, _, fell, _, _ = environment.step(u)
            assert not fell
    assert result.ok


@pytest.mark.parametrize(("name", "message"), [("CartPole-v1", "Box"), ("Nope-v0", "Nope")])
def test_unfit_environments_are_refused(name, message):
    with pytest.raises(sirl.InputError, match=message):
        sirl.learn_environment(name)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "gymnasium", None)
    with pytest.raises(sirl.MissingExtraError, match=r"\.\[gymnasium\]"):
        sirl.learn_environment("InvertedPendulum-v5")


def test_a_state_space_system_goes_in_and_comes_back():
    plant = control.ss(A3, B3, np.eye(3), 0)
    result = sirl.fit(sirl.Problem(sirl.from_control(plant)))
    parts = [plant, sirl.to_control(result, plant=plant)]
    loop = control.interconnect(parts, inplist=plant.input_labels, outlist=plant.output_labels)
    poles = control.lqr(plant, np.eye(3), 1)[2]
    np.testing.assert_allclose(np.sort_complex(loop.poles()), np.sort_complex(poles), atol=1e-6)


def test_a_nonlinear_system_goes_in_and_comes_back():
    plant = control.nlsys(lambda t, x, u, _: x**3 + u, states=1, inputs=1, outputs=1)
    result = sirl.fit(sirl.Problem(sirl.from_control(plant)), networks="chebyshev", episodes=100)
    parts = [plant, sirl.to_control(result, plant=plant)]
    loop = control.interconnect(parts, inplist=plant.input_labels, outlist=plant.output_labels)
    response = control.input_output_response(loop, np.linspace(0, 8, 20), 0, [1.0])
    assert abs(response.outputs[..., -1]) < 1e-2


def test_a_discrete_time_system_is_refused():
    with pytest.raises(sirl.InputError, match="discrete time"):
        sirl.from_control(control.ss(A3, B3, np.eye(3), 0, dt=0.1))


def test_a_controller_reads_the_states_back_from_the_outputs():
    plant = control.ss(A3, B3, [[0, 2, 0], [1, 0, 1], [0, 0, -1]], 0)
    result = sirl.fit(sirl.Problem(sirl.from_control(plant), state_names=["a.b", "c", "d"]))
    np.testing.assert_allclose(-sirl.to_control(result, plant=plant).D @ plant.C, result.K)
    assert sirl.to_control(result).input_labels[0] == "a_b"
    with pytest.raises(sirl.InputError, match="feedthrough"):
        sirl.to_control(result, plant=control.ss(A3, B3, np.eye(3), np.ones((3, 1))))


def test_a_wrapper_that_repeats_actions_lengthens_the_step():
    class Twice(gymnasium.Wrapper):
        def step(self, action):
            outcome = self.env.step(action)
            return outcome if outcome[2] else self.env.step(action)

    result = sirl.learn_environment(Twice(Cart()), steps=800)
    assert result.plant_seconds == pytest.approx(800 * 0.04, rel=0.01)
    assert result.P[0, 0] == pytest.approx(
        solve_continuous_are(Cart.A, Cart.B, np.eye(2), 1)[0, 0], rel=0.02
    )
