"""The plant under its actor and the exploration, with the integrals of the Bellman equation."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from sirl_torch._base.checks import as_tensor, shaped
from sirl_torch._base.errors import InputError
from sirl_torch._base.modules import evaluating
from sirl_torch.core.channels import Applying, BasisChannels, Channels, ModuleChannels
from sirl_torch.core.exploration import Exploration
from sirl_torch.core.weights import ActorCritic
from sirl_torch.identification.linear.safety_design import with_state_limits
from sirl_torch.problems.networks import as_given
from sirl_torch.problems.problem import Problem
from sirl_torch.problems.refusals import refuse_unless_possible
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.probe import probe
from sirl_torch.sources.signals import as_exploration


class ClosedLoop(nn.Module):
    """dy/dt for `torchdiffeq.odeint` and `odeint_adjoint`, where y is the state and some integrals.

        dx/dt = plant(x, u),  u = mu(x) + e(t)
        E = V(x(t)) - V(x(t - T)) + integral of [S + mu'R mu + 2 mu'R e]

    It holds the networks themselves, so their gradients and any change of their weights count. The
    problem's limits, discount and kind of cost apply as in `learn`, which runs this same module.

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
        problem: Problem | ProblemTask,
        critic: Any,
        actor: Any,
        exploration: Any = None,
        *,
        regressor: bool = False,
    ) -> None:
        super().__init__()
        if isinstance(problem, Problem):
            refuse_unless_possible({*problem.kinds, "online"})
            pair = as_given(critic, "critic", problem), as_given(actor, "actor", problem)
            model = ActorCritic(with_state_limits(ProblemTask.of(problem)), *pair)
        elif isinstance(problem, ProblemTask):
            model = ActorCritic(problem, critic, actor)
        else:
            raise InputError("problem", "give a Problem, such as make_problem(name)")
        self.task, self.model = model.task, model
        self.plant, self.cost = self.task.simulator(), self.task.cost
        self.critic, self.actor = critic, actor
        self.exploration = _of_time(exploration, self.task)
        closed_form = model.linear and self.task.n_players == 1
        kind = BasisChannels if closed_form else ModuleChannels
        self.channels = kind(model) if regressor else Channels(model)
        self.parts = [self.task.n_states, self.channels.size]

    def start(self, x: Any) -> Tensor:
        """y for the states x, (..., n), in the plant's own coordinates."""
        x = as_tensor("x", x).to(self.task.dtype_and_device)
        shaped("x", x, *x.shape[:-1], self.task.n_states)
        return pad(x - self.task.problem.set_point, (0, self.channels.size))

    def states(self, y: Tensor) -> Tensor:
        return y[..., : self.task.n_states] + self.task.problem.set_point

    def forward(self, t: Tensor, y: Tensor) -> Tensor:
        e = 0.0 if self.exploration is None else torch.as_tensor(self.exploration(t)).to(y)
        if isinstance(e, Tensor) and e.ndim and e.shape[-1] not in (1, self.task.n_inputs):
            raise InputError("exploration", f"must give {self.task.n_inputs} numbers for each time")
        with evaluating(self.model):
            x, weights = y[..., : self.task.n_states], self.model.weights()
            velocity, rates, _ = self.rates(
                x, weights, lambda x, mu: self.task.constrain(mu + e, x)
            )
        return torch.cat([velocity, rates], -1)

    def rates(self, x: Tensor, weights: Tensor, applying: Applying) -> tuple[Tensor, ...]:
        """dx/dt, the integrals' rates and what a mark needs of x, at these weights."""
        u, rates, seen = self.channels.rates(x, weights, applying)
        return self.plant(x, u), rates, seen

    def mark(self, y: Tensor) -> Tensor:
        x, integrals = y[..., : sum(self.parts)].split_with_sizes(self.parts, -1)
        return self.channels.mark(self.channels.seen(x), integrals)

    def residual(self, y0: Tensor, y1: Tensor) -> Tensor:
        """E, (...), from y0 to the later y1 of one path. Several players have a last axis."""
        return self._measured(y0, y1)[0].squeeze(-1)

    def regressor(self, y0: Tensor, y1: Tensor) -> Tensor:
        """The paper's delta, (..., weights): the gradient of E in the weights, on a fixed path."""
        if type(self.channels) is Channels:
            raise InputError("regressor", "needs its integrals; give ClosedLoop regressor=True")
        delta = self._measured(y0, y1)[1]
        return delta.unflatten(-1, (self.task.n_players, -1)).squeeze(-2)

    def _measured(self, y0: Tensor, y1: Tensor) -> tuple[Tensor, Tensor]:
        with evaluating(self.model):
            before, now = torch.broadcast_tensors(self.mark(y0), self.mark(y1))
            return self.channels.measure(now, before, self.model.weights())


def _of_time(exploration: Any, task: ProblemTask) -> Callable[[Tensor], Any] | None:
    if not isinstance(exploration, Exploration):
        as_exploration(exploration, Exploration())  # it refuses what cannot be called
        return exploration
    scales = probe(task)
    signal = exploration.signal(1, scales.amplitude, scales.online_window, 0)
    return lambda t: signal(t.detach().cpu().double().reshape(1), torch.zeros(1).double())[0, 0, 0]
