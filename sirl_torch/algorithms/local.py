"""The local solution: V = x'Px and mu = -Kx, learned with no model near the set point.

Far from the set point the Bellman error has many roots, and most of them destabilise. Near it the
plant is linear, and an exact solve finds the right one. So deep networks start from there.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sirl_torch._base.algebra import tiny
from sirl_torch._base.derivatives import curvature_at_origin, gain_at_origin
from sirl_torch._base.errors import TrialFailed
from sirl_torch._base.randomness import stream
from sirl_torch.algorithms.algorithm import FitOptions, Round, Solution, finished
from sirl_torch.algorithms.exact import ExactSolve
from sirl_torch.algorithms.start import start_at
from sirl_torch.core.cost import Cost
from sirl_torch.core.region import Region
from sirl_torch.nn.deep import MLPCritic
from sirl_torch.nn.presets import quadratic_networks
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.games.networks import members
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.source import Source
from sirl_torch.sources.windows import collected_windows

# The first box is this share of the region, in which most plants are linear.
LOCAL_RADIUS = 0.02
# A badly conditioned plant is linear only very near, so the box shrinks by this factor a few times.
_SHRINK_FACTOR = 5
_MOST_SHRINKS = 3
# A gain that changes by less than this share shows that the plant was linear in the larger box.
_SAME_GAIN = 0.02
# Of collected windows, the nearest tenth are used, and at least this many for each weight.
_WINDOWS_PER_WEIGHT = 10
# The algorithm that follows needs the region as it is, and most of the budget.
_LOCAL_SOLVE = ExactSolve(budget_share=0.1, balances_states=False)

# States are drawn as if no level set were thinner than this share of its length.
_THINNEST = 1e-3
# Directions are drawn within this share of the region, so that no angle wraps.
_WELL_INSIDE = 0.1


def local_solution(
    task: ProblemTask, source: Source, options: FitOptions, radius: float = LOCAL_RADIUS
) -> Solution | None:
    """The exact solution for quadratic networks, on what the source has nearest to the set point.

    A source that restarts gets ever smaller boxes, until one confirms the gain of the one before.
    """
    if not source.restarts:
        return _solution_in(task.region, task, source, options)

    first = _solution_in(task.region.scaled(radius), task, source, options)
    solved = [first] if first is not None and first.reaches(task) else []
    for shrinks in range(1, _MOST_SHRINKS + 1):
        box = task.region.scaled(radius / _SHRINK_FACTOR**shrinks)
        try:
            solution = _solution_in(box, task, source, options)
        except TrialFailed:
            # The budget is spent.
            break
        if solution is None or not solution.reaches(task):
            continue
        if solved and _have_same_gain(solved[-1], solution, task):
            return solved[-1]
        solved.append(solution)
    # With dry friction or a dead zone no box is linear, and the largest serves best.
    return solved[0] if solved else first


def _solution_in(
    box: Region, task: ProblemTask, source: Source, options: FitOptions
) -> Solution | None:
    networks = _quadratic_networks(_as_affine(task.over(box)))
    this_round = Round(replace(options, episodes=None, rounds=1), stream(options.seed, "fit"))
    if source.exact and not source.restarts:
        windows = collected_windows(source.data)
        nearest_first = task.region.scaled_distance(windows.states[:, 0]).argsort()
        n_nearest = max(windows.size // 10, _WINDOWS_PER_WEIGHT * networks.n_weights)
        nearest = windows.select(nearest_first[:n_nearest])
        solving = _LOCAL_SOLVE.solve_on_windows(networks, nearest, this_round)
    else:
        solving = _LOCAL_SOLVE.solve(networks.task, networks, source, this_round)
    solution = finished(solving)
    if solution is None:
        return None
    # It is tested on the task itself, over the whole region.
    return replace(solution, networks=_quadratic_networks(task))


def _quadratic_networks(task: ProblemTask) -> ProblemActorCritic:
    return task.actor_critic(*quadratic_networks(task.problem)).to(task.dtype_and_device)


def _as_affine(task: ProblemTask) -> ProblemTask:
    """Near the set point, any smooth plant is affine in its input and any cost quadratic."""
    if task.cost.quadratic:
        return replace(task, affine=True)
    # A user's advantage belongs to the user's cost, so it goes with that.
    quadratic = Cost(task.cost.state_cost, task.cost.R)
    return replace(task, affine=True, cost=quadratic, advantage=None)


def _have_same_gain(earlier: Solution, later: Solution, task: ProblemTask) -> bool:
    earlier_gain = matrices_of(earlier)[1][0] * task.region.scale
    later_gain = matrices_of(later)[1][0] * task.region.scale
    return bool((later_gain - earlier_gain).norm() <= _SAME_GAIN * later_gain.norm())


def matrices_of(local: Solution) -> tuple[Tensor, Tensor]:
    """P, (critics, n, n), and K, (critics, m, n), of a local solution."""
    if local.networks is None:
        raise ValueError("a local solution has networks of its own")
    origin = local.networks.task.origin
    critic, actor = local.networks.networks(local.weights)
    P = torch.stack([curvature_at_origin(each, origin) for each in members(critic)])
    K = torch.stack([gain_at_origin(each, origin) for each in members(actor)])
    return P, K


def start_at_local(networks: ProblemActorCritic, weights: Tensor, local: Solution) -> Tensor:
    """The weights, found from these, at which any networks are nearest to the local solution."""
    P, K = matrices_of(local)
    for critic, its_P in zip(members(networks.critic), P, strict=True):
        if isinstance(critic, MLPCritic):
            critic.calibrate(its_P)
    return start_at(networks, weights, P, K)


@dataclass(frozen=True)
class LocalZone:
    """Where the local solution holds: under the largest `level` of x'Px with no saturation.

    `holds` says that it solves the problem's own discount, and that no input rests on a limit.
    """

    P: Tensor
    K: Tensor
    level: float
    holds: bool

    @classmethod
    def of(cls, local: Solution, task: ProblemTask) -> "LocalZone":
        (P,), (K,) = matrices_of(local)
        level = _level_of_saturation(P, K, task)
        if level == 0:
            return cls(P, K, math.inf, holds=False)
        return cls(P, K, level, holds=level > 0 and local.reaches(task))

    def scaled_distance(self, x: Tensor) -> Tensor:
        """The distance from the set point that is 1 on the level."""
        return (self.value(x).clamp_min(0) / self.level).sqrt()

    def value(self, x: Tensor) -> Tensor:
        return (x @ self.P * x).sum(-1)

    def sample(self, region: Region, size: int, generator: torch.Generator) -> Tensor:
        """Directions. Half follow the level sets, which may be far thinner than the region."""
        x = region.sample(size, generator)
        eigenvalues, eigenvectors = torch.linalg.eigh(self.P * region.scale.outer(region.scale))
        eigenvalues = eigenvalues.clamp_min(_THINNEST**2 * eigenvalues.max() + tiny(x))
        semi_axes = (eigenvalues[0] / eigenvalues).sqrt()
        x[::2] = x[::2] / region.scale * semi_axes @ eigenvectors.T * region.scale
        return _WELL_INSIDE * x


def _level_of_saturation(P: Tensor, K: Tensor, task: ProblemTask) -> float:
    """On the level x'Px = c, the square of input i is at most c K_i P^-1 K_i'."""
    if task.input_limits is None:
        return math.inf
    scale = task.region.scale
    inverse = torch.linalg.pinv(P * scale.outer(scale), hermitian=True)
    squared_input_at_unit_level = (K * scale @ inverse * K * scale).sum(-1).clamp_min(tiny(P))
    squared_limit = task.input_limits.abs().amin(-1).square()
    return float((squared_limit / squared_input_at_unit_level).min())
