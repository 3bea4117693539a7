"""Online runs under state limits, with the safety filter and without it.

python benchmarks/safety.py [SEEDS]

The plant itself records every state at which it is evaluated, the solver's stages included. The
optimum is that of direct optimal control with the limits as constraints, from each corner
of the region.
"""

import numpy as np
import torch
from common import command_line, library, print_table
from scipy.optimize import minimize

sirl = library()
PLANTS = {
    "cart with a speed limit": {
        "f": ["x2", "0"], "g": [[0], [1]], "Q": [1, 0.2], "R": [0.5],
        "state_limits": [2.0, 0.5], "region": [[-1.5, 1.5], [-0.4, 0.4]],
    },
    "upright pendulum, unstable": {
        "f": ["x2", "4*sin(x1)-0.2*x2"], "g": [[0], [2]], "Q": [4, 0.1], "R": [0.3],
        "state_limits": [0.6, 0.7], "region": [[-0.45, 0.45], [-0.5, 0.5]],
    },
    "stiffening spring": {
        "f": ["x2", "-x1-0.5*x1**3-0.1*x2"], "g": [[0], [1]], "Q": [2, 0.2], "R": [1],
        "state_limits": [[-1.0, 0.9], [-0.6, 0.5]], "region": [[-0.8, 0.7], [-0.4, 0.35]],
    },
}  # fmt: skip
HORIZON, STEPS = 8.0, 80


class Watched(sirl.FormulaPlant):
    """Keeps, for each member of an online batch, how far its state went toward the limits."""

    limits = reach = None

    def forward(self, x, u):
        if self.reach is not None and x.shape[:-1] == (len(self.reach), 1):
            reach = torch.maximum(x / self.limits[:, 0], x / self.limits[:, 1])
            self.reach = self.reach.fmax(reach.amax((1, 2)))
        return super().forward(x, u)


def problem_of(keys, **options):
    cost, plant = sirl.QuadraticCost(keys["Q"], keys["R"]), Watched(keys["f"], keys["g"])
    return sirl.Problem(plant, cost, keys["region"], state_limits=keys["state_limits"], **options)


def learned(keys, seeds, safety_filter=True, **options):
    """The results, and how far each run went. Exploration is strong on purpose."""
    problem = problem_of(keys, safety_filter=safety_filter)
    plant = problem.plant
    plant.limits, plant.reach = problem.state_limits, torch.zeros(seeds, dtype=torch.float64)
    starts = problem.region.sample(seeds, torch.Generator().manual_seed(0))
    results = sirl.learn_batch(
        problem,
        seeds=range(seeds),
        initial_states=list(starts),
        exploration=sirl.Sinusoids(amplitude=0.3),
        engine="eager",
        **options,
    )
    reach, plant.reach = plant.reach, None
    return results, reach


def paths(problem, law, starts, steps):
    """States and the cost so far, (..., steps, n + 1), by plain rk4 under `law(x, k)`."""
    step, y, rows = HORIZON / steps, torch.nn.functional.pad(starts, (0, 1)), []

    def field(y, u):
        x = y[..., :-1]
        return torch.cat([problem.plant(x, u), problem.cost(x, u)[..., None]], -1)

    for k in range(steps):
        u = law(y[..., :-1], k)
        a = field(y, u)
        b = field(y + step / 2 * a, u)
        c = field(y + step / 2 * b, u)
        rows.append(y := y + step / 6 * (a + 2 * b + 2 * c + field(y + step * c, u)))
    return torch.stack(rows, -2)


@torch.no_grad()
def costs_of(problem, results, starts):
    """(results, starts). They share one filter, so they run side by side."""
    gains = torch.stack([result.K for result in results])
    safety_filter = results[0].controller.safety_filter
    starts = starts.expand(len(results), -1, -1)

    def law(x, _):
        return safety_filter.project(-x @ gains.mT, x)

    return paths(problem, law, starts, 2000)[..., -1, -1]


def optimal_costs(problem, starts):
    """By single shooting with held inputs, and SLSQP."""
    low, high = problem.state_limits.T

    def path(start, pushes):
        """A fixed feedback under the pushes keeps the shooting stable."""

        def law(x, k):
            return torch.tensor(pushes[:, k : k + 1]) - 3 * x.sum(-1, keepdim=True)

        return paths(problem, law, start.expand(len(pushes), -1), STEPS)

    def solved(start):
        memo = {}

        def outcome(v):
            """The cost and the margins to the limits, then their slopes by differences."""
            if (key := v.tobytes()) not in memo:
                y = path(start, v + 1e-7 * np.eye(STEPS + 1, STEPS, -1))
                x = y[..., :-1]
                all_ = torch.cat([y[:, -1, -1:], (x - low).flatten(1), (high - x).flatten(1)], 1)
                memo[key] = all_[0].numpy(), ((all_[1:] - all_[0]) / 1e-7).T.numpy()
            return memo[key]

        limits = {
            "type": "ineq",
            "fun": lambda v: outcome(v)[0][1:],
            "jac": lambda v: outcome(v)[1][1:],
        }
        return minimize(
            lambda v: (outcome(v)[0][0], outcome(v)[1][0].copy()),
            np.zeros(STEPS),
            jac=True,
            method="SLSQP",
            constraints=limits,
            options={"maxiter": 100, "ftol": 1e-5},
        ).fun

    return torch.tensor([solved(start) for start in starts])


def row(name, seeds):
    keys = PLANTS[name]
    problem = problem_of(keys)
    results, reach = learned(keys, seeds)
    starts = torch.cartesian_prod(*problem.region.bounds)
    ratios = (costs_of(problem, results, starts) / optimal_costs(problem, starts)).mean(1)
    unfiltered = learned(keys, seeds, safety_filter=False, verdict_duration=1.0)[1]
    return (
        name,
        int((reach > 1).sum()),
        float(reach.max()),
        sum(result.ok for result in results),
        float(ratios.max()),
        int((unfiltered > 1).sum()),
    )


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("seeds", nargs="?", type=int, default=34)
    seeds = parser.parse_args().seeds
    header = ["Plant", "Runs that leave", "Furthest toward a limit", "Successes"]
    header += ["Worst cost / optimum", "Leave without the filter"]
    print_table(header, (row(name, seeds) for name in PLANTS))
