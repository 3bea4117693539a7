"""Cross terms, games and plants that are not affine, against independent answers.

python benchmarks/games.py [linear] [nonlinear]
"""

import numpy as np
from common import command_line, library, one_of, print_table
from scipy.linalg import block_diag, solve_continuous_are

sirl = library()


def random_plant(seed, inputs=1):
    """2 to 5 states, about half of them unstable."""
    random = np.random.default_rng(seed)
    n = int(random.integers(2, 6))
    return random, random.normal(size=(n, n)) - 0.7 * np.eye(n), random.normal(size=(n, inputs))


def gap(got, expected):
    return float(np.linalg.norm(np.asarray(got) - expected) / np.linalg.norm(expected))


def cross_term(seed):
    random, A, B = random_plant(seed, 2)
    root = random.normal(size=(len(A) + 2,) * 2)
    whole, n = root @ root.T + 0.1 * np.eye(len(root)), len(A)
    Q, N, R = whole[:n, :n], whole[:n, n:], whole[n:, n:]
    gain = np.linalg.solve(R, B.T @ solve_continuous_are(A, B, Q, R, s=N) + N.T)
    result = sirl.fit(sirl.make_problem("linear", A=A, B=B, Q=Q, R=R, N=N))
    return result, gap(result.K, gain)


def game_value(A, B, D, level):
    """P of the zero-sum game with Q = I and R = I, from its Hamiltonian matrix; or None."""
    n = len(A)
    levels, axes = np.linalg.eig(np.block([[A, D @ D.T / level**2 - B @ B.T], [-np.eye(n), -A.T]]))
    if np.abs(levels.real).min() < 1e-7:
        return None
    stable = axes[:, levels.real < 0]
    P = (stable[n:] @ np.linalg.inv(stable[:n])).real
    return P if np.linalg.eigvalsh(P + P.T)[0] > 0 else None


def least_level(A, B, D):
    low, high = 1e-4, 1e6
    while high > 1.00001 * low:
        middle = (low * high) ** 0.5
        low, high = (middle, high) if game_value(A, B, D, middle) is None else (low, middle)
    return high


def zero_sum(seed):
    _, A, both = random_plant(seed, 2)
    B, D = np.hsplit(both, 2)
    level = 1.5 * least_level(A, B, D)
    P = solve_continuous_are(A, both, np.eye(len(A)), block_diag(1, -(level**2)))
    result = sirl.fit(sirl.make_problem("linear", A=A, B=B, D=D, attenuation=level))
    worst = result.disturbance(np.eye(len(A))).T
    return result, max(gap(result.K, B.T @ P), gap(worst, D.T @ P / level**2))


def automatic_level(seed):
    _, A, both = random_plant(seed, 2)
    B, D = np.hsplit(both, 2)
    result = sirl.fit(sirl.make_problem("linear", A=A, B=B, D=D, attenuation="auto"))
    return result, abs(result.attenuation / least_level(A, B, D) - 1)


def nash_gain(A, B, states, inputs, start=None):
    """By best replies in turn. Player i sets input i, and weighs by states[i] and inputs[i]."""
    K = (
        B.T @ solve_continuous_are(A, B, np.eye(len(A)), np.eye(len(B.T)))
        if start is None
        else start
    )
    for _ in range(5000):
        before = K.copy()
        for i, (q, r) in enumerate(zip(states, inputs, strict=True)):
            others = np.delete(K, i, 0)
            Q = (np.diag(q) if q.ndim == 1 else q) + others.T * np.delete(r, i) @ others
            P = solve_continuous_are(A - np.delete(B, i, 1) @ others, B[:, [i]], Q, r[i])
            K[i] = B[:, i] @ P / r[i]
        if gap(before, K) < 1e-12:
            break
    return K


def two_players(seed):
    random, A, B = random_plant(seed, 2)
    states, inputs = random.uniform(0.5, 2, (2, len(A))), random.uniform(0.5, 2, (2, 2))
    inputs *= [[1, 0.3], [0.3, 1]]

    def formula(i):
        terms = [(f"x{j + 1}", w) for j, w in enumerate(states[i])]
        terms += [(f"u{j + 1}", w) for j, w in enumerate(inputs[i])]
        return "+".join(f"{float(w)!r}*{name}**2" for name, w in terms)

    players = [{"inputs": [i], "cost": formula(i)} for i in range(2)]
    result = sirl.fit(sirl.make_problem("linear", A=A, B=B, players=players))
    return result, gap(result.K, nash_gain(A, B, states, inputs))


def converse(dynamics, input_cost, value, policy, state_cost, **keys):
    """A problem whose state cost was worked out from a chosen value."""
    optimum = {"value": value, "policy": policy}
    cost = f"{state_cost}+{input_cost}"
    return sirl.make_problem("formulas", dynamics=dynamics, cost=cost, optimum=optimum, **keys)


def nonlinear_problems():
    for name in ("zero_sum_nonlinear", "two_players", "cubic_input"):
        yield name, sirl.make_problem(name)
    yield (
        "quartic input cost",
        converse(["x1/2+u1"], "u1**2+u1**4/2", "x1**2+x1**4/2", ["-x1"], "x1**4/2"),
    )
    yield "two cubic inputs", converse(
        ["x2+u1+u1**3/3", "-x1+u2+u2**3/3"],
        "u1**2+u1**4/2+u2**2+u2**4/2", "x1**2+x2**2", ["-x1", "-x2"], "x1**2+x1**4/6+x2**2+x2**4/6",
    )  # fmt: skip
    yield (
        "sine of the input",
        converse(
            ["x1/4+sin(u1)"], "1-cos(u1)", "x1**2", ["-atan(2*x1)"], "sqrt(1+4*x1**2)-1-x1**2/2"
        ),
    )


def linear_rows():
    for family in (cross_term, zero_sum, two_players, automatic_level):
        results, errors = zip(*map(family, range(20)), strict=True)
        converged = sum(result.verdict == "converged" for result in results)
        yield family.__name__.replace("_", " "), converged, np.median(errors), max(errors)


def nonlinear_rows():
    for name, problem in nonlinear_problems():
        result = sirl.fit(problem, networks="mlp")
        yield name, result.verdict, result.relative_policy_error, result.wall_seconds


if __name__ == "__main__":
    tables = ["linear", "nonlinear"]
    parser = command_line(__doc__)
    parser.add_argument("tables", nargs="*", type=one_of(tables), default=tables)
    chosen = parser.parse_args().tables
    if "linear" in chosen:
        print_table(["Kind", "`converged` of 20", "Median error", "Worst"], linear_rows())
    if "nonlinear" in chosen:
        print_table(["Problem", "Verdict", "Relative policy error", "Wall s"], nonlinear_rows())
