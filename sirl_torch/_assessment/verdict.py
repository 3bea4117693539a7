"""The verdict on a run. It rests on evidence alone, and never on a known optimum."""

from dataclasses import asdict, dataclass, field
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

# From best to worst.
VERDICTS = ("converged", "suboptimal", "under_excited", "not_stabilizing", "diverged")
SUCCESSES = VERDICTS[:2]

_MORE_EXCITATION = "raise exploration.amplitude, vary the starts (episodes.length) or run longer"
_NEW_LOG = "record a log with an independent random signal added to every input"
_RICHER = "use richer networks (networks=polynomial or mlp), or more data or iterations"


@dataclass(frozen=True)
class Judgement:
    verdict: str
    reason: str
    advice: str = ""
    evidence: dict[str, Any] = field(default_factory=dict)
    gain_std: Tensor | None = None


def diverged(seconds: float) -> Judgement:
    return Judgement(
        "diverged",
        f"the state or the weights escaped after {seconds:.4g} s; the last sound weights are kept",
        "use law=replay, set episodes.bound, or lower the rate or the amplitude",
    )


def judge_on_plant(
    problem: Problem, critic: nn.Module, actor: nn.Module, excitation: Excitation
) -> Judgement:
    stability = check_stability(problem, actor)
    try:
        found = optimality.on_plant(problem, critic, actor)
    except InputError:  # the policy is so wild that no window could be completed
        found = Optimality(*[float("inf")] * 5)
    evidence = _evidence(problem, excitation, found, stability)
    at_root = found.policy_error <= 0.02 and found.residual <= 0.02
    if at_root and found.negativity <= 0.01 and stability.stable is not False:
        return Judgement("converged", _converged(found), "", evidence)
    # More excitation would not move the weights off a wrong root.
    wrong_root = at_root and stability.stable is False
    if not wrong_root and (lack := _lack_of_excitation(problem, excitation, least=1e-6)):
        return Judgement("under_excited", lack, _MORE_EXCITATION, evidence)
    if not stability.stable:
        advice = (
            "use fit or law=replay, which follow the stabilising root; if they fail too, try "
            "richer networks or a smaller region, and check that the plant can be stabilised"
        )
        if problem.discount:
            advice = "lower problem.discount: a discounted optimum need not stabilise"
        return Judgement("not_stabilizing", stability.reason, advice, evidence)
    advice = _RICHER
    if evidence["coverage"] < 0.5:
        advice = f"the data covered {evidence['coverage']:.0%} of the region: {_MORE_EXCITATION}"
    return Judgement("suboptimal", _suboptimal(found), advice, evidence)


def judge_on_log(
    problem: Problem,
    critic: nn.Module,
    actor: nn.Module,
    excitation: Excitation,
    log: Log,
    sample: Sample,
    *,
    scatter: Tensor | None,
    reached_target: bool,
) -> Judgement:
    """With no plant to try it on, stability is judged on a linear model of the log."""
    x = excitation.states[:: 1 + len(excitation.states) // 500]
    x = problem.region.points(500) if problem.region_given else x
    sample = sample.thinned(20_000)
    found, gain_std = optimality.on_log(
        problem, critic, actor, sample, x, noise=log.noise, scatter=scatter
    )
    model = fit_linear_model(sample.windows)
    gain = gain_at_origin(actor, problem.set_point).nan_to_num()
    growth, sampled = model.growth(gain), model.growth(gain, log.step)
    stability = Stability(True, growth)
    # A positive critic that fits far better than the linear model is the stronger witness.
    proven = found.residual < 1e-3 * model.misfit and not found.negativity and not found.rising
    if not reached_target:
        stability = Stability(False, growth, "no stabilising solution fits the log")
    elif growth >= 0 and model.misfit < 0.3 and not proven:
        reason = f"on a linear model of the log the closed loop has a pole at {growth:+.3g}"
        stability = Stability(False, growth, reason)
    elif found.negativity > 0.05 or found.rising > 0.3:
        stability = Stability(False, growth, "the critic is negative, or rises along the policy")
    evidence = {**_evidence(problem, excitation, found, stability), "noise": log.noise}
    evidence["stable_at_sample_rate"] = sampled < 0

    solved = (
        found.policy_error + found.uncertainty <= 0.035 and found.residual <= 0.005 + 40 * log.noise
    )
    # Noise on the states makes pure feedback look a little independent.
    lack = _lack_of_excitation(problem, excitation, least=max(1e-5, 3 * log.noise))
    if not lack and not solved:
        lack = _lack_of_excitation(problem, excitation, least=0.02)
    if lack:
        return Judgement("under_excited", lack, _NEW_LOG, evidence, gain_std)
    if not stability.stable:
        advice = f"record more, nearer the set point, or {_RICHER}"
        return Judgement("not_stabilizing", stability.reason, advice, evidence, gain_std)
    if solved:
        return Judgement("converged", _converged(found), "", evidence, gain_std)
    if not found.uncertainty <= 0.5:
        reason = f"the log leaves the policy uncertain by {found.uncertainty:.0%}"
        return Judgement("under_excited", reason, _NEW_LOG, evidence, gain_std)
    advice = "record longer, or with larger inputs" if found.uncertainty > 0.02 else _RICHER
    return Judgement("suboptimal", _suboptimal(found), advice, evidence, gain_std)


def _lack_of_excitation(problem: Problem, excitation: Excitation, least: float) -> str:
    def named(names: tuple[str, ...], chosen: Tensor) -> str:
        return ", ".join(name for name, yes in zip(names, chosen.tolist(), strict=True) if yes)

    if fed_back := named(problem.input_names, ~(excitation.independence > least)):
        return f"{fed_back} held no exploration: it was constant, or fixed by the state or inputs"
    movement = excitation.movement(problem.region)
    if still := named(problem.state_names, movement <= 1e-3):
        return f"{still} hardly moved"
    level = excitation.conditioning
    if level is not None and level < torch.finfo(movement.dtype).eps ** 0.45:
        return "the data do not determine every weight: states move together, or terms repeat"
    if excitation.contraction is not None and excitation.contraction < 1:
        return "the excitation was too weak for this rate: some weights could barely change"
    return ""


def _converged(found: Optimality) -> str:
    return (
        f"the loop is stable, the held-out residual is {found.residual:.1e} of the cost, and the "
        f"policy's relative error is estimated at {found.policy_error + found.uncertainty:.1e}"
    )


def _suboptimal(found: Optimality) -> str:
    return (
        f"the loop is stable, but the held-out residual is {found.residual:.1%} of the cost and "
        f"the policy may be off by {found.policy_error + found.uncertainty:.1%}"
    )


def _evidence(
    problem: Problem, excitation: Excitation, found: Optimality, stability: Stability
) -> dict[str, Any]:
    measures = asdict(found)
    return {
        "held_out_residual": measures.pop("residual"),
        "estimated_policy_error": measures.pop("policy_error"),
        **measures,
        "stable": stability.stable,
        "rightmost_pole": stability.growth,
        "conditioning": excitation.conditioning,
        "input_independence": excitation.independence.tolist(),
        "coverage": excitation.coverage(problem.region),
        "visited": torch.stack(excitation.states.aminmax(dim=0), -1).tolist(),
    }
