"""Sweeps: the names of their jobs, their comparison, dead workers, and Optuna's sweeper."""

import csv
import json
import math
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import sirl_torch
from sirl_torch._cli.job_names import JobNames

FIT = ("-m", "experiment=lqr", "problem=double_integrator", "figures=false", "hydra.sweep.dir=out")
DYING_PLANT = """import os, signal, sirl_torch
def plant(fate):
    if fate == "exits":
        os._exit(0)
    if fate == "killed":
        os.kill(os.getpid(), signal.SIGKILL)
    return sirl_torch.LinearPlant([[-1]], [[1]])
"""


def rows(path):
    with Path(path).open() as sheet:
        return list(csv.DictReader(sheet))


def test_names_are_short_distinct_and_inside_the_sweep(tmp_path):
    names = JobNames(tmp_path, frozenset({"law", "key"}), False, False, earlier={})
    assert names.name(0, ["window=1", "law=replay", "++key=1e-3"]) == "law=replay,key=1e-3"
    values = ["../a", "..\\a", "a b", "a_b", "[1,2]", "'$(x)'", "a.", "θ", "x" * 300, "x" * 301]
    folders = {names.name(0, [f"key={value}"]) for value in values}
    assert len(folders) == len(values)
    for folder in folders:
        (tmp_path / folder).mkdir()
        assert not set(folder) & set("/\\ '$([")
    assert {path.name for path in tmp_path.iterdir()} == folders


def test_the_keys_of_a_comparison_are_checked_before_any_run(sirl):
    assert "only on a sweep" in sirl("compare.threshold=1").err
    done = sirl(*FIT, "compare.objective=speed")
    assert (done.status, "compare.objective: unknown name" in done.err) == (2, True)
    assert not list(Path("out").rglob("config.yaml"))


@pytest.mark.slow
def test_a_sweep_of_batches_ends_with_its_comparison(sirl):
    short = "duration=0.2", "window=0.05", "engine=eager", "verdict_duration=0.1"
    done = sirl(*FIT, *short, "law=gradient,replay", "batch.seeds=3", "compare.threshold=100")
    gradient, replay = rows("out/comparison.csv")
    assert (gradient["law"], replay["law"], replay["runs"]) == ("gradient", "replay", "3")
    errors = sorted(sirl_torch.load(run).policy_error for run in Path("out").glob("*gradient/0*"))
    assert float(gradient["policy_error_median"]) == errors[1]
    assert "plant time to 100 (s)" in done.out
    assert Path("out/comparison.pdf").read_bytes().startswith(b"%PDF")
    groups = sirl_torch.compare(["out/law=gradient", "out/law=replay/001"]).groups
    assert [group.settings for group in groups] == [{"law": "Gradient"}, {"law": "Replay"}]


@pytest.mark.slow
def test_a_numbered_sweep_goes_on_in_its_folders(sirl):
    sirl(*FIT, "seed=0,1", "hydra.sweep.subdir=${hydra.job.num}")
    # An earlier release left no record of a job that was stopped.
    Path("out/1/job.json").unlink()
    Path("out/1/result.json").unlink()
    assert sirl(*FIT, "seed=0,1,-2").err.count("skipped") == 1
    # The corrected sweep no longer lists the refused job.
    done = sirl(*FIT, "seed=0,1,2")
    assert (done.status, done.err.count("skipped")) == (0, 2)
    assert [row["run"] for row in rows("out/summary.csv")] == ["0", "1", "seed=2"]


@pytest.mark.slow
def test_a_job_that_dies_stops_no_other(tmp_path):
    (tmp_path / "own.py").write_text(DYING_PLANT)
    plant = "++problem.plant._target_=own.plant", "++problem.plant.fate=exits,killed,killed,lives"
    launcher = "launcher=joblib", "hydra.launcher.n_jobs=2"
    sweep = "-m", "experiment=lqr", "problem=base", "figures=false", "hydra.sweep.dir=out"
    command = [sys.executable, "-m", "sirl_torch", *sweep, *plant, *launcher]
    assert subprocess.run(command, cwd=tmp_path).returncode == 3
    table = rows(tmp_path / "out/summary.csv")
    assert [row["verdict"] for row in table] == ["error", "error", "error", "converged"]
    assert "signal 9" in table[1]["reason"]
    assert [row["error"] for row in rows(tmp_path / "out/comparison.csv")] == ["1", "2", "0"]


@pytest.mark.slow
def test_optuna_minimises_and_never_chooses_a_failed_run(sirl):
    # The run without exploration is the cheapest, and -1 is refused.
    done = sirl(
        *FIT,
        *("hydra/sweeper=optuna", "hydra/sweeper/sampler=grid", "compare.objective=plant_seconds"),
        "exploration.amplitude=choice(-1,0,1)",
    )
    verdicts = {row["exploration.amplitude"]: row for row in rows("out/summary.csv")}
    assert [verdicts[key]["verdict"] for key in ("-1", "0")] == ["bad_input", "under_excited"]
    found = yaml.safe_load(Path("out/optimization_results.yaml").read_text())
    result = json.loads(Path("out", verdicts["1"]["run"], "result.json").read_text())
    assert found["best_params"] == {"exploration.amplitude": 1}
    assert math.isclose(found["best_value"], result["plant_seconds"])
    assert ": exploration.amplitude=1\n" in done.out
