"""The test of optimality for the paper's problem: on a plant, and on a log.

Both estimate the policy's error by one Gauss-Newton step in a polynomial `Correction`.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from sirl_torch._base.algebra import least_squares, rms, tiny
from sirl_torch._base.derivatives import gain_at_origin
from sirl_torch._base.randomness import stream, uniform
from sirl_torch.checks.correction import Correction, correction_size, is_too_large_to_correct
from sirl_torch.checks.optimality import (
    Optimality,
    OptimalityTest,
    optimality_on,
    policy_size,
    relative_to_policy,
)
from sirl_torch.core.exploration import Exploration, Signal
from sirl_torch.core.windows import Windows, join
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.bootstrap import step_and_scatter
from sirl_torch.sources.collection import exact_window, simulate
from sirl_torch.sources.log import NOISE_THRESHOLD, LogWindows
from sirl_torch.sources.probe import probe
from sirl_torch.sources.windows import collected_windows

# On a plant.


class CorrectionTest(OptimalityTest):
    """The test for the paper's problem, from two fresh windows at each state.

    One runs under the policy, and one under the policy plus exploration. The estimate is the larger
    of two: that of a polynomial correction, and that of each state's pair of windows alone.
    """

    @torch.no_grad()
    def measure(
        self, task: ProblemTask, critic: nn.Module, actor: nn.Module, x: Tensor | None = None
    ) -> Optimality:
        # States along a few paths are too thin a set to determine a correction.
        can_correct = x is None and not is_too_large_to_correct(task)
        x = self._points(task, x)
        unexplored, explored = _pairs_of_windows(task, actor, x)
        both = join([unexplored, explored])

        if can_correct:
            correction = Correction(task, critic, actor, self.correction_weights)
            residual, regressor = correction.linearise(both)
            # Under a high gain some corrections barely show, and would turn rounding into an error.
            cutoff = torch.finfo(x.dtype).eps ** 0.6
            step = -least_squares(regressor, residual, cutoff=cutoff)
            policy_error = relative_to_policy(correction.input_change(step, x), task, actor, x)
        else:
            residual = task.equation.residual(critic, actor, both, task.discount)
            policy_error = 0.0

        # A window that escapes is dropped, and the two sets then no longer pair up.
        if unexplored.size == explored.size == len(x):
            gaps = _gaps_to_greedy_input(task, actor, explored, residual)
            largest_gap = float(gaps.abs().max())
            policy_error = max(policy_error, largest_gap / policy_size(task, actor, x))
        return optimality_on(unexplored, task, critic, actor, x, policy_error=policy_error)


class _FullSteps(Exploration):
    """Each input at its full amplitude, with a random sign for each plant."""

    def draw(self, plants: int, n_inputs: int, window: float, seed: int) -> Signal:
        signs = uniform(stream(seed, "signs"), plants, n_inputs).sign()
        return lambda starts, offsets: signs.expand(len(starts), len(offsets), -1, -1)


def _pairs_of_windows(task: ProblemTask, actor: nn.Module, x: Tensor) -> tuple[Windows, Windows]:
    """A window from each of the states x with no exploration, and one with."""
    scales = probe(task, actor)
    # The two sets together take at most half of the budget.
    window = min(exact_window(scales), task.budget.left / (4 * len(x)))

    def windows_under(exploration: Exploration) -> Windows:
        return collected_windows(simulate(task, x, actor, exploration, scales, window=window))

    unexplored = windows_under(_FullSteps(amplitude=0.0))
    explored = windows_under(_FullSteps(amplitude=None))
    return unexplored, explored


def _gaps_to_greedy_input(
    task: ProblemTask, actor: nn.Module, explored: Windows, residual: Tensor
) -> Tensor:
    """At each of N states, about how far the policy is from the critic's greedy input: (N,).

    An exploration e changes the residual by the integral of 2 (mu - greedy)'R e. That shows errors
    which no polynomial of low degree would. `residual`, (2 N,), has the unexplored windows first.
    The gaps are in units of the task's natural inputs.
    """
    without_exploration, with_exploration = residual.chunk(2)
    mu = task.constrain(actor(explored.states), explored.states)
    slope = 2 * (explored.inputs - mu) @ task.cost.R
    sensitivity = (slope * task.natural_input()).abs().sum(-1)
    largest_sensitivity = explored.integrate(sensitivity).max().clamp_min(tiny(residual))
    return (with_exploration - without_exploration) / largest_sensitivity


# On a log.

# A correction has at most this many weights, since more would cost more than the fit did.
_MOST_WEIGHTS_ON_LOG = 60
# It also has this many windows for each weight, so that it does not fit the noise.
_WINDOWS_PER_WEIGHT = 20
# An error must exceed this many standard deviations, since the largest of many is taken.
_SIGNIFICANT_DEVIATIONS = 3.5
# Below this noise, as a share of the states, the scatter of a log's estimates is mostly misfit.
_CLEAN_LOG = 1e-3
# The policy is tested again within this share of the log's extent, if the windows there come from
# enough stretches to show their scatter.
_NEAR_PART = 0.25
_FEWEST_STRETCHES = 8


class LogOptimality(NamedTuple):
    """What a log shows of the networks, and the standard deviation of their gain, (m, n)."""

    optimality: Optimality
    gain_std: Tensor


@torch.no_grad()
def optimality_on_log(
    task: ProblemTask,
    critic: nn.Module,
    actor: nn.Module,
    sample: LogWindows,
    x: Tensor,
    *,
    noise: float,
    scatter: Tensor | None,
) -> LogOptimality:
    """How far the networks are from the optimum, from a log alone.

    Args:
        task: The problem that the networks should solve.
        critic: On deviations.
        actor: Likewise.
        sample: The log's windows.
        x: (N, n): the deviations at which the policy's error is measured.
        noise: The log's, as a share of its states.
        scatter: (resamples, features, m): how the weights of an actor that is linear in them change
            when the log is resampled. With None, those of a linear correction stand in.
    """
    policy_error = max(
        _systematic_error(task, critic, actor, sample, x, noise),
        _error_near_set_point(task, critic, actor, sample, x, noise),
    )

    basis: nn.Module
    if scatter is None:
        linear = Correction(task, critic, actor, most_weights=0)
        _, resampled_steps = _step_and_scatter(linear, sample, noise)
        _, basis = linear.polynomials.bases()
        scatter = linear.polynomials.actor_matrix(resampled_steps)
    else:
        basis = actor.get_submodule("basis")
    policy_std = rms(basis(x) @ scatter, 0)
    uncertainty = 2 * relative_to_policy(policy_std, task, actor, x)
    gain_std = rms(scatter.mT @ gain_at_origin(basis, task.origin), 0)

    _, held_out = sample.split()
    optimality = optimality_on(
        held_out.windows, task, critic, actor, x, policy_error=policy_error, uncertainty=uncertainty
    )
    return LogOptimality(optimality, gain_std)


def _systematic_error(
    task: ProblemTask,
    critic: nn.Module,
    actor: nn.Module,
    sample: LogWindows,
    x: Tensor,
    noise: float,
) -> float:
    """The policy's relative error by a correction, as far as it stands out from the log's noise."""
    most_weights = min(_MOST_WEIGHTS_ON_LOG, sample.windows.size // _WINDOWS_PER_WEIGHT)
    correction = Correction(task, critic, actor, most_weights)
    step, resampled_steps = _step_and_scatter(correction, sample, noise)
    error = correction.input_change(step, x).abs()
    error_std = rms(correction.input_change(resampled_steps, x), 0)

    # On a clean log the scatter is itself misfit, and it excuses nothing.
    excused_deviations = _SIGNIFICANT_DEVIATIONS * min(1.0, noise / _CLEAN_LOG)
    excess = (error - excused_deviations * error_std).clamp_min(0)
    return relative_to_policy(excess, task, actor, x)


def _error_near_set_point(
    task: ProblemTask,
    critic: nn.Module,
    actor: nn.Module,
    sample: LogWindows,
    x: Tensor,
    noise: float,
) -> float:
    """The same from the windows near the set point alone, and relative to the policy there.

    It is zero if the log has too few such windows to show an error.
    """
    extent = x.abs().amax(0).clamp_min(tiny(x))
    distances = (sample.windows.states / extent).abs().amax((1, 2))
    near = sample.select(distances <= _NEAR_PART)
    n_weights = correction_size(task, most_weights=0)
    has_enough_windows = near.windows.size >= _WINDOWS_PER_WEIGHT * n_weights
    if not has_enough_windows or len(near.stretch.unique()) < _FEWEST_STRETCHES:
        return 0.0
    # The noise is the same everywhere, so it is a larger share of these states.
    states = near.thinned(len(x)).windows.states[:, 0]
    return _systematic_error(task, critic, actor, near, states, noise / _NEAR_PART)


def _step_and_scatter(
    correction: Correction, sample: LogWindows, noise: float
) -> tuple[Tensor, Tensor]:
    """The correction's step, (p,), and how resampling the log changes it, (resamples, p)."""
    instruments = None
    if noise > NOISE_THRESHOLD:
        instruments = sample.instruments(*correction.polynomials.bases())
    residual, regressor = correction.linearise(sample.windows)
    return step_and_scatter(residual, regressor, sample.stretch, instruments)
