"""The classical methods of the paper's section II: evaluate a policy, improve it, and repeat.

They differ in what they must know of the plant. All need an admissible first policy.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar

import torch
from torch import Tensor

from sirl_torch._base.algebra import column_scale, least_squares, rms, tiny
from sirl_torch._base.progress import Iterate
from sirl_torch._base.randomness import stream
from sirl_torch.baselines.knowledge import greedy_map, lyapunov_regressor, require_parts
from sirl_torch.core.exploration import Exploration
from sirl_torch.core.weights import StateFunction
from sirl_torch.core.windows import Windows
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.sources.collection import simulate
from sirl_torch.sources.probe import probe
from sirl_torch.sources.windows import collected_windows

# These are the methods by name, with the parts of the plant that each must know.
KNOWLEDGE = {
    "model_based": ("drift", "input_gain"),
    "integral": ("input_gain",),
    "exploring": (),
    "exploring_recursive": (),
    "value_iteration": (),
}

# By default there are so many episodes for each weight, and no fewer in all than the second number.
EPISODES_PER_WEIGHT = 3
_FEWEST_EPISODES = 500


class ClassicalMethod(ABC):
    """A method that iterates on the weights, at a fixed set of random states of the region.

    Args:
        networks: They must be linear in their weights.
        exploration: A method that knows g needs none, and ignores it.
        episodes: The number of states. An episode of one window starts at each.
        window: The paper's T, in seconds. None is chosen for the plant.
        seed: Fixes the states and the exploration.

    Attributes:
        states: (episodes, n).
        windows: The last that were collected, or None.
    """

    # This is the method's key in `KNOWLEDGE`.
    name: ClassVar[str]
    needs_admissible_start = True

    def __init__(
        self,
        networks: ProblemActorCritic,
        exploration: Exploration,
        *,
        episodes: int | None,
        window: float | None,
        seed: int,
    ) -> None:
        require_parts(networks, "method", self.name, self.knows)
        self.networks = networks
        self.task = networks.task
        self.exploration = exploration if self.explores else exploration.with_amplitude(0)
        self.window = window
        self.seed = seed
        if episodes is None:
            episodes = max(_FEWEST_EPISODES, EPISODES_PER_WEIGHT * networks.n_weights)
        self.states = self.task.region.sample(episodes, stream(seed, "policy iteration"))
        self.windows: Windows | None = None

    @property
    def knows(self) -> tuple[str, ...]:
        """The parts of the plant that it reads."""
        return KNOWLEDGE[self.name]

    @property
    def explores(self) -> bool:
        """Whether it must learn from exploration what the inputs do."""
        return "input_gain" not in self.knows

    @property
    def title(self) -> str:
        """Its name in `Result.method`."""
        return self.name

    @abstractmethod
    def iterate(self, weights: Tensor, iterations: int) -> Iterator[Iterate]:
        """Yield the weights, (N,), after each iteration, until they settle or are not finite."""


def has_settled(weights: Tensor, previous: Tensor) -> bool:
    """Whether an iteration has changed the weights by little more than rounding."""
    tolerance = torch.finfo(weights.dtype).eps ** 0.6
    return bool((weights - previous).norm() <= tolerance * weights.norm())


class PolicyIteration(ClassicalMethod):
    """The loop of policy iteration. Subclasses write one `step` of it."""

    @property
    def title(self) -> str:
        return f"policy iteration, {self.name}"

    def iterate(self, weights: Tensor, iterations: int) -> Iterator[Iterate]:
        for _ in range(iterations):
            previous = weights
            weights, error = self.step(weights)
            if not weights.isfinite().all():
                return
            yield Iterate(weights, self.task.discount, float(rms(error)))
            if has_settled(weights, previous):
                return

    @abstractmethod
    def step(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The weights of this policy's critic and of the next policy, and the fit's errors."""

    def measure(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Run the policy of these weights from each state, and give each window's E and delta."""
        policy = self._policy_of(weights)
        data = simulate(
            self.task,
            self.states,
            policy,
            self.exploration,
            probe(self.task, policy),
            window=self.window,
            seed=self.seed,
        )
        self.windows = collected_windows(data)
        return self.networks.on(self.windows).linearise(weights, self.task.discount)

    def _policy_of(self, weights: Tensor) -> StateFunction:
        return lambda x: self.networks.policy(weights, x)

    def evaluate_and_improve(self, regressor: Tensor, costs: Tensor) -> tuple[Tensor, Tensor]:
        """A `step` that knows g: solve regressor w + costs = 0, and take the greedy policy of w."""
        critic_weights = least_squares(regressor, -costs)
        greedy = greedy_map(self.networks, self.states)
        actor_weights = critic_weights @ greedy.matrix + greedy.offset
        error = regressor @ critic_weights + costs
        return torch.cat([critic_weights, actor_weights]), error


class ModelBasedIteration(PolicyIteration):
    """Policy iteration on the Lyapunov equation. On a linear plant it is Kleinman's iteration."""

    name = "model_based"

    def step(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        x = self.states
        mu = self.task.clip(self.networks.policy(weights, x))
        drift = self.task.simulator().drift(x)
        regressor = lyapunov_regressor(self.networks, x, mu, drift)
        return self.evaluate_and_improve(regressor, self.task.cost(x, mu))


class IntegralIteration(PolicyIteration):
    """Policy iteration that evaluates a policy from its own trajectories, and so never reads f."""

    name = "integral"

    def step(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        # With a critic of zero and no exploration, E is the integral of the cost alone.
        critic_weights, actor_weights = weights.split(self.networks.sizes)
        costs, regressor = self.measure(torch.cat([0 * critic_weights, actor_weights]))
        critic_regressor, _ = regressor.split(self.networks.sizes, -1)
        return self.evaluate_and_improve(critic_regressor, costs)


class ExploringIteration(PolicyIteration):
    """Model-free policy iteration: one linear equation gives the critic and the next policy."""

    name = "exploring"

    def step(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        error, regressor = self.measure(weights)
        correction = self.solve(regressor, error)
        return weights - correction, error - regressor @ correction

    def solve(self, regressor: Tensor, error: Tensor) -> Tensor:
        """The least-squares solution of regressor @ correction = error."""
        return least_squares(regressor, error)


class RecursiveExploringIteration(ExploringIteration):
    """Model-free policy iteration, which solves its equation one window at a time."""

    name = "exploring_recursive"

    def solve(self, regressor: Tensor, error: Tensor) -> Tensor:
        return recursive_least_squares(regressor, error)


def recursive_least_squares(rows: Tensor, targets: Tensor) -> Tensor:
    """The w, (N,), that best solves rows @ w = targets, found one row at a time.

    The covariance is kept as root @ root', in Potter's form, so rounding cannot make it indefinite.
    """
    scale = column_scale(rows).clamp_min(tiny(rows))
    solution = torch.zeros_like(scale)
    # The first covariance is so large that the start at zero hardly biases the solution.
    root = torch.diag(torch.full_like(scale, torch.finfo(rows.dtype).eps ** -0.4))
    for row, target in zip(rows / scale, targets, strict=True):
        projected = row @ root
        precision = 1 / (1 + projected @ projected)
        direction = root @ projected
        innovation = target - row @ solution
        solution = solution + direction * precision * innovation
        shrinkage = precision / (1 + precision.sqrt())
        root.addr_(direction * shrinkage, projected, alpha=-1)
    return solution / scale
