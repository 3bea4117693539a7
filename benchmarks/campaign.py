"""Verdicts against the truth, over runs that are meant to go wrong in many ways.

python benchmarks/campaign.py [RUNS]
"""

import sys
import warnings
from collections import Counter

import numpy as np
import torch
from common import command_line, library, print_table
from logged import log_of
from scipy.integrate import solve_ivp

sirl = library()
NONLINEAR = ["benchmark", "sine_gain", "quartic", "primbs_oscillator", "scalar_cubic", "rigid_body"]
VERDICTS = ["converged", "suboptimal", "under_excited", "not_stabilizing", "diverged"]


def linear(random, *, stable=False, most=6, cut_off=False):
    n = random.integers(2, most + 1)
    A, B = random.normal(size=(n, n)), random.normal(size=(n, random.integers(1, 3)))
    if stable:
        A -= (np.linalg.eigvals(A).real.max() + random.uniform(0.2, 1)) * np.eye(n)
    if cut_off:  # the first state grows, or stays, whatever the input does
        A[0], B[0] = 0, 0
        A[0, 0] = random.choice([0, 0.01, 1])
    return sirl.Problem(sirl.LinearPlant(A, B))


def pick(random, options):
    return options[random.integers(len(options))]


def weak_excitation(random, seed):
    problem, amplitude = linear(random), pick(random, [0, 1e-12, 1e-9, 1e-6, 1e-3, 1])
    return problem, sirl.fit(problem, exploration=sirl.RandomSteps(amplitude=amplitude), seed=seed)


def unstabilisable(random, seed):
    problem = linear(random, cut_off=True)
    return problem, sirl.fit(problem, seed=seed)


def wrong_roots(random, seed):
    problem = linear(random)
    return problem, sirl.learn(
        problem,
        law=sirl.LeastSquares(rate=1e12, warm_up=0, forgetting=20),
        episodes=sirl.Episodes(length=1, parallel=50),
        solver=sirl.Solver(steps=4),
        window=0.02,
        duration=0.02 * pick(random, [5, 20, 60]),
        seed=seed,
    )


def poor_bases(random, seed):
    problem = sirl.make_problem(pick(random, NONLINEAR))
    networks = sirl.make_networks(problem, "polynomial", degree=int(random.integers(2, 9)))
    if random.random() < 0.3:
        family, size = pick(random, ["rbf", "fourier"]), pick(random, [3, 10, 40])
        networks = sirl.make_networks(problem, family, size=size, seed=seed)
    return problem, sirl.fit(problem, networks=networks, rounds=1, seed=seed)


def short_online(random, seed):
    problem = linear(random, stable=random.random() < 0.7, most=3)
    return problem, sirl.learn(
        problem,
        law=pick(random, [sirl.Gradient(form="held"), sirl.LeastSquares(warm_up=0), sirl.Replay()]),
        exploration=sirl.Sinusoids(amplitude=pick(random, [0, 1e-3, 0.05, 0.5, 0.5])),
        solver=sirl.Solver(steps=4),
        window=0.1,
        duration=pick(random, [1, 5, 20]),
        seed=seed,
    )


def short_deep(random, seed):
    problem = sirl.make_problem(pick(random, NONLINEAR))
    return problem, sirl.fit(
        problem,
        networks=sirl.make_networks(problem, "mlp", hidden=[pick(random, [3, 8])], seed=seed),
        optimizer=sirl.LevenbergMarquardt(iterations=pick(random, [5, 20, 60])),
        continuation=bool(random.random() < 0.6),
        episodes=300,
        rounds=1,
        seed=seed,
    )


def noisy_logs(random, seed):
    problem = linear(random, stable=True, most=4)
    if random.random() < 0.3:
        problem = sirl.make_problem(pick(random, ["sine_gain", "rigid_body"]))
    data = log_of(
        problem,
        episodes=pick(random, [2, 10]),
        rows=200,
        noise=pick(random, [0, 1e-3, 0.01, 0.05]),
        amplitude=pick(random, [0, 0.01, 1, 1, 1]),
        seed=seed,
    )
    return problem, sirl.fit(
        sirl.Problem(None, problem.cost, set_point=0, optimum=problem.optimum), data
    )


KINDS = [
    weak_excitation,
    unstabilisable,
    wrong_roots,
    poor_bases,
    short_online,
    short_deep,
    noisy_logs,
]


def is_stable(problem, actor):
    """By eigenvalues and SciPy's integrator, with none of the verdict's code."""

    def field(x):
        return problem.plant(x, actor(x))

    origin = torch.zeros(problem.n_states, dtype=torch.float64)
    if np.linalg.eigvals(torch.autograd.functional.jacobian(field, origin)).real.max() >= 0:
        return False
    if isinstance(problem.plant, sirl.LinearPlant):
        return True
    corners = problem.region.bounds.T.numpy()

    @torch.no_grad()
    def rates(t, x):
        return field(torch.from_numpy(x).view(corners.shape).clamp(-50, 50)).flatten().numpy()

    return abs(solve_ivp(rates, (0, 300), corners.flatten(), "LSODA").y[:, -1]).max() < 0.1


def run(number):
    """The kind, verdict and relative policy error of one run, and whether `converged` was false."""
    kind = KINDS[number % len(KINDS)]
    with warnings.catch_warnings(action="ignore"):
        problem, result = kind(np.random.default_rng(number), number)
    error = np.inf if result.relative_policy_error is None else result.relative_policy_error
    false = result.verdict == "converged" and not (
        error <= 0.05 and is_stable(problem, result.actor)
    )
    return kind.__name__, result.verdict, error, false


def score(runs):
    """The number of false `converged`, and the share of accurate runs that are `converged`."""
    accurate = [verdict == "converged" for _, verdict, error, _ in runs if error < 1e-3]
    return sum(false for *_, false in runs), np.mean(accurate)


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("runs", nargs="?", type=int, default=700)
    runs = [run(number) for number in range(parser.parse_args().runs)]
    counts = Counter(run[:2] for run in runs)
    print_table(
        ["Kind of run", *(f"`{verdict}`" for verdict in VERDICTS)],
        ([k.__name__.replace("_", " "), *(counts[k.__name__, v] for v in VERDICTS)] for k in KINDS),
    )
    false, recognised = score(runs)
    worst = max(error for _, verdict, error, _ in runs if verdict == "converged")
    print(f"\n{len(runs)} runs; {false} falsely converged; worst converged error {worst:.1%}")
    print(
        f"{recognised:.1%} of the {sum(r[2] < 1e-3 for r in runs)} runs under 0.1 % are converged"
    )
    for number, (kind, verdict, error, wrong) in enumerate(runs):
        if wrong or (error < 1e-3 and verdict != "converged"):
            print(f"run {number} ({kind}): {verdict} at an error of {error:.1e}")
    sys.exit(bool(false or recognised < 0.95))
