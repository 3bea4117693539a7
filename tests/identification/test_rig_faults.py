"""An exception, NaN and Ctrl-C on each route of a rig: the input ends safe, and no step is lost."""

import contextlib
import zlib

import gymnasium
import numpy as np
import pytest
from identification.bench import (
    PERIOD,
    TRIM,
    Bench,
    bench_problem,
    ctrl_c,
    keyboard,
    nan,
    slow,
    timeout,
)

import sirl_torch

STEPS = 120
FAULTS = [timeout, nan, ctrl_c]
ERRORS = {timeout: TimeoutError, nan: sirl_torch.InputError, ctrl_c: KeyboardInterrupt}
# Each stretch of a run: the model that selects its route, and its first and last step.
STRETCHES = {
    "first steps": (None, 1, 12),
    "collection": (None, 13, 108),
    "trial": (None, 109, 120),
    "random episodes": ("ode", 13, 36),
    "trials by episodes": ("ode", 37, 120),
}
# The quick tests try one step for each case that needs no solve, and the slow ones the rest.
DRAWS = [0, slow(1), slow(2)]
SOLVING = ("trial", "trials by episodes")


@pytest.fixture(autouse=True)
def _keyboard():
    with keyboard():
        yield


def random_step(request, first, last):
    """It is seeded by the test's name."""
    generator = np.random.default_rng(zlib.crc32(request.node.name.encode()))
    return int(generator.integers(first, last + 1))


class Inspector(sirl_torch.Callback):
    """It fails if anything is computed while the motor is on."""

    def __init__(self, bench):
        self.bench = bench

    def check(self, *_):
        assert self.bench.is_safe

    on_start = on_progress = on_episode = on_steps = on_finish = check


def learn(bench, folder, model=None, problem=None, **options):
    return sirl_torch.learn_environment(
        bench,
        problem or bench_problem(),
        **{"steps": STEPS, "networks": "quadratic", "model": model} | options,
        callbacks=[sirl_torch.RunFolder(folder, figures=False), Inspector(bench)],
    )


def learn_until_fault(bench, folder, model, fault, at, **options):
    bench.faults = {at: fault}
    try:
        result = learn(bench, folder, model, **options)
    except ERRORS[fault]:
        pass
    else:
        assert (fault, result.interrupted) == (ctrl_c, True)
    assert len(bench.actions) in (at, at + 1)
    assert_safe_and_stored(bench, folder)


def assert_safe_and_stored(bench, folder):
    assert bench.is_safe
    stored = sirl_torch.load(folder)
    assert stored.plant_seconds == pytest.approx(PERIOD * len(bench.actions))
    actions = stored.resume_state["recording"]["actions"][:, 0]
    assert actions[actions.isfinite()].tolist() == bench.actions
    unread = [step for step, fault in bench.faults.items() if fault is not ctrl_c]
    read = [tuple(x) for step, x in enumerate(bench.states, 1) if step not in unread]
    assert set(read) <= set(map(tuple, stored.trajectories.states.tolist()))


@pytest.mark.parametrize("draw", DRAWS)
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("stretch", [slow(name) if name in SOLVING else name for name in STRETCHES])
def test_a_fault_in_an_environment(stretch, fault, draw, request, tmp_path):
    model, first, last = STRETCHES[stretch]
    learn_until_fault(Bench(), tmp_path, model, fault, random_step(request, first, last))


@pytest.mark.parametrize("fault", [timeout, slow(nan), slow(ctrl_c)])
@pytest.mark.parametrize("model", [None, slow("ode")])
def test_a_fault_in_a_resumed_run_which_then_ends_well(model, fault, request, tmp_path):
    bench = Bench()
    first = random_step(request, 1, 60)
    learn_until_fault(bench, tmp_path / "1", model, timeout, first, steps=200)
    second = random_step(request, first + 2, 190)
    bench.faults[second] = fault
    with contextlib.suppress(ERRORS[fault]):
        learn(bench, tmp_path / "2", model, steps=200, resume=sirl_torch.load(tmp_path / "1"))
    assert len(bench.actions) in (second, second + 1)
    assert_safe_and_stored(bench, tmp_path / "2")

    result = learn(bench, tmp_path / "3", model, steps=400, resume=sirl_torch.load(tmp_path / "2"))
    assert result.ok
    assert len(bench.actions) <= 400
    assert_safe_and_stored(bench, tmp_path / "3")


@pytest.mark.parametrize("fault", [slow(timeout), nan, slow(ctrl_c)])
def test_a_fault_under_the_command(fault, request, sirl, monkeypatch):
    at = random_step(request, 1, 100)
    bench = Bench(faults={at: fault})
    monkeypatch.setattr(gymnasium, "make", lambda name: bench)
    keys = f"gymnasium.steps={STEPS}", f"problem.trim=[{TRIM}]", "figures=false"
    with contextlib.suppress(TimeoutError):
        assert sirl("experiment=gymnasium", *keys, "hydra.run.dir=first").status != 0
    assert len(bench.actions) in (at, at + 1)
    assert_safe_and_stored(bench, "first")
    if fault is ctrl_c:
        sirl("resume=first", "hydra.run.dir=first")
        assert len(bench.actions) >= STEPS - 1
        assert_safe_and_stored(bench, "first")


@pytest.mark.parametrize("draw", DRAWS)
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("model", [None, "ode"])
def test_a_fault_in_a_live_loop(model, fault, draw, request, tmp_path):
    at = random_step(request, 25, 44)
    bench = Bench(faults={at: fault}, length=np.inf)

    def send(u):
        bench.motor = u.item()

    def make():
        return sirl_torch.LiveLearner(bench_problem(), period=PERIOD, model=model, send=send)

    ending = contextlib.nullcontext() if fault is nan else pytest.raises(ERRORS[fault])
    reading, _ = bench.reset(seed=0)
    with ending, make() as learner:
        for k in range(50):
            reading, *_ = bench.step(learner.step(PERIOD * k, reading))
    assert bench.is_safe
    assert learner.dropped == (fault is nan)

    learner.save(tmp_path / "learner.pt")
    restored = make()
    restored.restore(tmp_path / "learner.pt")
    if model is None:
        learner.reset()
        assert restored.step(0.0, [0.1, 0.2]) == learner.step(0.0, [0.1, 0.2])
    else:
        # The last action has no reading yet, and a NaN spoils the step to it and the step from it.
        whole_steps = len(bench.actions) - (3 if fault is nan else 1)
        assert restored.result().plant_seconds == pytest.approx(PERIOD * whole_steps)


def test_a_live_learner_sends_the_trim_before_it_solves_or_raises():
    sent = []

    class Stop(sirl_torch.Identifier):
        def fit(self, *_, **__):
            assert sent == [TRIM]
            raise KeyboardInterrupt

    learner = sirl_torch.LiveLearner(
        bench_problem(), period=PERIOD, model=Stop(), steps=100, send=sent.extend
    )
    for k in range(40):
        learner.step(PERIOD * k, [np.sin(k), np.cos(k)])
    with pytest.raises(KeyboardInterrupt):
        learner.reset()
    assert learner.step(0.0, [np.nan, 0]) == TRIM
    assert learner.step(0.1, [1e9, 0]) == TRIM
    with pytest.raises(sirl_torch.InputError, match="shape"):
        learner.step(0.2, [0.0])
    assert sent == [TRIM, TRIM]


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda reading: reading + np.inf, "not finite"),
        (lambda reading: reading[:1], "shape"),
        (lambda reading: None, "shape"),
        (lambda reading: reading + 1e6, "beyond the region"),
    ],
)
def test_other_bad_readings(fault, words, tmp_path):
    bench = Bench(faults={5: fault})
    with pytest.raises(sirl_torch.InputError, match=words):
        learn(bench, tmp_path)
    assert bench.actions[5:] == [TRIM]
    assert_safe_and_stored(bench, tmp_path)


@pytest.mark.parametrize("first", [timeout, ctrl_c])
def test_the_rig_is_reset_if_the_safe_step_fails(first, tmp_path):
    def twice(reading):
        return ctrl_c(ctrl_c(reading))

    bench = Bench(faults={5: first, 6: twice})
    with pytest.raises(KeyboardInterrupt):
        learn(bench, tmp_path)
    assert (len(bench.actions), bench.motor) == (6, None)
    assert_safe_and_stored(bench, tmp_path)


def test_a_reset_that_fails_half_way_is_followed_by_the_trim(tmp_path):
    class Homing(Bench):
        def reset(self, **options):
            if self.actions:
                self.motor = 3.0
                raise OSError("the limit switch is stuck")
            return super().reset(**options)

    bench = Homing()
    with pytest.raises(OSError, match="stuck"):
        learn(bench, tmp_path)
    assert_safe_and_stored(bench, tmp_path)


def test_a_rig_that_no_longer_answers_raises_the_first_error_and_an_alarm(tmp_path, caplog):
    def unplug(reading):
        bench.step = bench.reset = lambda *_, **__: 1 / 0
        raise TimeoutError

    bench = Bench(faults={5: unplug})
    with pytest.raises(TimeoutError):
        sirl_torch.learn_environment(bench, callbacks=[sirl_torch.RunFolder(tmp_path)])
    assert "stop it by hand" in caplog.text
    assert len(sirl_torch.load(tmp_path).trajectories) == 5


@pytest.mark.parametrize("hook", ["on_start", "on_progress", "on_steps"])
def test_a_callback_that_fails_loses_no_step(hook, tmp_path):
    failing = sirl_torch.Callback()
    setattr(failing, hook, lambda *_: 1 / 0)
    bench = Bench()
    with pytest.raises(ZeroDivisionError):
        sirl_torch.learn_environment(
            bench, bench_problem(), steps=STEPS, callbacks=[failing, sirl_torch.RunFolder(tmp_path)]
        )
    assert_safe_and_stored(bench, tmp_path)


def test_a_fall_counts_in_a_trial_that_begins_a_step_early():
    class Tripping(Bench):
        def step(self, action):
            reading, reward, _, is_over, info = super().step(action)
            # The episode that ends in step 107 leaves the collection one step that it cannot use.
            is_over |= len(self.actions) == 107
            falls = len(self.actions) == 115
            return reading + falls, reward, falls, is_over, info

    result = sirl_torch.learn_environment(Tripping(), bench_problem(), steps=STEPS)
    assert result.verdict == "not_stabilizing"


def test_ctrl_c_in_a_solve_leaves_out_the_trial():
    class Press(sirl_torch.Callback):
        def on_progress(self, run, progress):
            ctrl_c(None)

    bench = Bench()
    result = sirl_torch.learn_environment(bench, bench_problem(), steps=STEPS, callbacks=[Press()])
    assert (result.interrupted, len(bench.actions)) == (True, 108)
    assert "The run was stopped after 0 of its trial's 12 steps." in result.notes


@pytest.mark.parametrize(("bounds", "motor"), [((-2, 3), 0.0), ((0, 3), 0.0), ((0.2, 3), None)])
def test_without_a_trim_zero_is_sent_or_else_the_rig_is_reset(bounds, motor):
    bench = Bench(faults={30: timeout}, bounds=bounds)
    with pytest.raises(TimeoutError):
        sirl_torch.learn_environment(bench, steps=STEPS)
    assert bench.motor == motor


@pytest.mark.slow
def test_an_action_that_is_not_finite_is_not_sent():
    class Wild(sirl_torch.Check):
        def __call__(self, task, controller, critic, source):
            source.run(lambda x: x[:, :1] * np.nan, 0 * task.problem.trim, 10)

    bench = Bench()
    with pytest.raises(sirl_torch.InputError, match="was not sent"):
        sirl_torch.learn_environment(
            bench, bench_problem(), steps=100, networks="quadratic", model="ode", checks=[Wild()]
        )
    assert np.isfinite(bench.actions).all()
