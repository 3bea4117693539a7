"""Deep critics with default settings on plants that are far from linear.

python benchmarks/hard.py [PLANT ...]

The optimal costs in hard_problems.json are the best that direct optimal control found.
"""

import json
import sys
from pathlib import Path

import numpy as np
import torch
from common import library, print_table
from scipy.linalg import solve_continuous_are

sirl = library()
PLANTS = json.loads(Path(__file__).with_name("hard_problems.json").read_text())
del PLANTS["about"]


def problem_of(plant):
    return sirl.Problem(
        sirl.FormulaPlant(plant["f"], plant["g"]),
        sirl.QuadraticCost(plant["Q"], plant["R"]),
        plant["region"],
        input_limits=plant.get("input_limits"),
    )


def lqr(problem):
    A, B = torch.autograd.functional.jacobian(problem.plant, (problem.set_point, problem.trim))
    P = torch.from_numpy(solve_continuous_are(A, B, problem.cost.Q, problem.cost.R))
    gain = torch.linalg.solve(problem.cost.R, B.T @ P)
    return lambda x: problem.clip(-x @ gain.T)


@torch.no_grad()
def ratios(plant, policy):
    """Cost over optimal cost from each start, by plain rk4; infinite if it does not return."""
    problem, step = problem_of(plant), plant["step"] / 2

    def field(y):
        u = policy(y[:, :-1])
        return torch.cat([problem.plant(y[:, :-1], u), problem.cost(y[:, :-1], u)[:, None]], -1)

    y = torch.nn.functional.pad(torch.tensor(plant["starts"], dtype=torch.float64), (0, 1))
    for _ in range(round(plant["horizon"] / step)):
        a = field(y)
        b = field(y + step / 2 * a)
        c = field(y + step / 2 * b)
        y = y + step / 6 * (a + 2 * b + 2 * c + field(y + step * c))
    returned = (problem.region.reach(y[:, :-1]) < 0.1).numpy()
    return np.where(returned, y[:, -1].numpy() / plant["optimal_costs"], np.inf)


def shown(values):
    lost = np.isinf(values).sum()
    return f"loses {lost} of {values.size}" if lost else f"{values.mean():.3f}"


def row(name, seeds=(0, 1, 2)):
    plant, problem = PLANTS[name], problem_of(PLANTS[name])
    results = [sirl.fit(problem, networks="mlp", seed=seed) for seed in seeds]
    ours = np.array([ratios(plant, result.actor) for result in results])
    return (
        f"`{name}`",
        problem.n_states,
        shown(ours),
        shown(ratios(plant, lqr(problem))),
        float(np.mean(plant["optimal_costs"])),
        *(max(getattr(r, f"{kind}_seconds") for r in results) for kind in ("plant", "wall")),
    )


if __name__ == "__main__":
    header = ["Plant", "States", "Ours / optimum", "LQR / optimum", "Optimum", "Plant s", "Wall s"]
    print_table(header, map(row, sys.argv[1:] or PLANTS))
