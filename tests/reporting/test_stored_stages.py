"""A user's stages in a checkpoint: their tensors are stored, and their code is given again."""

import json

import numpy as np
import pytest
import torch
from cli.plugin.user_parts import LowPass, SoftLimit

import sirl_torch as sirl

READINGS = np.random.default_rng(0).uniform(-3, 3, (10, 2))


def inputs_of(result):
    controller = result.make_controller()
    return [controller.step(y) for y in READINGS]


def stored_fit(folder, stages, **keys):
    problem = sirl.make_problem("double_integrator", stages=stages, **keys)
    return sirl.fit(problem, period=0.05, callbacks=[sirl.RunFolder(folder, figures=False)])


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return folder, stored_fit(folder, [SoftLimit(20.0), LowPass(0.8)], input_limits=6)


def test_copies_of_the_given_stages_take_the_stored_weights_and_buffers(run):
    folder, result = run
    low_pass = LowPass(0.125)
    stored = sirl.load(folder, stages=[SoftLimit(1.0), low_pass])
    np.testing.assert_array_equal(inputs_of(stored), inputs_of(result))
    assert low_pass.share == 0.125


def test_the_formulas_name_the_stages(run):
    folder, result = run
    lines = result.formulas().splitlines()
    assert lines[2:4] == ["through the stage SoftLimit", "through the stage LowPass"]
    assert json.loads((folder / "result.json").read_text())["formulas"] == result.formulas()


def test_the_checkpoint_names_no_module_of_the_users(run):
    folder, _ = run
    assert b"user_parts" not in (folder / "checkpoint.pt").read_bytes()


@pytest.mark.parametrize(
    ("stages", "expected"),
    [
        (None, "pass them as stages=[SoftLimit(...), LowPass(...)]"),
        ([], "pass them as stages=[SoftLimit(...), LowPass(...)]"),
        ([SoftLimit(1.0)], "the stored run had SoftLimit, LowPass"),
        ([LowPass(1.0), SoftLimit(1.0)], "in the same order"),
        ([SoftLimit(1.0), LowPass(1.0, n_inputs=2)], "has a state of size 2"),
        ([SoftLimit(1.0), LowPass([1.0, 1.0])], "is not built like the stored one"),
        (LowPass(1.0), "give a list"),
    ],
)
def test_a_run_does_not_open_with_other_stages_than_its_own(run, stages, expected):
    folder, _ = run
    with pytest.raises(sirl.InputError) as caught:
        sirl.load(folder, stages=stages)
    assert caught.value.key == "stages"
    assert expected in caught.value.detail


def test_a_stage_that_has_no_tensors_is_not_forgotten(tmp_path):
    class Halved(sirl.Stage):
        def forward(self, signals, state):
            return signals._replace(u=signals.u / 2), state

    result = stored_fit(tmp_path, [Halved()])
    with pytest.raises(sirl.InputError, match="Halved"):
        sirl.load(tmp_path)
    assert inputs_of(sirl.load(tmp_path, stages=[Halved()])) == inputs_of(result)


def test_a_run_without_stages_takes_none(tmp_path):
    stored_fit(tmp_path, None)
    with pytest.raises(sirl.InputError, match="the stored run had none"):
        sirl.load(tmp_path, stages=[LowPass(1.0)])


def test_a_stage_of_a_single_precision_run_comes_back_in_float64(tmp_path):
    result = stored_fit(tmp_path, [LowPass(0.8)], dtype=torch.float32)
    stored = sirl.load(tmp_path, stages=[LowPass(1.0).float()])
    assert stored.controller.user_stages[0].share.dtype == torch.float64
    np.testing.assert_allclose(inputs_of(stored), inputs_of(result), rtol=1e-4)


def test_an_online_run_goes_on_with_its_stages_memory(tmp_path):
    problem = sirl.make_problem("double_integrator", stages=[LowPass(0.5)])
    options = {"law": sirl.Gradient(), "window": 0.05, "verdict_duration": 1, "engine": "eager"}
    sirl.learn(problem, duration=0.5, callbacks=[sirl.RunFolder(tmp_path)], **options)
    stored = sirl.load(tmp_path, stages=problem.stages)
    resumed = sirl.learn(problem, duration=1, resume=stored, **options)
    assert stored.period == 0.05
    assert torch.equal(resumed.K, sirl.learn(problem, duration=1, **options).K)
    assert (tmp_path / "figures/maps.png").exists()
