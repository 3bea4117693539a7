import numpy as np
import pytest
import torch
from helpers import A3, B3, NONLINEAR, paper_networks, riccati_gain, tensor
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import solve_continuous_are

import sirl_torch as sirl
from sirl_torch.core.windows import newton_cotes


@pytest.mark.parametrize("name", [*NONLINEAR, "power_system"])
@given(amplitude=st.floats(0, 5), feedback=st.floats(-2, 2), seed=st.integers(0, 99))
def test_the_residual_vanishes_at_the_optimum_under_any_input(name, amplitude, feedback, seed):
    problem = sirl.make_problem(name)
    data = sirl.collect(
        problem,
        policy=lambda x: feedback * x[..., : problem.n_inputs].sin(),
        exploration=sirl.Sinusoids(amplitude=amplitude, count=3, max_frequency=20),
        episodes=10,
        window=0.002,
        steps=4,
        seed=seed,
    )
    loss, best = sirl.BellmanLoss(problem, data), problem.optimum
    assert loss.residual(best.value, best.policy).abs().max() < 1e-5
    assert loss.residual(best.value, lambda x: best.policy(x) + x[..., :1]).abs().max() > 1e-2


@pytest.mark.parametrize("steps", range(1, 14))
def test_quadrature_integrates_polynomials(steps):
    t = torch.linspace(0, 1, steps + 1, dtype=torch.float64)
    for power in range(2 if steps == 1 else 4):
        assert (newton_cotes(steps) @ t**power).item() == pytest.approx(1 / (power + 1))


def test_on_samples_the_residual_is_exact_for_the_bilinear_model():
    step, random = 0.3, np.random.default_rng(0)
    u, x = random.normal(size=(60, 1)), np.zeros((60, 3))
    for k in range(59):
        right = x[k] + step * (A3 @ x[k] / 2 + B3 @ u[k])
        x[k + 1] = np.linalg.solve(np.eye(3) - step * A3 / 2, right)
    P, K = tensor(solve_continuous_are(A3, B3, np.eye(3), 1)), tensor(riccati_gain(A3, B3))
    data = sirl.Trajectories(step * np.arange(60), x, u)
    loss = sirl.BellmanLoss(sirl.Problem(sirl.LinearPlant(A3, B3)), data)
    assert loss.residual(lambda x: (x @ P * x).sum(-1), lambda x: -x @ K.T).abs().max() < 1e-12


def test_the_loss_trains_in_a_plain_loop():
    problem = sirl.make_problem("benchmark")
    loss = sirl.BellmanLoss(problem, sirl.collect(problem, episodes=200))
    critic, actor = paper_networks(actor=[0, 0, -0.5, -1.5])
    optimizer = torch.optim.LBFGS([critic.weights, actor.weights], line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        value = loss(critic, actor)
        value.backward()
        return value

    for _ in range(5):
        optimizer.step(closure)
    np.testing.assert_allclose(actor.coefficients()[:, 0], [0, 0, -1, -2], atol=1e-2)
