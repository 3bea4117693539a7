"""Channels: the integrals that run with the plant, and from which E and delta follow.

The law needs the error of the last window at every instant:

    E(t) = V(x(t)) - V(x(t - T)) + integral of h over [t - T, t],
    h = cost - advantage - gamma V.

That integral is not computed anew each time. A *channel* is a further state c with dc/dt = h, which
is integrated along with the plant. The integral over the window is then c(t) - c(t - T).

A *mark* is all that must be remembered of one instant: the channels, and what the critic needs of
the state. So each class has three steps. `at` gives dc/dt, `mark` makes a mark, and `measure` gives
E and delta from the marks at a window's two ends.

But h depends on the weights W, which move during the window. The classes differ in how they meet
that:

    BasisChannels    The paper's (24) and (25). E is linear in W, so W stays outside the integrals.
                     Read this one first.
    Channels         For any networks while W stands still. It gives E, and no delta.
    ModuleChannels   For any networks while W moves. It linearises h in W.

In each, the last channel integrates the policy's running cost r(x, mu). Only `BasisChannels` needs
it for E, as rho. `sirl.learn` reads it from all three, to record the reinforcement.

A nonzero-sum game has a critic for each player, and so an E and a delta for each. Otherwise
`n_errors` is 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sirl_torch.core.equation import QuadraticAdvantage
from sirl_torch.core.regressor import Residual
from sirl_torch.core.weights import ActorCritic
from sirl_torch.core.windows import Windows

# This gives the applied input u from the state x and the policy mu. Usually it adds e.
InputRule = Callable[[Tensor, Tensor], Tensor]


class Instant(NamedTuple):
    """What the channels compute at one state."""

    u: Tensor  # This is the applied input, (..., m).
    integrands: Tensor  # These are the channels' time derivatives, (..., size).
    state_terms: Tensor  # This is `Channels.state_terms` at the state.


class Channels:
    """The channels for E alone, at fixed weights.

        dc/dt = h(x, u),    E = V(x(t)) - V(x(t - T)) + c(t) - c(t - T)

    The mark is [c, integral of r, x]. The weights are those that the modules hold, and the
    `weights` arguments are ignored.

    This needs h and the change of V apart, but a `BellmanEquation` gives only the whole E of a
    window with samples k:

        E = sum of difference[k] V(x[k]) + sum of quadrature[k] h(x[k], u[k])

    So each part is computed as the E of an artificial window, whose coefficients cancel the other:

        h             one sample, with difference = [0] and quadrature = [1]
        change of V   the two ends, with difference = [-1, 1] and quadrature = [0, 0]

    In this way the channels serve any equation, and hold no second copy of it.
    """

    gives_regressor = False

    def __init__(self, networks: ActorCritic) -> None:
        self.networks = networks
        self.task = networks.task
        self.n_errors = networks.n_critics
        self.size = self.n_errors + 1

    def at(self, x: Tensor, weights: Tensor, input_rule: InputRule) -> Instant:
        """The applied input and the channels' integrands at the states x, (..., n)."""
        mu = self.task.constrain(self._actor_output(x, weights), x)
        u = input_rule(x, mu)
        integrands = self._integrands(self._window_for_integrand(x, u), weights)
        cost = self.task.cost(x, mu)[..., None]
        return Instant(u, torch.cat([integrands, cost], -1), x)

    def state_terms(self, x: Tensor) -> Tensor:
        """What a mark needs of the state. Here that is the state itself."""
        return x

    def mark(self, state_terms: Tensor, integrals: Tensor) -> Tensor:
        """The mark of an instant. Its first `size` entries change as the integrals do."""
        return torch.cat([integrals, state_terms], -1)

    def measure(self, now: Tensor, before: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """E, (..., 1), and delta, (..., N), of the window between two marks.

        With several critics, their errors stand side by side, and so do their regressors.
        """
        value_change = self._errors(self._window_for_value_change(now, before))
        integral = (now - before)[..., : self.n_errors]
        no_regressor = now[..., :0]
        return value_change + integral, no_regressor

    def _window_for_integrand(self, x: Tensor, u: Tensor) -> Windows:
        """An artificial window of one sample, on which E is h(x, u)."""
        return _windows(x[..., None, :], u[..., None, :], quadrature=[1], difference=[0])

    def _window_for_value_change(self, now: Tensor, before: Tensor) -> Windows:
        """An artificial window of the two marks' states, on which E is the change of V."""
        x = torch.stack([before, now], -2)[..., self.size :]
        no_input = x.new_zeros(*x.shape[:-1], self.task.n_inputs)
        return _windows(x, no_input, quadrature=[0, 0], difference=[-1, 1])

    def _actor_output(self, x: Tensor, weights: Tensor) -> Tensor:
        return self.networks.actor(x)

    def _integrands(self, one_sample: Windows, weights: Tensor) -> Tensor:
        return self._errors(one_sample)

    def _errors(self, windows: Windows) -> Tensor:
        """E, with a last axis for the critics."""
        error = self.networks.residual(windows, self.task.discount)
        if self.n_errors == 1:
            return error[..., None]
        return error.movedim(0, -1)


class BasisChannels(Channels):
    """The paper's channels, for its equation and networks that are linear in their weights.

    The mark is [phi_c(x), integral of 2 kron(phi_a, R e), integral of r]. Its change over a window
    is [delta, rho], and E = W'delta + rho. At the optimum that is zero at every instant, so
    interpolating between marks adds no bias there.

    With a discount gamma, the integral of -gamma phi_c is added to phi_c(x).
    """

    gives_regressor = True

    def __init__(self, networks: ActorCritic, advantage: QuadraticAdvantage) -> None:
        super().__init__(networks)
        self.size = networks.n_weights + 1
        self.advantage = advantage
        self.critic_basis, self.actor_basis = networks.bases()

    def at(self, x: Tensor, weights: Tensor, input_rule: InputRule) -> Instant:
        task = self.task
        phi_c = self.critic_basis(x)
        phi_a = self.actor_basis(x).unsqueeze(-1)
        actor_output = (phi_a * self.networks.actor_matrix(weights)).sum(-2)
        mu = self.advantage.policy(actor_output, x)
        u = input_rule(x, mu)

        terms = self.advantage.paper_terms(task.cost.rest(x, u), mu, u)
        for_critic = phi_c * -task.discount if task.discount else torch.zeros_like(phi_c)
        for_actor = (phi_a * terms.actor_slope.unsqueeze(-2)).flatten(-2)
        integrands = torch.cat([for_critic, for_actor, terms.reinforcement.unsqueeze(-1)], -1)
        return Instant(u, integrands, phi_c)

    def state_terms(self, x: Tensor) -> Tensor:
        return self.critic_basis(x)

    def mark(self, state_terms: Tensor, integrals: Tensor) -> Tensor:
        n_later_entries = self.networks.sizes[1] + 1
        return integrals + torch.constant_pad_nd(state_terms, (0, n_later_entries))

    def measure(self, now: Tensor, before: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        delta, rho = (now - before).split_with_sizes([self.size - 1, 1], -1)
        error = (weights * delta).sum(-1, keepdim=True) + rho  # This is equation (30).
        return error, delta


class ModuleChannels(Channels):
    """The channels for E and delta of any networks, while their weights W move.

    At each past time s, h was evaluated at the weights W(s), but E needs it at the present W. With
    h_W for the gradient of h in the weights, to first order

        h(s; W) = h(s; W(s)) + h_W(s)'(W - W(s)).

    The terms without W go into one channel, and the factor of W into another:

        dI/dt = h - h_W'W(t),    dJ/dt = h_W.

    With D for the change over the window, and V at the present weights,

        E = DV + DI + W'DJ,    delta = gradient of DV in W + DJ.

    The mark is [I, J, integral of r, x]. The gradients come from autograd, on the artificial
    windows of `Channels`. For the paper's problem and networks, DI is rho and DJ is the actor's
    part of delta.
    """

    gives_regressor = True

    def __init__(self, networks: ActorCritic) -> None:
        super().__init__(networks)
        self.size += self.n_errors * networks.n_weights

    def measure(self, now: Tensor, before: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        ends = self._window_for_value_change(now, before)
        value_change, value_gradient = self._linearise(ends, weights)
        change = now - before
        change_of_I = change[..., : self.n_errors]
        change_of_J = change[..., self.n_errors : self.size - 1].reshape_as(value_gradient)
        error = value_change + change_of_I + (change_of_J * weights[..., None, :]).sum(-1)
        return error, (value_gradient + change_of_J).flatten(-2)

    def _actor_output(self, x: Tensor, weights: Tensor) -> Tensor:
        return self.networks.policy(_of_first_plant(weights), x)

    def _integrands(self, one_sample: Windows, weights: Tensor) -> Tensor:
        h, dJ_dt = self._linearise(one_sample, weights)
        dI_dt = h - (dJ_dt * weights[..., None, :]).sum(-1)
        return torch.cat([dI_dt, dJ_dt.flatten(-2)], -1)

    def _linearise(self, windows: Windows, weights: Tensor) -> tuple[Tensor, Tensor]:
        """E, (..., critics), and its gradient, (..., critics, N), for any leading axes."""
        leading = windows.quadrature.shape[:-1]
        if weights.ndim == 1:
            in_one_axis = (part.reshape(-1, *part.shape[len(leading) :]) for part in windows.parts)
            windows = Windows(*in_one_axis)
        residual = Residual(self.networks, windows, self.networks.equation)
        error, gradient = residual.linearise(_of_first_plant(weights), self.task.discount)
        return error.reshape(*leading, -1), gradient.reshape(*leading, self.n_errors, -1)


def channels_with_regressor(networks: ActorCritic) -> Channels:
    """The paper's channels where they hold, and otherwise the general ones."""
    advantage = networks.equation.closed_form
    if advantage is not None and networks.linear:
        return BasisChannels(networks, advantage)
    return ModuleChannels(networks)


def _of_first_plant(weights: Tensor) -> Tensor:
    """In a batch the weights are (runs, plants, N), and the plants of one run share theirs."""
    return weights if weights.ndim == 1 else weights[:, 0]


def _windows(x: Tensor, u: Tensor, *, quadrature: list[int], difference: list[int]) -> Windows:
    """Windows that all have these weights on their samples."""
    shape = x.shape[:-1]
    return Windows(
        x, u, x.new_tensor(quadrature).expand(shape), x.new_tensor(difference).expand(shape)
    )
