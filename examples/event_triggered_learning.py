"""Learning behind an event trigger: the learner is told which input the plant really got."""

import numpy as np
from scipy.linalg import expm, solve_continuous_are

import sirl_torch as sirl

PERIOD = 0.01
THRESHOLD = 0.03
A = np.array([[0.0, 1.0], [-1.0, -0.5]])
B = np.array([[0.0], [1.0]])
# This takes the state and a held input to the next state.
one_period = expm(PERIOD * np.block([[A, B], [np.zeros((1, 3))]]))[:2]
riccati_gain = B.T @ solve_continuous_are(A, B, np.eye(2), np.eye(1))


def gain_error(tells_the_learner):
    problem = sirl.Problem(None, sirl.QuadraticCost([1, 1], [1]))
    learner = sirl.LiveLearner(problem, period=PERIOD, samples_per_window=5)
    x = np.array([0.5, 0.0])
    x_at_event = np.full(2, np.inf)
    applied = np.zeros(1)
    n_events = 0
    for k in range(2000):
        wanted = learner.step(k * PERIOD, x, applied=applied if tells_the_learner else None)
        # The actuator takes a new input only when the state has moved, or after half a second.
        if np.linalg.norm(x - x_at_event) > THRESHOLD or k % 50 == 0:
            applied, x_at_event = wanted, x
            n_events += 1
        x = one_period @ np.concatenate([x, applied])

    gain = -learner.actor(np.eye(2)).T
    error = np.linalg.norm(gain - riccati_gain) / np.linalg.norm(riccati_gain)
    print(f"told: {tells_the_learner}; {n_events} events in 2000 steps; gain off by {error:.2%}")
    return error


assert gain_error(tells_the_learner=True) < 0.01
assert gain_error(tells_the_learner=False) > 0.05
