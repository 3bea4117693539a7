"""Fitting networks that are linear in their weights to a log, with the window chosen from it."""

from collections import deque
from collections.abc import Generator
from dataclasses import dataclass

from torch import Tensor

from sirl_torch._base.algebra import rms, tiny
from sirl_torch._base.progress import Iterate
from sirl_torch.algorithms.continuation import Continuation
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.sources.bootstrap import step_and_scatter
from sirl_torch.sources.log import Log, LogWindows

_TRIAL_ROWS = 30_000  # of the log, for comparing window lengths
_MOST_REGRESSORS = 10_000_000


@dataclass(frozen=True)
class Estimate:
    found: Iterate
    length: int
    instrumented: bool
    scatter: Tensor  # (resamples, n_weights)
    spread: float  # of the policy over the data, relative to the policy


def estimate(
    model: ProblemActorCritic,
    sample: LogWindows,
    instrumented: bool,
    start: Tensor,
    *,
    nearby: bool,
) -> Estimate:
    windows, discount = sample.windows, model.task.discount
    instruments = sample.instruments(*model.bases()) if instrumented else None
    residual = model.on(windows)
    path = Continuation(residual, discount, instruments)
    (found,) = deque((path.from_nearby if nearby else path.from_scratch)(start), maxlen=1)
    error, regressor = residual.linearise(found.weights, discount)
    _, scatter = step_and_scatter(error, regressor, sample.stretch, instruments)
    x = sample.thinned(200).earlier
    size = rms(model.policy(found.weights, x)).clamp_min(tiny(x))
    spread = float(rms(model.policy(scatter, x[None])) / size)
    solved = found.discount == discount and spread == spread
    return Estimate(found, sample.length, instrumented, scatter, spread if solved else float("inf"))


def fit_log(
    model: ProblemActorCritic,
    log: Log,
    weights: Tensor,
    *,
    length: int | None,
    instruments: bool | None,
) -> Generator[Iterate, None, tuple[Estimate, LogWindows]]:
    """Try each window length, keep the one that pins the policy best, and fit the whole log.

    Noise in the regressors biases least squares, most of all on short windows. Instruments remove
    the bias, and are used unless the log is free of noise or they cost too much variance.
    """
    size = model.n_weights
    lengths = log.lengths(3 * size) if length is None else [length]
    most = _MOST_REGRESSORS // size
    trials: list[Estimate] = []
    # The lengths near the one that the noise suggests solve most easily, and start the others.
    likely = length or log.length_for_noise(3 * size)
    for steps in sorted(lengths, key=lambda steps: max(steps / likely, likely / steps)):
        if log.noise < 1e-6 and trials and trials[-1].spread < 1e-4:
            break
        sample = log.sample(steps, most=min(most, 10_000), rows=_TRIAL_ROWS)
        best = min(trials, key=lambda trial: trial.spread, default=None)
        nearby = best is not None and best.spread < float("inf")
        start = best.found.weights if best is not None and nearby else weights
        trials.append(estimate(model, sample, instruments is not False, start, nearby=nearby))
        yield trials[-1].found
    best = min(trials, key=lambda trial: trial.spread)

    if instruments is None:
        sample = log.sample(best.length, most=min(most, 10_000), rows=_TRIAL_ROWS)
        plain = estimate(model, sample, False, best.found.weights, nearby=True)
        if plain.spread < best.spread * (1 if log.noise < 1e-6 else 0.2):
            best = plain
    whole = log.sample(best.length, most=most)
    if best.spread < float("inf") and len(log.data) > _TRIAL_ROWS / 3:
        best = estimate(model, whole, best.instrumented, best.found.weights, nearby=True)
    yield best.found
    return best, whole
