"""Deep networks that are right over the whole region, for plants with few states.

Under tight input limits the optimal paths wind, and growing the region can settle on a root that
rests in the wrong place. Value iteration on a cloud of states has one fixed point only.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from scipy.spatial import KDTree
from torch import Tensor

from sirl_torch._base.algebra import rms
from sirl_torch._base.derivatives import curvature_at_origin, gain_at_origin
from sirl_torch._base.randomness import uniform
from sirl_torch._batch.deep import GrowthSolver
from sirl_torch._batch.solver import Round
from sirl_torch._bellman.continuation import Iterate
from sirl_torch._bellman.start import Imitation, imitated, near_origin
from sirl_torch._bellman.windows import collected_windows
from sirl_torch._networks.generic_bases import Periodic
from sirl_torch._simulation.greedy import Trials
from sirl_torch._simulation.probe import probe

MOST_STATES = 3
_CLOUD, _IMITATED, _NEIGHBOURS, _SWEEPS, _STEPS = 8000, 2500, 4, 300, 40


class SweepingSolver(GrowthSolver):
    """Its one round sets the networks to the swept value and policy, and the local solution."""

    most_rounds = 1

    def round(self, source: Any) -> Iterator[Iterate]:
        self._start_locally(source)
        if (local := self.local) is not None:
            critic, actor = local.model.networks(local.found.weights)
            origin = self.task.origin
            P, K = curvature_at_origin(critic, origin), gain_at_origin(actor, origin)
            if P.isfinite().all() and K.isfinite().all():
                self.weights = imitated(self._imitation(source, P, K), self.weights, _STEPS)
        x = self.task.region.sample(500, self.generator)
        windows = collected_windows(source.episodes(x, self.policy))
        error = self.model.on(windows, reused=False).error(self.weights, self.task.discount)
        cost = windows.integrate(self.task.cost.size(windows.states, windows.inputs))
        found = self._iterate(float(rms(error) / rms(cost)))
        self.latest = Round(self.model, found, source, windows)
        yield found

    def _imitation(self, source: Any, P: Tensor, K: Tensor) -> Imitation:
        task, region = self.task, self.task.region
        scales, x = probe(task), region.widened(1.05).sample(_CLOUD, self.generator)
        # The local solution holds below the least value at which its inputs reach their size.
        level = float((scales.amplitude.square() / (K @ torch.linalg.pinv(P) * K).sum(-1)).min())
        level = min(2 * level, 0.05 * float((P.diagonal() * region.scale.square()).min()))
        trials = Trials(task, torch.zeros_like, lambda x: 0 * x @ K.T, x, scales, 0.4 / scales.rate)
        choices = torch.linspace(-1, 1, 5).to(x)[:, None]
        if task.n_inputs > 1:
            choices = uniform(self.generator, 12, task.n_inputs).to(x).mul(2).round().clamp(-1, 1)
        inputs = task.clip(choices * scales.amplitude)
        value, best = _swept(trials, inputs, P, level)

        outside = ((region.wrap(x) @ P * region.wrap(x)).sum(-1) > level).nonzero()[:_IMITATED, 0]
        target = torch.cat([value[:, None], inputs[best]], -1)[outside]
        size = torch.cat([target[:, :1], scales.amplitude.expand(len(target), -1)], -1)
        reach = (level / float((P.diagonal() * region.scale.square()).max())) ** 0.5
        parts = zip((x[outside], target, size), near_origin(self.model, P, K, reach), strict=True)
        return Imitation(self.model, *map(torch.cat, parts))


def _swept(trials: Trials, inputs: Tensor, P: Tensor, level: float) -> tuple[Tensor, Tensor]:
    """At each state of the trials, the value and the number of the best of `inputs`."""
    task, x = trials.task, trials.x
    windows = [trials.run(u.expand(len(x), -1)) for u in inputs]
    costs = torch.stack([w.integrate(task.cost(w.states, w.inputs)) for w in windows])
    ends = task.region.wrap(torch.stack([w.states[:, -1] for w in windows]))
    place = Periodic(task.region)
    tree = KDTree(place(x).cpu().numpy())
    distance, near = (
        torch.from_numpy(a).to(x.device) for a in tree.query(place(ends).cpu().numpy(), _NEIGHBOURS)
    )
    shares = (1 / (distance + 1e-9)).to(x)
    shares = shares / shares.sum(-1, keepdim=True)
    local, value = (ends @ P * ends).sum(-1), torch.zeros_like(costs[0])
    fading = math.exp(-task.discount * trials.window)
    for _ in range(_SWEEPS):
        later = torch.where(local <= level, local, (shares * value[near]).sum(-1))
        value, best = (costs + fading * later).min(0)
    return value, best
