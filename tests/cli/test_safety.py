"""Options that would be dropped, folders from elsewhere, and configurations drawn at random."""

import json
import os
import random
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from helpers import ROOT

import sirl_torch
from sirl_torch._cli.messages import known_keys

QUICK = "figures=false", "engine=eager"
LOG = "experiment=log", f"data.path={ROOT / 'examples/motor_log.csv'}"


@pytest.mark.parametrize(
    "arguments",
    [
        "problem=f16 networks=case1",
        "fit.rounds=2",
        "optimizer=adam",
        "algorithm=exact",
        "fit.algorithm=exact",
        "identifier=sparse_terms",
        "data.hold=linear",
        "gymnasium.steps=500",
        "policy_iteration.iterations=3",
        "experiment=lqr solver.steps=4",
        "experiment=lqr episodes.length=2",
        "experiment=lqr initial_state=[1,0,0]",
        "experiment=lqr engine=compiled",
        "experiment=lqr fit.instruments=true",
        "experiment=lqr method=exploring duration=3",
        "experiment=gymnasium window=0.1",
    ],
)
def test_an_option_that_would_be_dropped_is_refused(sirl, arguments):
    done = sirl(*arguments.split())
    assert done.status == 2
    assert f"sirl: {arguments.split()[-1].partition('=')[0]}:" in done.err


def test_a_state_cost_on_the_command_line_takes_effect(sirl):
    choices = "experiment=lqr", "problem=double_integrator", "problem.S=4*x1*x1"
    assert sirl(*choices, "hydra.run.dir=out", *QUICK).status == 0
    assert sirl_torch.load("out").K[0, 0] == pytest.approx(2)


def test_bad_input_that_shows_late_leaves_the_folder_usable(sirl):
    assert sirl(*LOG, "window=1000", "hydra.run.dir=out", *QUICK).status == 2
    assert sirl(*LOG, "hydra.run.dir=out", *QUICK).status == 0


@pytest.mark.parametrize(
    "node",
    [
        {"_target_": "os.mkdir", "path": "ran"},
        {"_target_": "sirl_torch._cli.job.os.mkdir", "path": "ran"},
        {"_target_": "mine.mkdir", "path": "ran"},
        {"_target_": "theirs.code.make"},
        {"_target_": "sirl_torch.Gradient", "rate": "${oc.create:{_target_:os.mkdir,path:ran}}"},
    ],
)
def test_a_stored_config_calls_no_foreign_code(sirl, node):
    stored = ROOT / "tests/stored/format_1/online/config.yaml"
    Path("theirs").mkdir()
    Path("theirs/config.yaml").write_text(
        yaml.dump(yaml.safe_load(stored.read_text()) | {"law": node})
    )
    Path("theirs/code.py").write_text("import os\nos.mkdir('ran')")
    Path("mine.py").write_text("from os import mkdir")
    done = sirl("resume=theirs")
    assert (done.status, done.err[:13], Path("ran").exists()) == (2, "sirl: resume:", False)


def test_a_run_on_the_users_own_code_resumes(sirl):
    folder = "--config-dir", ROOT / "examples/plugin"
    choices = "problem=van_der_pol", "networks=odd_and_even", "exploration.amplitude=0.01"
    sirl(*folder, *choices, "duration=0.1", "hydra.run.dir=first", *QUICK)
    sirl(*folder, "resume=first", "duration=0.2", "hydra.run.dir=second")
    first, second = (
        json.loads(Path(run, "result.json").read_text()) for run in ("first", "second")
    )
    assert second["plant_seconds"] - first["plant_seconds"] == pytest.approx(0.1)


@pytest.mark.slow
def test_a_sweep_notices_that_its_log_has_changed(sirl):
    log = Path("log.csv")
    text = (ROOT / "examples/motor_log.csv").read_text()
    command = "-m", "experiment=log", "data.path=log.csv", *QUICK
    log.write_text(text)
    assert sirl(*command).status == 0
    assert "skipped" in sirl(*command).err
    log.write_text(text[: text.rindex("\n", 0, -1)])
    assert "has changed" in sirl(*command).err


@pytest.mark.slow
def test_a_legacy_console_and_a_reader_that_leaves(tmp_path):
    command = f"{sys.executable} -m sirl_torch"
    legacy = os.environ | {"PYTHONIOENCODING": "cp1252"}
    run = f"{command} experiment=lqr figures=false 'problem.input_names=[\"θ\"]'"
    for line in (run, f"set -o pipefail; {command} --help | true"):
        done = subprocess.run(["bash", "-c", line], cwd=tmp_path, env=legacy, capture_output=True)
        assert (done.returncode, done.stderr) == (0, b"")


CHOICES = {
    "problem": ["f16", "benchmark", "scalar_cubic", "pendulum_upright", "uncontrollable"],
    "networks": ["quadratic", "polynomial", "rbf", "legendre", "mlp networks.hidden=[3]"],
    "exploration": ["steps", "sinusoids", "chirp"],
}
OPTIONS = {
    "dtype": ["float32"],
    "exploration.amplitude": [0, 0.01, 30],
    "problem.discount": [0.5, 20],
    "problem.input_limits": [0.05, 3],
    "problem.region": [0.01, 5],
    "problem.R": [1e-3, 100],
    "window": [0.003, 0.3],
    "verdict_duration": [0.01, 20],
}
METHODS = [
    "fit.episodes=60 fit.rounds=1",
    "fit.episodes=60 fit.rounds=1 period=0.05 problem.track=true",
    "fit.episodes=60 fit.rounds=1 optimizer=levenberg_marquardt optimizer.iterations=4 duration=5",
    "method=exploring fit.episodes=60 policy_iteration.iterations=3",
    *(f"law={law} duration=0.6" for law in ("gradient", "least_squares", "replay")),
]


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_a_random_configuration_ends_in_a_verdict_or_names_a_key(sirl, seed):
    draw = random.Random(seed)
    keys = CHOICES | {key: OPTIONS[key] for key in draw.sample(sorted(OPTIONS), 3)}
    text = " ".join([draw.choice(METHODS), *(f"{k}={draw.choice(v)}" for k, v in keys.items())])
    done = sirl("experiment=lqr", *text.split(), "hydra.run.dir=out", *QUICK)
    if done.status == 2:
        assert done.err.splitlines()[-1].split(": ")[1] in known_keys()
    else:
        assert done.status == (0 if sirl_torch.load("out").ok else 3)
