"""Exogenous states: the gain and the tracking error are right, and no lost loop is a success."""

import time

import numpy as np
import pytest
import torch
from scipy.linalg import solve_continuous_are

import sirl_torch as sirl

# A spring follows the sine x3.
A = np.array([[0, 1, 0, 0], [-2, -0.5, 0, 0], [0, 0, 0, 1.5], [0, 0, -1.5, 0]])
B = np.eye(4)[:, 1:2]
C = np.array([[1.0, 0, -1, 0]])
WEIGHT = 10.0
DISCOUNT = 0.2
SHIFTED = A - DISCOUNT / 2 * np.eye(4)
GAIN = B.T @ solve_continuous_are(SHIFTED, B, WEIGHT * C.T @ C, np.eye(1))


def spring(**changes):
    keys = {"A": A, "B": B, "C": C, "Q": WEIGHT, "discount": DISCOUNT, "exogenous": [2, 3]}
    return sirl.make_problem("linear", **(keys | changes))


def error_by_frequency_response():
    """The size of x1 - x3 over that of x3, whose generator moves along [1, 1j] exp(1.5j t)."""
    loop = A - B @ GAIN
    x = np.linalg.solve(1.5j * np.eye(2) - loop[:2, :2], loop[:2, 2:] @ [1, 1j])
    return abs(x[0] - 1)


def of(*dynamics, exogenous=(1,), **keys):
    keys = {"cost": "(x1 - x2)**2 + u1**2", "discount": 1.0, **keys}
    return sirl.make_problem("formulas", dynamics=list(dynamics), exogenous=exogenous, **keys)


def under_gain(problem, gain, **options):
    """The verdict on u = -gain x."""
    n = problem.n_states
    critic = sirl.Critic(sirl.Polynomial(n, 2, min_degree=2))
    actor = sirl.Actor(sirl.Polynomial(n, 1), 1, weights=[[-float(k)] for k in gain])
    return sirl.assess(problem, critic, actor, **options)


# A limit that is never met leaves the loop as it is, but makes rollouts decide.
@pytest.mark.parametrize("limits", [None, 100])
def test_the_gain_and_the_tracking_error(limits):
    result = sirl.fit(spring(input_limits=limits))
    assert result.verdict == "converged"
    np.testing.assert_allclose(result.K, GAIN, rtol=1e-6)
    relative = error_by_frequency_response()
    assert result.evidence["relative_tracking_error"] == pytest.approx(relative, rel=2e-3)
    # From a corner of the region, the sine has a root mean square of 1.
    assert result.evidence["tracking_error"] == pytest.approx(WEIGHT**0.5 * relative, rel=2e-3)
    poles = np.linalg.eigvals((A - B @ GAIN)[:2, :2])
    assert result.evidence["rightmost_pole"] == pytest.approx(poles.real.max())
    assert "tracking error" in result.reason


def test_the_cost_goes_on_past_the_end_of_a_rollout():
    """With x1 = x2 at the start, u = 2 x2 - x1 holds x1 there, and costs x2^2 for ever."""
    problem = of("u1 - x1", "0", discount=0.01, input_limits=10)
    from_there = sirl.StabilityCheck(starts=[[0.5, 0.5]])
    result = under_gain(problem, [1, -2], checks=[from_there])
    assert result.evidence["StabilityCheck.closed_loop_cost"] == pytest.approx(0.25 / 0.01)


@pytest.mark.slow
def test_a_deep_network_learns_online():
    problem = of("u1 - x1**3", "0", cost="10*(x1 - x2)**2 + u1**2")
    networks = sirl.make_networks(problem, "mlp", hidden=[6])
    result = sirl.learn(problem, networks=networks, window=0.05, duration=10)
    assert result.ok
    assert result.evidence["cost_over_linear"] < 1


@pytest.mark.slow
def test_a_stored_run_and_its_export(tmp_path):
    result = sirl.fit(spring(), callbacks=[sirl.RunFolder(tmp_path / "run", figures=False)])
    stored = sirl.load(tmp_path / "run")
    assert stored.evidence["tracking_error"] == result.evidence["tracking_error"]
    sirl.export(stored, tmp_path / "tracker.h")
    sirl.export(stored, tmp_path / "tracker.pt2")
    x = torch.tensor([[0.1, 0.2, 0.5, -0.3]], dtype=torch.float64)
    exported = torch.export.load(tmp_path / "tracker.pt2").module()
    np.testing.assert_allclose(exported(x).detach(), -x.numpy() @ GAIN.T, rtol=1e-6)


@pytest.mark.parametrize(
    ("words", "make"),
    [
        ("an input moves x2", lambda: of("u1 - x1", "1e-8*u1")),
        ("an input moves x2", lambda: of("u1 - x1", "deadzone(u1, 3)")),
        ("an input moves x2", lambda: of("u1 - x1", "x1*x2*u1")),
        ("not exogenous moves x2", lambda: of("u1 - x1", "deadzone(x1, 0.9)")),
        ("not exogenous moves x3", lambda: spring(exogenous=[2])),
        ("discount.*is 0", lambda: of("u1 - x1", "0", discount=0)),
        ("give a discount above 1.2", lambda: of("u1 - x1", "0.6*x2")),
        ("faster than it allows", lambda: of("u1 - x1", "0.5*x2")),
        ("every state", lambda: of("u1 - x1", "0", exogenous=[0, 1])),
        ("from 0 to 1", lambda: of("u1 - x1", "0", exogenous=[2])),
        ("from 0 to 1", lambda: of("u1 - x1", "0", exogenous=[1, 1])),
        ("give a list", lambda: of("u1 - x1", "0", exogenous=1)),
        ("whole number", lambda: of("u1 - x1", "0", exogenous=[-1])),
    ],
)
def test_a_wrong_declaration_is_refused(words, make):
    with pytest.raises(sirl.InputError, match=words):
        make()


def test_a_discounted_optimum_that_does_not_stabilise():
    result = sirl.fit(of("0.2*x1 + u1", "0", cost="0.01*(x1 - x2)**2 + u1**2"))
    assert result.verdict == "not_stabilizing"
    assert "lower problem.discount" in result.advice


RAMP = {"exogenous": [1, 2]}
LOST_LOOPS = {
    "escapes": ("escape", lambda: of("x1 + u1", "0", input_limits=0.9), [3, -2]),
    "has two rests": ("one motion", lambda: of("3*x1**3 - 3*x1**5 + u1", "0"), [0.5, 0]),
    "drifts": ("rollouts", lambda: of("u1 + 0.101*x2", "0", input_limits=0.1), [1, 0]),
    "rests far away": ("far outside", lambda: of("u1 + 5*x2**3", "0"), [1, 0]),
    "keeps oscillating": (
        "one motion",
        lambda: of("x3", "0", "u1 - x1 + x3*(2*x2**2 - 4*x1**2)"),
        [0, 0, 1],
    ),
    "moves it further out": (
        "moves x2, which is declared exogenous",
        lambda: of("u1", "-0.01*deadzone(x1, 1.2)"),
        [1, -2],
    ),
    "moves it by a large input": (
        "an input moves x2",
        lambda: of("u1", "1e-3*deadzone(u1, 20)"),
        [30, -30],
    ),
    "meets a late escape": ("without bound", lambda: of("u1", "1e-3*x2**3"), [1, -1]),
    "has limits under a ramp": (
        "without bound",
        lambda: of("x1 + u1", "1e-3*x3", "0", input_limits=50, **RAMP),
        [3, -2, 0],
    ),
    "saturates far along a ramp": (
        "without bound",
        lambda: of("x1 + sat(u1, 50)", "x3", "0", **RAMP),
        [3, -2, 0],
    ),
    "has no finite cost": (
        "faster than the discount",
        lambda: of("u1", "0.3*x2", cost="(x1 - x2)**4 + u1**2"),
        [1, -1],
    ),
}
QUICK = ["escapes", "moves it by a large input", "has limits under a ramp", "has no finite cost"]


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[] if name in QUICK else [pytest.mark.slow]) for name in LOST_LOOPS],
)
def test_a_lost_loop_is_no_success(name):
    words, make, gain = LOST_LOOPS[name]
    result = under_gain(make(), gain)
    assert result.verdict == "not_stabilizing"
    assert words in result.reason
    assert "tracking_error" not in result.evidence


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: of("u1", "x3", "0", **RAMP),
        lambda: of("u1", "0.3*x2"),
        lambda: of("u1", "x3", "0.3*(1 - 4*x2**2)*x3 - x2", **RAMP),
        lambda: of("u1", "x3", "0", cost="(x1 - sin(x2))**2 + u1**2", angles=[1], **RAMP),
    ],
    ids=["ramp", "slow growth", "limit cycle", "phase"],
)
def test_other_references_are_followed(make):
    problem = make()
    gain = [2, -2, 0][: problem.n_states] if not problem.region.angles else [2, 0, 0]
    assert under_gain(problem, gain).ok


def test_too_little_plant_time_is_no_success():
    result = under_gain(of("u1 - x1**3", "0"), [1, -1], verdict_duration=5)
    assert result.verdict == "not_stabilizing"
    assert "verdict_duration" in result.reason


class Forced(sirl.Plant):
    def forward(self, t, x, u):
        return u - x + torch.sin(t)


def reads_a_clock(x, u):
    return u - x * (2 + time.perf_counter() % 1)


@pytest.mark.parametrize(
    "make",
    [
        lambda: sirl.make_problem("formulas", dynamics=["u1 + sin(t)"]),
        lambda: sirl.Problem(Forced(1, 1)),
        lambda: sirl.Problem(sirl.BlackBoxPlant(lambda x, u, t: u + t, 1, 1), set_point=[1]),
        lambda: sirl.check_plant(sirl.BlackBoxPlant(lambda t, x, u: u + t, 1, 1, numpy=True)),
        lambda: sirl.Problem(sirl.BlackBoxPlant(reads_a_clock, 1, 1)),
    ],
)
def test_a_plant_that_depends_on_time_is_told_so(make):
    with pytest.raises(sirl.InputError, match=r"depends on time.*problem\.exogenous"):
        make()


def test_a_random_reference_is_called_random():
    plant = sirl.BlackBoxPlant(lambda x, u: u * x.new_tensor([1, 0]) + torch.randn_like(x), 2, 1)
    with pytest.raises(sirl.InputError, match="draws random numbers"):
        sirl.Problem(plant, discount=1, exogenous=[1])
