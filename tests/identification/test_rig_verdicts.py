"""Every route of a rig tests for dead time, a hidden state and rest, and tells of its trials."""

import re
from collections import deque

import gymnasium
import numpy as np
import pytest

import sirl_torch as sirl

PERIOD = 0.1
POLE = np.exp(-PERIOD)
TRUE_TRIM = 1.0
KEYS_OF_OTHER_ROUTES = re.compile(r"data\.|period=|exploration\.|episodes\.|problem\.track|record")


class Heater(gymnasium.Env):
    """dx/dt = -x + u - 1. The input may act `delay` steps late, or through an unmeasured lag."""

    dt = PERIOD
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gymnasium.spaces.Box(-4, 6, (1,), np.float64)

    def __init__(self, delay=0, lag=0.0, length=50):
        self.delay, self.lag, self.length = delay, lag, length

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(-1, 1, 1)
        self.heat, self.age = 0.0, 0
        self.on_the_way = deque([TRUE_TRIM] * self.delay)
        return self.x, {}

    def step(self, action):
        self.on_the_way.append(action[0])
        self.heat = self.lag * self.heat + (1 - self.lag) * (self.on_the_way.popleft() - TRUE_TRIM)
        self.x = POLE * self.x + (1 - POLE) * self.heat
        self.age += 1
        return self.x, 0.0, False, self.age == self.length, {}


def problem_of(trim=TRUE_TRIM, weight=3.0):
    cost = sirl.QuadraticCost([weight], [1])
    return sirl.Problem(
        None, cost, [[-2, 2]], input_limits=[[-4, 6]], trim=[trim], state_names=["warmth"]
    )


def nearby(rig, problem):
    return sirl.learn_environment(rig, problem, steps=600, model="none")


def by_episodes(rig, problem):
    return sirl.learn_environment(rig, problem, steps=300, model="ode", networks="quadratic")


def live(rig, problem):
    learner = sirl.LiveLearner(problem, period=PERIOD, model="ode", steps=300)
    rig.reset(seed=0)
    while not learner.done:
        x, _ = rig.reset()
        for k in range(rig.length):
            x, *_ = rig.step(learner.step(PERIOD * k, x))
        learner.reset()
    return learner.result()


def true_rest(result):
    rig = Heater()
    x, _ = rig.reset(seed=0)
    for _ in range(200):
        x, *_ = rig.step(np.asarray(result.actor(x)))
    return x[0]


ROUTES = [nearby, by_episodes, live]
SLOW_BUT_THE_FIRST = [nearby, *(pytest.param(each, marks=pytest.mark.slow) for each in ROUTES[1:])]


@pytest.mark.parametrize("route", ROUTES)
def test_a_wrong_trim_is_named_with_the_offset_that_the_trials_show(route):
    result = route(Heater(), problem_of(trim=1.25))
    rest = true_rest(result)
    assert result.verdict == "suboptimal"
    assert result.evidence["offset_at_rest"] == pytest.approx([rest], rel=0.02)
    assert result.evidence["trim_by_data"] == pytest.approx([TRUE_TRIM], abs=0.005)
    assert "set problem.trim" in result.advice
    assert not KEYS_OF_OTHER_ROUTES.search(result.advice)

    told = re.match(r"[1-9] of \d trials? on .*? ended within (\S+) in warmth", result.reason)
    assert float(told[1]) == pytest.approx(rest, abs=0.02)


@pytest.mark.parametrize("route", SLOW_BUT_THE_FIRST)
def test_a_sound_rig_is_charged_with_no_fault(route):
    result = route(Heater(), problem_of())
    assert result.ok
    assert result.evidence["dead_time"] == 0
    assert not re.search("trim|late|whole state", result.reason)


@pytest.mark.parametrize("route", SLOW_BUT_THE_FIRST)
def test_a_dead_time_is_measured_and_named(route):
    result = route(Heater(delay=2), problem_of())
    assert result.evidence["dead_time"] == pytest.approx(2 * PERIOD, abs=0.03)
    assert result.verdict == "suboptimal"
    assert "shorten the dead time" in result.advice
    assert not KEYS_OF_OTHER_ROUTES.search(result.advice)


@pytest.mark.parametrize("route", SLOW_BUT_THE_FIRST)
def test_a_dead_time_that_the_loop_does_not_bear_is_no_success(route):
    result = route(Heater(delay=3), problem_of(weight=300))
    # This is the characteristic polynomial of the true loop.
    gain = float(result.K[0, 0])
    assert np.abs(np.roots([1, -POLE, 0, 0, (1 - POLE) * gain])).max() > 1
    assert not result.ok
    assert not KEYS_OF_OTHER_ROUTES.search(result.advice)


@pytest.mark.parametrize("route", SLOW_BUT_THE_FIRST)
def test_a_hidden_state_is_named(route):
    result = route(Heater(lag=0.85), problem_of())
    assert result.verdict != "converged"
    assert "add what is missing" in result.advice
    assert not KEYS_OF_OTHER_ROUTES.search(result.advice)


def test_a_trial_that_the_budget_cuts_short_is_not_lost():
    class StartsFarAtLast(Heater):
        """Its last episode drifts out of the region in the few steps that are left."""

        steps = 0

        def step(self, action):
            self.steps += 1
            if self.steps > 596:
                self.x = self.x + 1.5
            return super().step(action)

    result = nearby(StartsFarAtLast(), problem_of())
    assert result.ok
    assert re.match("1 of 2 trials .*; 1 ended before that", result.reason)


class TwoHeaters(gymnasium.Env):
    """A fast one and a slow one, with noisy sensors. The second input is in its own `unit`."""

    dt = PERIOD
    observation_space = action_space = gymnasium.spaces.Box(-np.inf, np.inf, (2,), np.float64)

    def __init__(self, unit):
        self.unit = unit

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.age = self.np_random.uniform(-1, 1, 2), 0
        return self.x, {}

    def step(self, action):
        self.x = [0.5, 0.97] * self.x + [0.5, 0.1 / self.unit] * action
        self.age += 1
        return self.x + self.np_random.normal(0, 0.002, 2), 0.0, False, self.age == 100, {}


def test_the_unit_of_an_input_does_not_change_what_is_learned():
    def gains_in(unit):
        cost = sirl.QuadraticCost([3, 3], [1, 1 / unit**2])
        result = nearby(TwoHeaters(unit), sirl.Problem(None, cost, [[-2, 2]] * 2, trim=[0, 0]))
        return result.K.numpy() / [[1], [unit]]

    assert gains_in(1000.0) == pytest.approx(gains_in(0.001), rel=1e-6)
