"""The campaign that sets verdicts against the truth. `benchmarks/campaign.py` is its command.

In reading order:

    plants      random plants and their true dynamics
    disguises   how a plant is shown to the library
    cases       a plant with its limits, its sensors and a disguise, and the `Problem` that says so
    rig         the true plant, one sample at a time: logs and an environment
    loop        the closed loop on the true plant, and rollouts of it
    policies    a result's controller, and the regulator that it is compared with
    truth       what a controller does, and whether a success is false
    verbs       the calls of the library, and their ways to go wrong
    routes      which calls are made how often, and on what
    runs        from a run's number to its record
    report      the tables, the offending runs and the exit status

Only the library's public names are used, and the truth uses none of the verdict's code.
"""
