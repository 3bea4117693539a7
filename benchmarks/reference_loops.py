"""Case 1 as a user would write it by hand: in NumPy, in numba, and on bare torchdiffeq.

All take the same 3/8 Runge-Kutta steps and interpolate the delayed channels on six samples, so
they reach the accuracy of the library. y = [x (2), integrals (5), weights (7)].
"""

import numpy as np

WINDOW, STEPS, RATE, STOP = 0.025, 8, 1000.0, 90.0
START = np.array([0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 0.5, -0.5, -0.5, -0.5])


def lagrange(position):
    """Weights on the samples 0..STEPS for the value at `position`."""
    first = min(max(int(position) - 2, 0), STEPS - 5)
    weights = np.zeros(STEPS + 1)
    for i in range(first, first + 6):
        weights[i] = np.prod([(position - j) / (i - j) for j in range(first, first + 6) if j != i])
    return weights


LOOKUP = np.array([lagrange(k / 3) for k in range(3 * STEPS + 1)])


def make_loop(jit):
    @jit
    def channels(y):
        return np.array([y[0] ** 2, y[0] * y[1], y[1] ** 2, y[2], y[3], y[4], y[5], y[6]])

    @jit
    def field(t, y, delayed, rate, frequencies):
        x1, x2, weights = y[0], y[1], y[7:]
        e = np.sin(frequencies * t).sum() if t < STOP else 0.0
        c = np.cos(2 * x1)
        phi = np.array([x1 * c, x1, x2 * c, x2])
        mu = (phi * weights[3:]).sum()
        change = channels(y) - delayed
        delta = change[:7]
        error = (weights * delta).sum() + change[7]
        slope = np.empty(14)
        slope[0] = x2 - x1
        slope[1] = -x1 / 2 - x2 * (1 - (c + 2) ** 2) / 2 + (c + 2) * (mu + e)
        slope[2:6] = 2 * e * phi
        slope[6] = x1**2 + x2**2 + mu**2
        slope[7:] = delta * (-rate * error / (1 + (delta * delta).sum()) ** 2)
        return slope

    @jit
    def run(frequencies, duration):
        y, h = START.copy(), WINDOW / STEPS
        history = np.zeros((STEPS + 1, 8))
        for window in range(round(duration / WINDOW)):
            delayed, rate = LOOKUP @ history, RATE if window else 0.0
            history[0] = channels(y)
            for step in range(STEPS):
                t, k = window * WINDOW + step * h, 3 * step
                k1 = field(t + 1e-12, y, delayed[k], rate, frequencies)
                k2 = field(t + h / 3, y + h * k1 / 3, delayed[k + 1], rate, frequencies)
                k3 = field(t + 2 * h / 3, y + h * (k2 - k1 / 3), delayed[k + 2], rate, frequencies)
                k4 = field(t + h - 1e-12, y + h * (k1 - k2 + k3), delayed[k + 3], rate, frequencies)
                y = y + h * (k1 + 3 * (k2 + k3) + k4) / 8
                history[step + 1] = channels(y)
        return y[7:]

    return run


numpy_loop = make_loop(lambda function: function)


def numba_loop():
    import numba

    return make_loop(numba.njit)


def torchdiffeq_loop(frequencies, duration):
    import torch
    from torchdiffeq import odeint

    frequencies, lookup, y = map(torch.from_numpy, (frequencies, LOOKUP, START.copy()))

    def channels(y):
        x1, x2 = y[..., 0], y[..., 1]
        return torch.cat([torch.stack([x1 * x1, x1 * x2, x2 * x2], -1), y[..., 2:7]], -1)

    def field(t, y):
        x1, x2, weights = y[0], y[1], y[7:]
        e = torch.sin(frequencies * t).sum() * (begin < STOP)
        c = torch.cos(2 * x1)
        phi = torch.stack([x1 * c, x1, x2 * c, x2])
        mu = phi @ weights[3:]
        change = channels(y) - delayed[round((float(t) - begin) / WINDOW * 3 * STEPS)]
        delta = change[:7]
        tuning = delta * (-rate * (weights @ delta + change[7]) / (1 + delta @ delta) ** 2)
        x2_rate = -x1 / 2 - x2 * (1 - (c + 2) ** 2) / 2 + (c + 2) * (mu + e)
        cost = x1**2 + x2**2 + mu**2
        return torch.cat([torch.stack([x2 - x1, x2_rate]), 2 * e * phi, cost[None], tuning])

    history = y.new_zeros(STEPS + 1, 8)
    grid = torch.linspace(0, WINDOW, STEPS + 1, dtype=torch.float64)
    with torch.no_grad():
        for window in range(round(duration / WINDOW)):
            begin, delayed, rate = window * WINDOW, lookup @ history, RATE if window else 0.0
            path = odeint(field, y, begin + grid, method="rk4")
            y, history = path[-1], channels(path)
    return y[7:].numpy()
