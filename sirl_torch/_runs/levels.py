"""The search for the least attenuation level that a fit meets."""

import math
from collections.abc import Callable

from sirl_torch._base.errors import InputError
from sirl_torch._models.attenuation import least_level
from sirl_torch._models.linear_model import measured_model
from sirl_torch._problems.problem import Problem
from sirl_torch._runs.result import Result

_MARGIN = 1.005  # at the least level itself, the gain may be infinite
_FACTORS = (1.0, 1.004, 1.1, 1.5, 3.0, 10.0)


def at_least_level(
    problem: Problem, attempt: Callable[[Problem], Result]
) -> tuple[Problem, float, list[str]]:
    """The game at that level, the plant time of the search, and a note.

    No level below that of the plant's linearisation can be met. The search goes up from there until
    a fit succeeds, and then bisects.
    """
    own = problem.for_learners()
    model, seconds = measured_model(own, 1e-4)
    least = least_level(model, own)
    if not 0 < least < math.inf:
        cause = "the disturbance does not move the plant" if least == 0 else "no level can be met"
        raise InputError("problem.attenuation", f"near the set point {cause}; give a number")

    def met(level: float) -> bool:
        nonlocal seconds
        result = attempt(problem.at_level(level))
        seconds += result.plant_seconds + result.verdict_seconds
        return result.ok

    low = least
    for factor in _FACTORS:
        if found := met(high := least * _MARGIN * factor):
            break
        low = high
    while found and high > 1.01 * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if met(middle) else (middle, high)
    tried = f"the least level that a fit met is {high:.6g}" if found else "no fit met a level"
    note = f"Near the set point no level below {least:.6g} can be met; {tried}."
    return problem.at_level(high), seconds, [note]
