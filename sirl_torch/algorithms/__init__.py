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
        start, paths, objective, instruments, growth_schedule, optimizers
    value_iteration    `ValueIteration`, for swing-ups
        backups, regression
    superposition      large linear plants
    linear_design      logs of outputs, and logs with a period

    levels             it repeats a whole fit, to find the least attenuation level of a game
    detuning           it repeats a whole fit, to find a controller that suits the rate limits
    wording            the text of `Result.method`

These words come from outside the paper and the core:

    ProblemTask          The core's `Task` for a user's `Problem`, in deviations from the set point.
                         It adds the limits, the period and the budget of plant time.
    ProblemActorCritic   The core's `ActorCritic` for such a task. It is always called `networks`.
    task.kind            What differs between the paper's problem, games, and plants that are not
                         affine in u.
    Source               Where trajectories come from: a simulator, a log or a rig.
    rig                  A plant that runs in episodes and cannot restart at chosen states, such as
                         a Gymnasium environment.
    plant time           The seconds for which the plant has run, summed over all its runs.
    round                One pass of collecting windows, solving, and testing the solution.
    Candidate            A round's controller, with the evidence from its tests.
    verdict              The word, such as "converged", that says how far a result can be trusted.
    source.exact         The source's trajectories are free of noise.
    stands_in            The candidate is the local solution, in place of the user's networks.
    held equation        With a period, a window is one period of held input. The advantage's
                         curvature is then R plus a further matrix, which is fitted with the
                         weights. `problems/sampled/timing.py` states it.
    measured advantage   Where the advantage has no formula, trials on the plant measure it: they
                         compare the Hamiltonian under the applied input and under the best one.
"""
