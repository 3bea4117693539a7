"""The `sirl` command: its runs, its messages for bad input, batches and sweeps."""

import csv
import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from helpers import ROOT, python, weights_of

import sirl_torch

QUICK = ("figures=false", "engine=eager")
LOG = ROOT / "examples/motor_log.csv"


def summary(folder):
    return json.loads((Path(folder) / "result.json").read_text())


def table(folder):
    with (Path(folder) / "summary.csv").open() as sheet:
        return list(csv.DictReader(sheet))


def test_a_run_ends_with_a_summary_and_a_new_folder(sirl):
    done = sirl("law=replay", "duration=1")
    (folder,) = Path("runs").iterdir()
    assert done.status == 0
    for part in ("converged", "V(x) = ", "x2*cos(2*x1)", "policy error", f"--logdir {folder}"):
        assert part in done.out
    assert "every: 40" in (folder / "config.yaml").read_text()
    assert sirl_torch.load(folder).actor(torch.zeros(5, 2).double()).shape == (5, 1)


def test_lqr_prints_gain_and_value(sirl):
    done = sirl(
        "experiment=lqr", "problem=linear", "problem.A=[[0,1],[0,0]]", "problem.B=[[0],[1]]"
    )
    assert done.status == 0
    assert "K = [[ 1 1.73205]]" in " ".join(done.out.split())
    assert "P = " in done.out


def test_a_failed_verdict_exits_with_three(sirl):
    done = sirl("experiment=lqr", "exploration.amplitude=0", *QUICK)
    assert (done.status, done.out.split(":")[0]) == (3, "under_excited")


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("window=0", "window: got 0"),
        ("window=nan", "window:"),
        ("duration=abc", "duration:"),
        ("duration=1e15", "duration: needs more than"),
        ("windw=1", "did you mean 'window'"),
        ("+windw=1", "did you mean 'window'"),
        ("law.rat=1", "did you mean 'law.rate'"),
        ("+law.speed=1", "law:"),
        ("law.rate=-1", "law.rate:"),
        ("law=gradiant", "did you mean 'gradient'"),
        ("problem=f17", "did you mean 'f16'"),
        ("experiment=nope", "choose from"),
        ("engine=fast", "engine:"),
        ("seed=-1", "seed:"),
        ("seed=1.5", "seed:"),
        ("problem.R=[[-1]]", "problem.R: is not positive definite"),
        ("problem.Q=[1,2,3]", "problem.Q: expected shape (2, 2), got (3, 3)"),
        ("problem=linear", "problem.A"),
        ("problem=linear problem.A=[[0,1]] problem.B=[[1]]", "problem.A: expected shape"),
        ("problem=linear problem.A=[[nan]] problem.B=[[1]]", "problem.A:"),
        ("problem=linear problem.A=[[1]", "problem.A"),
        ("initial_state=[1]", "initial_state: expected shape"),
        ("exploration.amplitude=[1,2]", "exploration.amplitude: expected shape"),
        ("exploration.amplitude=nan", "exploration.amplitude:"),
        ("solver.steps=1", "solver.steps:"),
        ("solver.method=rk5", "solver.method:"),
        ("episodes.parallel=0", "episodes.parallel:"),
        ("problem=vehicle_string networks=polynomial networks.degree=8", "networks.degree:"),
        ("experiment=deep networks.hidden=[100000,100000]", "networks.hidden:"),
        ("law.projection=0.5", "law.projection:"),
        ("experiment=lqr fit.episodes=10000000000", "fit.episodes:"),
        ("experiment=log", "data.path"),
        ("experiment=log data.path=nothing.csv", "data.path:"),
        ("experiment=gymnasium gymnasium.id=Nope-v0", "gymnasium.id:"),
        ("resume=nowhere", "resume:"),
        ("device=nowhere", "device:"),
        ("seed=1,2", "--multirun"),
    ],
)
def test_bad_input_names_its_key_and_leaves_nothing(sirl, arguments, expected):
    done = sirl(*arguments.split())
    assert done.status == 2
    assert expected in done.err
    assert "Traceback" not in done.err
    assert not list(Path().glob("runs/*"))


@pytest.mark.parametrize(
    "choice",
    [
        f"{group}={path.stem}"
        for group in ("networks", "law", "exploration")
        for path in sorted((ROOT / "conf" / group).glob("*.yaml"))
        if path.stem != "learned"
    ],
)
def test_every_packaged_choice_runs(sirl, choice):
    linear = ["networks=quadratic"] if choice == "law=q_learning" else []
    assert sirl(choice, *linear, "duration=0.1", "hydra.run.dir=out", *QUICK).status in (0, 3)
    assert summary("out")["plant_seconds"] >= 0.1


@pytest.mark.parametrize("optimizer", ["levenberg_marquardt", "matrix_free", "adam"])
@pytest.mark.slow
def test_a_deep_run_becomes_a_learned_basis(sirl, optimizer):
    small = f"optimizer={optimizer}", "optimizer.iterations=3", "fit.episodes=100", "fit.rounds=1"
    sirl("experiment=deep", *small, "hydra.run.dir=deep", "networks.hidden=[3]", *QUICK)
    sirl("networks=learned", "networks.run=deep", "duration=0.1", "hydra.run.dir=out", *QUICK)
    assert isinstance(sirl_torch.load("out").critic, sirl_torch.Critic)


def test_policy_iteration_is_selectable(sirl):
    assert sirl("experiment=lqr", "method=integral", "hydra.run.dir=out", *QUICK).status == 0
    assert summary("out")["method"] == "policy iteration, integral"


def test_a_folder_is_never_reused(sirl):
    sirl("experiment=lqr", "hydra.run.dir=out", *QUICK)
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    done = sirl("experiment=lqr", "seed=1", "hydra.run.dir=out")
    assert done.status == 2
    assert "hydra.run.dir" in done.err
    assert before == {path: path.read_bytes() for path in Path("out").iterdir()}


@pytest.mark.slow
def test_from_a_log_with_an_awkward_path_to_a_header(sirl):
    name = "run 1, (Prüfung) ${x} [a]=b.csv"
    shutil.copy(LOG, name)
    done = sirl("experiment=log", f"data.path={name}", "hydra.run.dir=my run", *QUICK)
    assert done.status == 0
    assert "standard deviation of K" in done.out
    assert summary("my run")["policy_error"] is None
    python("-c", "from sirl_torch._cli.export import main; main()", "my run", "law.h")
    assert "sirl_controller(" in Path("law.h").read_text()


@pytest.mark.slow
def test_ctrl_c_then_resume_equals_an_unbroken_run(sirl):
    settings = ["duration=5", "seed=2", *QUICK]
    process = subprocess.Popen(
        [sys.executable, "-m", "sirl_torch", *settings, "hydra.run.dir=cut"],
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while process.poll() is None and not any(
        b"bellman/error" in path.read_bytes() for path in Path().glob("cut/events.*")
    ):
        time.sleep(0.02)
    process.send_signal(signal.SIGINT)
    assert "sirl resume=cut" in process.communicate()[0]
    assert process.returncode == 130
    sirl("resume=cut", "hydra.run.dir=resumed")
    sirl(*settings, "hydra.run.dir=whole")
    assert torch.equal(weights_of(sirl_torch.load("resumed")), weights_of(sirl_torch.load("whole")))


def test_help_and_typing_errors_do_not_load_torch():
    script = (
        "import atexit, sys; atexit.register(lambda: print('torch' in sys.modules));"
        "from sirl_torch._cli.main import main; main()"
    )
    for argument, expected in (("--help", "Examples"), ("windw=1", "did you mean")):
        done = subprocess.run(
            [sys.executable, "-c", script, argument], capture_output=True, text=True
        )
        assert expected in done.stdout + done.stderr
        assert done.stdout.endswith("False\n")


def test_a_batch_has_a_folder_for_each_member_and_a_table(sirl):
    sirl("batch.seeds=2", "batch.rates=[10,100]", "duration=0.2", "hydra.run.dir=out", *QUICK)
    rows = table("out")
    assert [(row["seed"], row["law.rate"]) for row in rows] == [
        *(("0", "10"), ("0", "100"), ("1", "10"), ("1", "100"))
    ]
    assert sirl_torch.load("out/003").policy_error == float(rows[3]["policy_error"])


@pytest.mark.slow
def test_a_sweep_survives_failures_and_skips_what_is_finished(sirl):
    command = "-m", "experiment=lqr", "exploration.amplitude=-1,0,1", "hydra.sweep.dir=out", *QUICK
    assert sirl(*command).status == 2
    assert [row["verdict"] for row in table("out")] == ["bad_input", "under_excited", "converged"]
    finished = summary("out/exploration.amplitude=1")
    Path("out/exploration.amplitude=0/result.json").unlink()
    assert sirl(*command).err.count("skipped") == 1
    assert summary("out/exploration.amplitude=0")["verdict"] == "under_excited"
    assert summary("out/exploration.amplitude=1") == finished


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
@pytest.mark.slow
def test_launchers_run_one_thread_in_each_worker(tmp_path, monkeypatch, launcher):
    (tmp_path / "counting.py").write_text(
        "import sirl_torch, torch\n"
        "def plant():\n"
        "    return sirl_torch.LinearPlant([[0.0]], [[float(torch.get_num_threads())]])\n"
    )
    monkeypatch.delenv("OMP_NUM_THREADS")
    problem = "problem=base", "+problem.plant={_target_:counting.plant}"
    sweep = "-m", f"launcher={launcher}", "seed=0,1", "hydra.sweep.dir=out", "figures=false"
    python("-m", "sirl_torch", *sweep, "experiment=lqr", *problem, cwd=tmp_path)
    assert [row["verdict"] for row in table(tmp_path / "out")] == ["converged"] * 2
    assert summary(tmp_path / "out/seed=1")["P"] == [[pytest.approx(1)]]


def test_a_user_file_that_hydra_would_ignore_is_reported(sirl):
    Path("mine/problem").mkdir(parents=True)
    Path("mine/problem/f16.yaml").write_text("name: mine\n")
    done = sirl("--config-dir", "mine", "problem=f16")
    assert (done.status, "rename it" in done.err) == (2, True)
