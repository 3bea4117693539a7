"""The thresholds of the verdict."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Criteria:
    """Residuals are shares of the cost, and policy errors of the largest input."""

    # For `converged` on a plant. The cost is second order in the policy's error, so it is then
    # within about 0.1 % of the least.
    policy_error: float = 0.02
    residual: float = 0.02
    value_gap: float = 0.01  # between V and the cost of rollouts
    negativity: float = 0.01  # of the largest value; a fit of a semidefinite V dips a little
    rest_distance: float = 0.05  # of the region, at which friction may stop the state
    attenuation: float = 1.001  # the level reached over the one asked, to the search's accuracy

    # On a log. Errors include two standard deviations, and noise leaves a residual of its own.
    policy_error_on_log: float = 0.035
    residual_on_log: float = 0.005
    residual_for_noise: float = 40.0  # times the noise's share of the states
    negativity_on_log: float = 0.05
    rising: float = 0.3  # of the windows; if V rises on more, it shows no stability
    excess_cost: float = 0.035  # over the best controller for the log's model
    sampling_error: float = 0.01  # of the gain, from which the samples are named as the cause
    delay: float = 0.1  # of the delay margin
    near_offset: float = 0.1  # in standard deviations of the log: at the set point
    far_offset: float = 3.0  # likewise: outside the data

    # On a fitted ODE. Sensor noise alone gives a prediction error of 1.4 times its own size.
    at_rest: float = 0.1  # of the region: a trial that ends within this has returned
    prediction_error: float = 0.05  # of the states' sizes, on held-out steps of a log
    model_doubt: float = 0.15  # of the usual rate; more is beyond a usual gain margin's help

    # The share of an input that no feedback explains. Simulated data are exact.
    independence: float = 1e-6
    independence_on_log: float = 0.02
    independence_if_solved: float = 1e-5
    independence_for_noise: float = 3.0  # times the noise, which makes feedback look independent
    movement: float = 1e-3  # of the region, below which a state stood still

    # These choose only the advice.
    uncertainty: float = 0.02
    coverage: float = 0.5


CRITERIA = Criteria()
