"""The tests that the verdict runs on a controller: on the plant, or on a log."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from sirl_torch._base.algebra import as_array
from sirl_torch._base.derivatives import gain_at_origin
from sirl_torch.checks.evidence import Evidence
from sirl_torch.checks.excitation import Excitation
from sirl_torch.checks.kinds import OptimalityCheck, loop_check_for
from sirl_torch.checks.log_cost import excess_of_state_feedback
from sirl_torch.checks.log_stability import try_on_log
from sirl_torch.checks.optimality import Optimality
from sirl_torch.checks.policy_error import optimality_on_log
from sirl_torch.checks.returns import Returns
from sirl_torch.control.linear.memory import LinearMemory
from sirl_torch.identification.linear.log_models import models_of
from sirl_torch.nn.presets import Pair
from sirl_torch.nn.structure import is_linear
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.log import Log, LogWindows

# The test of optimality comes first, and may take this share of the plant time.
_SHARE_FOR_OPTIMALITY = 0.2
# The networks are tested at about this many states along the rollouts, and of a log.
_STATES_ALONG_PATHS = 300
_STATES_OF_LOG = 500
# A path has left the region once it is outside the region enlarged by this factor.
_OUTSIDE = 1.01
# This share of the usual cost is added to each path's, since the gap on a cheap path says little.
_COST_FLOOR = 0.01
# At most this many windows of a log are tested, which bounds the work.
_MOST_WINDOWS = 20_000


def on_plant(
    task: ProblemTask,
    critic: nn.Module,
    actor: nn.Module,
    excitation: Excitation | None,
    memory: LinearMemory | None = None,
) -> Evidence:
    """The evidence of new trials on the plant, which spend from the task's budget.

    Args:
        task: The problem that the networks should solve.
        critic: On deviations.
        actor: Likewise.
        excitation: What the training data could show, if there were any.
        memory: The matrices of the controller's integral action.
    """
    optimality = OptimalityCheck().measure(task.spending(_SHARE_FOR_OPTIMALITY), critic, actor)

    controller = task.controller(actor, memory)
    loop_check = loop_check_for(task)
    stability, requirement = loop_check.gather(task, controller, actor, optimality.policy_error)

    # V is the cost under the actor alone, so it says nothing of rollouts through other stages.
    returns = stability.returns
    if stability.stable and returns is not None and stability.of_actor_alone:
        optimality = replace(optimality, value_gap=_value_gap(task, critic, returns))
        optimality = _also_along_paths(task, critic, actor, optimality, returns)

    return Evidence(
        stability=stability,
        excitation=excitation,
        optimality=optimality,
        requirement=requirement,
        rate_limited=controller.rate_limits is not None,
        has_user_stages=bool(controller.user_stages),
    )


def _value_gap(task: ProblemTask, critic: nn.Module, returns: Returns) -> float:
    """The mean relative difference between V at the start of a rollout and the rollout's cost."""
    paths = returns.paths
    cost_to_go = critic(paths.states[-1]) * torch.exp(-task.discount * paths.times[-1])
    gaps = (paths.cost + cost_to_go - critic(paths.states[0])).abs()
    relative_gaps = gaps / (paths.cost + _COST_FLOOR * returns.cost)
    return float(relative_gaps.mean())


def _also_along_paths(
    task: ProblemTask,
    critic: nn.Module,
    actor: nn.Module,
    over_region: Optimality,
    returns: Returns,
) -> Optimality:
    """The worse of the optimality over the region and that along the paths, if any leaves it.

    The cost from within the region rests on the networks wherever its paths go.
    """
    x = returns.visited(_STATES_ALONG_PATHS)
    is_outside = task.region.widened(_OUTSIDE).scaled_distance(x) > 1
    if not is_outside.any():
        return over_region
    along_paths = OptimalityCheck().measure(task, critic, actor, x)
    return replace(
        over_region,
        residual=max(over_region.residual, along_paths.residual),
        policy_error=max(over_region.policy_error, along_paths.policy_error),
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
    """The evidence on networks that were fitted to a log. With a plant, they are tried on that.

    Args:
        task: The problem that the networks should solve.
        log: Their data.
        networks: Critic and actor, on deviations.
        excitation: What those data could show.
        sample: The windows that the networks were fitted to, the held-out ones included.
        scatter: (resamples, features, m): how the actor's weights change when the log is resampled,
            if the fit has measured that.
        memory: The matrices of the controller's integral action.
    """
    critic, actor = networks
    if task.problem.region_given:
        x = task.region.points(_STATES_OF_LOG)
    else:
        x = excitation.states[:: 1 + len(excitation.states) // _STATES_OF_LOG]
    optimality, gain_std = optimality_on_log(
        task, critic, actor, sample.thinned(_MOST_WINDOWS), x, noise=log.noise, scatter=scatter
    )
    excitation = replace(excitation, noise=log.noise)
    if task.plant is not None:
        return replace(on_plant(task, critic, actor, excitation, memory), gain_std=gain_std)

    models = models_of(log)
    weights = task.lq_weights
    gain = gain_of(actor, task)
    stability, tests = try_on_log(models, weights, gain, memory)
    if not tests.nonlinear:
        excess_cost = excess_of_state_feedback(models, weights, gain, models.period)
        tests = replace(tests, excess_cost=excess_cost)
    if tests.sampling_error is not None:
        policy_error = optimality.policy_error + tests.sampling_error
        optimality = replace(optimality, policy_error=policy_error)

    return Evidence(
        stability=stability,
        excitation=excitation,
        optimality=optimality,
        log=tests,
        gain_std=gain_std,
        # A model that is linear at the set point says nothing of a nonlinear loop further out.
        needs_lyapunov_critic=tests.nonlinear or not is_linear(actor),
    )


def gain_of(actor: nn.Module, task: ProblemTask) -> np.ndarray:
    """K of the actor at the set point, (m, n). The rows of disturbances are zero."""
    gain = as_array(gain_at_origin(actor, task.origin).nan_to_num())
    gain[task.n_controls :] = 0
    return gain
