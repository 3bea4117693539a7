"""Deep networks from random weights, on 100 s of one trajectory, with default settings.

python benchmarks/online_deep.py [seeds] [problem ...]
"""

import sys

from common import library, print_table

sirl = library()


def row(name, seeds):
    problem = sirl.make_problem(name)
    runs = [sirl.learn(problem, networks="mlp", duration=100, seed=seed) for seed in range(seeds)]
    errors = [run.relative_policy_error for run in runs]
    within = sum(run.ok and error < 0.01 for run, error in zip(runs, errors, strict=True))
    return f"`{name}`", f"{within} of {seeds}", max(errors), max(run.peak_state for run in runs)


if __name__ == "__main__":
    seeds, names = int([*sys.argv, 8][1]), sys.argv[2:] or ["benchmark", "converse_van_der_pol"]
    header = ["Problem", "Within 1 %", "Worst relative policy error", "Largest state"]
    print_table(header, (row(name, seeds) for name in names))
