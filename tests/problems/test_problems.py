import runpy

import numpy as np
import pytest
import torch
from helpers import LINEAR, NONLINEAR, ROOT, generator, riccati_gain, tensor
from hypothesis import given
from hypothesis import strategies as st

import sirl_torch as sirl


def box(dynamics):
    return sirl.BlackBoxPlant(dynamics, 2, 1)


@pytest.mark.parametrize(
    ("dynamics", "message"),
    [
        (lambda x, u: x[..., :1] + u, "expected a tensor of shape"),
        (lambda x, u: torch.stack([x[1], u[0]]), "leading axes"),
        (lambda x, u: x + u + 1, r"f\(0\)"),
        (lambda x, u: (x + u).float(), "dtype"),
        (lambda x, u: x.log() + u, "NaN"),
    ],
)
def test_the_checker_names_what_is_wrong(dynamics, message):
    with pytest.raises(sirl.InputError, match=message):
        sirl.check_plant(box(dynamics))


def test_the_checker_points_a_curved_plant_to_fit():
    with pytest.warns(UserWarning, match="not affine.*`fit`"):
        sirl.check_plant(sirl.BlackBoxPlant(lambda x, u: x + u**3, 1, 1))


def test_a_swapped_input_gain_is_named():
    class Swapped(sirl.Plant):
        def drift(self, x):
            return -x

        def input_gain(self, x):
            return x.new_ones(*x.shape[:-1], 1, 2)

    with pytest.raises(sirl.InputError, match=r"input_gain.*\(5, 6, 2, 1\), got \(5, 6, 1, 2\)"):
        sirl.Problem(Swapped(2, 1))


def test_every_kind_of_plant_gives_the_same_derivative():
    A, B = np.array([[0.0, 1.0], [2.0, -3.0]]), np.array([[0.0, 1.0], [4.0, 0.5]])
    plants = [
        sirl.LinearPlant(A, B),
        sirl.FormulaPlant(["x2", "2*x1 - 3*x2"], [["0", "1"], ["2^2", "1/2"]]),
        sirl.BlackBoxPlant(lambda x, u: A @ x + B @ u, 2, 2, numpy=True),
    ]
    x, u = torch.randn(2, 3, 5, 2, dtype=torch.float64, generator=generator())
    for plant in plants:
        np.testing.assert_allclose(plant(x, u), x.numpy() @ A.T + u.numpy() @ B.T, atol=1e-14)


@pytest.mark.parametrize(
    "formula", ["__import__('os')", "x1.real", "x3", "lambda: 0", "sin(x1, 2)"]
)
def test_formulas_are_never_run_as_python(formula):
    with pytest.raises(sirl.InputError):
        sirl.FormulaPlant([formula, "x1"], [["1"], ["0"]])


@given(st.floats(-2, 2), st.floats(0.1, 2))
def test_formulas_follow_arithmetic(a, b):
    basis = sirl.Formulas(2, ["-x1**2 + x1/(1 + x2) - 2*sin(pi*x1)*exp(-x2)"])
    expected = -(a**2) + a / (1 + b) - 2 * np.sin(np.pi * a) * np.exp(-b)
    assert basis(tensor([a, b])).item() == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"R": [[0.0]]}, "R"),
        ({"R": [1, 1]}, "R"),
        ({"Q": [[1, 2], [2, 1]]}, "Q"),
        ({"Q": [[1, 1], [0, 1]]}, "Q"),
        ({"A": [[0, float("nan")], [0, 0]]}, "A"),
        ({"B": [[1], [1], [1]]}, "B"),
        ({"region": [[1, 2], [1, 2]]}, "region"),
        ({"input_limits": [[0.5, 1]]}, "input_limits"),
        ({"discount": -1}, "discount"),
    ],
)
def test_a_bad_problem_names_its_key(changes, key):
    with pytest.raises(sirl.InputError) as caught:
        sirl.make_problem("double_integrator", **changes)
    assert caught.value.key == key


@pytest.mark.parametrize("name", LINEAR)
def test_linear_problems_carry_the_riccati_optimum(name):
    problem = sirl.make_problem(name)
    gain = riccati_gain(problem.plant.A, problem.plant.B, problem.cost.Q, problem.cost.R)
    np.testing.assert_allclose(-problem.optimum.policy(tensor(np.eye(len(gain.T)))).T, gain)


@pytest.mark.parametrize("name", NONLINEAR)
def test_closed_forms_solve_the_hjb_equation(name):
    problem = sirl.make_problem(name)
    x = problem.region.sample(50, generator()).requires_grad_()
    (slope,) = torch.autograd.grad(problem.optimum.value(x).sum(), x)
    u = problem.optimum.policy(x)
    assert ((slope * problem.plant(x, u)).sum(-1) + problem.cost(x, u)).abs().max() < 1e-12


def test_a_changed_problem_drops_its_stated_optimum():
    assert sirl.make_problem("benchmark", R=[2]).optimum is None
    assert sirl.make_problem("benchmark", input_limits=0.5).optimum is None


class Halved(sirl.Stage):
    def forward(self, signals, state):
        return signals._replace(u=signals.u / 2), state


@pytest.mark.parametrize("name", ["double_integrator", "benchmark"])
@pytest.mark.parametrize("key", ["advantage", "stages"])
def test_an_advantage_or_a_stage_keeps_the_optimum_only_while_it_holds(name, key):
    usual = sirl.make_problem(name)
    given = {"advantage": sirl.QuadraticAdvantage(usual.cost), "stages": [Halved()]}
    changes = {key: given[key]}
    x = usual.region.points(16)
    optimum = sirl.make_problem(name, **changes).optimum
    torch.testing.assert_close(optimum.policy(x), usual.optimum.policy(x))
    assert sirl.make_problem(name, **changes, input_limits=0.5).optimum is None
    assert sirl.make_problem(name, **changes, cost="x1**2 + x2**2 + u1**4").optimum is None


def test_the_example_of_an_advantage_meets_its_closed_form():
    assert runpy.run_path(str(ROOT / "examples/own_advantage.py"))["error"] < 1e-4


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(sirl.InputError, match="did you mean 'quartic'"):
        sirl.make_problem("quartik")


def test_every_public_name_imports():
    assert all(getattr(sirl, name).__name__ == name for name in sirl.__all__)
    assert torch.get_default_dtype() == torch.float32
