"""All that was measured about a controller. Nothing here reads a known optimum."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from sirl_torch.checks.check import Finding
from sirl_torch.checks.criteria import Criteria
from sirl_torch.checks.excitation import Excitation
from sirl_torch.checks.log_stability import LogTests
from sirl_torch.checks.on_model import ModelTests
from sirl_torch.checks.optimality import Optimality
from sirl_torch.checks.requirement import Requirement
from sirl_torch.checks.returns import Returns
from sirl_torch.checks.stability import Stability

# Where these were measured on a fitted ODE and not on the plant, their keys end in "_on_model".
_SIMULATED_KEYS = ("stable", "rightmost_pole", "returning", "closed_loop_cost", "rest_distance")

# A user's measure never gets one of these keys, even in a run that does not fill it. So each key
# means the same in every result.
BUILT_IN_KEYS = frozenset(
    [
        *("held_out_residual", "estimated_policy_error", "uncertainty", "negativity", "rising"),
        *("value_gap", "limit_reach", "limit_reach_while_learning"),
        *_SIMULATED_KEYS,
        *(f"{key}_on_model" for key in _SIMULATED_KEYS),
        *("least_attenuation", "attenuation_reached"),
        *("conditioning", "input_independence", "coverage", "noise", "visited"),
        *("stable_at_sample_rate", "of_states", "lags", "delay", "stable_share", "hidden_state"),
        *("sampling_error", "excess_cost", "steady_offset", "log_period", "curved"),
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
        findings: Those of the user's checks, by the name of each check.
        gain_std: (m, n): the standard deviation of the gain, for a log.
        escaped_after: The seconds after which an online run diverged.
        learning_reach: How far the state went toward a limit while learning. The limit is at 1.
        rate_limited: Whether the controller has rate limits, which the networks know nothing of.
        has_user_stages: Whether it has stages of the user's, likewise.
        needs_lyapunov_critic: Whether `stability` holds only near the set point, so that further
            out it rests on a critic that is positive and falls along the policy.
    """

    stability: Stability | None = None
    excitation: Excitation | None = None
    optimality: Optimality | None = None
    requirement: Requirement | None = None
    log: LogTests | None = None
    on_model: ModelTests | None = None
    findings: Mapping[str, Finding] = field(default_factory=dict)
    gain_std: Tensor | None = None
    escaped_after: float | None = None
    learning_reach: float | None = None
    rate_limited: bool = False
    has_user_stages: bool = False
    needs_lyapunov_critic: bool = False

    @property
    def from_log(self) -> bool:
        """Whether a log is all that the controller was tested on."""
        return self.log is not None

    @property
    def returns(self) -> Returns | None:
        """The rollouts, if the test of stability ran any."""
        return None if self.stability is None else self.stability.returns

    def failing(self, reason: str, advice: str = "") -> "Evidence":
        """The evidence after one more test of stability, which failed."""
        growth = math.nan if self.stability is None else self.stability.growth
        return replace(self, stability=Stability(False, growth, reason, advice))

    def under(self, criteria: Criteria) -> "Evidence":
        """The evidence, in which the loop fails if it needs a Lyapunov critic and has none."""
        if not self.needs_lyapunov_critic or self.optimality is None:
            return self
        if self.stability is None or not self.stability.stable:
            return self
        is_negative = self.optimality.negativity > criteria.negativity_on_log
        rises = self.optimality.rising > criteria.rising
        if is_negative or rises:
            return self.failing("the critic is negative, or rises along the policy")
        return self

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
            for key, value in self.stability.measures().items():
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
        if self.on_model is not None:
            measures |= self.on_model.measures()
        return measures
