"""The classical methods of the paper's section II. All need an admissible first policy."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from sirl_torch._base.algebra import column_scale, least_squares, rms, tiny
from sirl_torch._base.progress import Iterate
from sirl_torch._base.randomness import stream
from sirl_torch.baselines.knowledge import (
    greedy_actor,
    lyapunov_rows,
    require_parts,
)
from sirl_torch.core.exploration import Exploration
from sirl_torch.core.windows import Windows
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.sources.collection import simulate
from sirl_torch.sources.probe import probe
from sirl_torch.sources.windows import collected_windows

# What each method must know of the plant.
KNOWLEDGE = {
    "model_based": ("drift", "input_gain"),
    "integral": ("input_gain",),
    "exploring": (),
    "exploring_recursive": (),
    "value_iteration": (),
}


class PolicyIteration:
    """Iterating evaluates and improves the policy until the weights stop changing."""

    needs_admissible_start = True

    def __init__(
        self,
        model: ProblemActorCritic,
        method: str,
        exploration: Exploration,
        *,
        episodes: int | None,
        window: float | None,
        seed: int,
    ) -> None:
        require_parts(model, "method", method, KNOWLEDGE[method])
        self.model, self.task, self.method = model, model.task, method
        self.exploration = exploration if not KNOWLEDGE[method] else exploration.with_amplitude(0)
        self.window, self.seed = window, seed
        size = episodes or max(500, 3 * model.n_weights)
        self.states = self.task.region.sample(size, stream(seed, "policy iteration"))
        self.windows: Windows | None = None

    def iterate(self, weights: Tensor, iterations: int) -> Iterator[Iterate]:
        step: Callable[[Tensor], tuple[Tensor, Tensor]] = {
            "model_based": self._with_model,
            "integral": self._with_input_gain,
        }.get(self.method, self._with_exploration)
        for _ in range(iterations):
            before, (weights, error) = weights, step(weights)
            if not weights.isfinite().all():
                return
            yield Iterate(weights, self.task.discount, float(rms(error)))
            if (weights - before).norm() <= torch.finfo(weights.dtype).eps ** 0.6 * weights.norm():
                return

    def _with_model(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Solve the Lyapunov equation at the states: Kleinman's iteration on a linear plant."""
        task, x = self.task, self.states
        mu = task.clip(self.model.policy(weights, x))
        rows = lyapunov_rows(self.model, x, mu, task.simulator().drift(x))
        return self._improve(rows, task.cost(x, mu))

    def _with_input_gain(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Evaluate the policy from its own trajectories, which leaves f unread."""
        split = self.model.sizes[0]
        policy_only = torch.cat([0 * weights[:split], weights[split:]])
        reinforcement, regressor = self._measure(policy_only)
        return self._improve(regressor[:, :split], reinforcement)

    def _improve(self, regressor: Tensor, reinforcement: Tensor) -> tuple[Tensor, Tensor]:
        """Fit the critic, then fit the actor to -R^-1 g' grad V / 2."""
        critic = least_squares(regressor, -reinforcement)
        linear, constant = greedy_actor(self.model, self.states)
        return torch.cat([critic, critic @ linear + constant]), regressor @ critic + reinforcement

    def _with_exploration(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The critic of this policy and the next policy, from one linear equation."""
        error, regressor = self._measure(weights)
        solve = least_squares if self.method == "exploring" else recursive_least_squares
        step = solve(regressor, error)
        return weights - step, error - regressor @ step

    def _measure(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        def policy(x: Tensor) -> Tensor:
            return self.model.policy(weights, x)

        scales = probe(self.task, policy)
        data = simulate(
            self.task,
            self.states,
            policy,
            self.exploration,
            scales,
            window=self.window,
            seed=self.seed,
        )
        self.windows = collected_windows(data)
        return self.model.on(self.windows).linearise(weights, self.task.discount)


def recursive_least_squares(rows: Tensor, targets: Tensor) -> Tensor:
    """One row at a time, in Potter's square-root form, which keeps the covariance positive."""
    scale = column_scale(rows).clamp_min(tiny(rows))
    solution = torch.zeros_like(scale)
    root = torch.diag(torch.full_like(scale, torch.finfo(rows.dtype).eps ** -0.4))
    for row, target in zip(rows / scale, targets, strict=True):
        seen = row @ root
        share, gain = 1 / (1 + seen @ seen), root @ seen
        solution = solution + gain * share * (target - row @ solution)
        root = root.addr_(gain * (share / (1 + share.sqrt())), seen, alpha=-1)
    return solution / scale
