"""`Problem`, which is what a user asks for, and the task that the learners get from it.

The core knows the paper's problem alone. This folder adds a set point, limits, any running cost and
the other kinds of problem. Read in this order:

    formulation    what a problem and a task both say: plant, cost, region and limits
    problem        `Problem`, and the steps that check and complete it
    task           `ProblemTask`: the same in deviations from the set point, for the learners
    kind           what differs between kinds of problem
    actor_critic   the core's `ActorCritic`, for such a task
    networks       a user's critic and actor, checked and copied
    refusals       what does not combine, and why

The steps of `Problem` use these, which can be read in any order:

    arguments      the checks on its arguments
    limits         limits on inputs and states, and the barrier in the cost
    trim           the input that holds the set point
    general_cost   a cost that is any function of x and u
    plants         plants from formulas, and a plant in deviations
    checker        the trials that check a user's plant
    optimum        known optima, which only serve to report errors

`catalog` makes a problem from the keys of a YAML file. The folders `games`, `nonaffine` and
`sampled` each hold what one departure from the paper's problem needs.
"""
