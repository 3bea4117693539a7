"""The integral Bellman equation, which serves every method and every kind of problem.

    E = V(x(t)) - V(x(t - T)) + integral of [cost(x, u) - advantage(x, u) - gamma V]

Here u is the input that was applied. The advantage is the Hamiltonian at u less its least value.
E vanishes at the optimum whatever made u, and holds neither f nor g. With the cost S + u'Ru and the
advantage (u - mu)'R(u - mu), the integrand is the paper's: S + mu'R mu + 2 mu'R e, for u = mu + e.

With several players, each has its own E. Values, costs and E then have a first axis for them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from sirl_torch.core.windows import Windows
from sirl_torch.problems.games.players import PlayerCosts
from sirl_torch.problems.task import ProblemTask

Function = Callable[..., Tensor]


@dataclass(frozen=True)
class Advantage:
    """(u - nu)'M(u - nu) - (mu - nu)'M(mu - nu), which without limits is (u - mu)'M(u - mu).

    M is R. A disturbance is an input whose entry of M is -attenuation^2. An input that is held
    also moves the state that the critic sees at the period's end, which adds `hold_curvature`
    to M. That depends on the plant, so it is fitted with the weights.
    """

    task: ProblemTask
    hold_curvature: Tensor | None = None

    def __call__(self, windows: Windows, output: Tensor) -> Tensor:
        M = self.task.cost.curvature
        M = M if self.hold_curvature is None else M + self.hold_curvature
        return quadratic_excess(windows.inputs, *self.policy(windows, output), M)

    def policy(self, windows: Windows, output: Tensor) -> tuple[Tensor, Tensor]:
        """nu and mu."""
        return output, self.task.constrain(output, windows.states)


def quadratic_excess(u: Tensor, nu: Tensor, mu: Tensor, M: Tensor) -> Tensor:
    return ((u - nu) @ M * (u - nu) - (mu - nu) @ M * (mu - nu)).sum(-1)


class Continuous:
    """The controller reads the state at every instant."""

    def read(self, samples: Tensor) -> Tensor:
        """Of a window's samples, those that the controller sees."""
        return samples

    def value_change(self, critic: Function, windows: Windows, discount: float) -> Tensor:
        return (value_weights(windows, discount) * critic(windows.states)).sum(-1)

    def integral(self, rates: Tensor, windows: Windows, discount: float) -> Tensor:
        return windows.integrate(rates)


def value_weights(windows: Windows, discount: float) -> Tensor:
    """The weight of V at each sample, in continuous time."""
    return windows.difference - discount * windows.quadrature if discount else windows.difference


@dataclass(frozen=True)
class BellmanEquation:
    cost: Function  # of x and u
    advantage: Advantage
    timing: Any

    @classmethod
    def of(cls, task: ProblemTask) -> "BellmanEquation":
        from sirl_torch.problems.games.equation import PlayersAdvantage
        from sirl_torch.problems.nonaffine.advantage import MeasuredAdvantage
        from sirl_torch.problems.sampled.timing import Held

        timing = Continuous() if task.period is None else Held(task.period)
        if isinstance(task.cost, PlayerCosts):
            return cls(task.cost.each, PlayersAdvantage(task), timing)
        advantage = Advantage if task.input_affine else MeasuredAdvantage
        return cls(task.cost, advantage(task), timing)

    def residual(
        self, critic: Function, actor: Function, windows: Windows, discount: float
    ) -> Tensor:
        """E for each window."""
        output = actor(self.timing.read(windows.states))
        change = self.timing.value_change(critic, windows, discount)
        return change + self.timing.integral(self.integrand(windows, output), windows, discount)

    def integrand(self, windows: Windows, output: Tensor) -> Tensor:
        """At each sample, given the actor's output at the states that it reads."""
        read = windows._replace(
            states=self.timing.read(windows.states), inputs=self.timing.read(windows.inputs)
        )
        return self.cost(windows.states, windows.inputs) - self.advantage(read, output)

    def hamiltonian(self, critic: Function, windows: Windows, discount: float) -> Tensor:
        """Its integral over each window: E without the advantage."""
        cost = self.timing.integral(self.cost(windows.states, windows.inputs), windows, discount)
        return self.timing.value_change(critic, windows, discount) + cost
