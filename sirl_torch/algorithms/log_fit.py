"""Fitting networks that are linear in their weights to a log, with the window chosen from it.

No one window suits all logs. So several lengths are tried, and the one is kept whose policy varies
least when the log is resampled.

Noise in the regressors biases least squares, most of all on short windows. Instruments remove the
bias, and are used unless the log is free of noise or they cost too much variance.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass

from torch import Tensor

from sirl_torch._base.algebra import rms, tiny
from sirl_torch._base.progress import Iterate
from sirl_torch.algorithms.continuation import Continuation
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.sources.bootstrap import step_and_scatter
from sirl_torch.sources.log import Log, LogWindows

# A length of window is tried only if the log has this many such windows for each weight.
_WINDOWS_FOR_A_WEIGHT = 3
# The regressor of a fit, windows times weights, has at most this many entries.
_MOST_REGRESSOR_ENTRIES = 10_000_000
# Lengths are compared on at most this many rows of the log, and this many windows of them.
_TRIAL_ROWS = 30_000
_TRIAL_WINDOWS = 10_000
# A policy's spread is measured on this many of the log's states.
_SPREAD_STATES = 200

# A log with less noise than this is taken to have none.
_NO_NOISE = 1e-6
# On such a log, no further length is tried once the spread is below this.
_NEGLIGIBLE_SPREAD = 1e-4
# On a noisy log least squares is biased, so it is taken only if its spread is below this share of
# that with instruments.
_SPREAD_WORTH_A_BIAS = 0.2


@dataclass(frozen=True)
class Estimate:
    """Weights that were fitted to a log, and how well the log determines them.

    Attributes:
        root: The weights, with the discount that they belong to.
        length: The log's steps in each window.
        instrumented: Whether the fit used instruments, and not least squares.
        scatter: (resamples, n_weights): how the weights change when the log is resampled.
        spread: The policy's scatter over the data, relative to the policy. It is infinite where no
            root was found.
    """

    root: Iterate
    length: int
    instrumented: bool
    scatter: Tensor
    spread: float

    @property
    def is_solved(self) -> bool:
        return self.spread < math.inf


def fit_log(
    networks: ProblemActorCritic,
    log: Log,
    weights: Tensor,
    *,
    length: int | None,
    instruments: bool | None,
) -> Generator[Iterate, None, tuple[Estimate, LogWindows]]:
    """Choose the window and the estimator on a part of the log, and then fit the whole log.

    It yields the result of each length, and last the one that it keeps.

    Args:
        networks: Critic and actor, which are linear in their weights.
        log: The data.
        weights: (n_weights,): where continuation starts.
        length: The log's steps in each window. None tries several.
        instruments: Whether to use them. None tries both ways.

    Returns:
        The best estimate, and the whole log's windows of its length.
    """
    may_use_instruments = instruments is not False
    best = yield from _best_length(networks, log, weights, length, instrumented=may_use_instruments)

    if instruments is None:
        sample = _trial_sample(networks, log, best.length)
        plain = _estimate(networks, sample, best.root.weights, instrumented=False, nearby=True)
        share_to_beat = 1 if log.noise < _NO_NOISE else _SPREAD_WORTH_A_BIAS
        if plain.spread < share_to_beat * best.spread:
            best = plain

    whole_log = log.sample(best.length, most=_most_windows(networks))
    trials_saw_a_part = len(log.data) > _TRIAL_WINDOWS
    if best.is_solved and trials_saw_a_part:
        best = _estimate(
            networks, whole_log, best.root.weights, instrumented=best.instrumented, nearby=True
        )
    yield best.root
    return best, whole_log


def _best_length(
    networks: ProblemActorCritic,
    log: Log,
    weights: Tensor,
    length: int | None,
    *,
    instrumented: bool,
) -> Generator[Iterate, None, Estimate]:
    """The estimate with the least spread, of one for each length. Each starts from the best yet."""
    lengths = _lengths_to_try(networks, log) if length is None else [length]
    estimates: list[Estimate] = []
    start = weights
    nearby = False
    for steps in lengths:
        sample = _trial_sample(networks, log, steps)
        latest = _estimate(networks, sample, start, instrumented=instrumented, nearby=nearby)
        estimates.append(latest)
        yield latest.root

        best = min(estimates, key=lambda estimate: estimate.spread)
        if best.is_solved:
            start = best.root.weights
            nearby = True
        if log.noise < _NO_NOISE and latest.spread < _NEGLIGIBLE_SPREAD:
            break
    return best


def _lengths_to_try(networks: ProblemActorCritic, log: Log) -> list[int]:
    """Lengths of window. Those near the one that the noise suggests solve most easily, and lead."""
    fewest_windows = _WINDOWS_FOR_A_WEIGHT * networks.n_weights
    lengths = log.lengths(fewest_windows)
    likely = log.length_for_noise(fewest_windows)
    return sorted(lengths, key=lambda length: max(length / likely, likely / length))


def _most_windows(networks: ProblemActorCritic) -> int:
    return _MOST_REGRESSOR_ENTRIES // networks.n_weights


def _trial_sample(networks: ProblemActorCritic, log: Log, length: int) -> LogWindows:
    """Windows of this length, on few enough rows that many fits can be compared."""
    most = min(_most_windows(networks), _TRIAL_WINDOWS)
    return log.sample(length, most=most, rows=_TRIAL_ROWS)


def _estimate(
    networks: ProblemActorCritic,
    sample: LogWindows,
    start: Tensor,
    *,
    instrumented: bool,
    nearby: bool,
) -> Estimate:
    """One fit to these windows, from the weights `start`, which may be `nearby` the root."""
    discount = networks.task.discount
    instruments = sample.instruments(*networks.bases()) if instrumented else None
    residual = networks.on(sample.windows)
    continuation = Continuation(residual, discount, instruments)
    iterates = continuation.from_nearby(start) if nearby else continuation.from_scratch(start)
    *_, root = iterates

    error, regressor = residual.linearise(root.weights, discount)
    _, scatter = step_and_scatter(error, regressor, sample.stretch, instruments)

    # The actor is linear in its weights, so their scatter gives the policy's.
    x = sample.thinned(_SPREAD_STATES).earlier
    # Each input counts by its cost, so that its unit does not choose the window.
    input_sizes = networks.task.natural_input()
    policy_size = rms(networks.policy(root.weights, x) / input_sizes).clamp_min(tiny(x))
    spread = float(rms(networks.policy(scatter, x[None]) / input_sizes) / policy_size)
    if root.discount != discount or math.isnan(spread):
        spread = math.inf
    return Estimate(root, sample.length, instrumented, scatter, spread)
