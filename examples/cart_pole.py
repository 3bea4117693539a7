"""A cart-pole as a rig: it starts hanging, and cannot be put into any other state."""

import gymnasium
import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

CART, POLE, LENGTH, GRAVITY = 1.0, 0.2, 0.5, 9.81
NOISE = np.array([0.005, 0.01, 0.01, 0.03])


def rates(t, state, force):
    _, angle, speed, turning = state
    sine, cosine = np.sin(angle), np.cos(angle)
    push = (force + POLE * sine * (LENGTH * turning**2 - GRAVITY * cosine)) / (
        CART + POLE * sine**2
    )
    return [speed, turning, push, (GRAVITY * sine - push * cosine) / LENGTH]


class CartPole(gymnasium.Env):
    """It reads position, angle from upright and their rates, with noise. Episodes last 5 s."""

    dt = 0.04
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (4,), np.float64)
    action_space = gymnasium.spaces.Box(-8, 8, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.time = self.np_random.normal([0, np.pi, 0, 0], 0.03), 0.0
        return self.np_random.normal(self.state, NOISE), {}

    def step(self, action):
        path = solve_ivp(rates, (0, self.dt), self.state, args=(action[0],), rtol=1e-6)
        self.state, self.time = path.y[:, -1], self.time + self.dt
        off_the_rail = abs(self.state[0]) > 3
        return self.np_random.normal(self.state, NOISE), 0.0, off_the_rail, self.time > 4.99, {}


def animate(controller, path):
    """Run one episode under the controller, and draw it as a GIF."""
    rig, figure, writer = (
        CartPole(),
        Figure(figsize=(6, 1.9), layout="constrained"),
        PillowWriter(25),
    )
    axes = figure.subplots(subplot_kw={"xlim": (-2, 2), "ylim": (-0.6, 0.6), "aspect": "equal"})
    axes.axhline(0, color="0.7", zorder=0)
    axes.axis("off")
    (cart,), (pole,) = axes.plot([], [], "s", markersize=16), axes.plot([], [], "o-", linewidth=3)
    clock, reading = axes.text(-2, 0.45, ""), rig.reset(seed=1)[0]
    with writer.saving(figure, path, dpi=80):
        while rig.time < 4:
            x, angle = rig.state[:2]
            cart.set_data([x], [0])
            pole.set_data([x, x + LENGTH * np.sin(angle)], [0, LENGTH * np.cos(angle)])
            clock.set_text(f"{rig.time:.1f} s")
            writer.grab_frame()
            reading = rig.step(controller.step(reading))[0]
