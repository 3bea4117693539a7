"""What an environment's flags, actions and attributes mean."""

import gymnasium
import numpy as np
import pytest
from helpers import relative, riccati_gain
from scipy.signal import cont2discrete

import sirl_torch as sirl

A, B = np.array([[0, 1], [2, -0.5]]), np.array([[0], [1.0]])
F, G, *_ = cont2discrete((A, B, np.eye(2), 0), 0.02)


class Balance(gymnasium.Env):
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2,), np.float64)

    def __init__(self, limits=(-5, 5), goal=0.0, weight=0.0, flag=2, clock=("dt", 0.02)):
        self.action_space = gymnasium.spaces.Box(*limits, (1,), np.float64)
        self.goal, self.weight, self.flag = goal, weight, flag
        setattr(self, *clock)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.steps = self.np_random.uniform(-0.3, 0.3, 2), 0
        return self.x, {}

    def step(self, action):
        action -= self.weight  # in place
        self.x, self.steps = F @ self.x + G @ action, self.steps + 1
        outcome = [self.x, 0.0, np.linalg.norm(self.x) < self.goal, self.steps >= 200, {}]
        outcome[self.flag] |= abs(self.x[0]) > 0.8
        return tuple(outcome)


@pytest.mark.parametrize(
    ("environment", "trim"),
    [
        (Balance(goal=0.03), 0),
        (Balance(weight=1.5), 1.5),
        (Balance(limits=(0, 12), weight=5.0), 5),
        (gymnasium.wrappers.RepeatAction(Balance(), 3), 0),
    ],
    ids=["goal", "weight", "thrust", "repeats"],
)
def test_the_gain_and_the_trim_are_found(environment, trim):
    result = sirl.learn_environment(environment, steps=2000, seed=np.int64(1))
    assert result.ok
    assert relative(result.K, riccati_gain(A, B)) < 1e-3
    assert result.trim.item() == pytest.approx(trim, abs=1e-3)


def test_a_goal_is_no_fall_where_every_episode_starts_at_rest():
    class AtRest(Balance):
        def reset(self, **options):
            self.x = super().reset(**options)[0] * [1, 0]
            return self.x, {}

    result = sirl.learn_environment(AtRest(goal=0.02), steps=3000)
    assert result.ok


@pytest.mark.parametrize("flag", [2, 3], ids=["terminated", "truncated"])
def test_a_fall_is_one_under_either_flag(flag):
    result = sirl.learn_environment(Balance(limits=(-0.3, 0.3), flag=flag), steps=6000)
    assert result.verdict == "not_stabilizing"


def test_only_what_is_known_to_be_a_time_step_is_taken_for_one():
    with pytest.raises(sirl.InputError, match="no dt"):
        sirl.learn_environment(Balance(clock=("tau", 20.0)))
    wrapped = gymnasium.wrappers.RepeatAction(Balance(clock=("tau", 20.0)), 2)
    wrapped.dt = 0.04
    assert sirl.learn_environment(wrapped, steps=500).plant_seconds == pytest.approx(20)
