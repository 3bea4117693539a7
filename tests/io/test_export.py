"""Each export of a controller without memory, for each kind of network."""

import dataclasses

import numpy as np
import onnxruntime
import pytest
import torch
from helpers import compiled, generator, paper_networks

import sirl_torch as sirl

POINT = [0.5, -2.0]
PROBLEM = sirl.Problem(
    sirl.FormulaPlant(["x2 + 2", "sin(x1 - 0.5) - 3"], [["0"], ["1"]]),
    region=sirl.Region([[-1, 2], [-4, 0]]),
    set_point=POINT,
    trim=3,
    input_limits=[[0, 5]],
    state_names=['a */ "b"', "c??/\n#error"],
)
X = PROBLEM.region.widened(2).sample(200, generator())


@pytest.fixture(scope="module", params=["polynomial", "mlp", "formulas", "rbf"])
def result(request):
    networks = request.param
    options = {"episodes": 200, "rounds": 1}
    if networks == "mlp":
        options["optimizer"] = sirl.LevenbergMarquardt(iterations=30)
    elif networks == "formulas":
        networks = paper_networks()
    elif networks == "polynomial":
        networks = sirl.make_networks(PROBLEM, "polynomial", whitened=True)
    fitted = sirl.fit(PROBLEM, networks=networks, **options)
    inputs = fitted.actor(X)
    assert (inputs.min(), inputs.max()) == (0, 5)
    assert ((inputs > 0) & (inputs < 5)).any()
    return fitted


def test_the_c_header_matches_the_actor(result, tmp_path):
    sirl.export(result, tmp_path / "law.h", name="law", force=True)
    code = "void call(const double *x, double *u) { law(x, u); }"
    call = compiled(tmp_path, "law.h", code).call
    got = np.zeros((len(X), 1))
    for x, u in zip(X.numpy(), got, strict=True):
        call(x.ctypes, u.ctypes)
    np.testing.assert_allclose(got, result.actor(X).detach(), atol=1e-9)


def test_the_onnx_model_matches_the_actor(result, tmp_path):
    session = onnxruntime.InferenceSession(sirl.export(result, tmp_path / "law.onnx", force=True))
    for x in (X, X[:1]):
        (got,) = session.run(None, {"x": x.numpy()})
        np.testing.assert_allclose(got, result.actor(x).detach(), atol=1e-9)


def test_the_exported_program_matches_the_actor(result, tmp_path):
    program = torch.export.load(sirl.export(result, tmp_path / "law.pt2", force=True)).module()
    for x in (X, X[:1]):
        torch.testing.assert_close(program(x), result.actor(x))


def test_a_failed_run_needs_an_override(result, tmp_path):
    failed = dataclasses.replace(result, verdict="diverged")
    with pytest.raises(sirl.InputError, match="force"):
        sirl.export(failed, tmp_path / "law.h")
    assert not list(tmp_path.iterdir())
    assert "diverged" in sirl.export(failed, tmp_path / "law.h", force=True).read_text()


def test_an_actor_that_c_cannot_hold_is_refused(tmp_path):
    basis = sirl.Functions(1, [lambda x: torch.special.i0(x[..., 0]), lambda x: x[..., 0]])
    result = sirl.fit(sirl.Problem(sirl.LinearPlant([[-1]], [[1]])))
    with pytest.raises(sirl.InputError, match="i0"):
        sirl.export(dataclasses.replace(result, actor=sirl.Actor(basis)), tmp_path / "law.h")


FUNCTIONS = "sin cos tan asin acos atan sinh cosh tanh asinh exp log sqrt abs sign sat deadzone"


@pytest.mark.slow
def test_every_formula_function_passes_through_every_export(tmp_path):
    problem = sirl.Problem(sirl.LinearPlant([[-1]], [[1]]), input_limits=[[-np.inf, 50]])
    terms = [f"{name}(0.55 + 0.4*x1)" for name in FUNCTIONS.split()] + ["(2 + x1)**0.3"]
    actor = sirl.Actor(sirl.Formulas(1, terms), weights=np.linspace(0.1, 1, len(terms)))
    result = sirl.fit(problem)
    result.actor.network = actor
    x = problem.region.sample(9, generator())
    expected = result.actor(x).detach()
    got = np.zeros((9, 1))
    sirl.export(result, tmp_path / "law.h", name="law")
    call = compiled(tmp_path, "law.h", "void call(double *x, double *u) { law(x, u); }").call
    for state, u in zip(x.numpy(), got, strict=True):
        call(state.ctypes, u.ctypes)
    session = onnxruntime.InferenceSession(sirl.export(result, tmp_path / "law.onnx"))
    program = torch.export.load(sirl.export(result, tmp_path / "law.pt2")).module()
    for values in (got, session.run(None, {"x": x.numpy()})[0], program(x)):
        np.testing.assert_allclose(values, expected, atol=1e-7)


@pytest.mark.parametrize("name", ["default", "round", "tanhf", "y1", "M_PI"])
def test_a_name_that_c_has_taken_is_refused(tmp_path, name):
    with pytest.raises(sirl.InputError, match="already"):
        sirl.export(sirl.fit(sirl.make_problem("f16")), tmp_path / "law.h", name=name)
