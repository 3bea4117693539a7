"""Python and each export, on the same readings, for every combination of stages."""

import ctypes
import dataclasses
import itertools
import os
import re
import shutil
import subprocess

import control
import footprint
import numpy as np
import onnxruntime
import pytest
import torch
from cli.plugin.user_parts import LowPass, SoftLimit
from helpers import ROOT, compiled, run_in_c, tensor
from hypothesis import given, settings
from hypothesis import strategies as st

import sirl_torch as sirl

STAGES = ("angles", "limits", "memory", "filter", "rates")
COMBINATIONS = [chosen for size in range(6) for chosen in itertools.combinations(STAGES, size)]
POINT = [3.0, 0.0]


@pytest.fixture(scope="module")
def whole():
    keys = {"f": ["x2", "2*sin(x1 - 3) - 1"], "g": [[0.3, 0], [1, 1]], "set_point": POINT}
    limits = {"input_limits": [[-1, 1], [-2, 3]], "state_limits": [None, 2]}
    problem = sirl.make_problem("formulas", **keys, **limits, region=0.5, angles=[0], track=True)
    return sirl.fit(problem, networks="polynomial", period=0.05, rounds=1, verdict_duration=50)


def with_stages(result, stages):
    """The result with only these of its controller's stages."""
    full = result.controller
    controller = sirl.Controller(
        full.network,
        full.set_point,
        full.trim,
        angles=[0] if "angles" in stages else [],
        limits=full.limits if "limits" in stages else None,
        memory=full.maps if "memory" in stages else None,
        safety_filter=full.safety_filter if "filter" in stages else None,
        rate_limits=tensor([4, np.inf]) if "rates" in stages else None,
        period=full.period,
    )
    return dataclasses.replace(result, actor=controller)


def readings(seed, tracks):
    """They saturate the inputs, cross pi, and are at times not finite."""
    random = np.random.default_rng(seed)
    t = np.arange(40)[:, None]
    y = POINT + random.normal(size=(40, 2)) * 10 ** random.uniform(-2, 0, (40, 1))
    y[:, 0] = (y[:, 0] + np.pi) % (2 * np.pi) - np.pi
    y[random.integers(40, size=4), random.integers(2, size=4)] = [np.nan, np.nan, np.inf, -np.inf]
    amplitude = 1.0 if tracks else 0.0
    return y, POINT + amplitude * np.sin(0.2 * t + random.normal(size=2))


def graph_in(path):
    """An .onnx or .pt2 file as a function from its named arguments to a list of arrays."""
    if path.suffix == ".onnx":
        session = onnxruntime.InferenceSession(path)
        return lambda **arguments: session.run(None, arguments)
    program = torch.export.load(path).module()

    def run(**arguments):
        outputs = program(*map(tensor, arguments.values()))
        if isinstance(outputs, torch.Tensor):
            outputs = [outputs]
        return [output.numpy() for output in outputs]

    return run


def agrees(result, start):
    """`start` gives a fresh function from y and the reference to u and whether it was repeated."""

    @settings(max_examples=4)
    @given(seed=st.integers(0, 10**6))
    def check(seed):
        controller = result.make_controller()
        step = start()
        for y, reference in zip(*readings(seed, result.controller.tracks), strict=True):
            u, repeated = step(y, reference)
            expected = controller.step(y, reference, on_bad="repeat")
            np.testing.assert_allclose(u, expected, rtol=1e-7, atol=1e-7, equal_nan=False)
            assert repeated == (controller.bad_readings > 0) == (not np.isfinite(y).all())

    check()


@pytest.mark.parametrize("stages", COMBINATIONS, ids="+".join)
def test_c_agrees(whole, stages, tmp_path):
    result = with_stages(whole, stages)
    sirl.export(result, tmp_path / "law.h", name="law", force=True)
    code = """static law_state s;
        void resume(double *y, double *u) { law_resume(&s, y, u); }
        void reset(void) { law_reset(&s); }
        int step(double *y, double *r, double *u) { return law_step(&s, y, r, u); }"""
    library = compiled(tmp_path, "law.h", code)

    def step(y, reference):
        u = np.zeros(2)
        return u, library.step(y.ctypes, reference.ctypes, u.ctypes)

    def start():
        library.reset()
        return step

    agrees(result, start)
    y = np.array([3.01, 0.0])
    manual = np.array([0.2, 0.7])
    library.resume(y.ctypes, manual.ctypes)
    np.testing.assert_allclose(step(y, np.array(POINT))[0], manual)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".onnx", ".pt2"])
@pytest.mark.parametrize("stages", COMBINATIONS, ids="+".join)
def test_the_graphs_agree(whole, stages, suffix, tmp_path):
    result = with_stages(whole, stages)
    run = graph_in(sirl.export(result, tmp_path / f"law{suffix}", force=True, memory=True))

    def start():
        memory = np.zeros((1, result.controller.memory_size))

        def step(y, reference):
            u, memory[:] = run(y=y[None], reference=reference[None], memory=memory)
            return u[0], memory[0, -1] > 0

        return step

    agrees(result, start)


def test_a_function_without_state_leaves_u_on_a_bad_reading(tmp_path):
    sirl.export(sirl.fit(sirl.make_problem("double_integrator")), tmp_path / "law.h", name="law")
    call = compiled(tmp_path, "law.h", "int call(double *x, double *u) { return law(x, u); }").call
    u = ctypes.c_double(7)
    assert (call(np.array([np.nan, 0]).ctypes, ctypes.byref(u)), u.value) == (1, 7)


@pytest.mark.skipif(
    not (shutil.which("arm-none-eabi-gcc") or os.environ.get("CI")), reason="needs it"
)
@pytest.mark.parametrize("deep", [False, True])
def test_single_precision_builds_for_a_cortex_m4_with_no_doubles(whole, deep, tmp_path):
    result = sirl.load(ROOT / "tests/stored/format_1/deep") if deep else with_stages(whole, STAGES)
    y = result.region.points(30).numpy()
    single = run_in_c(result, tmp_path, y, dtype="float32")
    controller = result.make_controller()
    np.testing.assert_allclose(single, [controller.step(row) for row in y], atol=1e-3)
    program = footprint.linked(tmp_path)
    symbols = subprocess.check_output(["arm-none-eabi-nm", program], text=True)
    assert "main" in symbols
    assert not re.search(r"__aeabi_(d|\w+2d)|df3", symbols)


def test_single_precision_warns_where_it_cannot_resolve_the_state(tmp_path):
    problem = sirl.make_problem("formulas", f=["1e6 - x1"], g=[[1]], set_point=[1e6])
    with pytest.warns(UserWarning, match="single precision"):
        sirl.export(sirl.fit(problem), tmp_path / "law.h", dtype="float32")


def test_a_file_that_differs_is_not_written(tmp_path):
    class DependsOnBatchSize(torch.nn.Module):
        def forward(self, x):
            return x[..., :1] * (1 if len(x) == 1 else 2)

    result = dataclasses.replace(
        sirl.fit(sirl.make_problem("double_integrator")), actor=DependsOnBatchSize()
    )
    with pytest.raises(sirl.InputError, match="differ"):
        sirl.export(result, tmp_path / "law.h")
    assert not list(tmp_path.iterdir())


def test_a_subclass_is_exported_as_itself(tmp_path):
    class Scaled(sirl.Polynomial):
        def forward(self, x):
            return super().forward(x / 4)

    result = sirl.fit(sirl.Problem(sirl.LinearPlant([[-1]], [[1]])))
    result = dataclasses.replace(result, actor=sirl.Actor(Scaled(1, 2), weights=[1, 1]))
    assert run_in_c(result, tmp_path, [[2.0]]).item() == 0.75


# A user's stages.


@pytest.fixture(scope="module", params=["without memory", "with memory"])
def with_users_stages(request):
    """A result, some readings, and the inputs for them, which are worked out here in NumPy."""
    soft_limit = SoftLimit(4.0)
    has_memory = request.param == "with memory"
    stages = [soft_limit, LowPass(0.6)] if has_memory else [soft_limit]
    problem = sirl.make_problem("double_integrator", stages=stages, input_limits=2.5)
    result = sirl.fit(problem, period=0.05)

    states = np.random.default_rng(0).uniform(-3, 3, (30, 2))
    bound = soft_limit.bound.item()
    share = 0.6 if has_memory else 1.0
    applied = 0.0
    inputs = []
    for x in states:
        softened = bound * np.tanh(-result.K.numpy() @ x / bound)
        applied = np.clip(applied + share * (softened - applied), -2.5, 2.5)
        inputs.append(applied)
    assert 0 < np.mean(np.abs(inputs) == 2.5) < 1
    return result, states, np.array(inputs)


def test_a_users_stage_acts_in_python_and_in_c(with_users_stages, tmp_path):
    result, states, inputs = with_users_stages
    controller = result.make_controller()
    np.testing.assert_allclose([controller.step(x) for x in states], inputs, atol=1e-12)
    np.testing.assert_allclose(run_in_c(result, tmp_path, states), inputs, atol=1e-12)
    # A library is loaded only once from each path.
    single = run_in_c(result, tmp_path / "single", states, dtype="float32")
    np.testing.assert_allclose(single, inputs, atol=1e-5)


def test_a_users_stage_takes_over_in_c_as_in_python(with_users_stages, tmp_path):
    result, _, _ = with_users_stages
    sirl.export(result, tmp_path / "law.h", name="law", force=True)
    code = """void take_over(double *y, double *u) {
        law_state s; law_resume(&s, y, u); law_step(&s, y, 0, u); }"""
    y = np.array([0.3, -0.2])
    u = np.array([1.5])
    controller = result.make_controller()
    controller.reset(y=y, u=u)
    expected = controller.step(y)
    compiled(tmp_path, "law.h", code).take_over(y.ctypes, u.ctypes)
    np.testing.assert_allclose(u, expected, atol=1e-12)


@pytest.mark.parametrize("suffix", [".onnx", ".pt2"])
def test_a_users_stage_acts_in_the_graphs(with_users_stages, suffix, tmp_path):
    result, states, inputs = with_users_stages
    run = graph_in(sirl.export(result, tmp_path / f"law{suffix}", force=True))
    if not result.controller.has_memory:
        (got,) = run(x=states)
        np.testing.assert_allclose(got, inputs, atol=1e-9)
        return
    memory = np.zeros((1, result.controller.memory_size))
    for x, expected in zip(states, inputs, strict=True):
        u, memory = run(y=x[None], reference=np.zeros((1, 2)), memory=memory)
        np.testing.assert_allclose(u[0], expected, atol=1e-9)


def test_a_users_stage_acts_in_python_control(with_users_stages):
    result, states, inputs = with_users_stages
    times = 0.05 * np.arange(len(states))
    response = control.input_output_response(sirl.to_control(result), times, states.T)
    np.testing.assert_allclose(response.y.T, inputs, atol=1e-12)


def test_a_linear_actor_with_a_users_stage_is_no_state_space_system():
    result = sirl.fit(sirl.make_problem("double_integrator", stages=[SoftLimit(4.0)]))
    assert not isinstance(sirl.to_control(result), control.StateSpace)


def test_a_memory_without_a_period_is_not_taken_for_a_continuous_state():
    result = sirl.fit(sirl.make_problem("double_integrator"))
    controller = sirl.Controller(result.actor, result.set_point, result.trim, stages=[LowPass(0.5)])
    with pytest.raises(sirl.InputError, match="no period"):
        sirl.to_control(dataclasses.replace(result, actor=controller))


@pytest.mark.parametrize("suffix", [".h", ".onnx", ".pt2"])
def test_a_stage_with_any_name_and_a_need_for_the_period_is_stored_and_exported(suffix, tmp_path):
    class Lag(sirl.Stage):
        state_size = 1

        def forward(self, signals, state):
            filtered = state + signals.period / (0.1 + signals.period) * (signals.u - state)
            return signals._replace(u=filtered), filtered

    name = 'my.filter */ "1"'
    problem = sirl.make_problem("double_integrator", stages=[Lag(name)])
    sirl.fit(problem, period=0.1, callbacks=[sirl.RunFolder(tmp_path / "run", figures=False)])
    stored = sirl.load(tmp_path / "run", stages=[Lag(name)])
    assert name in stored.controller.states(stored.controller.initial_memory())
    # An export is run and compared with Python before it is kept.
    path = sirl.export(stored, tmp_path / f"law{suffix}")
    assert name.encode() not in path.read_bytes()
