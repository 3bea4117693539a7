"""How far learned networks are from solving the problem, judged without knowing the optimum.

One Gauss-Newton step on the residual, in a polynomial correction that is added to the networks,
estimates the policy's error whatever the networks are.
"""

import copy
import math
from dataclasses import astuple, dataclass, replace

import torch
from torch import Tensor, nn

from sirl_torch._base.algebra import least_squares, rms, tiny
from sirl_torch._base.derivatives import curvature_at_origin, gain_at_origin
from sirl_torch._base.errors import InputError
from sirl_torch._base.randomness import stream, uniform
from sirl_torch._batch.bootstrap import step_and_scatter
from sirl_torch._batch.superposition import LARGE
from sirl_torch._bellman.equation import policy_integral, residual
from sirl_torch._bellman.linearised import LinearResidual
from sirl_torch._bellman.model import Model
from sirl_torch._bellman.windows import Windows, collected_windows, join
from sirl_torch._networks.bases import Polynomial
from sirl_torch._networks.combinators import Composed
from sirl_torch._networks.generic_bases import Periodic
from sirl_torch._networks.linear import Actor, Critic
from sirl_torch._networks.players import Selected, members
from sirl_torch._problems.problem import Problem
from sirl_torch._simulation.collection import exact_window, simulate
from sirl_torch._simulation.exploration import Exploration, Signal
from sirl_torch._simulation.greedy import RESOLUTION, Trials
from sirl_torch._simulation.probe import Scales, probe
from sirl_torch._sources.log import Sample

_SAMPLES_AT_ONCE = 50_000


@dataclass(frozen=True)
class Optimality:
    residual: float  # on held-out windows, relative to the cost
    policy_error: float  # estimated, relative to the largest input
    uncertainty: float  # two standard deviations of the policy, likewise; 0 with a simulator
    negativity: float  # the critic's lowest value, relative to its largest
    rising: float  # the share of held-out windows on which the policy raises V
    value_gap: float = 0.0  # between V and the measured cost of rollouts, relative to that cost
    seconds: float = 0.0  # of plant time, that measuring this took


class _Correction:
    """Polynomials added to critic and actor, of the highest degree within `most` weights."""

    def __init__(self, problem: Problem, critic: nn.Module, actor: nn.Module, most: int) -> None:
        self.problem, self.critic, self.actor = problem, critic, actor
        coordinates = Periodic(problem.region)
        n, m = coordinates.n_features, problem.n_inputs
        fitting = [
            d for d in (3, 4, 6) if math.comb(n + d, d) + m * math.comb(n + d - 1, n) <= most
        ]
        degree = max(fitting, default=2)
        self.model = Model(
            problem,
            Critic(Composed(Polynomial(n, degree, min_degree=2), coordinates)),
            Actor(Composed(Polynomial(n, degree - 1), coordinates), m),
        ).to(problem.like)

    def linearise(self, windows: Windows) -> tuple[Tensor, Tensor]:
        rows = max(1, _SAMPLES_AT_ONCE // windows.quadrature.shape[1])
        parts = [self._linearise(part) for part in windows.split(rows)]
        return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])

    def _linearise(self, windows: Windows) -> tuple[Tensor, Tensor]:
        problem, linear = self.problem, LinearResidual(self.model, windows)
        _, slope = policy_integral(problem, windows, linear.rest, self.actor(windows.states))
        error = residual(problem, self.critic, self.actor, windows, problem.discount)
        return error, linear.regressor(problem.discount, slope)

    def change(self, step: Tensor, x: Tensor) -> Tensor:
        """What a step, or each of several, does to the applied input at x."""
        nu, clip = self.actor(x), self.problem.clip
        return clip(nu + self.model.policy(step, x), x) - clip(nu, x)


class _FullSteps(Exploration):
    """Each input at its full amplitude, with a random sign for each plant."""

    def draw(self, plants: int, n_inputs: int, window: float, seed: int) -> Signal:
        signs = uniform(stream(seed, "signs"), plants, n_inputs).sign()
        return lambda starts, offsets: signs.expand(len(starts), len(offsets), -1, -1)


@torch.no_grad()
def on_plant(
    problem: Problem, critic: nn.Module, actor: nn.Module, budget: float, x: Tensor | None = None
) -> Optimality:
    """From fresh windows at x, or over the region: each once with exploration, once without."""
    if problem.n_players > 1:
        return _of_players(problem, critic, actor, budget, x)
    # With many states, even a quadratic correction is too large, and single states must tell.
    region, small = problem.region, math.comb(problem.n_states + 1, 2) <= LARGE
    correction = _Correction(problem, critic, actor, 90) if small else None
    size = 5 * problem.n_states if correction is None else max(150, correction.model.n_weights)
    over_region = x is None
    if x is None:
        x = torch.cat([region.points(size // 2), region.sample(size, stream(0, "held out"))])
    x, scales = problem.admissible(x), probe(problem, actor)
    if problem.curved:
        return _searched(problem, critic, actor, x, scales, budget)
    if problem.period is not None:
        each = (2 * problem.n_inputs + 3) * problem.period
        x = x[
            torch.randperm(len(x), generator=stream(0, "held"))[
                : int(min(len(x), budget / each / 2))
            ]
        ]
        if len(x) <= problem.n_inputs**2:
            return Optimality(*[math.inf] * 5)
        return replace(_held_on_plant(problem, critic, actor, x, scales), seconds=each * len(x))
    window = min(exact_window(scales), budget / (4 * len(x)))
    calm, explored = (
        collected_windows(
            simulate(problem, x, actor, _FullSteps(amplitude=amplitude), scales, window=window)
        )
        for amplitude in (0.0, None)
    )
    both, estimate = join([calm, explored]), 0.0
    if correction is None or not over_region:  # paths are too thin a set to pin a correction
        error = residual(problem, critic, actor, both, problem.discount)
    else:
        error, regressor = correction.linearise(both)
        # Under a high gain some corrections barely show, and would turn rounding into an error.
        step = -least_squares(regressor, error, cutoff=torch.finfo(x.dtype).eps ** 0.6)
        estimate = _largest(correction.change(step, x), problem, actor, x)
    if calm.size == explored.size == len(x):
        # Exploration e changes the residual by 2 (mu - greedy)'R e, which shows state by state
        # what no polynomial correction of low degree would.
        plain, changed = error.chunk(2)
        mu = problem.clip(actor(explored.states), explored.states)
        push = (2 * (explored.inputs - mu) @ problem.cost.R).abs().sum(-1)
        gap = (changed - plain) / explored.integrate(push).max().clamp_min(tiny(x))
        estimate = max(estimate, _largest(gap, problem, actor, x))
    found = _summary(problem, critic, actor, calm, x, estimate, 0.0)
    return replace(found, seconds=2 * len(x) * window)


def _of_players(
    problem: Problem, critic: nn.Module, actor: nn.Module, budget: float, x: Tensor | None
) -> Optimality:
    """The worst over the players, each of whom must be at its best reply to the others."""
    found = []
    for player, own in enumerate(members(critic)):
        faced, inputs = problem.faced_by(player, actor)
        share = budget / problem.n_players
        found.append(astuple(on_plant(faced, own, Selected(actor, inputs.tolist()), share, x)))
    measures = torch.tensor(found, dtype=torch.float64)
    return replace(Optimality(*measures.amax(0).tolist()), seconds=float(measures[:, -1].sum()))


def _searched(
    problem: Problem, critic: nn.Module, actor: nn.Module, x: Tensor, scales: Scales, budget: float
) -> Optimality:
    """State by state: the input that trials find best by the critic, against the actor's."""
    window = min(exact_window(scales), budget / (2 * len(x) * Trials.count(problem.n_inputs)))
    trials = Trials(problem, critic, actor, x, scales, window)
    size = problem.natural_input().minimum(scales.amplitude).expand(len(x), -1)
    estimate = max(RESOLUTION, _largest(trials.greedy(size), problem, actor, x))
    calm = trials.run(0 * size)._replace(input_curvature=0 * x[:, 0])
    return replace(_summary(problem, critic, actor, calm, x, estimate, 0.0), seconds=trials.seconds)


def _held_on_plant(
    problem: Problem, critic: nn.Module, actor: nn.Module, x: Tensor, scales: Scales
) -> Optimality:
    """State by state: the held input that is best by the critic, against the actor's."""
    mu, m, free = problem.clip(actor(x)), problem.n_inputs, copy.copy(problem)
    free.input_limits, size = None, 0.1 * scales.amplitude

    def under(change: Tensor) -> tuple[Tensor, Windows]:
        data = simulate(free, x, lambda _: mu + change, _FullSteps(amplitude=0), scales)
        windows = collected_windows(data)
        if windows.size < len(x):
            raise InputError("period", "the state escapes within one period; shorten it")
        return residual(problem, critic, actor, windows, problem.discount), windows

    plain, calm = under(0 * size)
    slope = torch.stack([under(e)[0] - under(-e)[0] for e in size.diag()], -1) / (2 * size)
    e = size * uniform(stream(0, "curvature"), len(x), m).to(x)
    bends = (under(e)[0] + under(-e)[0]) / 2 - plain
    curvature = least_squares((e[:, :, None] * e[:, None]).flatten(1), bends).view(m, m)
    best = problem.clip(mu - least_squares(curvature + curvature.T, slope.T).T)
    return _summary(problem, critic, actor, calm, x, _largest(best - mu, problem, actor, x), 0.0)


@torch.no_grad()
def on_log(
    problem: Problem,
    critic: nn.Module,
    actor: nn.Module,
    sample: Sample,
    x: Tensor,
    *,
    noise: float,
    scatter: Tensor | None,
) -> tuple[Optimality, Tensor]:
    """At the states x, from the log alone. Also gives the standard deviation of the gain.

    `scatter` holds resampled changes of a linear actor's weights, (resamples, features, m).
    """

    def solve(correction: _Correction) -> tuple[Tensor, Tensor]:
        instruments = sample.instruments(*correction.model.bases()) if noise > 1e-4 else None
        return step_and_scatter(*correction.linearise(sample.windows), sample.stretch, instruments)

    rich = _Correction(problem, critic, actor, min(60, sample.windows.size // 20))
    step, varied = solve(rich)
    # Only what stands out from the noise counts as a systematic error. On a clean log, the
    # scatter is itself misfit, and excuses nothing.
    excused = 3.5 * min(1.0, noise / 1e-3)
    excess = rich.change(step, x).abs() - excused * rms(rich.change(varied, x), 0)
    estimate = _largest(excess.clamp_min(0), problem, actor, x)

    basis: nn.Module
    if scatter is None:
        plain = _Correction(problem, critic, actor, 0)
        basis, scatter = plain.model.bases()[1], plain.model.actor_matrix(solve(plain)[1])
    else:
        basis = actor.get_submodule("basis")
    uncertainty = 2 * _largest(rms(basis(x) @ scatter, 0), problem, actor, x)
    gain_std = rms(scatter.mT @ gain_at_origin(basis, problem.set_point), 0)
    held_out = sample.split()[1].windows
    return _summary(problem, critic, actor, held_out, x, estimate, uncertainty), gain_std


def _largest(change: Tensor, problem: Problem, actor: nn.Module, x: Tensor) -> float:
    """Relative to the largest input of the policy, which may be 0 if inputs do nothing."""
    floor = torch.finfo(x.dtype).eps ** 0.5 * problem.natural_input().max()
    return float(change.abs().max() / problem.clip(actor(x)).abs().max().maximum(floor))


def _summary(
    problem: Problem,
    critic: nn.Module,
    actor: nn.Module,
    held_out: Windows,
    x: Tensor,
    estimate: float,
    uncertainty: float,
) -> Optimality:
    states = held_out.states
    error = residual(problem, critic, actor, held_out, problem.discount)
    cost = held_out.integrate(problem.cost(states, problem.clip(actor(states), states)))
    size, scale = rms(cost).clamp_min(tiny(x)), problem.region.scale
    curvature = curvature_at_origin(critic, problem.set_point) * scale.outer(scale)
    values = torch.cat([critic(x), torch.linalg.eigvalsh(curvature.nan_to_num())])
    return Optimality(
        residual=float(rms(error) / size),
        policy_error=estimate,
        uncertainty=uncertainty,
        negativity=max(0.0, float(-values.min() / values.abs().max().clamp_min(tiny(x)))),
        # Under the policy, the discounted V changes by the residual less the cost.
        rising=float((error - cost > 0.01 * size).double().mean()),
    )
