"""A user's own stages and advantage act in every online loop."""

import numpy as np
import pytest
import torch
from helpers import StopAfter, relative, riccati_gain, tensor, weights_of
from scipy.signal import cont2discrete

import sirl_torch as sirl

A = np.array([[0.0, 1.0], [-1.0, -0.5]])
B = np.array([[0.0], [1.0]])
GAIN = riccati_gain(A, B)
WINDOW = 0.05
START = [0.5, -0.3]
LAWS = {
    "sliding": sirl.Gradient(rate=50),
    "held": sirl.Gradient(rate=50, form="held"),
}
ENGINES = ["eager", "compiled"]


class LowPass(sirl.Stage):
    """It moves the input by a share of the way to the wanted one."""

    state_size = 1

    def __init__(self, share=0.5):
        super().__init__()
        self.share = share

    def forward(self, signals, state):
        filtered = state + self.share * (signals.u - state)
        return signals._replace(u=filtered), filtered


class Counter(sirl.Stage):
    """Its input is a hundredth of the number of its samples so far."""

    state_size = 1

    def forward(self, signals, state):
        return signals._replace(u=(state + 1) / 100), state + 1


class Halve(sirl.Stage):
    """It has no memory."""

    def forward(self, signals, state):
        return signals._replace(u=signals.u / 2), state


class Scaled(sirl.Advantage):
    """A multiple of the paper's advantage, for R = 1."""

    def __init__(self, factor):
        self.factor = factor

    def __call__(self, windows, actor_output):
        return self.factor * (windows.inputs - actor_output).square().sum(-1)


def problem_with(*stages, **options):
    return sirl.Problem(sirl.LinearPlant(A, B), stages=list(stages), **options)


def exploration(t):
    return torch.sin(7 * t) + torch.cos(3 * t)


def short(form="sliding", **changes):
    return {
        "law": LAWS[form],
        "exploration": exploration,
        "window": WINDOW,
        "duration": 0.5,
        **changes,
    }


def learn(problem, **options):
    return sirl.learn(problem, **{"initial_state": START, "verdict_duration": 0.1, **options})


def held_response(inputs, period=WINDOW):
    """The states after each of these held inputs, by SciPy's exact discretisation."""
    transition, input_map, *_ = cont2discrete((A, B, np.eye(2), 0), period)
    states = [np.array(START)]
    for u in np.asarray(inputs):
        states.append(transition @ states[-1] + input_map @ u)
    return tensor(states[1:])


# Stages in `learn`.


@pytest.mark.parametrize("form", LAWS)
@pytest.mark.parametrize(
    "options",
    [{"engine": "eager"}, {"engine": "compiled"}, {"solver": sirl.Solver(method="dopri5")}],
    ids=[*ENGINES, "adaptive"],
)
def test_a_stage_with_memory_is_sampled_once_a_window_and_held(form, options):
    result = learn(problem_with(LowPass()), **short(form, **options))
    history = result.history
    assert result.period == WINDOW

    # Each input follows from the state, the weights and the exploration at its window's start.
    states = torch.cat([tensor([START]), history["states"][:-1]])
    actor_weights = torch.cat([tensor([[0, 0]]), history["weights"][:-1, 3:]])
    e = exploration(history["position"] - WINDOW)
    wanted = (actor_weights * states).sum(-1) + e
    inputs = history["inputs"][:, 0]
    previous = torch.cat([tensor([0]), inputs[:-1]])
    assert actor_weights[-1].abs().max() > 1e-4
    torch.testing.assert_close(history["exploration"][:, 0], e)
    torch.testing.assert_close(inputs, (previous + wanted) / 2)
    torch.testing.assert_close(history["states"], held_response(history["inputs"]))


@pytest.mark.parametrize("form", LAWS)
@pytest.mark.parametrize("engine", ENGINES)
def test_a_stage_without_memory_acts_at_every_instant(form, engine):
    # The weights all but stand still at zero, so halving the input is halving the exploration.
    options = short(law=sirl.Gradient(rate=1e-12, form=form), engine=engine)
    staged = learn(problem_with(Halve()), **options)
    plain = learn(problem_with(), **options | {"exploration": lambda t: exploration(t) / 2})
    assert staged.period is None
    for name in ("states", "inputs", "bellman_error", "regressor"):
        torch.testing.assert_close(staged.history[name], plain.history[name])


@pytest.mark.parametrize("stage", [LowPass(), Halve()], ids=["memory", "no memory"])
def test_the_default_law_finds_the_riccati_gain_through_a_stage(stage):
    result = sirl.learn(problem_with(stage), window=WINDOW, duration=4)
    assert relative(-result.history["weights"][-1, 3:], GAIN[0]) < 1e-6


def test_the_limits_hold_whatever_a_stage_does():
    result = learn(problem_with(Counter(), input_limits=0.05), **short())
    expected = tensor([1, 2, 3, 4, 5, 5, 5, 5, 5, 5]) / 100
    torch.testing.assert_close(result.history["inputs"][:, 0], expected)


def test_the_safety_filter_keeps_the_limits_under_a_held_input():
    problem = problem_with(LowPass(), state_limits=[[-1, 1], [-1, 1]])
    strong = sirl.Sinusoids(amplitude=2)
    result = sirl.learn(problem, exploration=strong, window=0.2, duration=8)
    assert 0.8 < result.peak_state < 1
    assert result.ok


@pytest.mark.parametrize("form", LAWS)
@pytest.mark.parametrize("engine", ENGINES)
def test_a_restart_clears_the_memory(form, engine):
    episodes = sirl.Episodes(length=3, parallel=2)
    result = learn(problem_with(Counter()), **short(form, episodes=episodes, engine=engine))
    expected = tensor([1, 2, 3, 1, 2, 3, 1, 2, 3, 1]) / 100
    torch.testing.assert_close(result.history["inputs"][:, 0], expected)


@pytest.mark.parametrize("form", LAWS)
def test_a_restart_at_the_bound_leaves_the_memory_of_other_members(form):
    episodes = sirl.Episodes(bound=[1.0, 10.0])
    calm, restarted = sirl.learn_batch(
        problem_with(Counter()),
        initial_states=[[0, 0], [2, 0]],
        verdict_duration=0.1,
        **short(form, episodes=episodes, duration=0.1),
    )
    assert calm.history["inputs"][:, 0].tolist() == [0.01, 0.02]
    assert restarted.history["inputs"][:, 0].tolist() == [0.01, 0.01]


def test_the_fallback_acts_through_the_stages():
    episodes = sirl.Episodes(bound=0.1, fallback=lambda x: -4 * x[..., :1])
    result = learn(problem_with(LowPass()), **short(episodes=episodes))
    assert result.history["inputs"][0].item() == -4 * START[0] / 2


@pytest.mark.parametrize("form", LAWS)
@pytest.mark.parametrize("engine", ENGINES)
def test_each_member_of_a_batch_has_its_own_memory(form, engine):
    problem = problem_with(LowPass())
    options = short(form, exploration=sirl.Sinusoids(amplitude=0.2), engine=engine)
    _, member = sirl.learn_batch(
        problem, seeds=[0, 1], initial_states=[[0, 1], START], verdict_duration=0.1, **options
    )
    torch.testing.assert_close(member.history, learn(problem, seed=1, **options).history)


@pytest.mark.parametrize("form", LAWS)
def test_a_resumed_run_keeps_the_memory(form, tmp_path):
    problem = problem_with(LowPass())
    options = short(form, duration=2.5, solver=sirl.Solver(steps=2))
    learn(problem, callbacks=[StopAfter(1), sirl.RunFolder(tmp_path, figures=False)], **options)
    stopped = sirl.load(tmp_path, stages=[LowPass()])
    assert stopped.interrupted
    resumed = learn(problem, resume=stopped, **options)
    torch.testing.assert_close(resumed.history, learn(problem, **options).history, rtol=0, atol=0)
    with pytest.raises(sirl.InputError, match="other stages"):
        learn(problem_with(), resume=stopped, **options)


class Gain(sirl.Stage):
    """It has no memory, and keeps its factor in a buffer."""

    def __init__(self, factor):
        super().__init__()
        self.register_buffer("factor", torch.tensor(factor))

    def forward(self, signals, state):
        return signals._replace(u=self.factor * signals.u), state


def test_a_resumed_run_takes_the_stored_stages_and_is_refused_without_them():
    stored = learn(problem_with(Gain(0.5)), **short("held"))
    longer = short("held", duration=2.5)
    problem = problem_with(Gain(1.0))
    resumed = learn(problem, resume=stored, **longer)
    assert resumed.controller.user_stages[0].factor == 0.5
    assert problem.stages[0].factor == 1
    with pytest.raises(sirl.InputError, match="other stages"):
        learn(problem_with(), resume=stored, **longer)


def test_a_controller_from_mid_run_has_the_period():
    class Peek(sirl.Callback):
        def on_progress(self, run, progress):
            self.period = run.unfinished(0).controller.period

    peek = Peek()
    learn(problem_with(LowPass()), callbacks=[peek], **short())
    assert peek.period == WINDOW


@pytest.mark.parametrize("form", LAWS)
@pytest.mark.parametrize("checkpoint", [True, False])
def test_unroll_differentiates_through_the_memory(form, checkpoint):
    options = short(form, duration=0.2, initial_state=START, solver=sirl.Solver(steps=2))

    def final_weights(share):
        return sirl.unroll(problem_with(LowPass(share)), checkpoint=checkpoint, **options).weights

    share = tensor(0.5).requires_grad_()
    expected = weights_of(learn(problem_with(LowPass()), **options))
    torch.testing.assert_close(final_weights(share), expected)
    assert torch.autograd.gradcheck(final_weights, share, fast_mode=True)
    assert torch.autograd.grad(final_weights(share).sum(), share)[0] != 0


# Stages in the live learner.

PERIOD = 0.01


def live_learner(*stages, **options):
    problem = sirl.Problem(None, sirl.QuadraticCost([1, 1], [1]), stages=list(stages), **options)
    return sirl.LiveLearner(problem, period=PERIOD)


def gain_after_driving(learner, samples=1000):
    transition, input_map, *_ = cont2discrete((A, B, np.eye(2), 0), PERIOD)
    x = np.array(START)
    for k in range(samples):
        x = transition @ x + input_map @ learner.step(k * PERIOD, x)
    return -learner.actor.network(torch.eye(2).double()).detach().T


@pytest.mark.parametrize("stage", [LowPass(), Halve()], ids=["memory", "no memory"])
def test_the_live_learner_finds_the_gain_through_a_stage(stage):
    assert relative(gain_after_driving(live_learner(stage)), GAIN) < 1e-3


def test_the_live_learner_runs_the_stages_at_each_usable_sample():
    learner = live_learner(Counter())
    readings = [START, START, [np.nan, 0], START]
    inputs = [learner.step(k * PERIOD, x).item() for k, x in enumerate(readings)]
    assert inputs == [0.01, 0.02, 0.02, 0.03]
    assert learner.actor.period == PERIOD
    learner.reset()
    assert learner.step(0.0, START).item() == 0.01


def test_the_stages_start_again_after_the_input_has_fallen_to_the_trim():
    learner = live_learner(Counter())
    learner.step(0.0, START)
    repeated = [learner.step(np.nan, START).item() for _ in range(11)]
    assert repeated[-2:] == [0.01, 0]
    assert learner.step(1.0, START).item() == 0.01


def test_a_sample_that_would_spoil_the_memory_is_dropped():
    class Energy(sirl.Stage):
        state_size = 1

        def forward(self, signals, state):
            return signals._replace(u=state), state + signals.x[..., :1] ** 2

    learner = live_learner(Energy())
    inputs = [learner.step(k * PERIOD, [x, 0]).item() for k, x in enumerate([1, 1e200, 1, 1])]
    assert inputs == [0, 0, 1, 2]
    assert learner.dropped == 1


def test_a_saved_live_learner_keeps_the_memory(tmp_path):
    learner = live_learner(Counter())
    for k in range(3):
        learner.step(k * PERIOD, START)
    learner.save(tmp_path / "live.pt")
    restored = live_learner(Counter())
    restored.restore(tmp_path / "live.pt")
    assert restored.step(3 * PERIOD, START).item() == 0.04
    with pytest.raises(sirl.InputError, match="other stages"):
        live_learner().restore(tmp_path / "live.pt")


# An advantage. The cost holds u'u, so only the factor 1 is right, and any other changes the
# outcome.


def test_the_default_law_uses_an_advantage():
    def gain(factor):
        problem = problem_with(advantage=Scaled(factor))
        return learn(problem, window=WINDOW, duration=2).K

    assert relative(gain(1), GAIN) < 1e-6
    assert relative(gain(1.5), GAIN) > 0.05


@pytest.mark.parametrize("form", LAWS)
@pytest.mark.parametrize("engine", ENGINES)
def test_the_gradient_law_uses_an_advantage(form, engine):
    def weights(advantage):
        options = short(form, engine=engine, duration=0.2, solver=sirl.Solver(steps=4))
        result = learn(problem_with(advantage=advantage), **options)
        assert result.engine == engine
        return weights_of(result)

    built_in = weights(None)
    torch.testing.assert_close(weights(Scaled(1)), built_in)
    assert relative(weights(Scaled(1.5)), built_in) > 0.05


def test_the_live_learner_uses_an_advantage():
    assert relative(gain_after_driving(live_learner(advantage=Scaled(1))), GAIN) < 1e-3
    assert relative(gain_after_driving(live_learner(advantage=Scaled(1.5))), GAIN) > 0.05
