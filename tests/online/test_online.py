import signal

import numpy as np
import pytest
import torch
from helpers import StopAfter, case1, paper_networks, relative, riccati_gain, tensor, weights_of
from scipy.integrate import solve_ivp

import sirl_torch as sirl
from sirl_torch.reporting.curves import excitation_levels
from sirl_torch.reporting.history import MOST_ROWS, History

BENCHMARK = sirl.make_problem("benchmark")
COARSE = {"duration": 40, "solver": sirl.Solver(steps=2)}


def smooth_run(solver, **changes):
    options = case1(
        law=sirl.Gradient(rate=30),
        exploration=lambda t: 3 * torch.sin(7 * t),
        window=0.1,
        duration=0.4,
        initial_state=[0.8, -0.6],
        solver=solver,
    )
    del options["engine"]
    with torch.no_grad():
        return sirl.unroll(BENCHMARK, **options | changes, checkpoint=False).weights


@pytest.fixture(scope="module")
def delay_equation():
    """The weights of `smooth_run`, from the paper's equations by SciPy's method of steps."""

    def channels(y):
        return np.r_[y[0] ** 2, y[0] * y[1], y[1] ** 2, y[2:7]]

    def field(t, y, before):
        x1, x2 = y[:2]
        w = y[7:]
        e = 3 * np.sin(7 * t)
        c = np.cos(2 * x1)
        phi = np.array([x1 * c, x1, x2 * c, x2])
        mu = phi @ w[3:]
        tuning = np.zeros(7)
        if before is not None:
            *delta, rho = channels(y) - channels(before(t - 0.1))
            tuning = -30 * np.array(delta) * (w @ delta + rho) / (1 + np.dot(delta, delta)) ** 2
        x2_rate = -x1 / 2 - x2 * (1 - (c + 2) ** 2) / 2 + (c + 2) * (mu + e)
        return np.r_[x2 - x1, x2_rate, 2 * e * phi, x1**2 + x2**2 + mu**2, tuning]

    y = np.r_[0.8, -0.6, np.zeros(5), 1, 1, 1, 0.5, -0.5, -0.5, -0.5]
    before = None
    for t in 0.1 * np.arange(4):
        options = {"rtol": 1e-13, "atol": 1e-14, "dense_output": True, "args": (before,)}
        solved = solve_ivp(field, (t, t + 0.1), y, "DOP853", **options)
        y = solved.y[:, -1]
        before = solved.sol
    return y[7:]


@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("midpoint", 2), ("rk4", 4)])
def test_the_sliding_flow_has_its_order(delay_equation, method, order):
    steps = [16, 32, 64]
    errors = [
        relative(smooth_run(sirl.Solver(method=method, steps=n)), delay_equation) for n in steps
    ]
    assert -np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(order, abs=0.35)


def test_an_adaptive_solver_meets_the_same_equation(delay_equation):
    assert relative(smooth_run(sirl.Solver(method="dopri5", steps=32)), delay_equation) < 1e-7


def test_the_held_form_agrees_between_solvers():
    held = {"law": sirl.Gradient(rate=30, form="held")}
    fixed, adaptive = (
        smooth_run(sirl.Solver(method=m, steps=32), **held) for m in ("rk4", "dopri5")
    )
    assert relative(fixed, adaptive) < 1e-7


def test_the_weights_stand_still_for_one_window():
    result = sirl.learn(BENCHMARK, **case1(duration=0.05))
    start = tensor([1, 1, 1, 0.5, -0.5, -0.5, -0.5])
    assert torch.equal(result.history["weights"][0], start)
    assert not torch.equal(result.history["weights"][1], start)


@pytest.mark.slow
def test_the_held_form_is_stable_at_any_rate():
    options = case1(law=sirl.Gradient(rate=1e9, form="held"), **COARSE)
    assert sirl.learn(BENCHMARK, **options).policy_error < 1e-2


def test_a_step_too_coarse_for_the_rate_is_refused():
    with pytest.raises(sirl.InputError, match="use at least 3"):
        sirl.learn(BENCHMARK, **case1(solver=sirl.Solver(steps=2)))


def test_the_flow_on_any_module_equals_the_closed_form():
    class Opaque(torch.nn.Module):
        def __init__(self, inner):
            super().__init__()
            self.inner = inner

        def forward(self, x):
            return self.inner(x)

    law = sirl.Gradient(rate=30, form="held")
    plain = smooth_run(sirl.Solver(), law=law)
    opaque = smooth_run(sirl.Solver(), law=law, networks=tuple(map(Opaque, paper_networks())))
    torch.testing.assert_close(opaque, plain, rtol=1e-11, atol=1e-13)


def test_a_seed_repeats_exactly_and_leaves_global_state_alone():
    state = torch.get_rng_state()
    networks = paper_networks()
    first, again, other = (
        weights_of(sirl.learn(BENCHMARK, **case1(duration=0.5, seed=seed, networks=networks)))
        for seed in (3, 3, 4)
    )
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())
    assert networks[0].weights.eq(1).all()


@pytest.mark.parametrize("method", ["rk4", "dopri5"])
@pytest.mark.slow
def test_a_diverging_member_spoils_no_other(method):
    problem = sirl.make_problem("scalar_cubic")
    options = {
        "law": sirl.Gradient(rate=10),
        "exploration": sirl.Sinusoids(amplitude=0.02),
        "window": 0.05,
        "duration": 0.3,
        "solver": sirl.Solver(method=method),
    }
    calm, wild = sirl.learn_batch(problem, initial_states=[[0.1], [3.0]], **options)
    alone = sirl.learn(problem, initial_state=[0.1], **options)
    assert wild.verdict == "diverged"
    assert weights_of(wild).isfinite().all()
    assert calm.verdict != "diverged"
    torch.testing.assert_close(weights_of(calm), weights_of(alone), rtol=1e-5, atol=1e-12)


def test_members_equal_their_single_runs():
    lists = {"seeds": [0, 1], "rates": [100, 1000], "amplitudes": [1.0, 0.5]}
    batch = sirl.learn_batch(BENCHMARK, **lists, **case1(duration=0.5))
    alone = case1(0.5, duration=0.5, seed=1)
    torch.testing.assert_close(weights_of(batch[1]), weights_of(sirl.learn(BENCHMARK, **alone)))


def test_the_papers_lqr_form_reaches_the_riccati_gain():
    A = [[-1, 2], [-1, -0.5]]
    B = [[1, 0.3], [-0.2, 1]]
    R = [[2, 0.5], [0.5, 1]]
    problem = sirl.Problem(sirl.LinearPlant(A, B), sirl.QuadraticCost(np.eye(2), R))
    result = sirl.learn(
        problem,
        law=sirl.Gradient(rate=200),
        exploration=sirl.Sinusoids(amplitude=0.4, max_frequency=20),
        window=0.1,
        duration=60,
    )
    assert result.verdict == "converged"
    assert relative(result.K, riccati_gain(A, B, None, R)) < 1e-4


@pytest.mark.parametrize("name", ["f16", "double_integrator", "unstable_third_order"])
@pytest.mark.parametrize("exploration", [sirl.Sinusoids(), sirl.RandomSteps()])
def test_replay_learns_on_one_trajectory_from_zero_weights(name, exploration):
    result = sirl.learn(sirl.make_problem(name), exploration=exploration, duration=4.9)
    assert (result.verdict, result.method) == ("converged", "online, Replay")
    assert result.gain_error < 1e-6
    assert result.plant_seconds <= 5


def test_replay_keeps_bounded_memory():
    result = sirl.learn(sirl.make_problem("f16"), law=sirl.Replay(capacity=30), duration=6)
    carry = result.resume_state["carry"]
    assert carry["stored"].item() > 30 == carry["states"].shape[1]
    assert result.gain_error < 1e-4


@pytest.mark.slow
def test_least_squares_copes_with_weak_exploration():
    result = sirl.learn(
        BENCHMARK, **case1(0.3, law=sirl.LeastSquares(), duration=40, solver=sirl.Solver(steps=4))
    )
    assert max(result.value_error, result.policy_error) < 1e-4


def test_least_squares_steers_clear_of_the_wrong_root():
    problem = sirl.Problem(sirl.LinearPlant([[1.0]], [[1.0]]))
    options = {"episodes": sirl.Episodes(length=2), "solver": sirl.Solver(steps=2)}
    for warm_up, gain in ((0, 1 - 2**0.5), (400, 1 + 2**0.5)):
        law = sirl.LeastSquares(warm_up=warm_up)
        result = sirl.learn(problem, law=law, window=0.05, duration=35, **options)
        assert result.K.item() == pytest.approx(gain, rel=1e-2)


@pytest.mark.slow
def test_a_law_of_your_own_is_one_class():
    class Projection(sirl.Law):
        def update(self, model, weights, state, measured):
            delta = measured.regressor[:, 0]
            error = measured.error
            return weights - delta * error / (1e-4 + delta.square().sum(-1, keepdim=True)), state

    assert sirl.learn(BENCHMARK, **case1(law=Projection(), **COARSE)).policy_error < 1e-2


def test_parallel_episodes_learn_an_escaping_plant():
    result = sirl.learn(
        sirl.make_problem("scalar_cubic"),
        networks=lambda problem, seed: sirl.make_networks(problem, "polynomial", degree=8),
        episodes=sirl.Episodes(length=1, parallel=20),
        window=0.02,
        duration=0.2,
    )
    assert result.relative_policy_error < 1e-2
    assert result.plant_seconds >= 4


@pytest.mark.parametrize("fallback", [None, lambda x: -x @ tensor([[12.0], [3.0]])])
def test_a_bound_keeps_an_unstable_plant_near(fallback):
    options = {"law": sirl.Gradient(rate=1e-6), "window": 0.02, "duration": 3}
    problem = sirl.make_problem("pendulum_upright")
    signal = sirl.RandomSteps(amplitude=1)
    assert sirl.learn(problem, exploration=signal, **options).peak_state > 100
    episodes = sirl.Episodes(bound=0.5, fallback=fallback)
    assert sirl.learn(problem, exploration=signal, episodes=episodes, **options).peak_state < 1


def test_online_inputs_stay_within_their_limits():
    problem = sirl.make_problem("benchmark", input_limits=[[-2, 3]])
    inputs = sirl.learn(problem, **case1(duration=1)).history["inputs"]
    assert (inputs.min(), inputs.max()) == (-2, 3)


def test_the_sliding_flow_keeps_a_discount():
    problem = sirl.Problem(sirl.LinearPlant([[-1.0]], [[1.0]]), discount=1.0)
    options = {"law": sirl.Gradient(rate=100), "exploration": sirl.Sinusoids(amplitude=0.4)}
    result = sirl.learn(problem, window=0.2, duration=30, **options)
    assert result.K.item() == pytest.approx(-1.5 + 3.25**0.5, rel=1e-3)


def test_excitation_levels_are_the_extreme_eigenvalues():
    t = torch.arange(1000, dtype=torch.float64) * 2 * np.pi / 1000
    low, high = excitation_levels(torch.stack([t.sin(), 3 * t.cos()], -1)[None], 2 * np.pi)
    assert (low.item(), high.item()) == pytest.approx((np.pi, 9 * np.pi))


def test_the_history_is_bounded_and_keeps_both_ends():
    history = History()
    for rows in torch.arange(50_000.0).split(77):
        history.add(rows, {"value": rows[:, None]})
    kept = history.of(0)
    assert MOST_ROWS / 2 <= len(kept["position"]) <= MOST_ROWS + 1
    assert kept["value"][[0, -1]].tolist() == [0, 49_999]
    assert len(kept["position"].diff()[:-1].unique()) == 1


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"law": sirl.LeastSquares()},
        {"law": sirl.Replay(), "solver": sirl.Solver(steps=4)},
        {"episodes": sirl.Episodes(length=3, parallel=2), "exploration": sirl.RandomSteps()},
    ],
)
@pytest.mark.slow
def test_a_resumed_run_ends_like_an_unbroken_one(tmp_path, changes):
    options = case1(duration=2.2, **changes)
    callbacks = [StopAfter(1), sirl.RunFolder(tmp_path, figures=False)]
    assert sirl.learn(BENCHMARK, **options, callbacks=callbacks).interrupted
    resumed = sirl.learn(BENCHMARK, **options, resume=sirl.load(tmp_path))
    unbroken = sirl.learn(BENCHMARK, **options)
    assert torch.equal(weights_of(resumed), weights_of(unbroken))
    torch.testing.assert_close(resumed.history, unbroken.history, rtol=0, atol=0)
    with pytest.raises(sirl.InputError, match="same settings"):
        sirl.learn(BENCHMARK, **options, seed=1, resume=sirl.load(tmp_path))


def test_ctrl_c_keeps_what_was_learned():
    class Press(sirl.Callback):
        def on_progress(self, run, progress):
            signal.raise_signal(signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = sirl.learn(BENCHMARK, **case1(), callbacks=[Press()])
    finally:
        signal.signal(signal.SIGINT, previous)
    assert result.interrupted
    assert result.plant_seconds == pytest.approx(1)
    assert torch.equal(weights_of(result), result.history["weights"][-1])
