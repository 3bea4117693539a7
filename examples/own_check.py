"""A check of one's own: the position may overshoot its set point by at most 5 %."""

import sirl_torch as sirl


class Overshoot(sirl.Check):
    """Releases the plant one unit from its set point, and sees how far it swings past."""

    def __init__(self, most):
        self.most = most

    def __call__(self, task, controller, critic, source):
        paths = source.roll_out(controller, starts=[[1.0, 0.0]], duration=15)
        position = paths.states[:, 0, 0]
        overshoot = max(0.0, -position.min().item())
        return sirl.Finding(
            passed=overshoot <= self.most,
            reason=f"the position overshoots by {overshoot:.1%}",
            advice="weigh the speed more in problem.Q",
            measures={"overshoot": overshoot},
        )


def fit_with(speed_weight):
    spring = sirl.LinearPlant([[0, 1], [-1, 0]], [[0], [1]])
    problem = sirl.Problem(spring, sirl.QuadraticCost([1, speed_weight], [1]))
    result = sirl.fit(problem, checks=[Overshoot(most=0.05)])
    print(f"{result.verdict}: {result.reason}")
    return result


# Both controllers are optimal for their costs, but only the second meets the bound.
lively = fit_with(speed_weight=0.1)
damped = fit_with(speed_weight=4)

assert lively.verdict == "suboptimal"
assert lively.advice == "weigh the speed more in problem.Q"
assert damped.verdict == "converged"
assert damped.evidence["overshoot"] < 0.05 < lively.evidence["overshoot"]
