"""Gathering evidence about the controller that will be handed over: on the plant, or on a log."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from sirl_torch._base.algebra import as_array
from sirl_torch._base.derivatives import gain_at_origin
from sirl_torch._base.errors import InputError
from sirl_torch.checks import optimality
from sirl_torch.checks.criteria import CRITERIA
from sirl_torch.checks.evidence import Attenuation, Evidence
from sirl_torch.checks.excitation import Excitation
from sirl_torch.checks.log_stability import excess_of_state_feedback, try_on_log
from sirl_torch.checks.optimality import Optimality
from sirl_torch.checks.returns import Returns
from sirl_torch.checks.stability import check_stability
from sirl_torch.control.linear.memory import LinearMemory
from sirl_torch.identification.linear.log_models import models_of
from sirl_torch.nn.presets import Pair
from sirl_torch.nn.structure import is_linear
from sirl_torch.problems.games.attenuation import least_level
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.log import Log, LogWindows

# Shares of the plant time that is left: for a test of optimality, and for one of stability.
_FOR_OPTIMALITY, _FOR_ROLLOUTS = 0.2, 0.8
_ON_PATHS, _ON_LOG = 300, 500  # states at which the networks are tested
_MOST_WINDOWS = 20_000  # of a log, which bounds the work
_CHEAP_PATH = 0.01  # of the usual cost: a floor, since the gap on such a path says little


def on_plant(
    task: ProblemTask,
    critic: nn.Module,
    actor: nn.Module,
    excitation: Excitation | None,
    memory: LinearMemory | None = None,
) -> Evidence:
    """From new trials, which spend from the task's budget."""
    found = _optimality(task.spending(_FOR_OPTIMALITY), critic, actor)
    controller, in_game = task.controller(actor, memory), task.attenuation is not None
    share = _FOR_ROLLOUTS / (1 + in_game)
    stability = check_stability(task.spending(share), controller, found.policy_error)
    evidence = Evidence(
        stability=stability,
        excitation=excitation,
        optimality=found,
        rate_limited=controller.rate_limits is not None,
    )
    if in_game:
        evidence = _under_worst_disturbance(task, actor, memory, evidence)
    # V is the cost of the actor alone, so rollouts with a memory cannot check it.
    stable = evidence.stability is not None and evidence.stability.stable
    if stable and evidence.returns is not None and (in_game or not controller.has_memory):
        found = _along_paths(task, critic, actor, found, evidence.returns)
    return replace(evidence, optimality=found)


def _optimality(
    task: ProblemTask, critic: nn.Module, actor: nn.Module, x: Tensor | None = None
) -> Optimality:
    try:
        return optimality.from_trials(task, critic, actor, x)
    except InputError:  # the policy is too wild for a whole window, or there is no time for one
        return Optimality(math.inf, math.inf, math.inf, math.inf, math.inf)


def _under_worst_disturbance(
    task: ProblemTask, actor: nn.Module, memory: LinearMemory | None, calm: Evidence
) -> Evidence:
    """`calm` is with no disturbance. State limits are promised for that case alone."""
    if calm.stability is None or calm.stability.local is None:
        return calm
    (model, gain), m = calm.stability.local, task.n_controls
    reached = least_level(model, task, gain[:m], memory and memory.for_first_inputs(m))
    limited = task.state_limits is not None
    least, local = min(least_level(model, task), reached), limited or task.period is not None
    level = Attenuation(task.attenuation, least, reached, local)
    if not calm.stability.stable:
        return replace(calm, attenuation=level)
    both = task.controller(actor, with_disturbances=True)
    worst = check_stability(task.spending(_FOR_ROLLOUTS), both, keeping_limits=False)
    if worst.returns is not None and calm.returns is not None:
        level = replace(level, limit_reach=worst.returns.limit_reach)
        worst = replace(worst, returns=replace(worst.returns, limit_reach=calm.returns.limit_reach))
    worst = replace(worst, reason=f"under the worst disturbance, {worst.reason}")
    return replace(calm, stability=worst, attenuation=level)


def _along_paths(
    task: ProblemTask, critic: nn.Module, actor: nn.Module, found: Optimality, returns: Returns
) -> Optimality:
    """Paths leave the region, and their cost rests on the networks wherever they go."""
    paths, x = returns.paths, returns.visited(_ON_PATHS)
    left = critic(paths.states[-1]) * torch.exp(-task.discount * paths.times[-1])
    gaps = (paths.cost + left - critic(paths.states[0])).abs()
    gaps = gaps / (paths.cost + _CHEAP_PATH * returns.cost)
    found = replace(found, value_gap=float(gaps.mean()))
    if not len(x) or not (task.region.widened(1.01).scaled_distance(x) > 1).any():
        return found
    beyond = _optimality(task, critic, actor, x)
    return replace(
        found,
        residual=max(found.residual, beyond.residual),
        policy_error=max(found.policy_error, beyond.policy_error),
    )


def on_log(
    task: ProblemTask,
    log: Log,
    networks: Pair,
    excitation: Excitation,
    sample: LogWindows,
    scatter: Tensor | None,
    memory: LinearMemory | None = None,
) -> Evidence:
    """For networks that were fitted to `sample`. With a plant, they are tried on that."""
    x = excitation.states[:: 1 + len(excitation.states) // _ON_LOG]
    x = task.region.points(_ON_LOG) if task.problem.region_given else x
    found, gain_std = optimality.from_samples(
        task, *networks, sample.thinned(_MOST_WINDOWS), x, noise=log.noise, scatter=scatter
    )
    excitation = replace(excitation, noise=log.noise)
    if task.plant is not None:
        return replace(on_plant(task, *networks, excitation, memory), gain_std=gain_std)
    models, weights, gain = models_of(log), task.lq_weights, gain_of(networks[1], task)
    stability, tests = try_on_log(models, weights, gain, memory)
    if not tests.nonlinear:
        held = excess_of_state_feedback(models, weights, gain, models.period)
        tests = replace(tests, excess_cost=held)
    evidence = Evidence(
        stability=stability,
        excitation=excitation,
        optimality=replace(found, policy_error=found.policy_error + (tests.sampling_error or 0)),
        log=tests,
        gain_std=gain_std,
    )
    # A model that is linear at the set point says nothing of a nonlinear loop further out.
    nonlinear = tests.nonlinear or not is_linear(networks[1])
    doubtful = found.negativity > CRITERIA.negativity_on_log or found.rising > CRITERIA.rising
    if stability.stable and nonlinear and doubtful:
        return evidence.failing("the critic is negative, or rises along the policy")
    return evidence


def gain_of(actor: nn.Module, task: ProblemTask) -> np.ndarray:
    gain = as_array(gain_at_origin(actor, task.origin).nan_to_num())
    gain[task.n_controls :] = 0  # the rows of disturbances, which are not ours to set
    return gain
