"""What a run folder holds, and what `load` gives back from it."""

import json
import os
import re

import pytest
import torch
from helpers import case1, generator, weights_of
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar.layout_pb2 import Layout

import sirl_torch as sirl

BENCHMARK = sirl.make_problem("benchmark")
X = BENCHMARK.region.sample(20, generator())


def events(folder):
    return EventAccumulator(str(folder), size_guidance={"scalars": 0, "images": 0}).Reload()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return folder, sirl.learn(BENCHMARK, **case1(duration=2), callbacks=[sirl.RunFolder(folder)])


def test_the_folder_holds_summary_and_figures(run):
    folder, result = run
    summary = json.loads((folder / "result.json").read_text())
    assert summary["format_version"] == 4
    for key in (
        "verdict",
        "reason",
        "value_error",
        "policy_error",
        "plant_seconds",
        "wall_seconds",
    ):
        assert summary[key] == getattr(result, key)
    for name in ("states", "critic_weights", "actor_weights", "value_error", "policy_error"):
        assert (folder / "figures" / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_events_hold_the_run(run):
    folder, result = run
    stored = events(folder)
    tags = stored.Tags()
    expected = {"states/x1", "inputs/u1", "bellman/error", "excitation/beta1", "excitation/beta2"}
    assert expected | {"error/value", "error/policy"} <= set(tags["scalars"])
    assert {"figures/policy_error", "figures/residual"} <= set(tags["images"])
    assert {"norms/regressor", "norms/gradient", "norms/update", "cost/running"} <= set(
        tags["scalars"]
    )
    assert stored.Scalars("exploration/u1")[-1].value == pytest.approx(
        result.history["exploration"][-1].item()
    )
    series = [tuple(event.value for event in stored.Scalars(tag)) for tag in tags["scalars"]]
    assert len(set(series)) == len(series)
    last = stored.Scalars("critic/x1*x2")[-1]
    assert (last.step, last.value) == (2000, pytest.approx(result.history["weights"][-1, 1].item()))
    assert b"verdict" in b"".join(stored.PluginTagToContent("hparams").values())


def test_the_layout_overlays_the_weights(run):
    folder, _ = run
    stored = events(folder)
    (event,) = stored.Tensors("custom_scalars__config__")
    charts = Layout.FromString(event.tensor_proto.string_val[0]).category[0].chart
    (patterns,) = [chart.multiline.tag for chart in charts if chart.title == "actor"]
    shown = {tag for tag in stored.Tags()["scalars"] if any(re.match(p, tag) for p in patterns)}
    cosines = {f"actor/{x}*cos[2*x1]" for x in ("x1", "x2")}
    assert shown == {"actor/x1", "actor/x2", *cosines}


def test_a_deep_run_logs_graph_histograms_and_maps(tmp_path):
    sirl.fit(
        sirl.make_problem("rigid_body"),
        networks="mlp",
        optimizer=sirl.LevenbergMarquardt(iterations=3),
        episodes=100,
        rounds=1,
        callbacks=[sirl.TensorBoard(tmp_path)],
    )
    stored = events(tmp_path)
    tags = stored.Tags()
    assert {"fit/training_residual", "fit/held_out_residual", "fit/discount"} <= set(
        tags["scalars"]
    )
    assert {f"fit/{name}_norm" for name in ("regressor", "gradient", "update")} <= set(
        tags["scalars"]
    )
    assert {"fit/radius", "rounds/linear_closed_loop_cost"} <= set(tags["scalars"])
    assert tags["graph"]
    assert "critic/weights" in tags["histograms"]
    assert len(stored.Images("figures/maps_over_time")) > 1


@pytest.mark.parametrize("preset", ["quadratic", "legendre", "rbf", "fourier", "mlp"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.slow
def test_load_gives_the_same_networks_in_float64(tmp_path, preset, dtype):
    problem = sirl.make_problem("benchmark", input_limits=2, dtype=dtype)
    result = sirl.fit(
        problem,
        networks=preset,
        optimizer=sirl.LevenbergMarquardt(iterations=2),
        episodes=100,
        rounds=1,
        callbacks=[sirl.RunFolder(tmp_path, figures=False)],
    )
    loaded = sirl.load(tmp_path)
    close = 0 if dtype == torch.float64 else 1e-2
    for learned, stored in ((result.critic, loaded.critic), (result.actor, loaded.actor)):
        torch.testing.assert_close(stored(X), learned(X.to(dtype)).double(), atol=close, rtol=close)
    assert (loaded.verdict, loaded.evidence) == (result.verdict, result.evidence)


def test_an_earlier_run_is_never_written_over(run):
    folder, result = run
    with pytest.raises(sirl.InputError, match="earlier run"):
        sirl.fit(BENCHMARK, callbacks=[sirl.RunFolder(folder)])
    assert torch.equal(weights_of(sirl.load(folder)), weights_of(result))


def test_a_crash_leaves_a_checkpoint_to_resume_from(tmp_path):
    class Crash(sirl.Callback):
        def on_progress(self, run, progress):
            raise RuntimeError

    record = sirl.RunFolder(tmp_path, every=0)
    with pytest.raises(RuntimeError):
        sirl.learn(BENCHMARK, **case1(duration=2), callbacks=[record, Crash()])
    stored = sirl.load(tmp_path)
    assert (stored.verdict, stored.plant_seconds) == ("unfinished", 1)
    assert sirl.learn(BENCHMARK, **case1(duration=2), resume=stored).plant_seconds == 2


def test_a_diverged_run_is_stored_whole(tmp_path):
    result = sirl.learn(
        sirl.make_problem("scalar_cubic"),
        law=sirl.Gradient(rate=1),
        initial_state=[2],
        duration=1,
        window=0.01,
        callbacks=[sirl.RunFolder(tmp_path)],
    )
    assert sirl.load(tmp_path).verdict == result.verdict == "diverged"
    assert "NaN" not in (tmp_path / "result.json").read_text()
    assert (tmp_path / "figures/states.png").exists()


@pytest.mark.parametrize("damage", ["cut", "flipped", "newer", "code"])
def test_a_bad_checkpoint_gets_a_clear_error(run, tmp_path, damage):
    class Code:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    folder, _ = run
    source = folder / "checkpoint.pt"
    target = tmp_path / "checkpoint.pt"
    data = source.read_bytes()
    middle = len(data) // 2
    if damage == "cut":
        target.write_bytes(data[:999])
    elif damage == "flipped":
        target.write_bytes(data[:middle] + b"\xff" * 200 + data[middle + 200 :])
    elif damage == "newer":
        torch.save(torch.load(source) | {"format_version": 99}, target)
    else:
        torch.save(torch.load(source) | {"critic": Code()}, target)
    with pytest.raises(sirl.InputError, match="upgrade" if damage == "newer" else "damaged"):
        sirl.load(tmp_path)
    assert not (tmp_path / "ran").exists()


def test_users_names_stay_text(tmp_path):
    problem = sirl.make_problem("double_integrator", state_names=["$\\oops$", "../m/s"])
    sirl.learn(problem, duration=2, callbacks=[sirl.RunFolder(tmp_path / "run")])
    assert os.listdir(tmp_path) == ["run"]
    assert all(tag.count("/") == 1 for tag in events(tmp_path / "run").Tags()["scalars"])
    assert (tmp_path / "run/figures/critic_weights.png").exists()


def test_a_callbacks_own_scalar_is_kept_and_shown(tmp_path):
    class LogsItsShare(sirl.Callback):
        def on_progress(self, run, progress):
            progress.metrics["own/share"] = progress.fraction

    result = sirl.learn(
        sirl.make_problem("f16"), duration=2, callbacks=[sirl.TensorBoard(tmp_path), LogsItsShare()]
    )
    assert events(tmp_path).Scalars("own/share")[-1].value == result.metrics["own/share"][-1] == 1


def test_a_failure_to_log_only_warns(tmp_path, monkeypatch):
    def full(*_):
        raise OSError("no space left")

    monkeypatch.setattr("sirl_torch.reporting.tensorboard._add_scalars", full)
    monkeypatch.setattr("sirl_torch.reporting.figures.draw", full)
    with pytest.warns(UserWarning, match="no space left"):
        sirl.fit(sirl.make_problem("f16"), callbacks=[sirl.RunFolder(tmp_path)])
    assert sirl.load(tmp_path).verdict == "converged"
