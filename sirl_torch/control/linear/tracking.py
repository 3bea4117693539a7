"""How fast a controller's integral action should be."""

import numpy as np

from sirl_torch.control.linear.design import memory_of
from sirl_torch.control.linear.loop import LinearLoop
from sirl_torch.control.linear.memory import LinearMemory
from sirl_torch.control.linear.predictor import Predictor
from sirl_torch.control.linear.riccati import LQWeights

_MOST_PEAK = 1.25  # of the sensitivity, as a factor on the loop's without integral action


def tracking_memory(
    model: Predictor, gain: np.ndarray, weights: LQWeights, *, measured: bool
) -> LinearMemory:
    """As fast as the loop itself responds, or as much slower as keeps its robustness."""

    def memory(integral: float) -> LinearMemory:
        return memory_of(model, weights, measured=measured, integral=integral)

    def peak(loop: LinearLoop) -> float:
        return float(np.abs(loop.sensitivity[1]).max()) if loop.growth < 0 else np.inf

    plain = LinearLoop(model, gain, memory(0.0))
    if plain.growth >= 0:  # the verdict will say so
        return memory(0.01)
    integral, allowed = 0.5 / (1 + plain.response_time(weights)), _MOST_PEAK * peak(plain)
    for _ in range(12):
        if peak(LinearLoop(model, gain, memory(integral))) <= allowed:
            break
        integral /= 1.6
    return memory(integral)
