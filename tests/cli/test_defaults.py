"""A command and a call with the same settings make the same run."""

import pytest
import torch
import yaml

import sirl_torch

QUICK = "figures=false", "verdict_duration=0.1", "hydra.run.dir=out"


@pytest.fixture
def settings_of(sirl, monkeypatch):
    """The settings that a command would run with."""

    def resolved(*arguments):
        seen = []
        monkeypatch.setattr("sirl_torch._cli.job.execute", lambda own, *_, **__: seen.append(own))
        done = sirl(*arguments)
        assert seen, done.err
        return seen[0]

    return resolved


@pytest.mark.slow
@pytest.mark.parametrize("experiment", ["case1", "lqr"])
def test_an_online_run_is_that_of_python(sirl, experiment):
    sirl(f"experiment={experiment}", "problem=f16", "law=gradient", "duration=0.5", *QUICK)
    stored = sirl_torch.load("out")
    problem = sirl_torch.make_problem("f16")
    own = sirl_torch.learn(problem, law=sirl_torch.Gradient(), duration=0.5, verdict_duration=0.1)
    assert stored.window == own.window
    assert torch.equal(stored.history["exploration"], own.history["exploration"])
    assert torch.equal(stored.K, own.K)


@pytest.mark.slow
def test_a_fit_is_that_of_python(sirl):
    sirl("problem=f16", "method=fit", *QUICK)
    own = sirl_torch.fit(sirl_torch.make_problem("f16"), verdict_duration=0.1)
    assert sirl_torch.load("out").plant_seconds == own.plant_seconds
    assert torch.equal(sirl_torch.load("out").K, own.K)


def test_case_1_holds_for_the_papers_plant_alone(settings_of):
    papers = settings_of("problem.R=[2]")
    assert (papers["window"], papers["duration"], papers["exploration"]["stop"]) == (0.025, 100, 90)
    other = settings_of("problem.g=[[0],[1]]", "window=0.025", "exploration.amplitude=1")
    assert (other["window"], other["duration"]) == (0.025, None)
    assert (other["exploration"]["amplitude"], other["exploration"]["stop"]) == (1, None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "signal", "amplitude"),
    [
        ("problem=f16 exploration=paper", "Sinusoids", 1),
        ("experiment=lqr exploration.amplitude=2", "RandomSteps", 2),
        ("experiment=lqr exploration.count=20", "Sinusoids", None),
        ("experiment=lqr method=online", "Sinusoids", None),
        ("experiment=lqr law=replay exploration.hold=0.1", "RandomSteps", None),
        ("experiment=lqr law=replay exploration=steps", "RandomSteps", None),
    ],
)
def test_the_signal_that_is_chosen(settings_of, arguments, signal, amplitude):
    node = settings_of(*arguments.split())["exploration"]
    assert (node["_target_"], node["amplitude"]) == (f"sirl_torch.{signal}", amplitude)


@pytest.mark.slow
def test_a_resumed_run_keeps_the_signal_that_was_chosen(sirl, settings_of, tmp_path):
    folder = tmp_path / "stored"
    folder.mkdir()
    first = settings_of("problem=f16", "exploration.count=30")
    (folder / "config.yaml").write_text(yaml.safe_dump(first))
    resumed = settings_of(f"resume={folder}")
    assert (resumed["exploration"], resumed["window"]) == (first["exploration"], None)
