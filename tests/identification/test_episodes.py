"""Learning from a rig by episodes. Quadratic networks keep the solves quick."""

import gymnasium
import numpy as np
import pytest
import swing_ups
from scipy.linalg import solve_discrete_are
from scipy.signal import cont2discrete
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import sirl_torch as sirl
from sirl_torch.checks.evidence import Evidence
from sirl_torch.checks.on_model import ModelTests, Trial
from sirl_torch.checks.stability import Stability
from sirl_torch.checks.verdict import judge

F, G, *_ = cont2discrete(
    (np.array([[0, 1], [-2, -0.2]]), np.array([[0], [1.0]]), np.eye(2), 0), 0.1
)
P = solve_discrete_are(F, G, np.eye(2), np.eye(1))
GAIN = np.linalg.solve(1 + G.T @ P @ G, G.T @ P @ F)
PROBLEM = sirl.Problem(
    None, sirl.QuadraticCost([1, 1], [1]), [[-2, 2]] * 2, input_limits=3, trim=[0]
)
OPTIONS = {"steps": 300, "networks": "quadratic", "model": "ode"}


class Spring(gymnasium.Env):
    """After `sound` steps its input acts the other way."""

    dt = 0.1
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = gymnasium.spaces.Box(-3, 3, (1,), np.float64)

    def __init__(self, sound=np.inf):
        self.sound, self.actions = sound, []

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.age = self.np_random.uniform(0.8, 1.2, 2), 0
        return self.x, {}

    def step(self, action):
        self.actions.append(action[0])
        sign = 1 if len(self.actions) <= self.sound else -1
        self.x, self.age = F @ self.x + sign * G @ action, self.age + 1
        return self.x, 0.0, abs(self.x[0]) > 6, self.age == 70, {}


class StopAfter(sirl.Callback):
    def on_episode(self, run, episode):
        return episode.outcome != "explored"


def test_a_run_is_stored_by_episode_and_goes_on_within_its_budget(tmp_path):
    rig, first, second = Spring(), tmp_path / "first", tmp_path / "second"

    class Crash(sirl.Callback):
        def on_episode(self, run, episode):
            if episode.outcome != "explored":
                raise OSError("the power failed")

    with pytest.raises(OSError, match="power"):
        sirl.learn_environment(rig, PROBLEM, **OPTIONS, callbacks=[sirl.RunFolder(first), Crash()])
    stored = sirl.load(first)
    assert stored.verdict == "unfinished"
    assert stored.plant_seconds == pytest.approx(0.1 * len(rig.actions))
    record = sirl.RunFolder(second, figures=False)
    result = sirl.learn_environment(rig, PROBLEM, **OPTIONS, resume=stored, callbacks=[record])
    assert (len(rig.actions), result.plant_seconds) == (300, pytest.approx(30))
    assert np.abs(rig.actions).max() <= 3
    assert (result.verdict, result.period) == ("suboptimal", pytest.approx(0.1))
    assert result.K.numpy() == pytest.approx(GAIN, abs=0.07)  # that gain is for a sampled cost
    assert all(0.8 <= v <= 1.2 for trial in result.evidence["trials"] for v in trial["start"])
    events = EventAccumulator(str(second)).Reload()
    assert events.Scalars("episodes/cost")[-1].step == 30_000
    assert "figures/prediction_of_next_episode" in events.Tags()["images"]


def test_a_controller_that_only_the_model_likes_is_no_success():
    result = sirl.learn_environment(Spring(sound=90), PROBLEM, **OPTIONS, callbacks=[StopAfter()])
    assert not result.ok
    assert result.interrupted


def test_the_live_learner_takes_episodes_and_is_restored(tmp_path):
    def make():
        return sirl.LiveLearner(PROBLEM, period=0.1, **OPTIONS)

    rig, learner = Spring(), make()
    while not learner.done:
        x, over = rig.reset(seed=len(rig.actions))[0], False
        while not (over or learner.done):
            x, _, fell, over, _ = rig.step(learner.step(0.1 * rig.age, x))
        learner.reset(fell=fell)
        if 200 < len(rig.actions) < 280:
            learner.save(tmp_path / "learner.pt")
            (learner := make()).restore(tmp_path / "learner.pt")
    result = learner.result()
    assert (result.ok, result.plant_seconds) == (True, pytest.approx(30))
    assert result.K.numpy() == pytest.approx(GAIN, abs=0.07)
    assert learner.step(0.0, [0.1, 0.2]) == pytest.approx(result.actor([0.1, 0.2]))


def trials(*outcomes):
    return {"trials": tuple(Trial([1.0], 5.0, 1.0, outcome) for outcome in outcomes)}


@pytest.mark.parametrize(
    ("stable", "found", "verdict"),
    [
        (True, trials("returned", "cut short"), "suboptimal"),
        (True, trials("returned", "lost"), "not_stabilizing"),
        (True, trials("cut short"), "under_excited"),
        (True, trials(), "under_excited"),
        (None, trials("returned"), "not_stabilizing"),
        (True, {"prediction_error": 0.049, "doubt": 0.149}, "suboptimal"),
        (True, {"prediction_error": 0.051}, "under_excited"),
        (True, {"doubt": 0.151}, "under_excited"),
        (True, {"doubt": None}, "under_excited"),
        (True, {"ensemble_agrees": False}, "under_excited"),
        (False, {}, "not_stabilizing"),
    ],
)
def test_the_verdict_on_a_model(stable, found, verdict):
    tests = ModelTests(**{"prediction_error": 0, "doubt": 0, "ensemble_agrees": True} | found)
    assert judge(Evidence(stability=Stability(stable, -1), on_model=tests)).verdict == verdict


@pytest.mark.parametrize("stood_beside", [False, True])
def test_the_trim_is_suspected_only_if_a_trial_stood_still(stood_beside):
    trial = Trial([1.0], 5.0, 1.0, "cut short", {"level": 0.4}, stood_beside)
    tests = ModelTests(0.0, trials=(trial,))
    judgement = judge(Evidence(stability=Stability(True, -1), on_model=tests))
    assert "within 0.4 in level" in judgement.reason
    assert ("problem.trim" in judgement.advice) == stood_beside


@pytest.mark.slow
def test_a_noisy_pendulum_swings_up_from_half_a_minute():
    result, score = swing_ups.measured("noisy", "weak_pendulum", 0)
    assert (result.ok, result.plant_seconds) == (True, pytest.approx(30))
    assert score.cost < 1.25
