"""Deep networks with their default settings, over seeds 0 to 7.

python benchmarks/deep.py [PROBLEM ...]
"""

import numpy as np
import torch
from common import command_line, library, one_of, print_table
from scipy.linalg import solve_continuous_are

sirl = library()
CLOSED_FORMS = [
    "benchmark",
    "sine_gain",
    "quartic",
    "primbs_oscillator",
    "scalar_cubic",
    "rigid_body",
]
SWING_STARTS, SWING_REFERENCE = [[3.1, 0], [2, 0], [1, 0], [2.5, 2], [0.3, 0]], 21.76


def closed_form(problem, seed):
    result = sirl.fit(problem, networks="mlp", seed=seed)
    if problem.name == "benchmark":
        return result, {"value error": result.value_error, "policy error": result.policy_error}
    return result, {"relative policy error": result.relative_policy_error}


def swing_up(problem, seed):
    result = sirl.fit(problem, networks="mlp", seed=seed)
    cost = sirl.closed_loop_cost(problem, result.actor, SWING_STARTS, duration=10).sum()
    return result, {"cost / reference, as `experiment=swing_up`": float(cost) / SWING_REFERENCE}


def quadrotor(problem, seed):
    A, B = torch.autograd.functional.jacobian(problem.plant, (problem.set_point, problem.trim))
    P = torch.from_numpy(solve_continuous_are(A, B, problem.cost.Q, problem.cost.R))
    gain = torch.linalg.solve(problem.cost.R, B.T @ P)
    result, ratios = sirl.fit(problem, networks="mlp", seed=seed), {}
    for label, size in (("large", 1), ("small", 0.05)):
        x = size * problem.region.sample(100, torch.Generator().manual_seed(1))
        policies = result.actor, lambda x: -x @ gain.T
        deep, lqr = (sirl.closed_loop_cost(problem, p, x, duration=10).sum() for p in policies)
        ratios[f"cost / LQR's, from {label} states"] = float(deep / lqr)
    return result, ratios


RUNS = dict.fromkeys(CLOSED_FORMS, closed_form) | {
    "pendulum_swing_up": swing_up,
    "planar_quadrotor": quadrotor,
}


def rows(names):
    for name in names:
        results, measures = zip(
            *(RUNS[name](sirl.make_problem(name), s) for s in range(8)), strict=True
        )
        seconds = [
            max(getattr(r, f"{kind}_seconds") for r in results) for kind in ("plant", "wall")
        ]
        for label in measures[0]:
            values = [measure[label] for measure in measures]
            yield f"`{name}`", label, float(np.median(values)), max(values), *seconds


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("problems", nargs="*", type=one_of(RUNS), default=list(RUNS))
    header = ["Problem", "Measure", "Median", "Worst", "Most plant s", "Most wall s"]
    print_table(header, rows(parser.parse_args().problems))
