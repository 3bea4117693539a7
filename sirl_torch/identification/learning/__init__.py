"""Learning a controller by way of a fitted ODE, where the plant cannot be run often enough.

Read in this order:

    surrogate       the ODE in the plant's place: it is fitted, solved on and tested on
    on_ode          `fit` by way of it, from a log or from a simulator that has little time
    episodic        on a rig, episodes alternate with fitting and solving
    rig             that loop in a Gymnasium environment
    live_episodes   the same where the caller runs the rig
    nearby          an environment that starts near its set point, and needs no ODE
    trials          the record of an episode under the controller that is being judged
    observed, observation   finding the state in an environment's observation
    rehearsal       a dry run of the user's arguments, before the rig's first step
    stored          storing a rig's steps as they are taken, and going on from them
"""
