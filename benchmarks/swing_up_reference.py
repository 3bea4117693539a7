"""The swing-up's reference cost: a policy from value iteration on a 240 by 201 grid.

python benchmarks/swing_up_reference.py
"""

import numpy as np
from common import command_line
from scipy.ndimage import map_coordinates

STARTS = [[3.1, 0], [2, 0], [1, 0], [2.5, 2], [0.3, 0]]
ANGLES, SPEEDS, TOP_SPEED, STEP = 240, 201, 12.0, 0.02
INPUTS = np.linspace(-12, 12, 49)


def rates(angle, speed, u):
    """Of the angle, the speed and the cost."""
    cost = 2 * (1 - np.cos(angle)) + speed**2 / 10 + u**2 / 2
    return speed + 0 * u, 9.81 * np.sin(angle) - speed / 10 + 3 * u, cost


def stepped(angle, speed, u, step):
    """By the midpoint rule."""
    first = rates(angle, speed, u)
    turn, push, cost = rates(angle + step / 2 * first[0], speed + step / 2 * first[1], u)
    return angle + step * turn, speed + step * push, step * cost


def outcomes(value, angle, speed, u):
    angle, speed, cost = stepped(angle, speed, u, STEP)
    row = angle * ANGLES / (2 * np.pi)
    column = np.clip((speed / TOP_SPEED + 1) / 2, 0, 1) * (SPEEDS - 1)
    return cost + map_coordinates(value, [row, column], order=1, mode="grid-wrap")


def value_function():
    angle, speed = np.meshgrid(
        np.arange(ANGLES) * 2 * np.pi / ANGLES,
        np.linspace(-TOP_SPEED, TOP_SPEED, SPEEDS),
        indexing="ij",
    )
    value = np.zeros_like(angle)
    for _ in range(60):  # the best inputs are found anew at every tenth sweep
        u = INPUTS[outcomes(value, angle[..., None], speed[..., None], INPUTS).argmin(-1)]
        for _ in range(10):
            value = outcomes(value, angle, speed, u)
            value -= value[0, SPEEDS // 2]
    return value


def reference():
    value, (angle, speed), total = value_function(), np.transpose(STARTS), 0.0
    inputs, step = np.linspace(-12, 12, 961), 0.005
    for _ in range(round(10 / step)):
        u = inputs[outcomes(value, angle[:, None], speed[:, None], inputs).argmin(-1)]
        angle, speed, cost = stepped(angle, speed, u, step)
        total += cost.sum()
    return total


if __name__ == "__main__":
    command_line(__doc__).parse_args()
    print(f"the summed cost from {STARTS} over 10 s is {reference():.2f}")
