"""Cross terms, disturbances and players, against Riccati equations and closed forms."""

import games
import numpy as np
import pytest
import torch
from helpers import A3, B3, relative, riccati_gain, tensor
from scipy.linalg import block_diag, solve_continuous_are
from scipy.signal import cont2discrete
from torch import nn

import sirl_torch as sirl

F16 = sirl.make_problem("f16_zero_sum")
N3 = np.array([[0.3], [0.2], [-0.4]])
CROSS_GAIN = B3.T @ solve_continuous_are(A3, B3, np.eye(3), 1, s=N3) + N3.T
PLAYERS = [
    {"inputs": [0], "cost": "x1**2 + x2**2 + u1**2 + u2**2/2"},
    {"inputs": [1], "cost": lambda x, u: 2 * x[..., 0] ** 2 + x[..., 1] ** 2 + u[..., 1] ** 2},
]
A2, B2 = np.array([[0.0, 1.0], [1.0, -1.0]]), np.array([[0.5, 0.0], [1.0, 1.0]])
NASH = games.nash_gain(A2, B2, np.array([[1, 1], [2, 1]]), np.array([[1, 0.5], [0, 1]]))
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 3))]


def two_players(**changes):
    return sirl.Problem(sirl.LinearPlant(A2, B2), **{"players": PLAYERS, **changes})


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("family", [games.cross_term, games.zero_sum, games.two_players])
def test_random_linear_problems_match_their_riccati_equations(family, seed):
    result, error = family(seed)
    assert (result.verdict, error < 1e-6) == ("converged", True)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_least_level_is_found(seed):
    result, error = games.automatic_level(seed)
    assert result.ok
    assert error < 0.01


def test_the_published_game():
    result = sirl.fit(F16)
    published = [[1.6573, 1.3954, -0.1661], [1.3954, 1.6573, -0.1804], [-0.1661, -0.1804, 0.4371]]
    np.testing.assert_allclose(result.P, published, atol=1e-4)
    np.testing.assert_allclose(result.disturbance(np.eye(3))[:, 0], result.P[0] / 25)
    assert result.actor([1, 0, 0]).shape == (1,)
    assert result.evidence["attenuation_reached"] < 5


def test_a_level_that_cannot_be_met_fails_and_says_so():
    result = sirl.fit(sirl.make_problem("f16_zero_sum", attenuation=3), rounds=1)
    least = games.least_level(*(m.numpy() for m in (F16.plant.A, *F16.plant.B.chunk(2, 1))))
    assert not result.ok
    assert "cannot be met" in result.reason
    assert result.evidence["least_attenuation"] == pytest.approx(least, rel=1e-3)


def test_a_nonlinear_game_whose_cost_is_flat_at_the_origin():
    terms = sirl.Formulas(2, ["x2", "x2*cos(2*x1)", "x2*sin(4*x1)"])
    networks = sirl.Critic(sirl.Polynomial(2, 4, min_degree=2)), sirl.Actor(terms, 2)
    result = sirl.fit(sirl.make_problem("zero_sum_nonlinear"), networks=networks)
    assert (result.verdict, result.policy_error < 1e-8) == ("converged", True)
    assert result.evidence["least_attenuation"] == pytest.approx(2 / 3, rel=1e-3)


@pytest.mark.parametrize(
    ("problem", "gain"),
    [
        (sirl.Problem(sirl.LinearPlant(A3, B3), sirl.QuadraticCost([1] * 3, [1], N3)), CROSS_GAIN),
        (F16, -F16.optimum.policy(tensor(np.eye(3))).T[:1]),
        (two_players(), NASH),
    ],
    ids=["cross term", "zero sum", "players"],
)
def test_they_are_learned_online(problem, gain):
    assert relative(sirl.learn(problem, duration=2, window=0.05).K, gain) < 1e-5


def test_a_cross_term_in_a_formula_and_in_policy_iteration():
    cost = "x1**2 + x2**2 + x3**2 + u1**2 + 2*u1*(0.3*x1 + 0.2*x2 - 0.4*x3)"
    problem = sirl.Problem(sirl.LinearPlant(A3, B3), cost)
    assert relative(sirl.fit(problem).K, CROSS_GAIN) < 1e-9
    assert relative(sirl.policy_iteration(problem, method="model_based").K, CROSS_GAIN) < 1e-9


def test_a_cost_on_outputs():
    C, through = np.array([[1.0, 0.0, 1.0]]), np.array([[0.5]])
    problem = sirl.make_problem("linear", A=A3, B=B3, C=C, feedthrough=through, Q=3)
    R, N = 1 + 3 * through**2, 3 * C.T @ through
    P = solve_continuous_are(A3, B3, 3 * C.T @ C, R, s=N)
    assert relative(sirl.fit(problem).K, (B3.T @ P + N.T) / R) < 1e-8


def disturbed_log(**options):
    """The operator answers the disturbance, so that leaving it out biases a fit."""
    random, D = np.random.default_rng(0), np.array([[1.0], [0.0], [0.5]])
    transition, gains, *_ = cont2discrete((A3, np.c_[B3, D], np.eye(3), 0), 0.01)
    d, push = random.uniform(-1, 1, (2, 200, 1)).repeat(10, axis=1)
    d -= d.mean()
    u, x = push - d, np.zeros((2001, 3))
    for k in range(2000):
        x[k + 1] = transition @ x[k] + gains @ np.r_[u[k], d[k]]
    columns = {"t": 0.01 * np.arange(2000), "u1": u[:, 0], "wind": 20 + d[:, 0]}
    return sirl.from_frame(columns | {f"x{i + 1}": x[:-1, i] for i in range(3)}, **options)


def test_a_measured_disturbance_does_not_bias_a_log():
    problem = sirl.Problem(None, sirl.QuadraticCost([1, 1, 1], [1]))
    result = sirl.fit(problem, disturbed_log(disturbances=["wind"]))
    assert (result.verdict, result.gain_std.shape) == ("converged", (1, 3))
    assert relative(result.K, riccati_gain(A3, B3)) < 1e-3
    assert relative(sirl.fit(problem, disturbed_log()).K, riccati_gain(A3, B3)) > 0.1


def test_a_log_with_a_cross_term_a_disturbance_and_a_period():
    problem = sirl.Problem(None, sirl.QuadraticCost([1, 1, 1], [1], N3), track=True)
    result = sirl.fit(problem, disturbed_log(disturbances=["wind"]), period=0.01)
    assert result.ok
    assert relative(result.K, CROSS_GAIN) < 0.03
    assert result.make_controller().step([0.1, 0, 0]).shape == (1,)


def test_each_player_has_its_own_value():
    result = sirl.fit(two_players())
    x = tensor([[0.4, -0.7]])
    alone = sirl.Problem(
        sirl.LinearPlant(A2 - B2[:, :1] @ NASH[:1], B2[:, 1:]), sirl.QuadraticCost([2, 1], [1])
    )
    torch.testing.assert_close(result.critics[1](x), alone.optimum.value(x))


def test_one_player_faces_a_problem_of_its_own_inputs():
    faced, inputs = two_players().faced_by(1, lambda x: -x @ tensor(NASH.T))
    assert (faced.n_inputs, faced.n_players, inputs.tolist()) == (1, 1, [1])
    x, u = tensor([0.4, -0.7]), tensor([0.3])
    both = tensor([-NASH[0] @ x.numpy(), 0.3])
    torch.testing.assert_close(faced.plant(x, u), two_players().plant(x, both))
    torch.testing.assert_close(faced.cost(x, u), PLAYERS[1]["cost"](x, both))


@pytest.mark.parametrize(("second_value", "holds"), [("x1**2/3", True), ("x1**2/2", False)])
def test_a_stated_equilibrium_must_hold_for_each_player(second_value, holds):
    players = [{"inputs": [i], "cost": f"x1**2 + u{i + 1}**2"} for i in range(2)]
    optimum = {"value": ["x1**2/3", second_value], "policy": ["-x1/3", "-x1/3"]}
    game = sirl.make_problem("formulas", dynamics=["u1+u2-x1"], players=players, optimum=optimum)
    assert (game.optimum is not None) == holds


@pytest.mark.slow
def test_four_agents_follow_their_leader():
    result = sirl.fit(sirl.make_problem("leader_following"))
    A, B = np.kron(np.eye(4), [[0, 1], [0, 0]]), np.kron(np.eye(4), [[0], [1]])
    edges = np.eye(5, 4) - np.eye(5, 4, -1)
    edges[4] = 0
    states = [
        np.kron(2 * np.outer(edges[i], edges[i]) + np.outer(edges[i + 1], edges[i + 1]), np.eye(2))
        for i in range(4)
    ]
    assert relative(result.K, games.nash_gain(A, B, states, np.eye(4))) < 1e-6


@pytest.mark.parametrize("name", ["f16_zero_sum", "two"])
@pytest.mark.slow
def test_a_game_runs_from_the_command_line_and_reloads(sirl, name):
    import sirl_torch

    keys = [f"problem={name}", "problem.attenuation=auto"]
    if name == "two":
        keys = ["problem=formulas", "problem.dynamics=[u1+u2-x1]", "problem.set_point=[0]"]
        keys += [
            "problem.players=[{inputs:[0],cost:'x1**2+u1**2'},{inputs:[1],cost:'x1**2+u2**2'}]"
        ]
    assert sirl("experiment=lqr", *keys, "hydra.run.dir=out").status == 0
    result = sirl_torch.load("out")
    if name == "two":  # each P solves 3 P^2 + 2 P - 1 = 0
        assert [critic([1.0]) for critic in result.critics] == pytest.approx([1 / 3] * 2)
    else:
        np.testing.assert_allclose(
            result.disturbance([1, 0, 0]), result.P[0, 0] / result.attenuation**2
        )
    assert f"N_INPUTS {len(result.K)}" in sirl_torch.export(result, "law.h").read_text()


@pytest.mark.slow
def test_a_users_own_actor_gives_the_disturbance_too(tmp_path):
    actor = sirl.AnchoredActor(3, nn.Linear(3, 2))
    networks, record = (
        (sirl.make_networks(F16, "quadratic")[0], actor),
        sirl.RunFolder(tmp_path, figures=False),
    )
    optimizer = sirl.LevenbergMarquardt(iterations=10)
    sirl.fit(
        F16, networks=networks, optimizer=optimizer, episodes=200, rounds=1, callbacks=[record]
    )
    P = solve_continuous_are(F16.plant.A, F16.plant.B, np.eye(3), block_diag(1, -25))
    assert relative(sirl.load(tmp_path, actor=actor).disturbance(np.eye(3))[:, 0], P[0] / 25) < 1e-2


@pytest.mark.parametrize(
    ("make", "key"),
    [
        (lambda: sirl.make_problem("f16", N=[2, 0, 0]), "N"),
        (lambda: sirl.make_problem("f16", D=[1, 0, 0]), "attenuation"),
        (lambda: sirl.make_problem("f16", attenuation=2), "attenuation"),
        (lambda: sirl.make_problem("f16", cost="x1**2", Q=1), "cost"),
        (lambda: sirl.make_problem("f16", cost="x1**2"), "cost"),
        (lambda: two_players(players=[PLAYERS[0]] * 2), "players"),
        (lambda: two_players(players=[PLAYERS[0], {"inputs": [1], "cost": "u2**4"}]), "players"),
        (lambda: sirl.fit(two_players(state_limits=2)), "problem.state_limits"),
        (lambda: sirl.learn(sirl.make_problem("cubic_input")), "problem.plant"),
        (lambda: sirl.policy_iteration(F16), "problem.attenuation"),
    ],
)
def test_what_cannot_be_posed_names_its_key(make, key):
    with pytest.raises(sirl.InputError) as caught:
        make()
    assert caught.value.key == key
