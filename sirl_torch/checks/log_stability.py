"""A controller tried on linear models of a log, which assume less than its learner did.

The models are autoregressions with many lags, so they hold any delay or hidden state that the log
shows. A log does not pin one model down. So many are drawn from those that it allows, and the loop
counts as stable only if it decays on all of them.
"""

import itertools
import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from torch import Tensor, nn

from sirl_torch._base.algebra import as_array
from sirl_torch._base.checks import count, positive
from sirl_torch._base.derivatives import gain_at_origin
from sirl_torch.checks.check import Check, Finding
from sirl_torch.checks.log_curves import prediction_curves, response_curves
from sirl_torch.checks.stability import Stability, on_the_axis
from sirl_torch.control.controller import Controller
from sirl_torch.control.linear.design import (
    SAME_PERIOD,
    continuous_generator,
)
from sirl_torch.control.linear.loop import LinearLoop, Margins
from sirl_torch.control.linear.memory import LinearMemory
from sirl_torch.control.linear.predictor import Predictor
from sirl_torch.control.linear.riccati import LQWeights, growth_rate, solve_riccati
from sirl_torch.identification.linear.log_models import LogModels, models_of
from sirl_torch.identification.linear.rates import DerivativeFit
from sirl_torch.identification.linear.series import spread
from sirl_torch.nn.chart import Charted
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.log import Log
from sirl_torch.sources.source import Source

# After this many unstable loops, more models would not change the verdict.
_ENOUGH_FAILURES = 15
# If the loop decays on less than this share of the models, it is unstable, and not just uncertain.
_FEW_MODELS = 0.1

# The next three are decay rates times the log's length in seconds. The first might as well be zero.
_NO_DECAY = 0.01
# Below the second, least squares may be seeing a random walk, and then errs by up to the third.
_SLOW_DECAY = 30.0
_RANDOM_WALK_BIAS = 2.0
# Noise would have set off a mode that grows a hundredfold within one unbroken stretch of the log.
_VISIBLE_GROWTH = math.log(100)
# Feedback has left a pole alone if it has moved it by less than this share.
_SAME_POLE = 0.05
# A pole near the axis has no size to compare with, so there the share is of the log's resolution.
_UNMOVED = 0.25

# An unstable loop has no response time, so its figure predicts this many samples ahead.
_DEFAULT_HORIZON = 20


@dataclass(frozen=True, kw_only=True)
class LogTests:
    """What the models of a log show. None stands for what does not apply, or was not measured.

    Attributes:
        period: The log's, in seconds.
        lags: Of the main autoregression.
        stable_share: The share of the drawn models on which the loop decays.
        nonlinear: Whether the log shows that the plant is not linear.
        has_feedback: Whether it may have been recorded under feedback.
        idle: The outputs that show nothing but noise.
        sampling_error: The relative error that coarse samples cause in a continuous-time gain.
        excess_cost: The relative excess over the cost of the best controller for a model.
        margins: Those of the loop around the main model.
        curves: For the figures.
    """

    period: float
    lags: int
    stable_share: float
    nonlinear: bool = False
    has_feedback: bool = True
    idle: tuple[int, ...] = ()
    sampling_error: float | None = None
    excess_cost: float | None = None
    margins: Margins | None = None
    curves: dict[str, Tensor] = field(default_factory=dict)

    def measures(self) -> dict[str, Any]:
        """Its entries of `Result.evidence`."""
        measures = {
            "lags": self.lags,
            "stable_share": self.stable_share,
            "sampling_error": self.sampling_error,
            "excess_cost": self.excess_cost,
            "log_period": self.period,
            "curved": self.nonlinear,
        }
        if self.margins is not None:
            measures |= asdict(self.margins)
        return measures


class LogCheck(Check):
    """The verdict's test on a log: the loop must decay on every linear model that is drawn for it.

    Give one with other numbers in `checks=[...]`, as a further test. A loop that decays on hardly
    any model makes the run `not_stabilizing`, and one that fails on only some `under_excited`.

    Args:
        n_models: How many are drawn around each autoregression of the log.
        widening: The factor on their scatter around the main one. By default the furthest of them
            is about 3 standard deviations out. A model whose own instability the log would have
            shown is left out, so a very large factor leaves few, and tests less.

    Examples:
        >>> log = sirl.read_log("examples/motor_log.csv")
        >>> motor = sirl.Problem(None, sirl.QuadraticCost([1, 1, 1], [1]))
        >>> checked = sirl.fit(motor, log, checks=[sirl.LogCheck(n_models=100, widening=2)])
        >>> checked.evidence["LogCheck.stable_share"]
        1.0
    """

    def __init__(self, *, n_models: int = 60, widening: float = 1.5) -> None:
        self.n_models = count("n_models", n_models, least=2, most=100_000)
        self.widening = positive("widening", widening)

    def unsupported(self, task: ProblemTask) -> str | None:
        if task.plant is not None:
            return "with a plant, the controller is tested on that; use StabilityCheck"
        if task.n_disturbances:
            return "it takes a log with no disturbances; leave it out"
        return None

    def __call__(
        self, task: ProblemTask, controller: Controller, critic: nn.Module, source: Source
    ) -> Finding:
        if not isinstance(source, Log):
            return Finding(False, "this run has no log for LogCheck to test on", "leave it out")
        stability, tests = self.measure(
            models_of(source),
            source.task.lq_weights,
            gain_of_controller(controller, source.task),
            controller.maps,
            controller.period,
        )
        measures = {**stability.measures(), "stable_share": tests.stable_share}
        verdict = "under_excited" if stability.stable is None else "not_stabilizing"
        return Finding(
            bool(stability.stable), stability.reason, stability.advice, measures, verdict
        )

    def measure(
        self,
        models: LogModels,
        weights: LQWeights,
        gain: np.ndarray,
        memory: LinearMemory | None = None,
        period: float | None = None,
    ) -> tuple[Stability, LogTests]:
        """Whether u = -gain z stabilises the log's models, and what else they show.

        Args:
            models: Those of the log.
            weights: The quadratic cost.
            gain: (m, size of z), where z is the logged state or the memory's estimate.
            memory: The matrices of an observer or of integral action.
            period: The controller's. A continuous-time law has none, and is held for the log's.
        """
        holds = holds_of(models, period)
        longest_hold = max(holds)
        main = models.near_set_point
        loop = LinearLoop(main.predictor().held(longest_hold), gain, memory)

        seconds = len(models.series) * models.period
        growths = self._growths_on_drawn_models(models, gain, memory, holds)
        resolution = _resolution(loop.growth, growths, seconds)
        stable_share = float((growths < -resolution).mean())
        stability = _stability(loop, stable_share, resolution, _how_held(models, period))
        if stability.stable is False and _fails_only_by_lags(models, gain, memory, longest_hold):
            reason = (
                "the log cannot settle stability: its inputs are too smooth to show fast motions"
            )
            stability = Stability(None, loop.growth, reason)

        tests = _tests_of_the_log(models, stable_share)
        if models.derivative_fit is not None and period is None:
            sampling_error = _sampling_error(models, models.derivative_fit, weights)
            tests = replace(tests, sampling_error=sampling_error)
        if loop.growth >= -_NO_DECAY / seconds:
            return stability, replace(tests, curves=prediction_curves(main, _DEFAULT_HORIZON))

        # Only a loop that decays has margins and responses.
        output_sizes = spread(models.series.y)
        response_time = loop.response_time(weights)
        curves = prediction_curves(main, response_time * longest_hold)
        curves |= response_curves(loop, weights, output_sizes, response_time)
        return stability, replace(tests, margins=loop.margins(), curves=curves)

    def _growths_on_drawn_models(
        self, models: LogModels, gain: np.ndarray, memory: LinearMemory | None, holds: list[int]
    ) -> np.ndarray:
        """The growth rate of the loop on each model that the log allows, in 1/s."""
        random = np.random.default_rng(0)
        families = []
        for autoregression in models.autoregressions:
            # The others have more coefficients than the log needs, which widens them already.
            widening = self.widening if autoregression is models.near_set_point else 1.0
            drawn = autoregression.plausible(self.n_models, widening, random)
            families.append([autoregression.predictor(), *drawn])

        fitted = models.near_set_point.predictor()
        fitted_loops = {hold: LinearLoop(fitted.held(hold), gain, memory) for hold in holds}

        # The families take turns, so that each is heard before the test may stop.
        growths: list[float] = []
        for one_of_each in zip(*families, strict=True):
            for model, hold in itertools.product(one_of_each, holds):
                loop = LinearLoop(model.held(hold), gain, memory)
                if loop.growth >= 0 and _is_refuted(model, loop.growth, models):
                    continue
                if not _lasts_by_a_mode_of_the_draw(loop, fitted_loops[hold], models):
                    growths.append(loop.growth)
            if sum(growth > 0 for growth in growths) >= _ENOUGH_FAILURES:
                break
        return np.array(growths)


def try_on_log(
    models: LogModels,
    weights: LQWeights,
    gain: np.ndarray,
    memory: LinearMemory | None = None,
    period: float | None = None,
) -> tuple[Stability, LogTests]:
    """`LogCheck.measure` with the verdict's own numbers."""
    return LogCheck().measure(models, weights, gain, memory, period)


def gain_of_controller(controller: Controller, task: ProblemTask) -> np.ndarray:
    """The gain of the controller's actor, on the states or on the memory's estimate.

    It has a row for each input. Those of disturbances are zero.
    """
    actor = controller.network
    if isinstance(actor, Charted):
        # The log of an environment holds the state, and not the observation that it was read from.
        actor = actor.network
    size = task.n_states if controller.maps is None else len(controller.maps.view)
    origin = task.dtype_and_device.new_zeros(size)
    gain = as_array(gain_at_origin(actor, origin).nan_to_num())
    return np.pad(gain, ((0, task.n_inputs - len(gain)), (0, 0)))


def holds_of(models: LogModels, period: float | None) -> list[int]:
    """For how many of the log's samples an input is held.

    A period between two multiples of the log's must pass at both.
    """
    samples = 1.0 if period is None else period / models.period
    shorter = max(1, math.floor(samples + SAME_PERIOD))
    longer = max(1, math.ceil(samples - SAME_PERIOD))
    return sorted({shorter, longer})


def _fails_only_by_lags(
    models: LogModels, gain: np.ndarray, memory: LinearMemory | None, hold: int
) -> bool:
    """Whether the loop is stable on the model of dx/dt, and smooth inputs leave the lags open.

    At frequencies that the inputs do not hold, the response of a model with many lags is arbitrary.
    """
    fit = models.derivative_fit
    if fit is None or models.near_set_point.lags == 1 or not models.has_smooth_input:
        return False
    return LinearLoop(fit.sampled(models.period).held(hold), gain, memory).growth < 0


def _is_refuted(model: Predictor, loop_growth: float, models: LogModels) -> bool:
    """Whether a drawn model is unstable by itself, in a way that the log would have shown.

    The draws are normal in the coefficients, so they scatter a slow pole, such as that of a
    drifting load, across the axis. But a mode that grows needs feedback to keep it in the log's
    range. `loop_growth` is that of the model under the controller.
    """
    # Each of these is the logarithm of the growth over the longest unbroken stretch of the log.
    seconds = float(models.series.age.max()) * models.period
    of_drawn = growth_rate(model.A, models.period) * seconds
    of_fitted = growth_rate(models.near_set_point.predictor().A, models.period) * seconds
    of_loop = loop_growth * seconds

    if of_fitted >= 0 or of_drawn <= 0:
        return False
    if not models.has_feedback:
        return of_drawn > _VISIBLE_GROWTH or of_fitted < -_SLOW_DECAY
    # No feedback in the log could have held a mode that the controller leaves alone.
    return of_loop > _VISIBLE_GROWTH and abs(of_drawn / of_loop - 1) < _SAME_POLE


def _lasts_by_a_mode_of_the_draw(drawn: LinearLoop, fitted: LinearLoop, models: LogModels) -> bool:
    """Whether a loop fails to decay only by a mode that the draw has added to the plant.

    Spare lags give a model poles that its zeros cancel, and a draw may move one to the axis. No
    controller moves it back. Had the log held a mode that lasts, and that the controller leaves
    alone, least squares would have put a pole of the fitted loop within `_SLOW_DECAY` of it.
    """
    seconds = len(models.series) * models.period
    slowest_decay = (_NO_DECAY + _RANDOM_WALK_BIAS) / seconds
    if models.has_feedback or not -slowest_decay <= drawn.growth < math.inf:
        return False

    # Near the unit circle, a distance between poles times this is a rate times the log's length.
    n_periods = seconds / drawn.model.period

    def n_poles_near(pole: complex, A: np.ndarray, distance: float) -> int:
        return int((n_periods * np.abs(np.linalg.eigvals(A) - pole) < distance).sum())

    def is_added(pole: complex) -> bool:
        is_left_alone = n_poles_near(pole, drawn.model.A, _RANDOM_WALK_BIAS) > 0
        is_in_fitted_loop = n_poles_near(pole, fitted.A, _SLOW_DECAY) > 0
        # Without one more pole there, the draw has only taken a real mode out of the input's reach.
        of_drawn_plant = n_poles_near(pole, drawn.model.A, _SLOW_DECAY)
        of_fitted_plant = n_poles_near(pole, fitted.model.A, _SLOW_DECAY)
        return is_left_alone and not is_in_fitted_loop and of_drawn_plant > of_fitted_plant

    poles = np.linalg.eigvals(drawn.A)
    lasting = poles[np.abs(poles) >= math.exp(-slowest_decay * drawn.model.period)]
    return fitted.growth < -slowest_decay and all(is_added(pole) for pole in lasting)


def _resolution(growth: float, drawn_growths: np.ndarray, seconds: float) -> float:
    """The slowest decay, in 1/s, that a log of so many seconds can tell from none."""
    resolution = _NO_DECAY / seconds
    if abs(growth) < _SLOW_DECAY / seconds:
        resolution += min(float(drawn_growths.std()), _RANDOM_WALK_BIAS / seconds)
    return resolution


def _how_held(models: LogModels, period: float | None) -> str:
    """The words that open a failure, if the test held the input longer than the controller does."""
    if period is not None and period > (1 - SAME_PERIOD) * models.period:
        return ""
    if models.had_stale_rows:
        return f"held for the {models.period:.3g} s over which the log repeats each reading, "
    return "held at the log's period, "


def _leaves_slowest_pole(loop: LinearLoop, resolution: float) -> bool:
    """Whether the loop's slowest pole is one of the plant's, which the feedback has not moved."""
    poles = np.linalg.eigvals(loop.A)
    slowest = poles[np.abs(poles).argmax()]
    moved_by = np.abs(np.linalg.eigvals(loop.model.A) - slowest).min() / loop.model.period
    return bool(moved_by <= _UNMOVED * resolution)


def _stability(loop: LinearLoop, stable_share: float, resolution: float, how: str) -> Stability:
    """What follows from the loop around the main model, and the share of models that decay."""
    growth = loop.growth
    if stable_share == 1:
        return Stability(True, growth)

    if stable_share < _FEW_MODELS:
        if abs(growth) <= resolution and _leaves_slowest_pole(loop, resolution):
            return on_the_axis(growth)
        if abs(growth) <= resolution:
            reason = (
                f"the log cannot settle stability: {how}the loop has a pole at {growth:+.3g}, and "
                "the log is too short to tell that from one on the axis"
            )
            return Stability(None, growth, reason)
        if growth > 0:
            reason = f"{how}on a model of the log the closed loop has a pole at {growth:+.3g}"
            return Stability(False, growth, reason)
    reason = (
        f"the log cannot settle stability: {how}the loop decays on only "
        f"{math.floor(100 * stable_share)} % of the models that fit it"
    )
    return Stability(None, growth, reason)


def _tests_of_the_log(models: LogModels, stable_share: float) -> LogTests:
    """What the log shows of its plant, whichever controller is tried."""
    return LogTests(
        period=models.period,
        lags=models.autoregression.lags,
        stable_share=stable_share,
        nonlinear=models.nonlinear,
        has_feedback=models.has_feedback,
        idle=tuple(np.flatnonzero(models.idle).tolist()),
    )


def _sampling_error(models: LogModels, fit: DerivativeFit, weights: LQWeights) -> float:
    """The relative error of a continuous-time gain that comes from the log's coarse samples.

    A fit in effect solves the problem on the trapezoid model of the samples. This compares that
    model's gain with the gain of the plant whose exact samples they are.
    """
    n = len(fit.slopes)
    state_sizes = spread(models.series.y)
    by_trapezoids = fit.slopes[:, 1:]

    def scaled_gain(dynamics: np.ndarray) -> np.ndarray:
        A = dynamics[:, :n] - weights.discount / 2 * np.eye(n)
        B = dynamics[:, n:]
        _, K = solve_riccati(A, B, weights.rate)
        return K * state_sizes

    try:
        exact_gain = scaled_gain(continuous_generator(fit.sampled(models.period))[:n])
        fitted_gain = scaled_gain(by_trapezoids)
    except ValueError:
        # There is no gain to compare, so the rule's error on the fastest mode stands in.
        fastest = np.abs(np.linalg.eigvals(by_trapezoids[:, :n])).max()
        return float(models.period * fastest) ** 2
    # The smallest term only keeps a zero gain from dividing.
    return float(np.linalg.norm(fitted_gain - exact_gain) / (np.linalg.norm(exact_gain) + 1e-300))
