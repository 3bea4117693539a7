import logging
import os
import pkgutil
import sys
import tomllib
import warnings
from types import SimpleNamespace

import hypothesis
import pytest
import torch

from sirl_torch._cli import main, sweep

hypothesis.settings.register_profile(
    "seeded", derandomize=True, max_examples=20, deadline=None, database=None
)
hypothesis.settings.load_profile("seeded")
# The tensors are small, and test workers already fill the cores.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)


@pytest.fixture
def sirl(tmp_path, monkeypatch, capfd):
    """The command, run in this process inside the test's folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    logger = logging.getLogger("sirl_torch")

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["sirl", *map(str, arguments)])
        sweep.FOLDERS.clear()
        capfd.readouterr()
        try:
            with warnings.catch_warnings(), pytest.raises(SystemExit) as stop:
                main.main()
        finally:
            logger.handlers.clear()
            logger.propagate = True
        out, err = capfd.readouterr()
        return SimpleNamespace(status=stop.value.code, out=out, err=err)

    return run


@pytest.fixture
def sirl_export(tmp_path, monkeypatch, pytestconfig):
    """The command `sirl-export`, in the same way. It raises SystemExit only where it fails."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    scripts = tomllib.loads(pytestconfig.inipath.read_text())["project"]["scripts"]

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["sirl-export", *map(str, arguments)])
        pkgutil.resolve_name(scripts["sirl-export"])()

    return run
