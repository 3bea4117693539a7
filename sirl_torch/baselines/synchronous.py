"""Online actor-critic methods that know g, each after its usual description.

All three tune a critic w on equations `regressor w + cost = 0` for the present policy's value. A
second critic, the *follower*, tracks w at the actor's rate, and the actor is its greedy policy.
The flows are held over each window, and solved exactly.
"""

import math
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.checks import positive
from sirl_torch.baselines.knowledge import (
    describe_knowledge,
    feature_gains,
    greedy_map,
    input_effect,
    lyapunov_regressor,
    require_parts,
)
from sirl_torch.core.laws import Law, LawState, Measurement, as_rate, normaliser
from sirl_torch.core.task import Task
from sirl_torch.core.weights import ActorCritic
from sirl_torch.core.windows import Windows
from sirl_torch.nn.bases import small_polynomial

# The actor is fitted to the greedy policy at this many states of the region.
_GREEDY_STATES = 512
# The identifier's polynomial has at most so many terms. The ridge keeps its fit solvable while the
# data are still too few.
_MOST_DRIFT_TERMS = 30
_RIDGE = 1e-8


def held_gradient_flow(rows: Tensor, targets: Tensor, weights: Tensor, time: Tensor) -> Tensor:
    """The exact solution of dw/dt = -mean of row (row'w - target), after a `time`.

    Args:
        rows: (B, rows, N).
        targets: (B, rows).
        weights: (B, N): w at the start.
        time: (B,): the duration times the learning rate.
    """
    n_rows = rows.shape[1]
    hessian = rows.mT @ rows / n_rows
    gradient = rows.mT @ (rows @ weights[..., None] - targets[..., None]) / n_rows

    # Along an eigenvector, w moves by (1 - exp(-eigenvalue time)) / eigenvalue times the gradient.
    eigenvalues, eigenvectors = torch.linalg.eigh(hessian.nan_to_num(0.0, 0.0, 0.0))
    # The floor gives that ratio its limit, which is `time`, where an eigenvalue is zero.
    exponents = (time[:, None] * eigenvalues).clamp_min(1e-30)
    step_sizes = time[:, None] * -torch.expm1(-exponents) / exponents
    change = eigenvectors @ (step_sizes[..., None] * (eigenvectors.mT @ gradient))
    return weights - change[..., 0]


class _KnowsInputGain(Law):
    """A tuning law whose actor is the greedy policy of a follower. Subclasses write `equations`.

    Its state holds the "follower", (B, F), and under "greedy" the rows of `GreedyMap.matrix`, with
    the offset as one more row.
    """

    knows: tuple[str, ...] = ("input_gain",)
    handles_every_kind = False
    unlogged_entries = (*Law.unlogged_entries, "greedy")

    def __init__(self, *, rate: Any = 1000.0, actor_rate: float = 0.5) -> None:
        self.rate = as_rate(rate)
        self.actor_rate = positive("actor_rate", actor_rate)

    def model_use(self, model: ActorCritic) -> str:
        return describe_knowledge(self.knows)

    def start(self, model: ActorCritic, weights: Tensor) -> LawState:
        require_parts(model, "law", type(self).__name__, self.knows)
        n_runs = len(weights)
        greedy = greedy_map(model, model.task.region.points(_GREEDY_STATES))
        # The follower starts where its greedy policy is nearest to the given actor.
        _, actor_weights = weights.split(model.sizes, -1)
        follower = (actor_weights - greedy.offset) @ torch.linalg.pinv(greedy.matrix)
        return {
            "rate": self.rate.to(weights).expand(n_runs),
            "follower": follower,
            "greedy": torch.cat([greedy.matrix, greedy.offset[None]]).expand(n_runs, -1, -1),
        }

    def update(
        self, model: ActorCritic, weights: Tensor, state: LawState, measured: Measurement
    ) -> tuple[Tensor, LawState]:
        state = dict(state)
        duration = measured.duration
        mu = _policy_in_windows(model, weights, measured.windows)

        # The critic evaluates the present policy.
        regressor, costs = self.equations(model, measured.windows, mu, state)
        critic_weights, _ = weights.split(model.sizes, -1)
        critic_weights = self.critic(regressor, costs, critic_weights, state, duration)

        # The follower lags behind it, and the actor is greedy for the follower.
        lag = math.exp(-self.actor_rate * duration)
        follower = torch.lerp(critic_weights, state["follower"], lag)
        greedy_matrix = state["greedy"][:, :-1]
        greedy_offset = state["greedy"][:, -1]
        actor_weights = (follower[:, None] @ greedy_matrix)[:, 0] + greedy_offset

        state["follower"] = follower
        return torch.cat([critic_weights, actor_weights], -1), state

    def equations(
        self, model: ActorCritic, windows: Windows, mu: Tensor, state: LawState
    ) -> tuple[Tensor, Tensor]:
        """The regressor, (B, rows, F), and the costs, (B, rows), of the critic's equations.

        `mu`, (B, P, K, m), is the policy in the `windows`. It may replace entries of `state`.
        """
        raise NotImplementedError

    def critic(
        self, rows: Tensor, costs: Tensor, w: Tensor, state: LawState, span: float
    ) -> Tensor:
        """The critic's weights w, (B, F), after `span` seconds of the normalised gradient flow.

        It is dw/dt = -rate row (row'w + cost) / (1 + row'row)^2, for the rows of the regressor.
        """
        norms = normaliser(rows)
        return held_gradient_flow(rows / norms, -costs / norms[..., 0], w, state["rate"] * span)


def _policy_in_windows(networks: ActorCritic, weights: Tensor, windows: Windows) -> Tensor:
    """Each run's policy at the samples of its windows, (B, P, K, m)."""
    x = windows.states
    _, n_plants, n_samples, _ = x.shape
    actor_output = networks.policy(weights, x.flatten(1, 2)).unflatten(1, (n_plants, n_samples))
    return networks.task.constrain(actor_output, x)


def _lyapunov_equations(
    networks: ActorCritic, x: Tensor, mu: Tensor, drift: Tensor
) -> tuple[Tensor, Tensor]:
    """The Lyapunov equation of the policy mu, with a row for each of the states x, (B, P, K, n)."""
    regressor = lyapunov_regressor(networks, x, mu, drift)
    costs = networks.task.cost(x, mu)
    return regressor.flatten(1, 2), costs.flatten(1, 2)


class SynchronousPolicyIteration(_KnowsInputGain):
    """A tuning law that must know f and g, after Vamvoudakis and Lewis (2010).

    Args:
        rate: Of the critic's normalised gradient on the Hamiltonian.
        actor_rate: At which the actor's weights follow the critic's, in 1/s.

    Examples:
        >>> law = sirl.SynchronousPolicyIteration(rate=20)
    """

    knows = ("drift", "input_gain")

    def equations(
        self, model: ActorCritic, windows: Windows, mu: Tensor, state: LawState
    ) -> tuple[Tensor, Tensor]:
        drift = model.task.simulator().drift(windows.states)
        return _lyapunov_equations(model, windows.states, mu, drift)


class SynchronousIRL(_KnowsInputGain):
    """A tuning law that must know only g, after Vamvoudakis, Vrabie and Lewis (2013).

    Its equation is the mean of the Lyapunov equation over a window, in which the change of V stands
    for f. What the exploration does to V is taken out by way of g.

    Args:
        rate: Of the critic's normalised gradient on the integral Bellman error.
        actor_rate: At which the actor's weights follow the critic's, in 1/s.

    Examples:
        >>> law = sirl.SynchronousIRL(rate=20)
    """

    def equations(
        self, model: ActorCritic, windows: Windows, mu: Tensor, state: LawState
    ) -> tuple[Tensor, Tensor]:
        task = model.task
        x = windows.states
        critic_basis, _ = model.bases()
        durations = windows.quadrature.sum(-1, keepdim=True)

        value_weights = windows.value_weights(task.discount)
        feature_changes = (value_weights[..., None, :] @ critic_basis(x))[..., 0, :]
        exploration = windows.inputs - mu
        by_exploration = (feature_gains(model, x) @ exploration[..., None])[..., 0]
        regressor = feature_changes / durations - windows.mean(by_exploration)
        costs = windows.integrate(task.cost(x, mu)) / durations[..., 0]
        return regressor, costs


class ActorCriticIdentifier(_KnowsInputGain):
    """A tuning law that must know g, and identifies f as it learns, after Bhasin et al. (2013).

    The identifier is a polynomial, fitted by recursive least squares; what that misses of each
    window's motion is fed back at once. The critic has a least-squares gain with forgetting.

    Args:
        rate: The bound on the critic's gain.
        actor_rate: At which the actor's weights follow the critic's, in 1/s.
        forgetting: Of the critic's gain, in 1/s.

    Examples:
        >>> law = sirl.ActorCriticIdentifier(forgetting=0.5)
    """

    def __init__(self, *, rate: Any = 1e4, actor_rate: float = 0.5, forgetting: float = 1.0):
        super().__init__(rate=rate, actor_rate=actor_rate)
        self.forgetting = positive("forgetting", forgetting)

    def model_use(self, model: ActorCritic) -> str:
        return f"{describe_knowledge(self.knows)}, and fits a model of its f"

    def start(self, model: ActorCritic, weights: Tensor) -> LawState:
        """The state gains the critic's "information" matrix, and the identifier's "moments"."""
        n_runs = len(weights)
        n_states = model.task.n_states
        n_features, _ = model.sizes
        n_terms = small_polynomial(n_states, _MOST_DRIFT_TERMS).n_features
        state = super().start(model, weights)
        state["information"] = weights.new_zeros(n_runs, n_features, n_features)
        state["moments"] = weights.new_zeros(n_runs, n_terms, n_terms + n_states)
        return state

    def equations(
        self, model: ActorCritic, windows: Windows, mu: Tensor, state: LawState
    ) -> tuple[Tensor, Tensor]:
        drift, state["moments"] = _identified_drift(model.task, windows, state["moments"])
        return _lyapunov_equations(model, windows.states, mu, drift)

    def critic(
        self, rows: Tensor, costs: Tensor, w: Tensor, state: LawState, span: float
    ) -> Tensor:
        """The critic's weights after one step of normalised least squares with forgetting."""
        seconds_per_row = span / rows.shape[1]
        weighted_rows = (rows / normaliser(rows)).mT * seconds_per_row
        remembered = math.exp(-self.forgetting * span) * state["information"]
        state["information"] = remembered + weighted_rows @ rows

        # The gain is the inverse of the information, and this floor bounds it by the rate.
        floor = torch.diag_embed((1 / state["rate"])[:, None].expand_as(w))
        errors = rows @ w[..., None] + costs[..., None]
        step, _ = torch.linalg.solve_ex(state["information"] + floor, weighted_rows @ errors)
        return w - step[..., 0]


def _identified_drift(task: Task, windows: Windows, moments: Tensor) -> tuple[Tensor, Tensor]:
    """The estimate of f at the windows' samples, (B, P, K, n), and the moments that include them.

    `moments`, (B, terms, terms + n), holds both sides of the normal equations of f's polynomial.
    """
    x = windows.states
    polynomial = small_polynomial(task.n_states, _MOST_DRIFT_TERMS).to(x.device)
    terms = polynomial(x / task.region.scale)
    n_terms = polynomial.n_features

    # The mean of f over a window is that of dx/dt, less that of g u.
    durations = windows.quadrature.sum(-1, keepdim=True)
    mean_derivative = (windows.difference[..., None] * x).sum(-2) / durations
    mean_drift = mean_derivative - windows.mean(input_effect(task, x, windows.inputs))
    mean_terms = windows.mean(terms)

    normalised_terms = mean_terms / normaliser(mean_terms)
    moments = moments + normalised_terms.mT @ torch.cat([mean_terms, mean_drift], -1)
    gram, right_side = moments.tensor_split([n_terms], -1)
    coefficients, _ = torch.linalg.solve_ex(gram + _RIDGE * torch.eye(n_terms).to(x), right_side)

    # What the polynomial misses of a window's mean is added back at each of its samples.
    missed = mean_drift - mean_terms @ coefficients
    return terms @ coefficients[:, None] + missed[:, :, None], moments
