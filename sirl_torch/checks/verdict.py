"""The one function that turns evidence into a verdict.

It asks these questions in turn, and the first answer "no" gives the verdict:

1. Did learning stay finite? If not, it has `diverged`.
2. Can any controller meet what the problem requires? If not, it is `not_stabilizing`.
3. Did the data hold enough excitation? If not, it is `under_excited`, unless trials on the plant
   show a controller near the optimum.
4. Is the loop shown to be stable, and to meet that requirement? If not, it is `not_stabilizing`.
5. Is there no objection to calling the controller optimal? If there is one, it is `suboptimal`.

Otherwise it has `converged`. A critic that is clearly negative is no success either. Last, the
tests that all routes on data share may lower the verdict, and so may a user's checks.

A measure may be NaN, which must not pass. That is why some tests read `not measure <= threshold`.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from sirl_torch.checks.advice import how_to_excite, how_to_improve, how_to_stabilise
from sirl_torch.checks.check import Finding
from sirl_torch.checks.criteria import Criteria, criteria_or_default
from sirl_torch.checks.data_verdict import with_data_tests
from sirl_torch.checks.evidence import Evidence
from sirl_torch.checks.excitation import Excitation
from sirl_torch.checks.judgement import Judgement, Objection
from sirl_torch.checks.log_verdict import (
    how_to_stabilise_on_log,
    more_data,
    objections_to_a_design,
    objections_to_the_hold,
    objections_to_the_samples,
)
from sirl_torch.checks.model_verdict import judged_on_model
from sirl_torch.checks.optimality import NEGATIVE_CRITIC, Optimality
from sirl_torch.checks.stability import Stability

# Where the past shows no feedback either, this share of an input is exploration at any noise.
_PLAINLY_INDEPENDENT = 0.7

_NEW_LOG = "record a log with an independent random signal added to every input"
_ABOUT_STAGES = (
    "the policy is learned for the plant without your stages, so to compensate for a lag, add its "
    "state to the plant"
)


def judge(evidence: Evidence, criteria: Criteria | None = None) -> Judgement:
    """The verdict on this evidence. It runs no test, and depends on nothing but its arguments."""
    criteria = criteria_or_default(criteria)
    evidence = evidence.under(criteria)
    judgement = _by_built_in_tests(evidence, criteria)
    if judgement.ok and evidence.negativity > criteria.clear_negativity:
        judgement = _with_negative_critic(evidence)
    judgement = with_data_tests(judgement, evidence, criteria)
    return _lowered(judgement, evidence.findings)


def _by_built_in_tests(evidence: Evidence, criteria: Criteria) -> Judgement:
    if evidence.escaped_after is not None:
        return _diverged(evidence.escaped_after)

    requirement = evidence.requirement
    if requirement is not None and (infeasible := requirement.infeasible()):
        return infeasible

    lack = _lack_of_excitation(evidence, criteria)
    if lack and not _is_near_optimal_on_plant(evidence, criteria):
        return Judgement("under_excited", lack, _how_to_excite(evidence))

    if evidence.stability is None:
        return Judgement("not_stabilizing", "stability was not tested")
    if evidence.on_model is not None:
        judgement = judged_on_model(evidence.stability, evidence.on_model, criteria)
        if judgement.ok and (rollouts := _what_rollouts_show(evidence)):
            return replace(judgement, reason=f"{judgement.reason}; on the model, {rollouts}")
        return judgement
    if unstable := _lack_of_stability(evidence, evidence.stability):
        return unstable
    if requirement is not None and (unmet := requirement.unmet(evidence.optimality, criteria)):
        return unmet

    shown = _what_is_shown(evidence)
    rollouts = _what_rollouts_show(evidence)
    opening = f"{shown}: {rollouts};" if rollouts else f"{shown},"
    if objection := next(_objections(evidence, criteria), None):
        return Judgement("suboptimal", f"{opening} but {objection.reason}", objection.advice)
    return Judgement("converged", f"{opening} {_accuracy(evidence)}")


def _diverged(seconds: float) -> Judgement:
    return Judgement(
        "diverged",
        f"the state or the weights escaped after {seconds:.4g} s; the last sound weights are kept",
        "use law=replay, set episodes.bound, or lower the rate or the amplitude",
    )


def _with_negative_critic(evidence: Evidence) -> Judgement:
    """The verdict on a loop that passed its tests, with a critic that cannot be its value.

    The loop was not seen to fail, so this is not `not_stabilizing`.
    """
    reason = (
        f"the loop passed its tests, but the critic falls below zero by {evidence.negativity:.0%} "
        "of its largest size; no cost is negative, so the data have not determined the value"
    )
    if evidence.is_recorded:
        return Judgement("under_excited", reason, f"use other networks, or {more_data(evidence)}")
    advice = "check that the plant has no noise and that the region suits the networks"
    return Judgement("under_excited", reason, advice)


def _is_solved(evidence: Evidence, criteria: Criteria) -> bool:
    """Whether the networks are at a root of the residual, be it the stabilising one or not."""
    optimality = evidence.optimality
    if optimality is None:
        return False
    if not evidence.from_log:
        return optimality.is_solved_on_plant(criteria)

    allowed_residual = criteria.residual_on_log
    if evidence.excitation is not None and evidence.excitation.noise is not None:
        allowed_residual += criteria.residual_for_noise * evidence.excitation.noise
    is_accurate = optimality.error_bound <= criteria.policy_error_on_log
    return is_accurate and optimality.residual <= allowed_residual


# Did the data hold enough excitation?


def _lack_of_excitation(evidence: Evidence, criteria: Criteria) -> str | None:
    """What the training data lacked, or None."""
    excitation = evidence.excitation
    if excitation is None:
        return None
    is_solved = _is_solved(evidence, criteria)
    if is_solved and not evidence.from_log:
        # Fresh trials on the plant outrank the training data, and more would not move a wrong root.
        return None

    problem = excitation.task.problem
    least = _least_independence(excitation, is_solved, criteria)
    if evidence.log is not None and not evidence.log.has_feedback:
        least = min(least, _PLAINLY_INDEPENDENT)
    if unexplored := _names(problem.input_names, ~(excitation.independence > least)):
        lack = f"{unexplored} held no exploration"
        if excitation.noise:
            lack += " that stands out from the noise"
        return f"{lack}: it was constant, or fixed by the state or inputs"

    movement = excitation.movement()
    if unmoved := _names(problem.state_names, movement <= criteria.movement):
        return f"{unmoved} hardly moved"

    rounding = torch.finfo(movement.dtype).eps ** 0.45
    if excitation.conditioning is not None and excitation.conditioning < rounding:
        return "the data do not determine every weight: states move together, or terms repeat"
    if excitation.contraction is not None and excitation.contraction < 1:
        return "the excitation was too weak for this rate: some weights could barely change"

    if evidence.log is not None and evidence.log.idle:
        idle = ", ".join(problem.state_names[i] for i in evidence.log.idle)
        return f"{idle} hardly moved: the log holds only its noise"
    return None


def _is_near_optimal_on_plant(evidence: Evidence, criteria: Criteria) -> bool:
    """Whether fresh trials show a controller that is of use, however poor its data were."""
    if evidence.is_recorded or evidence.stability is None or evidence.optimality is None:
        return False
    is_near = evidence.optimality.policy_error <= criteria.useful_policy_error
    is_valued = evidence.optimality.residual <= criteria.useful_policy_error
    return bool(evidence.stability.stable) and is_near and is_valued


def _how_to_excite(evidence: Evidence) -> str:
    if evidence.is_from_rig:
        return "take more steps, with a larger amplitude"
    return _NEW_LOG if evidence.is_recorded else how_to_excite(evidence)


def _least_independence(excitation: Excitation, is_solved: bool, criteria: Criteria) -> float:
    """The share of each input that must be no feedback."""
    if excitation.noise is None:
        return criteria.independence
    least = criteria.independence_if_solved if is_solved else criteria.independence_on_log
    return max(least, criteria.independence_for_noise * excitation.noise)


def _names(names: Sequence[str], chosen: Tensor) -> str:
    """The names for which the mask `chosen` is true, as one text."""
    marked = zip(names, chosen.tolist(), strict=True)
    return ", ".join(name for name, is_chosen in marked if is_chosen)


# Is the loop shown to be stable?


def _lack_of_stability(evidence: Evidence, stability: Stability) -> Judgement | None:
    """The verdict if the loop is not shown to be stable, and otherwise None."""
    if evidence.from_log and stability.stable is None:
        return Judgement("under_excited", stability.reason, more_data(evidence))
    if not stability.stable:
        advice = stability.advice or _how_to_stabilise(evidence)
        if evidence.has_user_stages:
            advice = f"{_ABOUT_STAGES}; if the loop fails without them too, {advice}"
        return Judgement("not_stabilizing", stability.reason, advice)
    return None


def _how_to_stabilise(evidence: Evidence) -> str:
    if evidence.excitation is not None and evidence.excitation.task.discount:
        return "lower problem.discount: a discounted optimum need not stabilise"
    if evidence.log is None:
        return how_to_stabilise(evidence)
    return how_to_stabilise_on_log(evidence, evidence.log)


def _what_is_shown(evidence: Evidence) -> str:
    """The words with which every success begins."""
    words = "the loop is stable"
    if evidence.from_log and evidence.stability is not None and evidence.stability.reason:
        # The linear models of the log were not enough, and a fitted ODE has shown it.
        words = evidence.stability.reason
    elif evidence.from_log:
        words += " on every model that fits the log"
    if evidence.requirement is not None:
        words += f" and {evidence.requirement.achievement()}"
    if evidence.stability is not None and evidence.stability.tracking is not None:
        words += f" apart from its exogenous states, with {evidence.stability.tracking.words()}"
    return words


def _what_rollouts_show(evidence: Evidence) -> str:
    """How many returned, how near they came, and their cost; or nothing if none were needed."""
    if evidence.returns is None:
        return ""
    if evidence.against_linear is None:
        return evidence.returns.words()
    return f"{evidence.returns.words()}, and {evidence.against_linear.words()}"


# Is there an objection to calling the controller optimal?


def _objections(evidence: Evidence, criteria: Criteria) -> Iterator[Objection]:
    """What speaks against `converged`. The verdict names the first, so causes precede effects."""
    left_out = None if evidence.stability is None else evidence.stability.left_out
    if left_out is not None:
        yield Objection(left_out.reason, left_out.advice)
    if evidence.learning_reach is not None and evidence.learning_reach > 1:
        yield Objection(
            "the state left its limits while learning",
            "lower exploration.amplitude, start nearer the set point, and keep safety_filter on",
        )
    if lack := _lack_of_excitation(evidence, criteria):
        yield Objection(lack, _how_to_excite(evidence))
    if evidence.rate_limited:
        yield Objection("it is not shown to be the best controller under its rate limits")
    if evidence.has_user_stages:
        yield Objection("it is not shown to be the best controller with your stages", _ABOUT_STAGES)
    if evidence.requirement is not None:
        yield from evidence.requirement.objections()
    if evidence.log is not None and not _is_solved(evidence, criteria):
        yield from objections_to_the_samples(evidence, evidence.log, criteria)
    if not evidence.has_root:
        yield Objection("no solution of the Bellman equation fits the log", more_data(evidence))

    returns = evidence.returns
    if returns is not None and returns.rest_distance > criteria.rest_distance:
        yield returns.objection_to_rest()

    if evidence.optimality is None:
        yield from objections_to_a_design(evidence, criteria)
    else:
        yield from _objections_to_the_networks(evidence, evidence.optimality, criteria)
    if evidence.tracks:
        yield Objection(
            "only its feedback is shown to be optimal, and its integral action adds to the cost",
            "that is the price of problem.track, for which a constant load leaves no offset",
        )


def _objections_to_the_networks(
    evidence: Evidence, optimality: Optimality, criteria: Criteria
) -> Iterator[Objection]:
    """Those to networks that were tested by their residual."""
    if not _is_solved(evidence, criteria):
        yield Objection(optimality.shortfall(), _how_to_improve(evidence, optimality, criteria))
    if not optimality.value_gap <= criteria.value_gap:
        reason = f"rollouts cost {optimality.value_gap:.1%} more or less than V says"
        yield Objection(reason, _how_to_improve(evidence, optimality, criteria))

    log = evidence.log
    allowed_negativity = criteria.negativity if log is None else criteria.negativity_on_log
    if optimality.negativity > allowed_negativity:
        yield Objection(NEGATIVE_CRITIC, _how_to_improve(evidence, optimality, criteria))
    if log is not None:
        yield from objections_to_the_hold(evidence, log, criteria)


def _how_to_improve(evidence: Evidence, optimality: Optimality, criteria: Criteria) -> str:
    if optimality.uncertainty > criteria.uncertainty:
        return more_data(evidence) if evidence.is_recorded else "raise verdict_duration"
    return how_to_improve(evidence, criteria)


def _accuracy(evidence: Evidence) -> str:
    """The words with which `converged` ends."""
    optimality = evidence.optimality
    if optimality is None:
        excess_cost = None if evidence.log is None else evidence.log.excess_cost
        return f"and its cost is estimated at {excess_cost:.1%} above the best on a linear model"

    words = (
        f"the held-out residual is {optimality.residual:.1e} of the cost, and the policy's "
        f"relative error is estimated at {optimality.error_bound:.1e}"
    )
    if evidence.returns is not None and evidence.returns.limit_reach is not None:
        words += ", for the cost with its barrier and within what the filter allows"
    return words


# A user's checks.


def _lowered(built_in: Judgement, findings: Mapping[str, Finding]) -> Judgement:
    """The worst of the built-in verdict and those of the failed checks, with the words of each."""
    judgements = [
        Judgement(finding.verdict, finding.reason or f"{name} failed", finding.advice)
        for name, finding in findings.items()
        if not finding.passed
    ]
    if not judgements:
        return built_in

    # The words of a better verdict, such as "the loop is stable", would contradict the worse one.
    if built_in.severity >= max(judgement.severity for judgement in judgements):
        judgements.insert(0, built_in)
    worst_first = sorted(judgements, key=lambda judgement: judgement.severity, reverse=True)
    return Judgement(
        worst_first[0].verdict,
        _joined(judgement.reason for judgement in worst_first),
        _joined(judgement.advice for judgement in worst_first),
    )


def _joined(texts: Iterable[str]) -> str:
    """The texts in their order, without empty ones and repeats."""
    distinct = dict.fromkeys(text for text in texts if text)
    return "; ".join(distinct)
