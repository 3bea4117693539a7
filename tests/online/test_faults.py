"""What an online run must not hide."""

import logging
import sys

import numpy as np
import pytest
import torch

import sirl_torch as sirl
from sirl_torch import load

BENCHMARK = sirl.make_problem("benchmark")
ADAPTIVE = sirl.Solver(method="dopri5")
SHORT = {"law": sirl.Gradient(rate=10), "window": 0.05, "duration": 0.2}


def test_gradients_under_an_adaptive_solver():
    def loss(size):
        def signal(t):
            return size * torch.cos(14 * t) + torch.sin(5 * t)

        run = sirl.unroll(
            BENCHMARK, exploration=signal, initial_state=[0.3, 0.4], solver=ADAPTIVE, **SHORT
        )
        return run.weights.sum()

    size = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(loss, size, eps=1e-3, atol=0, rtol=1e-3)


def test_a_plants_own_assertion_is_not_a_divergence():
    def dynamics(x, u):
        assert x.abs().max() < 3, "off the table"
        return 40 * x + u

    problem = sirl.Problem(sirl.BlackBoxPlant(dynamics, 1, 1))
    with pytest.raises(AssertionError, match="off the table"):
        sirl.learn(problem, initial_state=[1], solver=ADAPTIVE, **SHORT)


def test_unroll_says_when_it_diverges():
    with pytest.warns(UserWarning, match="diverged after"):
        sirl.unroll(sirl.make_problem("scalar_cubic"), initial_state=[30], **SHORT)


@pytest.mark.parametrize("leave", [torch.Tensor.numpy, torch.Tensor.tolist, np.asarray])
def test_a_table_outside_torch_is_not_compiled(leave):
    def dynamics(x, u):
        return u - x - torch.tensor(np.interp(leave(x), [-3, -2, 2, 3], [-9, 0, 0, 9]))

    with pytest.raises(sirl.InputError, match="outside torch"):
        sirl.learn(sirl.Problem(sirl.BlackBoxPlant(dynamics, 1, 1)), engine="compiled", **SHORT)


def test_without_torchs_private_parts_it_runs_eagerly(monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "sirl_torch._compiler.compiled", None)
    with caplog.at_level(logging.INFO, "sirl_torch"):
        assert sirl.learn(BENCHMARK, duration=0.5, window=0.025).engine == "eager"
    assert "lacks a part" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(("name", "seconds"), [("benchmark", 50), ("pendulum_upright", 10)])
def test_deep_networks_learn_online_from_random_weights(sirl, name, seconds):
    choices = "networks=mlp", "law=replay", f"problem={name}", f"duration={seconds}"
    assert sirl(*choices, "figures=false", "hydra.run.dir=out").status == 0
    assert load("out").policy_error < 1e-3


def test_the_live_learner_takes_deep_networks():
    problem = sirl.Problem(None, sirl.QuadraticCost([1], [1]))
    networks = sirl.make_networks(problem, "mlp", hidden=[3])
    learner = sirl.LiveLearner(problem, period=0.01, networks=networks)
    x = np.array([0.1])
    for k in range(1500):
        x = np.exp(0.01) * x + np.expm1(0.01) * learner.step(0.01 * k, x)
    assert learner.actor([0.1]) == pytest.approx(-0.1 * (1 + 2**0.5), rel=0.02)
