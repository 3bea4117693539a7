"""Value iteration in continuous time, after Bian and Jiang (2016)."""

from collections.abc import Iterator

import torch
from torch import Tensor

from sirl_torch._base.algebra import least_squares, rms, tiny
from sirl_torch._base.progress import Iterate
from sirl_torch.baselines.policy_iteration import PolicyIteration
from sirl_torch.core.bases import Polynomial
from sirl_torch.nn.bases import small_polynomial
from sirl_torch.nn.structure import is_linear
from sirl_torch.sources.collection import simulate
from sirl_torch.sources.greedy import search
from sirl_torch.sources.probe import probe
from sirl_torch.sources.windows import collected_windows, data_rate

_STEPS = 20  # of the flow, in one iteration


class ValueIteration(PolicyIteration):
    """dV/ds = min over u of H(x, u), from any V >= 0.

    The Hamiltonian H is a polynomial in x and u, regressed from one set of explored windows.
    """

    needs_admissible_start = False

    def iterate(self, weights: Tensor, iterations: int) -> Iterator[Iterate]:
        task, x, (critic_basis, actor_basis) = self.task, self.states, self.model.bases()
        scales, starts = probe(task), x.repeat(4, 1)
        data = simulate(
            task, starts, None, self.exploration, scales, window=self.window, seed=self.seed
        )
        self.windows = collected_windows(data)
        windows, size = self.windows, data.inputs.abs().amax(0).clamp_min(tiny(x))
        width = task.n_states + task.n_inputs
        exact = is_linear(self.model.actor) and task.input_affine  # as if the plant were linear
        terms = Polynomial(width, 2, min_degree=2) if exact else small_polynomial(width, 120)
        terms = terms.to(x.device)

        def features(x: Tensor, u: Tensor) -> Tensor:
            return terms(torch.cat([x / task.region.scale, u / size], -1))

        # H is affine in the critic's weights; the last column is the cost's part.
        changes = windows.value_weights(task.discount)[:, None] @ critic_basis(windows.states)
        cost = windows.integrate(task.cost(windows.states, windows.inputs))
        integrals = (windows.quadrature[:, None] @ features(windows.states, windows.inputs))[:, 0]
        hamiltonian = least_squares(integrals, torch.cat([changes[:, 0], cost[:, None]], 1))

        values, critic = critic_basis(x), weights[: self.model.sizes[0]]
        step, u = 0.3 / data_rate(windows), x.new_zeros(len(x), task.n_inputs)
        for _ in range(iterations):
            before = critic
            for _ in range(_STEPS):
                coefficients = hamiltonian[:, :-1] @ critic + hamiltonian[:, -1]

                def score(e: Tensor, u: Tensor = u, coefficients: Tensor = coefficients) -> Tensor:
                    return features(x, task.clip(u + e)) @ coefficients

                u = task.clip(u + search(score, 0.25 * size.expand_as(u)))
                rate = features(x, u) @ coefficients
                critic = critic + step * least_squares(values, rate)
            if not critic.isfinite().all():
                return
            weights = torch.cat([critic, least_squares(actor_basis(x), u).flatten()])
            yield Iterate(weights, task.discount, float(rms(rate)))
            if (critic - before).norm() <= torch.finfo(x.dtype).eps ** 0.6 * critic.norm():
                return
