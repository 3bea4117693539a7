"""Integral action, and controllers with memory on their way out of the library."""

import control
import numpy as np
import onnxruntime
import pytest
import torch
from helpers import compiled
from rigs import Rig

import sirl_torch as sirl

SPRING = Rig(
    A=[[0, 1], [-2, -1]], B=[[0], [2]], C=[[1, 0], [0, 1]], period=0.05, Q=[10, 0.1], R=[1],
    set_point=[0, 0], trim=[0], load=0.1, noise=[0.002, 0.002], samples=3000, amplitude=1, hold=10,
)  # fmt: skip
POSITION = Rig(**{**vars(SPRING), "C": [[1, 0]], "Q": [10], "set_point": [3], "noise": [0.002]})
OPTIONS = {"track": True, "input_limits": 2.0}


@pytest.fixture(scope="module", params=["outputs", "states", "period", "simulator"])
def tracker(request, tmp_path_factory):
    rig, folder = POSITION if request.param == "outputs" else SPRING, tmp_path_factory.mktemp("run")
    problem, data = rig.problem(**OPTIONS), rig.log(0, as_states=rig is SPRING)
    if request.param == "simulator":
        problem, data = sirl.Problem(sirl.LinearPlant(rig.A, rig.B), problem.cost, **OPTIONS), None
    result = sirl.fit(
        problem,
        data,
        period=0.05 if request.param in ("period", "simulator") else None,
        networks="polynomial" if data is None else "quadratic",
        callbacks=[sirl.RunFolder(folder, figures=False)],
    )
    assert result.ok
    return rig, result, folder


def run(rig, controller, heights, load=0.0):
    """The position under a reference that goes through `heights`."""
    (F, G, H, _), x, path = rig.sampled(), np.zeros(2), []
    for height in heights:
        u = controller.step(rig.set_point + H @ x, rig.set_point + H @ [height, 0])
        assert abs(u) <= 2
        x = F @ x + G @ (u + load)
        path.append(x[0])
    return np.array(path)


def test_no_error_remains_under_a_load(tracker):
    rig, result, _ = tracker
    path = run(rig, result.make_controller(), np.repeat([0.5, -0.8], 800), load=0.4)
    np.testing.assert_allclose(path[[799, -1]], [0.5, -0.8], atol=1e-4)


def test_a_long_time_at_the_limit_winds_nothing_up(tracker):
    rig, result, _ = tracker
    short, long = (
        run(rig, result.make_controller(), np.r_[np.full(wait, 3.0), np.full(150, 0.5)])[-150:]
        for wait in (400, 2000)
    )
    np.testing.assert_allclose(long, short, atol=0.01)
    assert abs(long[-1] - 0.5) < 0.05


def expected_inputs(result):
    y, reference = np.random.default_rng(0).normal(0, 0.2, (2, 30, len(result.state_names)))
    y, reference = (part + result.set_point.numpy() for part in (y, reference))
    controller = result.make_controller()
    return y, reference, np.array(list(map(controller.step, y, reference)))


def test_a_loaded_or_reset_controller_starts_afresh(tracker):
    _, result, folder = tracker
    y, reference, u = expected_inputs(result)
    controller = sirl.load(folder).make_controller()
    for _ in range(2):
        np.testing.assert_array_equal(list(map(controller.step, y, reference)), u)
        controller.reset()
    with pytest.raises(sirl.InputError, match="NaN"):
        controller.step(np.nan * y[0])
    np.testing.assert_array_equal(controller.step(y[0], reference[0]), u[0])


def test_c_and_python_control_agree_with_it(tracker, tmp_path):
    result = tracker[1]
    y, reference, u = expected_inputs(result)
    sirl.export(result, tmp_path / "law.h", name="law")
    code = "law_state s; void step(double *y, double *r, double *u) { law_step(&s, y, r, u); }"
    step, got = compiled(tmp_path, "law.h", code).step, np.zeros_like(u)
    for rows in zip(y, reference, got, strict=True):
        step(*(row.ctypes for row in rows))
    np.testing.assert_allclose(got, u, atol=1e-10)
    system, times = sirl.to_control(result), result.period * np.arange(len(y))
    response = control.input_output_response(system, times, np.c_[y, reference].T, squeeze=False)
    np.testing.assert_allclose(response.outputs.T, u, atol=1e-10)


@pytest.mark.parametrize("tracker", ["outputs"], indirect=True)
@pytest.mark.slow
def test_onnx_and_the_exported_program_agree_with_it(tracker, tmp_path):
    result = tracker[1]
    session = onnxruntime.InferenceSession(sirl.export(result, tmp_path / "law.onnx"))
    program = torch.export.load(sirl.export(result, tmp_path / "law.pt2")).module()
    memory = np.zeros((1, session.get_inputs()[2].shape[1]))
    for y, reference, u in zip(*expected_inputs(result), strict=True):
        inputs = {"y": y[None], "reference": reference[None], "memory": memory}
        got, memory = session.run(["u", "next_memory"], inputs)
        other, later = program(*map(torch.from_numpy, inputs.values()))
        np.testing.assert_allclose([got[0], other[0]], [u, u], atol=1e-10)
        np.testing.assert_allclose(later, memory, atol=1e-10)


def test_a_linear_controller_with_memory_is_a_state_space_system():
    rig = Rig(**{**vars(POSITION), "set_point": [0]})
    result = sirl.fit(rig.problem(trim=0), rig.log(0))
    plant = control.ss(rig.A, rig.B, rig.C, 0).sample(rig.period)
    loop = control.feedback(plant, sirl.to_control(result, plant=plant), sign=1)
    growth = np.log(np.abs(loop.poles()).max()) / rig.period
    assert growth < plant.poles().real.max() - 1 < 0


def test_every_result_makes_a_controller():
    result = sirl.fit(sirl.make_problem("double_integrator"))
    controller = result.make_controller()
    assert controller.period is None
    np.testing.assert_allclose(controller.step([1, 0]), [-1], rtol=1e-6)
    with pytest.raises(sirl.InputError, match="track"):
        controller.step([1, 0], reference=[2, 0])


def test_integral_action_needs_a_period_and_a_fit():
    problem = sirl.make_problem("double_integrator", track=True)
    with pytest.raises(sirl.InputError, match="period"):
        sirl.fit(problem)
    with pytest.raises(sirl.InputError, match="track"):
        sirl.learn(problem)
