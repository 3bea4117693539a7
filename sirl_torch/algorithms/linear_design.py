"""Linear controllers that are designed on a model of a log.

The Bellman equation needs the whole state, and with a period it needs inputs that were held for
that period. A log of outputs has not the first, and no log need have the second.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from sirl_torch._base.errors import InputError
from sirl_torch.algorithms.algorithm import Algorithm, Round, Solution, Solving
from sirl_torch.algorithms.wording import BY_FITTED_MODEL
from sirl_torch.checks.criteria import Criteria
from sirl_torch.checks.evidence import Evidence
from sirl_torch.checks.excitation import of_log
from sirl_torch.checks.log_cost import excess_of_output_feedback, excess_of_state_feedback
from sirl_torch.checks.log_stability import try_on_log
from sirl_torch.checks.on_log import with_controller_tested
from sirl_torch.control.linear.design import (
    SAME_PERIOD,
    Design,
    between_samples,
    output_feedback,
    over_period,
    state_feedback,
)
from sirl_torch.control.linear.predictor import Predictor
from sirl_torch.control.linear.tracking import tracking_memory
from sirl_torch.identification.linear.log_models import LogModels, models_of
from sirl_torch.identification.linear.subspace import reduced_predictors
from sirl_torch.nn.presets import networks_of_gain
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.task import ProblemTask
from sirl_torch.reporting.candidates import Candidate
from sirl_torch.sources.log import Log
from sirl_torch.sources.source import Source


class Proposal(NamedTuple):
    """A controller, with the model that it was designed on."""

    model: Predictor | None
    design: Design
    excess_cost: float  # This is its cost over the best for the log's models, less 1.
    notes: list[str]


class LinearDesign(Algorithm):
    """It tests one proposal after another on the log, and stops at the first that is stable."""

    label = "identifier"
    model_use = BY_FITTED_MODEL
    uses_optimizer = False

    @abstractmethod
    def proposals(self, models: LogModels, task: ProblemTask) -> Iterator[Proposal]:
        """The controllers to try, the most promising first."""

    def unsupported(
        self, task: ProblemTask, networks: ProblemActorCritic, source: Source
    ) -> str | None:
        return None if isinstance(source, Log) else "it designs on a model of a log"

    def solve(
        self, task: ProblemTask, networks: ProblemActorCritic, source: Source, this_round: Round
    ) -> Solving:
        if not isinstance(source, Log):
            return None
        # A design has no iterations to report.
        yield from ()
        candidates = []
        for proposal in self.proposals(models_of(source), task):
            candidates.append(_tested(proposal, source))
            stability = candidates[-1].evidence.stability
            if stability is not None and stability.stable:
                break
        return Solution(networks.weights(), tested=candidates or [_doing_nothing(source)])


class SampledDesign(LinearDesign):
    """The LQR of a linear model of the logged states, with the input held for the period."""

    name = "sampled LQR"
    description = "the sampled LQR of a linear model"

    def proposals(self, models: LogModels, task: ProblemTask) -> Iterator[Proposal]:
        if models.derivative_fit is None:
            raise InputError("data", "too few rows to fit a model of these states; record more")
        period = task.period or models.period
        weights = task.lq_weights
        try:
            model = between_samples(models.derivative_fit.sampled(models.period))
            design = state_feedback(model, weights, period)
        except ValueError:
            # The Riccati equation has no stabilising solution.
            return
        excess = excess_of_state_feedback(models, weights, design.K, period)
        note = "The controller is the sampled LQR of a linear model of the log."
        yield Proposal(over_period(model, weights, period).model, design, excess, [note])


@dataclass(frozen=True, kw_only=True)
class OutputFeedbackDesign(LinearDesign):
    """The LQG controller of a small predictor of the logged outputs.

    Args:
        most_predictors: How many orders to try, the likeliest first.
        noise_factors: On the sensors' noise, in the order to try. A filter that trusts its sensors
            less also leans less on what the log leaves uncertain.
    """

    most_predictors: int = 3
    noise_factors: tuple[float, ...] = (1.0, 30.0, 500.0, 5000.0)

    name = "LQG"
    description = "LQG on a predictor of the outputs"

    def proposals(self, models: LogModels, task: ProblemTask) -> Iterator[Proposal]:
        samples = _samples_in_period(models, task)
        weights = task.lq_weights
        predictors = reduced_predictors(models.series, models.autoregression)
        for noise_factor in self.noise_factors:
            for reduced in predictors[: self.most_predictors]:
                try:
                    model = models.kalman_predictor(reduced.predictor, samples, noise_factor)
                    design = output_feedback(model, weights)
                except ValueError:
                    continue
                excess = excess_of_output_feedback(
                    models, weights, design, samples, tracks=task.problem.track
                )
                note = (
                    f"The controller is the LQG of a predictor of order {reduced.order}, from "
                    f"{reduced.lags} past samples, with inputs delayed by "
                    f"{reduced.delays.tolist()} samples"
                )
                if noise_factor > 1:
                    note += "; its filter was slowed, to keep the loop stable"
                yield Proposal(model, design, excess, [f"{note}."])


def _samples_in_period(models: LogModels, task: ProblemTask) -> int:
    ratio = (task.period or models.period) / models.period
    samples = max(1, round(ratio))
    if abs(ratio - samples) > SAME_PERIOD:
        raise InputError(
            "period", f"with data.outputs it must be a multiple of the log's, {models.period:.6g} s"
        )
    return samples


def _tested(proposal: Proposal, log: Log) -> Candidate:
    """The proposal with any integral action, tested on the log's models."""
    task = log.task
    models = models_of(log)
    design = proposal.design
    estimates = design.memory is not None
    memory = design.memory
    if task.problem.track and proposal.model is not None:
        memory = tracking_memory(proposal.model, design.K, task.lq_weights, measured=not estimates)

    period = task.period or models.period
    stability, tests = try_on_log(models, task.lq_weights, design.K, memory, period)
    evidence = Evidence(
        stability=stability,
        excitation=of_log(log),
        log=replace(tests, excess_cost=proposal.excess_cost),
    )
    P = torch.tensor(design.P).to(task.dtype_and_device)
    K = torch.tensor(design.K).to(task.dtype_and_device)
    critic, actor = networks_of_gain(P, K)
    controller = task.controller(actor, memory, period=period, estimates=estimates)
    return Candidate(
        (critic, actor),
        # The criteria only say when a critic is poor, and a design's is not tested.
        with_controller_tested(evidence, log, controller, Criteria()),
        notes=proposal.notes,
        period=period,
        memory=memory,
        estimates=estimates,
    )


def _doing_nothing(log: Log) -> Candidate:
    """What is handed over where there is no design at all: a gain of zero, which has failed."""
    n_states = log.task.n_states
    idle = Design(np.zeros((n_states, n_states)), np.zeros((log.task.n_inputs, n_states)))
    candidate = _tested(Proposal(None, idle, np.inf, []), log)
    evidence = candidate.evidence.failing(
        "no controller stabilises a model of the log at a finite cost",
        "weigh every output that drifts in problem.Q, and check that the inputs can move it",
    )
    return replace(candidate, evidence=evidence)
