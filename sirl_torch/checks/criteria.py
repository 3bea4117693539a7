"""The thresholds of the verdict."""

from dataclasses import dataclass, fields

from sirl_torch._base.checks import positive
from sirl_torch._base.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Criteria:
    """The thresholds of the verdict. Every verb takes them as `criteria=`.

    A residual is a share of the cost. A policy error is a share of the policy's largest input, over
    the region or near the set point, and each input counts by its cost. A distance is in units of
    the region, so it is 1 on the region's edge. No threshold is negative.

    Args:
        policy_error: The most for `converged` on a plant. The cost is of second order in this
            error, so by default it is within about 0.1 % of the least.
        useful_policy_error: Up to this error and residual on a plant, too little excitation makes a
            stable loop `suboptimal`, and not `under_excited`. Its cost is within about 4 %.
        residual: The most for `converged`, on held-out windows of a plant.
        value_gap: The most by which V may differ from the cost of rollouts, as a share of that.
        negativity: How far V may dip below zero, as a share of its largest value. A fit of a
            semidefinite V dips a little.
        clear_negativity: A V that dips further is no success, on any route. By default its lowest
            value is then at least half as far from zero as any other.
        rest_distance: How far from the set point friction may stop the state.
        attenuation: The level that a zero-sum game reaches, over the one that was asked for. The
            default allows for the accuracy of the search for it.
        policy_error_on_log: The most for `converged` on a log, two standard deviations included.
        residual_on_log: The most for `converged` on a log with no noise.
        residual_for_noise: Noise leaves a residual of its own. So this many times the noise, as a
            share of the states, is allowed besides.
        negativity_on_log: As `negativity`, on a log.
        rising: The share of a log's windows on which V may rise, and still show stability.
        excess_cost: The most by which the cost may exceed that of the best controller for a model
            of the log, as a share of that.
        sampling_error: The gain's relative error from which coarse samples are named as its cause.
        delay: The most that the inputs of data may act late, as a share of the loop's delay margin
            and of its longest time constant.
        near_offset: A loop that rests within so many standard deviations of the data is at the
            set point.
        far_offset: One that rests beyond so many is outside the data.
        at_rest: A trial on a rig has returned if it ends within this distance.
        prediction_error: The most by which a fitted ODE may miss held-out steps, as a share of the
            states' sizes. On a log, what the sensors' noise alone would give is left out.
        model_doubt: The most uncertainty of a fitted ODE along the paths, as a share of the
            usual dx/dt. More than the default is beyond the help of a usual gain margin.
        independence: The least share of each input that no feedback explains, in simulated data.
        independence_on_log: The same on a log.
        independence_if_solved: The same on a log whose residual and policy error pass.
        independence_for_noise: Noise makes feedback look independent. So on a log that share must
            also exceed this many times the noise.
        movement: A state whose root mean square is within this distance has stood still.
        uncertainty: If the policy is more uncertain, the advice is a longer log. It decides no
            verdict.
        coverage: If the data cover less of the region, the advice is more excitation. It decides no
            verdict.

    Examples:
        >>> benchmark = sirl.make_problem("benchmark")
        >>> sirl.fit(benchmark).verdict
        'suboptimal'
        >>> lenient = sirl.Criteria(policy_error=2, residual=2, value_gap=2)
        >>> sirl.fit(benchmark, criteria=lenient).verdict
        'converged'
    """

    # These hold on a plant.
    policy_error: float = 0.02
    useful_policy_error: float = 0.2
    residual: float = 0.02
    value_gap: float = 0.01
    negativity: float = 0.01
    clear_negativity: float = 0.5
    rest_distance: float = 0.05
    attenuation: float = 1.001

    # These hold on a log.
    policy_error_on_log: float = 0.035
    residual_on_log: float = 0.005
    residual_for_noise: float = 40.0
    negativity_on_log: float = 0.05
    rising: float = 0.3
    excess_cost: float = 0.035
    sampling_error: float = 0.01
    delay: float = 0.1
    near_offset: float = 0.1
    far_offset: float = 3.0

    # These hold on a fitted ODE.
    at_rest: float = 0.1
    prediction_error: float = 0.05
    model_doubt: float = 0.15

    # These say whether the data held enough excitation.
    independence: float = 1e-6
    independence_on_log: float = 0.02
    independence_if_solved: float = 1e-5
    independence_for_noise: float = 3.0
    movement: float = 1e-3

    # These choose only the advice.
    uncertainty: float = 0.02
    coverage: float = 0.5

    def __post_init__(self) -> None:
        for threshold in fields(self):
            value = getattr(self, threshold.name)
            # Each test and each candidate makes default criteria, and those need no checking.
            if value is not threshold.default:
                positive(threshold.name, value, or_zero=True)


def criteria_or_default(criteria: object) -> Criteria:
    """What a user gave as `criteria=`, where None stands for the defaults."""
    if criteria is None:
        return Criteria()
    if not isinstance(criteria, Criteria):
        raise InputError("criteria", f"got {str(criteria)[:80]}; give a Criteria object")
    return criteria
