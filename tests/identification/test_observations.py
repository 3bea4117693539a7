"""Environments whose observation is not their state."""

import ctypes

import gymnasium
import numpy as np
import pytest
import robots
from helpers import compiled, relative, riccati_gain

import sirl_torch as sirl


class Cluttered(gymnasium.Env):
    """An upright pendulum, seen as: noise, sine, speed, a clock, cosine, a constant, a mixture."""

    dt = 0.02
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (7,), np.float64)
    action_space = gymnasium.spaces.Box(-5, 5, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        (self.angle, self.speed), self.clock = self.np_random.uniform(-0.1, 0.1, 2), 0
        return self.seen(), {}

    def seen(self):
        sine, noise = np.sin(self.angle), self.np_random.normal()
        return np.array(
            [noise, sine, self.speed, self.clock, np.cos(self.angle), 3, sine + self.speed]
        )

    def step(self, action):
        for _ in range(20):
            self.speed += self.dt / 20 * (2 * np.sin(self.angle) + action[0])
            self.angle += self.dt / 20 * self.speed
        self.clock += 1
        return self.seen(), 0.0, False, self.clock == 100, {}


def problem(set_point=(0, 0, 0, 0, 1, 3, 0)):
    return sirl.Problem(None, sirl.QuadraticCost([0, 1, 1, 0, 1, 0, 2], [1]), set_point=set_point)


def test_the_state_is_found_and_the_controller_takes_the_observation(tmp_path):
    record = sirl.RunFolder(tmp_path)
    sirl.learn_environment(Cluttered(), problem(), steps=1000, amplitude=1.0, callbacks=[record])
    result = sirl.load(tmp_path)
    gain = riccati_gain([[0, 1], [2, 0]], [[0], [1]], np.eye(2) + 2)
    assert result.ok
    assert relative(result.K, [[0, *gain[0], 0, 0, 0, 0]]) < 0.05
    sirl.export(result, tmp_path / "law.h", name="law")
    library = compiled(tmp_path, "law.h", "void run(const double *x, double *u) { law(x, u); }")
    y, u = Cluttered().reset(seed=5)[0], np.zeros(1)
    library.run(*(ctypes.c_void_p(array.ctypes.data) for array in (y, u)))
    assert u == pytest.approx(result.make_controller().step(y))


def test_an_angle_needs_a_set_point_on_its_circle():
    with pytest.raises(sirl.InputError, match="entries 1 and 4"):
        sirl.learn_environment(Cluttered(), problem(None))


@pytest.mark.slow
@pytest.mark.parametrize("name", robots.TASKS)
def test_a_robot_is_learned_within_its_steps(name):
    result = robots.ours(name, seed=0)
    assert result.ok
    assert robots.score(name, result.actor) >= robots.TASKS[name]["goal"]
