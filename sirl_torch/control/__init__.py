"""The controller and its stages.

Read in this order:

    stage             what a stage is, and how a list of them runs
    stages            the actor, the limits and the other built-in ones
    controller        the list of stages around an actor
    running           a controller that keeps its own memory, for a user's loop

The others each stand alone:

    stage_check       it tries a user's stage once, so that a mistake shows early
    safety_filter     the stage that keeps the state limits
    tracking_stages   the observer, the integral action and the target of a reference
    framed            networks, called in the plant's own coordinates
    linear            Riccati equations, linear designs and margins
"""
