"""The metrics of an online run, against the run's own history and linear algebra."""

import numpy as np
import pytest
import scipy.linalg
import torch

import sirl_torch as sirl

A = np.array([[0.0, 1.0], [-2.0, -0.6]])
B = np.array([[0.0], [1.0]])
WINDOW = 0.05
QUICK = {"window": WINDOW, "verdict_duration": 0.1, "engine": "eager"}


def linear_problem():
    return sirl.Problem(sirl.LinearPlant(A, B))


def optimal_gain(B):
    return B.T @ scipy.linalg.solve_continuous_are(A, B, np.eye(2), np.eye(1))


def learn(problem=None, **options):
    held = {"law": sirl.Gradient(rate=100, form="held"), "solver": sirl.Solver(steps=2)}
    return sirl.learn(problem or linear_problem(), **{**QUICK, **held, **options})


def rows_of_history(result):
    """For each row of the metrics after t = 0, the row of the history at the same time."""
    return (result.metrics["position"][1:] / WINDOW).round().long() - 1


def weights_named(result, *names):
    columns = [result.weight_names.index(name) for name in names]
    return result.history["weights"][rows_of_history(result)][:, columns].numpy()


@pytest.fixture(scope="module")
def result():
    return learn(duration=5.05)


def test_errors_begin_at_zero_and_are_dense_at_first(result):
    windows = (result.metrics["position"] / WINDOW).round().tolist()
    assert windows == [*range(40), *range(40, 101, 2), 101]
    # On the unit box, the largest error of a linear policy is the sum of its gains' errors.
    gains = np.vstack([[0, 0], -weights_named(result, "actor/x1", "actor/x2")])
    errors = abs(gains - optimal_gain(B)).sum(1)
    np.testing.assert_allclose(result.metrics["error/policy"], errors, atol=1e-9)


def test_the_slowest_pole_and_the_least_value(result):
    gains = -weights_named(result, "actor/x1", "actor/x2")
    poles = np.linalg.eigvals(A - B @ gains[:, None]).real.max(1)
    np.testing.assert_allclose(result.metrics["diagnosis/slowest_pole"][1:], poles, atol=1e-6)

    x1, x2 = np.reshape(np.meshgrid(*[np.linspace(-1, 1, 201)] * 2), (2, -1))
    critics = weights_named(result, "critic/x1^2", "critic/x1*x2", "critic/x2^2")
    values = critics @ np.stack([x1**2, x1 * x2, x2**2])
    least = result.metrics["diagnosis/least_value"][1:]
    assert values.min() < 0
    np.testing.assert_allclose(least, values.min(1), atol=0.01 * abs(values).max())


def test_sizes_are_of_the_windows_before_each_point(result):
    history = {name: rows.numpy() for name, rows in result.history.items()}
    # The last point but one ends window 100, and follows that of window 98.
    metrics = {name: float(rows[-2]) for name, rows in result.metrics.items()}
    error = history["bellman_error"][98:100]
    assert metrics["bellman/rms"] == pytest.approx(np.sqrt(np.mean(error**2)))

    delta = history["regressor"][40:80]
    normalised = delta / (1 + (delta**2).sum(1, keepdims=True))
    levels = np.linalg.eigvalsh(WINDOW * normalised.T @ normalised)
    assert metrics["excitation/beta1"] == pytest.approx(levels[0], rel=1e-6)
    usual_input = float(linear_problem().natural_input())
    signals = np.hstack([history["states"], history["exploration"] / usual_input])[40:80]
    assert metrics["diagnosis/excitation"] == pytest.approx(np.linalg.svd(signals)[1][-1] / 40**0.5)


@pytest.mark.slow
def test_the_interval_changes_the_points_and_nothing_else(result):
    spaced = learn(duration=5.05, metrics_interval=1.5)
    np.testing.assert_allclose(spaced.metrics["position"], [0, 1.5, 3, 4.5, 5.05])
    assert torch.equal(spaced.K, result.K)
    assert spaced.plant_seconds == result.plant_seconds
    with pytest.raises(sirl.InputError, match="metrics_interval"):
        learn(metrics_interval=0)


@pytest.mark.slow
def test_a_callback_reads_the_errors_at_each_report_and_a_stopped_run_ends_on_a_point(result):
    class StopAtOnce(sirl.Callback):
        def on_progress(self, run, progress):
            self.error = float(progress.metrics["error/policy"])
            return True

    stop = StopAtOnce()
    stopped = learn(duration=5.05, metrics_interval=1.5, callbacks=[stop])
    assert stopped.metrics["position"].tolist() == [0, 1.5, 2]
    assert stop.error == pytest.approx(float(result.metrics["error/policy"][40]))

    resumed = learn(duration=3, metrics_interval=1.5, resume=stopped)
    assert resumed.metrics["position"].tolist() == [0, 1.5, 2, 3]


@pytest.mark.slow
def test_deep_networks_have_a_level_of_excitation_that_follows_the_exploration():
    exploration = sirl.Sinusoids(amplitude=0.3, stop=3)
    networks = sirl.make_networks(linear_problem(), "mlp", hidden=[2])
    metrics = learn(networks=networks, exploration=exploration, duration=6).metrics
    assert "excitation/beta1" not in metrics
    assert metrics["diagnosis/excitation"][40] > 0.01
    assert metrics["diagnosis/excitation"][-1] < 1e-6


class WeakenActuator(sirl.Callback):
    def __init__(self, plant):
        self.plant = plant

    def on_progress(self, run, progress):
        self.plant.B[1, 0] = 0.5


def test_errors_follow_a_plant_that_a_callback_changes(result):
    problem = linear_problem()
    changed = learn(problem, duration=3, callbacks=[WeakenActuator(problem.plant)])
    torch.testing.assert_close(
        changed.metrics["error/policy"][:41], result.metrics["error/policy"][:41]
    )
    error = abs(changed.K.numpy() - optimal_gain(B / 2)).sum()
    assert changed.policy_error == pytest.approx(error)
    assert changed.metrics["error/policy"][-1] == pytest.approx(error)


def test_errors_follow_a_plant_that_changes_between_runs():
    problem = linear_problem()
    problem.plant.B[1, 0] = 0.5
    first_error = learn(problem, duration=WINDOW).metrics["error/policy"][0]
    assert first_error == pytest.approx(abs(optimal_gain(B / 2)).sum())


def test_the_slowest_pole_is_not_that_of_an_exogenous_state():
    plant = sirl.LinearPlant([[-2, 1], [0, 0]], [[1], [0]])
    cost = sirl.QuadraticCost([[1, -1], [-1, 1]], [1])
    problem = sirl.Problem(plant, cost, discount=0.1, exogenous=[1])
    poles = learn(problem, duration=WINDOW).metrics["diagnosis/slowest_pole"]
    assert poles[0] == pytest.approx(-2)


@pytest.mark.slow
def test_a_stated_optimum_does_not_outlast_its_plant():
    class OwnPlant(sirl.LinearPlant):
        pass

    problem = sirl.Problem(OwnPlant(A, B), optimum=linear_problem().optimum)
    changed = learn(problem, duration=3, callbacks=[WeakenActuator(problem.plant)])
    assert changed.policy_error is None
    assert changed.metrics["error/policy"].isnan().tolist() == [False] * 41 + [True] * 10
