"""A printed formula is the function that the network computes."""

import pytest
from torch.testing import assert_close

import sirl_torch as sirl


@pytest.mark.parametrize(
    "term", ["(x1)+(x2)", "(x1+x2)*x1-x2", "x1-x2", "-x1", "cos(x1)", "sin(x1-x2)", "(x1+x2)^2"]
)
def test_a_printed_policy_reads_back_as_the_same_function(term):
    actor = sirl.Actor(sirl.Formulas(2, ["x1", term]), weights=[2, -3]).double()
    read_back = sirl.Formulas(2, [actor.formula().removeprefix("u1 = ")])
    x = sirl.Region.cube(2).points(25).double()
    assert_close(read_back(x), actor(x))
