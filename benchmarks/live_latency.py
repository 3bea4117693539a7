"""The time of one `LiveLearner.step` on a 4-state problem with quadratic networks.

python benchmarks/live_latency.py
"""

import time

import numpy as np
from common import command_line, library, print_table
from scipy.signal import cont2discrete

sirl = library()
PERIOD, SAMPLES = 0.005, 20_000


def row(law):
    plant = sirl.make_problem("power_system").plant
    transition, gain, *_ = cont2discrete((plant.A.numpy(), plant.B.numpy(), np.eye(4), 0), PERIOD)
    problem = sirl.Problem(None, sirl.QuadraticCost(np.eye(4), [1]), input_limits=20)
    learner = sirl.LiveLearner(problem, period=PERIOD, law=law, bound=10)
    x, times = np.zeros(4), []
    for k in range(SAMPLES):
        began = time.perf_counter()
        u = learner.step(k * PERIOD, x)
        times.append(1e3 * (time.perf_counter() - began))
        x = transition @ x + gain @ u
    name = type(law).__name__ if law else "the default"
    return name, *map(float, np.percentile(times, [50, 99, 99.9, 100]))


if __name__ == "__main__":
    command_line(__doc__).parse_args()
    laws = None, sirl.LeastSquares(), sirl.Gradient()
    print_table(["Law", "Median ms", "99 % ms", "99.9 % ms", "Longest ms"], map(row, laws))
