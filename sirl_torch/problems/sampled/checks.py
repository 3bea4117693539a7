"""The test of optimality for a controller that holds its input for a period."""

import torch
from torch import Tensor, nn

from sirl_torch._base.algebra import least_squares
from sirl_torch._base.randomness import stream, uniform
from sirl_torch.checks.optimality import (
    Optimality,
    OptimalityTest,
    affordable_states,
    optimality_on,
    relative_to_policy,
)
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.greedy import Trials, parabola_minimum
from sirl_torch.sources.probe import PlantScales, probe

# A trial changes an input by this share of the exploration's amplitude. That is little enough for
# the Hamiltonian to be a parabola.
_TRIAL_CHANGE = 0.1


class HeldInputTest(OptimalityTest):
    """At each state, trials of one period find the held input that is best by the critic.

    Over a period the Hamiltonian's curvature in the input is no longer R, so the trials measure its
    slope and its curvature. The policy's error is how far the actor is from that parabola's
    minimum.
    """

    @torch.no_grad()
    def measure(
        self, task: ProblemTask, critic: nn.Module, actor: nn.Module, x: Tensor | None = None
    ) -> Optimality:
        x = self._points(task, x)
        return optimality_of_held_inputs(task, critic, actor, x, probe(task, actor))


def optimality_of_held_inputs(
    task: ProblemTask,
    critic: nn.Module,
    actor: nn.Module,
    x: Tensor,
    scales: PlantScales,
    varied: Tensor | None = None,
) -> Optimality:
    """`HeldInputTest` at the states x, (N, n). `varied`, (m,), marks the inputs to test, or all."""
    period = task.period
    if period is None:
        raise TypeError("this task has no period")

    # Each state takes two trials for each input's slope, two for the curvature, and one of the
    # policy itself. Together they take at most half of the budget.
    trials_per_state = 2 * task.n_inputs + 3
    x = affordable_states(task, x, 2 * trials_per_state * period)

    # A change d of the k varied inputs is in units of these steps, (k, m).
    steps = (_TRIAL_CHANGE * scales.amplitude).diag()
    if varied is not None:
        steps = steps[varied]

    # The trials may pass a limit, so that they see the parabola on both of its sides.
    unlimited = task.changed(input_limits=None, safety_filter=None)
    trials = Trials(unlimited, critic, actor, x, scales, period)
    actor_output = actor(x)
    mu = task.constrain(actor_output, x)
    to_policy = mu - actor_output
    unexplored = trials.run(to_policy)

    def hamiltonian(d: Tensor) -> Tensor:
        return trials.hamiltonian(trials.run(to_policy + d @ steps))

    # The Hamiltonian is H(0) + slope'd + d'curvature d. Each state has its own slope.
    axes = torch.eye(len(steps)).to(x)
    slope = torch.stack([hamiltonian(axis) - hamiltonian(-axis) for axis in axes], -1) / 2

    # All states share one curvature. It is fitted to one random direction from each of them.
    directions = uniform(stream(0, "curvature"), len(x), len(steps)).to(x)
    mean_of_both_sides = (hamiltonian(directions) + hamiltonian(-directions)) / 2
    quadratic_part = mean_of_both_sides - trials.hamiltonian(unexplored)
    products = (directions[:, :, None] * directions[:, None]).flatten(1)
    curvature = least_squares(products, quadratic_part).view_as(axes)

    greedy = task.constrain(mu + parabola_minimum(slope, curvature) @ steps, x)
    policy_error = relative_to_policy(greedy - mu, task, actor, x)
    return optimality_on(unexplored, task, critic, actor, x, policy_error=policy_error)
