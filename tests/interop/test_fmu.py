import numpy as np
import pytest
from helpers import python, relative, riccati_gain, tensor

import sirl_torch

UNIT = """
import math
from pythonfmu import Fmi2Causality, Fmi2Slave, Real


class Pendulum(Fmi2Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.angle = self.speed = self.torque = 0.0
        self.register_variable(Real("torque", causality=Fmi2Causality.input))
        for name in ("angle", "speed"):
            self.register_variable(Real(name, causality=Fmi2Causality.output))
        height = {"getter": lambda: math.cos(self.angle), "setter": lambda value: None}
        self.register_variable(Real("height", causality=Fmi2Causality.local, **height))

    def do_step(self, time, step):
        push = 3 * math.sin(self.angle) - 0.5 * self.speed + 2 * self.torque
        self.angle, self.speed = self.angle + step * self.speed, self.speed + step * push
        return True
"""


@pytest.fixture(scope="module")
def unit(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unit")
    (folder / "pendulum_unit.py").write_text(UNIT)
    python("-m", "pythonfmu", "build", "-f", "pendulum_unit.py", cwd=folder)
    return folder / "Pendulum.fmu"


def test_a_unit_gives_its_dynamics(unit):
    plant = sirl_torch.FmuPlant(unit, states=["speed", "angle"])
    rates = plant(tensor([[0.3, 1.0]]), tensor([[0.25]]))
    np.testing.assert_allclose(rates, [[3 * np.sin(1) - 0.15 + 0.5, 0.3]], rtol=1e-4)


def test_a_unit_is_learned_from_the_command_line(sirl, unit):
    keys = "problem=fmu", f"problem.path={unit}", "problem.region=0.05", "fit.episodes=50"
    done = sirl("experiment=lqr", *keys, "figures=false", "hydra.run.dir=out")
    assert (done.status, "torque = " in done.out) == (0, True)
    assert relative(sirl_torch.load("out").K, riccati_gain([[0, 1], [3, -0.5]], [[0], [2]])) < 1e-3
    resumed = sirl("resume=out")
    assert (resumed.status, "would run the code" in resumed.err) == (2, True)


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
