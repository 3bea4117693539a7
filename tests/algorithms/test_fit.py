import numpy as np
import pytest
import torch
from helpers import A3, B3, LINEAR, generator, relative, riccati_gain, tensor
from scipy.linalg import solve_continuous_lyapunov
from scipy.optimize import brentq

import sirl_torch as sirl

METHODS = ["model_based", "integral", "exploring", "exploring_recursive"]


@pytest.mark.parametrize("name", LINEAR)
def test_linear_problems_from_zero_weights(name):
    result = sirl.fit(sirl.make_problem(name))
    assert result.verdict == "converged"
    assert result.gain_error < 1e-6


@pytest.mark.parametrize(
    "seeds", [range(10), pytest.param(range(10, 100), marks=pytest.mark.slow)], ids=["ten", "rest"]
)
def test_random_plants_at_any_time_scale(seeds):
    for seed in seeds:
        random = np.random.default_rng(seed)
        n, speed = random.integers(2, 11), 10 ** random.uniform(-2, 2)
        A, B = speed * random.normal(size=(n, n)), speed * random.normal(size=(n, 1 + n // 4))
        result = sirl.fit(sirl.Problem(sirl.LinearPlant(A, B)))
        assert result.verdict == "converged", seed
        assert relative(result.K, riccati_gain(A, B)) < 1e-6, seed


def test_collect_then_fit_needs_neither_model_nor_plant():
    plant = sirl.BlackBoxPlant(lambda x, u: A3 @ x + B3 @ u, 3, 1, numpy=True)
    data = sirl.collect(sirl.Problem(plant), episodes=150)
    for problem in (sirl.Problem(plant), sirl.Problem(None, sirl.QuadraticCost([1, 1, 1], [1]))):
        result = sirl.fit(problem, data)
        assert (result.verdict, result.policy_error) == ("converged", None)
        assert relative(result.K, riccati_gain(A3, B3)) < 1e-6


def test_a_false_optimum_changes_nothing_but_the_errors():
    plant = sirl.LinearPlant(A3, B3)
    false = sirl.Optimum(lambda x: 9 * x.sum(-1), lambda x: 9 * x[..., :1])
    honest, misled = (sirl.fit(sirl.Problem(plant, optimum=known)) for known in (None, false))
    assert torch.equal(honest.K, misled.K)
    assert (honest.verdict, honest.evidence) == (misled.verdict, misled.evidence)
    assert misled.policy_error > 1


def test_a_discount_may_stay_in_the_problem():
    result = sirl.fit(sirl.Problem(sirl.LinearPlant(A3, B3), discount=0.8))
    assert relative(result.K, riccati_gain(A3 - 0.4 * np.eye(3), B3)) < 1e-6


def test_a_set_point_and_trim():
    plant = sirl.BlackBoxPlant(lambda x, u: (x - 5) @ tensor(A3.T) + (u + 2) @ tensor(B3.T), 3, 1)
    result = sirl.fit(sirl.Problem(plant, set_point=5, trim=-2))
    expected = -2 - riccati_gain(A3, B3)[0, 1]
    assert result.actor(tensor([5, 6, 5])).item() == pytest.approx(expected)
    assert result.critic(tensor([5, 5, 5])).item() == 0


def test_the_policy_is_optimal_under_input_limits():
    # dx/dt = -x + u with |u| <= 0.3: the slope of V solves a scalar HJB equation at each state.
    def hamiltonian(slope, x):
        u = max(-slope / 2, -0.3)
        return 4 * x**2 + u**2 + slope * (u - x)

    grid = np.linspace(0, 1, 401)
    value = np.trapezoid([0] + [brentq(hamiltonian, 0, 20, args=(x,)) for x in grid[1:]], grid)
    problem = sirl.Problem(
        sirl.LinearPlant([[-1]], [[1]]), sirl.QuadraticCost([4], [1]), input_limits=0.3
    )
    result = sirl.fit(problem, networks=sirl.make_networks(problem, "chebyshev", degree=12))
    assert result.critic(tensor([1])).item() == pytest.approx(value, rel=2e-3)
    assert value > 1.1 * (5**0.5 - 1)  # the value without the limit
    assert result.actor(tensor([[1], [-1]])).flatten().tolist() == [-0.3, 0.3]


@pytest.mark.parametrize(
    ("preset", "bound"),
    [
        ("polynomial", 0.05),
        ("chebyshev", 1e-2),
        ("legendre", 1e-2),
        ("rbf", 2e-3),
        ("fourier", 2e-3),
    ],
)
def test_generic_bases_learn_the_benchmark(preset, bound):
    result = sirl.fit(sirl.make_problem("benchmark"), networks=preset)
    assert result.ok
    assert result.relative_policy_error < bound


def test_float32_is_respected():
    result = sirl.fit(sirl.make_problem("f16", dtype=torch.float32))
    assert result.K.dtype == torch.float32
    assert result.gain_error < 1e-2


@pytest.mark.parametrize("method", METHODS)
def test_policy_iteration_from_an_admissible_start(method):
    problem = sirl.make_problem("pendulum_upright")
    result = sirl.policy_iteration(problem, method=method, initial_gain=[[20, 5]])
    assert result.verdict == "converged"
    assert result.gain_error < 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_policy_iteration_says_when_its_start_is_not_admissible(method):
    result = sirl.policy_iteration(sirl.make_problem("pendulum_upright"), method=method)
    assert result.verdict == "not_stabilizing"
    assert "not admissible" in result.reason


def test_model_based_iteration_takes_kleinmans_steps():
    problem = sirl.Problem(sirl.LinearPlant(A3, B3))
    result = sirl.policy_iteration(problem, method="model_based", iterations=1)
    np.testing.assert_allclose(result.P, solve_continuous_lyapunov(A3.T, -np.eye(3)), atol=1e-10)


def test_methods_that_need_a_model_refuse_a_black_box():
    problem = sirl.Problem(sirl.BlackBoxPlant(lambda x, u: u - x, 1, 1))
    with pytest.raises(sirl.InputError, match="needs the plant's input_gain"):
        sirl.policy_iteration(problem, method="integral")


def test_closed_loop_cost_is_the_value():
    problem = sirl.make_problem("quartic")
    x = problem.region.sample(5, generator())
    cost = sirl.closed_loop_cost(problem, problem.optimum.policy, x, duration=40)
    torch.testing.assert_close(cost, problem.optimum.value(x), rtol=1e-3, atol=1e-5)
    escaping = sirl.make_problem("scalar_cubic")
    assert sirl.closed_loop_cost(escaping, lambda x: 0 * x, [[1]], duration=2).isinf().all()
