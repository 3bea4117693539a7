"""Units of FMI 2 and 3, for model exchange and for co-simulation."""

import gc
import os
import zipfile

import numpy as np
import pytest
from helpers import tensor
from units import build

import sirl_torch as sirl

EVERY_KIND = pytest.mark.parametrize(
    ("version", "kind"), [(v, kind) for v in (2, 3) for kind in ("ModelExchange", "CoSimulation")]
)


def force(plant, positions):
    """dx2/dt at each of these x1, with x2 = 0.2 and u = 0.5."""
    x = tensor([[position, 0.2] for position in positions])
    u = tensor([[0.5]] * len(positions))
    return plant(x, u)[:, 1]


@EVERY_KIND
def test_an_event_switches_the_equations(tmp_path, version, kind):
    path = build(tmp_path, version, kind, "U - X1 + 6 * m->on * (X1 - 0.3)", condition="X1 > 0.3")
    np.testing.assert_allclose(
        force(sirl.FmuPlant(path), [0.9, -0.9, 0.5]), [3.2, 1.4, 1.2], atol=1e-4
    )


@EVERY_KIND
def test_hysteresis_is_refused(tmp_path, version, kind):
    path = build(
        tmp_path, version, kind, "U - X1 * (1 + m->on)", condition="X1 > 0.6 - 1.2 * m->on"
    )
    with pytest.raises(sirl.InputError, match="hysteresis"):
        sirl.fit(sirl.Problem(sirl.FmuPlant(path)))


@EVERY_KIND
def test_an_error_is_nan_and_the_unit_goes_on(tmp_path, version, kind):
    plant = sirl.FmuPlant(build(tmp_path, version, kind, fails="X1 < -0.5"))
    np.testing.assert_allclose(force(plant, [-0.9, 0.9]), [np.nan, -0.4], atol=1e-4)


@EVERY_KIND
def test_the_instance_is_freed(tmp_path, version, kind):
    plant = sirl.FmuPlant(build(tmp_path, version, kind))
    assert not (tmp_path / "freed").exists()
    del plant
    gc.collect()
    assert (tmp_path / "freed").exists()


@pytest.mark.parametrize("version", [2, 3])
def test_whole_internal_steps_are_taken_unless_they_are_too_long(tmp_path, version):
    plant = sirl.FmuPlant(build(tmp_path, version, "CoSimulation", internal=1e-3))
    np.testing.assert_allclose(force(plant, [0.9]), [-0.4], atol=1e-3)
    with pytest.raises(sirl.InputError, match="too long"):
        sirl.FmuPlant(build(tmp_path, version, "CoSimulation", internal=0.5))


@pytest.mark.parametrize("kind", ["ModelExchange", "CoSimulation"])
def test_an_array_is_several_states(tmp_path, kind):
    plant = sirl.FmuPlant(build(tmp_path, 3, kind, array=True))
    assert plant.state_names == ["x[1]", "x[2]"]
    np.testing.assert_allclose(force(plant, [0.9]), [-0.4], atol=1e-4)


def test_a_library_that_does_not_load_leaves_the_working_directory(tmp_path):
    before = os.getcwd()
    with (
        zipfile.ZipFile(build(tmp_path, 2, "ModelExchange")) as good,
        zipfile.ZipFile(tmp_path / "bad.fmu", "w") as bad,
    ):
        for name in good.namelist():
            bad.writestr(name, good.read(name) if name.endswith("xml") else b"junk")
    with pytest.raises(sirl.InputError, match="cannot be run"):
        sirl.FmuPlant(tmp_path / "bad.fmu")
    assert os.getcwd() == before
