"""What the base `Stage` promises to a user's subclass, inside a `Controller`."""

import pytest
import torch
from helpers import ROOT, tensor

import sirl_torch as sirl

SET_POINT = tensor([1.0])
TRIM = tensor([10.0])


class Recorder(sirl.Stage):
    """Its state is [the input that `forward` saw, the input that `commit` saw]."""

    state_size = 2

    def forward(self, signals, state):
        return signals, torch.cat([signals.u, state[..., 1:]], -1)

    def commit(self, signals, state):
        return torch.cat([state[..., :1], signals.u], -1)

    def resume(self, signals):
        return torch.cat([signals.x, signals.u], -1)


class Counter(sirl.Stage):
    """It counts the periods, and leaves `commit` and `resume` to the base."""

    state_size = 1

    def forward(self, signals, state):
        return signals, state + 1


class Affine(sirl.Stage):
    """A stage without memory: u becomes gain u + offset."""

    def __init__(self, gain, offset):
        super().__init__()
        self.gain = gain
        self.offset = offset

    def forward(self, signals, state):
        return signals._replace(u=self.gain * signals.u + self.offset), state


def controller_with(*stages, **options):
    """u = trim - 2 (y - set point), and then the stages."""
    return sirl.Controller(lambda x: -2 * x, SET_POINT, TRIM, period=0.1, stages=stages, **options)


def step(controller, y, memory=None):
    if memory is None:
        memory = controller.initial_memory()
    return controller.step(tensor([y]), SET_POINT, memory)


def test_stages_run_in_their_order_on_deviations_and_before_the_limits():
    stages = Affine(3, 0), Affine(1, 1)
    assert controller_with(*stages)(tensor([2.0])) == 10 + (3 * -2 + 1)
    assert controller_with(*reversed(stages))(tensor([2.0])) == 10 + 3 * (-2 + 1)
    assert controller_with(*stages, limits=tensor([[8, 12]]))(tensor([2.0])) == 8


@pytest.mark.parametrize(
    ("limits", "applied"),
    [({"limits": tensor([[9, 11]])}, -1.0), ({"rate_limits": tensor([5])}, -0.5)],
    ids=["input limits", "rate limits"],
)
def test_commit_sees_the_limited_input(limits, applied):
    controller = controller_with(Recorder(), **limits)
    u, memory = step(controller, 3.0)
    assert u == TRIM + applied
    assert controller.states(memory)["Recorder"].tolist() == [-4.0, applied]


def test_resume_gets_the_rest_point_in_deviations_and_starts_from_zeros_by_default():
    controller = controller_with(Recorder(), Counter())
    memory = controller.resumed(tensor([3.0]), tensor([10.5]))
    states = controller.states(memory)
    assert states["Recorder"].tolist() == [2.0, 0.5]
    assert states["Counter"].tolist() == [0.0]
    u, _ = step(controller, 3.0, memory)
    assert u == 10.5


def test_a_bad_reading_leaves_a_stages_state_as_it_was():
    controller = controller_with(Counter())
    memory = None
    for y in (2.0, float("nan"), 2.0):
        _, memory = step(controller, y, memory)
    assert controller.states(memory)["Counter"] == 2


def test_only_a_stage_with_a_state_gives_the_controller_a_memory():
    assert not controller_with(Affine(1, 0)).has_memory
    with pytest.raises(sirl.InputError, match="has memory"):
        controller_with(Counter())(tensor([2.0]))


def test_a_call_without_the_memory_says_how_to_step():
    with pytest.raises(sirl.InputError, match=r"initial_memory\(\).*step\(y, reference, memory"):
        controller_with(Counter())(tensor([2.0]))


def test_rate_limits_with_no_period_are_never_dropped_from_a_step():
    controller = sirl.Controller(lambda x: -2 * x, SET_POINT, TRIM, rate_limits=tensor([0.1]))
    with pytest.raises(sirl.InputError, match="rate limits need a period"):
        step(controller, 2.0)


def test_a_stage_without_forward_says_so():
    with pytest.raises(sirl.InputError, match="does not define forward"):
        sirl.make_problem("double_integrator", stages=[sirl.Stage()])


def test_a_users_states_come_after_the_built_in_ones_and_before_the_flags():
    built_in = sirl.load(ROOT / "tests/stored/format_3/sharing").controller
    extended = sirl.Controller(
        built_in.network,
        built_in.set_point,
        built_in.trim,
        limits=built_in.limits,
        memory=built_in.maps,
        period=built_in.period,
        stages=[Counter()],
    )
    first = ["linear_filter", "reference_motion", "last_input", "transfer", "input_sharing"]
    last = ["take_over", "bad_readings"]
    assert list(built_in.states(torch.zeros(built_in.memory_size))) == [*first, *last]
    assert list(extended.states(torch.zeros(extended.memory_size))) == [*first, "Counter", *last]


def test_the_memory_is_laid_out_as_format_3_released_it():
    controller = sirl.load(ROOT / "tests/stored/format_3/sharing").controller
    y = controller.set_point + 0.01
    memory = controller.resumed(y, controller.trim + tensor([0.0005, 0.02]))
    for k in range(1, 5):
        _, memory = controller.step(y + 0.01 * k, controller.set_point - 0.02 * k, memory)
    # The release that wrote format 3 gave these numbers.
    released = [
        0.032897616,
        0.0026685405,
        -0.08,
        -0.02,
        -0.001,
        -0.29967013,
        0.009605049,
        0.040176473,
        0.057086006,
        0.0,
        0.0,
    ]
    assert memory.tolist() == pytest.approx(released, rel=1e-6, abs=1e-12)


# The arguments of `step`.


def test_step_takes_lists_and_no_reference_and_one_memory_for_a_batch():
    controller = controller_with(Counter())
    u, memory = controller.step([[2], [3], [float("nan")]], None, controller.initial_memory())
    assert u.tolist() == [[8.0], [6.0], [10.0]]
    assert controller.states(memory)["Counter"].tolist() == [[1.0], [1.0], [0.0]]
    u, _ = controller.step([2], [1], controller.resumed([2], [10.5]).tolist())
    assert u == 10.5


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("y", [1, 2]),
        ("y", "one"),
        ("reference", 1.0),
        ("reference", [[1], [1]]),
        ("memory", None),
        ("memory", torch.zeros(2)),
    ],
)
def test_step_names_a_bad_argument(key, value):
    controller = controller_with(Counter())
    arguments = {"y": [2], "reference": None, "memory": controller.initial_memory(), key: value}
    with pytest.raises(sirl.InputError) as caught:
        controller.step(**arguments)
    assert caught.value.key == key


def test_only_the_memory_of_the_old_releases_may_be_short():
    controller = sirl.load(ROOT / "tests/stored/format_2/outputs").controller
    y = controller.set_point + 0.01
    whole = controller.initial_memory()
    old_size = len(controller.states(whole)["linear_filter"])
    expected_u, expected_memory = controller(y, None, whole)
    u, memory = controller(y, controller.set_point, whole[:old_size])
    assert torch.equal(u, expected_u)
    assert torch.equal(memory, expected_memory[:old_size])
    for size in (old_size - 1, old_size + 1, len(whole) + 1):
        with pytest.raises(sirl.InputError, match="memory: has the shape"):
            controller(y, controller.set_point, y.new_zeros(size))


# Names.


def test_a_state_has_its_stages_name_and_duplicates_are_told_apart():
    class Named(Counter):
        name = "ticks"

    stages = Counter(), Counter(), Named(), Named(name="Counter_2"), Counter(name="a.b */")
    controller = controller_with(*stages)
    names = list(controller.states(controller.initial_memory()))
    assert names[2:-2] == ["Counter", "Counter_2", "ticks", "Counter_2_2", "a.b */"]


@pytest.mark.parametrize("name", ["", 3, *controller_with().states(torch.zeros(4))])
def test_a_name_is_text_and_not_that_of_a_built_in_state(name):
    with pytest.raises(sirl.InputError, match="has the name"):
        controller_with(Counter(name=name))


# The period.


class NeedsPeriod(sirl.Stage):
    """It notes each period that it is told, and limits the input by it."""

    has_memory = True

    def __init__(self):
        super().__init__()
        self.periods = set()

    def forward(self, signals, state):
        self.periods.add(signals.period)
        return signals._replace(u=signals.u.clamp(max=1000 * signals.period)), state


@pytest.mark.parametrize(
    "run",
    [
        lambda problem: sirl.fit(problem, period=0.05),
        lambda problem: sirl.learn(problem, window=0.05, duration=0.5),
        lambda problem: sirl.collect(problem, window=0.05, episodes=10),
        lambda problem: sirl.LiveLearner(problem, period=0.05).step(0.0, [0.1, 0.0]),
    ],
    ids=["fit", "learn", "collect", "live"],
)
def test_a_stage_is_told_the_period_at_which_it_runs(run):
    stage = NeedsPeriod()
    problem = sirl.make_problem("double_integrator", stages=[stage])
    stage.periods.clear()
    run(problem)
    assert 0.05 in stage.periods
    # The other one is that of the check, which runs whenever the problem is changed.
    assert stage.periods <= {0.05, 0.01}


def test_a_stage_is_told_of_another_period():
    controller = controller_with(NeedsPeriod()).at_period(0.001, None)
    u, _ = step(controller, -5.0)
    assert u == TRIM + 1


def test_a_stage_that_needs_a_period_asks_for_one():
    with pytest.raises(sirl.InputError, match=r"period: is None, and NeedsPeriod\.forward"):
        sirl.Controller(lambda x: x, SET_POINT, TRIM, stages=[NeedsPeriod()])


# Mistakes in a stage.


class Faulty(sirl.Stage):
    """Its `forward` is the given function, and it does not set `state_size`."""

    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, signals, state):
        return self.function(signals, state)


MISTAKES = {
    "Faulty returned a u with 0 entries, not 1; its state_size is 0: did you set it?": (
        lambda signals, state: (signals._replace(u=state + signals.u), state + signals.u)
    ),
    "Faulty returned a state with 1 entry, not 0": lambda signals, state: (signals, signals.u),
    "must return the signals and its state": lambda signals, state: signals,
    "as in `return signals._replace(": (
        lambda signals, state: (sirl.Signals(signals.x, signals.u), state)
    ),
    "keep the leading axes": lambda signals, state: (signals._replace(u=signals.u[..., 0]), state),
    "keep the dtype": lambda signals, state: (signals._replace(u=signals.u.float()), state),
    "NaN or infinity": lambda signals, state: (signals._replace(u=1 / signals.u), state),
    "Faulty.forward failed (IndexError": lambda signals, state: (signals, state[..., 0]),
    "reads signals.last_input, so it must run once a period": (
        lambda signals, state: (signals._replace(u=signals.u.maximum(signals.last_input)), state)
    ),
    "reads signals.period": (
        lambda signals, state: (signals._replace(u=signals.period * signals.u), state)
    ),
}


@pytest.mark.parametrize("expected", MISTAKES)
@pytest.mark.parametrize(
    "build",
    [controller_with, lambda stage: sirl.make_problem("double_integrator", stages=[stage])],
    ids=["controller", "problem"],
)
def test_a_mistake_in_a_stage_is_put_into_words(build, expected):
    with pytest.raises(sirl.InputError) as caught:
        build(Faulty(MISTAKES[expected]))
    assert expected in caught.value.detail


def test_resume_is_checked_too():
    class Short(Recorder):
        def resume(self, signals):
            return signals.u

    with pytest.raises(sirl.InputError, match=r"Short\.resume returned a state with 1 entry"):
        controller_with(Short())
