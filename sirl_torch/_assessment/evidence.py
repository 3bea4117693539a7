"""What was measured about a controller. Nothing here reads a known optimum."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from sirl_torch._assessment import optimality
from sirl_torch._assessment.excitation import Excitation
from sirl_torch._assessment.log_stability import LogTests, excess_of_state_feedback, try_on_log
from sirl_torch._assessment.optimality import Optimality
from sirl_torch._assessment.returns import Returns
from sirl_torch._assessment.stability import Stability, check_stability
from sirl_torch._base.derivatives import gain_at_origin
from sirl_torch._base.errors import InputError
from sirl_torch._linear.design import LQWeights
from sirl_torch._linear.memory import Memory
from sirl_torch._models.attenuation import least_level
from sirl_torch._models.log_models import LogModels
from sirl_torch._networks.linear import is_linear
from sirl_torch._networks.presets import Pair
from sirl_torch._problems.problem import Problem
from sirl_torch._sources.log import Log, Sample


@dataclass(frozen=True)
class Attenuation:
    """The level that was asked for, and near the set point the least and the controller's own."""

    level: float
    least: float
    reached: float


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """None stands for a test that was not run, which never counts as passed."""

    stability: Stability | None = None
    excitation: Excitation | None = None
    optimality: Optimality | None = None
    escaped_after: float | None = None  # seconds into an online run
    log: LogTests | None = None  # where a log is all that there was to test on
    gain_std: Tensor | None = None
    attenuation: Attenuation | None = None
    learning_reach: float | None = None  # how far the state went toward a limit while learning
    further_seconds: float = 0.0

    @property
    def from_log(self) -> bool:
        return self.log is not None

    @property
    def returns(self) -> Returns | None:
        return None if self.stability is None else self.stability.returns

    @property
    def seconds(self) -> float:
        """The plant time that gathering this took."""
        found, returns = self.optimality, self.returns
        spent = (found.seconds if found else 0.0) + (returns.paths.seconds if returns else 0.0)
        return spent + self.further_seconds

    def failing(self, reason: str, advice: str = "") -> "Evidence":
        """With one more test of stability, which failed."""
        growth = math.nan if self.stability is None else self.stability.growth
        return replace(self, stability=Stability(False, growth, reason, advice))

    def measures(self) -> dict[str, Any]:
        """As plain values, for `Result.evidence`."""
        found: dict[str, Any] = {}
        if self.optimality is not None:
            measures = asdict(self.optimality)
            del measures["seconds"]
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
        return found


def on_plant(
    problem: Problem,
    critic: nn.Module,
    actor: nn.Module,
    excitation: Excitation,
    memory: Memory | None = None,
    budget: float = math.inf,
) -> Evidence:
    """`budget` is the most plant time to simulate."""
    try:
        found = optimality.on_plant(problem, critic, actor, budget / 5)
    except InputError:  # the policy is so wild that no window could be completed
        found = Optimality(*[math.inf] * 5)
    budget = budget if problem.attenuation is None else budget / 2
    stability = check_stability(
        problem, actor, error=found.policy_error, budget=0.8 * budget, memory=memory
    )
    if stability.stable and stability.returns is not None:
        found = _along_paths(problem, critic, actor, found, stability.returns, budget / 5)
    evidence = Evidence(stability=stability, excitation=excitation, optimality=found)
    if problem.attenuation is None or stability.local is None:
        return evidence
    return _undisturbed(problem, actor, evidence, stability, budget)


def _undisturbed(
    problem: Problem, actor: nn.Module, evidence: Evidence, worst: Stability, budget: float
) -> Evidence:
    """In a zero-sum game, `worst` is under the worst disturbance. The loop must do without too."""
    m = problem.n_controls
    calm = check_stability(
        problem, lambda x: pad(actor(x)[..., :m], (0, problem.n_disturbances)), budget=0.8 * budget
    )
    if calm.local is None:
        return replace(evidence, stability=calm)
    model, gain = calm.local
    reached = least_level(model, problem, gain[:m])
    if not calm.stable:
        chosen, other = calm, worst
    else:
        chosen, other = replace(worst, reason=f"under the worst disturbance, {worst.reason}"), calm
    return replace(
        evidence,
        stability=chosen,
        attenuation=Attenuation(
            problem.attenuation, min(least_level(model, problem), reached), reached
        ),
        further_seconds=Evidence(stability=other).seconds,
    )


def _along_paths(
    problem: Problem,
    critic: nn.Module,
    actor: nn.Module,
    found: Optimality,
    returns: Returns,
    budget: float,
) -> Optimality:
    """Paths leave the region, and their cost rests on the networks wherever they go."""
    paths, x = returns.paths, returns.visited(300)
    left = critic(paths.states[-1]) * torch.exp(-problem.discount * paths.times[-1])
    gaps = (paths.cost + left - critic(paths.states[0])).abs()
    found = replace(found, value_gap=float((gaps / (paths.cost + 0.01 * returns.cost)).mean()))
    if not len(x) or problem.region.reach(x).max() <= 1.01:
        return found
    try:
        beyond = optimality.on_plant(problem, critic, actor, budget, x)
    except InputError:
        return replace(found, residual=math.inf)
    return replace(
        found,
        seconds=found.seconds + beyond.seconds,
        residual=max(found.residual, beyond.residual),
        policy_error=max(found.policy_error, beyond.policy_error),
    )


def on_log(
    log: Log,
    models: LogModels,
    networks: Pair,
    excitation: Excitation,
    sample: Sample,
    scatter: Tensor | None,
    memory: Memory | None = None,
    budget: float = math.inf,
) -> Evidence:
    """For networks that were fitted to `sample`. With a plant, they are tried on that."""
    problem, x = log.problem, excitation.states[:: 1 + len(excitation.states) // 500]
    x = problem.region.points(500) if problem.region_given else x
    found, gain_std = optimality.on_log(
        problem, *networks, sample.thinned(20_000), x, noise=log.noise, scatter=scatter
    )
    excitation = replace(excitation, noise=log.noise)
    if problem.plant is not None:
        return replace(on_plant(problem, *networks, excitation, memory, budget), gain_std=gain_std)
    weights, gain = LQWeights.of(problem), gain_of(networks[1], problem)
    stability, tests = try_on_log(models, weights, gain, memory)
    if not tests.nonlinear:
        held = excess_of_state_feedback(models, weights, gain, models.period)
        tests = replace(tests, excess_cost=held)
    evidence = Evidence(
        stability=stability,
        excitation=excitation,
        optimality=replace(found, policy_error=found.policy_error + (tests.sampling_error or 0)),
        log=tests,
        gain_std=gain_std,
    )
    # A model that is linear at the set point says nothing of a curved loop further out.
    curved = tests.nonlinear or not is_linear(networks[1])
    if stability.stable and curved and (found.negativity > 0.05 or found.rising > 0.3):
        return evidence.failing("the critic is negative, or rises along the policy")
    return evidence


def gain_of(actor: nn.Module, problem: Problem) -> np.ndarray:
    gain = gain_at_origin(actor, problem.set_point).nan_to_num().cpu().double().numpy()
    gain[problem.n_controls :] = 0  # the heads of measured disturbances
    return gain
