"""The one function that turns evidence into a verdict."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sirl_torch._assessment.evidence import Evidence
from sirl_torch._assessment.excitation import Excitation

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


def judge(evidence: Evidence) -> Judgement:
    """A success needs a stability test that ran and passed; `converged` also needs no doubt."""
    stability, found = evidence.stability, evidence.optimality
    if evidence.escaped_after is not None:
        return Judgement(
            "diverged",
            f"the state or the weights escaped after {evidence.escaped_after:.4g} s; the last "
            "sound weights are kept",
            "use law=replay, set episodes.bound, or lower the rate or the amplitude",
        )
    if lack := _lack_of_excitation(evidence):
        return Judgement("under_excited", lack, _NEW_LOG if evidence.from_log else _MORE_EXCITATION)
    if stability is None:
        return Judgement("not_stabilizing", "stability was not tested")
    if not stability.stable:
        return Judgement(
            "not_stabilizing", stability.reason, stability.advice or _to_stabilise(evidence)
        )
    if found is None:
        return Judgement("suboptimal", "the loop is stable, but is not shown to be optimal")
    error = found.policy_error + found.uncertainty
    if _is_solved(evidence) and found.negativity <= (0.05 if evidence.from_log else 0.01):
        return Judgement(
            "converged",
            f"the loop is stable, the held-out residual is {found.residual:.1e} of the cost, and "
            f"the policy's relative error is estimated at {error:.1e}",
        )
    if evidence.from_log and not found.uncertainty <= 0.5:
        reason = f"the log leaves the policy uncertain by {found.uncertainty:.0%}"
        return Judgement("under_excited", reason, _NEW_LOG)
    return Judgement(
        "suboptimal",
        f"the loop is stable, but the held-out residual is {found.residual:.1%} of the cost and "
        f"the policy may be off by {error:.1%}",
        _to_improve(evidence),
    )


def _is_solved(evidence: Evidence) -> bool:
    """Whether the networks are at a root of the residual, stabilising or not."""
    found, excitation = evidence.optimality, evidence.excitation
    if found is None:
        return False
    if not evidence.from_log:
        return found.policy_error <= 0.02 and found.residual <= 0.02
    noise = (excitation and excitation.noise) or 0.0
    return found.policy_error + found.uncertainty <= 0.035 and found.residual <= 0.005 + 40 * noise


def _lack_of_excitation(evidence: Evidence) -> str:
    excitation, solved = evidence.excitation, _is_solved(evidence)
    # Fresh data from the plant outrank the training data, and more would not move a wrong root.
    if excitation is None or (solved and not evidence.from_log):
        return ""
    if excitation.noise is None:
        return _lack(excitation, least=1e-6)
    # Noise on the states makes pure feedback look a little independent.
    return _lack(excitation, least=max(1e-5 if solved else 0.02, 3 * excitation.noise))


def _lack(excitation: Excitation, least: float) -> str:
    def named(names: tuple[str, ...], chosen: Tensor) -> str:
        return ", ".join(name for name, yes in zip(names, chosen.tolist(), strict=True) if yes)

    problem, movement, level = excitation.problem, excitation.movement(), excitation.conditioning
    if fed_back := named(problem.input_names, ~(excitation.independence > least)):
        return f"{fed_back} held no exploration: it was constant, or fixed by the state or inputs"
    if still := named(problem.state_names, movement <= 1e-3):
        return f"{still} hardly moved"
    if level is not None and level < torch.finfo(movement.dtype).eps ** 0.45:
        return "the data do not determine every weight: states move together, or terms repeat"
    if excitation.contraction is not None and excitation.contraction < 1:
        return "the excitation was too weak for this rate: some weights could barely change"
    return ""


def _to_stabilise(evidence: Evidence) -> str:
    if evidence.excitation is not None and evidence.excitation.problem.discount:
        return "lower problem.discount: a discounted optimum need not stabilise"
    if evidence.from_log:
        return f"record more, nearer the set point, or {_RICHER}"
    return (
        "use fit or law=replay, which follow the stabilising root; if they fail too, try richer "
        "networks or a smaller region, and check that the plant can be stabilised"
    )


def _to_improve(evidence: Evidence) -> str:
    if evidence.optimality is not None and evidence.optimality.uncertainty > 0.02:
        return "record longer, or with larger inputs"
    coverage = 1.0 if evidence.excitation is None else evidence.excitation.coverage()
    if coverage < 0.5 and not evidence.from_log:
        return f"the data covered {coverage:.0%} of the region: {_MORE_EXCITATION}"
    return _RICHER
