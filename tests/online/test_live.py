import numpy as np
import pytest
import torch
from helpers import relative, riccati_gain
from scipy.signal import cont2discrete

import sirl_torch as sirl

A = np.array([[0.0, 1.0], [1.0, -0.2]])
B = np.array([[0.0], [1.0]])
PERIOD = 0.01
TRANSITION, INPUT_MAP, *_ = cont2discrete((A, B, np.eye(2), 0), PERIOD)
GAIN = riccati_gain(A, B)


def learner(**options):
    problem = sirl.Problem(None, sirl.QuadraticCost([1, 1], [1]), input_limits=5)
    return sirl.LiveLearner(problem, period=PERIOD, **options)


def drive(live, samples, *, start=0, sensor=lambda k, t, x: (t, x)):
    x = np.array([0.05, 0.0])
    states = []
    inputs = []
    for k in range(start, start + samples):
        inputs.append(live.step(*sensor(k, k * PERIOD, x)))
        x = TRANSITION @ x + INPUT_MAP @ inputs[-1]
        states.append(x)
    return np.array(states), np.array(inputs)


def gain_of(live):
    return -live.actor(0.01 * torch.eye(2).double()).detach().T / 0.01


def test_it_learns_an_unstable_plant_as_it_runs():
    live = learner()
    states, inputs = drive(live, 1500)
    assert relative(gain_of(live), GAIN) < 1e-3
    assert abs(states[-300:]).max() < 1
    assert abs(inputs).max() <= 5


@pytest.mark.parametrize("law", [sirl.Replay(), sirl.Gradient(), sirl.LeastSquares()])
def test_bad_samples_never_reach_weights_or_input(law):
    def sensor(k, t, x):
        faults = [(t, x * np.nan), (t - 1, x), (np.nan, x), (t, x + np.inf), (t, x + 1e200)]
        return faults[k // 53 % 5] if k % 53 == 52 else (t, x)

    live = learner(law=law, bound=2, fallback=lambda x: -3 * x.sum(-1, keepdim=True))
    _, inputs = drive(live, 1200, sensor=sensor)
    assert np.isfinite(inputs).all()
    assert gain_of(live).isfinite().all()
    assert live.dropped >= 18
    if isinstance(law, sirl.Replay):
        assert relative(gain_of(live), GAIN) < 1e-3


def test_a_late_sample_is_not_learned_across():
    live = learner()
    drive(live, 1200, sensor=lambda k, t, x: (t + 0.3 * (k // 45), x))
    assert live.dropped == 26
    assert relative(gain_of(live), GAIN) < 1e-3


def test_the_fallback_takes_over_past_the_bound():
    live = learner(bound=1, fallback=lambda x: -2 * x[..., :1])
    assert live.step(0.0, [1.5, 0]) == -3
    assert live.step(0.01, [0.7, 0]) == -1.4
    live.step(0.02, [0.3, 0])
    assert not live.in_fallback


def test_save_and_restore(tmp_path):
    live = learner()
    other = learner()
    drive(live, 800)
    live.save(tmp_path / "live.pt")
    other.restore(tmp_path / "live.pt")
    assert other.step(8.0, [0.1, 0.2]) == live.step(8.0, [0.1, 0.2])
    with pytest.raises(sirl.InputError, match="other networks, law or window"):
        learner(law=sirl.Gradient()).restore(tmp_path / "live.pt")
