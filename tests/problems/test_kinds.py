"""Every pair of kinds, with and without a period: right, or refused."""

import itertools

import numpy as np
import pytest
import torch
from helpers import ROOT
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_are, solve_discrete_are

import sirl_torch as sirl
from sirl_torch.problems.refusals import REFUSALS

KINDS = [
    *("input_limits", "state_limits", "rate_limits", "attenuation", "players"),
    *("plant", "cost", "track", "advantage", "stages", "exogenous"),
]
# The plant is dx/dt = POLE x + u, and the cost x^2 + u^2, until a kind changes them.
POLE = 0.2
PERIOD = 0.2
INPUT_LIMIT = 0.9
STATE_LIMIT = 1.1
RATE_LIMIT = 4.0
STAGE_LIMIT = 0.8
DISTURBANCE_GAIN = 0.5
LEVEL = 2.0
STATE_WEIGHTS = (1.0, 2.0)  # There is one for each player.
TANH_SHARE = 0.3  # This share of the input passes through tanh in the plant that is not affine.
QUARTIC_WEIGHT = 0.1
# An exogenous x2 is a constant load, with this gain. It comes with a discount.
LOAD_GAIN = 0.2
DISCOUNT = 0.1

# These are written out, so that a row which the table gains or loses fails a test.
REFUSED_PAIRS = [
    {"plant", "attenuation"},
    {"plant", "players"},
    {"plant", "state_limits"},
    {"cost", "attenuation"},
    {"cost", "state_limits"},
    {"players", "attenuation"},
    {"players", "state_limits"},
    {"rate_limits", "attenuation"},
    {"rate_limits", "players"},
    {"rate_limits", "state_limits"},
    {"advantage", "attenuation"},
    {"advantage", "players"},
    {"advantage", "state_limits"},
    {"advantage", "rate_limits"},
    {"stages", "attenuation"},
    {"stages", "players"},
    {"stages", "plant"},
    {"stages", "cost"},
    {"exogenous", "attenuation"},
    {"exogenous", "state_limits"},
    {"exogenous", "rate_limits"},
    {"exogenous", "track"},
]
NEED_A_PERIOD = {"track", "rate_limits"}


class Exact(sirl.Advantage):
    """H(u) - H(mu) for H = input_cost(u) + V'(x) effect(u), whose slope is zero at nu."""

    def __init__(self, kinds):
        self.tanh_share = TANH_SHARE if "plant" in kinds else 0.0
        self.quartic_weight = QUARTIC_WEIGHT if "cost" in kinds else 0.0
        self.limit = INPUT_LIMIT if "input_limits" in kinds else torch.inf

    def __call__(self, windows, actor_output):
        nu = actor_output
        cost_slope = 2 * nu + 4 * self.quartic_weight * nu**3
        effect_slope = 1 - self.tanh_share * nu.tanh() ** 2
        value_slope = -cost_slope / effect_slope

        def hamiltonian(u):
            effect = u + self.tanh_share * (u.tanh() - u)
            return u**2 + self.quartic_weight * u**4 + value_slope * effect

        mu = nu.clamp(-self.limit, self.limit)
        return (hamiltonian(windows.inputs) - hamiltonian(mu)).sum(-1)


class Saturation(sirl.Stage):
    def forward(self, signals, state):
        return signals._replace(u=signals.u.clamp(-STAGE_LIMIT, STAGE_LIMIT)), state


def problem_of(kinds, **changes):
    dynamics = f"{POLE}*x1 + u1"
    if "plant" in kinds:
        dynamics += f" + {TANH_SHARE}*(tanh(u1) - u1)"
    quartic = f" + {QUARTIC_WEIGHT}*u1**4" if "cost" in kinds else ""
    keys = {"cost": "x1**2 + u1**2" + quartic}
    if "players" in kinds:
        dynamics += " + u2"
        costs = [f"{q}*x1**2 + u{i + 1}**2" + quartic for i, q in enumerate(STATE_WEIGHTS)]
        keys = {"players": [{"inputs": [i], "cost": cost} for i, cost in enumerate(costs)]}
    keys_of_kind = {
        "input_limits": {"input_limits": INPUT_LIMIT},
        "state_limits": {"state_limits": STATE_LIMIT},
        "rate_limits": {"rate_limits": RATE_LIMIT},
        "attenuation": {"D": [DISTURBANCE_GAIN], "attenuation": LEVEL},
        "track": {"track": True},
        "advantage": {"advantage": Exact(kinds)},
        "stages": {"stages": [Saturation()]},
    }
    for kind in kinds:
        keys |= keys_of_kind.get(kind, {})
    formulas = [dynamics]
    if "exogenous" in kinds:
        formulas = [f"{dynamics} + {LOAD_GAIN}*x2", "0"]
        keys |= {"exogenous": [1], "discount": DISCOUNT}
        if "attenuation" in kinds:
            keys["D"] = [DISTURBANCE_GAIN, 0]
    return sirl.make_problem("formulas", dynamics=formulas, **(keys | changes))


def best_reply(B, cost, own, gain, period, discount=0.0):
    """SciPy's gain for the inputs `own`, while the others keep to u = -gain x."""
    size = len(cost)
    whole = np.r_[[[POLE, *B]], np.zeros((size - 1, size))]
    # A discount is a shift of all poles, those of the held inputs included.
    whole -= discount / 2 * np.eye(size)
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
        cost = np.diag([1, 1, -(LEVEL**2)])
        control_gain, _ = best_reply([1, DISTURBANCE_GAIN], cost, [0, 1], [0, 0], period)
        return [control_gain]
    n_players = 2 if "players" in kinds else 1
    gain = np.ones(n_players)
    discount = DISCOUNT if "exogenous" in kinds else 0.0
    for _, i in itertools.product(range(40), range(n_players)):
        cost = np.diag([STATE_WEIGHTS[i], *np.eye(n_players)[i]])
        (gain[i],) = best_reply(np.ones(n_players), cost, [i], gain, period, discount)
    return gain


def closed_loop(controller, kinds, step, reference, load):
    """The states and inputs of 40 s on SciPy's plant, under a constant load."""
    x = np.array([-0.95])
    states, inputs = [], []
    for _ in range(round(40 / step)):
        u = controller.step([*x, 0.0]) if "exogenous" in kinds else controller.step(x, [reference])
        push = u.sum() + load
        if "plant" in kinds:
            push += TANH_SHARE * (np.tanh(u[0]) - u[0])
        x = solve_ivp(lambda t, x, push=push: POLE * x + push, (0, step), x).y[:, -1]
        states.append(x[0])
        inputs.append(u)
    return np.array(states), np.array(inputs)


def cases():
    groups = [*itertools.combinations(KINDS, 1), *itertools.combinations(KINDS, 2)]
    for kinds, period in itertools.product(groups, (None, PERIOD)):
        if (
            period
            and "exogenous" in kinds
            and {"plant", "cost", "advantage", "stages"} & set(kinds)
        ):
            # With a second state these take very long, and other cases try each with a period.
            continue
        marks = [pytest.mark.slow] if {"plant", "cost", "exogenous"} & set(kinds) else []
        yield pytest.param(set(kinds), period, marks=marks, id=f"{'+'.join(kinds)}-{period}")


@pytest.mark.parametrize(("kinds", "period"), list(cases()))
def test_a_pair_of_kinds(kinds, period):
    if kinds == {"players", "cost"}:
        # A player's best reply must have a closed form.
        with pytest.raises(sirl.InputError, match="quadratic"):
            problem_of(kinds)
        return
    problem = problem_of(kinds)
    options = {"networks": sirl.make_networks(problem, "polynomial", degree=6), "episodes": 300}
    if kinds in REFUSED_PAIRS or (kinds & NEED_A_PERIOD and period is None):
        message = "does not go with" if period else "does not go with|needs? a period"
        with pytest.raises(sirl.InputError, match=message):
            sirl.fit(problem, period=period, **options)
        return
    result = sirl.fit(problem, period=period, **options)
    assert result.ok

    # A polynomial spreads the kink at an input limit over the region, so the slope is a mean.
    near, tolerance = (0.4, 0.1) if "input_limits" in kinds else (0.01, 0.03)
    _, actor = result.networks
    x = [-near, 0.0][: problem.n_states]
    np.testing.assert_allclose(actor(x) / near, local_gain(kinds, period), rtol=tolerance)

    reference, load = (0.5, 0.1) if "track" in kinds else (0.0, 0.0)
    states, inputs = closed_loop(result.make_controller(), kinds, period or 0.05, reference, load)
    assert states[-1] == pytest.approx(reference, abs=1e-3)
    assert abs(states).max() <= STATE_LIMIT
    if "input_limits" in kinds:
        assert abs(inputs).max() <= INPUT_LIMIT
    if "stages" in kinds:
        assert abs(inputs).max() <= STAGE_LIMIT
    if "rate_limits" in kinds:
        assert abs(np.diff(inputs, axis=0, prepend=0)).max() <= RATE_LIMIT * period + 1e-12


def test_a_filter_looks_past_a_long_hold():
    problem = sirl.make_problem("double_integrator", state_limits=[[-2, 2], [-0.5, 0.5]], Q=[50, 1])
    controller, x = sirl.fit(problem, period=0.5).make_controller(), np.array([0.9, 0.0])
    for _ in range(60):
        (u,) = controller.step(x)
        x = x + 0.5 * np.array([x[1] + 0.25 * u, u])
        assert abs(x[1]) <= 0.5
    assert abs(x).max() < 1e-3


# Each row of the table of refusals is met through a public verb.


class Delay(sirl.Stage):
    state_size = 1

    def forward(self, signals, state):
        return signals._replace(u=state), signals.u


def of(*kinds, **changes):
    return problem_of(set(kinds), **changes)


def without_plant(N=None, **options):
    return sirl.Problem(None, sirl.QuadraticCost([1], [1], N), **options)


def log(measured="states", **columns):
    t = 0.1 * np.arange(100)
    return sirl.Trajectories(
        t, inputs=np.cos(t)[:, None], **{measured: np.sin(t)[:, None]}, **columns
    )


def collected():
    return sirl.collect(of(), episodes=10)


def assess(problem, data=None, **options):
    return sirl.assess(problem, *sirl.make_networks(problem, "quadratic"), data, **options)


NOT_AFFINE = "a plant that is not affine in its input"
NOT_QUADRATIC = "a cost that is not quadratic in the input"
ZERO_SUM = "a zero-sum game"
OWN_ADVANTAGE = "an advantage of your own"
OWN_STAGES = "stages of your own"
REFUSED_CALLS = {
    (NOT_AFFINE, ZERO_SUM): lambda: sirl.fit(of("plant", "attenuation")),
    ("several players", ZERO_SUM): lambda: sirl.fit(of("players", "attenuation")),
    ("state limits", "several players"): lambda: sirl.collect(of("state_limits", "players")),
    ("state limits", NOT_QUADRATIC): lambda: sirl.fit(of("state_limits", "cost")),
    (NOT_AFFINE, "online learning"): lambda: sirl.learn(of("plant")),
    (NOT_AFFINE, "policy iteration"): lambda: sirl.policy_iteration(of("plant")),
    (NOT_QUADRATIC, "data from collect"): lambda: sirl.fit(of("cost"), collected()),
    (ZERO_SUM, "a log"): lambda: sirl.fit(of("attenuation"), log()),
    ("several players", "the live learner"): lambda: sirl.LiveLearner(of("players"), period=0.1),
    ("state limits", "a log"): lambda: sirl.BellmanLoss(without_plant(state_limits=2), log()),
    ("state limits", "data from collect"): lambda: sirl.fit(of("state_limits"), collected()),
    (OWN_ADVANTAGE, "a compared law"): (
        lambda: sirl.learn(of("advantage"), law=sirl.LinearQLearning())
    ),
    (OWN_STAGES, "method=value_iteration"): (
        lambda: sirl.policy_iteration(of("stages"), method="value_iteration")
    ),
    ("integral action", "online learning"): lambda: sirl.learn(of("track")),
    ("attenuation=auto", "online learning"): (
        lambda: sirl.learn(of("attenuation", attenuation="auto"))
    ),
    ("rate limits", "policy iteration"): lambda: sirl.policy_iteration(of("rate_limits")),
    ("rate limits", "state limits"): (
        lambda: sirl.fit(of("rate_limits", "state_limits"), period=0.1)
    ),
    ("rate limits", "a log"): lambda: sirl.fit(without_plant(rate_limits=1), log(), period=0.1),
    ("a period", "data from collect"): lambda: sirl.fit(of(), collected(), period=0.1),
    ("attenuation=auto", "assess"): lambda: assess(of("attenuation", attenuation="auto")),
    ("a log of outputs", "assess on a log"): lambda: assess(without_plant(), log("outputs")),
    ("a period", "assess on a log"): lambda: assess(without_plant(), log(), period=0.1),
    ("a fitted ODE", "logged disturbances"): (
        lambda: sirl.fit(without_plant(), log(disturbances=np.eye(100, 1)), model="ode")
    ),
    ("a fitted ODE", ZERO_SUM): lambda: sirl.fit(of("attenuation"), model="ode"),
    ("a cross term", "a log of outputs"): lambda: sirl.fit(without_plant([0.5]), log("outputs")),
    (OWN_ADVANTAGE, "state limits"): lambda: sirl.fit(of("advantage", "state_limits")),
    (OWN_STAGES, NOT_AFFINE): lambda: sirl.fit(of("stages", "plant")),
    (OWN_ADVANTAGE, "a log"): lambda: sirl.fit(of("advantage"), log()),
    ("exogenous states", "a fitted ODE"): lambda: sirl.fit(of("exogenous"), model="ode"),
    ("exogenous states", "the live learner"): lambda: sirl.LiveLearner(of("exogenous"), period=0.1),
    ("exogenous states", "policy iteration"): lambda: sirl.policy_iteration(of("exogenous")),
    ("exogenous states", "state limits"): lambda: sirl.fit(of("exogenous", "state_limits")),
    (OWN_STAGES, "a fitted ODE"): lambda: sirl.fit(of("stages"), model="ode"),
    (OWN_STAGES, "learning in an environment"): (
        lambda: sirl.learn_environment("Pendulum-v1", of("stages"))
    ),
}
CALLS_WITH_NO_PERIOD = {
    "integral action needs": lambda: assess(of("track")),
    "a stage with memory needs": lambda: sirl.fit(of(stages=[Delay()])),
    "rate limits need": lambda: sirl.fit(of("rate_limits")),
}


def refusal_of(call):
    with pytest.raises(sirl.InputError) as caught:
        call()
    return caught.value.detail


@pytest.mark.parametrize(("one", "other"), REFUSED_CALLS)
def test_a_refusal_names_its_pair(one, other):
    assert refusal_of(REFUSED_CALLS[one, other]).startswith(f"{one} does not go with {other}: ")


@pytest.mark.parametrize("opening", CALLS_WITH_NO_PERIOD)
def test_a_missing_period_is_asked_for(opening):
    detail = refusal_of(CALLS_WITH_NO_PERIOD[opening])
    assert detail.startswith(f"{opening} a period: ")
    assert "give fit(period=" in detail


def test_each_row_of_the_table_is_met():
    calls = [*REFUSED_CALLS.values(), *CALLS_WITH_NO_PERIOD.values()]
    reasons = {refusal_of(call).partition(": ")[2] for call in calls}
    assert sorted(reasons) == sorted(refusal.reason for refusal in REFUSALS)


def test_the_manual_lists_each_refusal():
    def words(features):
        return "; ".join(feature.words for feature in features)

    rows = [f"| {words(r.features)} | {words(r.others)} | {r.reason} |" for r in REFUSALS]
    assert "|---|\n" + "\n".join(rows) + "\n\n" in (ROOT / "docs/problems.md").read_text()
