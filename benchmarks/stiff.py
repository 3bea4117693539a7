"""Stiff, badly scaled linear plants, against SciPy's Riccati solution.

python benchmarks/stiff.py [plants] [first seed]
"""

import numpy as np
from common import command_line, library, print_table
from scipy.linalg import block_diag, solve_continuous_are

sirl = library()


def family(seed, states=(20, 40)):
    """A problem, its gain and its states' sizes. Poles span 0.1 to 1,000, and Q is singular."""
    random = np.random.default_rng(seed)
    n, m = random.integers(states[0], states[1] + 1), random.integers(2, 5)
    speeds, blocks = list(np.geomspace(0.1, 1000, n)), []
    while speeds:
        speed = speeds.pop()
        if speeds and random.random() < 0.3:
            angle, _ = random.uniform(0.2, 1.3), speeds.pop()
            cos, sin = np.cos(angle), np.sin(angle)
            blocks.append(speed * np.array([[-cos, sin], [-sin, -cos]]))
        else:
            blocks.append([[speed if speed < 1 and random.random() < 0.2 else -speed]])
    mixing = np.eye(n) + random.normal(size=(n, n)) / (2 * n**0.5)
    A = mixing @ block_diag(*blocks) @ np.linalg.inv(mixing)
    B, C = random.normal(size=(n, m)), random.normal(size=(n // 4, n))
    gain = B.T @ solve_continuous_are(A, B, C.T @ C, np.eye(m))
    sizes = random.permutation(np.geomspace(1e-3, 1e3, n))
    plant = sirl.LinearPlant(sizes[:, None] * A / sizes, sizes[:, None] * B)
    cost = sirl.QuadraticCost((C / sizes).T @ (C / sizes), np.eye(m))
    return sirl.Problem(plant, cost), gain / sizes, sizes


def row(seed, **options):
    problem, gain, sizes = family(seed, **options)
    result = sirl.fit(problem)
    gap = result.K.numpy() - gain
    error = max(np.linalg.norm(gap * unit) / np.linalg.norm(gain * unit) for unit in (1, sizes))
    return seed, problem.n_states, result.verdict, float(error), result.wall_seconds


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("plants", nargs="?", type=int, default=20)
    parser.add_argument("first_seed", nargs="?", type=int, default=0)
    asked = parser.parse_args()
    seeds = range(asked.first_seed, asked.first_seed + asked.plants)
    header = ["Seed", "States", "Verdict", "Gain error", "Wall s"]
    print_table(header, map(row, seeds))
