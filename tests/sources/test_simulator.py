"""A simulator as a user's algorithm or check gets it, and a user's stages while collecting."""

import math

import pytest
import torch
from torch.testing import assert_close

import sirl_torch as sirl
from sirl_torch._base.budget import Budget
from sirl_torch.problems.nonaffine.trials import measured_windows
from sirl_torch.sources.greedy import parabola_minimum

NO_EXPLORATION = sirl.RandomSteps(amplitude=0)
STARTS = torch.tensor([[1.0], [-0.5]], dtype=torch.float64)


class Halve(sirl.Stage):
    def forward(self, signals, state):
        return signals._replace(u=signals.u / 2), state


class LowPass(sirl.Stage):
    state_size = 1

    def forward(self, signals, state):
        filtered = (state + signals.u) / 2
        return signals._replace(u=filtered), filtered


def integrator(**options):
    """The plant dx/dt = u, with the cost x^2 + u^2."""
    return sirl.Problem(sirl.LinearPlant([[0]], [[1]]), **options)


def simulator(problem, *, window=None, period=None, seconds=None, exploration=NO_EXPLORATION):
    task = sirl.ProblemTask.of(problem, period=period, budget=Budget(seconds))
    return sirl.Simulator(task, exploration, window, seed=0)


def feedback(x):
    return -x


def last_states(data):
    return data.states[data.first.roll(-1)]


# Episodes, and the stages in them.


def test_episodes_spend_their_windows_and_are_kept():
    source = simulator(integrator(), window=0.5)
    data = source.episodes(STARTS, feedback)
    assert source.data is data
    assert source.peak == 1
    assert_close(last_states(data), STARTS * math.exp(-0.5), rtol=1e-6, atol=0)
    # The trials that measure the plant's scales take a little more.
    assert 1.0 < source.task.budget.spent < 1.1


def test_each_call_explores_anew_and_sizes_scale_the_exploration():
    source = simulator(integrator(), window=0.1, exploration=sirl.RandomSteps(amplitude=1))
    sizes = torch.tensor([1.0, 0.0], dtype=torch.float64)
    first = source.episodes(STARTS, None, sizes)
    second = source.episodes(STARTS, None, sizes)
    assert not first.inputs[first.episodes == 1].any()
    assert not torch.equal(first.inputs, second.inputs)


def test_windows_shrink_to_the_budget_unless_their_length_is_given():
    source = simulator(integrator(), seconds=0.01)
    assert source.episodes(STARTS, feedback, share=0.1).seconds <= 0.001
    with pytest.raises(sirl.InputError, match="too short for 2 episodes"):
        simulator(integrator(), window=1.0, seconds=1.0).episodes(STARTS, feedback)


def test_a_stage_without_memory_acts_at_every_instant():
    data = simulator(integrator(stages=[Halve()]), window=0.5).episodes(STARTS, feedback)
    assert_close(data.inputs, -data.states / 2)
    assert_close(last_states(data), STARTS * math.exp(-0.25), rtol=1e-6, atol=0)


@pytest.mark.parametrize("timing", [{"window": 0.5}, {"period": 0.5}])
def test_a_stage_with_memory_is_sampled_and_held_and_starts_each_episode_empty(timing):
    source = simulator(integrator(stages=[LowPass()]), **timing)
    for _ in range(2):
        data = source.episodes(STARTS, feedback)
        assert_close(data.inputs, -STARTS[data.episodes] / 2)
        assert_close(last_states(data), 0.75 * STARTS)


def test_collect_carries_a_stages_memory_from_window_to_window():
    data = sirl.collect(
        integrator(stages=[LowPass()]),
        policy=feedback,
        exploration=NO_EXPLORATION,
        starts=[[1.0]],
        length=3,
        window=0.5,
        steps=4,
    )
    # Each input is the mean of the one before and of -x at the window's start.
    held = torch.tensor([-0.5, -0.625, -0.53125], dtype=torch.float64).repeat_interleave(4)
    assert_close(data.inputs[:-1, 0], held)
    assert_close(data.inputs_before[1:, 0], held)
    assert data.states[::4, 0].tolist() == pytest.approx([1, 0.75, 0.4375, 0.171875])


@pytest.mark.parametrize("stage", [Halve(), LowPass()])
def test_a_stage_gets_the_exploration_too_and_the_limits_come_after_it(stage):
    data = sirl.collect(
        integrator(stages=[stage], input_limits=1),
        exploration=lambda t: 3.0,
        starts=[[0.0]],
        window=0.1,
    )
    assert_close(data.inputs, torch.ones_like(data.inputs))


# Held inputs and paths.


def test_held_applies_exactly_its_inputs():
    source = simulator(integrator(stages=[Halve()], input_limits=1))
    u = torch.tensor([[2.0], [-3.0]], dtype=torch.float64)
    windows = source.held(STARTS, u, window=0.25, steps=2)
    assert windows.states.shape == (2, 3, 1)
    assert_close(windows.states[:, -1], STARTS + 0.25 * u)
    assert source.task.budget.spent == 0.5


@pytest.mark.parametrize("discount", [0.0, 1.0])
def test_the_cost_of_a_path_is_the_closed_form(discount):
    paths = simulator(integrator()).paths(STARTS, feedback, 50, rest=1e-4, discount=discount)
    assert paths.rested.all()
    assert_close(paths.cost, 2 * STARTS[:, 0].square() / (2 + discount), rtol=1e-4, atol=0)


def test_each_path_ends_in_its_own_way():
    """Under u = x^2 - x, the state returns from below 1, stays at 1, and escapes from above."""
    starts = torch.tensor([[0.5], [1.0], [2.0]], dtype=torch.float64)
    paths = simulator(integrator()).paths(starts, lambda x: x * x - x, 10, rest=0.01, far=100)
    assert paths.finished.all()
    assert paths.rested.tolist() == [True, False, False]
    assert paths.escaped.tolist() == [False, False, True]
    # A path ends with the first step that crosses its bound.
    assert paths.times[-1].tolist() == pytest.approx([math.log(99), 10, math.log(2)], rel=0.1)


def test_a_path_that_runs_out_of_steps_is_not_finished():
    paths = simulator(integrator()).paths(STARTS, feedback, 50, steps=3)
    assert not paths.finished.any()
    assert not paths.escaped.any()


def test_a_path_holds_its_input_for_the_period_and_runs_the_stages():
    paths = simulator(integrator(stages=[LowPass()]), period=0.5).paths(STARTS, feedback, 1.5)
    assert_close(paths.states[-1], 0.171875 * STARTS)


def test_paths_take_a_tenth_of_the_budget_and_so_only_the_first_starts():
    source = simulator(integrator(), seconds=100)
    paths = source.paths(STARTS.repeat(5, 1), feedback, 4)
    assert_close(paths.states[0], STARTS)
    assert 8 <= source.task.budget.spent <= 10


# The greedy input.


def test_a_measured_advantage_is_the_papers_where_the_plant_is_affine():
    source = simulator(integrator())
    windows = measured_windows(
        source,
        STARTS,
        critic=lambda x: x.square().sum(-1),
        policy=torch.zeros_like,
        sizes=torch.ones(2, dtype=torch.float64),
        region=source.task.region,
        share=1.0,
        generator=torch.Generator().manual_seed(0),
    )
    assert windows.input_curvature.tolist() == pytest.approx([1, 1], rel=0.05)
    # For V = x^2 the greedy input is -x, and the exploration keeps a distance from it.
    exploration = (windows.inputs[:, 0] + STARTS).abs()
    assert ((exploration > 0.05) & (exploration < 0.55)).all()


@pytest.mark.parametrize("shared", [True, False])
def test_the_minimum_of_a_parabola(shared):
    curvature = torch.tensor([[2.0, 1.0], [0.0, 1.0]], dtype=torch.float64)
    minima = torch.tensor([[1.0, -2.0], [0.5, 0.0], [3.0, 1.0]], dtype=torch.float64)
    slope = -minima @ (curvature + curvature.T)
    if not shared:
        curvature = curvature.expand(3, 2, 2)
    assert_close(parabola_minimum(slope, curvature), minima)


@pytest.mark.parametrize("shape", [(2, 2), (3, 2, 2)])
@pytest.mark.parametrize("entry", [0.0, math.nan])
def test_a_parabola_without_a_minimum_gives_no_step(shape, entry):
    step = parabola_minimum(torch.ones(3, 2), torch.full(shape, entry))
    assert_close(step, torch.zeros(3, 2))


class Delay(sirl.Stage):
    """It passes the one input on so many periods late."""

    def __init__(self, periods):
        super().__init__()
        self.state_size = periods

    def forward(self, signals, state):
        return signals._replace(u=state[..., :1]), torch.cat([state[..., 1:], signals.u], -1)


@pytest.mark.parametrize(
    ("periods", "verdict"), [(1, "suboptimal"), (3, "suboptimal"), (30, "not_stabilizing")]
)
def test_a_fit_explores_through_a_delay_and_its_verdict_tests_the_delay(periods, verdict):
    plain = sirl.fit(sirl.make_problem("double_integrator"), period=0.05)
    delayed = sirl.fit(sirl.make_problem("double_integrator", stages=[Delay(periods)]), period=0.05)
    assert delayed.verdict == verdict
    torch.testing.assert_close(delayed.K, plain.K, rtol=1e-6, atol=0)
