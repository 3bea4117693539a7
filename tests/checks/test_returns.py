"""The rules that judge the recorded path of a rig. They have no public names."""

import pytest
import torch

import sirl_torch as sirl
from sirl_torch.checks.returns import came_to_rest, stayed_away

REGION = sirl.Region([[-2, 2]])


def path(*pieces):
    """States, (T, 1), from pieces that are each a value and its number of samples."""
    values = [value for value, samples in pieces for _ in range(samples)]
    return torch.tensor(values, dtype=torch.float64)[:, None]


@pytest.mark.parametrize(
    ("x", "prediction_error", "rested"),
    [
        (path((1, 10), (0.1, 3)), 0.04, True),
        (path((1, 10), (0.1, 3)), 0.06, False),
        (path((1, 10), (0.1, 20)), 0.06, True),
        (path((1, 100), (0.1, 20)), 0.06, False),
        (path((1, 10), (0.3, 3)), 0.04, False),
        (path((1, 10), (0.5, 1), (-0.5, 1), (0, 1)), 0.04, False),
        (path((0.1, 20)), 0.04, False),
        (path((0.1, 21)), 0.04, True),
    ],
)
def test_arrival_shows_rest_only_from_afar_and_with_a_good_model(x, prediction_error, rested):
    assert came_to_rest(REGION, x, prediction_error, sirl.Criteria()) == rested


def test_a_disturbed_plant_rests_where_one_that_swings_as_far_does_not():
    noise = torch.randn(100, 1, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    disturbed = 0.5 * noise / noise[-25:].abs().max()
    swinging = 0.5 * torch.arange(100, dtype=torch.float64)[:, None].sin()
    assert came_to_rest(REGION, disturbed, 1.0, sirl.Criteria())
    assert not came_to_rest(REGION, swinging, 1.0, sirl.Criteria())
    assert not came_to_rest(REGION, 2 * disturbed, 1.0, sirl.Criteria())


def test_the_criteria_say_how_near_rest_is():
    x = path((1, 10), (0.3, 3))
    assert came_to_rest(REGION, x, 0.0, sirl.Criteria(at_rest=0.2))


@pytest.mark.parametrize(
    ("episode", "angles", "is_away"),
    [
        (path((1, 9), (2.5, 1)), [], True),
        (path((1, 9), (1.9, 1)), [], False),
        (path((3, 9), (2.5, 1)), [], False),
        (path((1, 9), (1.9, 1)), [0], True),
    ],
)
def test_a_trial_is_lost_if_it_ends_far_out(episode, angles, is_away):
    assert stayed_away(REGION, episode, angles, far_angle=1.5) == is_away
