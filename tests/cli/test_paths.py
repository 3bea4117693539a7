"""Paths count from where the command was given, also where Hydra changes the folder."""

import shutil

import pytest
from helpers import ROOT

CHDIR = ("hydra.job.chdir=true", "figures=false")


@pytest.mark.slow
@pytest.mark.parametrize("path", ["log.csv", "'l*.csv'", "[log.csv]"])
def test_a_log_is_found(sirl, tmp_path, path):
    shutil.copy(ROOT / "examples/motor_log.csv", tmp_path / "log.csv")
    run = sirl("experiment=log", f"data.path={path}", "data.span=[0,10]", *CHDIR)
    assert run.status == 0, run.err


@pytest.mark.slow
def test_an_earlier_run_is_found(sirl):
    assert sirl("law=replay", "duration=1", "hydra.run.dir=first", *CHDIR).status == 0
    assert sirl("resume=first", "duration=2", *CHDIR).status == 0
