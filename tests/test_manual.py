"""The manual's shell commands, page by page in a folder of their own."""

import re
import shlex
import tomllib

import pytest
from helpers import ROOT, pendulum_unit, python

from sirl_torch import ValueIteration

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
WEAK_SWING_UP = "experiment=swing_up problem=weak_pendulum"
# Long runs are cut down, and may then end with any verdict.
SMALLER = {
    "experiment=(deep|swing_up$)": ["fit.rounds=1", "fit.episodes=200", "optimizer.iterations=8"],
    WEAK_SWING_UP: [
        "fit.rounds=1",
        "algorithm=value_iteration",
        "algorithm.least_sweeps=4",
        "algorithm.sweeps_per_state=0",
        "algorithm.paths=30",
    ],
    "id=Pendulum-v1": ["networks.preset=quadratic"],
    "networks=mlp law=replay": ["duration=2"],
    "batch.seeds=8": ["duration=0.5", "engine=eager", "verdict_duration=0.1"],
    "sweeper=optuna": ["hydra.sweeper.n_trials=2", "duration=0.5", "verdict_duration=0.1"],
    "networks=learned": ["duration=1"],
    "networks=mlp$": ["optimizer=levenberg_marquardt", "optimizer.iterations=4", "fit.rounds=1"],
}
# .ci/run and the other tests run these.
ELSEWHERE = (
    "pytest",
    "mkdocs",
    ".ci/run",
    "tensorboard",
    "python examples/cessna.py",
    "python benchmarks/",
)


def commands(page):
    text = page.read_text()
    blocks = "\n".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)).replace("\\\n", " ")
    lines = blocks.splitlines() + re.findall(
        r"^\| `(sirl [^`]*)` \|[^|]*\|[^|]*\|$", text, re.MULTILINE
    )
    parts = (shlex.split(part, comments=True) for line in lines for part in line.split("&&"))
    return [words for words in parts if words and not " ".join(words).startswith(ELSEWHERE)]


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(commands, PAGES)), ids=lambda page: page.name)
def test_the_commands_run(page, sirl, sirl_export, tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    if "Pendulum.fmu" in page.read_text():
        pendulum_unit(tmp_path)
    for program, *arguments in commands(page):
        line = " ".join(arguments)
        if program == "sirl":
            less = [key for long, keys in SMALLER.items() if re.search(long, line) for key in keys]
            done = sirl(*arguments, *less, "figures=false")
            assert done.status in ((0, 3) if less else (0,)), (line, done.out, done.err)
            if WEAK_SWING_UP in line:
                assert "algorithm: value_iteration" in done.out
        elif program == "sirl-export":
            sirl_export(*arguments)
            assert (tmp_path / arguments[1]).stat().st_size
        elif program == "pip":
            for extras in re.findall(r"\.\[(.*?)]", line):
                assert set(extras.split(",")) <= set(EXTRAS)
        else:
            python(*arguments, cwd=tmp_path)


@pytest.mark.slow
def test_the_weak_swing_up_takes_value_iteration_unasked(sirl, monkeypatch):
    """The keys that shorten value iteration also name it, so this run is shortened without them."""
    assert ["sirl", *WEAK_SWING_UP.split()] in commands(ROOT / "docs/swing-ups.md")
    monkeypatch.setattr(ValueIteration, "expected_iterations", lambda *arguments: 2)
    done = sirl(*WEAK_SWING_UP.split(), "fit.rounds=1", "fit.episodes=30", "figures=false")
    assert "algorithm: value_iteration, because inputs are limited" in done.out
