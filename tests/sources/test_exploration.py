"""The exploration signals."""

import math

import numpy as np
import pytest
import torch
from helpers import tensor

import sirl_torch as sirl


def sample(exploration, times, *, inputs=1, seed=0):
    """The signal for one plant at these times, (times, inputs), with a window of 0.1 s."""
    signal = exploration.signal(1, tensor(np.ones(inputs)), 0.1, seed)
    return signal(tensor([0.0]), tensor(times))[0, :, 0].numpy()


def test_sinusoids_are_their_sum_until_they_stop():
    t = np.linspace(0, 3, 50)
    got = sample(sirl.Sinusoids(amplitude=2, frequencies=[1, -7], stop=2), t)
    np.testing.assert_allclose(got[:, 0], 2 * (np.sin(t) + np.sin(-7 * t)) * (t < 2), atol=1e-13)


@pytest.mark.parametrize("kind", [sirl.Sinusoids, sirl.Chirp, sirl.RandomSteps])
def test_inputs_are_independent_and_seeds_repeat(kind):
    t = np.linspace(0, 200, 4000)
    first = sample(kind(amplitude=1), t, inputs=2)
    assert abs(np.corrcoef(first.T)[0, 1]) < 0.2
    assert (first == sample(kind(amplitude=1), t, inputs=2)).all()
    assert (first != sample(kind(amplitude=1), t, inputs=2, seed=1)).any()


def test_steps_are_held():
    values = sample(sirl.RandomSteps(amplitude=3, hold=0.5), np.arange(0.05, 5, 0.1)).reshape(10, 5)
    assert (values == values[:, :1]).all()
    assert len(set(values[:, 0])) == 10
    assert 1 < abs(values).max() <= 3


def test_a_chirp_sweeps_its_band():
    values = sample(sirl.Chirp(amplitude=1, low=10, high=30, period=10), np.arange(0, 10, 1e-3))
    crossings = (np.diff(np.sign(values[:, 0])) != 0).sum()
    assert crossings == pytest.approx(20 * 10 / math.pi, abs=1.5)


@pytest.mark.parametrize("function", [math.sin, torch.sin, lambda t: [math.sin(t)]])
def test_any_callable_explores(function):
    got = sample(sirl.CallableExploration(function), [0.5, 1.0])
    np.testing.assert_allclose(got[:, 0], np.sin([0.5, 1.0]))


def test_a_callable_must_give_a_number_for_each_input():
    with pytest.raises(sirl.InputError, match="must give 2 numbers"):
        sample(sirl.CallableExploration(torch.sin), [0.5, 1.0], inputs=2)


def test_too_few_frequencies_are_warned_of():
    with pytest.warns(UserWarning, match="3 frequencies for 9 weights"):
        sirl.learn(sirl.make_problem("f16"), exploration=sirl.Sinusoids(count=3), duration=0.3)


def test_frequencies_must_be_a_list():
    with pytest.raises(sirl.InputError, match=r"frequencies: got 3\.0; give a list"):
        sirl.Sinusoids(frequencies=3.0)
