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
        memory = torch.zeros(controller.memory_size, dtype=torch.float64)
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
    assert controller.states(memory)["stage_0"].tolist() == [-4.0, applied]


def test_resume_gets_the_rest_point_in_deviations_and_starts_from_zeros_by_default():
    controller = controller_with(Recorder(), Counter())
    memory = controller.resumed(tensor([3.0]), tensor([10.5]))
    states = controller.states(memory)
    assert states["stage_0"].tolist() == [2.0, 0.5]
    assert states["stage_1"].tolist() == [0.0]
    u, _ = step(controller, 3.0, memory)
    assert u == 10.5


def test_a_bad_reading_leaves_a_stages_state_as_it_was():
    controller = controller_with(Counter())
    memory = None
    for y in (2.0, float("nan"), 2.0):
        _, memory = step(controller, y, memory)
    assert controller.states(memory)["stage_0"] == 2


def test_only_a_stage_with_a_state_gives_the_controller_a_memory():
    assert not controller_with(Affine(1, 0)).has_memory
    with pytest.raises(sirl.InputError, match="has memory"):
        controller_with(Counter())(tensor([2.0]))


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
    assert list(extended.states(torch.zeros(extended.memory_size))) == [*first, "stage_0", *last]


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
