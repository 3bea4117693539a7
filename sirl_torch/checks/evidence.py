"""All that was measured about a controller. Nothing here reads a known optimum."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from sirl_torch.checks.check import Finding
from sirl_torch.checks.comparison import AgainstLinear
from sirl_torch.checks.criteria import Criteria
from sirl_torch.checks.excitation import Excitation
from sirl_torch.checks.log_stability import LogTests
from sirl_torch.checks.model_verdict import judged_on_model
from sirl_torch.checks.on_data import DataTests
from sirl_torch.checks.on_model import ModelTests, OnModel
from sirl_torch.checks.optimality import Optimality
from sirl_torch.checks.requirement import Requirement
from sirl_torch.checks.returns import Returns
from sirl_torch.checks.stability import Stability

# Where these were measured on a fitted ODE and not on the plant, their keys end in "_on_model".
_SIMULATED_KEYS = (
    *("stable", "rightmost_pole", "returning", "closed_loop_cost", "rest_distance"),
    *("cost_over_linear", "linear_returning"),
)

# A user's measure never gets one of these keys, even in a run that does not fill it. So each key
# means the same in every result.
BUILT_IN_KEYS = frozenset(
    [
        *("held_out_residual", "estimated_policy_error", "uncertainty", "negativity", "rising"),
        *("value_gap", "left_out", "limit_reach", "limit_reach_while_learning"),
        *_SIMULATED_KEYS,
        *(f"{key}_on_model" for key in _SIMULATED_KEYS),
        *("tracking_error", "relative_tracking_error"),
        *("least_attenuation", "attenuation_reached"),
        *("conditioning", "input_independence", "coverage", "noise", "visited"),
        *("stable_at_sample_rate", "of_states", "lags", "delay", "stable_share", "hidden_state"),
        *("sampling_error", "excess_cost", "steady_offset", "log_period", "curved"),
        *("dead_time", "offset_at_rest", "trim_by_data"),
        *("gain_margin", "lower_gain_margin", "phase_margin", "delay_margin"),
        *("prediction_error", "model_doubt", "trials"),
    ]
)


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """The outcome of all tests. None stands for one that was not run, which never counts as passed.

    Attributes:
        stability: On the plant, on models of a log, or on a fitted ODE.
        excitation: What the training data could show.
        optimality: How far the networks are from the optimum.
        requirement: What the kind of problem asks for beyond stability.
        log: The tests on a log, where that is all that there was to test on.
        on_model: The tests of a fitted ODE, where `stability` was tested on one.
        data: The tests for dead time, a hidden state and rest, which every route on data gets.
        further_out: Rollouts on a fitted ODE of a log, whose linear models hold only near the set
            point. The controller was not learned on that ODE.
        findings: Those of the user's checks, by the name of each check.
        gain_std: (m, n): the standard deviation of the gain, for a log.
        escaped_after: The seconds after which an online run diverged.
        learning_reach: How far the state went toward a limit while learning. The limit is at 1.
        rate_limited: Whether the controller has rate limits, which the networks know nothing of.
        has_user_stages: Whether it has stages of the user's, likewise.
        needs_lyapunov_critic: Whether `stability` holds only near the set point, so that further
            out it rests on a critic that is positive and falls along the policy, or on
            `further_out`.
        has_root: Whether the fit to a log reached the problem's discount.
        tracks: Whether the controller has integral action, which the cost does not ask for.
        against_linear: How the linear controller does from the same starts.
        verb: "fit", "learn" or "assess". It decides which keys the advice may name.
        on_rig: Whether the data are the steps of a rig, which has other keys than a log.
    """

    stability: Stability | None = None
    excitation: Excitation | None = None
    optimality: Optimality | None = None
    requirement: Requirement | None = None
    log: LogTests | None = None
    on_model: ModelTests | None = None
    data: DataTests | None = None
    further_out: OnModel | None = None
    findings: Mapping[str, Finding] = field(default_factory=dict)
    gain_std: Tensor | None = None
    escaped_after: float | None = None
    learning_reach: float | None = None
    rate_limited: bool = False
    has_user_stages: bool = False
    needs_lyapunov_critic: bool = False
    has_root: bool = True
    tracks: bool = False
    against_linear: AgainstLinear | None = None
    verb: str = "fit"
    on_rig: bool = False

    @property
    def from_log(self) -> bool:
        """Whether a log is all that the controller was tested on."""
        return self.log is not None

    @property
    def is_recorded(self) -> bool:
        """Whether the controller was tested on models of a log or of a rig's steps."""
        return self.log is not None or self.on_model is not None

    @property
    def is_from_rig(self) -> bool:
        """Whether that is said, or shown by trials."""
        return self.on_rig or (self.on_model is not None and self.on_model.trials is not None)

    @property
    def has_returned_on_rig(self) -> bool:
        """Whether a trial on the plant itself came to rest at the set point."""
        return self.on_model is not None and bool(self.on_model.with_outcome("returned"))

    @property
    def negativity(self) -> float:
        """How far the critic dips below zero, relative to its largest size; 0 if not measured."""
        if self.optimality is not None:
            return self.optimality.negativity
        return 0.0 if self.on_model is None else self.on_model.negativity

    @property
    def returns(self) -> Returns | None:
        """The rollouts, if the test of stability ran any."""
        return None if self.stability is None else self.stability.returns

    def failing(self, reason: str, advice: str = "") -> "Evidence":
        """The evidence after one more test of stability, which failed."""
        growth = math.nan if self.stability is None else self.stability.growth
        return replace(self, stability=Stability(False, growth, reason, advice), further_out=None)

    def lacks_lyapunov_critic(self, criteria: Criteria) -> bool:
        """Whether the loop needs a critic that is positive and falls, and has none."""
        if not self.needs_lyapunov_critic or self.optimality is None:
            return False
        is_negative = self.optimality.negativity > criteria.negativity_on_log
        rises = self.optimality.rising > criteria.rising
        return is_negative or rises or not self.has_root

    def under(self, criteria: Criteria) -> "Evidence":
        """The evidence, with what a log shows of the loop further out taken into its `stability`.

        A fitted ODE that can be trusted decides. Without one, a poor critic leaves the matter
        open, since it says nothing against the controller.
        """
        stability = self.stability
        if stability is None:
            return self
        is_shown = bool(stability.stable) and not self.lacks_lyapunov_critic(criteria)

        if self.further_out is not None:
            by_ode = judged_on_model(*self.further_out, criteria)
            if by_ode.verdict == "not_stabilizing" and stability.stable is not False:
                failure = Stability(False, stability.growth, by_ode.reason, by_ode.advice)
                return replace(self, stability=failure)
            if by_ode.ok and not is_shown:
                growth = self.further_out.stability.growth
                reason = (
                    "from states of the log the loop returns on a fitted ODE, which predicts "
                    f"held-out steps {self.further_out.tests.accuracy}"
                )
                return replace(self, stability=Stability(True, growth, reason))

        if is_shown or not stability.stable:
            return self
        reason = (
            "the loop is stable near the set point, but the log cannot show that it returns from "
            "further out: the critic is no Lyapunov function, and no fitted ODE settles it"
        )
        return replace(self, stability=Stability(None, stability.growth, reason))

    def curves(self) -> dict[str, Tensor]:
        """The arrays for the figures, as `Result.curves` holds them."""
        curves: dict[str, Tensor] = {}
        if self.log is not None:
            curves |= self.log.curves
        if self.optimality is not None and self.optimality.by_state is not None:
            curves["residual/by_state"] = self.optimality.by_state
        return curves

    def measures(self) -> dict[str, Any]:
        """The numbers as plain values, as `Result.evidence` holds them."""
        measures = self._built_in_measures()
        for check_name, finding in self.findings.items():
            for key, value in finding.measures.items():
                is_taken = key in BUILT_IN_KEYS or key in measures
                measures[f"{check_name}.{key}" if is_taken else key] = value
        return measures

    def _built_in_measures(self) -> dict[str, Any]:
        measures: dict[str, Any] = {}
        if self.optimality is not None:
            measures |= self.optimality.measures()
        if self.stability is not None:
            of_loop = self.stability.measures()
            if self.against_linear is not None:
                of_loop |= self.against_linear.measures()
            for key, value in of_loop.items():
                is_simulated = self.on_model is not None and key in _SIMULATED_KEYS
                measures[f"{key}_on_model" if is_simulated else key] = value
        if self.learning_reach is not None:
            measures["limit_reach_while_learning"] = self.learning_reach
        if self.requirement is not None:
            measures |= self.requirement.measures()
        if self.excitation is not None:
            measures |= self.excitation.measures()
        if self.log is not None and self.stability is not None:
            measures["stable_at_sample_rate"] = self.stability.stable
            measures |= self.log.measures()
        if self.data is not None:
            measures |= self.data.measures()
        if self.on_model is not None:
            measures |= self.on_model.measures()
        return measures
