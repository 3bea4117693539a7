"""A controller tried on models of a log that assume less than its learner did."""

import itertools
import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import torch

from sirl_torch.checks.stability import Stability, on_the_axis
from sirl_torch.control.linear.design import (
    SAME_PERIOD,
    Design,
    continuous_generator,
    output_feedback,
    over_period,
    state_feedback,
)
from sirl_torch.control.linear.loop import LinearLoop, Margins
from sirl_torch.control.linear.memory import LinearMemory
from sirl_torch.control.linear.predictor import Predictor
from sirl_torch.control.linear.riccati import LQWeights, growth_rate, lyapunov, solve_riccati
from sirl_torch.identification.linear.autoregression import Autoregression
from sirl_torch.identification.linear.log_models import LogModels
from sirl_torch.identification.linear.rates import DerivativeFit
from sirl_torch.identification.linear.series import spread

_MODELS, _WIDENING = 60, 1.5  # for each autoregression; the widest is then 3 deviations out
_ENOUGH_FAILURES = 15  # after which more models would not change the verdict
_HELD_OUT = 0.25  # of the log, for the figure of predictions
_FEW = 0.1  # of the models: if fewer decay, the loop is unstable and not merely in doubt
# Decay rates, times the log's length: one that might as well be zero, one at which least squares
# may be seeing a random walk, and the most by which it then errs.
_NO_DECAY, _SLOW_DECAY, _WALK_BIAS = 0.01, 30.0, 2.0
_WOULD_SHOW = math.log(100)  # growth over an unbroken stretch, which noise would have set off
_SAME_POLE = 0.05  # relative: a pole that feedback has left alone


@dataclass(frozen=True, kw_only=True)
class LogTests:
    """None stands for what does not apply, or could not be measured."""

    period: float  # of the log
    of_states: bool
    lags: int
    delay: int  # whole samples before the slowest input acts
    stable_share: float  # of the models that the log allows
    hidden_state: float | None = None  # the share of a state's motion that only the past predicts
    nonlinear: bool = False
    idle: tuple[int, ...] = ()  # outputs that show nothing but noise
    sampling_error: float | None = None  # of a continuous-time gain, from the coarse samples
    excess_cost: float | None = None  # over that of the best controller for the model
    steady_offset: float | None = None  # from the set point, in standard deviations of the log
    margins: Margins | None = None
    curves: dict[str, torch.Tensor] = field(default_factory=dict)

    def measures(self) -> dict[str, Any]:
        plain = {k: v for k, v in vars(self).items() if k not in ("curves", "margins", "idle")}
        plain["log_period"], plain["curved"] = plain.pop("period"), plain.pop("nonlinear")
        return plain | (asdict(self.margins) if self.margins else {})


def try_on_log(
    models: LogModels,
    weights: LQWeights,
    gain: np.ndarray,
    memory: LinearMemory | None = None,
    period: float | None = None,
) -> tuple[Stability, LogTests]:
    """A continuous-time law, with no `period`, is held for the log's."""
    ratio = (period or models.period) / models.period
    # A period between two multiples of the log's must pass at both.
    holds = sorted(
        {max(1, math.floor(ratio + SAME_PERIOD)), max(1, math.ceil(ratio - SAME_PERIOD))}
    )
    random, long, rates = np.random.default_rng(0), models.autoregression, models.derivative_fit
    loop = LinearLoop(long.predictor().held(holds[-1]), gain, memory)
    # The others have more coefficients than the log needs, which widens them already.
    groups = [
        [own.predictor(), *own.plausible(_MODELS, _WIDENING if own is long else 1.0, random)]
        for own in models.autoregressions
    ]
    growths, seconds = np.zeros(0), len(models.series) * models.period
    for drawn in zip(*groups, strict=True):
        found = []
        for model, hold in itertools.product(drawn, holds):
            growth = LinearLoop(model.held(hold), gain, memory).growth
            if growth < 0 or not _is_refuted(model, growth, models):
                found.append(growth)
        growths = np.r_[growths, found]
        if (growths > 0).sum() >= _ENOUGH_FAILURES:
            break
    resolution = _NO_DECAY / seconds
    if abs(loop.growth) < _SLOW_DECAY / seconds:
        resolution += min(float(growths.std()), _WALK_BIAS / seconds)
    share = float((growths < -resolution).mean())
    stability = _stability(loop.growth, share, resolution, held=period is None)
    tests = LogTests(
        period=models.period,
        of_states=models.whole_state,
        lags=long.lags,
        delay=int(long.delays().max()),
        stable_share=share,
        hidden_state=None if rates is None else float(rates.hidden.max()),
        nonlinear=models.nonlinear,
        idle=tuple(np.flatnonzero(models.idle).tolist()),
        curves=_prediction(long, 20),
    )
    if rates is not None and period is None:
        tests = replace(tests, sampling_error=_sampling_error(models, rates, weights))
    if loop.growth >= -_NO_DECAY / seconds:
        return stability, tests
    size, response = spread(models.series.y), loop.response_time(weights)
    return stability, replace(
        tests,
        steady_offset=float(np.abs(loop.rest()[0] / size).max()),
        margins=loop.margins(),
        curves=_prediction(long, response * holds[-1]) | _responses(loop, weights, size, response),
    )


def _is_refuted(model: Predictor, growth: float, models: LogModels) -> bool:
    """Whether a drawn model is unstable by itself, in a way that the log would have shown.

    The draws are normal in the coefficients, so they scatter a slow pole, such as that of a
    drifting load, across the axis. But a mode that grows needs feedback to keep it in the log's
    range. `growth` is that of the model under our controller.
    """
    longest = float(models.series.age.max()) * models.period
    own, fitted = (
        growth_rate(m.A, models.period) * longest
        for m in (model, models.autoregression.predictor())
    )
    if fitted >= 0 or own <= 0:
        return False
    if not models.has_feedback:
        return own > _WOULD_SHOW or fitted < -_SLOW_DECAY
    # No feedback could have held a mode that ours leaves alone.
    return growth * longest > _WOULD_SHOW and abs(own / (growth * longest) - 1) < _SAME_POLE


def _stability(growth: float, share: float, resolution: float, *, held: bool) -> Stability:
    if share == 1:
        return Stability(True, growth)
    if abs(growth) <= resolution and share < _FEW:
        return on_the_axis(growth)
    how = "held at the log's period, " * held
    if growth > 0 and share < _FEW:
        reason = f"{how}on a model of the log the closed loop has a pole at {growth:+.3g}"
        return Stability(False, growth, reason)
    return Stability(
        None,
        growth,
        f"the log cannot settle stability: {how}the loop decays on only "
        f"{math.floor(100 * share)} % of the models that fit it",
    )


def excess_of_output_feedback(
    models: LogModels, weights: LQWeights, design: Design, samples: int, *, tracks: bool
) -> float:
    """Over long models that the log allows, each against its own LQG controller.

    The noise's share is twice the mean of a few, and the share of a wrong trim the worst of many.
    """
    random, ratios, least = np.random.default_rng(0), [], math.inf
    for plausible in models.autoregression.plausible(4, 1.0, random):
        try:
            model = models.kalman_predictor(plausible, samples)
            best = output_feedback(model, weights)
        except ValueError:
            return math.inf
        least = LinearLoop(model, best.K, best.memory).noise_cost(weights)
        ratios.append(
            _excess(LinearLoop(model, design.K, design.memory).noise_cost(weights), least)
        )
    if tracks or max(ratios) == math.inf:
        return 2 * float(np.mean(ratios))
    offsets = [
        LinearLoop(model.held(samples), design.K, design.memory).offset_cost(weights)
        for model in models.autoregression.plausible(_MODELS, 1.2, random)
    ]
    return float(2 * np.mean(ratios) + max(offsets) / least)


def excess_of_state_feedback(
    models: LogModels, weights: LQWeights, gain: np.ndarray, period: float
) -> float:
    """Held for `period`: the worst over some models that the log allows.

    The starts are the log's states, or those that a jolt at the inputs leaves.
    """
    rates, random, found = models.derivative_fit, np.random.default_rng(0), []
    if rates is None:
        return math.inf
    for _ in range(12):
        try:
            model = rates.plausible(random).sampled(models.period)
            slow, stage = over_period(model, weights, period)
            best = state_feedback(model, weights, period)
        except ValueError:
            return math.inf
        closed = (slow.A - slow.B @ gain) * math.exp(-weights.discount * period / 2)
        if growth_rate(closed, period) >= 0:
            return math.inf
        inputs = np.r_[np.eye(model.order), -gain]
        value = lyapunov(closed.T, inputs.T @ stage @ inputs)
        for x in (np.diag(spread(models.series.y)), model.B * spread(models.series.u)):
            found.append(_excess(np.trace(x.T @ value @ x), np.trace(x.T @ best.P @ x)))
    return max(found)


def _excess(cost: float, least: float) -> float:
    return max(0.0, float(cost / least - 1)) if 0 < least < math.inf else math.inf


def _sampling_error(models: LogModels, rates: DerivativeFit, weights: LQWeights) -> float:
    """The fit solves the trapezoid model of the samples. How far is the true plant's gain?"""
    n, size, gains = len(rates.slopes), spread(models.series.y), []
    try:
        for slopes in (rates.slopes[:, 1:], continuous_generator(rates.sampled(models.period))[:n]):
            A, B = slopes[:, :n] - weights.discount / 2 * np.eye(n), slopes[:, n:]
            gains.append(solve_riccati(A, B, weights.rate)[1] * size)
    except ValueError:  # no gain to compare; the rule's error on the fastest mode stands in
        return (
            float(models.period * np.abs(np.linalg.eigvals(rates.slopes[:, 1 : n + 1])).max()) ** 2
        )
    return float(np.linalg.norm(gains[0] - gains[1]) / (np.linalg.norm(gains[1]) + 1e-300))


def _prediction(long: Autoregression, horizon: float) -> dict[str, torch.Tensor]:
    """The log's last part, predicted from `horizon` samples before by a model of the rest."""
    series = long.series
    known = np.arange(round((1 - _HELD_OUT) * len(series)))
    if (long.rows < len(known)).sum() <= len(long.size):
        return {}
    model: Predictor = Autoregression(series.select(known), long.lags).predictor()
    part = series.select(np.arange(len(known) - long.lags, len(series))[: 2000 + long.lags])
    ahead = int(np.clip(min(horizon, np.median(part.age) / 2), 1, 200))
    x, driven = np.zeros((len(part), model.order)), part.u @ model.B.T + model.drift
    for k in np.flatnonzero(~part.first):
        error = part.y[k - 1] - model.C @ x[k - 1]
        x[k] = model.A @ x[k - 1] + model.K @ error + driven[k - 1]
    with np.errstate(all="ignore"):
        for _ in range(ahead - 1):
            x = np.roll(x @ model.A.T + driven, 1, 0)
    predicted = np.where(part.age[:, None] >= long.lags + ahead - 1, x @ model.C.T, np.nan)
    curves = {
        "time": series.period * np.arange(len(part) - long.lags),
        "measured": part.y[long.lags :],
        "predicted": predicted[long.lags :],
        "horizon": ahead * series.period,
    }
    return {f"prediction/{name}": torch.tensor(np.array(v)) for name, v in curves.items()}


def _responses(
    loop: LinearLoop, weights: LQWeights, size: np.ndarray, response: float
) -> dict[str, torch.Tensor]:
    samples = int(np.clip(8 * response, 50, 5000))
    target, y, u = loop.step(weights, size, samples)
    frequencies, sensitivity = loop.sensitivity
    gain = 1 / sensitivity - 1
    curves = {
        "step/time": loop.model.period * np.arange(samples),
        "step/target": target,
        "step/outputs": y,
        "step/inputs": u,
        "loop/frequency": frequencies,
        "loop/gain": np.abs(gain),
        "loop/phase": np.degrees(np.unwrap(np.angle(gain), axis=0)),
    }
    return {name: torch.tensor(values) for name, values in curves.items()}
