"""How far learned networks are from solving the problem, judged without knowing the optimum.

One Gauss-Newton step on the residual, in a polynomial correction that is added to the networks,
estimates the policy's error whatever the networks are.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch._base.algebra import least_squares, rms, tiny
from sirl_torch._base.derivatives import curvature_at_origin, gain_at_origin
from sirl_torch._base.randomness import stream, uniform
from sirl_torch.checks.correction import Correction
from sirl_torch.core.exploration import Exploration, Signal
from sirl_torch.core.windows import Windows, join
from sirl_torch.problems.games.networks import Selected, members
from sirl_torch.problems.general_cost import GeneralCost
from sirl_torch.problems.networks import LARGE_QUADRATIC_TERMS
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.bootstrap import step_and_scatter
from sirl_torch.sources.collection import exact_window, simulate
from sirl_torch.sources.greedy import RESOLUTION, Trials
from sirl_torch.sources.log import NOISE_THRESHOLD, LogWindows
from sirl_torch.sources.probe import PlantScales, probe
from sirl_torch.sources.windows import collected_windows

_MOST_WEIGHTS, _MOST_ON_LOG = 90, 60  # of a correction; more would cost more than a fit
_WINDOWS_FOR_A_WEIGHT = 20  # on a log, so that the correction does not fit the noise
_FEWEST_STATES = 150  # at which a plant is tried
_SIGNIFICANT = 3.5  # standard deviations, since the largest of many errors is taken
_CLEAN = 1e-3  # of the states: below this noise, a log's scatter is misfit
_TRIAL_INPUT = 0.1  # of the exploration: small enough for the Hamiltonian to be a parabola
_RISE = 0.01  # of a window's usual cost: less is rounding


@dataclass(frozen=True)
class Optimality:
    residual: float  # on held-out windows, relative to the cost
    policy_error: float  # estimated, relative to the largest input
    uncertainty: float  # two standard deviations of the policy, likewise; 0 with a simulator
    negativity: float  # the critic's lowest value, relative to its largest
    rising: float  # the share of held-out windows on which the policy raises V
    value_gap: float = 0.0  # between V and the measured cost of rollouts, relative to that cost
    by_state: Tensor | None = None  # (N, n + 1): the held-out windows' states, and their residuals

    def measures(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "by_state"}


class _FullSteps(Exploration):
    """Each input at its full amplitude, with a random sign for each plant."""

    def draw(self, plants: int, n_inputs: int, window: float, seed: int) -> Signal:
        signs = uniform(stream(seed, "signs"), plants, n_inputs).sign()
        return lambda starts, offsets: signs.expand(len(starts), len(offsets), -1, -1)


@torch.no_grad()
def from_trials(
    task: ProblemTask, critic: nn.Module, actor: nn.Module, x: Tensor | None = None
) -> Optimality:
    """From fresh windows at x, or over the region: each once with exploration, once without."""
    if task.n_players > 1:
        return _of_players(task, critic, actor, x)
    # With many states, even a quadratic correction is too large, and single states must tell.
    region, small = task.region, math.comb(task.n_states + 1, 2) <= LARGE_QUADRATIC_TERMS
    correction = Correction(task, critic, actor, _MOST_WEIGHTS) if small else None
    size = (
        5 * task.n_states if correction is None else max(_FEWEST_STATES, correction.model.n_weights)
    )
    over_region = x is None
    if x is None:
        x = torch.cat([region.points(size // 2), region.sample(size, stream(0, "held out"))])
    x, scales = task.admissible(x), probe(task, actor)
    if not task.input_affine or task.advantage is not None:
        return _searched(task, critic, actor, x, scales)
    if task.period is not None:
        return _held_on_plant(task, critic, actor, x, scales)
    window = min(exact_window(scales), task.budget.left / (4 * len(x)))
    calm, explored = (
        collected_windows(
            simulate(task, x, actor, _FullSteps(amplitude=amplitude), scales, window=window)
        )
        for amplitude in (0.0, None)
    )
    both, estimate = join([calm, explored]), 0.0
    if correction is None or not over_region:  # paths are too thin a set to pin a correction
        error = _residual(task, critic, actor, both)
    else:
        error, regressor = correction.linearise(both)
        # Under a high gain some corrections barely show, and would turn rounding into an error.
        step = -least_squares(regressor, error, cutoff=torch.finfo(x.dtype).eps ** 0.6)
        estimate = _largest(correction.change(step, x), task, actor, x)
    if calm.size == explored.size == len(x):
        # Exploration e changes the residual by 2 (mu - greedy)'R e, which shows state by state
        # what no polynomial correction of low degree would.
        plain, changed = error.chunk(2)
        mu = task.constrain(actor(explored.states), explored.states)
        push = (2 * (explored.inputs - mu) @ task.cost.R).abs().sum(-1)
        gap = (changed - plain) / explored.integrate(push).max().clamp_min(tiny(x))
        estimate = max(estimate, _largest(gap, task, actor, x))
    return _summary(task, critic, actor, calm, x, estimate, 0.0)


def _of_players(
    task: ProblemTask, critic: nn.Module, actor: nn.Module, x: Tensor | None
) -> Optimality:
    """The worst over the players, each of whom must be at its best reply to the others."""
    found = []
    for player, own in enumerate(members(critic)):
        share = task.spending(1 / (task.n_players - player))
        if task.period is None:
            faced, inputs = share.faced_by(player, actor)
            found.append(from_trials(faced, own, Selected(actor, inputs.tolist()), x))
        else:
            found.append(_held_player(share, player, own, actor, x))
    worst = {name: max(vars(own)[name] for own in found) for name in found[0].measures()}
    return replace(max(found, key=lambda own: own.residual), **worst)


def _held_player(
    task: ProblemTask, player: int, critic: nn.Module, actor: nn.Module, x: Tensor | None
) -> Optimality:
    """The others hold their inputs too, so they cannot be taken into the plant."""
    costs: Any = task.cost
    alone = replace(task, cost=GeneralCost(costs.rates[player], costs.R, quadratic=True))
    x = task.region.sample(_FEWEST_STATES, stream(0, "held out")) if x is None else x
    return _held_on_plant(alone, critic, actor, x, probe(task, actor), costs.owned[player] > 0)


def _searched(
    task: ProblemTask, critic: nn.Module, actor: nn.Module, x: Tensor, scales: PlantScales
) -> Optimality:
    """State by state: the input that trials find best by the critic, against the actor's."""
    count = 2 * Trials.count(task.n_inputs)
    window = task.period or min(exact_window(scales), task.budget.left / (count * len(x)))
    x = x if task.period is None else _affordable(task, x, count * window)
    trials = Trials(task, critic, actor, x, scales, window)
    size = task.natural_input().minimum(scales.amplitude).expand(len(x), -1)
    estimate = max(RESOLUTION, _largest(trials.greedy(size), task, actor, x))
    calm = trials.run(0 * size)._replace(input_curvature=0 * x[:, 0])
    return _summary(task, critic, actor, calm, x, estimate, 0.0)


def _held_on_plant(
    task: ProblemTask,
    critic: nn.Module,
    actor: nn.Module,
    x: Tensor,
    scales: PlantScales,
    own: Tensor | slice = slice(None),
) -> Optimality:
    """State by state: the held inputs `own` that are best by the critic, against the actor's."""
    x = _affordable(task, x, 2 * (2 * task.n_inputs + 3) * (task.period or 0.0))
    mu, steps = task.constrain(actor(x), x), (_TRIAL_INPUT * scales.amplitude).diag()[own]
    free = replace(task, input_limits=None, safety_filter=None)
    trials = Trials(free, critic, actor, x, scales, task.period or 0.0)

    def under(change: Tensor) -> Tensor:
        """The Hamiltonian, for a change in units of `steps`."""
        return trials.hamiltonian(trials.run(mu - actor(x) + change @ steps))

    calm, units = trials.run(mu - actor(x)), torch.eye(len(steps)).to(x)
    slope = torch.stack([under(e) - under(-e) for e in units], -1) / 2
    e = uniform(stream(0, "curvature"), len(x), len(steps)).to(x)
    second = (under(e) + under(-e)) / 2 - trials.hamiltonian(calm)
    curvature = least_squares((e[:, :, None] * e[:, None]).flatten(1), second).view_as(units)
    best = task.constrain(mu - least_squares(curvature + curvature.T, slope.T).T @ steps, x)
    return _summary(task, critic, actor, calm, x, _largest(best - mu, task, actor, x), 0.0)


def _affordable(task: ProblemTask, x: Tensor, each: float) -> Tensor:
    """As many of the states as the budget covers, at `each` seconds."""
    task.budget.require((task.n_inputs**2 + 1) * each, "the verdict")
    order = torch.randperm(len(x), generator=stream(0, "held"))
    return x[order[: int(min(len(x), task.budget.left / each))]]


def _residual(task: ProblemTask, critic: nn.Module, actor: nn.Module, windows: Windows) -> Tensor:
    return task.equation.residual(critic, actor, windows, task.discount)


@torch.no_grad()
def from_samples(
    task: ProblemTask,
    critic: nn.Module,
    actor: nn.Module,
    sample: LogWindows,
    x: Tensor,
    *,
    noise: float,
    scatter: Tensor | None,
) -> tuple[Optimality, Tensor]:
    """At the states x, from the log alone. Also gives the standard deviation of the gain.

    `scatter` holds resampled changes of a linear actor's weights, (resamples, features, m).
    """

    def solve(correction: Correction) -> tuple[Tensor, Tensor]:
        instruments = (
            sample.instruments(*correction.model.bases()) if noise > NOISE_THRESHOLD else None
        )
        return step_and_scatter(*correction.linearise(sample.windows), sample.stretch, instruments)

    rich = Correction(
        task, critic, actor, min(_MOST_ON_LOG, sample.windows.size // _WINDOWS_FOR_A_WEIGHT)
    )
    step, varied = solve(rich)
    # Only what stands out from the noise counts as a systematic error. On a clean log, the
    # scatter is itself misfit, and excuses nothing.
    excused = _SIGNIFICANT * min(1.0, noise / _CLEAN)
    excess = rich.change(step, x).abs() - excused * rms(rich.change(varied, x), 0)
    estimate = _largest(excess.clamp_min(0), task, actor, x)

    basis: nn.Module
    if scatter is None:
        plain = Correction(task, critic, actor, 0)
        basis, scatter = plain.model.bases()[1], plain.model.actor_matrix(solve(plain)[1])
    else:
        basis = actor.get_submodule("basis")
    uncertainty = 2 * _largest(rms(basis(x) @ scatter, 0), task, actor, x)
    gain_std = rms(scatter.mT @ gain_at_origin(basis, task.origin), 0)
    held_out = sample.split()[1].windows
    return _summary(task, critic, actor, held_out, x, estimate, uncertainty), gain_std


def _largest(change: Tensor, task: ProblemTask, actor: nn.Module, x: Tensor) -> float:
    """Relative to the largest input of the policy, which may be 0 if inputs do nothing."""
    floor = torch.finfo(x.dtype).eps ** 0.5 * task.natural_input().max()
    return float(change.abs().max() / task.constrain(actor(x), x).abs().max().maximum(floor))


def _summary(
    task: ProblemTask,
    critic: nn.Module,
    actor: nn.Module,
    held_out: Windows,
    x: Tensor,
    estimate: float,
    uncertainty: float,
) -> Optimality:
    states = held_out.states
    error = _residual(task, critic, actor, held_out)
    mu = task.constrain(actor(states), states)
    cost = held_out.integrate(task.cost(states, mu))
    size, scale = rms(cost).clamp_min(tiny(x)), task.region.scale
    curvature = curvature_at_origin(critic, task.origin) * scale.outer(scale)
    values = torch.cat([critic(x), torch.linalg.eigvalsh(curvature.nan_to_num())])
    return Optimality(
        residual=float(rms(error) / size),
        policy_error=estimate,
        uncertainty=uncertainty,
        negativity=max(0.0, float(-values.min() / values.abs().max().clamp_min(tiny(x)))),
        # Under the policy, the discounted V changes by the residual less the cost.
        rising=float((error - cost > _RISE * size).double().mean()),
        by_state=torch.column_stack([states[:, 0], error / size])[:: 1 + len(error) // 2000],
    )
