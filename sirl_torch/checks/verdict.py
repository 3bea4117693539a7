"""The one function that turns evidence into a verdict.

It asks these questions in turn, and the first answer "no" gives the verdict:

1. Did learning stay finite? If not, it has `diverged`.
2. Can any controller meet what the problem requires? If not, it is `not_stabilizing`.
3. Did the data hold enough excitation? If not, it is `under_excited`.
4. Is the loop shown to be stable, and to meet that requirement? If not, it is `not_stabilizing`.
5. Is there no objection to calling the controller optimal? If there is one, it is `suboptimal`.

Otherwise it has `converged`. Last, a user's checks may lower the verdict.

A measure may be NaN, which must not pass. That is why some tests read `not measure <= threshold`.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from sirl_torch.checks.check import Finding
from sirl_torch.checks.criteria import Criteria, criteria_or_default
from sirl_torch.checks.evidence import Evidence
from sirl_torch.checks.excitation import Excitation
from sirl_torch.checks.judgement import RICHER_NETWORKS, Judgement, Objection
from sirl_torch.checks.log_stability import LogTests
from sirl_torch.checks.model_verdict import judged_on_model
from sirl_torch.checks.optimality import NEGATIVE_CRITIC, Optimality
from sirl_torch.checks.stability import Stability
from sirl_torch.identification.linear.log_models import MOST_HIDDEN_SHARE

_MORE_EXCITATION = "raise exploration.amplitude, vary the starts (episodes.length) or run longer"
_NEW_LOG = "record a log with an independent random signal added to every input"
_LONGER_LOG = (
    "record longer near the set point, with larger random steps added to every input, some "
    "held briefly and some for as long as the plant takes to respond"
)
_CHECK_SET_POINT = "check problem.set_point, leave problem.trim unset, or set problem.track=true"
_AS_OUTPUTS = "name these columns as data.outputs, not data.states"
_ABOUT_STAGES = (
    "the policy is learned for the plant without your stages, so to compensate for a lag, add its "
    "state to the plant"
)


def judge(evidence: Evidence, criteria: Criteria | None = None) -> Judgement:
    """The verdict on this evidence. It runs no test, and depends on nothing but its arguments."""
    criteria = criteria_or_default(criteria)
    judgement = _by_built_in_tests(evidence.under(criteria), criteria)
    if evidence.log is not None and _hides_state(evidence.log):
        # Whatever else is wrong, this must be mended first.
        judgement = replace(judgement, advice=_advice_on_hidden_state(evidence.log))
    return _lowered(judgement, evidence.findings)


def _by_built_in_tests(evidence: Evidence, criteria: Criteria) -> Judgement:
    if evidence.escaped_after is not None:
        return _diverged(evidence.escaped_after)

    requirement = evidence.requirement
    if requirement is not None and (infeasible := requirement.infeasible()):
        return infeasible

    if lack := _lack_of_excitation(evidence, criteria):
        is_recorded = evidence.log is not None or evidence.on_model is not None
        return Judgement("under_excited", lack, _NEW_LOG if is_recorded else _MORE_EXCITATION)

    if evidence.stability is None:
        return Judgement("not_stabilizing", "stability was not tested")
    if evidence.on_model is not None:
        return judged_on_model(evidence.stability, evidence.on_model, criteria)
    if unstable := _lack_of_stability(evidence, evidence.stability, criteria):
        return unstable
    if requirement is not None and (unmet := requirement.unmet(evidence.optimality, criteria)):
        return unmet

    shown = _what_is_shown(evidence)
    if objection := next(_objections(evidence, criteria), None):
        return Judgement("suboptimal", f"{shown}, but {objection.reason}", objection.advice)
    return Judgement("converged", f"{shown}, {_accuracy(evidence)}")


def _diverged(seconds: float) -> Judgement:
    return Judgement(
        "diverged",
        f"the state or the weights escaped after {seconds:.4g} s; the last sound weights are kept",
        "use law=replay, set episodes.bound, or lower the rate or the amplitude",
    )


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
    if unexplored := _names(problem.input_names, ~(excitation.independence > least)):
        return f"{unexplored} held no exploration: it was constant, or fixed by the state or inputs"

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


def _lack_of_stability(
    evidence: Evidence, stability: Stability, criteria: Criteria
) -> Judgement | None:
    """The verdict if the loop is not shown to be stable, and otherwise None."""
    log = evidence.log
    if log is not None and stability.stable is None:
        return Judgement("under_excited", stability.reason, _LONGER_LOG)
    if not stability.stable:
        advice = stability.advice or _how_to_stabilise(evidence)
        if evidence.has_user_stages:
            advice = f"{_ABOUT_STAGES}; if the loop fails without them too, {advice}"
        return Judgement("not_stabilizing", stability.reason, advice)
    if log is not None and _exceeds(log.steady_offset, criteria.far_offset):
        reason = f"{_offset(log)}, where the log does not go"
        return Judgement("under_excited", reason, _CHECK_SET_POINT)
    return None


def _how_to_stabilise(evidence: Evidence) -> str:
    if evidence.excitation is not None and evidence.excitation.task.discount:
        return "lower problem.discount: a discounted optimum need not stabilise"
    if evidence.log is None:
        return (
            "use fit or law=replay, which follow the stabilising root; if they fail too, try "
            "richer networks or a smaller region, and check that the plant can be stabilised"
        )
    if evidence.optimality is None:
        return f"raise problem.R, or {_LONGER_LOG}"
    return f"raise problem.R; {_how_to_suit_the_samples(evidence.log)}; or try data.outputs"


def _what_is_shown(evidence: Evidence) -> str:
    """The words with which every success begins."""
    words = "the loop is stable"
    if evidence.from_log:
        words += " on every model that fits the log"
    if evidence.requirement is not None:
        words += f" and {evidence.requirement.achievement()}"
    return words


# Is there an objection to calling the controller optimal?


def _objections(evidence: Evidence, criteria: Criteria) -> Iterator[Objection]:
    """What speaks against `converged`. The verdict names the first, so causes precede effects."""
    if _exceeds(evidence.learning_reach, 1):
        yield Objection(
            "the state left its limits while learning",
            "lower exploration.amplitude, start nearer the set point, and keep safety_filter on",
        )
    if evidence.rate_limited:
        yield Objection("it is not shown to be the best controller under its rate limits")
    if evidence.has_user_stages:
        yield Objection("it is not shown to be the best controller with your stages", _ABOUT_STAGES)
    if evidence.requirement is not None:
        yield from evidence.requirement.objections()
    if evidence.log is not None:
        yield from _objections_to_the_log(evidence, evidence.log, criteria)

    returns = evidence.returns
    if returns is not None and returns.rest_distance > criteria.rest_distance:
        yield Objection(
            f"the state may stop {returns.rest_distance:.0%} of the region off the set point",
            "friction or a dead zone does that; lower problem.R, or set problem.track=true",
        )

    if evidence.optimality is None:
        yield from _objections_to_a_design(evidence.log, criteria)
    else:
        yield from _objections_to_the_networks(evidence, evidence.optimality, criteria)


def _objections_to_the_log(
    evidence: Evidence, log: LogTests, criteria: Criteria
) -> Iterator[Objection]:
    if _hides_state(log):
        yield Objection("the logged states are not the whole state")
    if _acts_late(log, criteria):
        yield Objection(f"the inputs seem to act about {log.delay_seconds:.3g} s late", _AS_OUTPUTS)
    if log.of_states and log.hidden_state is None:
        reason = "the log is too short to show that its states are the whole state"
        yield Objection(reason, _LONGER_LOG)
    if _exceeds(log.steady_offset, criteria.near_offset):
        yield Objection(_offset(log), _CHECK_SET_POINT)
    if _exceeds(log.sampling_error, criteria.sampling_error) and not _is_solved(evidence, criteria):
        reason = f"coarse samples put the gain off by {log.sampling_error:.1%}"
        yield Objection(reason, _how_to_suit_the_samples(log))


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
    if log is not None and (excess := _excess_cost(log, criteria)):
        yield Objection(f"held at the log's period it {excess}", _how_to_suit_the_samples(log))


def _objections_to_a_design(log: LogTests | None, criteria: Criteria) -> Iterator[Objection]:
    """Those to a controller with no residual, which only its cost on a model can vouch for."""
    if log is not None and (excess := _excess_cost(log, criteria)):
        yield Objection(f"it {excess}", _LONGER_LOG)
    if log is not None and log.nonlinear:
        yield Objection("the plant is not linear, and the controller is", "keep near the set point")
    if log is None or log.excess_cost is None:
        yield Objection("it is not shown to be optimal", "take more steps, or a smaller amplitude")


def _how_to_improve(evidence: Evidence, optimality: Optimality, criteria: Criteria) -> str:
    if optimality.uncertainty > criteria.uncertainty:
        return "record longer, or with larger inputs"
    if evidence.excitation is not None and not evidence.from_log:
        coverage = evidence.excitation.coverage()
        if coverage < criteria.coverage:
            return f"the data covered {coverage:.0%} of the region: {_MORE_EXCITATION}"
    return RICHER_NETWORKS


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


# What a log's tests mean.


def _exceeds(measure: float | None, threshold: float) -> bool:
    """Whether a measure was taken, and is above the threshold."""
    return measure is not None and measure > threshold


def _hides_state(log: LogTests) -> bool:
    return _exceeds(log.hidden_state, MOST_HIDDEN_SHARE)


def _advice_on_hidden_state(log: LogTests) -> str:
    cause = f"a delay of about {log.delay_seconds:.3g} s" if log.delay else "a hidden state"
    return (
        f"the past predicts {log.hidden_state:.0%} of a state's motion that the present does not, "
        f"as {cause} would; {_AS_OUTPUTS}"
    )


def _acts_late(log: LogTests, criteria: Criteria) -> bool:
    """Whether the inputs' delay matters beside the loop's margin.

    Noise can hide a delay from the test for a hidden state. A design on outputs allows for it.
    """
    if not log.of_states or log.margins is None:
        return False
    return log.delay_seconds > criteria.delay * log.margins.delay_margin


def _offset(log: LogTests) -> str:
    return f"the loop comes to rest {log.steady_offset:.2g} standard deviations off the set point"


def _excess_cost(log: LogTests, criteria: Criteria) -> str | None:
    """Words that follow "it", if the controller may cost too much on the log's models."""
    if log.excess_cost is None or log.excess_cost <= criteria.excess_cost:
        return None
    if log.excess_cost == math.inf:
        return "could not be compared with an optimum"
    return f"may cost {log.excess_cost:.1%} more than the optimum"


def _how_to_suit_the_samples(log: LogTests) -> str:
    return f"log faster, or set period={log.period:.3g} for a controller that suits this rate"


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
