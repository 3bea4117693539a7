"""Limited inputs must bring an unstable plant back from every state that its log holds."""

import numpy as np
import pytest

import sirl_torch as sirl

PERIOD = 0.05


def episode(start, rows, random, limit=1.0):
    """Of dx/dt = x + u under feedback and random steps, with u within its limit."""
    growth = np.exp(PERIOD)
    steps = random.uniform(-0.5, 0.5, rows).repeat(5)
    x, states, inputs = start, [], []
    for k in range(rows):
        u = np.clip(steps[k] - 7 * x, -limit, limit)
        states.append([x])
        inputs.append([u])
        x = growth * x + (growth - 1) * u
    return sirl.Trajectories(PERIOD * np.arange(rows), np.array(states), np.array(inputs))


@pytest.mark.parametrize(("start", "is_success"), [(0.8, True), (1.2, False)])
def test_the_first_state_of_a_short_episode_counts(start, is_success):
    """No input brings back a state beyond 1, and only one episode's first row is there."""
    random = np.random.default_rng(0)
    runs = [episode(0.0, 600, random), episode(start, 2, random, limit=10.0)]
    problem = sirl.Problem(None, sirl.QuadraticCost([1], [1]), input_limits=1, trim=[0])
    result = sirl.fit(problem, runs, period=PERIOD)
    assert result.ok == is_success
    assert ("escape under the input limits" in result.reason) != is_success
