"""A controller takes a state dict, or an assigned part, whole."""

import io

import numpy as np
import pytest
import torch
from helpers import tensor

import sirl_torch as sirl


def first_order(pole=-1.0, **options):
    return sirl.Problem(sirl.LinearPlant([[pole]], [[1]]), **options)


def state_through_a_file(result):
    file = io.BytesIO()
    torch.save(result.controller.state_dict(), file)
    file.seek(0)
    return torch.load(file, weights_only=True)


def test_a_set_point_is_loaded_and_the_problem_keeps_its_own():
    state = state_through_a_file(sirl.fit(first_order(set_point=[3])))
    for problem, own_set_point in ((first_order(), 0), (first_order(set_point=[1]), 1)):
        target = sirl.fit(problem)
        target.controller.load_state_dict(state)
        # The trim is 3, and the optimal gain is sqrt(2) - 1.
        expected = 3 - (2**0.5 - 1)
        assert target.actor([4]) == pytest.approx([expected])
        assert target.make_controller().step([4]) == pytest.approx([expected])
        assert problem.set_point.tolist() == [own_set_point]


@pytest.mark.slow
def test_integral_action_is_loaded_for_every_reader_but_not_at_another_period():
    source, target, slower = (
        sirl.fit(first_order(pole, track=True), period=period)
        for pole, period in ((-1, 0.05), (-0.2, 0.05), (-1, 0.1))
    )
    target.controller.load_state_dict(state_through_a_file(source))
    for matrix in "ABCD":
        loaded, expected = (getattr(sirl.to_control(each), matrix) for each in (target, source))
        np.testing.assert_allclose(loaded, expected)

    gain = target.K
    with pytest.raises(sirl.InputError, match=r"period = 0\.1"):
        target.controller.load_state_dict(state_through_a_file(slower))
    torch.testing.assert_close(target.K, gain)


class Times(sirl.Stage):
    def __init__(self, factor):
        super().__init__()
        self.factor = factor

    def forward(self, signals, state):
        return signals._replace(u=self.factor * signals.u), state


def test_assigned_parts_run():
    zero = tensor([0])
    controller = sirl.Controller(lambda x: -x, zero, zero, limits=tensor([[-1, 1]]), period=0.1)

    def first_input():
        return controller.step([4], None, controller.initial_memory())[0].item()

    controller.limits = tensor([[-20, 20]])
    assert first_input() == -4
    controller.user_stages = [Times(2)]
    assert first_input() == -8
    controller.stages.stage_0 = Times(3)
    assert (first_input(), controller(tensor([4])).item()) == (-12, -12)
    controller.rate_limits = tensor([200])
    assert first_input() == -12
    controller.rate_limits = tensor([5])
    assert first_input() == -0.5
    with pytest.raises(sirl.InputError, match="memory"):
        controller.stages.rate_limits = Times(1)
