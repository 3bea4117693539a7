"""Deep critics with default settings on plants that are far from linear.

python benchmarks/hard.py [--seeds N] [--duration SECONDS] [PLANT ...]

"Ours" and "LQR" are means of the cost over the optimal cost. For the plants of hard_problems.json
that is the best that direct multiple shooting found; for the others, see `refined`.
"""

import json
import time
from pathlib import Path

import numpy as np
import torch
from common import command_line, library, one_of, print_table
from scipy.linalg import solve_continuous_are

sirl = library()
PLANTS = json.loads(Path(__file__).with_name("hard_problems.json").read_text())
del PLANTS["about"]


def further(f, g, Q, R, bounds, horizon, **others):
    """A plant that no default was chosen on, with starts near the corners of its region."""
    random, size = np.random.default_rng(0), (8, len(f))
    starts = random.choice([-1, 1], size) * random.uniform(0.6, 0.95, size) * bounds
    keys = {"f": f, "g": g, "Q": Q, "R": R, "region": [[-b, b] for b in bounds], **others}
    return keys | {"starts": starts.tolist(), "horizon": horizon, "step": horizon / 200}


PLANTS |= {
    "duffing": further(
        ["x2", "x1-x1**3-0.1*x2"], [[0], [1]], [1, 1], [1], [2.5, 3], 12, input_limits=2
    ),
    "lorenz": further(
        ["10*(x2-x1)", "28*x1-x2-x1*x3", "x1*x2-8*x3/3"],
        [[0], [1], [0]], [1, 1, 1], [0.1], [10, 10, 10], 2,
    ),
    "compressor": further(
        ["-x2-1.5*x1**2-0.5*x1**3", "0"], [[0], [1]], [1, 1], [1], [2, 2], 12
    ),
    "ball_and_beam": further(
        ["x2", "5*(x1*x4**2-9.81*sin(x3))/7", "x4", "0"],
        [[0], [0], [0], [1]], [1, 1, 1, 1], [0.5], [1.5, 1, 0.5, 0.8], 8,
    ),
    "flexible_joint": further(
        ["x2", "6*sin(x1)-10*(x1-x3)", "x4", "10*(x1-x3)-0.5*x4"],
        [[0], [0], [0], [1]], [2, 0.2, 1, 0.1], [0.2], [1.2, 1.5, 1.2, 1.5], 12,
    ),
}  # fmt: skip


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


def ends(plant, problem, policy, pushes):
    """The last states and the costs, by plain rk4. `pushes` adds to the policy, step by step."""
    step = plant["horizon"] / len(pushes)

    def field(y, push):
        u = problem.clip(policy(y[:, :-1]) + push)
        return torch.cat([problem.plant(y[:, :-1], u), problem.cost(y[:, :-1], u)[:, None]], -1)

    y = torch.nn.functional.pad(torch.tensor(plant["starts"], dtype=torch.float64), (0, 1))
    for push in pushes:
        a = field(y, push)
        b = field(y + step / 2 * a, push)
        c = field(y + step / 2 * b, push)
        y = y + step / 6 * (a + 2 * b + 2 * c + field(y + step * c, push))
    return y[:, :-1], y[:, -1]


@torch.no_grad()
def ratios(plant, policy):
    """Cost over optimal cost from each start; infinite if it does not return."""
    problem = problem_of(plant)
    x, cost = ends(plant, problem, policy, [0] * round(2 * plant["horizon"] / plant["step"]))
    return np.where(
        problem.region.scaled_distance(x) < 0.1, cost.numpy() / plant["optimal_costs"], np.inf
    )


def refined(plant, problem, policy):
    """The costs once the inputs of `policy` are optimised directly: a local optimum."""
    shape = round(plant["horizon"] / plant["step"]), len(plant["starts"]), problem.n_inputs
    pushes = torch.zeros(shape, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS([pushes], max_iter=30, line_search_fn="strong_wolfe")
    size = problem.natural_input()

    def costs():
        return ends(plant, problem, policy, size * pushes)[1]

    def closure():
        loss = costs().log().sum()
        (pushes.grad,) = torch.autograd.grad(loss, pushes)
        return loss.detach()

    optimizer.step(closure)
    return costs().detach().numpy()


def shown(values):
    lost = np.isinf(values).sum()
    return f"loses {lost} of {values.size}" if lost else f"{values.mean():.3f}"


def row(name, seeds, duration=None):
    plant, problem = PLANTS[name], problem_of(PLANTS[name])
    began = time.process_time()
    results = [sirl.fit(problem, networks="mlp", seed=k, duration=duration) for k in range(seeds)]
    cpu_seconds = (time.process_time() - began) / seeds
    if "optimal_costs" not in plant:
        plant = plant | {"optimal_costs": refined(plant, problem, results[0].actor)}
    by_seed = sorted((ratios(plant, result.actor) for result in results), key=np.mean)
    return (
        f"`{name}`",
        problem.n_states,
        seeds,
        shown(by_seed[seeds // 2]),
        shown(by_seed[-1]),
        shown(ratios(plant, lqr(problem))),
        float(np.mean(plant["optimal_costs"])),
        float(np.median([result.plant_seconds for result in results])),
        float(np.median([result.verdict_seconds for result in results])),
        cpu_seconds,
    )


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("plants", nargs="*", type=one_of(PLANTS), default=list(PLANTS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--duration", type=float)
    arguments = parser.parse_args()
    print_table(
        [
            "Plant",
            "States",
            "Seeds",
            "Ours, median",
            "Worst",
            "LQR",
            "Optimal cost",
            "Plant s",
            "Verdict's",
            "CPU s",
        ],
        (row(name, arguments.seeds, arguments.duration) for name in arguments.plants),
    )
