"""Large linear plants, from the structure of the quadratic fit.

On a linear plant a window is linear in its first state and its input, so n + m windows hold all
others by superposition. That the residual vanish on all of those is the Riccati equation of the
windows' own linear map. It takes n^3 operations, where a fit of the weights takes n^6.
"""

from collections.abc import Iterator
from typing import Any

import torch

from sirl_torch._base.algebra import rms
from sirl_torch._base.derivatives import curvature_at_origin
from sirl_torch.algorithms.algorithm import BatchSolver, Round
from sirl_torch.algorithms.continuation import Iterate
from sirl_torch.algorithms.units import natural_region
from sirl_torch.core.bases import Polynomial
from sirl_torch.core.networks import is_linear
from sirl_torch.core.weights import Model
from sirl_torch.core.windows import collected_windows
from sirl_torch.identification.linear.windows import fit_linear_model
from sirl_torch.nn.presets import networks_of_gain

LARGE = 1000  # terms of a quadratic critic: 45 states
_WINDOWS = 8  # for each state and input; those beyond one show whether the plant is linear


def is_large_quadratic(model: Model) -> bool:
    """Whether the networks are large plain quadratic ones, and the cost a quadratic form."""
    task, n = model.task, model.task.n_states
    plain = not task.kinds and task.input_limits is None and task.period is None
    if not (plain and model.linear and is_linear(model.actor) and model.sizes[0] > LARGE):
        return False
    bases, x = model.bases(), task.region.points(64)
    if {type(basis) for basis in bases} != {Polynomial} or model.sizes[0] != n * (n + 1) // 2:
        return False
    Q = curvature_at_origin(task.cost.state_cost, task.origin)
    return torch.allclose((x @ Q * x).sum(-1), task.cost.state_cost(x))


class SuperposingSolver(BatchSolver):
    """It finds nothing where the windows turn out not to be linear."""

    most_rounds = 1

    def round(self, source: Any) -> Iterator[Iterate]:
        task = self.task
        if source.restarts:
            task = task.over(natural_region(source, self.generator))
            size = self.options.episodes or _WINDOWS * (task.n_states + task.n_inputs)
            source.episodes(task.region.sample(size, self.generator), None, None, task.region, 0.5)
        windows = collected_windows(source.data)
        plant = fit_linear_model(windows, local=False)
        if plant.explains(windows, task.region.scale) and (design := plant.lqr(task)):
            model = Model(task, *networks_of_gain(*design))
            weights = model.weights().detach()
            error = model.on(windows, reused=False).error(weights, task.discount)
            found = Iterate(weights, task.discount, float(rms(error)))
            self.latest = Round(model, found, source, windows)
            yield found
