"""Concurrent learning goes on from a history stack, after the exploration has stopped."""

import numpy as np
from scipy.linalg import solve_continuous_are

import sirl_torch as sirl

A = np.array([[0.0, 1.0], [-2.0, -1.0]])
B = np.array([[0.0], [1.0]])
problem = sirl.Problem(sirl.LinearPlant(A, B))
riccati_gain = B.T @ solve_continuous_are(A, B, np.eye(2), np.eye(1))

# The exploration ends after 5 s of 40, and the plant then comes to rest.
exploration = sirl.Sinusoids(amplitude=2, max_frequency=5, stop=5)
settings = {"exploration": exploration, "window": 0.25, "duration": 40}

errors = {}
for law in (sirl.Gradient(rate=20), sirl.ConcurrentLearning(rate=20)):
    result = sirl.learn(problem, law=law, **settings)
    name = type(law).__name__
    errors[name] = np.linalg.norm(result.K.numpy() - riccati_gain) / np.linalg.norm(riccati_gain)
    print(f"{name}: {result.verdict}, and the gain is off by {errors[name]:.1e}")
assert errors["ConcurrentLearning"] < 1e-3
assert errors["Gradient"] > 0.05
