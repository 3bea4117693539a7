"""The algorithms of `fit`, which drive the Bellman error of stored windows to zero.

Read in this order:

    algorithm          what an `Algorithm` is: it solves one round, and gives a `Solution`
    auto               the only place that chooses among them
    rounds             it runs the chosen ones
    candidate          it tests what each round gives

    exact              `ExactSolve`, for networks that are linear in their weights
        continuation       it follows the stabilising root down from a large discount
        log_fit, units     the window of a log, and the scales of a linear plant
    local              the exact solution near the set point, from which the next two start
    growth             `RegionGrowth`, for deep networks
        start, paths, objective, growth_schedule, optimizers
    value_iteration    `ValueIteration`, for swing-ups
        backups, regression
    superposition      large linear plants
    linear_design      logs of outputs, and logs with a period

    levels, detuning   searches that repeat a whole fit: for an attenuation level, and for rate
    limits
"""
