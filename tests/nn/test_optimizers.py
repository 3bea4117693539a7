"""A user's own optimiser."""

import numpy as np
import pytest
import torch

import sirl_torch as sirl


class GaussNewton(sirl.Optimizer):
    def stepper(self, weights, generator):
        def step(objective, weights, fraction_done):
            error, jacobian = objective.linearise(weights)
            weights = weights - torch.linalg.pinv(jacobian) @ error
            return weights, float(objective.loss(objective.error(weights))), {"mine": 7.0}

        return step


class Metrics(sirl.Callback):
    def __init__(self):
        self.latest = {}

    def on_progress(self, run, progress):
        self.latest |= progress.metrics


def test_a_subclass_takes_the_steps_of_a_fit_and_reports_its_measures():
    problem = sirl.make_problem("double_integrator")
    metrics = Metrics()
    result = sirl.fit(problem, optimizer=GaussNewton(iterations=10), callbacks=[metrics])
    np.testing.assert_allclose(result.K, [[1, 2]], atol=1e-6)
    assert result.verdict == "converged"
    assert metrics.latest["fit/mine"] == 7


def test_a_subclass_must_have_a_stepper():
    class Unfinished(sirl.Optimizer):
        pass

    with pytest.raises(TypeError, match="stepper"):
        Unfinished(iterations=1)
