"""Deep networks from random weights, on 100 s of one trajectory, with default settings.

python benchmarks/online_deep.py [seeds] [problem ...]
"""

from common import command_line, library, one_of, print_table

sirl = library()
PROBLEMS = ["benchmark", "converse_van_der_pol"]


def row(name, seeds):
    problem = sirl.make_problem(name)
    runs = [sirl.learn(problem, networks="mlp", duration=100, seed=seed) for seed in range(seeds)]
    errors = [run.relative_policy_error for run in runs]
    within = sum(run.ok and error < 0.01 for run, error in zip(runs, errors, strict=True))
    return f"`{name}`", f"{within} of {seeds}", max(errors), max(run.peak_state for run in runs)


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("seeds", nargs="?", type=int, default=8)
    parser.add_argument("problems", nargs="*", type=one_of(sirl.problem_names()), default=PROBLEMS)
    asked = parser.parse_args()
    header = ["Problem", "Within 1 %", "Worst relative policy error", "Largest state"]
    print_table(header, (row(name, asked.seeds) for name in asked.problems))
