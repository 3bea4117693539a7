"""`ClosedLoop` for a user's `Problem`."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from sirl_torch._api.prepare import prepare
from sirl_torch._api.request import Request, Verb, check_supported
from sirl_torch._base.checks import as_tensor, shaped
from sirl_torch._base.errors import InputError
from sirl_torch.core import closed_loop
from sirl_torch.core.channels import InputRule
from sirl_torch.core.exploration import Exploration, as_function_of_time
from sirl_torch.core.weights import ActorCritic
from sirl_torch.problems.networks import as_given
from sirl_torch.problems.problem import Problem
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.probe import probe


class ClosedLoop(closed_loop.ClosedLoop):
    """dy/dt for `torchdiffeq.odeint` and `odeint_adjoint`, where y is the state and some integrals.

        dx/dt = plant(x, u),  u = mu(x) + e(t)
        E = V(x(t)) - V(x(t - T)) + integral of [S + mu'R mu + 2 mu'R e]

    It is the core's `ClosedLoop`, with the problem's set point, limits and kind of cost. It holds
    the networks themselves, so their gradients and any change of their weights count.

    Args:
        problem: With a plant.
        critic: From (..., n) to (...), on deviations from the set point. For several players, a
            list.
        actor: From (..., n) to (..., m). For several players, a list as for `BellmanLoss`.
        exploration: A function from the time, a 0-d tensor, to (m,) or (..., m); or an
            `Exploration`.
        regressor: Whether y also carries an integral for each weight, which `regressor` needs.

    Examples:
        >>> from torchdiffeq import odeint
        >>> loop = sirl.ClosedLoop(problem, *result.networks, exploration=torch.sin)
        >>> y = odeint(loop, loop.start([1.0, 0.0]), torch.tensor([0.0, 0.5]).double())
        >>> bool(loop.residual(y[0], y[-1]).abs() < 1e-6)
        True
    """

    def __init__(
        self,
        problem: Problem,
        critic: Any,
        actor: Any,
        exploration: Any = None,
        *,
        regressor: bool = False,
    ) -> None:
        check_supported(Request.of(problem, None, Verb.LEARN))
        task = prepare(problem).task
        if task.stages_have_memory:
            raise InputError(
                "problem.stages", "one has memory, which an ODE cannot hold; use learn or unroll"
            )
        networks = task.actor_critic(
            as_given(critic, "critic", problem), as_given(actor, "actor", problem)
        )
        super().__init__(networks, _function_of_time(exploration, task), regressor=regressor)
        self.critic = critic
        self.actor = actor
        self._set_point = problem.set_point

    @property
    def model(self) -> ActorCritic:
        """The released name of `networks`."""
        return self.networks

    def rates(self, x: Tensor, weights: Tensor, applying: InputRule) -> tuple[Tensor, ...]:
        """dx/dt, the channels' integrands and what a mark needs of x, at these weights."""
        instant = self.channels.at(x, weights, applying)
        return self.plant(x, instant.u), instant.integrands, instant.state_terms

    def start(self, x: Any) -> Tensor:
        """y for the states x, (..., n), in the plant's own coordinates."""
        x = as_tensor("x", x).to(self._set_point)
        shaped("x", x, *x.shape[:-1], self.task.n_states)
        return super().start(x - self._set_point)

    def states(self, y: Tensor) -> Tensor:
        """The states that y holds, in the plant's own coordinates."""
        return super().states(y) + self._set_point


def _function_of_time(exploration: Any, task: ProblemTask) -> Callable[[Tensor], Any] | None:
    if isinstance(exploration, Exploration):
        scales = probe(task)
        return as_function_of_time(exploration.signal(1, scales.amplitude, scales.online_window, 0))
    if exploration is not None and not callable(exploration):
        raise InputError(
            "exploration", f"got {exploration!r}; give an Exploration or a function of time"
        )
    return exploration
