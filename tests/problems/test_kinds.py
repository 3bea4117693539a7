"""Every pair of kinds, with and without a period: right, or refused."""

import itertools

import numpy as np
import pytest
from helpers import ROOT
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_are, solve_discrete_are

import sirl_torch as sirl
from sirl_torch.problems.refusals import REFUSALS

KINDS = ["input_limits", "state_limits", "attenuation", "players", "plant", "cost", "track"]
POLE, DISTURBANCE, LEVEL, LIMIT, WALL, PERIOD = 0.2, 0.5, 2.0, 0.9, 1.1, 0.2
WEIGHTS = (1.0, 2.0)  # of each player on the state

# These are written out, so that a row which the table gains or loses fails a test.
REFUSED_PAIRS = [
    {"plant", "attenuation"},
    {"plant", "players"},
    {"plant", "state_limits"},
    {"cost", "attenuation"},
    {"cost", "state_limits"},
    {"players", "attenuation"},
    {"players", "state_limits"},
]


def problem_of(kinds):
    keys = {"dynamics": [f"{POLE}*x1 + u1" + " + u2" * ("players" in kinds)]}
    keys["dynamics"][0] += " + 0.3*(tanh(u1) - u1)" * ("plant" in kinds)
    quartic = " + 0.1*u1**4" * ("cost" in kinds)
    if "players" in kinds:
        costs = [f"{q}*x1**2 + u{i + 1}**2" + quartic for i, q in enumerate(WEIGHTS)]
        keys["players"] = [{"inputs": [i], "cost": cost} for i, cost in enumerate(costs)]
    else:
        keys["cost"] = "x1**2 + u1**2" + quartic
    if "attenuation" in kinds:
        keys |= {"D": [DISTURBANCE], "attenuation": LEVEL}
    keys |= {k: v for k, v in (("input_limits", LIMIT), ("state_limits", WALL)) if k in kinds}
    return sirl.make_problem("formulas", **keys, track="track" in kinds)


def best_reply(B, cost, own, gain, period):
    """SciPy's gain for the inputs `own`, while the others keep to u = -gain x."""
    size = len(cost)
    whole = np.r_[[[POLE, *B]], np.zeros((size - 1, size))]
    if period is not None:  # Van Loan's method gives the cost of a held input
        blocks = expm(period * np.block([[-whole.T, cost], [0 * whole, whole]]))
        whole = blocks[size:, size:]
        cost = whole.T @ blocks[:size, size:]
    signals = np.eye(size)[:, [0, *(1 + i for i in own)]]
    signals[1:, 0] = [0 if i in own else -k for i, k in enumerate(gain)]
    (A, B), cost = np.split(whole[:1] @ signals, [1], 1), signals.T @ cost @ signals
    Q, N, R = cost[:1, :1], cost[:1, 1:], (cost + cost.T)[1:, 1:] / 2
    if period is None:
        return np.linalg.solve(R, B.T @ solve_continuous_are(A, B, Q, R, s=N) + N.T)[:, 0]
    P = solve_discrete_are(A, B, Q, R, s=N)
    return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + N.T)[:, 0]


def local_gain(kinds, period):
    """Near the set point no limit acts, and the terms of higher order vanish."""
    if "attenuation" in kinds:
        return best_reply([1, DISTURBANCE], np.diag([1, 1, -(LEVEL**2)]), [0, 1], [0, 0], period)[
            :1
        ]
    gain = np.ones(1 + ("players" in kinds))
    for _, i in itertools.product(range(40), range(len(gain))):
        cost = np.diag([WEIGHTS[i], *np.eye(len(gain))[i]])
        (gain[i],) = best_reply(np.ones(len(gain)), cost, [i], gain, period)
    return gain


def cases():
    groups = [*itertools.combinations(KINDS, 1), *itertools.combinations(KINDS, 2)]
    for kinds, period in itertools.product(groups, (None, PERIOD)):
        marks = [pytest.mark.slow] * bool({"plant", "cost"} & set(kinds))
        yield pytest.param(set(kinds), period, marks=marks, id=f"{'+'.join(kinds)}-{period}")


@pytest.mark.parametrize(("kinds", "period"), list(cases()))
def test_a_pair_of_kinds(kinds, period):
    if kinds == {"players", "cost"}:  # a player's best reply must have a closed form
        with pytest.raises(sirl.InputError, match="quadratic"):
            problem_of(kinds)
        return
    problem = problem_of(kinds)
    options = {"networks": sirl.make_networks(problem, "polynomial", degree=6), "episodes": 300}
    if kinds in REFUSED_PAIRS or ("track" in kinds and period is None):
        with pytest.raises(sirl.InputError, match="does not go with"):
            sirl.fit(problem, period=period, **options)
        return
    result = sirl.fit(problem, period=period, **options)
    assert result.ok
    # A polynomial spreads the kink at an input limit over the region, so the slope is a mean.
    near, tolerance = (0.4, 0.1) if "input_limits" in kinds else (0.01, 0.03)
    slope = result.networks[1]([-near]) / near
    np.testing.assert_allclose(slope, local_gain(kinds, period), rtol=tolerance)
    reference, load = (0.5, 0.1) if "track" in kinds else (0.0, 0.0)
    controller, x, step = result.make_controller(), np.array([-0.95]), period or 0.05
    for _ in range(round(40 / step)):
        u = controller.step(x, [reference])
        push = u.sum() + 0.3 * (np.tanh(u[0]) - u[0]) * ("plant" in kinds) + load
        x = solve_ivp(lambda t, x, push=push: POLE * x + push, (0, step), x).y[:, -1]
        assert abs(u).max() <= LIMIT or "input_limits" not in kinds
        assert abs(x[0]) <= WALL
    assert x[0] == pytest.approx(reference, abs=1e-3)


def test_a_filter_looks_past_a_long_hold():
    problem = sirl.make_problem("double_integrator", state_limits=[[-2, 2], [-0.5, 0.5]], Q=[50, 1])
    controller, x = sirl.fit(problem, period=0.5).make_controller(), np.array([0.9, 0.0])
    for _ in range(60):
        (u,) = controller.step(x)
        x = x + 0.5 * np.array([x[1] + 0.25 * u, u])
        assert abs(x[1]) <= 0.5
    assert abs(x).max() < 1e-3


def test_the_manual_lists_each_refusal():
    def words(features):
        return "; ".join(feature.words for feature in features)

    rows = [f"| {words(r.features)} | {words(r.others)} | {r.reason} |" for r in REFUSALS]
    assert "|---|\n" + "\n".join(rows) + "\n\n" in (ROOT / "docs/problems.md").read_text()
