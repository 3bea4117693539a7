"""A dead time that a gentle loop bears with ease still keeps it from being optimal."""

import numpy as np
import pytest

import sirl_torch as sirl

PERIOD = 0.05


def logged(pole, *, rows, late=0, noise=0.0):
    """Of dx/dt = pole x + u under random steps, which act `late` samples late."""
    random = np.random.default_rng(0)
    inputs = random.normal(size=rows // 5).repeat(5)
    acting = np.concatenate([np.zeros(late), inputs])
    states = np.zeros(rows)
    decay = np.exp(pole * PERIOD)
    for k in range(rows - 1):
        states[k + 1] = decay * states[k] + PERIOD * acting[k]
    readings = states + noise * random.normal(size=rows)
    return sirl.Trajectories(PERIOD * np.arange(rows), readings[:, None], inputs[:, None])


@pytest.mark.parametrize(("late", "verdict"), [(0, "converged"), (3, "suboptimal")])
def test_dead_time_counts_where_the_loop_has_no_delay_margin_to_lose(late, verdict):
    """The loop's gain is below 1 at every frequency, and the noise hides the misfit."""
    problem = sirl.Problem(None, sirl.QuadraticCost([1], [1]), trim=[0])
    result = sirl.fit(problem, logged(-1.0, rows=1000, late=late, noise=0.2), period=PERIOD)
    assert result.evidence["delay_margin"] == np.inf
    assert result.verdict == verdict
