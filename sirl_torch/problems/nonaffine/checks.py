"""The test of optimality for a problem whose greedy input has no formula."""

import torch
from torch import Tensor, nn

from sirl_torch.checks.optimality import (
    Optimality,
    OptimalityTest,
    affordable_states,
    optimality_on,
    relative_to_policy,
)
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.collection import exact_window
from sirl_torch.sources.greedy import RESOLUTION, Trials
from sirl_torch.sources.probe import probe


class InputSearchTest(OptimalityTest):
    """At each state, trials search for the input that is best by the critic.

    The policy's error is how far the actor's input is from that one. The search assumes nothing
    about the Hamiltonian's shape, so it also serves for an advantage of the user's.
    """

    @torch.no_grad()
    def measure(
        self, task: ProblemTask, critic: nn.Module, actor: nn.Module, x: Tensor | None = None
    ) -> Optimality:
        x = self._points(task, x)
        scales = probe(task, actor)

        # The trials take at most half of the budget. For that, windows shrink where they can, and
        # with a period there are fewer states.
        reserved_windows = 2 * Trials.count(task.n_inputs)
        if task.period is None:
            window = min(exact_window(scales), task.budget.left / (reserved_windows * len(x)))
        else:
            window = task.period
            x = affordable_states(task, x, reserved_windows * window)
        trials = Trials(task, critic, actor, x, scales, window)

        input_sizes = task.natural_input().minimum(scales.amplitude).expand(len(x), -1)
        to_greedy = trials.greedy(input_sizes)
        policy_error = max(RESOLUTION, relative_to_policy(to_greedy, task, actor, x))

        # The policy's own input has no advantage, whatever the Hamiltonian's curvature is.
        unexplored = trials.run(torch.zeros_like(input_sizes))
        unexplored = unexplored._replace(input_curvature=x.new_zeros(len(x)))
        return optimality_on(unexplored, task, critic, actor, x, policy_error=policy_error)
