"""The methods that the paper compares with. No other code of the package reads a plant's f or g.

All need the paper's problem, and networks that are linear in their weights. Read in this order:

    knowledge          what a method reads of the plant, and the greedy policy that g gives
    policy_iteration   the classical methods of the paper's section II
    value_iteration    value iteration in continuous time, which needs no admissible start
    running            how `sirl.policy_iteration` starts, follows and judges one of those
    synchronous        three online tuning laws that know g
    q_learning         an online tuning law that knows that the plant is linear

In shapes, F counts the critic's features. The tuning laws have the axes of `core.laws`: B runs,
each with P plants.
"""
