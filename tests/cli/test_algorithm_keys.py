"""Choosing a fit's algorithm and its identifier from the command line."""

import inspect
from pathlib import Path

import pytest
import yaml
from cli.plugin.user_parts import Cart
from helpers import ROOT

import sirl_torch
from sirl_torch._cli import assembly

PLUGIN = "--config-dir", ROOT / "tests/cli/plugin"
FIT = "experiment=lqr", "figures=false", "hydra.run.dir=out"
CART_FIT = *FIT, "problem=double_integrator", "verdict_duration=200"


@pytest.mark.parametrize(
    ("group", "base"), [("algorithm", sirl_torch.Algorithm), ("identifier", sirl_torch.Identifier)]
)
def test_each_built_in_one_has_a_file_with_its_constructors_defaults(group, base):
    files = [yaml.safe_load(path.read_text()) for path in (ROOT / "conf" / group).iterdir()]
    keys_by_target = {keys.pop("_target_"): keys for keys in files}

    defaults_by_target = {}
    for name in sirl_torch.__all__:
        public = getattr(sirl_torch, name)
        if inspect.isclass(public) and issubclass(public, base) and public is not base:
            defaults_by_target[f"sirl_torch.{name}"] = {
                key: "???" if parameter.default is parameter.empty else parameter.default
                for key, parameter in inspect.signature(public).parameters.items()
            }
    assert keys_by_target == defaults_by_target


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("", "auto"),
        ("fit.algorithm=value_iteration", "value_iteration"),
        ("algorithm=exact", sirl_torch.ExactSolve()),
        ("algorithm=value_iteration", sirl_torch.ValueIteration()),
        ("algorithm=growth algorithm.rounds=3", sirl_torch.RegionGrowth(rounds=3)),
        (
            "fit.algorithm={_target_:sirl_torch.RegionGrowth,rounds:3}",
            sirl_torch.RegionGrowth(rounds=3),
        ),
    ],
)
def test_fit_gets_the_algorithm_with_its_settings(sirl, monkeypatch, arguments, expected):
    received = []

    def record(*_, algorithm, **keywords):
        received.append(algorithm)
        raise SystemExit(0)

    monkeypatch.setattr(assembly, "fit", record)
    sirl(*FIT, *arguments.split())
    assert received == [expected]


def test_the_summary_and_the_folder_say_which_algorithm_ran(sirl):
    done = sirl(*FIT, "algorithm=exact", "algorithm.fewest_windows=100")
    assert done.status == 0
    assert "\nalgorithm: exact, because it was asked for\n" in done.out
    assert sirl_torch.load("out").algorithm == "exact, because it was asked for"
    assert '"algorithm": "exact, because' in Path("out/result.json").read_text()


@pytest.mark.parametrize(
    "arguments",
    [
        "algorithm=policy_iteration algorithm.iterations=9",
        "fit.algorithm={_target_:user_parts.PolicyIteration,iterations:9}",
    ],
)
def test_a_users_algorithm_runs(sirl, arguments):
    done = sirl(*PLUGIN, *FIT, *arguments.split())
    assert done.status == 0
    assert "algorithm: PolicyIteration" in done.out
    assert sirl_torch.load("out").metrics["position"][-1] == 9


@pytest.mark.parametrize(
    "arguments",
    [
        "identifier=known_mass identifier.mass=1.03125",
        "model={_target_:user_parts.KnownMass,mass:1.03125}",
    ],
)
def test_a_users_identifier_gives_the_model(sirl, arguments):
    sirl(*PLUGIN, *CART_FIT, *arguments.split())
    assert sirl_torch.load("out", model=Cart()).model.module.mass == 1.03125


def test_a_built_in_identifier_fits_a_users_module(sirl):
    module = "identifier.module={_target_:user_parts.Cart}"
    sirl(*PLUGIN, *CART_FIT, "identifier=module_fit", module, "identifier.passes=2")
    mass = sirl_torch.load("out", model=Cart()).model.module.mass
    assert mass.item() == pytest.approx(1, rel=1e-2)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("algorithm=exact fit.algorithm=growth", "algorithm: and fit.algorithm each choose"),
        ("algorithm=exact fit.algorithm=auto", "algorithm: and fit.algorithm each choose"),
        ("identifier=sparse_terms model=ode", "identifier: and model each choose"),
        ("algorithm=grwth", "did you mean 'growth'"),
        ("fit.algorithm=grwth", "did you mean 'growth'"),
        ("algorithm=growth algorithm.rounds=0", "algorithm.rounds: got 0"),
        ("algorithm=growth algorithm.round=3", "algorithm.round: unknown key"),
        ("algorithm.rounds=3", "algorithm.rounds:"),
        ("fit.algorithm={_target_:sirl_torch.ExactSolve,rounds:0}", "fit.algorithm.rounds: got 0"),
        ("identifier=sparse_terms identifier.folds=1", "identifier.folds: got 1"),
        ("identifier=module_fit", "identifier.module: has no value"),
    ],
)
def test_a_bad_choice_names_its_key(sirl, arguments, expected):
    done = sirl(*FIT, *arguments.split())
    assert done.status == 2
    assert expected in done.err


def test_the_help_lists_both_groups(sirl):
    printed = sirl("--help").out
    assert "algorithm: exact, growth, value_iteration" in printed
    assert "identifier: module_fit, sparse_terms" in printed


def test_a_sweep_knows_a_job_that_was_stored_before_these_keys(sirl):
    command = "-m", "experiment=lqr", "figures=false", "hydra.sweep.dir=out"
    sirl(*command)
    config = Path("out/0/config.yaml")
    settings = yaml.safe_load(config.read_text())
    for key in ("algorithm", "identifier", "checks", "criteria"):
        del settings[key]
    del settings["fit"]["algorithm"]
    config.write_text(yaml.safe_dump(settings))
    assert "skipped" in sirl(*command).err
