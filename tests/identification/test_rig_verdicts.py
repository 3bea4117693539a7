"""Every route of a rig tests for dead time, a hidden state and rest, and tells of its trials."""

import re
from collections import deque

import gymnasium
import numpy as np
import pytest
import torch
from verdicts import runs

import sirl_torch as sirl
from sirl_torch.identification.learning.trials import equilibrium_behind, standing_offset
from sirl_torch.nn.presets import networks_of_gain
from sirl_torch.problems.task import ProblemTask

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


def test_the_unit_of_an_input_does_not_change_what_is_learned():
    plain, disguised = runs.run(711), runs.run(712)
    assert (plain.route, disguised.disguise) == ("environment, nearby", "input units")
    assert disguised.truth.cost == pytest.approx(plain.truth.cost, rel=1e-6)


def test_a_trial_that_stands_beside_the_set_point_confirms_only_a_trim_that_explains_it():
    problem = problem_of(trim=1.25)
    task = ProblemTask.of(problem)
    _, actor = networks_of_gain(torch.eye(1).double(), torch.eye(1).double())
    controller = task.controller(actor)

    rig = Heater()
    states = [rig.reset(seed=0)[0]]
    inputs = list(np.random.default_rng(0).uniform(-1, 3, (60, 1)))
    for k in range(300):
        if k == len(inputs):
            inputs.append(1.25 - states[-1])
        states.append(rig.step(inputs[k])[0])
    episode = sirl.Trajectories(PERIOD * np.arange(300), np.array(states[:-1]), np.array(inputs))
    steps = sirl.Steps.of(episode, angles=())

    offset = standing_offset(task.region, episode)
    assert offset.tolist() == pytest.approx([0.125])
    assert standing_offset(task.region, episode.select(torch.arange(60))) is None
    shown = equilibrium_behind(offset, task, controller, steps)
    assert shown.u.tolist() == pytest.approx([TRUE_TRIM], abs=0.005)
    assert equilibrium_behind(-offset, task, controller, steps) is None
