"""Candidates that are designed on a model of a log: for outputs, or for a given period."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from sirl_torch._base.errors import InputError
from sirl_torch.checks.evidence import Evidence
from sirl_torch.checks.excitation import of_log
from sirl_torch.checks.log_stability import (
    excess_of_output_feedback,
    excess_of_state_feedback,
    try_on_log,
)
from sirl_torch.control.linear.design import (
    SAME_PERIOD,
    Design,
    output_feedback,
    over_period,
    state_feedback,
)
from sirl_torch.control.linear.predictor import Predictor
from sirl_torch.control.linear.tracking import tracking_memory
from sirl_torch.identification.linear.log_models import LogModels, models_of
from sirl_torch.identification.linear.subspace import reduced_predictors
from sirl_torch.nn.presets import networks_of_gain
from sirl_torch.problems.task import ProblemTask
from sirl_torch.reporting.candidates import Candidate
from sirl_torch.sources.log import Log

_MOST_MODELS = 3
# A controller that distrusts its sensors more leans less on what the log leaves uncertain.
_CAUTIONS = (1.0, 30.0, 500.0, 5000.0)


def model_based_candidates(log: Log) -> Iterator[Candidate]:
    """It stops at the first success. With no design at all, the candidate does nothing."""
    task, models, designed = log.task, models_of(log), False
    designs = _of_states if models.whole_state else _of_outputs
    for model, design, excess, note in designs(models, task):
        candidate, designed = _candidate(log, model, design, excess), True
        yield replace(candidate, notes=[note])
        if candidate.evidence.stability and candidate.evidence.stability.stable:
            return
    if not designed:
        n, m = task.n_states, task.n_inputs
        idle = Design(np.zeros((n, n)), np.zeros((m, n)))
        candidate = _candidate(log, None, idle, np.inf)
        evidence = candidate.evidence.failing(
            "no controller stabilises a model of the log at a finite cost",
            "weigh every output that drifts in problem.Q, and check that the inputs can move it",
        )
        yield replace(candidate, evidence=evidence)


Designs = Iterator[tuple[Predictor, Design, float, str]]


def _of_states(models: LogModels, task: ProblemTask) -> Designs:
    if models.derivative_fit is None:
        raise InputError("data", "too few rows to fit a model of these states; record more")
    period, weights = task.period or models.period, task.lq_weights
    try:
        model = models.derivative_fit.sampled(models.period)
        design = state_feedback(model, weights, period)
    except ValueError:  # the Riccati equation has no stabilising solution
        return
    excess = excess_of_state_feedback(models, weights, design.K, period)
    note = "The controller is the sampled LQR of a linear model of the log."
    yield over_period(model, weights, period)[0], design, excess, note


def _of_outputs(models: LogModels, task: ProblemTask) -> Designs:
    ratio, weights = (task.period or models.period) / models.period, task.lq_weights
    if abs(ratio - max(1, samples := round(ratio))) > SAME_PERIOD:
        raise InputError(
            "period", f"with data.outputs it must be a multiple of the log's, {models.period:.6g} s"
        )
    predictors = reduced_predictors(models.series, models.autoregression)[:_MOST_MODELS]
    for caution in _CAUTIONS:
        for found in predictors:
            try:
                model = models.kalman_predictor(found.predictor, samples, caution)
                design = output_feedback(model, weights)
            except ValueError:
                continue
            excess = excess_of_output_feedback(
                models, weights, design, samples, tracks=task.problem.track
            )
            note = (
                f"The controller is the LQG of a predictor of order {found.order}, from "
                f"{found.lags} past samples, with inputs delayed by {found.delays.tolist()} samples"
            )
            slowed = "; its filter was slowed, to keep the loop stable" * (caution > 1)
            yield model, design, excess, f"{note}{slowed}."


def _candidate(log: Log, model: Predictor | None, design: Design, excess: float) -> Candidate:
    task, memory, weights = log.task, design.memory, log.task.lq_weights
    if task.problem.track and model is not None:
        memory = tracking_memory(model, design.K, weights, measured=design.memory is None)
    period = task.period or models_of(log).period
    stability, tests = try_on_log(models_of(log), weights, design.K, memory, period)
    P, K = (torch.tensor(part).to(task.dtype_and_device) for part in (design.P, design.K))
    return Candidate(
        networks_of_gain(P, K),
        Evidence(
            stability=stability,
            excitation=of_log(log),
            log=replace(tests, excess_cost=excess),
        ),
        period=period,
        memory=memory,
        estimates=design.memory is not None,
    )
