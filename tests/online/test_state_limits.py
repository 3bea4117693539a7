import ctypes

import numpy as np
import pytest
import safety
import torch
from helpers import compiled, generator

import sirl_torch as sirl

CART = safety.PLANTS["cart with a speed limit"]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    problem = sirl.make_problem("formulas", **CART, input_limits=3, set_point=[0.2, 0])
    sirl.fit(problem, rounds=1, callbacks=[sirl.RunFolder(folder)])
    return problem, sirl.load(folder)


@pytest.mark.parametrize("name", safety.PLANTS)
@pytest.mark.slow
def test_only_the_filter_keeps_the_state_in_while_it_learns(name):
    options = {"duration": 1.5, "verdict_duration": 1.0}
    assert safety.learned(safety.PLANTS[name], 4, **options)[1].max() < 1
    assert safety.learned(safety.PLANTS[name], 4, safety_filter=False, **options)[1].max() > 1


def test_the_stored_controller_rides_the_limit_to_the_set_point(stored):
    problem, result = stored
    starts = torch.cartesian_prod(*problem.region.bounds)
    with torch.no_grad():
        paths = safety.paths(problem, lambda x, _: result.actor(x), starts, 800)
    assert result.ok
    assert 0.45 < paths[..., 1].abs().max() < 0.5
    assert (paths[:, -1, 0] - 0.2).abs().max() < 0.02


def test_the_filter_is_exported(stored, tmp_path):
    problem, result = stored
    x = problem.region.widened(1.3).sample(50, generator())
    assert not torch.allclose(result.actor(x), -(x - result.set_point) @ result.K.T)
    program = torch.export.load(sirl.export(result, tmp_path / "law.pt2")).module()
    torch.testing.assert_close(program(x), result.actor(x))
    sirl.export(result, tmp_path / "law.h", name="law")
    library = compiled(tmp_path, "law.h", "void run(const double *x, double *u) { law(x, u); }")
    for state, u in zip(x.numpy(), result.actor(x.numpy()), strict=True):
        got = np.zeros(1)
        library.run(*(ctypes.c_void_p(array.ctypes.data) for array in (state, got)))
        assert got == pytest.approx(u, abs=1e-9)


def test_a_controller_that_passes_a_limit_fails():
    result = sirl.fit(sirl.make_problem("formulas", **CART, safety_filter=False), rounds=1)
    assert (result.ok, result.evidence["limit_reach"] > 1) == (False, True)
    assert "limit" in result.reason


def test_limits_may_be_open_and_cut_the_region():
    problem = sirl.make_problem("double_integrator", state_limits=[None, [None, 0.5]])
    assert problem.region.bounds.tolist() == [[-1, 1], [-1, 0.45]]
