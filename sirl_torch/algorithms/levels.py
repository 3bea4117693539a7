"""The search for the least attenuation level that a fit of a zero-sum game meets.

The attenuation level is the H-infinity bound gamma. A controller meets it if, from rest and under
every disturbance d,

    integral of cost(x, u)  <=  gamma^2 integral of d'd.

This gamma is not the discount.
"""

import math
from collections.abc import Callable

from sirl_torch._base.errors import InputError
from sirl_torch._base.progress import immediate_interrupt
from sirl_torch.identification.linear.windows import measured_model
from sirl_torch.problems.games.attenuation import least_level
from sirl_torch.problems.task import ProblemTask

# At the least level of the linearisation itself the gain may be infinite, so the search starts
# this much above it. It then goes up by these factors. A linear plant needs only the first.
_MARGIN = 1.005
_FACTORS = (1.0, 1.004, 1.1, 1.5, 3.0, 10.0)
# The bisection ends when its two levels are within this ratio.
_RESOLUTION = 1.01
# The linearisation is measured over this share of the region.
_NEAR_SET_POINT = 1e-4
# Each try may spend this share of the plant time that is left, so some remains for the last fit.
_SHARE_FOR_A_TRY = 0.25


@immediate_interrupt()
def at_least_level(
    task: ProblemTask, succeeds: Callable[[ProblemTask], bool]
) -> tuple[ProblemTask, str]:
    """The game at that level, and a note for the result. `succeeds` fits the game at one level.

    No level below that of the plant's linearisation can be met. The search goes up from there until
    a fit succeeds, and then bisects.
    """
    least = least_level(measured_model(task, _NEAR_SET_POINT), task)
    if not 0 < least < math.inf:
        cause = "the disturbance does not move the plant" if least == 0 else "no level can be met"
        raise InputError("problem.attenuation", f"near the set point {cause}; give a number")
    note = f"On a linear model near the set point, no level below {least:.6g} can be met"

    def is_met(level: float) -> bool:
        return succeeds(task.at_level(level).spending(_SHARE_FOR_A_TRY))

    unmet = least
    for factor in _FACTORS:
        level = least * _MARGIN * factor
        if is_met(level):
            break
        unmet = level
    else:
        return task.at_level(level), f"{note}; no fit met a level."

    while level > _RESOLUTION * unmet:
        middle = math.sqrt(unmet * level)
        if is_met(middle):
            level = middle
        else:
            unmet = middle
    return task.at_level(level), f"{note}; the least level that a fit met is {level:.6g}."
