"""The tests of a controller, and the verdict that follows from them.

Tests only measure, and what they measure is the `Evidence`. One pure function, `judge`, compares it
with the `Criteria`. No test reads a known optimum. Read in this order:

    judgement       the five verdicts
    criteria        the thresholds
    check           what a check is, and how a user's are run
    stability       is the loop stable on the plant? First its poles, and then rollouts
    poles           the linearised loop
    coverage        where the rollouts start, and what they leave out
    returns         did a path return to the set point?
    exosystem       do exogenous states stay bounded?
    tracking        the steady motion of the other states under them, and its error
    settling        is such a loop stable?
    optimality      how far are the networks from the optimum?
    correction      a polynomial that is added to the networks, to estimate their error
    policy_error    that estimate for the paper's problem, on a plant and on a log
    requirement     what a kind of problem asks for beyond stability
    kinds           which checks each kind of problem brings
    log_stability   is the loop stable on every model that fits a log?
    log_cost        and how far from the least may its cost be on them?
    log_limits      do limited inputs bring an unstable plant back from the states of its log?
    log_curves      the curves for the figures of a log
    on_data         dead time, a hidden state and rest: the tests of every route on data
    rest            the last of these three
    on_model        tests on a fitted ODE
    excitation      what could the training data show?
    evidence        all measurements together
    gathering       the tests that are run on a plant
    on_log          those on a log
    comparison      the linear controller's cost, to set beside the one under test
    advice          what to try next, in the keys of each verb
    verdict         from evidence to verdict
    log_verdict     its part on the linear models of a log
    model_verdict   its part on a fitted ODE
    data_verdict    its part on the tests of every route on data
"""
