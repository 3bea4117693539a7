"""A user's stages, advantage and checks, and the verdict's criteria, from the command line."""

import dataclasses
import shutil
import sys
from pathlib import Path

import pytest
import torch
import yaml
from cli.plugin.user_parts import LowPass, SoftLimit
from helpers import ROOT, weights_of

import sirl_torch
from sirl_torch._cli import assembly, export

PLUGIN = "--config-dir", ROOT / "tests/cli/plugin"
QUICK = "figures=false", "engine=eager"
FIT = "experiment=lqr", "problem=double_integrator", *QUICK
FILTERED_FIT = *PLUGIN, "experiment=lqr", "problem=filtered", "period=0.05", *QUICK
ONLINE = "law=gradient", "window=0.05", "verdict_duration=1", *QUICK
PACKAGED_CONFIG = yaml.safe_load((ROOT / "conf/config.yaml").read_text())


def load_filtered(folder):
    """A run of problem=filtered. These stages take the stored numbers."""
    return sirl_torch.load(folder, stages=[SoftLimit(1.0), LowPass(1.0)])


@pytest.fixture
def sirl_export(sirl, monkeypatch, capfd):
    """The command `sirl-export`, as a function that gives its exit status and its message."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["sirl-export", *map(str, arguments)])
        try:
            export.main()
        except SystemExit as stop:
            return stop.code, capfd.readouterr().err
        return 0, ""

    return run


def header_of(result):
    return sirl_torch.export(result, "expected.h", force=True).read_text()


def test_stages_from_a_file_act_and_are_exported_again(sirl, sirl_export):
    done = sirl(*FILTERED_FIT, "seed=3", "hydra.run.dir=out")
    assert done.status == 0
    assert "through the stage SoftLimit\nthrough the stage LowPass" in done.out
    # The soft limit's weight was drawn with the run's seed, so only the checkpoint can give it.
    assert sirl_export("out", "law.h", *PLUGIN) == (0, "")
    assert Path("law.h").read_text() == header_of(load_filtered("out"))


@pytest.mark.parametrize(
    "problem",
    [
        ["problem=double_integrator", "problem.stages=[{_target_:user_parts.LowPass,share:0.8}]"],
        ["~problem", "+problem={_target_:user_parts.filtered_problem}"],
    ],
    ids=["on a packaged problem", "inside a function"],
)
def test_a_stage_on_the_command_line_is_exported_again(sirl, sirl_export, problem):
    fit = "experiment=checked", "checks=null", "period=0.05", *QUICK
    assert sirl(*PLUGIN, *fit, *problem, "hydra.run.dir=out").status == 0
    assert sirl_export("out", "law.h", *PLUGIN) == (0, "")
    assert Path("law.h").read_text() == header_of(sirl_torch.load("out", stages=[LowPass(1.0)]))


def test_a_stage_and_a_network_of_the_users_are_rebuilt_together(sirl, sirl_export):
    actor = "networks.actor={_target_:torch.nn.Linear,in_features:2,out_features:1,bias:false}"
    sirl(*PLUGIN, "problem=filtered", actor, *ONLINE, "duration=0.2", "hydra.run.dir=out")
    assert sirl_export("out", "law.h", "--force", *PLUGIN) == (0, "")
    stages = [SoftLimit(1.0), LowPass(1.0)]
    stored = sirl_torch.load("out", actor=torch.nn.Linear(2, 1, bias=False), stages=stages)
    assert Path("law.h").read_text() == header_of(stored)


def test_a_stored_stage_is_rebuilt_only_from_the_users_folders(sirl, sirl_export):
    sirl(*PLUGIN, "problem=filtered", *ONLINE, "duration=0.2", "hydra.run.dir=out")
    status, message = sirl_export("out", "law.h", "--force")
    assert status == 2
    assert "'user_parts.LowPass'" in message
    assert "give --config-dir" in message
    resumed = sirl("resume=out", "duration=0.4")
    assert resumed.status == 2
    assert "would call 'user_parts.LowPass'" in resumed.err

    # Code that came inside the run folder is not the user's.
    shutil.copy(ROOT / "tests/cli/plugin/user_parts.py", "out")
    status, _ = sirl_export("out", "law.h", "--force", "--config-dir", "out")
    assert status == 2
    assert not Path("law.h").exists()


def test_a_run_with_a_stage_and_no_config_is_not_exported_without_it(sirl_export):
    problem = sirl_torch.make_problem("double_integrator", stages=[SoftLimit(20.0)])
    sirl_torch.fit(problem, callbacks=[sirl_torch.RunFolder("out", figures=False)])
    status, message = sirl_export("out", "law.h")
    assert status == 2
    assert "sirl_torch.load(folder, stages=[...])" in message


@pytest.mark.parametrize("problem", ["filtered", "own_advantage"])
def test_a_resumed_run_equals_an_unbroken_one(sirl, problem):
    start = *PLUGIN, f"problem={problem}", *ONLINE
    if problem == "own_advantage":
        start += ("problem.advantage.weight=2",)
    sirl(*start, "duration=0.5", "hydra.run.dir=first")
    sirl(*PLUGIN, "resume=first", "duration=1", "hydra.run.dir=resumed")
    sirl(*start, "duration=1", "hydra.run.dir=whole")
    load = load_filtered if problem == "filtered" else sirl_torch.load
    assert not torch.equal(weights_of(load("resumed")), weights_of(load("first")))
    assert torch.equal(weights_of(load("resumed")), weights_of(load("whole")))


def test_a_resumed_stage_takes_its_numbers_from_the_checkpoint(sirl):
    start = *PLUGIN, "problem=filtered", *ONLINE
    sirl(*start, "duration=0.2", "hydra.run.dir=first")
    sirl(*start, "resume=first", "problem.stages.1.share=0.1", "duration=0.4", "hydra.run.dir=out")
    _, low_pass = load_filtered("out").controller.user_stages
    assert low_pass.share == 0.8


def test_a_run_is_not_resumed_without_its_stages(sirl):
    sirl(*PLUGIN, "problem=filtered", *ONLINE, "duration=0.2", "hydra.run.dir=first")
    done = sirl(*PLUGIN, "resume=first", "problem.stages=null", "duration=0.4")
    assert done.status == 2
    assert "SoftLimit" in done.err


def test_an_advantage_acts_from_a_file_and_on_a_packaged_problem(sirl):
    from_file = *PLUGIN, "experiment=lqr", "problem=own_advantage", *QUICK
    sirl(*from_file, "hydra.run.dir=right")
    sirl(*from_file, "problem.advantage.weight=2", "hydra.run.dir=wrong")
    # The Riccati equation of dx/dt = -x + u is P^2 + 2 P = 1.
    assert sirl_torch.load("right").K.item() == pytest.approx(2**0.5 - 1, rel=1e-4)
    assert sirl_torch.load("wrong").K.item() != pytest.approx(2**0.5 - 1, rel=1e-2)

    advantage = "problem.advantage={_target_:user_parts.ScaledAdvantage,weight:2}"
    sirl(*PLUGIN, *FIT, advantage, "hydra.run.dir=packaged")
    assert sirl_torch.load("packaged").gain_error > 1e-2


@pytest.mark.parametrize(
    ("argument", "expected"),
    [
        ("problem.stages={_target_:user_parts.LowPass,share:1}", "problem.stages: got"),
        ("problem.stages=[{_target_:user_parts.LowPass}]", "'share'"),
        ("problem.advantage=tanh", "problem.advantage: got"),
        ("checks={_target_:user_parts.InputBelow,most:1}", "checks: got"),
        ("checks=[strict]", "checks: got"),
        ("checks=[{_target_:user_parts.Nothing}]", "checks:"),
        ("criteria.residul=1", "did you mean 'criteria.residual'"),
        ("criteria.residual=-1", "criteria.residual: got -1"),
        ("criteria=strict", "criteria:"),
    ],
)
def test_a_bad_part_names_its_key(sirl, argument, expected):
    done = sirl(*PLUGIN, *FIT, argument)
    assert done.status == 2
    assert expected in done.err


def test_criteria_decide_the_verdict(sirl):
    benchmark = "experiment=lqr", "problem=benchmark", "networks=polynomial", "fit.rounds=1", *QUICK
    assert sirl(*benchmark).out.startswith("suboptimal")
    lenient = "criteria.residual=0.5", "criteria.policy_error=0.5", "criteria.value_gap=0.5"
    assert sirl(*benchmark, *lenient).out.startswith("converged")


def test_a_check_from_a_file_lowers_the_verdict(sirl):
    checked = sirl(*PLUGIN, "experiment=checked", "problem=double_integrator", *QUICK)
    assert checked.out.startswith("suboptimal: the input is too large in the corner")


def test_each_criterion_is_a_key_that_is_null():
    names = [field.name for field in dataclasses.fields(sirl_torch.Criteria)]
    assert PACKAGED_CONFIG["criteria"] == dict.fromkeys(names)


@pytest.mark.parametrize(
    ("verb", "arguments"),
    [
        ("fit", "experiment=lqr"),
        ("learn", "law=gradient"),
        ("learn_batch", "batch.seeds=2"),
        ("policy_iteration", "experiment=lqr method=integral"),
        ("learn_environment", "experiment=gymnasium"),
    ],
)
def test_every_verb_gets_the_checks_and_the_criteria(sirl, monkeypatch, verb, arguments):
    received = {}

    def record(*_, **keywords):
        received.update(keywords)
        raise SystemExit(0)

    monkeypatch.setattr(assembly, verb, record)
    checks = "checks=[{_target_:user_parts.InputBelow,most:7}]"
    sirl(*PLUGIN, *arguments.split(), checks, "criteria.residual=0.5")
    assert [check.most for check in received["checks"]] == [7]
    assert received["criteria"] == sirl_torch.Criteria(residual=0.5)
