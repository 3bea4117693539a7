"""Run folders as each released format wrote them. They are never regenerated."""

import json

import numpy as np
import pytest
from helpers import ROOT

import sirl_torch

STORED = ROOT / "tests/stored"


@pytest.mark.parametrize("folder", sorted(STORED.glob("*/*")), ids=lambda path: path.name)
def test_a_stored_run_opens_whole(folder):
    result, summary = sirl_torch.load(folder), json.loads((folder / "result.json").read_text())
    assert (result.verdict, result.formulas()) == (summary["verdict"], summary["formulas"])
    np.testing.assert_allclose(result.K, summary["K"], atol=1e-12)
    np.testing.assert_allclose(result.P, summary["P"], atol=1e-12)
    assert len(result.metrics["position"])


def test_a_stored_run_resumes(sirl):
    sirl(f"resume={STORED}/format_1/online", "duration=1", "hydra.run.dir=resumed")
    sirl("duration=1", "engine=eager", "figures=false", "hydra.run.dir=whole")
    np.testing.assert_allclose(sirl_torch.load("resumed").K, sirl_torch.load("whole").K, rtol=1e-9)
