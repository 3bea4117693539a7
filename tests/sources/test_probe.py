"""The trials that find a plant's time scale."""

import torch

import sirl_torch as sirl
from sirl_torch._base.randomness import stream
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.probe import probe


class Scalar(sirl.Plant):
    """dx/dt = drift(x) + u."""

    def __init__(self, drift):
        super().__init__(1, 1)
        self.drift_of = drift

    def forward(self, x, u):
        return self.drift_of(x) + u


def speed_of(drift):
    return probe(ProblemTask.of(sirl.Problem(Scalar(drift)))).speed


def test_a_first_step_that_overflows_is_shortened():
    assert 0.5e13 < speed_of(lambda x: -1e13 * x.sinh()) < 2e13


def test_the_speed_is_that_of_the_last_step_if_no_step_suits():
    """Just beside each start the plant is far faster, so every step is too short or too long."""
    starts = sirl.Region.cube(1).sample(16, stream(0, "probe")).flatten()

    def drift(x):
        is_at_a_start = (x - starts).abs().amin(-1, keepdim=True) < 1e-5
        return -x * torch.where(is_at_a_start, 1, 1e3)

    assert 0.5 < speed_of(drift) < 2
