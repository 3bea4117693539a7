"""Plants that are not affine in the input, and costs that are not quadratic in it."""

import games
import pytest
import torch

import sirl_torch as sirl
from sirl_torch.sources.greedy import search

PROBLEMS = dict(games.nonlinear_problems())


def test_the_search_passes_a_flat_point_and_a_shallow_valley():
    best = torch.linspace(-1.5, 1.5, 7, dtype=torch.float64)

    def score(e):
        return torch.minimum((e[:, 0] - best) ** 2, 0.2 + e[:, 0] ** 4) + (e[:, 1] - 0.3) ** 2

    found = search(score, best.new_ones(7, 2))
    torch.testing.assert_close(found, torch.stack([best, 0 * best + 0.3], -1))


@pytest.mark.slow
def test_a_cubic_input_escapes_the_root_at_zero():
    result = sirl.fit(PROBLEMS["cubic_input"], episodes=300)
    assert (result.verdict, result.relative_policy_error < 1e-2) == ("converged", True)


@pytest.mark.slow
def test_a_subclass_may_write_any_rate():
    class Quartic(sirl.Cost):
        def forward(self, x, u):
            return (x**4 / 2 + u**2 + u**4 / 2).sum(-1)

    problem = sirl.Problem(sirl.LinearPlant([[0.5]], [[1]]), Quartic(None, [1]))
    result = sirl.fit(problem, networks="polynomial", episodes=200)
    assert result.actor([[0.5], [-1.0]])[:, 0] == pytest.approx([-0.5, 1], abs=1e-2)


@pytest.mark.slow
def test_a_poor_policy_is_not_converged():
    result = sirl.fit(PROBLEMS["sine of the input"], episodes=200, rounds=1)
    assert result.relative_policy_error > 0.05
    assert result.verdict != "converged"


@pytest.mark.slow
def test_deep_networks_on_the_published_problem():
    assert sirl.fit(PROBLEMS["cubic_input"], networks="mlp").relative_policy_error < 1e-2


@pytest.mark.slow
def test_a_saturating_input_is_not_mistaken_for_a_lack_of_exploration():
    problem = sirl.make_problem("formulas", dynamics=["x1 + 3*tanh(u1)"], input_limits=2)
    result = sirl.fit(problem, episodes=200, rounds=1)
    assert result.ok
    assert result.evidence["input_independence"][0] > 0.1
