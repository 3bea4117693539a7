"""Large linear plants, from the structure of the quadratic fit.

On a linear plant a window is linear in its first state and its input, so n + m windows hold all
others by superposition. That the Bellman error vanish on all of those is the Riccati equation of
the windows' own linear map. It takes n^3 operations, where a fit of the weights takes n^6.
"""

from dataclasses import dataclass

from sirl_torch._base.algebra import rms
from sirl_torch.algorithms.algorithm import Algorithm, Round, Solution, Solving
from sirl_torch.algorithms.units import natural_region
from sirl_torch.algorithms.wording import BY_FITTED_MODEL
from sirl_torch.identification.linear.windows import fit_linear_model
from sirl_torch.nn.presets import networks_of_gain
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.networks import is_large_lqr
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.simulator import Simulator
from sirl_torch.sources.source import Source
from sirl_torch.sources.windows import collected_windows


@dataclass(frozen=True, kw_only=True)
class Superposition(Algorithm):
    """The Riccati equation of the windows' linear map. It finds nothing if they are not linear.

    Args:
        windows_per_signal: For each state and input. Those beyond one show whether it is linear.
        budget_share: The most of the plant time that it spends. The rest is for the next algorithm.
    """

    windows_per_signal: int = 8
    budget_share: float = 0.5

    name = "superposition"
    label = "fit, by superposition"
    description = "the Riccati equation of the windows' linear map"
    model_use = BY_FITTED_MODEL
    uses_optimizer = False

    def unsupported(
        self, task: ProblemTask, networks: ProblemActorCritic, source: Source
    ) -> str | None:
        if not source.exact:
            return "it needs windows that are free of noise"
        if task.advantage is not None or task.stages:
            return "the Riccati equation knows nothing of your advantage or stages"
        if not is_large_lqr(networks):
            return "it is for large quadratic networks on a plain linear-quadratic problem"
        return None

    def solve(
        self, task: ProblemTask, networks: ProblemActorCritic, source: Source, this_round: Round
    ) -> Solving:
        if isinstance(source, Simulator):
            task = task.over(natural_region(source, this_round.generator))
            usual = self.windows_per_signal * (task.n_states + task.n_inputs)
            starts = task.region.sample(this_round.options.episodes or usual, this_round.generator)
            source.episodes(starts, None, None, task.region, self.budget_share)
        windows = collected_windows(source.data)

        model = fit_linear_model(windows, local=False)
        if not model.explains(windows, task.region.scale):
            return None
        design = model.lqr(task.local_cost)
        if design is None:
            return None

        networks = task.actor_critic(*networks_of_gain(*design))
        weights = networks.weights().detach()
        error = networks.on(windows, reused=False).error(weights, task.discount)
        solution = Solution(weights, float(rms(error)), windows=windows, networks=networks)
        yield solution
        return solution
