"""Learning from a log against what an engineer would do instead: fit a linear model, then LQR.

Cells give the closed-loop cost over the optimal cost, from 20 states of the region, as the median
of 3 logs. Each log holds 120 separate episodes of one second, at 100 Hz.

python benchmarks/logs_versus_lqr.py
"""

import numpy as np
import torch
from common import command_line, library, print_table
from logged import log_of
from scipy.linalg import solve_discrete_are

sirl = library()
STEP = 0.01
# Each problem with the gain that holds it while it is logged.
PROBLEMS = {
    "f16": [[0, 0, 0]],
    "pendulum_upright": [[8, 2]],
    "benchmark": [[0, 2]],
    "sine_gain": [[0, 0]],
    "scalar_cubic": [[2]],
}


def linear_model_lqr(problem, data):
    """Two-stage least squares for x[k+1] = A x[k] + B u[k], so that noise does not bias it."""
    x, u = data.states.numpy(), data.inputs.numpy()
    k = np.flatnonzero(~data.first.numpy()[1:-1] & ~data.first.numpy()[2:]) + 1
    instruments, regressors = np.c_[x[k - 1], u[k]], np.c_[x[k], u[k]]
    model = np.linalg.solve(instruments.T @ regressors, instruments.T @ x[k + 1]).T
    A, B, R = model[:, : x.shape[1]], model[:, x.shape[1] :], problem.cost.R.numpy()
    Q = torch.autograd.functional.hessian(problem.cost.state_cost, problem.set_point).numpy() / 2
    P = solve_discrete_are(A, B, Q, R)
    gain = torch.from_numpy(np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A))
    return lambda x: -x @ gain.T


def ratios(problem, gain, noise, seed):
    def held(x):
        return -x @ x.new_tensor(gain).T

    data = log_of(problem, episodes=120, rows=100, step=STEP, noise=noise, policy=held, seed=seed)
    blind = sirl.Problem(None, problem.cost)
    fitted = [
        sirl.fit(blind, data, networks=name).actor for name in ("quadratic", "polynomial", "mlp")
    ]
    starts = problem.region.sample(20, torch.Generator().manual_seed(99))
    best, *costs = (
        float(sirl.closed_loop_cost(problem, policy, starts, duration=20).sum())
        for policy in (problem.optimum.policy, linear_model_lqr(problem, data), *fitted)
    )
    return np.array(costs) / best


def rows():
    for name, gain in PROBLEMS.items():
        for noise in (0, 0.01, 0.05):
            runs = [ratios(sirl.make_problem(name), gain, noise, seed) for seed in range(3)]
            cells = ["unstable" if not r < 50 else f"{r:.3f}" for r in np.median(runs, 0)]
            yield f"`{name}`", f"{100 * noise:.0f} %", *cells


if __name__ == "__main__":
    command_line(__doc__).parse_args()
    header = ["Problem", "Noise", "Linear model + LQR", "`quadratic`", "`polynomial`", "`mlp`"]
    print_table(header, rows())
