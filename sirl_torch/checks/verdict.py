"""The one function that turns evidence into a verdict."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from sirl_torch.checks.criteria import CRITERIA
from sirl_torch.checks.evidence import Attenuation, Evidence
from sirl_torch.checks.excitation import Excitation
from sirl_torch.checks.judgement import Judgement
from sirl_torch.checks.log_stability import LogTests
from sirl_torch.checks.model_verdict import judged_on_model
from sirl_torch.identification.linear.log_models import MOST_HIDDEN_SHARE

_MORE_EXCITATION = "raise exploration.amplitude, vary the starts (episodes.length) or run longer"
_NEW_LOG = "record a log with an independent random signal added to every input"
_LONGER_LOG = (
    "record longer near the set point, with larger random steps added to every input, some "
    "held briefly and some for as long as the plant takes to respond"
)
_AT_REST = "check problem.set_point, leave problem.trim unset, or set problem.track=true"
_HIGHER_LEVEL = "raise problem.attenuation, or set it to auto"
_RICHER = "use richer networks (networks=polynomial or mlp), or more data or iterations"


def judge(evidence: Evidence) -> Judgement:
    """A success needs a stability test that ran and passed; `converged` also needs no doubt."""
    judgement, log = _judged(evidence), evidence.log
    if log is None or not _hides_state(log):
        return judgement
    what = "a hidden state"
    if log.delay:
        what = f"a delay of about {log.delay * log.period:.3g} s"
    return replace(
        judgement,
        advice=f"the past predicts {log.hidden_state:.0%} of a state's motion that the present "
        f"does not, as {what} would; name these columns as data.outputs, not data.states",
    )


def _judged(evidence: Evidence) -> Judgement:
    stability, log = evidence.stability, evidence.log
    if evidence.escaped_after is not None:
        return Judgement(
            "diverged",
            f"the state or the weights escaped after {evidence.escaped_after:.4g} s; the last "
            "sound weights are kept",
            "use law=replay, set episodes.bound, or lower the rate or the amplitude",
        )
    if (asked := evidence.attenuation) is not None and asked.level < asked.least < math.inf:
        return Judgement(
            "not_stabilizing",
            f"the attenuation level {asked.level:.6g} cannot be met: near the set point, no "
            f"controller does better than {asked.least:.6g}",
            _HIGHER_LEVEL,
        )
    if lack := _lack_of_excitation(evidence):
        logged = log or evidence.on_model
        return Judgement("under_excited", lack, _NEW_LOG if logged else _MORE_EXCITATION)
    if stability is not None and evidence.on_model is not None:
        return judged_on_model(stability, evidence.on_model)
    if stability is None:
        return Judgement("not_stabilizing", "stability was not tested")
    if stability.stable is None and log is not None:
        return Judgement("under_excited", stability.reason, _LONGER_LOG)
    if not stability.stable:
        return Judgement(
            "not_stabilizing", stability.reason, stability.advice or _to_stabilise(evidence)
        )
    if log is not None and (log.steady_offset or 0.0) > CRITERIA.far_offset:
        return Judgement("under_excited", _offset(log) + ", where the log does not go", _AT_REST)
    stable = "the loop is stable" + " on every model that fits the log" * evidence.from_log
    if asked is not None:
        if unmet := _unmet(evidence, asked):
            reason = f"the attenuation level {asked.level:.6g} is not shown to be met: {unmet}"
            return Judgement("not_stabilizing", reason, f"{_RICHER}; or {_HIGHER_LEVEL}")
        stable += f" and meets the attenuation level {asked.level:.6g}"
        stable += " near the set point" * asked.local
    if doubt := next(_doubts(evidence), None):
        return Judgement("suboptimal", f"{stable}, but {doubt[0]}", doubt[1])
    limited = evidence.returns is not None and evidence.returns.limit_reach is not None
    within = ", for the cost with its barrier and within what the filter allows" * limited
    return Judgement("converged", f"{stable}, {_accuracy(evidence)}{within}")


def _unmet(evidence: Evidence, asked: Attenuation) -> str:
    if not asked.reached <= CRITERIA.attenuation * asked.level:
        return f"near the set point the controller reaches {asked.reached:.6g}"
    found = evidence.optimality
    if asked.local:
        return ""
    if found is None or not (
        found.residual <= CRITERIA.residual and found.negativity <= CRITERIA.negativity
    ):
        return "the critic does not solve the game over the region"
    return ""


def _hides_state(log: LogTests) -> bool:
    return (log.hidden_state or 0.0) > MOST_HIDDEN_SHARE


def _acts_late(log: LogTests) -> bool:
    """Noise can hide a delay from the test of the states. It matters beside the loop's margin."""
    margins = log.margins if log.of_states else None
    return margins is not None and log.delay * log.period > CRITERIA.delay * margins.delay_margin


def _offset(log: LogTests) -> str:
    return f"the loop comes to rest {log.steady_offset:.2g} standard deviations off the set point"


def _doubts(evidence: Evidence) -> Iterator[tuple[str, str]]:
    """What speaks against `converged`, each with its remedy."""
    found, log = evidence.optimality, evidence.log
    if (evidence.learning_reach or 0.0) > 1:
        yield (
            "the state left its limits while learning",
            "lower exploration.amplitude, start nearer the set point, and keep safety_filter on",
        )
    if evidence.rate_limited:
        yield "it is not shown to be the best controller under its rate limits", ""
    if evidence.attenuation is not None and (evidence.attenuation.limit_reach or 0.0) > 1:
        yield "the worst disturbance takes the state past a limit", _HIGHER_LEVEL
    if log is not None:
        if _hides_state(log):
            yield "the logged states are not the whole state", ""
        if _acts_late(log):
            yield (
                f"the inputs seem to act about {log.delay * log.period:.3g} s late",
                "name these columns as data.outputs, not data.states",
            )
        if log.hidden_state is None and log.of_states:
            yield "the log is too short to show that its states are the whole state", _LONGER_LOG
        if (log.steady_offset or 0.0) > CRITERIA.near_offset:
            yield _offset(log), _AT_REST
        if (log.sampling_error or 0.0) > CRITERIA.sampling_error and not _is_solved(evidence):
            yield f"coarse samples put the gain off by {log.sampling_error:.1%}", _sampled(log)
    if (returns := evidence.returns) is not None and returns.rest_distance > CRITERIA.rest_distance:
        yield (
            f"the state may stop {returns.rest_distance:.0%} of the region off the set point",
            "friction or a dead zone does that; lower problem.R, or set problem.track=true",
        )
    if found is not None and not _is_solved(evidence):
        error = found.policy_error + found.uncertainty
        # The estimate is of first order, so it means nothing once it is as large as the policy.
        off = f"may be off by {error:.1%}" if error < 1 else "is not shown to be near the optimum"
        residual = f"the held-out residual is {found.residual:.1%} of the cost"
        yield f"{residual} and the policy {off}", _to_improve(evidence)
    if found is not None and not found.value_gap <= CRITERIA.value_gap:
        yield f"rollouts cost {found.value_gap:.1%} more or less than V says", _to_improve(evidence)
    if found is not None and found.negativity > (
        CRITERIA.negativity_on_log if log else CRITERIA.negativity
    ):
        yield "the critic is negative in places", _to_improve(evidence)
    if (
        log is not None
        and log.excess_cost is not None
        and not log.excess_cost <= CRITERIA.excess_cost
    ):
        cost = f"may cost {log.excess_cost:.1%} more than the optimum"
        if log.excess_cost == math.inf:
            cost = "could not be compared with an optimum"
        held = f"held at the log's period it {cost}", _sampled(log)
        yield (f"it {cost}", _LONGER_LOG) if found is None else held
    if found is None and log is not None and log.nonlinear:
        yield "the plant is not linear, and the controller is", "keep near the set point"
    if found is None and (log is None or log.excess_cost is None):
        yield "it is not shown to be optimal", "take more steps, or a smaller amplitude"


def _accuracy(evidence: Evidence) -> str:
    if (found := evidence.optimality) is not None:
        return (
            f"the held-out residual is {found.residual:.1e} of the cost, and the policy's "
            f"relative error is estimated at {found.policy_error + found.uncertainty:.1e}"
        )
    excess = evidence.log and evidence.log.excess_cost
    return f"and its cost is estimated at {excess:.1%} above the best on a linear model"


def _sampled(log: LogTests) -> str:
    return f"log faster, or set period={log.period:.3g} for a controller that suits this rate"


def _is_solved(evidence: Evidence) -> bool:
    """Whether the networks are at a root of the residual, stabilising or not."""
    found, excitation = evidence.optimality, evidence.excitation
    if found is None:
        return False
    if not evidence.from_log:
        return found.policy_error <= CRITERIA.policy_error and found.residual <= CRITERIA.residual
    noise = (excitation and excitation.noise) or 0.0
    allowed = CRITERIA.residual_on_log + CRITERIA.residual_for_noise * noise
    error = found.policy_error + found.uncertainty
    return error <= CRITERIA.policy_error_on_log and found.residual <= allowed


def _lack_of_excitation(evidence: Evidence) -> str:
    excitation, solved = evidence.excitation, _is_solved(evidence)
    # Fresh data from the plant outrank the training data, and more would not move a wrong root.
    if excitation is None or (solved and not evidence.from_log):
        return ""
    if excitation.noise is None:
        return _lack(excitation, least=CRITERIA.independence)
    least = CRITERIA.independence_if_solved if solved else CRITERIA.independence_on_log
    lack = _lack(excitation, max(least, CRITERIA.independence_for_noise * excitation.noise))
    if not lack and evidence.log is not None and evidence.log.idle:
        names = ", ".join(excitation.task.problem.state_names[i] for i in evidence.log.idle)
        return f"{names} hardly moved: the log holds only its noise"
    return lack


def _lack(excitation: Excitation, least: float) -> str:
    def named(names: tuple[str, ...], chosen: Tensor) -> str:
        return ", ".join(name for name, yes in zip(names, chosen.tolist(), strict=True) if yes)

    task, movement, level = excitation.task, excitation.movement(), excitation.conditioning
    if fed_back := named(task.problem.input_names, ~(excitation.independence > least)):
        return f"{fed_back} held no exploration: it was constant, or fixed by the state or inputs"
    if still := named(task.problem.state_names, movement <= CRITERIA.movement):
        return f"{still} hardly moved"
    if level is not None and level < torch.finfo(movement.dtype).eps ** 0.45:
        return "the data do not determine every weight: states move together, or terms repeat"
    if excitation.contraction is not None and excitation.contraction < 1:
        return "the excitation was too weak for this rate: some weights could barely change"
    return ""


def _to_stabilise(evidence: Evidence) -> str:
    if evidence.excitation is not None and evidence.excitation.task.discount:
        return "lower problem.discount: a discounted optimum need not stabilise"
    if evidence.log is not None:
        if evidence.optimality is None:
            return f"raise problem.R, or {_LONGER_LOG}"
        return f"raise problem.R; {_sampled(evidence.log)}; or try data.outputs"
    return (
        "use fit or law=replay, which follow the stabilising root; if they fail too, try richer "
        "networks or a smaller region, and check that the plant can be stabilised"
    )


def _to_improve(evidence: Evidence) -> str:
    if evidence.optimality is not None and evidence.optimality.uncertainty > CRITERIA.uncertainty:
        return "record longer, or with larger inputs"
    coverage = 1.0 if evidence.excitation is None else evidence.excitation.coverage()
    if coverage < CRITERIA.coverage and not evidence.from_log:
        return f"the data covered {coverage:.0%} of the region: {_MORE_EXCITATION}"
    return _RICHER
