"""Large linear plants, from the structure of the quadratic fit.

On a linear plant a window is linear in its first state and its input, so n + m windows hold all
others by superposition. That the residual vanish on all of those is the Riccati equation of the
windows' own linear map. It takes n^3 operations, where a fit of the weights takes n^6.
"""

from collections.abc import Iterator
from typing import Any

from sirl_torch._base.algebra import rms
from sirl_torch._base.progress import Iterate
from sirl_torch.algorithms.algorithm import BatchSolver, Round
from sirl_torch.algorithms.units import natural_region
from sirl_torch.identification.linear.windows import fit_linear_model
from sirl_torch.nn.presets import networks_of_gain
from sirl_torch.sources.windows import collected_windows

_WINDOWS = 8  # for each state and input; those beyond one show whether the plant is linear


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
        if plant.explains(windows, task.region.scale) and (design := plant.lqr(task.local_cost)):
            model = task.actor_critic(*networks_of_gain(*design))
            weights = model.weights().detach()
            error = model.on(windows, reused=False).error(weights, task.discount)
            found = Iterate(weights, task.discount, float(rms(error)))
            self.latest = Round(model, found, source, windows)
            yield found
