"""Learning in an environment whose episodes start near the set point.

The LQR of a linear model keeps the plant up while the steps for a model-free fit are collected. The
better of the two controllers is then tried in the environment.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import linear

from sirl_torch._base.algebra import as_array
from sirl_torch._base.progress import Interrupted
from sirl_torch.algorithms.algorithm import FitOptions, Solution
from sirl_torch.algorithms.auto import plan_near_set_point
from sirl_torch.algorithms.candidate import SolutionTest
from sirl_torch.algorithms.rounds import PlanRunner
from sirl_torch.algorithms.wording import BY_FITTED_MODEL, describe_method
from sirl_torch.checks.criteria import Criteria
from sirl_torch.checks.evidence import Evidence
from sirl_torch.checks.excitation import of_log
from sirl_torch.checks.log_stability import try_on_log
from sirl_torch.checks.model_verdict import describe_trials
from sirl_torch.checks.on_log import with_controller_tested
from sirl_torch.checks.on_model import Trial
from sirl_torch.checks.returns import came_to_rest, stayed_away
from sirl_torch.control.linear.design import state_feedback
from sirl_torch.identification.learning.observed import FAR_ANGLE, Observed
from sirl_torch.identification.learning.stored import StepKeeper
from sirl_torch.identification.learning.trials import trial_of
from sirl_torch.identification.linear.log_models import models_of
from sirl_torch.identification.linear.windows import fit_linear_model
from sirl_torch.nn.presets import Networks, networks_of_gain
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.networks import networks_to_learn
from sirl_torch.problems.task import ProblemTask
from sirl_torch.reporting.candidates import Candidate, best_of
from sirl_torch.reporting.result import Result
from sirl_torch.reporting.run import Run
from sirl_torch.sources.log import Log
from sirl_torch.sources.recording import RigEpisode
from sirl_torch.sources.source import Source
from sirl_torch.sources.trajectories import Trajectories
from sirl_torch.sources.windows import cut_windows, window_starts

# With fewer falls than this for each step, the last controller's steps are enough to learn from.
_FEW_FALLS = 0.02


class _Regulator(NamedTuple):
    """The sampled LQR of a linear model."""

    P: Tensor
    K: Tensor


class _TestOnSteps(SolutionTest):
    """The test on a log, whose advice must suit a rig."""

    def __call__(
        self, networks: ProblemActorCritic, solution: Solution, source: Source
    ) -> Candidate:
        candidate = super().__call__(networks, solution, source)
        return replace(candidate, evidence=replace(candidate.evidence, on_rig=True))


def learn_near_set_point(
    rig: Observed,
    networks: Networks,
    options: FitOptions,
    keeper: StepKeeper,
) -> Result:
    """A tenth of the steps has found the state. Eight tenths collect data, and one is a trial."""
    data = _collect(rig)
    task = ProblemTask.of(rig.problem_over(data), budget=rig.source.budget)
    log = Log(task, data)
    log.notes.append("The LQR of a linear model gave the policy under which the steps were taken.")

    asked = networks_to_learn(task, networks, options.seed)
    plan = plan_near_set_point(asked, log, options)
    algorithm = plan.first.algorithm
    suited = algorithm.suited_networks(asked, options.seed)
    run = keeper.new_run(suited, plan.method(algorithm, task))
    with run.started():
        candidates = PlanRunner(plan, asked, options, run).candidates([log], _TestOnSteps(run))
        regulator = _regulator(rig, data)
        if regulator is not None:
            candidates.append(run.judged(_tested_on_log(regulator, log, run.criteria)))
        best = _after_trial(best_of(candidates), rig, run, task)
    return run.conclude(rig.handed_over(best), [log])


def _collect(rig: Observed) -> Trajectories:
    """Two short runs improve the regulator, and a long one under it gives the data."""
    tenth = rig.steps // 10
    for last_step in (tenth + tenth // 2, 2 * tenth, rig.steps - tenth):
        regulator = _regulator(rig, rig.data)
        gain = rig.idle_gain if regulator is None else regulator.K
        rig.explore(partial(linear, weight=-gain), last_step)

    # A resumed run may hold a part of its trial already.
    collected, _ = rig.source.split_at(rig.steps - tenth)
    long_run = [each for each in collected if each.steps_after > 2 * tenth]
    data = rig.data_of(long_run)
    # The earlier steps hold falls, which take the state to where a quadratic critic is at its
    # worst.
    if data is not None and sum(each.fell for each in long_run) < _FEW_FALLS * len(data):
        return data
    return rig.data_of(collected) or rig.data


def _regulator(rig: Observed, data: Trajectories) -> _Regulator | None:
    """It is None if no gain stabilises the model of these steps."""
    time_step = float(data.steps().median())
    single_steps = cut_windows(data, window_starts(data.first, 1, 1), 1)
    model = fit_linear_model(single_steps).sampled(time_step)
    try:
        design = state_feedback(model, ProblemTask.of(rig.problem_over(data)).lq_weights, time_step)
    except ValueError:
        return None
    return _Regulator(
        torch.tensor(design.P).to(data.states), torch.tensor(design.K).to(data.states)
    )


def _tested_on_log(regulator: _Regulator, log: Log, criteria: Criteria) -> Candidate:
    models = models_of(log)
    gain = as_array(regulator.K)
    stability, tests = try_on_log(models, log.task.lq_weights, gain, period=models.period)
    method = "linear model and LQR: the policy that took the steps"
    critic, actor = networks_of_gain(regulator.P, regulator.K)
    controller = log.task.controller(actor, period=models.period)
    evidence = Evidence(stability=stability, excitation=of_log(log), log=tests, on_rig=True)
    return Candidate(
        (critic, actor),
        with_controller_tested(evidence, log, controller, criteria),
        method=describe_method(method, BY_FITTED_MODEL, log.task),
        stands_in=True,
        period=models.period,
    )


def _after_trial(candidate: Candidate, rig: Observed, run: Run, task: ProblemTask) -> Candidate:
    """The candidate with the evidence of a trial, which can only speak against it."""
    n_steps = rig.steps // 10
    first_step = rig.steps - n_steps
    n_stored = rig.source.steps - first_step
    _try_on_rig(candidate, rig, run)
    _, trial = rig.source.split_at(first_step)

    notes = list(candidate.notes)
    if n_stored > 0:
        notes.append(f"The earlier run had taken {n_stored} steps in place of the trial's first.")
    if run.interrupted:
        n_taken = sum(each.steps for each in trial)
        notes.append(f"The run was stopped after {n_taken} of its trial's {n_steps} steps.")
    candidate = replace(candidate, notes=notes)

    trials = _trials_of(trial, rig, task, run.criteria)
    return replace(candidate, evidence=_with_trials(candidate.evidence, trials))


def _trials_of(
    episodes: list[RigEpisode], rig: Observed, task: ProblemTask, criteria: Criteria
) -> list[Trial]:
    longest = max((each.policy_steps for each in episodes), default=0)
    trials = []
    for episode in episodes:
        if episode.policy_steps == 0 and not episode.fell:
            continue
        data = rig.deviations(episode.data)
        # The end of the budget may cut an episode short, and that one has had no time to return.
        had_time = 2 * episode.policy_steps >= longest
        is_away = stayed_away(task.region, data.states, rig.angles, FAR_ANGLE)
        if episode.fell or (had_time and is_away):
            outcome = "lost"
        elif came_to_rest(task.region, data.states, math.inf, criteria):
            outcome = "returned"
        else:
            outcome = "cut short"
        trials.append(trial_of(task, data, outcome))
    return trials


def _with_trials(evidence: Evidence, trials: list[Trial]) -> Evidence:
    """The evidence, whose test of stability also says how the trials went."""
    stability = evidence.stability
    if stability is None:
        return evidence
    shown = describe_trials(trials)
    if stability.stable and any(trial.outcome == "lost" for trial in trials):
        advice = "take more steps, or raise problem.R so that the gain suits the time step"
        return evidence.failing(shown, advice)
    on_models = stability.reason or "the loop is stable on every model that fits the steps"
    return replace(evidence, stability=replace(stability, reason=f"{shown}; {on_models}"))


def _try_on_rig(candidate: Candidate, rig: Observed, run: Run) -> None:
    """Spend the last steps under the controller alone, unless the run is stopped."""
    if run.interrupted:
        return
    _, actor = candidate.networks
    try:
        rig.run_until(rig.steps, lambda x, may_explore: actor(x), ends_at_fence=False)
    except Interrupted:
        run.interrupted = True
