"""The part of `judge` that reads `LogTests`: the tests on the linear models of a log."""

import math
from collections.abc import Iterator

from sirl_torch.checks.criteria import Criteria
from sirl_torch.checks.evidence import Evidence
from sirl_torch.checks.judgement import Objection
from sirl_torch.checks.log_stability import LogTests

_LONGER_LOG = (
    "record longer near the set point, with larger random steps added to every input, some "
    "held briefly and some for as long as the plant takes to respond"
)


def more_data(evidence: Evidence) -> str:
    """The advice where the data are too few to tell."""
    return "take more steps" if evidence.is_from_rig else _LONGER_LOG


def how_to_stabilise_on_log(evidence: Evidence, log: LogTests) -> str:
    if evidence.optimality is None or evidence.is_from_rig:
        return f"raise problem.R, or {more_data(evidence)}"
    return f"raise problem.R; {_how_to_suit_the_samples(evidence, log)}; or try data.outputs"


def objections_to_the_samples(
    evidence: Evidence, log: LogTests, criteria: Criteria
) -> Iterator[Objection]:
    """For networks that are not at a root of the residual: whether coarse samples are the cause."""
    if log.sampling_error is not None and log.sampling_error > criteria.sampling_error:
        reason = f"coarse samples put the gain off by {log.sampling_error:.1%}"
        yield Objection(reason, _how_to_suit_the_samples(evidence, log))


def objections_to_the_hold(
    evidence: Evidence, log: LogTests, criteria: Criteria
) -> Iterator[Objection]:
    """Those to a law in continuous time, when it is run at the log's period."""
    if excess := _excess_cost(log, criteria):
        reason = f"held at the log's period it {excess}"
        yield Objection(reason, _how_to_suit_the_samples(evidence, log))


def objections_to_a_design(evidence: Evidence, criteria: Criteria) -> Iterator[Objection]:
    """Those to a controller with no residual, which only its cost on a model can vouch for."""
    log = evidence.log
    if log is not None and (excess := _excess_cost(log, criteria)):
        yield Objection(f"it {excess}", more_data(evidence))
    if log is not None and log.nonlinear:
        yield Objection("the plant is not linear, and the controller is", "keep near the set point")
    if log is None or log.excess_cost is None:
        yield Objection("it is not shown to be optimal", "take more steps, or a smaller amplitude")


def _excess_cost(log: LogTests, criteria: Criteria) -> str | None:
    """Words that follow "it", if the controller may cost too much on the log's models."""
    if log.excess_cost is None or log.excess_cost <= criteria.excess_cost:
        return None
    if log.excess_cost == math.inf:
        return "could not be compared with an optimum"
    return f"may cost {log.excess_cost:.1%} more than the optimum"


def _how_to_suit_the_samples(evidence: Evidence, log: LogTests) -> str:
    if evidence.is_from_rig:
        return "shorten the time step, or raise problem.R"
    return f"log faster, or set period={log.period:.3g} for a controller that suits this rate"
