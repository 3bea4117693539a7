"""The one rule by which the three tests of `on_data.py` bear on a verdict, on every route on data.

They never raise a verdict. A loop that does not bear what the data show is no success. One that
does is not called optimal while the data show a fault, and the fault is named.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sirl_torch.checks.criteria import Criteria
from sirl_torch.checks.evidence import Evidence
from sirl_torch.checks.judgement import Judgement, Objection
from sirl_torch.checks.log_verdict import more_data
from sirl_torch.checks.on_data import DataTests
from sirl_torch.checks.rest import Rest
from sirl_torch.identification.linear.log_models import MOST_HIDDEN_SHARE

# An offset that the data show is named from this share of `Criteria.near_offset`.
_WORTH_NAMING = 0.1
# The set point is at fault, and not the trim, if the best trim leaves this share of the offset.
_LEFT_BY_BEST_TRIM = 0.5


def with_data_tests(judgement: Judgement, evidence: Evidence, criteria: Criteria) -> Judgement:
    """The judgement of a route's own tests, after those that all routes on data share."""
    tests = evidence.data
    if tests is None:
        return judgement

    failure = _failure(tests, evidence, criteria)
    if failure is not None and _takes_over(failure, judgement, evidence):
        return failure

    objections = list(_objections(tests, evidence, criteria))
    if not judgement.ok:
        # What the data show may be the cause, so it is said before the route's own advice.
        causes = [f"{reason}; {advice}" for reason, advice in objections]
        advice = causes if tests.hides_state else [*causes, judgement.advice]
        return replace(judgement, advice="; ".join(filter(None, advice)))
    remarks = list(_remarks_on_rest(tests, evidence, criteria))
    findings = [*objections, *remarks]
    if not findings:
        return judgement

    reason = "; ".join([judgement.reason, *(finding.reason for finding in findings)])
    advice = list(dict.fromkeys(finding.advice for finding in findings))
    if objections:
        return Judgement("suboptimal", reason, "; ".join(advice))
    return Judgement(
        judgement.verdict, reason, "; ".join(filter(None, [*advice, judgement.advice]))
    )


def _takes_over(failure: Judgement, judgement: Judgement, evidence: Evidence) -> bool:
    """Whether a failure in the tests on data is the verdict, in place of the route's own."""
    if judgement.ok:
        return True
    # Data that held no excitation cannot show that a loop fails.
    was_tested = evidence.stability is not None and evidence.stability.stable is not None
    is_same = failure.verdict == judgement.verdict == "not_stabilizing"
    return was_tested and is_same


# What makes a controller no success.


def _failure(tests: DataTests, evidence: Evidence, criteria: Criteria) -> Judgement | None:
    if late := _failure_by_dead_time(tests, evidence):
        return late
    if tests.bears_hidden_state is False and not evidence.has_returned_on_rig:
        reason, advice = _hidden_state(tests, evidence)
        reason += ", and the loop is not shown to be stable with the state that is missing"
        return Judgement("under_excited", reason, advice)
    if _is_off(tests.rest, criteria.far_offset):
        return Judgement("under_excited", *_offset(tests, evidence, ", where the data do not go"))
    return None


def _failure_by_dead_time(tests: DataTests, evidence: Evidence) -> Judgement | None:
    loop = tests.late_loop
    if loop is None or loop.worst_growth < 0:
        return None
    if tests.dead_time == 0 and loop.delay_margin == 0:
        # The loop fails with no dead time at all, which is for the route's own tests to say.
        return None
    # A model that lacks a state can only cast doubt.
    if tests.dead_time > 0 and loop.growth > 0 and not tests.hides_state:
        reason = (
            f"the inputs act about {tests.dead_time:.3g} s late, and with that dead time the "
            f"closed loop has a pole at {loop.growth:+.3g}"
        )
        return Judgement("not_stabilizing", reason, _advice_on_dead_time(tests, evidence))
    reason = (
        f"the data do not rule out a dead time of {tests.longest_dead_time:.3g} s, and the loop is "
        "not shown to bear that"
    )
    return Judgement("under_excited", reason, f"raise problem.R, or {more_data(evidence)}")


# What keeps a success from being called optimal.


def _objections(tests: DataTests, evidence: Evidence, criteria: Criteria) -> Iterator[Objection]:
    if tests.hides_state:
        yield _hidden_state(tests, evidence)
    elif _acts_late(tests, criteria):
        reason = f"the inputs act about {tests.dead_time:.3g} s late"
        yield Objection(reason, _advice_on_dead_time(tests, evidence))
    if tests.of_states and tests.hidden_state is None:
        reason = "the data are too short to show that their states are the whole state"
        yield Objection(reason, more_data(evidence))
    if _is_off(tests.rest, criteria.near_offset):
        yield _offset(tests, evidence)


def _remarks_on_rest(
    tests: DataTests, evidence: Evidence, criteria: Criteria
) -> Iterator[Objection]:
    """Those on an offset that lowers no verdict, since it is slight or the data leave it open."""
    rest = tests.rest
    if rest is None or _is_off(rest, criteria.near_offset):
        return
    if rest.is_certain and _is_off(rest, _WORTH_NAMING * criteria.near_offset):
        yield _offset(tests, evidence)
    elif (rest.possible_offset > criteria.near_offset * rest.sizes).any():
        worst = int((rest.possible_offset / rest.sizes).argmax())
        reason = (
            "the data pin the trim so loosely that the loop may rest with an offset of up to "
            f"{rest.possible_offset[worst]:.2g} in {rest.names[worst]}"
        )
        yield Objection(reason, "check problem.trim on the plant")


def _acts_late(tests: DataTests, criteria: Criteria) -> bool:
    """Whether the dead time matters, beside the loop's own times or to a fit that ignores it.

    A design on outputs allows for it.
    """
    if not tests.of_states or tests.dead_time == 0:
        return False
    if tests.share_of_past is not None and tests.share_of_past > MOST_HIDDEN_SHARE:
        return True
    loop = tests.late_loop
    if loop is None or loop.growth >= 0:
        return True
    # A gentle loop bears any dead time, but is far from the best if it waits as long as it acts.
    time_constant = -1 / loop.growth
    return tests.dead_time > criteria.delay * min(loop.delay_margin, time_constant)


def _is_off(rest: Rest | None, distance: float) -> bool:
    return rest is not None and not rest.distance <= distance


# The words. Advice names only the keys of the route that it is for.


def _as_outputs(evidence: Evidence) -> str:
    advice = "name these columns as data.outputs, not data.states"
    return advice if evidence.on_model is None else f"leave model out, and {advice}"


def _advice_on_dead_time(tests: DataTests, evidence: Evidence) -> str:
    if evidence.is_from_rig:
        return "shorten the dead time, or raise problem.R for a slower loop"
    return (
        f"for a controller that allows for a delay of about {tests.dead_time:.3g} s, "
        f"{_as_outputs(evidence)}; or raise problem.R for a slower loop"
    )


def _hidden_state(tests: DataTests, evidence: Evidence) -> Objection:
    reason = (
        f"the measured states are not the whole state: the past predicts {tests.hidden_state:.0%} "
        "of a state's motion that the present does not"
    )
    if evidence.is_from_rig:
        return Objection(
            reason, "add what is missing, such as an actuator's state, to the readings"
        )
    return Objection(reason, _as_outputs(evidence))


def _offset(tests: DataTests, evidence: Evidence, where: str = "") -> Objection:
    """The words on a loop that rests off the set point. `where` follows the offset."""
    rest = tests.rest
    assert rest is not None
    if rest.distance == math.inf:
        effect = "the loop finds no rest near the set point"
    else:
        effect = f"the loop comes to rest with an offset of {_largest_offsets(rest)}{where}"

    if rest.distance_under_best_trim > _LEFT_BY_BEST_TRIM * rest.distance:
        reason = f"by the data, no trim holds the set point, and {effect}"
        return Objection(reason, "choose a problem.set_point at which the plant can rest")
    best_trim = _listed(rest.best_trim)
    reason = f"the trim is {_listed(rest.trim)} where the data show {best_trim}, so {effect}"
    advice = f"set problem.trim={best_trim}"
    if evidence.on_model is None and not evidence.is_from_rig:
        advice += ", or problem.track=true"
    return Objection(reason, advice)


def _largest_offsets(rest: Rest) -> str:
    """The offsets in the plant's own units, without those that are small beside the largest."""
    is_named = np.abs(rest.offset / rest.sizes) >= _WORTH_NAMING * rest.distance
    named = np.flatnonzero(is_named)
    return " and ".join(f"{rest.offset[i]:+.3g} in {rest.names[i]}" for i in named)


def _listed(values: np.ndarray) -> str:
    return "[" + ", ".join(f"{value:.6g}" for value in values) + "]"
