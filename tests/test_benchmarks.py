"""The manual's benchmark commands, each with its own arguments but with very short runs.

A whole table takes minutes or hours, so a script is stopped at its first row. That tests its
arguments and its use of the package, and none of its numbers.
"""

import argparse
import ast
import inspect
import multiprocessing
import re
import runpy
import shlex
import sys
from multiprocessing.pool import ThreadPool
from types import SimpleNamespace

import common
import pytest
from helpers import ROOT

import sirl_torch as sirl

SCRIPTS = sorted(ROOT.glob("benchmarks/**/*.py"))
PAGES = [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
MANUAL = "\n".join(page.read_text() for page in PAGES)
COMMANDS = sorted(set(re.findall(r"python benchmarks/([^`#\n]+)", MANUAL)))

# These replace a script's own arguments to each function that learns.
SHORTER = {
    "fit": {"networks": "quadratic"},
    "learn": {"networks": "quadratic", "duration": 0.2},
    "learn_batch": {"duration": 0.2},
    "learn_environment": {"networks": "quadratic", "model": "none", "steps": 200},
}
# A script that has no row after this many runs is stopped too.
MOST_RUNS = 8
# These stop once their arguments are read. Their first rows take long whatever the package does,
# or need OpenControl. The campaign has tests of its own.
ONLY_PARSED = "campaign.py", "speed.py", "swing_up_reference.py"


class FarEnough(Exception):
    """Stops a script that has shown that it works."""


def shorten_runs(monkeypatch):
    runs = []

    def shortened(function, changes):
        def run(*arguments, **options):
            if len(runs) == MOST_RUNS:
                raise FarEnough
            runs.append(function)
            return function(*arguments, **options | changes)

        return run

    for name, changes in SHORTER.items():
        monkeypatch.setattr(sirl, name, shortened(getattr(sirl, name), changes))
    # A new process would not have these changes.
    monkeypatch.setattr(common, "isolated", lambda function, *given: (function(*given), 0.0))
    monkeypatch.setattr(multiprocessing, "Pool", lambda size: ThreadPool(1))


def stop(*arguments, **options):
    raise FarEnough


def stop_at_first_row(header, rows):
    assert len(next(iter(rows))) == len(header)
    raise FarEnough


def stop_once_parsed(parser, parse=argparse.ArgumentParser.parse_args):
    parse(parser)
    raise FarEnough


def run_script(command, monkeypatch):
    script, *arguments = shlex.split(command)
    shorten_runs(monkeypatch)
    monkeypatch.setattr(common, "print_table", stop_at_first_row)
    # The tests do not install the library that some scripts compare with.
    monkeypatch.setitem(sys.modules, "stable_baselines3", SimpleNamespace(SAC=stop))
    if script in ONLY_PARSED:
        monkeypatch.setattr(argparse.ArgumentParser, "parse_args", stop_once_parsed)
    monkeypatch.setattr(sys, "argv", [script, *arguments])
    runpy.run_path(str(ROOT / "benchmarks" / script), run_name="__main__")


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_of_the_manual_runs(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in re.findall(r"runs/\w+", command):
        problem = sirl.make_problem("double_integrator")
        sirl.fit(problem, callbacks=[sirl.RunFolder(folder, figures=False)])
    with pytest.raises(FarEnough):
        run_script(command, monkeypatch)


@pytest.mark.parametrize(
    "command",
    [
        "speed.py no_such_table",
        "games.py linear no_such_table",
        "hard.py duffing no_such_plant",
        "swing_ups.py rig no_such_problem",
        "methods.py --no-such-flag",
    ],
)
def test_an_unknown_argument_is_refused(command, monkeypatch):
    with pytest.raises(SystemExit, match="2"):
        run_script(command, monkeypatch)


def is_name_in_package(node):
    return isinstance(node, ast.Attribute) and ast.unparse(node.value) == "sirl"


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.name)
def test_a_script_uses_names_and_keywords_that_the_package_has(script):
    """This also covers the rows after the first."""
    for node in ast.walk(ast.parse(script.read_text())):
        if is_name_in_package(node):
            assert hasattr(sirl, node.attr)
        if isinstance(node, ast.Call) and is_name_in_package(node.func):
            keywords = {keyword.arg: None for keyword in node.keywords if keyword.arg}
            inspect.signature(getattr(sirl, node.func.attr)).bind_partial(**keywords)
