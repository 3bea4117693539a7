"""`ClosedLoop` for a user's `Problem`."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from sirl_torch._api.prepare import prepare
from sirl_torch._api.request import Request, Verb, check_supported
from sirl_torch._base.checks import as_tensor, shaped
from sirl_torch._base.errors import InputError
from sirl_torch._base.modules import with_dtype_and_device
from sirl_torch.core import closed_loop
from sirl_torch.core.channels import InputRule
from sirl_torch.core.cost import Cost
from sirl_torch.core.exploration import Exploration, Realisation
from sirl_torch.core.plant import Plant
from sirl_torch.core.weights import ActorCritic
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.games.networks import Copies, members
from sirl_torch.problems.networks import as_given
from sirl_torch.problems.problem import Problem
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.probe import probe


class ClosedLoop(closed_loop.ClosedLoop):
    """dy/dt for `torchdiffeq.odeint` and `odeint_adjoint`, where y is the state and some integrals.

        dx/dt = plant(x, u),  u = mu(x) + e(t)
        E = V(x(t)) - V(x(t - T)) + integral of [S + mu'R mu + 2 mu'R e]

    It is the core's `ClosedLoop`, with the problem's set point, limits and kind of cost. It holds
    the networks themselves, so their gradients and any change of their weights count. You may
    assign another `critic`, `actor`, `exploration`, `plant` or `cost`.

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

    task: ProblemTask

    def __init__(
        self,
        problem: Problem,
        critic: Any,
        actor: Any,
        exploration: Any = None,
        *,
        regressor: bool = False,
    ) -> None:
        networks = _actor_critic(_task_of(problem), critic, actor)
        super().__init__(networks, exploration, regressor=regressor)
        self._hold("critic", critic)
        self._hold("actor", actor)

    def __setattr__(self, name: str, value: Any) -> None:
        """What is assigned is checked and put to use as the constructor's arguments are."""
        if name == "critic":
            self._replace_networks(_actor_critic(self.task, value, self.actor))
            self._hold(name, value)
        elif name == "actor":
            self._replace_networks(_actor_critic(self.task, self.critic, value))
            self._hold(name, value)
        elif name == "exploration":
            self._hold(name, _function_of_time(value, self.task))
        elif name in ("plant", "cost") and value is not getattr(self, name):
            task = _task_of(_with_part(self.task.problem, name, value))
            self._replace_networks(_actor_critic(task, self.critic, self.actor))
        elif name in ("networks", "model"):
            self._replace_networks(value)
            self._hold("critic", _as_argument(value.critic))
            self._hold("actor", _as_argument(value.actor))
        else:
            super().__setattr__(name, value)

    def _replace_networks(self, networks: ActorCritic) -> None:
        if not isinstance(networks, ProblemActorCritic):
            raise InputError("networks", "give another loop's, or assign critic and actor")
        super().__setattr__("networks", networks)

    def _hold(self, name: str, value: Any) -> None:
        """Keep a module or a function. By itself, torch lets no function replace a module."""
        self._modules.pop(name, None)
        super().__setattr__(name, value)

    @property
    def _set_point(self) -> Tensor:
        return self.task.problem.set_point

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


def _task_of(problem: Problem) -> ProblemTask:
    check_supported(Request.of(problem, None, Verb.LEARN))
    task = prepare(problem).task
    if task.stages_have_memory:
        raise InputError(
            "problem.stages", "one has memory, which an ODE cannot hold; use learn or unroll"
        )
    return task


def _actor_critic(task: ProblemTask, critic: Any, actor: Any) -> ActorCritic:
    problem = task.problem
    return task.actor_critic(as_given(critic, "critic", problem), as_given(actor, "actor", problem))


def _as_argument(network: nn.Module) -> nn.Module | list[nn.Module]:
    """A network as the constructor takes it: for several players, that is a list."""
    return members(network) if isinstance(network, Copies) else network


def _with_part(problem: Problem, name: str, part: Any) -> Problem:
    """The problem with another "plant" or "cost", if nothing else in it was derived from those."""
    if problem.kinds or not problem.is_centred or problem.advantage is not None:
        raise InputError(
            name,
            "cannot be replaced in a game, or with a set point, a trim, state limits or your own "
            "advantage, since those depend on it; make a new Problem and a new ClosedLoop",
        )
    if not isinstance(part, Plant if name == "plant" else Cost):
        raise InputError(name, f"got {type(part).__name__}; give a {name.capitalize()}")
    changed = problem.changed(**{name: with_dtype_and_device(part, problem.dtype_and_device)})
    # The constructor tries the parts, and finds whether the plant still rests without an input.
    tried = Problem(changed.plant, changed.cost, problem.region, input_limits=problem.input_limits)
    if not tried.is_centred:
        raise InputError(name, "needs a trim input; make a new Problem and a new ClosedLoop")
    return changed.changed(affine=tried.affine)


def _function_of_time(exploration: Any, task: ProblemTask) -> Callable[[Tensor], Any] | None:
    if isinstance(exploration, Exploration):
        scales = probe(task)
        return Realisation(exploration, scales.amplitude, scales.online_window, seed=0)
    if exploration is not None and not callable(exploration):
        raise InputError(
            "exploration", f"got {exploration!r}; give an Exploration or a function of time"
        )
    return exploration
