"""What was measured about a controller. Nothing here reads a known optimum."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch._assessment import optimality
from sirl_torch._assessment.excitation import Excitation
from sirl_torch._assessment.optimality import Optimality
from sirl_torch._assessment.stability import Stability, check_stability
from sirl_torch._base.errors import InputError
from sirl_torch._identification.linear_model import fit_linear_model
from sirl_torch._networks.controller import gain_at_origin
from sirl_torch._problems.problem import Problem
from sirl_torch._sources.log import Log, Sample


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """None stands for a test that was not run, which never counts as passed."""

    stability: Stability | None = None
    excitation: Excitation | None = None
    optimality: Optimality | None = None
    escaped_after: float | None = None  # seconds into an online run
    from_log: bool = False  # whether a log is all that there was to test on
    gain_std: Tensor | None = None

    def failing(self, reason: str, advice: str = "") -> "Evidence":
        """With one more test of stability, which failed."""
        growth = math.nan if self.stability is None else self.stability.growth
        return replace(self, stability=Stability(False, growth, reason, advice))

    def measures(self) -> dict[str, Any]:
        """As plain values, for `Result.evidence`."""
        found: dict[str, Any] = {}
        if self.optimality is not None:
            measures = asdict(self.optimality)
            found["held_out_residual"] = measures.pop("residual")
            found |= {"estimated_policy_error": measures.pop("policy_error"), **measures}
        if self.stability is not None:
            found |= {"stable": self.stability.stable, "rightmost_pole": self.stability.growth}
        if (excitation := self.excitation) is not None:
            found |= {
                "conditioning": excitation.conditioning,
                "input_independence": excitation.independence.tolist(),
                "coverage": excitation.coverage(),
                "visited": torch.stack(excitation.states.aminmax(dim=0), -1).tolist(),
            }
            if excitation.noise is not None:
                found["noise"] = excitation.noise
        return found


def on_plant(
    problem: Problem, critic: nn.Module, actor: nn.Module, excitation: Excitation
) -> Evidence:
    try:
        found = optimality.on_plant(problem, critic, actor)
    except InputError:  # the policy is so wild that no window could be completed
        found = Optimality(*[math.inf] * 5)
    return Evidence(
        stability=check_stability(problem, actor), excitation=excitation, optimality=found
    )


def on_log(
    log: Log,
    critic: nn.Module,
    actor: nn.Module,
    excitation: Excitation,
    sample: Sample,
    scatter: Tensor | None,
) -> Evidence:
    problem, sample = log.problem, sample.thinned(20_000)
    x = excitation.states[:: 1 + len(excitation.states) // 500]
    x = problem.region.points(500) if problem.region_given else x
    found, gain_std = optimality.on_log(
        problem, critic, actor, sample, x, noise=log.noise, scatter=scatter
    )
    excitation = replace(excitation, noise=log.noise)
    if problem.plant is not None:
        return replace(on_plant(problem, critic, actor, excitation), gain_std=gain_std)
    gain = gain_at_origin(actor, problem.set_point).nan_to_num()
    growth = fit_linear_model(sample.windows).growth(gain, log.step)
    reason = f"on a linear model of the log the closed loop has a pole at {growth:+.3g}"
    evidence = Evidence(
        stability=Stability(growth < 0, growth, reason),
        excitation=excitation,
        optimality=found,
        from_log=True,
        gain_std=gain_std,
    )
    if found.negativity > 0.05 or found.rising > 0.3:
        return evidence.failing("the critic is negative, or rises along the policy")
    return evidence
