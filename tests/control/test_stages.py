"""The controller's stages in a loop."""

import numpy as np
import pytest
from scipy.signal import cont2discrete

import sirl_torch as sirl

LAG = ([[-1.0]], [[1.0]])
MASS = ([[0, 1.0], [0, -1]], [[0], [1.0]])


def fitted(A, B, period=0.05, cost=None, **keys):
    return sirl.fit(sirl.Problem(sirl.LinearPlant(A, B), cost, **keys), period=period)


def run(plant, controller, x, references, load=0.0):
    """The states and inputs of the loop on a linear plant, with a constant load on its input."""
    A, B = map(np.array, plant)
    F, G, *_ = cont2discrete((A, B, np.eye(len(A)), 0), controller.period)
    states = [np.array(x, float)]
    inputs = []
    for reference in references:
        inputs.append(controller.step(states[-1], reference))
        states.append(F @ states[-1] + G @ (inputs[-1] + load))
    return np.array(states[:-1]), np.array(inputs)


@pytest.fixture(scope="module")
def lag():
    return fitted(*LAG, track=True)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_reading_is_refused_or_skipped(lag, bad):
    clean = lag.make_controller()
    upset = lag.make_controller()
    first = [controller.step([0.2], [1]) for controller in (clean, upset)]
    with pytest.raises(sirl.InputError):
        upset.step([bad], [1])
    assert upset.step([bad], [1], on_bad="repeat") == first[0]
    assert (upset.step([0.2], [bad], on_bad="repeat"), upset.bad_readings) == (first[0], 2)
    assert (upset.step([0.3], [1]), upset.bad_readings) == (clean.step([0.3], [1]), 0)


def test_taking_over_a_plant_at_rest_under_a_load_leaves_it_there(lag):
    controller = lag.make_controller()
    controller.reset(y=[3], u=[2.5])
    x, u = run(LAG, controller, [3], [[3]] * 100, load=0.5)
    assert max(abs(x - 3).max(), abs(u - 2.5).max()) < 1e-9


@pytest.mark.parametrize("track", [False, True])
def test_taking_over_away_from_the_set_point_has_no_bump(track):
    result = fitted(*LAG, track=track)
    controller = result.make_controller()
    bump = abs(controller.step([3.0]) - 3)
    controller.reset(y=[3], u=[3])
    x, u = run(LAG, controller, [3], [None] * 600)
    assert u[0] == pytest.approx(3)
    assert abs(np.diff(u, axis=0)).max() < 0.1 * bump
    assert abs(x[-1]) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    "plant", [([[0, 1.0], [0, 0]], [[0], [1.0]]), ([[0, 1.0], [-1, 0]], [[0], [1.0]])]
)
def test_a_gain_that_a_rate_limit_would_upset_is_lowered(plant):
    cost = sirl.QuadraticCost([100, 1], [1])
    starts = [[0.9, 0.9]]
    result = fitted(*plant, cost=cost, rate_limits=1.5)
    x, u = run(plant, result.make_controller(), starts[0], [None] * 1200)
    assert result.ok
    assert abs(np.diff(u, axis=0, prepend=0)).max() <= 1.5 * 0.05 + 1e-12
    assert abs(x[-1]).max() < 1e-3
    limited = sirl.Problem(sirl.LinearPlant(*plant), cost, rate_limits=1.5)
    clipped = sirl.assess(limited, *fitted(*plant, cost=cost).networks, period=0.05)
    assert clipped.verdict == "not_stabilizing"


def test_a_moving_reference_is_followed_and_a_step_gives_no_kick():
    result = fitted(*MASS, 0.02, track=True)
    t = 0.02 * np.arange(1000)
    for wanted in (np.c_[np.sin(t), np.cos(t)], np.c_[0.3 * t, 0 * t]):
        x, _ = run(MASS, result.make_controller(), [0, 0], wanted)
        assert abs(x - wanted)[700:, 0].max() < 0.04  # the motion is known two periods late
    _, u = run(MASS, result.make_controller(), [0, 0], [[0, 0]] * 3 + [[1, 0]] * 9)
    assert abs(u).max() == pytest.approx(result.K[0, 0].item())


def test_a_moving_reference_is_followed_from_outputs():
    random = np.random.default_rng(0)
    t = 0.05 * np.arange(1500)
    F, G, *_ = cont2discrete(
        (np.array([[-1.0, 1], [0, -2]]), np.array([[0], [2.0]]), np.eye(2), 0), 0.05
    )
    u = random.normal(size=(150, 1)).repeat(10, 0)
    x = np.zeros((1500, 2))
    for k in range(1499):
        x[k + 1] = F @ x[k] + G @ u[k]
    data = sirl.Trajectories(t, inputs=u, outputs=x[:, 0] + 1e-3 * random.normal(size=1500))
    result = sirl.fit(sirl.Problem(None, sirl.QuadraticCost([1], [1]), track=True), data)
    controller = result.make_controller()
    state = np.zeros(2)
    for now in t:
        state = F @ state + G @ controller.step(state[:1], [0.1 * now])
    assert state[0] == pytest.approx(0.1 * (now + 0.05), abs=0.005)


@pytest.mark.parametrize(
    ("plant", "Q", "limits"),
    [
        (([[-1.0]], [[1, 0.5, 1]]), [1], [0.3, 10, 0.6]),
        ((np.array([[-1, 1], [0, -2.0]]), [[1, 0], [0, 1.0]]), [1, 0], [0.5, 10]),
    ],
)
def test_other_inputs_make_up_for_one_that_saturates(plant, Q, limits):
    cost = sirl.QuadraticCost(Q, [1] * len(limits))
    controller = fitted(*plant, cost=cost, input_limits=limits, track=True).make_controller()
    x, u = run(plant, controller, [0] * len(Q), [[2] + [0] * (len(Q) - 1)] * 800)
    assert x[-1, 0] == pytest.approx(2, rel=2e-3)
    assert (abs(u) <= limits).all()


def test_a_heater_that_rests_on_its_limit_holds_against_a_load():
    for side in (1, -1):
        result = fitted(*LAG, input_limits=[sorted([0, 5 * side])], track=True)
        x, u = run(LAG, result.make_controller(), [-side], [None] * 1000, load=-0.3 * side)
        assert result.ok
        assert (side * u).min() >= 0
        assert abs(x[-1]) < 1e-3


@pytest.mark.parametrize("period", [None, 0.02])
def test_a_pendulum_is_held_off_its_top_with_a_trim_that_is_found(period):
    keys = {
        "f": ["x2", "10*sin(x1) - 0.5*x2"],
        "g": [[0], [1]],
        "set_point": [0.6, 0],
        "angles": [0],
    }
    result = sirl.fit(sirl.make_problem("formulas", **keys, region=0.3), period=period)
    assert result.ok
    assert result.trim.item() == pytest.approx(-10 * np.sin(0.6))
    np.testing.assert_allclose(result.region.bounds, [[0.3, 0.9], [-0.3, 0.3]])
    np.testing.assert_allclose(result.actor([0.7 - 2 * np.pi, 0]), result.actor([0.7, 0]))


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"set_point": [0, 1]}, "set_point"),
        ({"set_point": [1, 0], "input_limits": 2}, "input_limits"),
    ],
)
def test_a_set_point_that_no_input_holds_is_refused(keys, key):
    with pytest.raises(sirl.InputError) as caught:
        sirl.make_problem("formulas", f=["x2", "10*sin(x1)"], g=[[0], [1]], **keys)
    assert caught.value.key == key


def test_a_rate_limit_that_hardly_acts_leaves_the_gain(lag):
    np.testing.assert_allclose(fitted(*LAG, rate_limits=20, track=True).K, lag.K, rtol=1e-6)
