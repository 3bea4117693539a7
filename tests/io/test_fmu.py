"""A pendulum that is exported as an FMU, as a plant in Python and on the command line."""

import numpy as np
import pytest
from helpers import pendulum_unit, relative, riccati_gain, tensor

import sirl_torch


@pytest.fixture(scope="module")
def unit(tmp_path_factory):
    return pendulum_unit(tmp_path_factory.mktemp("unit"))


def test_a_unit_gives_its_dynamics(unit):
    plant = sirl_torch.FmuPlant(unit, states=["speed", "angle"])
    derivative = plant(tensor([[0.3, 1.0]]), tensor([[0.25]]))
    np.testing.assert_allclose(derivative, [[3 * np.sin(1) - 0.15 + 0.5, 0.3]], rtol=1e-4)


def test_a_unit_is_learned_from_the_command_line(sirl, unit):
    keys = "problem=fmu", f"problem.path={unit}", "problem.region=0.05", "fit.episodes=50"
    done = sirl("experiment=lqr", *keys, "figures=false", "hydra.run.dir=out")
    assert done.status == 0
    assert "torque = " in done.out
    assert relative(sirl_torch.load("out").K, riccati_gain([[0, 1], [3, -0.5]], [[0], [2]])) < 1e-3
    resumed = sirl("resume=out")
    assert resumed.status == 2
    assert "would run the code" in resumed.err


@pytest.mark.parametrize(
    ("options", "message"),
    [({"states": ["angel"]}, "did you mean 'angle'"), ({"states": ["height"]}, "be set")],
)
def test_unfit_states_are_refused(unit, options, message):
    with pytest.raises(sirl_torch.InputError, match=message):
        sirl_torch.FmuPlant(unit, **options)


def test_another_file_is_refused():
    with pytest.raises(sirl_torch.InputError, match="not a readable FMU"):
        sirl_torch.FmuPlant(__file__)
