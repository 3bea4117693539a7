"""The docstrings, which the manual's reference is built from."""

import doctest
import inspect

import pytest
import torch
from helpers import ROOT

import sirl_torch as sirl


@pytest.fixture(scope="module")
def given():
    problem = sirl.make_problem("double_integrator")
    return {"sirl": sirl, "torch": torch, "problem": problem, "result": sirl.fit(problem)}


@pytest.mark.parametrize("name", sirl.__all__)
def test_a_public_name_is_listed_with_its_arguments_and_an_example_that_runs(
    name, given, tmp_path, monkeypatch
):
    assert f"::: sirl_torch.{name}\n" in (ROOT / "docs/reference.md").read_text()
    public = getattr(sirl, name)
    # Users are handed these, and do not call their constructors.
    if public not in (sirl.Result, sirl.MissingExtraError, sirl.ProblemTask):
        assert [
            p for p in inspect.signature(public).parameters if f"{p}:" not in public.__doc__
        ] == []
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    test = doctest.DocTestParser().get_doctest(public.__doc__, given, name, None, 0)
    assert test.examples
    assert doctest.DocTestRunner().run(test).failed == 0
