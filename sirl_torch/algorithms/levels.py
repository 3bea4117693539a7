"""The search for the least attenuation level that a fit meets."""

import math
from collections.abc import Callable

from sirl_torch._base.errors import InputError
from sirl_torch.identification.linear.windows import measured_model
from sirl_torch.problems.games.attenuation import least_level
from sirl_torch.problems.task import ProblemTask

_MARGIN = 1.005  # at the least level itself, the gain may be infinite
_FACTORS = (1.0, 1.004, 1.1, 1.5, 3.0, 10.0)  # on that; a linear plant needs only the first
_RESOLUTION = 1.01  # of the bisection
_NEAR = 1e-4  # of the region, within which the plant is linear
_EACH_TRY = 0.25  # of the plant time that is left, so that some remains for the last fit


def at_least_level(
    task: ProblemTask, succeeds: Callable[[ProblemTask], bool]
) -> tuple[ProblemTask, str]:
    """The game at that level, and a note.

    No level below that of the plant's linearisation can be met. The search goes up from there until
    a fit succeeds, and then bisects.
    """
    least = least_level(measured_model(task, _NEAR), task)
    if not 0 < least < math.inf:
        cause = "the disturbance does not move the plant" if least == 0 else "no level can be met"
        raise InputError("problem.attenuation", f"near the set point {cause}; give a number")

    def met(level: float) -> bool:
        return succeeds(task.at_level(level).spending(_EACH_TRY))

    low = least
    for factor in _FACTORS:
        if found := met(high := least * _MARGIN * factor):
            break
        low = high
    while found and high > _RESOLUTION * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if met(middle) else (middle, high)
    tried = f"the least level that a fit met is {high:.6g}" if found else "no fit met a level"
    note = f"On a linear model near the set point, no level below {least:.6g} can be met; {tried}."
    return task.at_level(high), note
