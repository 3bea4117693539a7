"""Value iteration in continuous time, after Bian and Jiang (2016).

From any V >= 0, the value flows in a time s of its own by

    dV/ds = min over u of H(x, u),    H = grad V' dx/dt - gamma V + r(x, u).

The integral of H over a window needs no model. So H is regressed on one set of explored windows,
as a polynomial in x and u, and is then known for any critic.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from sirl_torch._base.algebra import least_squares, rms, tiny
from sirl_torch._base.progress import Iterate
from sirl_torch.baselines.policy_iteration import ClassicalMethod, has_settled
from sirl_torch.core.bases import Polynomial
from sirl_torch.core.windows import Windows
from sirl_torch.nn.bases import small_polynomial
from sirl_torch.nn.structure import is_linear
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.sources.collection import simulate
from sirl_torch.sources.greedy import search
from sirl_torch.sources.probe import probe
from sirl_torch.sources.windows import collected_windows, data_rate

# H depends on the input too, so each state starts this many episodes, each under other inputs.
_EPISODES_PER_STATE = 4
# The polynomial for H has at most this many terms.
_MOST_TERMS = 120
# One iteration is so many Euler steps of the flow. Each is this share of the data's time scale.
_STEPS_PER_ITERATION = 20
_STEP_SHARE = 0.3
# Each step searches around the last best input, on this share of the largest explored input.
_SEARCH_SHARE = 0.25


class BianJiangValueIteration(ClassicalMethod):
    """Euler steps of the flow above, with the critic and the actor fitted at the fixed states."""

    name = "value_iteration"
    needs_admissible_start = False

    def iterate(self, weights: Tensor, iterations: int) -> Iterator[Iterate]:
        task = self.task
        x = self.states
        critic_basis, actor_basis = self.networks.bases()
        data = simulate(
            task,
            x.repeat(_EPISODES_PER_STATE, 1),
            None,
            self.exploration,
            probe(task),
            window=self.window,
            seed=self.seed,
        )
        self.windows = collected_windows(data)
        input_sizes = data.inputs.abs().amax(0).clamp_min(tiny(x))
        hamiltonian = _RegressedHamiltonian(self.networks, self.windows, input_sizes)

        step = _STEP_SHARE / data_rate(self.windows)
        critic_features = critic_basis(x)
        critic_weights, _ = weights.split(self.networks.sizes)
        u = x.new_zeros(len(x), task.n_inputs)
        for _ in range(iterations):
            previous = critic_weights
            for _ in range(_STEPS_PER_ITERATION):
                u, least_hamiltonian = hamiltonian.minimise(critic_weights, x, u)
                velocity = least_squares(critic_features, least_hamiltonian)
                critic_weights = critic_weights + step * velocity
            if not critic_weights.isfinite().all():
                return
            actor_weights = least_squares(actor_basis(x), u).flatten()
            weights = torch.cat([critic_weights, actor_weights])
            yield Iterate(weights, task.discount, float(rms(least_hamiltonian)))
            if has_settled(critic_weights, previous):
                return


class _RegressedHamiltonian:
    """H(x, u) as a polynomial, whose coefficients are affine in the critic's weights.

    Args:
        networks: They give the critic's features and the task.
        windows: Explored ones, on which H is regressed.
        input_sizes: (m,): the largest input in them, by which the polynomial's inputs are scaled.
    """

    def __init__(self, networks: ProblemActorCritic, windows: Windows, input_sizes: Tensor) -> None:
        task = networks.task
        self.task = task
        self.input_sizes = input_sizes
        self.polynomial = _polynomial_for(networks).to(input_sizes.device)

        # Over a window, the integral of H is feature_changes @ w + cost_integrals.
        x = windows.states
        u = windows.inputs
        critic_basis, _ = networks.bases()
        feature_changes = (windows.value_weights(task.discount)[:, None] @ critic_basis(x))[:, 0]
        cost_integrals = windows.integrate(task.cost(x, u))
        term_integrals = (windows.quadrature[:, None] @ self.terms(x, u))[:, 0]

        targets = torch.cat([feature_changes, cost_integrals[:, None]], 1)
        coefficients = least_squares(term_integrals, targets)
        self.of_critic = coefficients[:, :-1]
        self.of_cost = coefficients[:, -1]

    def terms(self, x: Tensor, u: Tensor) -> Tensor:
        """The polynomial's terms, (..., terms)."""
        return self.polynomial(torch.cat([x / self.task.region.scale, u / self.input_sizes], -1))

    def minimise(self, critic_weights: Tensor, x: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
        """At each state x, the allowed input near `guess`, (N, m), with the least H; and that H."""
        coefficients = self.of_critic @ critic_weights + self.of_cost

        def at_offset(offset: Tensor) -> Tensor:
            return self.terms(x, self.task.clip(guess + offset)) @ coefficients

        best_offset = search(at_offset, _SEARCH_SHARE * self.input_sizes.expand_as(guess))
        return self.task.clip(guess + best_offset), at_offset(best_offset)


def _polynomial_for(networks: ProblemActorCritic) -> Polynomial:
    """The terms of H. A linear actor suggests a linear plant, whose H is a quadratic form."""
    task = networks.task
    n_variables = task.n_states + task.n_inputs
    if is_linear(networks.actor) and task.input_affine:
        return Polynomial(n_variables, 2, min_degree=2)
    return small_polynomial(n_variables, _MOST_TERMS)
