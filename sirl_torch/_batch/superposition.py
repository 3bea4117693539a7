"""Large linear plants, from the structure of the quadratic fit.

On a linear plant a window is linear in its first state and its input, so n + m windows hold all
others by superposition. That the residual vanish on all of those is the Riccati equation of the
windows' own linear map. It takes n^3 operations, where a fit of the weights takes n^6.
"""

from collections.abc import Iterator
from typing import Any

import torch

from sirl_torch._base.algebra import rms
from sirl_torch._batch.exact import ExactSolver
from sirl_torch._batch.solver import Round
from sirl_torch._batch.units import natural_region
from sirl_torch._bellman.continuation import Iterate
from sirl_torch._bellman.model import Model
from sirl_torch._bellman.windows import Windows, collected_windows
from sirl_torch._control.controller import local_cost
from sirl_torch._models.linear_model import fit_linear_model
from sirl_torch._networks.bases import Polynomial
from sirl_torch._networks.linear import is_linear
from sirl_torch._networks.presets import networks_of_gain

LARGE = 1000  # terms of a quadratic critic: 45 states


def applies(model: Model) -> bool:
    """Whether the networks are large plain quadratic ones, and the cost a quadratic form."""
    problem, n = model.problem, model.problem.n_states
    plain = not problem.kinds and problem.input_limits is None and problem.period is None
    if not (plain and model.linear and is_linear(model.actor) and model.sizes[0] > LARGE):
        return False
    bases, x = model.bases(), problem.region.points(64)
    if {type(basis) for basis in bases} != {Polynomial} or model.sizes[0] != n * (n + 1) // 2:
        return False
    return torch.allclose((x @ local_cost(problem)[0] * x).sum(-1), problem.cost.state_cost(x))


class SuperposingSolver(ExactSolver):
    """Where the windows turn out not to be linear, it fits the weights after all."""

    def round(self, source: Any) -> Iterator[Iterate]:
        if not source.exact or self.latest is not None:
            return super().round(source)
        problem = self.problem
        if source.restarts:
            region, size = (
                natural_region(source, self.generator),
                problem.n_states + problem.n_inputs,
            )
            starts = region.sample(self.options.episodes or 8 * size, self.generator)
            source.episodes(starts, None, None, region, 0.5)
            problem = problem.over(region)
        windows = collected_windows(source.data)
        plant = fit_linear_model(windows, local=False)
        design = plant.lqr(problem) if plant.explains(windows, problem.region.scale) else None
        if design is None:
            return super().round(source)
        return self._hand_on(Model(problem, *networks_of_gain(*design)), source, windows)

    def _hand_on(self, model: Model, source: Any, windows: Windows) -> Iterator[Iterate]:
        weights, discount = model.weights().detach(), self.problem.discount
        error = model.on(windows, reused=False).error(weights, discount)
        found = Iterate(weights, discount, float(rms(error)))
        self.latest = Round(model, found, source, windows, method="fit, by superposition")
        yield found
