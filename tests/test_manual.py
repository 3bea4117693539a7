"""The manual's shell commands, page by page in a folder of their own."""

import importlib
import re
import shlex
import sys
import tomllib

import pytest
from helpers import ROOT, pendulum_unit, python

from sirl_torch._cli import export

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
# Long runs are cut down, and may then end with any verdict.
SMALLER = {
    "experiment=(deep|swing_up)": ["fit.rounds=1", "fit.episodes=200", "optimizer.iterations=8"],
    "id=Pendulum-v1": ["networks.preset=quadratic"],
    "networks=mlp law=replay": ["duration=2"],
    "networks=learned": ["duration=1"],
    "networks=mlp$": ["optimizer=levenberg_marquardt", "optimizer.iterations=4", "fit.rounds=1"],
}
# .ci/run and the other tests run these.
ELSEWHERE = "pytest", "mkdocs", ".ci/run", "tensorboard", "python examples/cessna.py"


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
def test_the_commands_run(page, sirl, tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    if "Pendulum.fmu" in page.read_text():
        pendulum_unit(tmp_path)
    for program, *arguments in commands(page):
        line = " ".join(arguments)
        if program == "sirl":
            less = [key for long, keys in SMALLER.items() if re.search(long, line) for key in keys]
            done = sirl(*arguments, *less, "figures=false")
            assert done.status in ((0, 3) if less else (0,)), (line, done.out, done.err)
        elif program == "sirl-export":
            monkeypatch.setattr(sys, "argv", [program, *arguments])
            export.main()
            assert (tmp_path / arguments[1]).stat().st_size
        elif program == "pip":
            assert all(
                set(own.split(",")) <= set(EXTRAS) for own in re.findall(r"\.\[(.*?)]", line)
            )
        elif arguments[0].startswith("benchmarks/"):  # a whole table takes too long
            assert importlib.import_module(arguments[0][len("benchmarks/") : -3]).__doc__
        else:
            python(*arguments, cwd=tmp_path)
