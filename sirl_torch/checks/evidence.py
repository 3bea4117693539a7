"""What was measured about a controller. Nothing here reads a known optimum."""

import math
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from sirl_torch.checks.excitation import Excitation
from sirl_torch.checks.log_stability import LogTests
from sirl_torch.checks.on_model import ModelTests
from sirl_torch.checks.optimality import Optimality
from sirl_torch.checks.returns import Returns
from sirl_torch.checks.stability import Stability


@dataclass(frozen=True)
class Attenuation:
    """The level that was asked for, and near the set point the least and the controller's own."""

    level: float
    least: float
    reached: float
    local: bool = False  # whether limits or a hold leave the level unproved further out
    limit_reach: float | None = None  # toward a state limit, under the worst disturbance


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """None stands for a test that was not run, which never counts as passed."""

    stability: Stability | None = None
    excitation: Excitation | None = None
    optimality: Optimality | None = None
    escaped_after: float | None = None  # seconds into an online run
    log: LogTests | None = None  # where a log is all that there was to test on
    on_model: ModelTests | None = None  # where `stability` was tested on a fitted ODE
    gain_std: Tensor | None = None
    attenuation: Attenuation | None = None
    rate_limited: bool = False
    learning_reach: float | None = None  # how far the state went toward a limit while learning

    @property
    def from_log(self) -> bool:
        return self.log is not None

    @property
    def returns(self) -> Returns | None:
        return None if self.stability is None else self.stability.returns

    def failing(self, reason: str, advice: str = "") -> "Evidence":
        """With one more test of stability, which failed."""
        growth = math.nan if self.stability is None else self.stability.growth
        return replace(self, stability=Stability(False, growth, reason, advice))

    def curves(self) -> dict[str, Tensor]:
        found = None if self.optimality is None else self.optimality.by_state
        curves = {} if self.log is None else self.log.curves
        return curves if found is None else curves | {"residual/by_state": found}

    def measures(self) -> dict[str, Any]:
        """As plain values, for `Result.evidence`."""
        found: dict[str, Any] = {}
        if self.optimality is not None:
            measures = self.optimality.measures()
            found["held_out_residual"] = measures.pop("residual")
            found |= {"estimated_policy_error": measures.pop("policy_error"), **measures}
        if self.stability is not None:
            found |= {"stable": self.stability.stable, "rightmost_pole": self.stability.growth}
        if (returns := self.returns) is not None:
            found |= {
                "returning": returns.share,
                "closed_loop_cost": returns.cost,
                "rest_distance": returns.rest_distance,
            }
            if returns.limit_reach is not None:
                found["limit_reach"] = returns.limit_reach
        if self.learning_reach is not None:
            found["limit_reach_while_learning"] = self.learning_reach
        if (attenuation := self.attenuation) is not None:
            found["least_attenuation"] = attenuation.least
            found["attenuation_reached"] = attenuation.reached
        if (excitation := self.excitation) is not None:
            found |= {
                "conditioning": excitation.conditioning,
                "input_independence": excitation.independence.tolist(),
                "coverage": excitation.coverage(),
            }
            if excitation.noise is not None:
                found["noise"] = excitation.noise
        if self.log is not None and self.stability is not None:
            found |= {"stable_at_sample_rate": self.stability.stable, **self.log.measures()}
        if self.on_model is None:
            return found
        simulated = "stable", "rightmost_pole", "returning", "closed_loop_cost", "rest_distance"
        found = {k + "_on_model" * (k in simulated): value for k, value in found.items()}
        return found | self.on_model.measures()
