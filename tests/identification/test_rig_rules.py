"""What a rig's exploration keeps to, what is refused before its first step, and its wrappers."""

import math

import numpy as np
import pytest
import torch
from gymnasium import wrappers
from helpers import relative, riccati_gain
from identification.bench import OSCILLATOR, PERIOD, TRIM, Bench, bench_problem, slow, timeout

import sirl_torch as sirl

GAIN = riccati_gain(OSCILLATOR, [[0], [1]])
BY_EPISODES = {"networks": "quadratic", "model": "ode"}


def explore(bench, problem, until, environment=None, **options):
    """Learn until this step, which comes before the first solve."""
    bench.faults = {until: timeout}
    with pytest.raises(TimeoutError):
        sirl.learn_environment(environment or bench, problem, **{"steps": 1000} | options)


def drive(learner, bench, steps):
    reading, _ = bench.reset(seed=len(bench.actions))
    for k in range(steps):
        reading, *_ = bench.step(learner.step(PERIOD * k, reading))


# Exploration.


@pytest.mark.parametrize(("amplitude", "largest"), [(0.04, 0.1), (None, 2.5)])
@pytest.mark.parametrize("region", [[[-9, 9]] * 2, None])
def test_an_amplitude_bounds_the_random_inputs_of_episodes(amplitude, largest, region):
    bench = Bench()
    explore(bench, bench_problem(region=region), 290, amplitude=amplitude, **BY_EPISODES)
    assert np.abs(np.array(bench.actions) - TRIM).max() == pytest.approx(largest)


@pytest.mark.parametrize("model", [None, "ode"])
def test_a_live_learner_keeps_to_its_amplitude_and_region(model):
    def furthest(radius, **options):
        bench = Bench([[-0.02]], length=np.inf, spread=0.1)
        problem = bench_problem(1, radius)
        law = None if model else sirl.Gradient(rate=1e-9)
        drive(sirl.LiveLearner(problem, period=PERIOD, model=model, law=law, **options), bench, 200)
        return np.abs(bench.states).max(), np.abs(np.array(bench.actions) - TRIM).max()

    assert furthest(99, amplitude=0.04)[1] < 0.1 + 1e-6
    assert furthest(99, amplitude=0.5)[0] > 1.5
    assert furthest(1, amplitude=0.5)[0] < 1


class Unmoved(Bench):
    """Its reset only cuts the motor."""

    def start(self):
        return getattr(self, "x", np.zeros(1))


@pytest.mark.parametrize("kind", [Bench, Unmoved])
def test_random_inputs_keep_a_slow_plant_in_its_region(kind):
    bench = kind([[-0.05]], length=200)
    explore(bench, bench_problem(1, radius=1.5), 290, **BY_EPISODES)
    assert 0.75 < np.abs(bench.states).max() < 1.5


def test_the_controller_keeps_the_bounds_of_the_action_space():
    for limits in (None, 50):
        problem = bench_problem(input_limits=limits)
        result = sirl.learn_environment(Bench(bounds=(0, 1)), problem, steps=150)
        assert result.actor([[0, 9], [0, -9]]).flatten().tolist() == [0, 1]


class Dial(Bench):
    """It reads its first state as an angle, which wraps right at the set point."""

    def read(self):
        return np.array([self.x[0] % math.tau - math.pi, self.x[1]])


@pytest.mark.parametrize("route", ["near", slow("episodes"), "live", slow("live episodes")])
def test_a_declared_angle_may_wrap(route):
    region = sirl.Region([[math.pi - 2, math.pi + 2], [-2, 2]], angles=[0])
    problem = bench_problem(region=region, set_point=[math.pi, 0])
    model = "ode" if "episodes" in route else None
    if "live" in route:
        learner = sirl.LiveLearner(problem, period=PERIOD, model=model, steps=100)
        drive(learner, Dial(length=np.inf), 50 if model else 500)
        learner.reset()
        actor = learner.actor
    else:
        options = {"steps": 150, "networks": "quadratic", "model": model}
        actor = sirl.learn_environment(Dial(), problem, **options).actor
    # The first of these readings is 0.1 past the set point.
    u = actor(torch.tensor([[0.1 - math.pi, 0], [math.pi, 0.1]], dtype=torch.float64))
    assert relative((TRIM - u.detach().T) / 0.1, GAIN) < 0.15


# Before the first step.


class Unfit(sirl.Check):
    def unsupported(self, task):
        return "it needs a plant"

    def __call__(self, *_):
        raise AssertionError


@pytest.mark.parametrize(
    ("key", "options"),
    [
        ("networks", {"networks": "quadratc"}),
        ("networks", {"networks": sirl.make_networks(bench_problem(3), "quadratic")}),
        ("algorithm", {"algorithm": "exact", "networks": "mlp"}),
        ("algorithm", {"algorithm": "value_iteration", "model": "none"}),
        ("model", {"model": "odd"}),
        ("model", {"model": torch.nn.Linear(7, 7)}),
        ("checks", {"checks": [Unfit()]}),
        ("criteria", {"criteria": 0.1}),
        ("callbacks", {"callbacks": [print]}),
        ("resume", {"resume": "folder"}),
        ("gymnasium.amplitude", {"amplitude": 0}),
    ],
)
def test_a_mistake_costs_no_step(key, options):
    bench = Bench()
    with pytest.raises(sirl.InputError) as refusal:
        sirl.learn_environment(bench, bench_problem(), **options)
    assert (refusal.value.key, bench.actions) == (key, [])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("stored")
    explore(Bench(), bench_problem(), 5, callbacks=[sirl.RunFolder(path)])
    return path


def test_a_used_folder_costs_no_step(folder):
    bench = Bench()
    with pytest.raises(sirl.InputError, match="holds an earlier run"):
        sirl.learn_environment(bench, bench_problem(), callbacks=[sirl.RunFolder(folder)])
    assert not bench.actions


OTHER_PROBLEMS = {
    "set_point": {"set_point": [0.01, 0]},
    "trim": {"trim": [0.51]},
    "cost": {"cost": sirl.QuadraticCost([1, 1], [1.1])},
    "input_limits": {"input_limits": [[-1, 3]]},
    "discount": {"discount": 0.1},
    "states": {"n": 3},
    "time step": {},
}


@pytest.mark.parametrize("name", OTHER_PROBLEMS)
def test_a_rig_goes_on_only_under_the_same_problem(name, folder, tmp_path):
    problem = bench_problem(**OTHER_PROBLEMS[name])
    period = 2 * PERIOD if name == "time step" else PERIOD
    bench = Bench(-np.eye(problem.n_states))
    with pytest.raises(sirl.InputError, match=name):
        sirl.learn_environment(bench, problem, time_step=period, resume=sirl.load(folder))
    assert not bench.actions

    sirl.LiveLearner(bench_problem(), period=PERIOD).save(tmp_path / "learner.pt")
    with pytest.raises(sirl.InputError, match=name):
        sirl.LiveLearner(problem, period=period).restore(tmp_path / "learner.pt")


def test_learn_goes_on_only_from_its_own_run_under_the_same_problem(folder):
    def learn(resume=None, **keys):
        problem = sirl.Problem(sirl.LinearPlant([[-1]], [[1]]), **keys)
        return sirl.learn(problem, window=0.1, duration=0.2, engine="eager", resume=resume)

    with pytest.raises(sirl.InputError, match="learn_environment"):
        learn(sirl.load(folder))
    stored = learn()
    with pytest.raises(sirl.InputError, match="another cost"):
        learn(stored, cost="2*x1**2 + u1**2")
    # Earlier releases stored no facts of the problem.
    del stored.resume_state["problem"]
    with pytest.raises(sirl.InputError, match="set_point"):
        learn(stored, set_point=[0.5])


@pytest.mark.slow
def test_a_run_of_episodes_without_a_recording_goes_on():
    class StopAtTrial(sirl.Callback):
        def on_episode(self, run, episode):
            return episode.outcome != "explored"

    bench = Bench()
    options = {"steps": 200, **BY_EPISODES}
    stored = sirl.learn_environment(bench, bench_problem(), callbacks=[StopAtTrial()], **options)
    released = "first step steps trim bounds angles episodes tried networks counts generator"
    stored.resume_state = {key: stored.resume_state[key] for key in released.split()}
    with pytest.raises(sirl.InputError, match="trim"):
        sirl.learn_environment(bench, bench_problem(trim=[0]), resume=stored, **options)
    assert sirl.learn_environment(bench, bench_problem(), resume=stored, **options).ok
    assert len(bench.actions) == 200


# A live learner with a model.


@pytest.mark.slow
def test_a_learner_that_is_done_stays_done(tmp_path):
    def make():
        return sirl.LiveLearner(bench_problem(1), period=PERIOD, model="ode", steps=300)

    learner, restored, bench = make(), make(), Bench([[-1]], length=np.inf)
    with pytest.raises(sirl.InputError, match="too few steps"):
        learner.result()
    while not learner.done:
        drive(learner, bench, 7)
        learner.reset()
    assert len(bench.actions) < 350
    learner.save(tmp_path / "learner.pt")
    restored.restore(tmp_path / "learner.pt")
    assert restored.done
    assert restored.actor([1.0]).item() == pytest.approx(learner.actor([1.0]).item())


def test_no_model_is_fitted_across_a_late_sample():
    learner = sirl.LiveLearner(bench_problem(), period=PERIOD, model="ode")
    for k in range(30):
        learner.step(PERIOD * k + 5 * (k > 9), [np.sin(k / 5), np.cos(k / 5)])
    learner.reset()
    assert (learner.dropped, learner.result().plant_seconds) == (1, pytest.approx(28 * PERIOD))


# Wrappers.


@pytest.mark.parametrize(
    ("wrapper", "arguments"),
    [
        (wrappers.NormalizeObservation, ()),
        (wrappers.DelayObservation, (1,)),
        (wrappers.FrameStackObservation, (2,)),
        (wrappers.StickyAction, (0.1,)),
    ],
)
def test_a_wrapper_that_hides_the_plant_is_refused(wrapper, arguments):
    bench = Bench()
    with pytest.raises(sirl.InputError, match=wrapper.__name__):
        sirl.learn_environment(wrappers.TimeLimit(wrapper(bench, *arguments), 50))
    assert not bench.actions


def test_clipped_actions_keep_their_bounds():
    plain = sirl.learn_environment(Bench(), steps=150)
    clipped = sirl.learn_environment(wrappers.ClipAction(Bench()), steps=150)
    assert clipped.K.equal(plain.K)
    assert clipped.controller.limits.tolist() == [[-2, 3]]


def test_behind_rescaled_actions_zero_is_not_taken_for_safe():
    bench = Bench(bounds=(-1, 3), length=np.inf)
    bounds = np.array([-1.0]), np.array([1.0])
    result = sirl.learn_environment(wrappers.RescaleAction(bench, *bounds), steps=150)
    assert bench.motor is None
    assert any("RescaleAction" in note for note in result.notes)


class SelfResetting(Bench):
    def step(self, action):
        reading, reward, fell, is_over, info = super().step(action)
        if is_over:
            info = {"final_obs": reading}
            reading, _ = self.reset()
        return reading, reward, fell, is_over, info


@pytest.mark.parametrize("scale", [None, 3.0])
def test_the_jump_of_a_reset_in_the_last_step_is_no_step(scale):
    bench = environment = SelfResetting(length=10)
    if scale:
        environment = wrappers.TransformObservation(bench, lambda y: scale * y, None)
    data = sirl.learn_environment(environment, steps=150).trajectories
    x, u = data.states.numpy() / (scale or 1), data.inputs.numpy()
    misses = x[1:] - x[:-1] @ bench.F.T - (u[:-1] - TRIM) @ bench.G.T
    assert np.abs(misses[~data.first[1:]]).max() < 1e-12
    assert len(data.steps()) == 150 or scale
