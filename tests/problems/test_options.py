"""Every option takes effect or is refused, and what is too large is refused before it is built."""

import contextlib

import numpy as np
import pytest
import torch
from helpers import python, relative, riccati_gain, tensor
from hypothesis import given, settings
from hypothesis import strategies as st

import sirl_torch as sirl

A, B = [[0, 1], [3, 0]], [[0], [1]]


@pytest.mark.parametrize("name", ["double_integrator", "benchmark"])
@pytest.mark.parametrize(
    "plant",
    [{"plant": sirl.LinearPlant(A, B)}, {"A": A, "B": B}, {"f": ["x2", "3*x1"], "g": B}],
    ids=["plant", "matrices", "formulas"],
)
def test_a_given_plant_replaces_the_packaged_one(name, plant):
    assert relative(sirl.fit(sirl.make_problem(name, Q=1, **plant)).K, riccati_gain(A, B)) < 1e-8


def test_a_state_cost_replaces_the_packaged_one():
    problem = sirl.make_problem("double_integrator", S="7*x1**2")
    assert problem.cost.state_cost(tensor([1, 1])) == 7
    with pytest.raises(sirl.InputError, match="both"):
        sirl.make_problem("double_integrator", S="x1**2", Q=[1, 1])


def test_sign_saturation_and_dead_zone():
    basis = sirl.Formulas(1, ["sign(x1)", "sat(x1)", "sat(x1, 2)", "deadzone(x1, 0.5)"])
    expected = [[-1, -1, -2, -2.5], [1, 0.2, 0.2, 0]]
    np.testing.assert_allclose(basis(tensor([[-3], [0.2]])), expected, atol=1e-15)


TOKENS = [*"()+-*/^,. \0", "x1", "x9", "1e999", "0", "sat", "sin", "pi", "lambda", "-" * 20_000]


@given(st.lists(st.sampled_from(TOKENS), max_size=8))
@settings(max_examples=200)
def test_any_text_is_a_formula_or_is_explained(tokens):
    x = tensor([[0.3]])
    with contextlib.suppress(sirl.InputError):
        assert sirl.FormulaPlant(["".join(tokens)], [["1"]]).drift(x).shape == x.shape


LARGE = """
import resource
resource.setrlimit(resource.RLIMIT_DATA, (3 << 30,) * 2)
import numpy as np, sirl_torch as sirl
small, large = sirl.make_problem("benchmark"), sirl.LinearPlant(-np.eye(1000), np.ones((1000, 1)))
for attempt in (
    lambda: sirl.fit(sirl.Problem(large)),
    lambda: sirl.fit(small, networks=sirl.make_networks(small, "polynomial", degree=50)),
    lambda: sirl.make_networks(small, "rbf", size=19_000),
):
    try:
        attempt()
    except sirl.InputError:
        print("refused")
"""


@pytest.mark.slow
def test_what_is_too_large_is_refused_under_a_memory_cap():
    assert python("-c", LARGE).split() == ["refused"] * 3


def test_a_result_takes_states_however_they_are_written(tmp_path):
    problem = sirl.make_problem("double_integrator", input_limits=5)
    bases = sirl.Polynomial(np.int64(2), 2, min_degree=2), sirl.Polynomial(np.int32(2), np.int8(1))
    networks, record = sirl.basis_networks(problem, *bases), sirl.RunFolder(tmp_path, figures=False)
    sirl.fit(problem, networks=networks, seed=np.int64(1), callbacks=[record])
    result = sirl.load(tmp_path)
    for x in ([1, 0], np.array([1.0, 0.0]), torch.tensor([1.0, 0.0])):
        assert result.actor(x).tolist() == pytest.approx([-1])
        assert result.critic(x).tolist() == pytest.approx(2)
    assert result.actor(torch.tensor([1.0, 0.0])).dtype == torch.float32
