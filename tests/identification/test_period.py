"""Controllers that hold their output, against the discrete Riccati equation."""

import numpy as np
import pytest
from helpers import relative
from rigs import Rig
from scipy.linalg import expm, solve_discrete_are

import sirl_torch as sirl

A, B = np.array([[0.0, 1.0], [-9.0, -0.4]]), np.array([[0.0], [1.0]])


def discrete_gain(F, G, stage):
    n = len(F)
    Q, N, R = stage[:n, :n], stage[:n, n:], stage[n:, n:]
    P = solve_discrete_are(F, G, (Q + Q.T) / 2, (R + R.T) / 2, s=N)
    return np.linalg.solve(R + G.T @ P @ G, G.T @ P @ F + N.T)


def held_gain(A, B, period, R=1.0):
    """With the cost integrated between the samples, by Van Loan's method."""
    n, m = B.shape
    whole, weights = np.pad(np.c_[A, B], ((0, m), (0, 0))), np.diag([1.0] * n + [R] * m)
    blocks = expm(period * np.block([[-whole.T, weights], [0 * whole, whole]]))
    step = blocks[n + m :, n + m :]
    return discrete_gain(step[:n, :n], step[:n, n:], step.T @ blocks[: n + m, n + m :])


@pytest.mark.parametrize(
    ("A", "B", "period", "R"),
    [
        (A, B, 0.01, 1),
        (A, B, 0.5, 1),
        (np.array([[0.0, 1], [4, 0]]), B, 0.4, 1e-3),
        (np.array([[1.0, 2], [0, -1]]), np.array([[1.0, 0.5], [0.2, 1]]), 0.3, 0.01),
    ],
)
def test_a_simulator_gives_the_exact_sampled_optimum(A, B, period, R):
    cost = sirl.QuadraticCost([1, 1], [R] * B.shape[1])
    result = sirl.fit(sirl.Problem(sirl.LinearPlant(A, B), cost), period=period)
    assert (result.verdict, result.period, result.method) == ("converged", period, "fit")
    assert relative(result.K, held_gain(A, B, period, R)) < 1e-5


@pytest.mark.slow
def test_a_nonlinear_plant_is_held_too():
    plant = sirl.FormulaPlant(["x2", "4*sin(x1)"], [["0"], ["1"]])
    result = sirl.fit(sirl.Problem(plant), networks="polynomial", period=0.2)
    assert result.ok
    assert relative(result.K, held_gain(np.array([[0.0, 1], [4, 0]]), B, 0.2)) < 0.02


def coarse(period):
    return Rig(A, B, np.eye(2), period, [1, 1], [1], [0, 0], [0], 0, [0, 0], 1500, 1, 1)


def test_a_coarse_log_gives_the_lqr_that_counts_the_cost_between_samples():
    rig = coarse(0.5)
    result = sirl.fit(rig.problem(), rig.log(0, as_states=True), period=0.5)
    assert (result.verdict, result.method) == ("converged", "identifier")
    assert relative(result.K, held_gain(A, B, 0.5)) < 0.01
    assert relative(rig.regulator()[1], held_gain(A, B, 0.5)) > 0.05


@pytest.mark.parametrize("period", [0.004, 0.1, 0.255])
def test_a_log_serves_other_periods(period):
    rig = coarse(0.01)
    result = sirl.fit(rig.problem(), rig.log(0, as_states=True), period=period)
    assert result.ok
    assert relative(result.K, held_gain(A, B, period)) < 0.01


def test_online_learning_refuses_a_period(sirl):
    done = sirl("period=0.1")
    assert (done.status, done.err.split(":")[1]) == (2, " period")
