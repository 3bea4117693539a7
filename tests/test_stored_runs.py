"""Run folders as each released format wrote them. They are never regenerated."""

import json
import subprocess
import sys

import numpy as np
import onnxruntime
import pytest
from cli.plugin.user_parts import LowPass, SoftLimit
from helpers import ROOT, run_in_c

import sirl_torch

STORED = ROOT / "tests/stored"
# What each controller gave in the release that stored it.
RELEASED = json.loads((ROOT / "tests/released/inputs.json").read_text())
# These runs are of the plugin's problem=filtered, which has two stages of a user's.
WITH_STAGES = (STORED / "format_4/online", STORED / "format_4/stages")


def users_stages():
    return [SoftLimit(1.0), LowPass(1.0)]


@pytest.mark.parametrize(
    "folder", sorted(STORED.glob("*/*")), ids=lambda p: f"{p.parent.name}-{p.name}"
)
def test_a_stored_run_opens_whole(folder, tmp_path):
    result = sirl_torch.load(folder, stages=users_stages() if folder in WITH_STAGES else None)
    summary = json.loads((folder / "result.json").read_text())
    assert (result.verdict, result.formulas()) == (summary["verdict"], summary["formulas"])
    assert result.algorithm == summary.get("algorithm", "")
    np.testing.assert_allclose(result.K, summary["K"], atol=1e-12)
    np.testing.assert_allclose(result.P, summary["P"], atol=1e-12)
    assert result.method == "identifier" or len(result.metrics["position"])
    assert len(result.critics) == len(summary.get("P_of_players", [None]))
    assert (result.disturbance is None) == (summary.get("attenuation") is None)
    readings = result.set_point.numpy() + 0.01 * np.arange(1, 4)[:, None]
    controller = result.make_controller()
    inputs = [controller.step(y) for y in readings]
    np.testing.assert_allclose(inputs, RELEASED[f"{folder.parent.name}/{folder.name}"], rtol=1e-9)
    np.testing.assert_allclose(run_in_c(result, tmp_path, readings), inputs, rtol=1e-9)


def test_a_stored_run_resumes(sirl):
    sirl(f"resume={STORED}/format_1/online", "duration=1", "hydra.run.dir=resumed")
    sirl("duration=1", "engine=eager", "figures=false", "hydra.run.dir=whole")
    np.testing.assert_allclose(sirl_torch.load("resumed").K, sirl_torch.load("whole").K, rtol=1e-9)


def test_a_stored_run_with_state_limits_resumes(sirl):
    assert sirl(f"resume={STORED}/format_2/limits", "duration=2", "hydra.run.dir=out").status == 0
    np.testing.assert_allclose(sirl_torch.load("out").K, [[1, 2]], rtol=0.05)


@pytest.mark.parametrize("name", ["observation", "limits"])
@pytest.mark.slow
def test_a_chart_and_a_filter_pass_through_onnx(name, tmp_path):
    result = sirl_torch.load(STORED / "format_2" / name)
    x = np.random.default_rng(0).uniform(-1, 1, (40, len(result.state_names)))
    if name == "observation":  # on the whole circle, where the input is not at its limit
        x = np.c_[x[:, :1], np.sin(3.1 * x[:, 1:3]), np.cos(3.1 * x[:, 1:3]), x[:, 5:]]
        result.actor.limits = None
    path = sirl_torch.export(result, tmp_path / "law.onnx", force=True)
    (u,) = onnxruntime.InferenceSession(path).run(None, {"x": x})
    np.testing.assert_allclose(u, result.actor(x), rtol=1e-6, atol=1e-7)


def test_format_3_keeps_the_outdone_networks_and_the_laws_options(sirl):
    assert isinstance(sirl_torch.load(STORED / "format_3/outdone").outdone[1], sirl_torch.MLPActor)
    sirl(f"resume={STORED}/format_3/leaky", "duration=1", "hydra.run.dir=resumed")
    sirl("duration=1", "law.sigma=0.1", "figures=false", "hydra.run.dir=whole")
    np.testing.assert_allclose(sirl_torch.load("resumed").K, sirl_torch.load("whole").K, rtol=1e-9)


def test_a_stored_run_with_a_users_stages_resumes(sirl):
    plugin = "--config-dir", ROOT / "tests/cli/plugin"
    sirl(*plugin, f"resume={STORED}/format_4/online", "duration=1", "hydra.run.dir=resumed")
    settings = "problem=filtered", "window=0.05", "duration=1", "verdict_duration=1", "engine=eager"
    sirl(*plugin, *settings, "exploration=paper", "figures=false", "hydra.run.dir=whole")
    resumed = sirl_torch.load("resumed", stages=users_stages())
    whole = sirl_torch.load("whole", stages=users_stages())
    np.testing.assert_allclose(resumed.K, whole.K, rtol=1e-9)


def test_a_fitted_model_opens_in_a_process_that_has_learned_nothing():
    code = """if True:
        import sys, torch, sirl_torch
        model = sirl_torch.load(sys.argv[1]).model
        print(model(torch.tensor([1.0, 2.0]).double(), torch.tensor([0.5]).double())[1].item())"""
    printed = subprocess.check_output([sys.executable, "-c", code, STORED / "format_3/fitted"])
    assert float(printed) == pytest.approx(10 * np.sin(1) - 0.05 * 2 + 0.5, rel=1e-3)
