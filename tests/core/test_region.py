"""The fixed states of a region."""

import pytest

import sirl_torch as sirl


@pytest.mark.parametrize(("n_states", "size"), [(2, 3), (3, 7), (4, 10)])
def test_fewer_points_than_corners_are_as_many_as_were_asked_for(n_states, size):
    distances = sirl.Region.cube(n_states).points(size).abs().amax(-1)
    assert len(distances) == size
    assert distances.min() < distances.max() == 1
