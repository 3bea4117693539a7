"""The tests that the verdict runs on a controller, by new trials on the plant."""

from dataclasses import replace

import torch
from torch import nn

from sirl_torch._base.budget import Budget
from sirl_torch.checks.comparison import against_linear
from sirl_torch.checks.evidence import Evidence
from sirl_torch.checks.excitation import Excitation
from sirl_torch.checks.kinds import OptimalityCheck, loop_check_for
from sirl_torch.checks.optimality import Optimality
from sirl_torch.checks.returns import Returns
from sirl_torch.control.linear.memory import LinearMemory
from sirl_torch.nn.structure import is_linear
from sirl_torch.problems.task import ProblemTask

# The test of optimality comes first, and may take this share of the plant time.
_SHARE_FOR_OPTIMALITY = 0.2
# The networks are tested at about this many states along the rollouts.
_STATES_ALONG_PATHS = 300
# A path has left the region once it is outside the region enlarged by this factor.
_OUTSIDE = 1.01
# This share of the usual cost is added to each path's, since the gap on a cheap path says little.
_COST_FLOOR = 0.01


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


def with_comparison(evidence: Evidence, actor: nn.Module, budget: Budget) -> Evidence:
    """The evidence with the linear controller's cost, if the actor is not linear itself.

    A controller that tracks is not compared, since the linear one would have no integral action.
    """
    if evidence.stability is None or is_linear(actor) or evidence.tracks:
        return evidence
    if evidence.on_model is not None:
        # Rollouts on a model cost no plant time.
        budget = Budget()
    return replace(evidence, against_linear=against_linear(evidence.stability, budget))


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
